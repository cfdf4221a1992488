"""Jacobians of functions with a custom reverse rule, without a pass for each output.

| The rule | Jacobian | Passes, for n variables |
|---|---|---|
| That of an integrator's loop | Forward mode through its steps | n |
| One that JAX can transpose | Forward mode, by the transpose of the rule | n |
| Any other | Reverse mode, within a space found by differences | n + 1, and 2n values |
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core as jex

from .._backend.control import any_lane
from .._backend.device import is_serial
from .._backend.elementary import in_elementary_operations
from .._backend.jaxprs import apply
from .._backend.rewriting import Replacement, Rewriting
from .integrators import as_plain_loop, with_advice, without_hints, without_raising

T = TypeVar("T")

# Differences that are off by this share leave J.T J too small by about its square.
_AGREEMENT = 0.03


def _by_transpose(equation: jex.JaxprEqn) -> Replacement | None:
    """Give a `custom_vjp` the forward rule v -> J v, as the transpose of its rule u -> J.T u."""
    if equation.primitive.name != "custom_vjp_call":
        return None
    body = equation.params["call_jaxpr"]
    function = jax.custom_jvp(lambda *inputs: jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs))

    def push(inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(*values: Array) -> list[Array]:
            moved = dict(zip(moving, values, strict=True))
            return apply(equation, [moved.get(i, a) for i, a in enumerate(inputs)])

        outputs, pull = jax.vjp(of_moving, *(inputs[i] for i in moving))
        real = [i for i, a in enumerate(outputs) if jnp.issubdtype(a.dtype, jnp.inexact)]

        def filled(parts: Sequence[Array]) -> list[Array | np.ndarray]:
            given, none = dict(zip(real, parts, strict=True)), jax.dtypes.float0
            return [given.get(i, np.zeros(a.shape, none)) for i, a in enumerate(outputs)]

        # This refuses a rule that is not linear, such as one that clips.
        transpose = jax.linear_transpose(lambda u: pull(filled(u)), [outputs[i] for i in real])
        return outputs, filled(transpose(tuple(tangents[i] for i in moving))[0])  # type: ignore[return-value]

    function.defjvp(push, symbolic_zeros=True)
    return function  # type: ignore[no-any-return]


@jax.custom_jvp
def _without_nan_slope(value: Array) -> Array:
    return value


_without_nan_slope.defjvps(lambda slope, *_: jnp.where(jnp.isnan(slope), 0, slope))


def _flat_where_constant(equation: jex.JaxprEqn) -> Replacement | None:
    """Take 0 * inf for 0 in the slope of a root, as of a species that starts at 0."""
    if equation.primitive.name not in ("cbrt", "pow", "sqrt"):
        return None
    return lambda *inputs: list(map(_without_nan_slope, apply(equation, inputs)))


# A function as it was written, in two forms for forward mode, and once its derivatives are taken.
ADVISED = Rewriting(with_advice)
FORWARD = Rewriting(with_advice, as_plain_loop, _by_transpose)
INTEGRATING = Rewriting(with_advice, as_plain_loop, _by_transpose, last=_flat_where_constant)
FOR_LANES = Rewriting(without_raising)
_FOR_A_CORE = Rewriting(without_raising, without_hints, in_elementary_operations)


def finished(compute: Callable[..., T], *inputs: object) -> T:
    """Run a function with loops, of which no more derivatives are taken, as suits the device."""
    return (_FOR_A_CORE if is_serial() else FOR_LANES).call(compute, *inputs)


def over_rows(compute: Callable[..., T]) -> Callable[..., T]:
    """Batch a function whose loops differ in length: in turn on a CPU core, and else by `vmap`."""
    if not is_serial():
        return jax.vmap(compute)
    return lambda *rows: lax.map(lambda row: compute(*row), rows)


def is_worth_projecting(outputs: int, n: int) -> bool:
    """Whether `projected` and its differences cost less than a reverse pass for each output."""
    return outputs > 2 * (n + 1)


def projected(function: Callable[[Array], Array], x: Array, rough: Array, checked: bool) -> Array:
    """Return the columns of Q Q.T J as rows, where Q spans the value and the `rough` columns.

    Only Q comes from the rough columns, and Q.T J from the function's own reverse rule. So the
    gradient J.T f is exact, and J.T J is too small by a term of the second order in their error.
    If they are `checked` and disagree with the rule, J takes a pass for each output after all.
    """
    value, pull = jax.vjp(function, x)
    vectors = jnp.concatenate([rough, value[None]])
    basis = jnp.linalg.qr(jnp.where(jnp.isfinite(vectors), vectors, 0).T)[0]
    (parts,) = lax.map(pull, basis.T)
    columns = jnp.matmul(parts.T, basis.T, precision="highest")
    if not checked:
        return columns
    sizes = lambda rows: jnp.linalg.norm(rows, axis=1)
    disagree = jnp.any(sizes(rough - columns) > _AGREEMENT * sizes(columns))
    index = jnp.arange(len(value))
    by_rows = lambda: lax.map(lambda i: pull((index == i).astype(value.dtype))[0], index).T
    return lax.cond(any_lane(disagree), by_rows, lambda: columns)  # type: ignore[no-any-return]
