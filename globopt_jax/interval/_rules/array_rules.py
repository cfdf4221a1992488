"""Primitives that move, reduce or combine whole arrays of terms."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ..._backend import jaxprs
from .._programs import operations as ops
from .._programs.graph import Graph
from . import compounds
from .scalar_rules import apply, select, select_by_index
from .terms import (
    Term,
    UnsupportedPrimitiveError,
    constant,
    derived,
    is_symbolic,
    is_traced,
    lift,
    map_terms,
    term_array,
)

# A rule takes the graph, the equation and its operands, and returns a list of results.
ArrayRule = Callable[[Graph, JaxprEqn, Sequence[Any]], list[Any]]


def bind(eqn: JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Run an equation on numbers, as JAX would. Known operands give known results."""

    def run() -> list[Any]:
        return jaxprs.apply(eqn, operands, {**eqn.params, **changes})

    if any(map(is_traced, operands)):
        return run()
    with jax.core.eval_context():
        return run()


# Moving data.


def _broadcast_in_dim(x: Any, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    order = np.argsort(broadcast_dimensions)
    aligned = x.transpose(order).reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return np.broadcast_to(aligned, shape)


def _slice(x: Any, start_indices: tuple, limit_indices: tuple, strides: Any, **_: Any) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _reshape(x: Any, new_sizes: tuple, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# The common ones are done by NumPy, which is far quicker than compiling each.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, dimensions),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    **dict.fromkeys(
        ["copy", "copy_p", "name", "pvary", "reshard", "sharding_constraint", "stop_gradient"],
        lambda x, **_: x,
    ),
}

# The other movements, each with the positions of its operands that are indices.
MOVEMENTS: dict[str, slice] = {
    **dict.fromkeys(
        ["device_put", "optimization_barrier", "pad", "rev", "split", "stack", "tile", "unstack"],
        slice(0),
    ),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
}


