"""Where the chain rule gives NaN at a finite value, and forward derivatives that avoid it.

The cause is nearly always a product 0 * inf. Either an operand that does not move sits where the
slope is infinite, as a dose of 0 does in `(dose / b) ** 0.8`, or an operand has overflowed where
the slope is 0, as in `1 / (1 + exp(800))`. Both terms are truly 0.
"""

import enum
import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core as jex

from .._backend.compat import inner_jaxprs
from .._backend.jaxprs import apply, equations, replay
from .tracing import Traced

# These have an infinite slope at a finite value.
_STEEP = frozenset("acos acosh asin atan2 cbrt pow sqrt".split())
# These give a finite value for an infinite operand.
_SATURATING = frozenset(
    "atan clamp div erf erfc exp exp2 expm1 logistic max min rsqrt tanh".split()
)
# These drop elements, which may be NaN. Only reverse mode then multiplies them by 0.
_DISCARDING = frozenset("dynamic_slice dynamic_update_slice gather select_n".split())
# These have a finite derivative wherever their operands and their value are finite.
_REGULAR = frozenset(
    """
    abs add add_any and argmax argmin asinh atanh broadcast_in_dim ceil complex concatenate conj
    convert_element_type copy cos cosh cumprod cumsum dot_general eq floor ge gt imag integer_pow
    is_finite jit le log log1p log2 lt mul name ne neg not one_minus_square optimization_barrier or
    pad real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reshape rev round
    sign sin sinh slice sort split square squeeze stack stop_gradient sub tan tile transpose unstack
    """.split()
)


class Risk(enum.IntEnum):
    """Which derivatives of a function can be NaN where its value is finite."""

    NONE = 0
    UNGUARDED = 1
    """All but those of forward mode through `guarded`."""
    ANY = 2


def risk_of(function: Traced) -> Risk:
    """Judge a function of `(x, data)` by the operations that it applies to what depends on `x`."""
    jaxpr = function.trace.jaxpr
    return max(map(_risk, _moving(jaxpr, jaxpr.invars[:1])), default=Risk.NONE)


def _risk(equation: jex.JaxprEqn) -> Risk:
    name = equation.primitive.name
    if name not in _SATURATING | _DISCARDING | _REGULAR:
        return Risk.ANY
    return Risk.UNGUARDED if name in _DISCARDING or _is_guarded(equation) else Risk.NONE


def _moving(jaxpr: jex.Jaxpr, inputs: Iterable[jex.Var]) -> Iterator[jex.JaxprEqn]:
    """Yield the equations that depend on some inputs, with those of the calls among them."""
    moving = set(inputs)
    for equation in jaxpr.eqns:
        if any(isinstance(atom, jex.Var) and atom in moving for atom in equation.invars):
            moving.update(equation.outvars)
            yield equation
            for inner in inner_jaxprs(equation):
                yield from equations(inner)


def _is_guarded(equation: jex.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return bool(equation.params["y"] < 0)
    return name in _STEEP | _SATURATING


def guarded(function: Traced, *args: object) -> Array:
    """Call a function such that forward mode takes the terms 0 * inf as 0. Reverse mode fails."""
    inputs = jax.tree.leaves(args)
    (output,) = replay(function.trace.runnable, function.consts, inputs, _apply_guarded)
    return jnp.asarray(output)


def _apply_guarded(equation: jex.JaxprEqn, inputs: list[Any]) -> Sequence[Array]:
    if equation.primitive.name == "jit":
        body = equation.params["jaxpr"]
        return replay(body.jaxpr, body.consts, inputs, _apply_guarded)
    if not (_is_guarded(equation) and jnp.issubdtype(jnp.result_type(*inputs), jnp.inexact)):
        return apply(equation, inputs)

    def plain(*operands: Array) -> Array:
        return apply(equation, operands)[0]  # type: ignore[no-any-return]

    def push_forward(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value = operation(*operands)
        # Beyond this size, a square in the derivative overflows or its inverse underflows.
        huge = float(jnp.finfo(value.dtype).max) ** 0.5
        saturated = functools.reduce(operator.or_, (jnp.abs(a) > huge for a in operands))
        terms = []
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                along = lambda moved, i=i: plain(*operands[:i], moved, *operands[i + 1 :])
                _, term = jax.jvp(along, (operands[i],), (tangent,))
                vanishes = jnp.isinf(value) | (jnp.isnan(term) & (saturated | (tangent == 0)))
                if equation.primitive.name == "pow":  # These are 0, but their derivatives NaN.
                    vanishes |= (operands[0] == 0) & ((tangent == 0) | (i == 1))
                terms.append(jnp.where(vanishes, 0, term))
        return value, functools.reduce(operator.add, terms) if terms else jnp.zeros_like(value)

    operation = jax.custom_jvp(plain)
    operation.defjvp(push_forward, symbolic_zeros=True)
    return [operation(*inputs)]
