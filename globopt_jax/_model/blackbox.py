"""Functions that JAX cannot trace: called on the host, and differentiated by finite differences."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._backend.compat import enable_x64
from .._backend.keys import is_key
from .._backend.warning import warn
from . import samples
from .agreement import agree, flat, for_real, is_faithful
from .data.arguments import is_foreign
from .layout import is_traced
from .samples import Known

_EPS = float(np.finfo(float).eps)
# The points at which a trace is compared with real calls.
_COMPARISONS = 6
# What a function raises if an argument is of the wrong kind, whatever its value.
_FAULTS_OF_FORM = (AttributeError, LookupError, TypeError)


def blackbox(
    fun: Callable[..., Any],
    *,
    shape: int | Sequence[int] | None = None,
    differences: str = "central",
    step: float | None = None,
) -> Callable[..., Any]:
    """Wrap NumPy or other untraceable code for use as an objective, residuals or constraints.

    `fun` runs on the host, with float64 NumPy arrays in place of the traced inputs, and must be a
    pure function of them. Derivatives are finite differences. They stay inside the problem's box if
    the wrapper is given `x` itself. `nfev` does not count their calls: each of the `ngev` gradients
    takes 2n more, or n with forward differences. Interval methods cannot see inside a black box.

    Args:
        fun: A function of `(x, *args)` that returns a number or an array.
        shape: The shape of its output, such as `()`. Without one, `fun` is called once more at
            the start to find out, with ones for any input whose value is not yet known.
        differences: "central", or "forward" for half the calls and less accuracy.
        step: The relative step. The default is 6e-6, or 1.5e-8 for forward differences. Raise it if
            `fun` is noisy. It is 5e-3 or 3e-4 if that first call returns float32.

    >>> import math, globopt_jax as go
    >>> fun = go.blackbox(lambda x: math.cos(x[0]) + (x[1] - 1) ** 2 if x[0] > 0 else 2.0)
    >>> result = go.minimize(go.Problem(fun, [0, 0], [6, 6]), go.BFGS(), x0=[2, 2])
    >>> [round(v, 3) for v in result.x.tolist()]
    [3.142, 1.0]
    """
    if not callable(fun):
        raise TypeError(f"blackbox needs a function, not a {type(fun).__name__}.")
    if differences not in ("central", "forward"):
        raise ValueError(f"differences must be 'central' or 'forward', not {differences!r}.")
    if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < 0.25):
        raise ValueError(f"step must be a number between 0 and 0.25, not {step!r}.")
    sizes = None if shape is None else tuple(np.atleast_1d(shape).astype(int).tolist())
    return Blackbox(fun, sizes, differences == "central", step)


@dataclasses.dataclass(frozen=True)
class Blackbox:
    """A wrapped function. With `if_needed` it is a black box only if no faithful trace exists."""

    fun: Callable[..., Any]
    shape: tuple[int, ...] | None = None
    central: bool = True
    step: float | None = None
    if_needed: bool = False

    def __call__(self, *inputs: Any) -> Any:
        leaves, tree = jax.tree.flatten(inputs)
        traced = [leaf for leaf in leaves if is_traced(leaf)]
        others = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        facts = samples.facts(traced, _COMPARISONS)
        call = _Call(self.fun, tree, others, tuple(map(_is_int64, facts)))
        points = [[fact.example(turn) for fact in facts] for turn in range(_COMPARISONS)]
        if not traced:
            if self.if_needed:
                with contextlib.suppress(Exception):
                    return self.fun(*inputs)
            with jax.core.eval_context():
                return call()
        if arguments := samples.arguments_of(inputs):
            as_vector = self.if_needed and getattr(inputs[0], "ndim", None) == 0
            if as_vector or arguments.original is not None:
                _require_same_values(call, points, arguments.original, as_vector)
        if self.if_needed:
            as_given = lambda *values: self.fun(*call.inputs(values))
            if is_faithful(as_given, traced, points, call):
                return self.fun(*inputs)

        shape, step = self.shape, self.step
        if shape is None or samples.is_tentative():
            found = _probe(call, points[0], any(fact.made_up for fact in facts))
            shape = found.shape if shape is None else shape
            if step is None and found.dtype == np.float32:
                step = float(np.finfo(np.float32).eps) ** (1 / (2 + self.central))
        _report_wrapping(call, points[1])
        dtype = jnp.result_type(float, *traced)
        box = [
            jnp.broadcast_to(jnp.asarray(bound, dtype), leaf.shape)
            for fact, leaf in zip(facts, traced, strict=True)
            for bound in (fact.lower, fact.upper)
        ]
        shapes = tuple(leaf.shape for leaf in traced)
        return _on_host(_Derivative(call, shape, shapes, dtype, self.central, step), traced, box)


class _Call:
    """A function with its untraced inputs in place. Equal calls share compiled code."""

    def __init__(
        self, fun: Callable[..., Any], tree: Any, others: tuple[Any, ...], int64: tuple[bool, ...]
    ) -> None:
        self.fun, self.tree, self.others = fun, tree, others
        self._int64 = int64  # Which traced inputs the user holds in 64 bits, though JAX may not.
        self._x64 = jnp.result_type(float) == np.float64
        self._key = (id(fun), tree, tuple(map(id, others)), int64, self._x64)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self._key == other._key

    def inputs(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """Return the function's inputs, with `values` for the traced ones."""
        given = iter(values)
        leaves = [next(given) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.tree, leaves)  # type: ignore[no-any-return]

    def numpy_inputs(self, values: Sequence[Any]) -> tuple[Any, ...]:
        pairs = zip(values, self._int64, strict=True)
        inputs = self.inputs([np.asarray(a, np.int64) if wide else a for a, wide in pairs])
        return jax.tree.map(_as_numpy, inputs)  # type: ignore[no-any-return]

    def __call__(self, *values: Any) -> np.ndarray:
        # Differences need all the digits of any jax.numpy calls that the function makes.
        try:
            with enable_x64(True):
                return _as_output(self.fun(*self.numpy_inputs(values)))
        except TypeError:  # JAX may refuse to mix float64 with the function's own float32 arrays.
            if self._x64:
                raise
        with enable_x64(False):
            return _as_output(self.fun(*self.numpy_inputs(values)))


