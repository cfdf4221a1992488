"""Small dense algebra on many columns, written out entry by entry for an accelerator.

XLA ends a kernel at nearly every broadcast or reduction along a short axis. With a vector of
columns for each entry, all the work has one shape, and fuses into a few kernels. `unroll` is the
milder remedy, for code that is too long for this one.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core as jex

from . import compat
from .fence import fence
from .jaxprs import apply, replay

T = TypeVar("T")

# Each operation on an entry takes a millisecond or two to compile.
_MOST_OPERATIONS = 8000

_ELEMENTWISE = frozenset(
    "abs add and convert_element_type div eq ge gt le lt max min mul ne neg not or rsqrt select_n "
    "sign sqrt sub xor".split()
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
# The parameter that holds the body of each kind of call.
_CALLS = {"jit": "jaxpr", "custom_vmap_call": "call"}


def _broadcast(a: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(np.expand_dims(a, tuple(set(range(len(shape))) - set(axes))), shape)


def _slice(a: np.ndarray, p: dict[str, Any]) -> np.ndarray:
    strides = p["strides"] or (1,) * a.ndim
    index: tuple[Any, ...] = *map(slice, p["start_indices"], p["limit_indices"], strides), ...
    return np.asarray(a[index])


# From the operands, the parameters and the shape of the result.
_MOVES: dict[str, Callable[[list[np.ndarray], dict[str, Any], tuple[int, ...]], np.ndarray]] = {
    "broadcast_in_dim": lambda a, p, shape: _broadcast(a[0], shape, p["broadcast_dimensions"]),
    "concatenate": lambda a, p, shape: np.concatenate(a, p["dimension"]),
    "device_put": lambda a, p, shape: a[0],
    "iota": lambda a, p, shape: np.indices(shape, p["dtype"])[p["dimension"]],
    "reshape": lambda a, p, shape: (
        np.transpose(a[0], p["dimensions"]).reshape(shape)
        if p["dimensions"]
        else a[0].reshape(shape)
    ),
    "slice": lambda a, p, shape: _slice(a[0], p),
    "squeeze": lambda a, p, shape: a[0].reshape(shape),
    "stack": lambda a, p, shape: np.stack(a, p["axis"]),
    "transpose": lambda a, p, shape: np.transpose(a[0], p["permutation"]),
}
_KNOWN = {*_ELEMENTWISE, *_REDUCTIONS, *_MOVES, "fence"}


def entrywise(fun: Callable[..., T], *arrays: Any) -> T:
    """Return `fun(*arrays)`, for a function that treats each column of their last axis on its own.

    That axis may have length 1 in an argument. The function is left as it is if it is too large, or
    uses an operation that is not known here.
    """
    leaves, structure = jax.tree.flatten(arrays)
    column = [jax.ShapeDtypeStruct((*a.shape[:-1], 1), a.dtype) for a in leaves]
    flat = lambda *leaves: fun(*jax.tree.unflatten(structure, leaves))
    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*column)
    if sum(_costs(closed)) > _MOST_OPERATIONS or any(map(compat.varying_axes, leaves)):
        return fun(*arrays)

    columns = max(a.shape[-1] for a in leaves)
    inputs = [_split(jnp.broadcast_to(a, (*a.shape[:-1], columns))) for a in leaves]
    outputs = [_vectors(a, columns) for a in _replay(columns, closed, inputs)]
    # Joined directly, each entry of a result would be computed on its own from the start.
    parts = zip(fence([list(a.flat) for a in outputs]), outputs, strict=True)
    joined = (jnp.stack(vectors).reshape(*a.shape[:-1], columns) for vectors, a in parts)
    return jax.tree.unflatten(jax.tree.structure(shapes), joined)  # type: ignore[no-any-return]


def _costs(closed: jex.ClosedJaxpr) -> Iterator[float]:
    """Yield the operations on entries for each equation, or inf if it cannot be written out."""
    if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
        yield math.inf
    for equation in closed.jaxpr.eqns:
        if (name := equation.primitive.name) in _CALLS:
            yield from _costs(equation.params[_CALLS[name]])
        elif name not in _KNOWN:
            yield math.inf
        elif name not in _MOVES:
            yield max(math.prod(atom.aval.shape) for atom in equation.invars)  # type: ignore[attr-defined]


def _objects(vectors: Sequence[Array], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(vectors, object, len(vectors)).reshape(shape)


def _split(array: Array) -> np.ndarray:
    return _objects(list(array.reshape(-1, array.shape[-1])), (*array.shape[:-1], 1))


def _vectors(array: np.ndarray, columns: int) -> np.ndarray:
    """Return an array of vectors, also for one of constants."""
    if array.dtype == object:
        return array
    filled = {value: jnp.full(columns, value) for value in np.unique(array)}
    return _objects([filled[value] for value in array.flat], array.shape)


def _replay(columns: int, closed: jex.ClosedJaxpr, inputs: Sequence[Any]) -> list[np.ndarray]:
    found = replay(closed.jaxpr, closed.consts, inputs, functools.partial(_written_out, columns))
    return _typed(found, closed.jaxpr.outvars)


def _typed(values: Sequence[Any], atoms: Sequence[Any]) -> list[np.ndarray]:
    """Return arrays of vectors as they are, and constants as NumPy arrays of their own dtype."""
    return [
        a if getattr(a, "dtype", None) == np.dtype(object) else np.asarray(a, atom.aval.dtype)
        for a, atom in zip(values, atoms, strict=True)
    ]


def _written_out(columns: int, equation: jex.JaxprEqn, inputs: list[Any]) -> Sequence[np.ndarray]:
    name, params, inputs = equation.primitive.name, equation.params, _typed(inputs, equation.invars)
    if name in _CALLS:
        return _replay(columns, params[_CALLS[name]], inputs)
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    if name not in _MOVES or len(inputs) > 1:
        inputs = [_vectors(a, columns) for a in inputs]
    if name in _MOVES:
        return [_MOVES[name](inputs, params, shape)]
    if name == "fence":
        parts = zip(fence([list(a.flat) for a in inputs]), inputs, strict=True)
        return [_objects(vectors, a.shape) for vectors, a in parts]
    if name in _REDUCTIONS:
        axes = params["axes"]
        rows = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
        return [_objects([functools.reduce(_REDUCTIONS[name], row) for row in rows], shape)]
    operands = zip(*(np.broadcast_to(a, shape).flat for a in inputs), strict=True)
    return [_objects([apply(equation, own)[0] for own in operands], shape)]
