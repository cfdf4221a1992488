"""A sum over data as the graph of one sample, with a table that has a column for each sample.

The graph is then as small for a million samples as for ten. The trace is followed backward from its
result. Each long sum asks for its term at all samples at once, and each operation passes that
request on to its operands (see `elements`), until it reaches the data, which become rows of the
table. Samples that take different paths, such as the parts of a concatenation, are followed apart.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from ..._backend import jaxprs
from .._arithmetic.arithmetic import Interval
from .._programs import operations as ops
from .._programs.forms import Function
from .._programs.graph import ADD, Graph, Node, TooLargeError, ancestors
from .._programs.linearity import coefficients
from . import audit, cases, dtypes, library, scalar_rules
from .array_rules import on_data
from .elements import (
    PARTS,
    Index,
    MixedSamples,
    Value,
    broadcast_source,
    flat,
    is_single,
    part_of,
    results_of,
    simplified,
    source_of,
    within,
)
from .interpreter import Interpreter
from .terms import Complex, Term, UnsupportedPrimitiveError, derived, lift, term_array

MIN_SAMPLES = 4
MAX_SAMPLES = 1_000_000

# The most terms of a sum within one sample, and the most elements of any other array that depends
# on x and is not taken apart.
_MAX_INNER = 64
# The most paths that the samples of one sum may take.
_MAX_PATHS = 40
# The walk is recursive.
_MAX_DEPTH = 120

# As in `audit`, what JAX computes without a rule is trusted to a third of its digits.
_ROUNDED_DATA_ULPS = 2.0**35

# A real or a complex scalar.
Element = Any

_REDUCTIONS = frozenset({"dot_general", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"})


class _NotUniform(Exception):
    """The function is no sum of one formula over data."""


@dataclasses.dataclass(frozen=True)
class Summand:
    """A function as `sum(term)` over `count` samples, which is defined where every term is.

    Attributes:
        leaves: The fixed nodes that stand for the data of a sample.
        rows: The values of each leaf. A row that is short goes on with its last value.
        in_floats: A term whose sum also holds the value that JAX computes, as in `audit`; None if
            JAX cannot compute it.
    """

    term: Function
    count: int
    leaves: list[Node]
    rows: list[Array]
    in_floats: Term | None

    def table(self, rows: int, columns: int) -> Interval:
        """The data, padded to a shape."""
        filled = [jnp.pad(row, (0, columns - len(row)), mode="edge") for row in self.rows]
        parts = [Interval(row) for row in filled] or [Interval(np.zeros(columns))]
        parts += parts[-1:] * (rows - len(parts))
        return jax.tree.map(lambda *ends: jnp.stack(ends), *parts)  # type: ignore[no-any-return]


def summand_of(jaxpr: ClosedJaxpr, variables: Sequence[Node]) -> Summand | None:
    """The first result of a function of one vector as a sum over data, if it is one."""
    graph = variables[0].graph
    equations = list(jaxprs.equations(jaxpr.jaxpr))
    if jaxpr.effects or not any(_length(eqn) >= MIN_SAMPLES for eqn in equations):
        return None
    terms = term_array(map(Term, variables), (len(variables),))
    x = Value(jaxpr.in_avals[0], given=terms, varies=True)
    result, data = results_of(jaxpr, [x])[0], _Data(graph)
    longest = max((_length(v.eqn) for v in within([result]) if v.varies and v.eqn), default=0)
    if longest < MIN_SAMPLES or result.depth > _MAX_DEPTH:
        return None
    shortest, index = min(longest, _MAX_INNER + 1), (0,) * len(result.shape)

    sums: dict[Node, Term] = {}
    counts: dict[Node, int] = {}

    def stand_in(term: Term, count: int, _: np.dtype) -> Term:
        (total,) = graph.inputs(1)
        sums[total] = cases.split(term) if graph.indices else term
        counts[total] = count
        return Term(total, frozenset([total]))

    try:
        outer = _Walk(Interpreter(graph), data, shortest, stand_in).element(result, index)
        if not sums:
            return None
        count = max(counts.values())
        term = _spread(outer, {s: data.only(t, counts[s], count) for s, t in sums.items()}, count)
    except (_NotUniform, UnsupportedPrimitiveError):
        return None
    if count > MAX_SAMPLES:
        raise TooLargeError(
            f"A proof takes sums of at most {MAX_SAMPLES:,} samples, not {count:,}. Average the "
            "data in bins, or prove the fit of a part of it."
        )

    # The function is affine in its sums, so it is the mean of its values at `count` times a term.
    def scaled(term: Term, length: int, dtype: np.dtype) -> Term:
        term = dtypes.rounded(dtype, length + _MAX_PATHS, data.only(term, length, count))
        return derived(count * term.node, [term])

    try:
        whole = _Walk(audit._InFloats(graph), data, shortest, scaled, _ROUNDED_DATA_ULPS).element(
            result, index
        )
        in_floats = derived(whole.node / count, [whole])
    except audit._CannotRunError:
        in_floats = None
    both = [term, in_floats or term]
    read = set(ancestors(node for t in both for node in (t.node, t.defined)))
    leaves = [leaf for leaf in data.rows if leaf in read]
    function = Function(term.node, term.defined, variables)
    return Summand(function, count, leaves, [data.rows[leaf]() for leaf in leaves], in_floats)


def _spread(outer: Term, sums: dict[Node, Term], count: int) -> Term:
    """The term of one sample, from a function that is affine in the stand-ins of some sums."""
    graph, stand_ins = outer.node.graph, list(sums)
    weights, own = coefficients(outer.node, stand_ins), outer.domain - sums.keys()
    others = [*own, *(node for term in sums.values() for node in (term.node, *term.domain))]
    if weights is None or not outer.domain >= sums.keys() or sums.keys() & set(ancestors(others)):
        raise _NotUniform
    rest = _without(outer.node, stand_ins)
    value = graph.dot(weights, (term.node for term in sums.values())) + rest / count
    return derived(value, sums.values(), *own)


def _without(output: Node, variables: Sequence[Node]) -> Node:
    """An affine expression with its variables at 0, and with the terms that vanish left out."""
    graph = output.graph
    copies = dict.fromkeys(variables, graph.zero)
    for node in ancestors([output]):
        if any(operand in copies for operand in node.operands):
            a, b, *rest = (copies.get(operand, operand) for operand in node.operands)
            is_sum = node.operation is ADD
            copies[node] = ops.select(a, b, *rest) if rest else a + b if is_sum else a * b
    return copies.get(output, output)


def _length(eqn: Any) -> int:
    """How many terms each result of a sum or of a product of matrices has; 0 for any other."""
    if eqn.primitive.name not in ("dot_general", "reduce_sum"):
        return 0
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in _reduced_axes(eqn)[0])


def _reduced_axes(eqn: Any) -> Sequence[Sequence[int]]:
    """The axes that are reduced, for each operand."""
    is_dot = eqn.primitive.name == "dot_general"
    return eqn.params["dimension_numbers"][0] if is_dot else [eqn.params["axes"]]  # type: ignore[no-any-return]


def _key(value: Value, index: Index) -> tuple:
    return value, *(i if isinstance(i, int) else i.tobytes() for i in index)


class _Data:
    """The leaves that differ between samples, each with a function that computes its row."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.rows: dict[Node, Callable[[], Array]] = {}
        self._terms: dict[tuple, Term] = {}
        self._masks: dict[int, Node] = {}

    def _leaf(self, row: Callable[[], Any]) -> Node:
        leaf = Node(self.graph)
        self.rows[leaf] = row
        return leaf

    def term(self, value: Value, index: Index) -> Element:
        self.graph.has_rounded_data |= value.is_rounded
        if (key := _key(value, index)) not in self._terms:
            self._terms[key] = self._read(value, index)
        return self._terms[key]

    def _read(self, value: Value, index: Index) -> Element:
        if is_single(index):
            number = on_data(lambda array: array[index], value.numbers) if index else value.numbers
            return lift(self.graph, number).item()  # type: ignore[no-any-return]
        if dtypes.is_complex(value.aval.dtype):
            return Complex(*(self._read(part_of(value, name), index) for name in ("real", "imag")))
        places = flat(index, value.shape)
        in_order = np.array_equal(places, places[0] + np.arange(len(places)))
        chosen = slice(places[0], places[-1] + 1) if in_order else places
        row = lambda: jnp.ravel(value.numbers)[chosen]
        if not dtypes.is_float(value.aval.dtype):
            return Term(self._leaf(row))
        return Term(self._leaf(row), frozenset([self._leaf(lambda: ~jnp.isnan(row()))]))

    def only(self, term: Term, length: int, count: int) -> Term:
        """A term of a shorter sum, made 0 in the samples that it lacks."""
        if length == count:
            return term
        if length not in self._masks:
            self._masks[length] = ops.MAX(self._leaf(lambda: jnp.arange(count) < length), 0)
        return derived(self._masks[length] * term.node, [term])


