"""The arrays of a trace, and where each element of one comes from.

An index has an entry for each axis. An entry is a number, or a vector with a number for each sample
of a sum. So one walk back through the trace follows all the samples at once.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..._backend.compat import inner_jaxprs
from . import library
from .array_rules import bind, on_data
from .interpreter import is_exact
from .signatures import SIGNATURES

Index = tuple[int | np.ndarray, ...]

# The elementwise primitives that have no rule for real numbers.
PARTS = ("complex", "imag")

_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "jit": "jaxpr"}
# A scan up to this length, as in `polyval`, is written out.
_MAX_TRIPS = 32


class MixedSamples(Exception):
    """The samples do not all take one path. Those with equal `labels` may."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels


@dataclasses.dataclass(eq=False)
class Value:
    """An array of a trace: an input, or result number `place` of `eqn`.

    Attributes:
        varies: Whether it depends on x.
        is_data: Whether JAX is to compute it, from the data alone. That is exact, unless it
            `is_rounded` by an operation that has no rule for data.
        depth: The length of the longest chain of equations that leads to it.
    """

    aval: Any
    eqn: JaxprEqn | None = None
    operands: Sequence[Value] = ()
    place: int = 0
    given: Any = None
    varies: bool = False
    is_data: bool = False
    is_rounded: bool = False
    depth: int = 0

    @property
    def name(self) -> str:
        return self.eqn.primitive.name if self.eqn else ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.aval.shape)

    @functools.cached_property
    def numbers(self) -> Any:
        """The array itself, if it `is_data`."""
        if self.eqn is None:
            return self.given
        return bind(self.eqn, [operand.numbers for operand in self.operands])[self.place]


