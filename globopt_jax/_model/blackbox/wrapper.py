"""`blackbox`: what is found out about a function before it is called on the host."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._backend.warning import warn
from .. import samples
from ..agreement import agree, for_real, is_faithful
from ..layout import is_traced
from ..samples import Known
from .calls import Call, RowsCall, RowsError, as_output
from .differences import Derivative, RowsDerivative, on_host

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
    vectorized: bool = False,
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
        vectorized: Whether `fun` takes many points at once. Every array and float among its inputs
            then has a leading axis with a row for each point, and so must its output. One call
            holds the points of all the instances under way, or all those of their differences.

    >>> import math, globopt_jax as go
    >>> fun = go.blackbox(lambda x: math.cos(x[0]) + (x[1] - 1) ** 2 if x[0] > 0 else 2.0)
    >>> result = go.minimize(go.Problem(fun, [0, 0], [6, 6]), go.BFGS(), x0=[2, 2])
    >>> [round(v, 3) for v in result.x.tolist()]
    [3.142, 1.0]

    >>> import numpy as np
    >>> rows = go.blackbox(lambda x, a: np.sum((x - a) ** 2, axis=1), vectorized=True)
    >>> centres = np.array([[1.0, 2.0], [3.0, 4.0]])
    >>> result = go.minimize_batch(go.Problem(rows, [0, 0], [6, 6]), go.BFGS(), args=(centres,))
    >>> np.round(result.x).tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    if not callable(fun):
        raise TypeError(f"blackbox needs a function, not a {type(fun).__name__}.")
    if differences not in ("central", "forward"):
        raise ValueError(f"differences must be 'central' or 'forward', not {differences!r}.")
    if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < 0.25):
        raise ValueError(f"step must be a number between 0 and 0.25, not {step!r}.")
    sizes = None if shape is None else tuple(np.atleast_1d(shape).astype(int).tolist())
    return (RowsBlackbox if vectorized else Blackbox)(fun, sizes, differences == "central", step)


@dataclasses.dataclass(frozen=True)
class Blackbox:
    """A wrapped function. With `if_needed` it is a black box only if no faithful trace exists."""

    fun: Callable[..., Any]
    shape: tuple[int, ...] | None = None
    central: bool = True
    step: float | None = None
    if_needed: bool = False

    vectorized: ClassVar[bool] = False

    def __call__(self, *inputs: Any) -> Any:
        leaves, tree = jax.tree.flatten(inputs)
        traced = [leaf for leaf in leaves if is_traced(leaf)]
        others = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        facts = samples.facts(traced, _COMPARISONS)
        kind = RowsCall if self.vectorized else Call
        call = kind(self.fun, tree, others, tuple(map(_is_int64, facts)))
        points = [[fact.example(turn) for fact in facts] for turn in range(_COMPARISONS)]
        if not traced:
            if self.if_needed:
                with contextlib.suppress(Exception):
                    return self.fun(*inputs)
            with jax.core.eval_context():
                return call()
        if not self.vectorized and (arguments := samples.arguments_of(inputs)):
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
        derive = RowsDerivative if self.vectorized else Derivative
        return on_host(derive(call, shape, shapes, dtype, self.central, step), traced, box)


class RowsBlackbox(Blackbox):
    """One whose function takes many points at once."""

    vectorized: ClassVar[bool] = True


def _is_int64(fact: Known) -> bool:
    example = fact.example(0)
    return type(example) is int or getattr(example, "dtype", None) == np.int64


def _probe(call: Call, point: list[Any], made_up: bool) -> np.ndarray:
    try:
        with for_real():
            return call(*map(_as_array, point))
    except Exception as error:
        of_form = samples.is_tentative() and isinstance(error, _FAULTS_OF_FORM)
        if not made_up or of_form or isinstance(error, RowsError):
            raise
        # The made-up input may be to blame. A real fault, or another shape, shows in the run.
        return np.zeros(())


def _as_array(example: Any) -> Any:
    return np.asarray(example) if isinstance(example, numbers.Number) else example


def _require_same_values(
    call: Call, points: list[list[Any]], original: tuple[Any, ...] | None, as_vector: bool
) -> None:
    """Refuse inputs with which the function gives other values than it would for SciPy.

    SciPy passes a scalar x `as_vector`, and the `original` args, where None stands for the same as
    here. The `std` of a pandas Series, for one, is not that of its array.
    """

    def as_for_scipy(*values: Any) -> np.ndarray:
        x, *args = call.numpy_inputs(values)
        args = [a if b is None else b for a, b in zip(args, original or args, strict=True)]
        return as_output(call.fun(np.atleast_1d(x) if as_vector else x, *args))

    if _differs(as_for_scipy, call, points[:2], jnp.result_type(float)):
        raise TypeError(
            "The function gives other values once its args are converted to arrays. Pass NumPy "
            "arrays, and write it for those."
        )


def _report_wrapping(call: Call, point: list[Any]) -> None:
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
    variant: Callable[..., np.ndarray], call: Call, points: list[list[Any]], dtype: Any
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
