"""Rewrite code on small matrices as code on their entries, which a GPU runs as one kernel.

XLA ends a kernel wherever a result is read at several places, as a pivot row is. Between scalars
that never happens. `unroll` is the milder remedy, for code that is too long for this one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core as jex

from .jaxprs import apply, replay

T = TypeVar("T")

_REDUCTIONS = {
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "device_put": lambda x, **_: x,
    "reshape": lambda x, new_sizes, **_: x.reshape(new_sizes),
    "slice": _slice,
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
}


def entrywise(fun: Callable[..., T], *arrays: Any) -> T:
    """Return `fun(*arrays)`, for a function that treats each index of the last axis on its own.

    It may use elementwise operations, reductions, and slices and joins at fixed places.
    """
    columns = max(leaf.shape[-1] for leaf in jax.tree.leaves(arrays))
    arrays = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], columns)), arrays)

    def one(*column: Any) -> Any:
        column = jax.tree.map(lambda a: a[..., None], column)
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*column)
        found = _replay(closed, jax.tree.leaves(column))
        joined = [jnp.stack(list(a.flat)).reshape(a.shape[:-1]) for a in map(_entries, found)]
        return jax.tree.unflatten(jax.tree.structure(shapes), joined)

    return jax.vmap(one, -1, -1)(*arrays)  # type: ignore[no-any-return]


def _entries(array: Any) -> np.ndarray:
    """An array of objects, each a scalar."""
    if isinstance(array, np.ndarray) and array.dtype == object:
        return array
    if not isinstance(array, jax.core.Tracer):
        array = np.asarray(array)
    return _objects([array[index] for index in np.ndindex(array.shape)], array.shape)


def _objects(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _replay(closed: jex.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    return replay(
        closed.jaxpr, list(map(_entries, closed.consts)), list(map(_entries, inputs)), _rule
    )


def _rule(equation: jex.JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    operands = [
        _entries(np.asarray(x, atom.aval.dtype) if isinstance(atom, jex.Literal) else x)  # type: ignore[attr-defined]
        for x, atom in zip(inputs, equation.invars, strict=True)
    ]
    if name == "jit":
        return _replay(params["jaxpr"], operands)
    if name in _MOVES:
        return [_MOVES[name](*operands, **params)]
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    if name in _REDUCTIONS:
        rows = np.moveaxis(operands[0], params["axes"], range(-len(params["axes"]), 0))
        totals = (functools.reduce(_REDUCTIONS[name], rows[i].flat) for i in np.ndindex(shape))
        return [_objects(list(totals), shape)]

    def each(*scalars: Any) -> Any:
        if name == "select_n" and isinstance(scalars[0], np.generic):
            return scalars[1 + int(scalars[0])]
        return apply(equation, scalars)[0]

    rows = zip(*(np.broadcast_to(x, shape).flat for x in operands), strict=True)
    return [_objects([each(*row) for row in rows], shape)]
