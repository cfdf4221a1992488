"""Functions that JAX cannot trace: called on the host, and differentiated by finite differences."""

import contextlib
import contextvars
import dataclasses
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .layout import Layout, is_traced

_EPS = float(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True)
class _Known:
    """What is known of a traced input: a value that it may take, and the range that it stays in."""

    example: Any
    lower: Any = -np.inf
    upper: Any = np.inf


_context: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("context")


@contextlib.contextmanager
def knowing(
    layout: Layout, x: Any, start_and_box: tuple[Any, Any, Any], data: Any, actual_data: Any
) -> Iterator[None]:
    """Tell any black box that is called on this very `x` or `data` what they stand for."""
    token = _context.set((layout, x, start_and_box, data, actual_data))
    try:
        yield
    finally:
        _context.reset(token)


def _facts(inputs: list[Array]) -> list[_Known]:
    known = {}
    if context := _context.get(None):
        layout, x, start_and_box, data, actual_data = context
        parts = (jax.tree.leaves(layout.unravel(flat)) for flat in start_and_box)
        known = dict(zip(map(id, jax.tree.leaves(x)), map(_Known, *parts), strict=True))
        known.update(zip(map(id, data), map(_Known, actual_data), strict=True))
    return [known.get(id(leaf), _Known(leaf)) for leaf in inputs]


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
            `fun` is noisy.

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
    """A wrapped function. With `if_needed` it is a black box only where tracing it fails."""

    fun: Callable[..., Any]
    shape: tuple[int, ...] | None = None
    central: bool = True
    step: float | None = None
    if_needed: bool = False

    def __call__(self, *inputs: Any) -> Any:
        if self.if_needed:
            # A real fault in the function is raised again when the host calls it.
            with contextlib.suppress(Exception):
                return self.fun(*inputs)
        leaves, tree = jax.tree.flatten(inputs)
        traced = [leaf for leaf in leaves if is_traced(leaf)]
        others = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        call = _Call(self.fun, tree, others)
        if not traced:
            return call()
        facts = _facts(traced)
        dtype = jnp.result_type(float, *traced)
        box = [
            jnp.broadcast_to(jnp.asarray(bound, dtype), leaf.shape)
            for fact, leaf in zip(facts, traced, strict=True)
            for bound in (fact.lower, fact.upper)
        ]
        shape = _probe(call, traced, facts) if self.shape is None else self.shape
        shapes = tuple(leaf.shape for leaf in traced)
        return _on_host(
            _Derivative(call, shape, shapes, dtype, self.central, self.step), traced, box
        )


class _Call:
    """A function with its untraced inputs in place. Equal calls share compiled code."""

    def __init__(self, fun: Callable[..., Any], tree: Any, others: tuple[Any, ...]) -> None:
        self.fun, self.tree, self.others = fun, tree, others
        self._key = (id(fun), tree, tuple(map(id, others)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self._key == other._key

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        given = iter(values)
        leaves = [next(given) if leaf is None else leaf for leaf in self.others]
        output = self.fun(*jax.tree.unflatten(self.tree, map(_as_numpy, leaves)))
        if output is None or np.iscomplexobj(output):
            raise ValueError(f"A black box must return real numbers, not {output!r}.")
        return np.asarray(output, float)


def _as_numpy(leaf: Any) -> Any:
    """Copy an array, which the function may then overwrite."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    return np.array(leaf, float if leaf.dtype.kind == "f" else None)[()]


def _probe(call: _Call, traced: list[Array], facts: list[_Known]) -> tuple[int, ...]:
    examples = [
        np.ones(leaf.shape, leaf.dtype) if is_traced(fact.example) else np.asarray(fact.example)
        for leaf, fact in zip(traced, facts, strict=True)
    ]
    try:
        with np.errstate(all="ignore"):
            return call(*examples).shape
    except Exception:
        if not any(is_traced(fact.example) for fact in facts):
            raise
        # The made-up input may be to blame. A real fault, or another shape, shows in the run.
        return ()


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
        return value.reshape(self.shape)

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
