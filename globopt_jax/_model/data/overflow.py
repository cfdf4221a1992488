"""Integers that would wrap around, and float16, are widened where a function computes with them.

A trace is searched with the range of each integer array in place of its values. Arrays that only
index, count or seed keep their dtype.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend import core as jex

from ..._backend import compat
from ..._backend.warning import warn
from ..layout import is_traced
from ..task import Task
from ..tracing import Traced
from .arguments import Arguments, Numbers
from .references import arrays_behind

Built = TypeVar("Built")

_CLOSED_OVER = -1
# The range assumed for traced data of 32 bits or more, since its whole range always overflows.
_MODEST = 2**8
# Their operands are patterns of bits, for which wrapping around is intended.
_BITWISE = ("and", "or", "xor", "not", "shift_", "bitcast_", "population_", "random_", "threefry")
# Their results are entries of the first operand; the others are indices.
_SELECTIONS = ("gather", "dynamic_slice")
_SUMS = ("reduce_sum", "cumsum", "dot_general")
# A power beyond this overflows every integer type, unless its base is 0 or 1.
_HIGHEST_POWER = 65
_NEGATED = (
    "The problem negates an array of unsigned integers that it closes over, which wraps around to "
    "huge values and makes the result wrong. Convert the array with .astype(float)."
)


class _Range(NamedTuple):
    """The exact values that an array would hold, and the places of the data that it comes from."""

    low: int
    high: int
    sources: frozenset[int] = frozenset()

    def fits(self, dtype: np.dtype) -> bool:
        return bool(jnp.iinfo(dtype).min <= self.low and self.high <= jnp.iinfo(dtype).max)


@dataclasses.dataclass
class _Findings:
    """Places in the data, by what the functions do with them."""

    wrapped: set[int] = dataclasses.field(default_factory=set)
    rounded: set[int] = dataclasses.field(default_factory=set)
    """Converted to a float that cannot hold them exactly."""
    coarse: set[int] = dataclasses.field(default_factory=set)
    """Computed with in a narrower float than the default."""
    bits: set[int] = dataclasses.field(default_factory=set)
    """Wrapped on purpose, as in a hash."""

    @property
    def harmed(self) -> set[int]:
        return (self.wrapped | self.coarse) - self.bits - {_CLOSED_OVER}


def without_overflow(
    arguments: Arguments, built: Built, task: Task, build: Callable[[Arguments], tuple[Built, Task]]
) -> tuple[Arguments, Built, Task, set[int]]:
    """Build again with wider data if need be. Also return the places of integers that round."""
    numbers = arguments.numbers
    exact = functools.cache(lambda place: _range_of(numbers[place], place))

    def search() -> _Findings:
        # Reading the data may take long, so first see which of it matters.
        ranges = [_range_of_dtype(leaf, place) for place, leaf in enumerate(numbers)]
        found = _search(task, ranges)
        doubtful = (found.wrapped | found.rounded) - {_CLOSED_OVER}
        if not doubtful:
            return found
        return _search(task, [exact(i) if i in doubtful else a for i, a in enumerate(ranges)])

    def signed(place: int) -> bool:
        leaf = numbers[place]
        span = _range_of_dtype(leaf, place) if is_traced(leaf) else exact(place)
        return _is_integer(leaf) and span is not None and span.fits(jnp.result_type(int))

    found = search()
    # Integers are tried first, since they lose no digits and can still index.
    for stays_integer in (signed, lambda place: False):
        if not found.harmed:
            break
        dtypes = {
            i: jnp.result_type(int) if stays_integer(i) else np.dtype(float) for i in found.harmed
        }
        wider = arguments.with_dtypes(dtypes)
        try:
            built, task = build(wider)
        except Exception:  # The function needs these dtypes.
            continue
        arguments, found = wider, search()
    for place in sorted(found.harmed & found.wrapped):
        warn(
            f"The integers in {arguments.names[place]} may wrap around and make the result "
            "wrong. Convert them to floats before any arithmetic, or pass a wider integer type; "
            "64 bits need jax.config.update('jax_enable_x64', True)."
        )
    if _CLOSED_OVER in found.wrapped:
        warn(_NEGATED)
    return arguments, built, task, found.rounded - {_CLOSED_OVER}


def report_negated_constants(functions: Sequence[Traced | None], source: object) -> None:
    """Warn of an unsigned array that NumPy negated before JAX saw it."""
    consts = (a for f in functions if f for a in f.consts)
    for const in consts:
        if is_traced(const) or not jnp.issubdtype(const.dtype, jnp.unsignedinteger):
            continue
        values = np.asarray(const).ravel()
        if not np.any(values > np.iinfo(values.dtype).max // 2):
            continue
        unsigned = (a for a in arrays_behind(source) if a.dtype.kind == "u")
        if any(np.array_equal((-a.ravel()).astype(values.dtype), values) for a in unsigned):
            warn(_NEGATED)
            return


def _is_integer(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(value, int) if dtype is None else jnp.issubdtype(dtype, jnp.integer)


def _range_of_dtype(numbers: Numbers, place: int) -> _Range | None:
    """Return the widest range of an array that is to be followed. That of float16 means nothing."""
    source = frozenset({place})
    if isinstance(numbers, int):
        return _Range(numbers, numbers, source)
    if isinstance(numbers, float | complex):
        return None
    if not _is_integer(numbers):
        return _Range(0, 0, source) if numbers.dtype.name == "float16" else None
    limits = jnp.iinfo(numbers.dtype.name)
    return _Range(int(limits.min), int(limits.max), source)


def _range_of(numbers: Any, place: int) -> _Range | None:
    source = frozenset({place})
    if not _is_integer(numbers):
        return _range_of_dtype(numbers, place)
    if is_traced(numbers):
        if numbers.dtype.itemsize < 4:
            return _range_of_dtype(numbers, place)
        return _Range(0, _MODEST, source) if numbers.dtype.kind == "u" else None
    values = np.asarray(numbers)
    return _Range(int(values.min()), int(values.max()), source) if values.size else None


def _search(task: Task, data: list[_Range | None]) -> _Findings:
    found = _Findings()
    for function in filter(None, (task.objective, task.ineq, task.eq)):
        unsigned = any(jnp.issubdtype(a.dtype, jnp.unsignedinteger) for a in function.consts)
        if unsigned or any(data):
            consts = [
                _range_of(a, _CLOSED_OVER) if _is_integer(a) else None for a in function.consts
            ]
            _follow(function.trace.jaxpr, [*consts, None, *data], found)
    return found


def _follow(jaxpr: Any, inputs: Sequence[_Range | None], found: _Findings) -> list[_Range | None]:
    """Return the ranges of a jaxpr's outputs. A loop's body is followed once."""
    # A call passes its last operands to its body; the first may choose a branch.
    variables = [*jaxpr.constvars, *jaxpr.invars]
    ranges = dict(zip(reversed(variables), reversed(inputs), strict=False))

    def read(atom: Any) -> _Range | None:
        if not (_is_integer(atom.aval) or getattr(atom.aval, "dtype", None) == np.float16):
            return None
        if isinstance(atom, jex.Literal):
            span = _range_of(np.asarray(atom.val), _CLOSED_OVER)
            return span and span._replace(sources=frozenset())
        return ranges.get(atom)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        bodies = [_follow(body, operands, found) for body in compat.inner_jaxprs(equation)]
        if bodies:
            fitting = [body for body in bodies if len(body) == len(equation.outvars)]
            outputs = [_hull(column) for column in zip(*fitting, strict=True)]
        else:
            _judge(equation, operands, found)
            outputs = [_apply(equation, operands)] * len(equation.outvars)
        ranges.update(zip(equation.outvars, outputs, strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _judge(equation: Any, operands: list[_Range | None], found: _Findings) -> None:
    """Note what an operation does to the data that it reads."""
    name = equation.primitive.name
    result: Any = getattr(equation.outvars[0].aval, "dtype", None) if equation.outvars else None
    for atom, span in zip(equation.invars, operands, strict=True):
        if span is None:
            continue
        dtype, data = atom.aval.dtype, span.sources - {_CLOSED_OVER}
        if dtype == np.float16:
            found.coarse |= data if result == np.float16 else set()
            continue
        if not span.fits(dtype):
            found.wrapped |= data
            found.bits |= data if name.startswith(_BITWISE) else set()
        if name == "neg" and dtype.kind == "u" and span.high > 0:
            found.wrapped |= data or span.sources
        to_float = name == "convert_element_type" and jnp.issubdtype(result, jnp.floating)
        if to_float and max(-span.low, span.high) > 2 ** (jnp.finfo(result).nmant + 1):
            found.rounded |= data
            found.coarse |= data if result.itemsize < jnp.result_type(float).itemsize else set()


def _apply(equation: Any, operands: list[_Range | None]) -> _Range | None:
    """Return the range of an operation's result, were there no overflow."""
    name = equation.primitive.name
    if not (equation.outvars and _is_integer(result := equation.outvars[0].aval)):
        return None
    if name == "iota":
        return _Range(0, max(result.shape[equation.params["dimension"]] - 1, 0))
    whole = _hull(operands[:1] if name in _SELECTIONS else operands)
    if whole is None:
        return None
    first, last = (span or _Range(0, 1) for span in (operands[0], operands[-1]))
    ends: Sequence[int] = whole[:2]
    if name == "neg":
        ends = [-first.low, -first.high]
    elif name == "add":
        ends = [first.low + last.low, first.high + last.high]
    elif name == "sub":
        ends = [first.low - last.high, first.high - last.low]
    elif name in ("mul", "dot_general"):
        ends = [a * b for a in first[:2] for b in last[:2]]
    elif name in ("square", "integer_pow"):
        power = min(equation.params.get("y", 2), _HIGHEST_POWER)
        ends = [a**power for a in (*first[:2], min(max(first.low, 0), first.high))]
    elif name == "abs":
        ends = [0, max(-first.low, first.high)]
    elif name == "sign":
        ends = [max(-1, min(end, 1)) for end in ends]
    elif name == "rem":
        ends = [max(-abs(last.high), min(first.low, 0)), min(abs(last.high), max(first.high, 0))]
    elif name in ("reduce_prod", "cumprod"):
        power = min(_terms(equation), _HIGHEST_POWER)
        ends = [*ends, *(end**power for end in ends)]
    elif name in ("argmin", "argmax"):
        return None
    if name in _SUMS:
        ends = [*ends, *(end * _terms(equation) for end in ends)]
    return _Range(min(ends), max(ends), whole.sources)


def _terms(equation: Any) -> int:
    """Return how many entries of the first operand a reduction combines."""
    params, shape = equation.params, equation.invars[0].aval.shape
    if "dimension_numbers" in params:
        axes = params["dimension_numbers"][0][0]
    else:
        axes = params["axes"] if "axes" in params else [params["axis"]]
    return math.prod(shape[axis] for axis in axes)


def _hull(spans: Sequence[_Range | None]) -> _Range | None:
    if not (known := [span for span in spans if span]):
        return None
    lows, highs, sources = zip(*known, strict=True)
    return _Range(min(lows), max(highs), frozenset().union(*sources))
