"""Flattening of a traced function into scalar terms.

The function that is enclosed is its jaxpr read over the real numbers, with its stored constants.
Integers, truth values, NaN and floats of half precision behave as they do in JAX. Calls are
inlined, loops are unrolled, and custom derivative rules are ignored. Whatever is exact and does not
depend on x, such as index arithmetic, is left to JAX.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .._arithmetic.arithmetic import Interval
from .._programs import operations as ops
from .._programs.code import Routine
from .._programs.graph import Graph, Node
from .._programs.program import evaluate
from . import (
    array_rules,
    cases,
    complex_rules,
    dtypes,
    library,
    matrix_rules,
    order_rules,
    scalar_rules,
    signal_rules,
)
from .array_rules import bind
from .signatures import SIGNATURES, Rounding
from .terms import (
    Term,
    UnsupportedPrimitiveError,
    is_symbolic,
    is_traced,
    lift,
    map_terms,
    parts,
    partwise,
    term_array,
    varies,
)

_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}

_ARRAY_RULES = array_rules.RULES, matrix_rules.RULES, order_rules.RULES, signal_rules.RULES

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

# What takes complex numbers apart and puts them together.
_PARTS = ("complex", "imag")

_MAX_TRIPS = 100_000
# A loop whose test stays open for longer is taken to have no fixed limit.
_MAX_UNDECIDED_TRIPS = 32

# XLA computes in half precision by way of float32, and rounds a few times at most.
_HALF_ULPS = 4


@dataclasses.dataclass(frozen=True)
class _Unsupported:
    """A value that could not be computed. It is an error only if the result depends on it."""

    message: str


class Interpreter:
    """Each value is an array of terms, an array of exact numbers (data), or `_Unsupported`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._lifted: dict[int, tuple[Any, np.ndarray]] = {}

    def flatten(self, jaxpr: ClosedJaxpr, variables: Sequence[Node]) -> list[np.ndarray]:
        """An array of terms for each result of a function of one vector."""
        results = self.call(jaxpr, [term_array(map(Term, variables), (len(variables),))])
        for result in results:
            if isinstance(result, _Unsupported):
                raise UnsupportedPrimitiveError(result.message)
        if any(dtypes.is_complex(aval.dtype) for aval in jaxpr.out_avals):  # type: ignore[attr-defined]
            raise UnsupportedPrimitiveError(
                "The function returns complex numbers, and intervals hold real ones. Return their "
                "`abs`, or their `real` and `imag` parts."
            )
        return list(map(self._finished, results))

    def _finished(self, result: Any) -> np.ndarray:
        terms = lift(self.graph, result)
        return map_terms(cases.split, terms) if self.graph.indices else terms

    def call(self, jaxpr: Any, operands: Iterable[Any], consts: Sequence[Any] = ()) -> list[Any]:
        consts, jaxpr = consts or getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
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
        if not all(isinstance(a.aval, jax.core.ShapedArray) for a in (*eqn.invars, *eqn.outvars)):
            # A write to a reference that could not be followed would go unnoticed.
            return _refusal(eqn, "It has an operand or a result that is not an array.")
        is_data = not missing and not any(map(is_symbolic, operands)) and _is_for_jax(eqn, operands)
        if is_data and not (_is_made_complex(eqn) and self.graph.refines()):
            return self._by_jax(eqn, operands)
        try:
            return self._by_rule(eqn, operands)
        except UnsupportedPrimitiveError as error:
            if missing or any(map(varies, operands)):
                return _refusal(eqn, str(error))
            data = [_as_data(x, atom.aval) for x, atom in zip(operands, eqn.invars, strict=True)]
            self.graph.has_rounded_data = True
            return self._by_jax(eqn, data)

    def _by_jax(self, eqn: JaxprEqn, data: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        plain = all(type(x) is np.ndarray for x in data)
        if plain and name in array_rules.REARRANGEMENTS and not SIGNATURES[name].objection(eqn):
            return [array_rules.REARRANGEMENTS[name](*data, **eqn.params)]
        return bind(eqn, data)

    def _by_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name not in SIGNATURES:
            raise UnsupportedPrimitiveError(
                "It has no interval rule. Rewrite that line with other operations, or add a rule "
                "with `globopt_jax.interval.register`."
            )
        if objection := SIGNATURES[name].objection(eqn):
            raise UnsupportedPrimitiveError(objection)
        if SIGNATURES[name].is_later and name not in _PARTS:
            self._require_variable(operands)
        elif SIGNATURES[name].dtypes is not None and _has_complex(eqn):
            self._admit_complex(operands)
        if name in _CALLS:
            return self._call(eqn, operands)
        if name == "call_hi_primitive":
            # Newer JAX keeps some library functions whole until it lowers them.
            expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
            return self.call(jax.make_jaxpr(expand)(*(x.aval for x in eqn.invars)), operands)
        control = {
            "cond": self._cond,
            "custom_linear_solve": self._linear_solve,
            "scan": self._scan,
            "while": self._while,
        }
        if name in control:
            return control[name](eqn.params, operands)
        if name == "scatter" and eqn.params["update_jaxpr"] is not None:
            return array_rules.scatter(self.graph, eqn, operands, self._update(eqn.params))
        if name in array_rules.REARRANGEMENTS:
            operands = [self._terms(operand) for operand in operands]
        rule = next((rules[name] for rules in _ARRAY_RULES if name in rules), self._elementwise)
        return self._in_dtype(rule, SIGNATURES[name].rounding_of(eqn), eqn, operands)

    def _require_variable(self, operands: list[Any]) -> None:
        """On data alone JAX computes a later rule's function, which costs far less to compile."""
        if not any(map(varies, operands)):
            raise UnsupportedPrimitiveError("It does not depend on x.")
        self.graph.is_new = True

    def _admit_complex(self, operands: list[Any]) -> None:
        """Complex data are followed while they are few, so that `1j * w` keeps a real part of 0."""
        if any(map(varies, operands)):
            self.graph.is_new = True
        elif (
            not (any(map(is_symbolic, operands)) or _are_few(operands)) or not self.graph.refines()
        ):
            raise UnsupportedPrimitiveError("It does not depend on x.")

    def _elementwise(self, graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        graph.require_room(eqn.outvars[0].aval.size)  # type: ignore[attr-defined]
        kinds = [atom.aval.dtype for atom in eqn.invars]  # type: ignore[attr-defined]
        apply = complex_rules.apply if _has_complex(eqn) else scalar_rules.apply
        rule = functools.partial(apply, eqn.primitive.name, dtypes=kinds, **eqn.params)
        return [map_terms(rule, *map(self._terms, operands))]

    def _ulps(self, dtype: np.dtype) -> float:
        """How far to widen each result of this dtype. At 0 it is read over the reals."""
        return _HALF_ULPS if dtypes.is_half(dtype) else 0

    def _in_dtype(
        self, rule: array_rules.ArrayRule, rounding: Rounding, eqn: JaxprEqn, operands: list[Any]
    ) -> list[Any]:
        """Apply a rule over the reals, and then what the dtype of the result does to that."""
        if rounding is Rounding.NONE:
            return rule(self.graph, eqn, operands)
        dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
        if dtypes.is_integer(dtype):
            (exact,) = rule(self.graph, eqn, operands)
            return [map_terms(lambda term: dtypes.wrapped(term, dtype), exact)]
        if not (ulps := self._ulps(dtype)):
            return rule(self.graph, eqn, operands)
        if rounding in (Rounding.ACCUMULATED, Rounding.MIXED):
            ulps += _chain_length(eqn)

        def widened(terms: np.ndarray, own: np.dtype) -> np.ndarray:
            # A table in float32 is rounded as such, though the result is in float64.
            coarsest = own if (own, dtype) == (np.float32, np.float64) else jnp.finfo(dtype).dtype
            widen = dtypes.rounded_complex if dtypes.is_complex(own) else dtypes.rounded
            return map_terms(functools.partial(widen, coarsest, ulps), terms)

        # An error on the way is as one in the operands. In half precision any function has steps.
        is_cast = eqn.primitive.name == "convert_element_type"
        in_steps = dtypes.is_half(dtype) or _has_complex(eqn)
        if rounding is not Rounding.RESULT or (in_steps and not is_cast):
            operands = [
                widened(self._terms(x), atom.aval.dtype) if _is_inexact(atom.aval) else x  # type: ignore[attr-defined]
                for x, atom in zip(operands, eqn.invars, strict=True)
            ]
        results = [widened(result, dtype) for result in rule(self.graph, eqn, operands)]
        if rounding not in (Rounding.ABSOLUTE, Rounding.MIXED):
            return results
        size = self.graph.one
        if rounding is Rounding.MIXED:
            size = self.graph.sum(ops.ABS(p.node) for x in operands[0].flat for p in parts(x))
        blur = functools.partial(dtypes.blurred, jnp.finfo(dtype).dtype, ulps, size)
        return [map_terms(functools.partial(partwise, blur), result) for result in results]

    def _call(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if any(isinstance(x, _Unsupported) for x in operands):
            return self._inline(eqn, operands)
        entry = library.entry_of(eqn)
        if entry is None or not entry.is_taken(self.graph, operands):
            return self._inline(eqn, operands)

        def rule(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
            return entry.rule(*map(self._terms, operands))

        return self._in_dtype(rule, entry.rounding, eqn, operands)

    def _update(self, params: dict) -> Callable[[Term, Term], Term]:
        """The function with which a scatter combines an element and its update."""

        def update(*terms: Term) -> Term:
            scalars = (term_array([term], ()) for term in terms)
            (result,) = self.call(params["update_jaxpr"], scalars, params["update_consts"])
            if isinstance(result, _Unsupported):
                raise UnsupportedPrimitiveError(result.message)
            return self._terms(result).item()  # type: ignore[no-any-return]

        return update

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
        # Under `vmap` there is a test for each lane. Lanes that are done go on with the others, and
        # at the end each takes its values from the first trip at which its test failed.
        exits: list[tuple[np.ndarray, list[Any]]] = []
        alive, undecided = np.array(True), 0
        for _ in range(_MAX_TRIPS):
            (going,) = self.call(params["cond_jaxpr"], [*test_consts, *carry])
            if isinstance(going, _Unsupported):
                return [going] * len(carry)
            if is_symbolic(going) or is_traced(going):
                going, undecided = self._terms(going), undecided + 1
                if undecided > _MAX_UNDECIDED_TRIPS or not any(map(varies, operands)):
                    break
                alive = alive & np.reshape([t.node.value != 0 for t in going.flat], going.shape)
            else:
                going = np.asarray(going)
                alive = alive & going
            if not alive.any():
                for test, earlier in reversed(exits):
                    carry = list(map(functools.partial(self._where, test), carry, earlier))
                return carry
            if is_symbolic(going) or not going.all():
                exits.append((going, carry))
            carry = self.call(params["body_jaxpr"], [*body_consts, *carry])
        raise UnsupportedPrimitiveError(
            f"A loop must run a number of times that is known in advance, at most {_MAX_TRIPS:,}. "
            f"It may end early if it has a fixed limit below {_MAX_UNDECIDED_TRIPS}. "
            "Use `scan`, or `fori_loop` with Python integers as its limits."
        )

    def _where(self, going: np.ndarray, later: Any, now: Any) -> Any:
        """A value of a loop: `later` in the lanes that go on, and `now` in the others."""
        for value in (later, now):
            if isinstance(value, _Unsupported):
                return value
        going = np.expand_dims(going, tuple(range(going.ndim, now.ndim)))
        if not any(map(is_symbolic, (going, later, now))):
            return array_rules.on_data(jnp.where, going, later, now)
        return map_terms(
            lambda test, a, b: scalar_rules.select(test.node, a, b),
            *map(self._terms, (going, later, now)),
        )

    def _linear_solve(self, params: dict, operands: list[Any]) -> list[Any]:
        lengths, jaxprs = params["const_lengths"], params["jaxprs"]
        start = lengths.matvec + lengths.vecmat
        matvec_consts, solve_consts = operands[: lengths.matvec], operands[start:][: lengths.solve]
        right = operands[start + lengths.solve + lengths.transpose_solve :]
        if not _is_lu_solve(jaxprs.solve):
            return self.call(jaxprs.solve, [*solve_consts, *right])
        if dtypes.is_complex(jaxprs.matvec.in_avals[-1].dtype):
            self._require_variable([*matvec_consts, *right])
        # The factors are of no use, so recover the matrix from its products.
        shape, dtype = jaxprs.matvec.in_avals[-1].shape, jaxprs.matvec.in_avals[-1].dtype
        size = math.prod(shape)
        self.graph.require_room(size * size)
        units = np.eye(size, dtype=dtype).reshape(size, *shape)
        columns = [self.call(jaxprs.matvec, [*matvec_consts, unit])[0] for unit in units]
        for value in (*columns, *right):
            if isinstance(value, _Unsupported):
                return [value]
        matrix = np.stack([self._terms(column).ravel() for column in columns], axis=1)
        return [term_array(self._solve(matrix, list(self._terms(right[0]).flat), dtype), shape)]

    def _solve(self, matrix: np.ndarray, right: list[Term], dtype: np.dtype) -> list[Term]:
        return matrix_rules.solve(matrix, right)


def _is_lu_solve(solve: ClosedJaxpr) -> bool:
    """Whether it is that of `jnp.linalg.solve`. Any other, such as `cg`, need not be exact."""
    source = solve.jaxpr.debug_info.func_src_info or ""
    file = source.partition(" at ")[2].rpartition(":")[0]
    pivots = any(dtypes.is_integer(aval.dtype) for aval in solve.in_avals)  # type: ignore[attr-defined]
    return pivots and file == inspect.getfile(jax.lax.linalg.lu)


def _refusal(eqn: JaxprEqn, reason: str) -> list[Any]:
    place = source_info_util.summarize(eqn.source_info)
    message = f"Cannot enclose the primitive `{eqn.primitive.name}`, used at {place}. {reason}"
    return [_Unsupported(message)] * len(eqn.outvars)


def _chain_length(eqn: JaxprEqn) -> int:
    """A bound on how many operations lead up to each result of a sum, a product or a solve."""
    shapes = [atom.aval.shape for atom in eqn.invars]  # type: ignore[attr-defined]
    if eqn.primitive.name == "dot_general":
        return math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
    if "axes" in eqn.params:
        return math.prod(shapes[0][axis] for axis in eqn.params["axes"])
    return max(map(math.prod, shapes))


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
    return is_exact(eqn)


def is_exact(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _EXACT


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _has_complex(eqn: JaxprEqn) -> bool:
    return any(dtypes.is_complex(atom.aval.dtype) for atom in (*eqn.invars, *eqn.outvars))  # type: ignore[attr-defined]


def _is_made_complex(eqn: JaxprEqn) -> bool:
    """Whether it turns a few real numbers into complex ones."""
    if eqn.primitive.name not in ("complex", "convert_element_type") or not _has_complex(eqn):
        return False
    return _is_real(eqn.invars[0].aval) and _are_few([eqn.outvars[0].aval])


def _are_few(arrays: Iterable[Any]) -> bool:
    return all(array.size <= _SMALL_DATA for array in arrays)


def _as_data(value: Any, aval: Any) -> Any:
    """Numbers for terms that do not depend on x, for a primitive that has no rule."""
    if not is_symbolic(value):
        return value
    if dtypes.is_complex(aval.dtype):
        real = jax.ShapeDtypeStruct(aval.shape, jnp.finfo(aval.dtype).dtype)
        both = np.stack([map_terms(lambda z: z.real, value), map_terms(lambda z: z.imag, value)])
        return jax.lax.complex(*_as_data(both, real))
    nodes = [term.node for term in value.flat] + [term.defined for term in value.flat]
    enclosure = evaluate(Routine((), nodes), Interval(np.zeros(0)))
    values, defined = enclosure[: value.size], enclosure[value.size :]
    numbers = jnp.where(jnp.isinf(values.width), values.lower + values.upper, values.midpoint)
    return jnp.where(defined.upper > 0, numbers, jnp.nan).reshape(value.shape).astype(aval.dtype)
