"""What each elementwise primitive means over the reals, and where it is defined."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive

from .._arithmetic.arithmetic import Interval
from .._programs import operations as ops
from .._programs.derivatives import UNARY
from .._programs.graph import Node, Operation, Sign
from .._programs.regularity import join, on_taken_branch
from . import compounds
from .terms import Term, UnsupportedPrimitiveError, derived

# A rule takes terms, the dtypes of its operands as `dtypes`, and the primitive's parameters.
ScalarRule = Callable[..., Term]


def _function(value: Callable[..., Node], domain: Callable[..., Node] | None = None) -> ScalarRule:
    def rule(*terms: Term, **_: Any) -> Term:
        nodes = [term.node for term in terms]
        return derived(value(*nodes), terms, *([domain(*nodes)] if domain else []))

    return rule


def _comparison(holds: Callable[[Node, Node], Node]) -> ScalarRule:
    """As in floating point, a comparison with NaN is false, not undefined."""

    def rule(a: Term, b: Term, **_: Any) -> Term:
        return Term(ops.all_of(a.node.graph, [*a.domain, *b.domain, holds(a.node, b.node)]))

    return rule


def _equal(a: Node, b: Node) -> Node:
    return a.graph.one if a is b else ops.EQUAL(a, b)


def _by_kind(**rules: ScalarRule) -> ScalarRule:
    """A rule for each kind of operand: `boolean`, `integer` or `real`."""

    def rule(*terms: Term, dtypes: list, **params: Any) -> Term:
        kind = {"b": "boolean", "i": "integer", "u": "integer"}.get(dtypes[0].kind, "real")
        if kind not in rules:
            raise UnsupportedPrimitiveError(f"It has no rule for operands of type {dtypes[0]}.")
        return rules[kind](*terms, **params)

    return rule


def select(condition: Node, if_true: Term, if_false: Term) -> Term:
    if condition.value is not None:
        return if_true if condition.value else if_false
    value = ops.select(condition, if_true.node, if_false.node)
    return Term(value, on_taken_branch(condition, if_true.domain, if_false.domain))


def select_by_index(index: Term, cases: list[Term]) -> Term:
    """`cases[index]`, with the index clamped into range."""
    chosen = cases[-1]
    for k in reversed(range(len(cases) - 1)):
        chosen = select(ops.LESS(index.node, k + 0.5), cases[k], chosen)
    return derived(chosen.node, [chosen, index])


def _select_n(which: Term, *cases: Term, dtypes: list) -> Term:
    if dtypes[0].kind != "b":
        return select_by_index(which, list(cases))
    chosen = select(which.node, cases[-1], cases[0])
    return Term(chosen.node, join(which.node.graph, [chosen.domain, which.domain]))


def _convert(x: Term, dtypes: list, new_dtype: Any, **_: Any) -> Term:
    old, new, graph = dtypes[0], jnp.dtype(new_dtype), x.node.graph
    if new.kind == "c":
        raise UnsupportedPrimitiveError("Intervals hold real numbers, not complex ones.")
    if old.kind == "b" or (old.kind in "iu" and new.kind != "b"):
        return x
    if new.kind == "b":
        return _not_equal(x, Term(graph.zero))
    if new.kind in "iu":
        return derived(ops.TRUNCATE(x.node), [x])
    info = jnp.finfo(new)
    if info.nmant >= jnp.finfo(old).nmant:
        return x
    # A narrower float holds both the real number and its rounding.
    error, floor = (
        ops.HULL(graph.constant(-size), size) for size in (float(info.eps), float(info.tiny))
    )
    return derived(x.node * (1 + error) + floor, [x])


def _integer_pow(x: Term, y: int, **_: Any) -> Term:
    if y == 0:
        return Term(x.node.graph.one)
    return derived(ops.power(x.node, y), [x], *([ops.off_pole(x.node)] if y < 0 else []))


def _pow(base: Term, exponent: Term, **_: Any) -> Term:
    a, b = base.node, exponent.node
    if b.value is not None and b.value.is_integer() and abs(b.value) <= 1024:
        power = _integer_pow(base, int(b.value))
        return derived(power.node, [power, exponent])
    if b.value == 0.5:
        return derived(ops.SQRT(a), [base, exponent], ops.nonnegative(a))
    if a.sign is Sign.POSITIVE and a.value != math.inf and (b.varies or not a.varies):
        return derived(ops.EXP(b * ops.LOG(a)), [base, exponent])
    real = ops.either(ops.nonnegative(a), ops.IS_INTEGER(b))
    finite = ops.either(ops.nonnegative(b), ops.off_pole(a))
    return derived(ops.POW(a, b), [base, exponent], real, finite)


def _extremum(operation: Operation, neutral: float) -> Callable[[Node, Node], Node]:
    def extremum(a: Node, b: Node) -> Node:
        if a.value == neutral or a is b:
            return b
        return a if b.value == neutral else operation(a, b)

    return extremum


_max, _min = _extremum(ops.MAX, -math.inf), _extremum(ops.MIN, math.inf)


def _abs(x: Node) -> Node:
    return x if x.sign else ops.ABS(x)


def _round(x: Term, rounding_method: int, **_: Any) -> Term:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return derived((ops.ROUND_TO_EVEN if to_even else ops.ROUND_AWAY)(x.node), [x])


def _quotient(a: Node, b: Node) -> Node:
    """Integer division. Half a unit away from zero, the rounded ratio cannot straddle a step."""
    return ops.TRUNCATE((a + 0.5 * ops.SIGN(a)) / b)


def _polynomial(x: Node, *coefficients: Node) -> Node:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _is_finite(x: Term, **_: Any) -> Term:
    value = x.node.value
    finite = ops.IS_FINITE(x.node) if value is None else x.node.graph.constant(math.isfinite(value))
    return Term(ops.both(x.defined, finite))


def _not_equal(a: Term, b: Term, **_: Any) -> Term:
    return Term(ops.negate(_comparison(_equal)(a, b).node))


def _log_of_two(x: Node) -> Node:
    return ops.LOG(x.graph.constant(2))


def _in_unit_range(x: Node) -> Node:
    return ops.AT_MOST(ops.ABS(x), 1)


def _nonzero_divisor(_: Node, b: Node) -> Node:
    return b.graph.one if b.value else ops.off_pole(b)


_identity = _function(lambda x: x)

RULES: dict[str, ScalarRule] = {
    "abs": _function(_abs),
    "acos": _function(ops.ACOS, _in_unit_range),
    "acosh": _function(ops.ACOSH, lambda x: ops.AT_MOST(1, x)),
    "add": _function(lambda a, b: a + b),
    "add_any": _function(lambda a, b: a + b),
    "and": _by_kind(boolean=_function(ops.both)),
    "asin": _function(ops.ASIN, _in_unit_range),
    "asinh": _function(ops.ASINH),
    "atan": _function(ops.ATAN),
    "atan2": _function(ops.ATAN2),
    "atanh": _function(ops.ATANH, lambda x: ops.above_pole(1 - x * x)),
    "cbrt": _function(ops.CBRT),
    "ceil": _function(ops.CEIL),
    "clamp": _function(lambda low, x, high: _min(_max(x, low), high)),
    "conj": _identity,
    "convert_element_type": _convert,
    "cos": _function(ops.COS),
    "cosh": _function(ops.COSH),
    "div": _by_kind(
        real=_function(lambda a, b: a / b, _nonzero_divisor),
        integer=_function(_quotient, _nonzero_divisor),
    ),
    "eq": _comparison(_equal),
    "erf": _function(ops.ERF),
    "erfc": _function(ops.ERFC),
    "exp": _function(ops.EXP),
    "exp2": _function(lambda x: ops.EXP(x * _log_of_two(x))),
    "expm1": _function(ops.EXPM1),
    "floor": _function(ops.FLOOR),
    "fma": _function(lambda a, b, c: a * b + c),
    "ge": _comparison(lambda a, b: ops.AT_MOST(b, a)),
    "gt": _comparison(lambda a, b: ops.LESS(b, a)),
    "integer_pow": _integer_pow,
    "is_finite": _is_finite,
    "le": _comparison(ops.AT_MOST),
    "le_to": _comparison(ops.AT_MOST),
    "log": _function(ops.LOG, ops.above_pole),
    "log1p": _function(ops.LOG1P, lambda x: ops.above_pole(1 + x)),
    "log2": _function(lambda x: ops.LOG(x) / _log_of_two(x), ops.above_pole),
    "logistic": _function(ops.LOGISTIC),
    "lt": _comparison(ops.LESS),
    "lt_to": _comparison(ops.LESS),
    "max": _function(_max),
    "min": _function(_min),
    "mul": _function(compounds.product),
    "ne": _not_equal,
    "neg": _function(lambda x: -x),
    "not": _by_kind(boolean=_function(ops.negate)),
    "one_minus_square": _function(lambda x: 1 - x * x),
    "or": _by_kind(boolean=_function(ops.either)),
    "polynomial": _function(_polynomial),
    "pow": _pow,
    "real": _identity,
    "rem": _by_kind(
        real=_function(lambda a, b: a - b * ops.TRUNCATE(a / b), _nonzero_divisor),
        integer=_function(lambda a, b: a - b * _quotient(a, b), _nonzero_divisor),
    ),
    "round": _round,
    "rsqrt": _function(lambda x: 1 / ops.SQRT(x), ops.above_pole),
    "select_n": _select_n,
    "sign": _function(ops.SIGN),
    "sin": _function(ops.SIN),
    "sinh": _function(ops.SINH),
    "sqrt": _function(ops.SQRT, ops.nonnegative),
    "square": _function(lambda x: x * x),
    "sub": _function(lambda a, b: a - b),
    "tan": _function(ops.TAN, ops.OFF_POLE_OF_TAN),
    "tanh": _function(ops.TANH),
    "xor": _by_kind(boolean=_function(lambda a, b: ops.negate(_equal(a, b)))),
}


def apply(name: str, *terms: Term, dtypes: list | None = None, **params: Any) -> Term:
    """The result of an elementwise primitive, on real operands unless `dtypes` says otherwise."""
    result = RULES[name](*terms, dtypes=dtypes or [jnp.dtype(float)], **params)
    if any(result is term for term in terms):
        return result
    result.origin = (name, *terms)
    return compounds.recognize(result)


def register(
    primitive: Primitive,
    rule: Callable[..., Interval],
    *,
    derivatives: tuple[Callable[[Interval], Interval], Callable[[Interval], Interval]]
    | None = None,
) -> None:
    """Teach the interpreter an elementwise primitive of up to three operands.

    Every later proof rests on the rule, so it must hold the exact result for all reals in its
    operands, rounding errors included (see `widen`). The primitive counts as defined everywhere:
    where it is not, return the whole line, as `Interval(nan)`.

    Args:
        primitive: A JAX primitive that has no rule built in.
        rule: Maps one `Interval` per operand to an `Interval` of the same shape.
        derivatives: For a primitive of one operand, rules for its first and second derivative.
            They declare it twice differentiable wherever they are finite. Without them only the
            natural form applies, and a proof takes far more boxes.

    >>> import jax, jax.numpy as jnp
    >>> from globopt_jax import interval
    >>> def erf_inv(x):  # Increasing on [-1, 1].
    ...     ends = (jax.lax.erf_inv(jnp.clip(end, -1, 1)) for end in (x.lower, x.upper))
    ...     return interval.widen(*ends, ulps=1e6)
    >>> interval.register(jax.lax.erf_inv_p, erf_inv)
    >>> print(f"{interval.enclose(jax.lax.erf_inv)(0.0, 0.5).upper:.3f}")
    0.477
    """
    name = primitive.name
    if name in _BUILT_IN:
        raise ValueError(f"`{name}` has a rule built in, which cannot be replaced.")
    operation = Operation(name, rule, foreign=True)
    if derivatives is not None:
        first, second = (
            Operation(name + "'" * order, derivative, foreign=True)
            for order, derivative in enumerate(derivatives, 1)
        )
        UNARY[operation] = (lambda x, y: first(x), lambda x, y: second(x))

    def value(*operands: Node) -> Node:
        if len(operands) > (3 if derivatives is None else 1):
            raise TypeError(
                f"`{name}` has {len(operands)} operands. A registered rule takes at most three, "
                "and one if it has derivatives."
            )
        return operation(*operands)

    # Only a finite enclosure shows that a point is inside the domain.
    RULES[name] = _function(value, lambda *operands: ops.IS_FINITE(value(*operands)))


_BUILT_IN = frozenset(RULES)