def _as_output(output: Any) -> np.ndarray:
    """Return floats, with NaN for masked ones. Float32 stays so, to show how coarse it is."""
    if isinstance(output, list | tuple) and len(set(map(np.shape, output))) > 1:
        output = flat(output)
    if output is None or np.iscomplexobj(output):
        raise ValueError(f"A black box must return real numbers, not {output!r}.")
    dtype = np.float32 if getattr(output, "dtype", None) == np.float32 else float
    if isinstance(output, np.ma.MaskedArray):
        return np.ma.filled(output.astype(dtype), np.nan)
    return np.asarray(output, dtype)


def _as_numpy(leaf: Any) -> Any:
    """Copy an array, which the function may then overwrite."""
    plain = isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_foreign(leaf)
    if not plain or is_key(leaf):
        return leaf
    return np.array(leaf, float if leaf.dtype.kind == "f" else None)[()]


def _is_int64(fact: Known) -> bool:
    example = fact.example(0)
    return type(example) is int or getattr(example, "dtype", None) == np.int64


def _probe(call: _Call, point: list[Any], made_up: bool) -> np.ndarray:
    try:
        with for_real():
            return call(*map(_as_array, point))
    except Exception as error:
        if not made_up or (samples.is_tentative() and isinstance(error, _FAULTS_OF_FORM)):
            raise
        # The made-up input may be to blame. A real fault, or another shape, shows in the run.
        return np.zeros(())


def _as_array(example: Any) -> Any:
    return np.asarray(example) if isinstance(example, numbers.Number) else example


def _require_same_values(
    call: _Call, points: list[list[Any]], original: tuple[Any, ...] | None, as_vector: bool
) -> None:
    """Refuse inputs with which the function gives other values than it would for SciPy.

    SciPy passes a scalar x `as_vector`, and the `original` args, where None stands for the same as
    here. The `std` of a pandas Series, for one, is not that of its array.
    """

    def as_for_scipy(*values: Any) -> np.ndarray:
        x, *args = call.numpy_inputs(values)
        args = [a if b is None else b for a, b in zip(args, original or args, strict=True)]
        return _as_output(call.fun(np.atleast_1d(x) if as_vector else x, *args))

    if _differs(as_for_scipy, call, points[:2], jnp.result_type(float)):
        raise TypeError(
            "The function gives other values once its args are converted to arrays. Pass NumPy "
            "arrays, and write it for those."
        )


def _report_wrapping(call: _Call, point: list[Any]) -> None:
    """Warn if narrow or unsigned integers give another value than wide ones would."""
    is_narrow = lambda a: jnp.issubdtype(a.dtype, jnp.integer) and a.dtype != np.int64
    dtypes = sorted({str(a.dtype) for a in map(_as_array, point) if is_narrow(a)})

    def widened(*values: Any) -> np.ndarray:
        return call(*(np.asarray(a, np.int64) if is_narrow(a) else a for a in values))

    if dtypes and _differs(widened, call, [point], np.float32):
        warn(
            f"A black box gives other values with its {' and '.join(dtypes)} arguments than with "
            "int64. If they wrap around, as when an unsigned array is negated, the result is "
            "wrong. Pass them as floats."
        )


