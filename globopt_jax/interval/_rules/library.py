"""Functions of JAX whose bodies are full of branches and bit tricks that only serve accuracy.

Each is read as the function that it stands for. A call must match in its body as in its name, which
any user could give to something else.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.scipy import special

from ..._backend.jaxprs import equations
from .._programs import operations as ops
from .._programs.graph import Graph, Node
from .._programs.special import ERFINV, LGAMMA, SINC, off_poles_of_gamma
from . import matrix_rules, tables
from .scalar_rules import apply
from .signatures import FULL_FLOAT, INTEGER, REAL, Rounding
from .terms import Term, derived, is_symbolic, is_traced, map_terms, term_array, varies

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


def _gamma(x: Node) -> Node:
    """Below zero its sign is that of `sin(pi * x)`, by the reflection formula."""
    sign = ops.select(ops.nonnegative(x), 1, ops.SIGN(ops.SIN(x * ops.pi(x.graph))))
    return sign * ops.EXP(LGAMMA(x))


def _signbit(x: Term) -> Term:
    """The reals do not tell the sign of a zero, or of NaN."""
    negative, positive = (apply(name, x, Term(x.node.graph.zero)).node for name in ("lt", "gt"))
    return Term(ops.either(negative, ops.both(ops.negate(positive), ops.undecided(x.node.graph))))


def _betaln(a: Term, b: Term) -> Term:
    """Where `a + b` is at a pole of gamma, this claims nothing."""
    first, second, both = (apply("lgamma", x) for x in (a, b, apply("add", a, b)))
    return apply("sub", apply("add", first, second), both)  # type: ignore[no-any-return]


def _slogdet(matrix: np.ndarray) -> tuple[Term, Term]:
    determinant = matrix_rules.determinant(matrix)
    return apply("sign", determinant), apply("log", apply("abs", determinant))


Rule = Callable[..., list[np.ndarray]]


def _on_terms(function: Callable[..., Term]) -> Rule:
    return lambda *arrays: [map_terms(function, *arrays)]


def _on_nodes(value: Callable[..., Node], *domain: Callable[..., Node]) -> Rule:
    def function(*terms: Term) -> Term:
        nodes = [term.node for term in terms]
        return derived(value(*nodes), terms, *(condition(*nodes) for condition in domain))

    return _on_terms(function)


class Era(enum.Enum):
    """What the first release made of a call, which decides the fingerprints of stored proofs."""

    FIRST = enum.auto()
    """It had this entry."""
    REFINED = enum.auto()
    """It followed the body."""
    NEW = enum.auto()
    """It refused the call, or had a wrong rule for the body."""


def _are_real(*avals: Any) -> bool:
    return all(aval.dtype.name in REAL for aval in avals)


class Entry(NamedTuple):
    """A public function whose trace holds the call, and what the call means.

    Attributes:
        mapped: The operands over which `vmap` may have mapped it; None if it is elementwise.
        accepts, applies: Tests of the types of the operands, and of their values.
    """

    caller: Callable[..., object]
    rule: Rule
    era: Era = Era.FIRST
    rounding: Rounding = Rounding.STEPS
    mapped: tuple[int, ...] | None = None
    accepts: Callable[..., bool] = _are_real
    applies: Callable[..., bool] = lambda *_: True

    def is_taken(self, graph: Graph, operands: Sequence[Any]) -> bool:
        """Whether the rule is used for these operands, rather than the body."""
        if self.era is Era.FIRST:
            return True
        if not any(map(varies, operands)):
            # JAX gives the exact answer for data, and finds their places in a table.
            is_exact = self.rounding is Rounding.NONE and not any(map(is_symbolic, operands))
            return self.mapped is None and not is_exact and graph.refines()
        if not self.applies(*operands):
            return False
        graph.is_new |= self.era is Era.NEW
        return self.era is Era.NEW or graph.refines()


def _known(*arrays: Any) -> list[np.ndarray] | None:
    """The numbers, unless one is traced or has to be computed."""
    if any(map(is_traced, arrays)):
        return None
    value = np.vectorize(lambda t: np.nan if t.domain else t.node.value, otypes=[object])
    numbers = [value(x) if is_symbolic(x) else np.asarray(x) for x in arrays]
    return (
        None
        if any(None in x.ravel().tolist() for x in numbers)
        else [x.astype(float) for x in numbers]
    )


def _is_regular(*table: Any) -> bool:
    known = _known(*table)
    return known is None or not tables.is_irregular(*known)


def _is_table(knots: Any, queries: Any, *others: Any) -> bool:
    """Whether it is a vector that is compared in float64, and so without rounding."""
    is_double = (
        jnp.result_type(knots.dtype, float if queries.weak_type else queries.dtype) == "float64"
    )
    is_plain = all(a.dtype.name in FULL_FLOAT | INTEGER for a in (knots, queries, *others))
    return knots.ndim == 1 and knots.size > 1 and is_double and is_plain


def _interp(left: str | None, right: str | None) -> Entry:
    """An end that is "given" takes its value from a further operand."""

    def ends(given: Sequence[Any]) -> list[Any]:
        rest = list(given)
        return [rest.pop(0) if end == "given" else end for end in (left, right)]

    def caller(x: Array, xp: Array, fp: Array, *given: Array) -> Array:
        return jnp.interp(x, xp, fp, *ends(given))

    def rule(x: np.ndarray, xp: np.ndarray, fp: np.ndarray, *given: np.ndarray) -> list[np.ndarray]:
        return [tables.interp(x, xp, fp, *ends(given))]

    def accepts(x: Any, xp: Any, fp: Any, *given: Any) -> bool:
        is_complete = len(given) == [left, right].count("given")
        return is_complete and fp.shape == xp.shape and _is_table(xp, x, fp, *given)

    def applies(x: Any, xp: Any, fp: Any, *_: Any) -> bool:
        # With known queries and knots, JAX finds the pieces.
        return _known(x, xp) is None and _is_regular(xp, fp)

    return Entry(caller, rule, Era.NEW, mapped=(0,), accepts=accepts, applies=applies)


def _periodic_interp() -> Entry:
    def applies(x: Any, xp: Any, fp: Any, period: Any) -> bool:
        known = _known(xp, period)
        is_inside = known is None or 0 <= known[0][0] <= known[0][-1] < abs(known[1])
        return is_inside and _known(x, xp) is None and _is_regular(xp, fp)

    return Entry(
        lambda x, xp, fp, period: jnp.interp(x, xp, fp, period=period),
        lambda *operands: [tables.periodic_interp(*operands)],
        Era.NEW,
        mapped=(0,),
        accepts=lambda x, xp, fp, period: fp.shape == xp.shape and _is_table(xp, x, fp, period),
        applies=applies,
    )


def _searchsorted(side: str) -> Entry:
    return Entry(
        functools.partial(jnp.searchsorted, side=side),
        lambda knots, queries: [tables.searchsorted(knots, queries, side)],
        Era.NEW,
        Rounding.NONE,
        mapped=(1,),
        accepts=_is_table,
        applies=lambda knots, _: _is_regular(knots),
    )


def _if_it_uses(primitive: str, caller: Callable[..., object]) -> Callable[..., bool]:
    def accepts(*avals: Any) -> bool:
        steps = equations(jax.make_jaxpr(caller)(*avals).jaxpr)
        return _are_real(*avals) and any(eqn.primitive.name == primitive for eqn in steps)

    return accepts


def _truncnorm_logpdf(*operands: Array) -> Array:
    from jax.scipy import stats  # Only a model that uses it should wait for this import.

    return stats.truncnorm.logpdf(*operands)  # type: ignore[no-any-return]


def _truncnorm(*operands: Term) -> Term:
    """The log density. Its mass is a difference in either tail, of which one does not cancel."""
    nodes = [term.node for term in operands]
    x, a, b, loc, scale = *nodes, *map(nodes[0].graph.constant, [0, 1][len(nodes) - 3 :])
    graph, z = x.graph, (x - loc) / scale
    mass = ops.WITHIN(_ndtr(b) - _ndtr(a), _ndtr(-a) - _ndtr(-b))
    inside = -0.5 * (z * z + ops.LOG(2 * ops.pi(graph))) - ops.LOG(scale) - ops.LOG(mass)
    value = ops.select(ops.either(ops.LESS(z, a), ops.LESS(b, z)), -np.inf, inside)
    return derived(value, operands, ops.LESS(a, b), ops.above_pole(scale))


def _of_matrices(
    caller: Callable[..., object], function: Callable[[np.ndarray], Sequence[Term]]
) -> Entry:
    def rule(a: np.ndarray) -> list[np.ndarray]:
        results = [function(a[place]) for place in np.ndindex(a.shape[:-2])]
        return [term_array(terms, a.shape[:-2]) for terms in zip(*results, strict=True)]

    # For the smallest matrices JAX has formulas, which need no rule.
    accepts = _if_it_uses("lu", caller)
    return Entry(caller, rule, Era.NEW, Rounding.ACCUMULATED, mapped=(0,), accepts=accepts)


def _sinc(x: Node) -> Node:
    return SINC(x * ops.pi(x.graph))


def _ndtri(p: Node) -> Node:
    return ops.SQRT(p.graph.constant(2)) * ERFINV(2 * p - 1)


_ENDS = None, "extrapolate", "given"

_LIBRARY: dict[str, list[Entry]] = {
    "hypot": [Entry(jnp.hypot, _on_nodes(lambda a, b: ops.SQRT(a * a + b * b)))],
    "ndtr": [Entry(special.ndtr, _on_nodes(_ndtr))],
    "_ndtr": [Entry(special.ndtr, _on_nodes(_ndtr))],
    "_log_ndtr": [Entry(special.log_ndtr, _on_nodes(_log_ndtr))],
    "_erfcx": [Entry(lambda x: special.erfcx(x), _on_nodes(_erfcx))],  # Older versions lack it.
    "exp_neg_sq": [Entry(_slope(special.erf), _on_nodes(lambda x: ops.EXP(-(x * x))))],
    "exp_neg_half_sq": [Entry(_slope(special.ndtr), _on_nodes(lambda x: ops.EXP(-0.5 * (x * x))))],
    "sinc": [Entry(jnp.sinc, _on_nodes(_sinc), Era.REFINED)],
    "signbit": [Entry(jnp.signbit, _on_terms(_signbit), Era.NEW, Rounding.NONE)],
    "gamma_real": [Entry(special.gamma, _on_nodes(_gamma, off_poles_of_gamma), Era.NEW)],
    "_betaln": [Entry(special.betaln, _on_terms(_betaln), Era.NEW, Rounding.ABSOLUTE)],
    "_ndtri": [
        Entry(
            special.ndtri,
            _on_nodes(_ndtri, ops.above_pole, lambda p: ops.above_pole(1 - p)),
            Era.NEW,
        )
    ],
    "logpdf": [
        Entry(
            _truncnorm_logpdf,
            _on_terms(_truncnorm),
            Era.NEW,
            Rounding.ABSOLUTE,
            accepts=_if_it_uses("bitcast_convert_type", _truncnorm_logpdf),
        )
    ],
    "det": [_of_matrices(jnp.linalg.det, lambda a: [matrix_rules.determinant(a)])],
    "slogdet": [_of_matrices(jnp.linalg.slogdet, _slogdet)],
    "_interp": [*(_interp(left, right) for left in _ENDS for right in _ENDS), _periodic_interp()],
    "searchsorted": [_searchsorted("left"), _searchsorted("right")],
}


def _name_and_body(eqn: JaxprEqn) -> tuple[str, object]:
    if eqn.primitive.name == "custom_jvp_call":
        body = eqn.params["call_jaxpr"]
        return body.jaxpr.debug_info.func_name, body
    return (eqn.params["name"], eqn.params["jaxpr"]) if eqn.primitive.name == "jit" else ("", None)


@functools.lru_cache(maxsize=256)
def _spellings(entry: Entry, name: str, avals: tuple[Any, ...], mode: np.dtype) -> frozenset[str]:
    """The bodies that a call can have, for these operands and the default float `mode`.

    Under `vmap` a body may be spelled differently.
    """
    mapped = range(len(avals)) if entry.mapped is None else entry.mapped
    axes, bodies = [0 if i in mapped else None for i in range(len(avals))], set[str]()
    batched = entry.caller
    for _ in range(
        1 + min(aval.ndim for aval, axis in zip(avals, axes, strict=True) if axis == 0)
        if 0 in axes
        else 0
    ):
        try:
            if not entry.accepts(*avals):
                break
            calls = map(_name_and_body, equations(jax.make_jaxpr(batched)(*avals).jaxpr))
        except (AttributeError, IndexError, TypeError, ValueError):
            break
        bodies.update(str(body) for own, body in calls if own == name)
        batched = jax.vmap(batched, axes)
    return frozenset(bodies)


def entry_of(eqn: JaxprEqn) -> Entry | None:
    """The entry for a call, if it is one of the library's."""
    name, body = _name_and_body(eqn)
    if name not in _LIBRARY or not eqn.invars:
        return None
    avals, spelling = tuple(atom.aval for atom in eqn.invars), str(body)
    known = functools.partial(_spellings, name=name, avals=avals, mode=jnp.result_type(float))
    return next((entry for entry in _LIBRARY[name] if spelling in known(entry)), None)


def meaning_of(eqn: JaxprEqn) -> Entry | None:
    """`entry_of`, for an elementwise call."""
    entry = entry_of(eqn)
    return entry if entry and entry.mapped is None else None
