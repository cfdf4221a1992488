"""Flattening of a traced function into scalar terms.

The function that is enclosed is its jaxpr read over the real numbers, with its stored constants.
Calls are inlined, loops are unrolled, and custom derivative rules are ignored. Whatever is exact
and does not depend on x, such as index arithmetic, is left to JAX.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from .._arithmetic.arithmetic import Interval
from .._programs import operations as ops
from .._programs.graph import Graph, Node
from .._programs.program import Routine, evaluate
from . import array_rules, matrix_rules, scalar_rules
from .array_rules import bind
from .terms import (
    Term,
    UnsupportedPrimitiveError,
    derived,
    is_symbolic,
    is_traced,
    lift,
    map_terms,
    term_array,
)

_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}

# Primitives that never round, so JAX may run them on data.
_EXACT = {
    *array_rules.REARRANGEMENTS,
    *array_rules.MOVEMENTS,
    *("abs", "ceil", "clamp", "convert_element_type", "floor", "max", "min", "neg", "round"),
    *("reduce_max", "reduce_min", "select_n", "sign", "sort"),
}

# Traced data up to this size is split into terms before it is rearranged, so that a datum which is
# read twice stays one node.
_SMALL_DATA = 4096

_MAX_TRIPS = 100_000


@dataclasses.dataclass(frozen=True)
class _Unsupported:
    """A value that could not be computed. It is an error only if the result depends on it."""

    message: str


def _hypot(a: Term, b: Term) -> Term:
    return derived(ops.SQRT(a.node * a.node + b.node * b.node), [a, b])


def _ndtr(x: Term) -> Term:
    return derived(0.5 * ops.ERFC(-x.node * ops.SQRT(x.node.graph.constant(0.5))), [x])


# Functions whose bodies are full of branches and bit tricks that only serve accuracy.
_LIBRARY: dict[str, tuple[Any, Any]] = {
    "hypot": (jnp.hypot, _hypot),
    "ndtr": (jax.scipy.special.ndtr, _ndtr),
}


def trace(function: Callable[..., Any], variables: Sequence[Node], *args: Any) -> Any:
    """`function(x, *args)` with an array of terms for each array, for a vector `x` of variables."""
    graph = variables[0].graph
    x = jax.ShapeDtypeStruct((len(variables),), jnp.result_type(float))
    jaxpr, shapes = jax.make_jaxpr(lambda x: function(x, *args), return_shape=True)(x)
    results = _Interpreter(graph).call(jaxpr, [term_array(map(Term, variables), x.shape)])
    for result in results:
        if isinstance(result, _Unsupported):
            raise UnsupportedPrimitiveError(result.message)
    return jax.tree.unflatten(jax.tree.structure(shapes), [lift(graph, r) for r in results])


class _Interpreter:
    """Each value is an array of terms, an array of exact numbers (data), or `_Unsupported`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._lifted: dict[int, tuple[Any, np.ndarray]] = {}

    def call(self, jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return values[atom]

        for eqn in jaxpr.eqns:
            if eqn.outvars:
                results = self._equation(eqn, [read(atom) for atom in eqn.invars])
                values.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        missing = [operand for operand in operands if isinstance(operand, _Unsupported)]
        if missing and name not in (*_CALLS, "custom_linear_solve"):
            return missing[:1] * len(eqn.outvars)
        if not missing and not any(map(is_symbolic, operands)) and _is_for_jax(eqn, operands):
            if name in array_rules.REARRANGEMENTS and all(type(x) is np.ndarray for x in operands):
                return [array_rules.REARRANGEMENTS[name](*operands, **eqn.params)]
            return bind(eqn, operands)
        try:
            return self._by_rule(eqn, operands)
        except UnsupportedPrimitiveError as error:
            if not missing and not any(map(_varies, operands)):
                data = [
                    _as_data(x, atom.aval) for x, atom in zip(operands, eqn.invars, strict=True)
                ]
                return bind(eqn, data)
            place = source_info_util.summarize(eqn.source_info)
            message = f"Cannot enclose the primitive `{name}`, used at {place}. {error}"
            return [_Unsupported(message)] * len(eqn.outvars)

    def _by_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in _CALLS:
            meaning = _library_function(eqn)
            if meaning and not any(isinstance(x, _Unsupported) for x in operands):
                return [map_terms(meaning, *map(self._terms, operands))]
            return self._inline(eqn, operands)
        if name == "call_hi_primitive":
            # Newer JAX keeps some library functions whole until it lowers them.
            expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
            return self.call(jax.make_jaxpr(expand)(*(x.aval for x in eqn.invars)), operands)
        if name in scalar_rules.RULES:
            self.graph.require_room(eqn.outvars[0].aval.size)  # type: ignore[attr-defined]
            dtypes = [atom.aval.dtype for atom in eqn.invars]  # type: ignore[attr-defined]
            rule = functools.partial(scalar_rules.apply, name, dtypes=dtypes, **eqn.params)
            return [map_terms(rule, *map(self._terms, operands))]
        if name in array_rules.REARRANGEMENTS:
            operands = [self._terms(operand) for operand in operands]
        if array_rule := array_rules.RULES.get(name) or matrix_rules.RULES.get(name):
            return array_rule(self.graph, eqn, operands)
        control = {
            "cond": self._cond,
            "custom_linear_solve": self._linear_solve,
            "scan": self._scan,
            "while": self._while,
        }
        if name in control:
            return control[name](eqn.params, operands)
        raise UnsupportedPrimitiveError(
            "It has no interval rule. Rewrite that line with other operations, or add a rule with "
            "`globopt_jax.interval.register`."
        )

    def _inline(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        results = self.call(eqn.params[_CALLS[eqn.primitive.name]], operands)
        # A jitted library function remembers its first caller, so name this call as well.
        place = source_info_util.summarize(eqn.source_info)
        return [
            _Unsupported(f"{result.message}\nIt was reached from {place}.")
            if isinstance(result, _Unsupported) and place not in result.message
            else result
            for result in results
        ]

    def _terms(self, value: Any) -> np.ndarray:
        if not is_traced(value):
            return lift(self.graph, value)
        if id(value) not in self._lifted:
            self._lifted[id(value)] = value, lift(self.graph, value)
        return self._lifted[id(value)][1]

    def _cond(self, params: dict, operands: list[Any]) -> list[Any]:
        index, *operands = operands
        branches = params["branches"]
        if not is_symbolic(index) and not is_traced(index):
            return self.call(branches[int(np.asarray(index).clip(0, len(branches) - 1))], operands)

        def choose(*cases: Any) -> Any:
            for case in cases:
                if isinstance(case, _Unsupported):
                    return case
            return map_terms(
                lambda i, *options: scalar_rules.select_by_index(i, list(options)),
                *map(self._terms, (index, *cases)),
            )

        return list(map(choose, *(self.call(branch, operands) for branch in branches)))

    def _scan(self, params: dict, operands: list[Any]) -> list[Any]:
        if "num_consts" in params:
            n_consts, n_carry = params["num_consts"], params["num_carry"]
        else:
            n_consts, n_carry, _ = map(len, params["ft_in"].unpack())
        body, length = params["jaxpr"], params["length"]
        self.graph.require_room(length)
        consts, carry = operands[:n_consts], operands[n_consts : n_consts + n_carry]
        inputs = [self._rows(x) for x in operands[n_consts + n_carry :]]
        outputs: list[Any] = [None] * length
        for i in reversed(range(length)) if params["reverse"] else range(length):
            results = self.call(body, [*consts, *carry, *(x[i, ...] for x in inputs)])
            carry, outputs[i] = results[:n_carry], results[n_carry:]
        shapes = body.out_avals[n_carry:]
        return [*carry, *(self._stack([y[k] for y in outputs], a) for k, a in enumerate(shapes))]

    def _rows(self, value: Any) -> Any:
        """`value` in the form from which rows are cheapest to take."""
        if is_symbolic(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return value
        if is_traced(value):
            return self._terms(value) if jnp.issubdtype(value.dtype, jnp.floating) else value
        return np.asarray(value)

    def _stack(self, rows: list[Any], aval: Any) -> Any:
        for row in rows:
            if isinstance(row, _Unsupported):
                return row
        if not rows:
            return np.zeros((0, *aval.shape), aval.dtype)
        if any(map(is_symbolic, rows)):
            return np.stack([self._terms(row) for row in rows])
        return jnp.stack(rows) if any(map(is_traced, rows)) else np.stack(rows)

    def _while(self, params: dict, operands: list[Any]) -> list[Any]:
        n_test, n_body = params["cond_nconsts"], params["body_nconsts"]
        test_consts, body_consts = operands[:n_test], operands[n_test : n_test + n_body]
        carry = operands[n_test + n_body :]
        for _ in range(_MAX_TRIPS):
            (going,) = self.call(params["cond_jaxpr"], [*test_consts, *carry])
            if is_symbolic(going) or is_traced(going) or isinstance(going, _Unsupported):
                break
            if not np.asarray(going).any():
                return carry
            carry = self.call(params["body_jaxpr"], [*body_consts, *carry])
        raise UnsupportedPrimitiveError(
            f"A loop must run a number of times that is known in advance, at most {_MAX_TRIPS:,}. "
            "Use `scan`, or `fori_loop` with Python integers as its limits."
        )

    def _linear_solve(self, params: dict, operands: list[Any]) -> list[Any]:
        lengths, jaxprs = params["const_lengths"], params["jaxprs"]
        start = lengths.matvec + lengths.vecmat
        matvec_consts, solve_consts = operands[: lengths.matvec], operands[start:][: lengths.solve]
        right = operands[start + lengths.solve + lengths.transpose_solve :]
        pivots = any(aval.dtype.kind == "i" for aval in jaxprs.solve.in_avals)
        if not pivots or len(right) != 1:
            return self.call(jaxprs.solve, [*solve_consts, *right])
        # An LU solve. Its factors are of no use, so recover the matrix from its products.
        shape, dtype = jaxprs.matvec.in_avals[-1].shape, jaxprs.matvec.in_avals[-1].dtype
        size = math.prod(shape)
        self.graph.require_room(size * size)
        units = np.eye(size, dtype=dtype).reshape(size, *shape)
        columns = [self.call(jaxprs.matvec, [*matvec_consts, unit])[0] for unit in units]
        for value in (*columns, *right):
            if isinstance(value, _Unsupported):
                return [value]
        matrix = np.stack([self._terms(column).ravel() for column in columns], axis=1)
        return [term_array(matrix_rules.solve(matrix, list(self._terms(right[0]).flat)), shape)]


def _is_for_jax(eqn: JaxprEqn, data: list[Any]) -> bool:
    """Whether an equation on data alone is exact, and better run than turned into terms."""
    name = eqn.primitive.name
    if name in _CALLS or name in ("cond", "scan", "while"):
        return not any(_is_real(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
    if not any(_is_real(atom.aval) for atom in eqn.outvars):
        return True
    if name in array_rules.REARRANGEMENTS and any(map(is_traced, data)):
        arrays: list[Any] = [eqn.outvars[0].aval, *data]
        return max(x.size for x in arrays) > _SMALL_DATA
    return name in _EXACT


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


def _varies(value: Any) -> bool:
    return is_symbolic(value) and any(t.node.varies or t.defined.varies for t in value.flat)


def _as_data(value: Any, aval: Any) -> Any:
    """Numbers for terms that do not depend on x, for a primitive that has no rule."""
    if not is_symbolic(value):
        return value
    nodes = [term.node for term in value.flat] + [term.defined for term in value.flat]
    enclosure = evaluate(Routine((), nodes), Interval(np.zeros(0)))
    values, defined = enclosure[: value.size], enclosure[value.size :]
    numbers = jnp.where(jnp.isinf(values.width), values.lower + values.upper, values.midpoint)
    return jnp.where(defined.upper > 0, numbers, jnp.nan).reshape(value.shape).astype(aval.dtype)


def _library_function(eqn: JaxprEqn) -> Callable[..., Term] | None:
    """The meaning of a call of one of `_LIBRARY`, which must match in its body as in its name."""
    function, meaning = _LIBRARY.get(eqn.params.get("name", "").lstrip("_"), (None, None))
    if function is None:
        return None
    key = _CALLS[eqn.primitive.name]
    try:
        own = jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars)).eqns
    except (TypeError, ValueError):
        return None
    same = len(own) == 1 and str(own[0].params.get(key)) == str(eqn.params[key])
    return meaning if same else None