def _differs(
    variant: Callable[..., np.ndarray], call: _Call, points: list[list[Any]], dtype: Any
) -> bool:
    """Whether a variant of a call runs and gives other values, and noise is not the reason."""

    def values(fun: Callable[..., np.ndarray]) -> list[np.ndarray]:
        return [fun(*map(_as_array, point)).ravel() for point in points]

    with for_real():
        try:
            wanted = values(variant)
        except Exception:  # The function is written for the inputs as they are.
            return False
        try:
            found = values(call)
            return not agree(found, wanted, dtype) and agree(found, values(call), dtype)
        except Exception:
            return True


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The function, differenced along each of the inputs in `along`, for a batch of points."""

    call: _Call
    shape: tuple[int, ...]
    input_shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    central: bool
    step: float | None
    along: tuple[int, ...] = ()

    @property
    def output_shape(self) -> tuple[int, ...]:
        return sum((self.input_shapes[i] for i in self.along), self.shape)

    def __call__(self, inputs: list[Any], box: list[Any]) -> np.ndarray:
        inputs, box = ([np.asarray(a) for a in arrays] for arrays in (inputs, box))
        batch = inputs[0].shape[: inputs[0].ndim - len(self.input_shapes[0])]
        # A block of points is padded with repeats, and a stencil revisits its centre.
        seen: dict[bytes, np.ndarray] = {}

        def value(point: list[np.ndarray]) -> np.ndarray:
            key = b"".join(np.asarray(a).tobytes() for a in point)
            if key not in seen:
                seen[key] = self._checked(self.call(*point))
            return seen[key]

        output = np.empty(batch + self.output_shape, self.dtype)
        for row in np.ndindex(batch):
            point = [_as_numpy(a[row]) for a in inputs]
            found = self._differenced(value, point, [b[row] for b in box], self.along)
            with np.errstate(over="ignore"):
                output[row] = found
        return output

    def _checked(self, value: np.ndarray) -> np.ndarray:
        if value.size != np.prod(self.shape):
            raise ValueError(
                f"A black box returned shape {value.shape} where {self.shape} was expected. "
                "Give its shape as blackbox(fun, shape=...); it must be the same at every point."
            )
        return value.reshape(self.shape).astype(float)

    def _differenced(
        self, value: Callable[..., Any], point: list[Any], box: list[Any], along: tuple[int, ...]
    ) -> Any:
        if not along:
            return value(point)
        which = along[-1]
        x, lower, upper = (np.asarray(a, float) for a in (point[which], *box[2 * which :][:2]))
        relative = self.step or _EPS ** (1 / (len(self.along) + 1 + self.central))
        slopes = []
        for i in np.ndindex(x.shape):
            terms = []
            centre, low, high = (float(a[i]) for a in (x, lower, upper))
            for place, weight in _stencil(centre, low, high, relative, self.central):
                moved = x.copy()
                moved[i] = place
                nearby = [*point[:which], moved, *point[which + 1 :]]
                terms.append((weight, self._differenced(value, nearby, box, along[:-1])))
            with np.errstate(invalid="ignore", over="ignore"):
                slopes.append(sum(weight * (term - terms[0][1]) for weight, term in terms))
        return np.stack(slopes, axis=-1).reshape(np.shape(slopes[0]) + x.shape)


def _stencil(
    x: float, lower: float, upper: float, relative: float, central: bool
) -> list[tuple[float, float]]:
    """Return points in the range, each with its weight in the slope at `x`."""
    width = upper - lower
    step = min(max(relative * min(max(abs(x), 1), width), 64 * _EPS * abs(x)), width / 4)
    if not x + step > x:
        return [(x, 0.0)]
    if central and lower <= x - step and x + step <= upper:
        weight = 1 / ((x + step) - (x - step))
        return [(x - step, -weight), (x + step, weight)]
    near = x + step if x + 2 * step <= upper else x - step
    step = near - x
    if central:
        return [(x, -1.5 / step), (near, 2 / step), (near + step, -0.5 / step)]
    return [(x, -1 / step), (near, 1 / step)]


def _on_host(derivative: _Derivative, inputs: list[Array], box: list[Array]) -> Array:
    """Evaluate a derivative, such that differentiating it asks the host for the next."""

    @jax.custom_jvp
    def evaluate(inputs: list[Array], box: list[Array]) -> Array:
        output = jax.ShapeDtypeStruct(derivative.output_shape, derivative.dtype)
        return jax.pure_callback(derivative, output, inputs, box, vmap_method="broadcast_all")  # type: ignore[no-any-return]

    def push_forward(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = evaluate(*primals)
        change = jnp.zeros_like(value)
        for i, tangent in enumerate(tangents[0]):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                deeper = dataclasses.replace(derivative, along=(*derivative.along, i))
                terms = _on_host(deeper, *primals) * tangent
                change += jnp.sum(terms, axis=tuple(range(value.ndim, terms.ndim)))
        return value, change

    evaluate.defjvp(push_forward, symbolic_zeros=True)
    return evaluate(inputs, box)