class _Walk:
    """Gives the term for an element of an array, by the rules of an interpreter.

    Args:
        shortest: The fewest terms of a sum over samples.
        total: Gives what stands for such a sum, from its term, its length and its dtype.
        ulps: How far to widen the data that JAX has computed with rounding.
    """

    def __init__(
        self,
        interpreter: Interpreter,
        data: _Data,
        shortest: int,
        total: Callable[[Term, int, np.dtype], Term],
        ulps: float = 0,
    ) -> None:
        self._interpreter, self._data = interpreter, data
        self._shortest, self._total, self._ulps = shortest, total, ulps
        self._elements: dict[tuple, Term] = {}
        self._wholes: dict[Value, Any] = {}

    def element(self, value: Value, index: Index) -> Element:
        if (key := _key(value, index)) not in self._elements:
            self._elements[key] = self._element(value, index)
        return self._elements[key]

    def _element(self, value: Value, index: Index) -> Element:
        if source := source_of(value, index):
            return self.element(*source)
        if value.is_data:
            return self._datum(value, index)
        if value.name in scalar_rules.RULES or value.name in PARTS:
            return self._apply(value, [self._scalar(x, index) for x in value.operands])
        if value.eqn and (entry := library.entry_of(value.eqn)):
            return self._library_call(value, index, entry)
        if value.name in _REDUCTIONS and (found := self._reduction(value, index)):
            return found
        return self._from_whole(value, index)

    def _datum(self, value: Value, index: Index) -> Element:
        term, dtype = self._data.term(value, index), value.aval.dtype
        if not (value.is_rounded and self._ulps and jnp.issubdtype(dtype, jnp.inexact)):
            return term
        widen = dtypes.rounded_complex if dtypes.is_complex(dtype) else dtypes.rounded
        return widen(dtype, self._ulps, term)  # type: ignore[arg-type]

    def _scalar(self, operand: Value, index: Index) -> np.ndarray:
        return term_array([self.element(operand, broadcast_source(operand, index))], ())

    def _apply(self, value: Value, operands: list[np.ndarray]) -> Element:
        """The primitive that gives `value`, on operands that are cut down to give one element."""
        pairs = zip(operands, value.operands, strict=True)
        avals = [jax.ShapeDtypeStruct(terms.shape, x.aval.dtype) for terms, x in pairs]
        eqn = jax.make_jaxpr(lambda *arrays: jaxprs.apply(value.eqn, arrays))(*avals).eqns[-1]  # type: ignore[arg-type]
        return self._interpreter._by_rule(eqn, operands)[value.place].item()  # type: ignore[no-any-return]

    def _library_call(self, value: Value, index: Index, entry: library.Entry) -> Element:
        """A call that is elementwise in some operands, and takes the others whole, as a table."""
        mapped = range(len(value.operands)) if entry.mapped is None else entry.mapped
        if any(len(value.operands[k].shape) > len(index) for k in mapped):
            return self._from_whole(value, index)
        operands = [
            self._scalar(x, index) if k in mapped else self._whole(x)
            for k, x in enumerate(value.operands)
        ]
        if not entry.is_taken(self._data.graph, operands):
            raise _NotUniform
        result = self._interpreter._by_rule(value.eqn, operands)[value.place]  # type: ignore[arg-type]
        if result.size != 1:
            raise _NotUniform
        return result.item()  # type: ignore[no-any-return]

    def _from_whole(self, value: Value, index: Index) -> Element:
        if not is_single(index):
            raise MixedSamples(flat(index, value.shape))
        return self._interpreter._terms(self._whole(value))[index]  # type: ignore[no-any-return]

    def _whole(self, value: Value) -> Any:
        if value.eqn is None or (value.is_data and not value.is_rounded):
            return value.numbers
        if value.varies and math.prod(value.shape) > _MAX_INNER:
            raise _NotUniform
        if value not in self._wholes:
            operands = [self._whole(operand) for operand in value.operands]
            self._wholes[value] = self._interpreter._equation(value.eqn, operands)[value.place]
            if not hasattr(self._wholes[value], "shape"):  # It has no rule.
                raise _NotUniform
        return self._wholes[value]

    def _reduction(self, value: Value, index: Index) -> Term | None:
        """An element of a reduction; None if it is of data alone and too long for one sample."""
        axes = _reduced_axes(value.eqn)
        sizes = tuple(value.operands[0].shape[axis] for axis in axes[0])
        dtype, length = value.aval.dtype, math.prod(sizes)
        is_real = dtypes.is_float(dtype) and not dtypes.is_half(dtype)
        if value.varies and is_real and is_single(index) and _length(value.eqn) >= self._shortest:
            parts = list(self._parts(value, index, sizes, np.arange(length)))
            return derived(self._data.graph.sum(part.node for part in parts), parts)
        if not 0 < length <= _MAX_INNER:
            if value.varies:
                raise _NotUniform
            return None
        rows = [self._operands_at(value, index, inner) for inner in np.ndindex(sizes)]
        operands = []
        for terms, x, own in zip(zip(*rows, strict=True), value.operands, axes, strict=True):
            block = term_array(terms, sizes + (1,) * (len(x.shape) - len(own)))
            operands.append(np.moveaxis(block, range(len(own)), own))
        return self._apply(value, operands)

    def _operands_at(self, value: Value, index: Index, inner: Index) -> list[Term]:
        """What a reduction reads for element `index`, at place `inner` along the reduced axes."""
        assert value.eqn is not None
        is_dot = value.name == "dot_general"
        batch = value.eqn.params["dimension_numbers"][1] if is_dot else [()]
        free, terms = iter(index[len(batch[0]) :]), []
        for x, reduced, shared in zip(value.operands, _reduced_axes(value.eqn), batch, strict=True):
            known = dict(zip((*reduced, *shared), (*inner, *index), strict=False))
            own = [known[axis] if axis in known else next(free) for axis in range(len(x.shape))]
            terms.append(self.element(x, tuple(own)))
        return terms

    def _parts(
        self, value: Value, index: Index, sizes: tuple[int, ...], places: np.ndarray
    ) -> Iterator[Term]:
        """Terms that add up to a long sum: one for each path that its samples take."""
        pending, paths = [places], 1
        while pending:
            places = pending.pop()
            try:
                if 1 < len(places) < MIN_SAMPLES:
                    raise MixedSamples(places)
                inner = simplified(np.unravel_index(places, sizes))
                terms = zip(self._operands_at(value, index, inner), value.operands, strict=True)
            except MixedSamples as mixed:
                labels = np.unique(mixed.labels)
                if (paths := paths + len(labels) - 1) > _MAX_PATHS:
                    raise _NotUniform from None
                pending += [places[mixed.labels == label] for label in labels[::-1]]
                continue
            term = self._apply(value, [term_array([t], (1,) * len(x.shape)) for t, x in terms])
            yield term if len(places) == 1 else self._total(term, len(places), value.aval.dtype)