def results_of(jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
    """The results of a closed jaxpr, with calls inlined. Nothing is computed yet."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    given = [Value(jax.typeof(const), given=const, is_data=True) for const in consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*given, *inputs], strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, Literal):
            number = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return Value(atom.aval, given=number, is_data=True)
        return values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _results(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    varies = any(operand.varies for operand in operands)
    if (body := _body(eqn, varies)) is not None:
        return results_of(body, operands)
    signature = SIGNATURES.get(eqn.primitive.name)
    has_rule = signature is not None and (not signature.is_later or eqn.primitive.name in PARTS)
    by_jax = not (varies or has_rule)
    is_data = by_jax or (_is_exact(eqn) and all(operand.is_data for operand in operands))
    is_rounded = by_jax or any(operand.is_rounded for operand in operands)
    depth = 1 + max((operand.depth for operand in operands), default=0)
    return [
        Value(result.aval, eqn, operands, place, None, varies, is_data, is_rounded, depth)
        for place, result in enumerate(eqn.outvars)
    ]


def _is_exact(eqn: JaxprEqn) -> bool:
    """A real number that is made complex does not count, since its 0 is worth knowing."""
    name, kinds = eqn.primitive.name, [getattr(v.aval, "dtype", float) for v in eqn.outvars]
    if name == "convert_element_type" and jnp.issubdtype(kinds[0], jnp.complexfloating):
        return False
    if any(True for _ in inner_jaxprs(eqn)):  # It may round inside.
        kinds += [getattr(atom.aval, "dtype", float) for atom in eqn.invars]
    rounds = any(jnp.issubdtype(kind, jnp.inexact) for kind in kinds)
    return not rounds or is_exact(eqn) or name in ("iota", "real", "imag")


def _body(eqn: JaxprEqn, varies: bool) -> Any:
    """The jaxpr that takes the place of an equation, if any does."""
    name, avals = eqn.primitive.name, [atom.aval for atom in eqn.invars]
    if name not in (*_CALLS, "call_hi_primitive", "scan") or SIGNATURES[name].objection(eqn):
        return None
    if name in _CALLS:
        entry = library.entry_of(eqn)
        return None if entry and (varies or entry.mapped is None) else eqn.params[_CALLS[name]]
    if name == "call_hi_primitive":
        return jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))(*avals)
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if length > _MAX_TRIPS or [v.aval for v in eqn.outvars] != list(body.out_avals):
        return None
    # What is read a row at a time comes last, and has one more axis.
    whole = sum(a.ndim == b.ndim for a, b in zip(avals, body.in_avals, strict=True))  # type: ignore[attr-defined]
    fixed = whole - len(eqn.outvars)

    def written_out(*operands: jax.Array) -> Sequence[jax.Array]:
        carry = operands[fixed:whole]
        for i in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            rows = (jax.lax.index_in_dim(a, i, keepdims=False) for a in operands[whole:])
            carry = jax.core.eval_jaxpr(body.jaxpr, body.consts, *operands[:fixed], *carry, *rows)  # type: ignore[assignment]
        return carry

    return jax.make_jaxpr(written_out)(*avals)


def within(results: Sequence[Value]) -> Iterator[Value]:
    """The results, and all that they are computed from."""
    seen = set(results)
    pending = list(seen)
    while pending:
        yield (value := pending.pop())
        fresh = set(value.operands) - seen
        seen |= fresh
        pending += fresh


def simplified(index: Sequence[Any]) -> Index:
    """The index with a number for each entry that is the same in every sample."""
    return tuple(int(np.ravel(i)[0]) if np.ptp(i) == 0 else i for i in index)


def part_of(value: Value, name: str) -> Value:
    """The "real" or "imag" part of complex data."""
    numbers = on_data(getattr(jnp, name), value.numbers)
    return Value(jax.typeof(numbers), given=numbers, is_data=True)


def is_single(index: Index) -> bool:
    return all(isinstance(i, int) for i in index)


def flat(index: Index, shape: tuple[int, ...]) -> Any:
    return np.ravel_multi_index(index, shape) if shape else 0


def broadcast_source(operand: Value, index: Index) -> Index:
    """The element of an operand that an elementwise operation reads."""
    own = index[len(index) - len(operand.shape) :]
    return tuple(0 if size == 1 else i for i, size in zip(own, operand.shape, strict=True))


def _one_of(labels: Any) -> int:
    if np.ptp(labels):
        raise MixedSamples(labels)
    return int(np.ravel(labels)[0])


# From the shapes of the operands, the shape of the result, an index into it and the parameters:
# the operand that holds the element, and its index there.
_Source = Callable[..., tuple[int, Sequence[Any]]]


def _broadcast(shapes: Any, _: Any, index: Index, broadcast_dimensions: Any, **__: Any) -> Any:
    pairs = zip(shapes[0], broadcast_dimensions, strict=True)
    return 0, [0 if size == 1 else index[axis] for size, axis in pairs]


def _reshape(shapes: Any, shape: Any, index: Index, dimensions: Any = None, **_: Any) -> Any:
    return 0, np.unravel_index(flat(index, shape), shapes[0]) if shapes[0] else ()


def _slice(_: Any, __: Any, index: Index, start_indices: Any, strides: Any, **___: Any) -> Any:
    steps = strides or [1] * len(index)
    return 0, [start + step * i for start, step, i in zip(start_indices, steps, index, strict=True)]


def _transpose(_: Any, __: Any, index: Index, permutation: Any, **___: Any) -> Any:
    return 0, [index[axis] for axis in np.argsort(permutation)]


def _concatenate(shapes: Any, _: Any, index: Index, dimension: int, **__: Any) -> Any:
    starts = np.cumsum([0, *(shape[dimension] for shape in shapes)])
    part = _one_of(np.searchsorted(starts, index[dimension], side="right") - 1)
    return part, [i - starts[part] if axis == dimension else i for axis, i in enumerate(index)]


def _stack(_: Any, __: Any, index: Index, axis: int, **___: Any) -> Any:
    return _one_of(index[axis]), index[:axis] + index[axis + 1 :]


def _same(_: Any, __: Any, index: Index, **___: Any) -> Any:
    return 0, index


_SOURCES: dict[str, _Source] = {
    **dict.fromkeys(["copy", "name", "pvary", "stop_gradient"], _same),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "transpose": _transpose,
}


def source_of(value: Value, index: Index) -> tuple[Value, Index] | None:
    """The operand and its element that this one is a copy of, if the operation only moves data."""
    eqn, name = value.eqn, value.name
    if eqn is None or name not in _SOURCES or SIGNATURES[name].objection(eqn):
        return None
    is_join = name in ("concatenate", "stack")
    if (is_join and value.is_data) or (name == "reshape" and eqn.params["dimensions"] is not None):
        return None
    shapes = [operand.shape for operand in value.operands]
    part, own = _SOURCES[name](shapes, value.shape, index, **eqn.params)
    return value.operands[part], simplified(own)
