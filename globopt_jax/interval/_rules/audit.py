"""A comparison of an enclosure with what JAX itself computes, at a few points.

A wrong rule would give a false proof in silence, so no bound is reported without this check.

JAX's value differs from the real one by its own rounding errors, which a badly conditioned function
can make arbitrarily large. So the function is flattened a second time, with each result widened by
what floating point can do to it. That interval holds both values, and its width is the tolerance.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._arithmetic.arithmetic import Interval
from .._programs import operations as ops
from .._programs.code import Routine
from .._programs.forms import Function
from .._programs.graph import MAX_NODES, TooLargeError
from . import dtypes
from .array_rules import bind
from .interpreter import Interpreter, is_exact
from .scalar_rules import BUILT_IN
from .signatures import SIGNATURES
from .terms import Term, derived, map_terms, parts, partwise

FAULT = (
    "An interval enclosure contradicted the function as JAX computes it, so no bound can be "
    "trusted. The fault is in globopt_jax, or in a rule given to `interval.register`, and not in "
    "your function. Please report it, with the function."
)

POINTS = 8

# Above the error of XLA's float32 routines. Those in float64 are padded by their own rules.
_ULPS = 128
# What JAX computes from data without a rule, such as a pseudo-inverse, may be badly conditioned.
# It is trusted to this power of the precision.
_TRUSTED_DIGITS = 1 / 3
# Widening adds up to three nodes for each, and keeps equal expressions apart.
_ROOM = 4 * MAX_NODES


class _InFloats(Interpreter):
    """Terms that hold the function's value in floating point as well as over the reals."""

    def _ulps(self, dtype: np.dtype) -> float:
        return super()._ulps(dtype) or (_ULPS if jnp.issubdtype(dtype, jnp.inexact) else 0)

    def _finished(self, result: Any) -> np.ndarray:
        return self._terms(result)

    @functools.cached_property
    def _inexact(self) -> dict[int, Any]:
        """The data that JAX has computed with rounding, by identity."""
        return {}

    def _by_jax(self, eqn: JaxprEqn, data: list[Any]) -> list[Any]:
        results = super()._by_jax(eqn, data)
        rounds = not is_exact(eqn) and any(jnp.issubdtype(x.dtype, jnp.inexact) for x in data)
        if rounds or any(id(x) in self._inexact for x in data):
            self._inexact.update(
                (id(y), y) for y in results if jnp.issubdtype(y.dtype, jnp.inexact)
            )
        return results

    def _by_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in SIGNATURES:
            if name not in BUILT_IN:
                _require_lowering(eqn)
            if SIGNATURES[name].dtypes is not None or name == "scan":
                operands = [self._terms(x) if id(x) in self._inexact else x for x in operands]
        return super()._by_rule(eqn, operands)

    def _terms(self, value: Any) -> np.ndarray:
        terms = super()._terms(value)
        if id(value) not in self._inexact:
            return terms
        ulps = float(jnp.finfo(value.dtype).eps) ** (_TRUSTED_DIGITS - 1)
        widen = dtypes.rounded_complex if dtypes.is_complex(value.dtype) else dtypes.rounded
        return map_terms(functools.partial(widen, value.dtype, ulps), terms)

    def _solve(self, matrix: np.ndarray, right: list[Term], dtype: np.dtype) -> list[Term]:
        """Elimination spreads the errors of the largest entries and unknowns over all of them."""
        info = jnp.finfo(dtype)
        widen = functools.partial(dtypes.rounded, info.dtype, _ULPS * len(right))
        solution = super()._solve(matrix, [partwise(widen, b) for b in right], dtype)
        size = widen(Term(self.graph.sum(ops.ABS(p.node) for x in solution for p in parts(x)))).node
        error = float(info.eps) ** (1 - _TRUSTED_DIGITS) * size
        spread = lambda part: derived(part.node + ops.HULL(-error, error), [part])
        return [partwise(spread, x) for x in solution]


class _CannotRunError(Exception):
    """JAX cannot compute the function, so there is nothing to compare with."""


def _require_lowering(eqn: JaxprEqn) -> None:
    """A registered primitive may exist for its interval rule alone."""
    try:
        jax.jit(lambda *data: bind(eqn, data)).lower(*(atom.aval for atom in eqn.invars))
    except NotImplementedError as error:
        raise _CannotRunError from error


def routine(jaxpr: ClosedJaxpr, functions: Sequence[Function]) -> Routine | None:
    """The nodes that `compare` needs, for the `functions` that `jaxpr` was flattened into."""
    graph, variables = functions[0].graph, functions[0].variables
    with graph.uncounted(_ROOM):
        try:
            arrays = _InFloats(graph).flatten(jaxpr, variables)
        except (_CannotRunError, TooLargeError):
            return None
        terms = [term for array in arrays for term in array.flat]
        real = [f.value for f in functions] + [f.defined for f in functions]
        return Routine(variables, real + [t.node for t in terms] + [t.defined for t in terms])


@jax.jit
def points_in(lower: Array, upper: Array) -> Array:
    """A column for each of two corners, and for fixed points scattered between them."""
    shares = np.random.default_rng(0).random((len(lower), POINTS))
    shares[:, :2] = 0, 1
    # An infinite side is tried near its finite end, or near 0.
    low = jnp.where(lower > -jnp.inf, lower, jnp.minimum(upper, 1) - 2)[:, None]
    high = jnp.where(upper < jnp.inf, upper, jnp.maximum(lower, -1) + 2)[:, None]
    return jnp.clip((1 - shares) * low + shares * high, low, high).astype(lower.dtype)


def in_jax(jaxpr: ClosedJaxpr, points: Array) -> Array:
    """The function's values as JAX computes them, with a column for each column of `points`."""

    def values(consts: Sequence[Array], x: Array) -> Array:
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, consts, x)
        return jnp.concatenate([jnp.ravel(y).astype(points.dtype) for y in results])

    try:
        return jax.vmap(values, (None, 1), 1)(jaxpr.consts, points)
    except NotImplementedError:  # A primitive or a callback has no rule for `vmap`.
        return jax.vmap(sequential_vmap(values), (None, 1), 1)(jaxpr.consts, points)  # type: ignore[no-any-return]


class Comparison(NamedTuple):
    """For each function and point.

    Attributes:
        contradicts: JAX gives a number that the enclosure rules out.
        is_nan: JAX gives NaN where the function is proved defined and bounded. An overflow on the
            way can do that too.
        ceiling: By JAX's value, the real one is at most this; inf if nothing is known.
    """

    contradicts: Array
    is_nan: Array
    ceiling: Array


@jax.jit
def compare(found: Interval, values: Array) -> Comparison:
    """Compare the outputs of a `routine` with the values `in_jax`, at the same points."""
    rows = len(values)
    real, defined, floats, is_number = (found[k * rows : (k + 1) * rows] for k in range(4))
    tolerance = floats.upper - floats.lower
    bounded = (is_number.lower > 0) & (tolerance < jnp.inf)
    finite = jnp.isfinite(values)
    outside = (values + tolerance < real.lower) | (values - tolerance > real.upper)
    outside |= defined.upper == 0
    return Comparison(
        contradicts=finite & ((bounded & outside) | (is_number.upper == 0)),
        is_nan=bounded & jnp.isnan(values),
        ceiling=jnp.where(bounded & finite, values + tolerance, jnp.inf),
    )
