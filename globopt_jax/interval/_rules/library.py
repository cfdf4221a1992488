"""Functions of JAX whose bodies are full of branches and bit tricks that only serve accuracy.

Each is read as the function that it stands for. A call must match in its body as in its name, which
any user could give to something else.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn
from jax.scipy import special

from ..._backend.jaxprs import equations
from .._programs import operations as ops
from .._programs.graph import Node

# From here on erfc(u) is taken from its asymptotic series, well before it underflows.
_FAR = 20
# At `_FAR` the last of these terms is 1e-23 of the first.
_SERIES_TERMS = 12
# Above this, ndtr is so near 1 that its logarithm needs `log1p`.
_NEAR_ONE = 5


def _over_root_two(x: Node) -> Node:
    return x * ops.SQRT(x.graph.constant(0.5))


def _ndtr(x: Node) -> Node:
    return 0.5 * ops.ERFC(_over_root_two(-x))


def _far_erfcx(u: Node) -> Node:
    """`exp(u**2) * erfc(u)` for `u >= _FAR`. The series errs by less than its next term."""
    inverse = 1 / ops.MAX(u, _FAR - 1)
    step, total = 0.5 * (inverse * inverse), ops.HULL(u.graph.zero, 1)
    for k in reversed(range(_SERIES_TERMS)):
        total = 1 - (2 * k + 1) * step * total
    return total * inverse / ops.SQRT(ops.pi(u.graph))


def _erfcx(u: Node) -> Node:
    return ops.select(ops.LESS(u, _FAR), ops.EXP(u * u) * ops.ERFC(u), _far_erfcx(u))


def _log_ndtr(x: Node) -> Node:
    u = _over_root_two(-x)
    far = ops.LOG(0.5 * _far_erfcx(u)) - u * u
    near = ops.select(ops.LESS(x, _NEAR_ONE), ops.LOG(_ndtr(x)), ops.LOG1P(-_ndtr(-x)))

    return ops.select(ops.LESS(u, _FAR), near, far)


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (x,))[1]  # type: ignore[no-any-return]


class _Entry(NamedTuple):
    """A public function whose trace holds the call, and what the call means."""

    caller: Callable[..., Array]
    meaning: Callable[..., Node]


_LIBRARY = {
    "hypot": _Entry(jnp.hypot, lambda a, b: ops.SQRT(a * a + b * b)),
    "ndtr": _Entry(special.ndtr, _ndtr),
    "_ndtr": _Entry(special.ndtr, _ndtr),
    "_log_ndtr": _Entry(special.log_ndtr, _log_ndtr),
    "_erfcx": _Entry(lambda x: special.erfcx(x), _erfcx),  # Older versions lack it.
    "exp_neg_sq": _Entry(_slope(special.erf), lambda x: ops.EXP(-(x * x))),
    "exp_neg_half_sq": _Entry(_slope(special.ndtr), lambda x: ops.EXP(-0.5 * (x * x))),
}


def _name_and_body(eqn: JaxprEqn) -> tuple[str, object]:
    if eqn.primitive.name == "custom_jvp_call":
        body = eqn.params["call_jaxpr"]
        return body.jaxpr.debug_info.func_name, body
    return (eqn.params["name"], eqn.params["jaxpr"]) if eqn.primitive.name == "jit" else ("", None)


def meaning_of(eqn: JaxprEqn) -> Callable[..., Node] | None:
    """What an elementwise call computes, if it is one of the library's."""
    name, body = _name_and_body(eqn)
    if name not in _LIBRARY or not eqn.invars:
        return None
    caller, meaning = _LIBRARY[name]
    avals = [atom.aval for atom in eqn.invars]
    # Under `vmap` a body may be spelled differently.
    for depth in range(1 + min(aval.ndim for aval in avals)):  # type: ignore[attr-defined]
        try:
            batched = functools.reduce(lambda f, _: jax.vmap(f), range(depth), caller)
            calls = map(_name_and_body, equations(jax.make_jaxpr(batched)(*avals).jaxpr))
        except (AttributeError, TypeError, ValueError):
            return None
        if any(other == name and str(own) == str(body) for other, own in calls):
            return meaning
    return None