def _rearrange(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    graph.require_room(eqn.outvars[0].aval.size)  # type: ignore[attr-defined]
    arrays = (lift(graph, operand) for operand in operands)
    return [REARRANGEMENTS[eqn.primitive.name](*arrays, **eqn.params)]


def _move(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Run the primitive on the serial numbers of the terms, to see where each one lands."""
    indices = range(len(operands))[MOVEMENTS[eqn.primitive.name]]
    if any(is_symbolic(operands[i]) for i in indices):
        return [_look_up(graph, eqn, operands)]
    sources: list[Term] = []
    numbered = list(operands)
    for i, operand in enumerate(operands):
        if i not in indices:
            terms = lift(graph, operand)
            numbered[i] = np.arange(terms.size, dtype=np.int32).reshape(terms.shape) + len(sources)
            sources.extend(terms.flat)
    changes: dict[str, Any] = {}
    if eqn.primitive.name == "gather" and eqn.params["mode"].name == "FILL_OR_DROP":
        fill = eqn.params["fill_value"]
        changes["fill_value"] = len(sources)
        sources.append(constant(graph, math.nan if fill is None else fill))
    if eqn.primitive.name == "scatter":
        changes = {"update_jaxpr": None, "update_consts": ()}
    results = []
    for places in bind(eqn, numbered, **changes):
        if is_traced(places):
            graph.require_room(places.size * len(sources))
            results.append(map_terms(lambda i: select_by_index(i, sources), lift(graph, places)))
        else:
            results.append(term_array((sources[i] for i in np.asarray(places).flat), places.shape))
    return results


def _look_up(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> np.ndarray:
    """Index by a number that depends on x: try every value of it, and select."""
    name, table = eqn.primitive.name, operands[0]
    shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
    symbolic = [i for i in range(1, len(operands)) if is_symbolic(operands[i])]
    index = operands[symbolic[0]]
    if name == "dynamic_slice":
        axis = symbolic[0] - 1
    elif name == "gather" and index.shape[-1] == 1:
        numbers = eqn.params["dimension_numbers"]
        (axis,) = numbers.start_index_map
        rows = tuple(d for d in range(len(shape)) if d not in numbers.offset_dims)
        index = _broadcast_in_dim(index[..., 0], shape, rows)
    else:
        raise UnsupportedPrimitiveError("An index that depends on x may only read, along one axis.")
    # One value past each end stands for every index out of range.
    cases, dtype = [], _dtype(eqn, symbolic[0])
    signed = dtype.kind == "i"
    for k in range(-1, table.shape[axis] + 1):
        trial = list(operands)
        trial[symbolic[0]] = np.full(operands[symbolic[0]].shape, k if signed else max(k, 0), dtype)
        cases.append(_move(graph, eqn, trial)[0])
    return map_terms(
        lambda i, *options: select_by_index(derived(i.node + 1, [i]), list(options)), index, *cases
    )


def _dtype(eqn: JaxprEqn, position: int) -> np.dtype:
    return eqn.invars[position].aval.dtype  # type: ignore[attr-defined]


def _scatter(combine: str) -> ArrayRule:
    def rule(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        array, indices, updates = lift(graph, operands[0]), operands[1], lift(graph, operands[2])
        if is_symbolic(indices):
            raise UnsupportedPrimitiveError("An index that depends on x may only read.")
        targets = _scatter_targets(eqn, array.shape, indices, updates.shape)
        result = array.flatten()
        if is_traced(targets):
            graph.require_room(array.size * updates.size)
            for target, update in zip(lift(graph, targets).flat, updates.flat, strict=True):
                for k, old in enumerate(result):
                    hit = ops.EQUAL(target.node, k)
                    result[k] = (
                        apply("add", old, select(hit, update, Term(graph.zero)))
                        if combine == "add"
                        else select(hit, apply(combine, old, update), old)
                    )
        else:
            for k, update in zip(np.asarray(targets, int).flat, updates.flat, strict=True):
                if k >= 0:
                    result[k] = apply(combine, result[k], update)
        return [result.reshape(array.shape)]

    return rule


def _scatter_targets(eqn: JaxprEqn, shape: tuple, indices: Any, update_shape: tuple) -> Any:
    """The flat position at which each update lands, or -1 if it is dropped."""

    def targets() -> Any:
        def scatter(updates: Any) -> Any:
            numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
            return jax.lax.scatter_add(jnp.zeros(shape), indices, updates, numbers, mode=mode)

        serials = jnp.arange(1.0, math.prod(shape) + 1).reshape(shape)
        return jax.vjp(scatter, jnp.zeros(update_shape))[1](serials)[0] - 1

    if is_traced(indices):
        return targets()
    with jax.core.eval_context():
        return targets()


# Reductions.


def _along(function: Callable[[list[Term]], Term], x: np.ndarray, axes: Sequence[int]) -> Any:
    """Reduce each group of terms along `axes` to one."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    length = math.prod(x.shape[axis] for axis in axes)
    groups = x.transpose([*kept, *axes]).reshape(math.prod(shape), length)
    return term_array((function(list(group)) for group in groups), shape)


def _reduction(name: str, neutral: float) -> ArrayRule:
    def rule(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        def reduce(terms: list[Term]) -> Term:
            combine = functools.partial(apply, name, dtypes=[_dtype(eqn, 0)])
            total = functools.reduce(combine, terms) if terms else constant(graph, neutral)
            return Term(total.node, total.domain, (eqn.primitive.name, *terms))

        return [_along(reduce, lift(graph, operands[0]), eqn.params["axes"])]

    return rule


def _transform_rows(
    function: Callable[[list[Term]], Sequence[Term]], x: np.ndarray, axis: int
) -> np.ndarray:
    rows = np.moveaxis(x, axis, -1)
    groups = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    terms = itertools.chain.from_iterable(function(list(group)) for group in groups)
    return np.moveaxis(term_array(terms, rows.shape), -1, axis)


def _cumulative(combine: Callable[[Term, Term], Term]) -> ArrayRule:
    def rule(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        order = slice(None, None, -1 if eqn.params["reverse"] else 1)

        def accumulate(terms: list[Term]) -> list[Term]:
            return list(itertools.accumulate(terms[order], combine))[order]

        return [_transform_rows(accumulate, lift(graph, operands[0]), eqn.params["axis"])]

    return rule


def _sort(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    if len(operands) > 1:
        raise UnsupportedPrimitiveError("`sort` is supported, but not `argsort`.")

    def sort(terms: list[Term]) -> list[Term]:
        graph.require_room(len(terms) ** 2)
        # Odd-even transposition. `min` and `max` are monotone, so the enclosure is exact.
        for turn in range(len(terms)):
            for i in range(turn % 2, len(terms) - 1, 2):
                terms[i : i + 2] = (apply(name, *terms[i : i + 2]) for name in ("min", "max"))
        return terms

    return [_transform_rows(sort, lift(graph, operands[0]), eqn.params["dimension"])]


def _arg_extremum(extremum: str, beats: str) -> ArrayRule:
    def rule(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        def first_best(terms: list[Term]) -> Term:
            best, place = terms[0], graph.zero
            for i, term in enumerate(terms[1:], 1):
                place = ops.select(apply(beats, term, best).node, i, place)
                best = apply(extremum, best, term)
            return derived(place, terms)

        return [_along(first_best, lift(graph, operands[0]), eqn.params["axes"])]

    return rule


def _dot_general(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    contracted, batched = eqn.params["dimension_numbers"]

    def as_matrices(side: int) -> np.ndarray:
        x = lift(graph, operands[side])
        free = [d for d in range(x.ndim) if d not in (*contracted[side], *batched[side])]
        groups = (batched[side], free, contracted[side])
        sizes = [math.prod(x.shape[d] for d in group) for group in groups]
        return x.transpose([d for group in groups for d in group]).reshape(sizes)

    def dot(u: np.ndarray, v: np.ndarray) -> Term:
        products = (compounds.product(a.node, b.node) for a, b in zip(u, v, strict=True))
        return derived(graph.sum(products), [*u, *v])

    left, right = as_matrices(0), as_matrices(1)
    graph.require_room(left.size * right.shape[1])
    terms = (dot(u, v) for us, vs in zip(left, right, strict=True) for u in us for v in vs)
    return [term_array(terms, eqn.outvars[0].aval.shape)]  # type: ignore[attr-defined]


RULES: dict[str, ArrayRule] = {
    **dict.fromkeys(REARRANGEMENTS, _rearrange),
    **dict.fromkeys(MOVEMENTS, _move),
    **{f"scatter-{name}": _scatter(name) for name in ("add", "sub", "mul", "min", "max")},
    "argmax": _arg_extremum("max", "gt"),
    "argmin": _arg_extremum("min", "lt"),
    "cumlogsumexp": _cumulative(lambda a, b: derived(ops.LOGADDEXP(a.node, b.node), [a, b])),
    "cummax": _cumulative(functools.partial(apply, "max")),
    "cummin": _cumulative(functools.partial(apply, "min")),
    "cumprod": _cumulative(functools.partial(apply, "mul")),
    "cumsum": _cumulative(functools.partial(apply, "add")),
    "dot_general": _dot_general,
    "reduce_and": _reduction("and", 1),
    "reduce_max": _reduction("max", -math.inf),
    "reduce_min": _reduction("min", math.inf),
    "reduce_or": _reduction("or", 0),
    "reduce_prod": _reduction("mul", 1),
    "reduce_sum": _reduction("add", 0),
    "sort": _sort,
}
RULES.update({name.replace("-", "_"): rule for name, rule in RULES.items() if "-" in name})
