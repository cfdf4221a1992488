"""Running per-curve functions on many curves: from the host, or inside a trace.

A curve fit is written once against `Runner`. The host gathers the curves that still need work into
blocks of a fixed width, so that one compiled program serves a batch of any size. A trace has fixed
shapes, and masks the others.
"""

import abc
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .._backend.device import default_device, is_serial
from .._backend.kernel import in_kernels
from .._backend.memory import aligned_zeros
from .._backend.pool import put, row_at, select
from .._backend.programs import Program, Programs

R = TypeVar("R")
T = TypeVar("T")

Values = Array | np.ndarray
Index = int | Array
# From the rows, the state and the flags, the next state.
Stage = Callable[[R, T, Values], T]

# The bytes that a block works on. A CPU's should stay in its cache.
_CPU_BYTES, _DEVICE_BYTES = 2**22, 2**27
_CPU_WIDTH, _COSTLY_WIDTH = 1024, 32
# An accelerator takes the narrowest of these that holds the curves at hand.
_DEVICE_WIDTHS = (64, 1024, 16384)
# The rows that a trace works on at a time.
_CPU_GROUP, _DEVICE_GROUP = 16, 1024
# From this size on, it pays to lay out an input so that XLA need not copy it at every call.
_ALIGNED_BYTES = 2**15


def each(function: Callable[[R], T], rows: R, active: Array, idle: T | None = None) -> T:
    """Apply `function` to each active row. The others get their row of `idle`, or zeros."""
    function = jax.jit(function)  # It is traced once, for its shapes and for its use.
    row = lambda i: jax.tree.map(lambda a: row_at(a, i), rows)
    if idle is None:
        shapes = jax.eval_shape(function, row(0))
        idle = jax.tree.map(lambda a: jnp.zeros((len(active), *a.shape), a.dtype), shapes)
    if not is_serial():
        return select(active, jax.vmap(function)(rows), idle)

    def next_from(i: Array) -> Array:
        is_idle = lambda i: (i < len(active)) & ~row_at(active, i)
        return lax.while_loop(is_idle, lambda i: i + 1, i)

    # A branch in the loop would copy all the outputs, so it leaps from one active row to the next.
    def visit(carry: tuple[Array, T]) -> tuple[Array, T]:
        i, outputs = carry
        outputs = jax.tree.map(lambda a, b: put(a, i, b[None]), outputs, function(row(i)))
        return next_from(i + 1), outputs

    going = lambda carry: carry[0] < len(active)
    return in_kernels(lambda: lax.while_loop(going, visit, (next_from(jnp.int32(0)), idle))[1])


def block_width(row_bytes: int, count: int) -> int:
    """Return how many curves to take at once. On a CPU it does not depend on their `count`."""
    if is_serial():
        budget, most = _CPU_BYTES, _CPU_WIDTH
    else:
        wide_enough = (width for width in _DEVICE_WIDTHS if width >= count)
        budget, most = _DEVICE_BYTES, next(wide_enough, _DEVICE_WIDTHS[-1])
    return min(most, 1 << max(budget // row_bytes, 1).bit_length() - 1)


def as_if_costly(row_bytes: int) -> int:
    """Return a size that gives a CPU narrow blocks. Few costly rows would leave a wide one idle."""
    return max(row_bytes, _CPU_BYTES // _COSTLY_WIDTH) if is_serial() else row_bytes


def in_groups(function: Callable[[Array], T], count: int) -> T:
    """Trace `function` of some indices below `count`, for a group at a time to bound its memory."""
    size = min(count, _CPU_GROUP if is_serial() else _DEVICE_GROUP)
    groups = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], lax.map(function, groups))


def fit_for_vmap(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` loop over a function that uses `each`, where a kernel could not be batched."""
    return sequential_vmap(function) if is_serial() else function


def rows_at(tree: T, index: Values) -> T:
    if not isinstance(index, np.ndarray):
        return jax.tree.map(lambda array: jnp.asarray(array)[index], tree)

    def rows(array: np.ndarray) -> np.ndarray:
        if array[:1].nbytes * len(index) < _ALIGNED_BYTES or not array.flags.c_contiguous:
            return array[index]
        room = aligned_zeros((len(index), *array.shape[1:]), array.dtype)
        return np.take(array, index, 0, room, "clip")

    return jax.tree.map(rows, tree)


class Runner(abc.ABC):
    """Applies steps to the flagged rows of pytrees whose arrays have a row for each curve."""

    xp: ModuleType

    @abc.abstractmethod
    def compiled(
        self, step: Callable[..., T], *like: object, **fixed: Hashable
    ) -> Callable[..., T]:
        """Return a jitted `step` for inputs `like` these, with its static arguments `fixed`."""

    @abc.abstractmethod
    def resident(self, inputs: T) -> T:
        """Move inputs that many steps will read to the device."""

    @abc.abstractmethod
    def map(
        self,
        step: Callable[[R, Values], T],
        rows: R,
        where: Values,
        size: int,
        into: T | None = None,
    ) -> T:
        """Return `step(rows, where)`, which works on about `size` bytes for each row.

        Rows that are not flagged come from `into`, which is used up. Without it they mean nothing.
        """

    @abc.abstractmethod
    def burst(self, step: Callable[[T, Values], tuple[T, Array]], state: T, active: Values) -> T:
        """Apply a step, which says who goes on, for as long as the block is well used."""

    @abc.abstractmethod
    def revise(self, stage: Stage[R, T], rows: R, state: T, where: Values) -> T:
        """Return `stage(rows, state, where)`, which must keep the state of unflagged rows."""

    @abc.abstractmethod
    def repeat(self, stage: Stage[R, T], rows: R, state: T, going: Callable[[T], Values]) -> T:
        """Revise the state for as long as `going` flags some rows."""

    @abc.abstractmethod
    def count(self, times: int, stage: Callable[[Index, T], T], state: T) -> T:
        """Apply `stage(i, state)` for i from 0 up to `times`."""

    @abc.abstractmethod
    def switch(self, index: Index, branches: Sequence[Callable[[], T]]) -> T:
        """Call one of the branches."""

    def lend(self, width: int, arrays: tuple[Array, Array]) -> None:  # noqa: B027
        """Offer arrays that a later block of this width may write over."""

    def borrow(self, width: int) -> tuple[Array, Array] | None:
        return None

    def for_burst(self, inputs: T) -> T:
        """Do the same for the inputs of one block. A CPU reads them where they are."""
        return inputs if is_serial() else self.resident(inputs)

    def call(self, step: Callable[..., T], *inputs: object, **fixed: Hashable) -> T:
        return self.compiled(step, *inputs, **fixed)(*inputs)

    def choose(self, where: Values, new: T, old: T) -> T:
        pick = lambda a, b: self.xp.where(where.reshape(-1, *[1] * (b.ndim - 1)), a, b)
        return jax.tree.map(pick, new, old)


class Tracing(Runner):
    xp = jnp

    def compiled(
        self, step: Callable[..., T], *like: object, **fixed: Hashable
    ) -> Callable[..., T]:
        return functools.partial(step, **fixed)

    def resident(self, inputs: T) -> T:
        return inputs

    def map(
        self,
        step: Callable[[R, Values], T],
        rows: R,
        where: Values,
        size: int,
        into: T | None = None,
    ) -> T:
        return step(rows, where) if into is None else self.choose(where, step(rows, where), into)

    def burst(self, step: Callable[[T, Values], tuple[T, Array]], state: T, active: Values) -> T:
        return step(state, active)[0]

    def revise(self, stage: Stage[R, T], rows: R, state: T, where: Values) -> T:
        return lax.cond(where.any(), lambda s: stage(rows, s, where), lambda s: s, state)

    def repeat(self, stage: Stage[R, T], rows: R, state: T, going: Callable[[T], Values]) -> T:
        return lax.while_loop(lambda s: going(s).any(), lambda s: stage(rows, s, going(s)), state)

    def count(self, times: int, stage: Callable[[Index, T], T], state: T) -> T:
        return lax.fori_loop(0, times, stage, state)

    def switch(self, index: Index, branches: Sequence[Callable[[], T]]) -> T:
        return lax.switch(index, branches)


class Host(Runner):
    """It must be used under one configuration of JAX."""

    xp = np

    def __init__(self) -> None:
        self._programs: dict[Hashable, Program] = {}
        self._lent: dict[Hashable, tuple[Array, Array]] = {}

    def lend(self, width: int, arrays: tuple[Array, Array]) -> None:
        self._lent[width, threading.get_ident()] = arrays

    def borrow(self, width: int) -> tuple[Array, Array] | None:
        return self._lent.pop((width, threading.get_ident()), None)

    def compiled(
        self, step: Callable[..., T], *like: object, **fixed: Hashable
    ) -> Callable[..., T]:
        """Begin to compile in another thread, unless that was done before."""
        leaves, structure = jax.tree.flatten(like)
        settings, name = tuple(fixed.items()), step.__name__
        # This key is far quicker to make than that of `Programs`.
        key = name, settings, structure, default_device(), *((a.shape, a.dtype) for a in leaves)
        if key not in self._programs:
            lower = lambda: step.lower(*like, **fixed)  # type: ignore[attr-defined]
            self._programs[key] = Programs.of(like, settings, stored=True).program(name, lower)
        return self._programs[key]

    def resident(self, inputs: T) -> T:
        return jax.device_put(inputs)

    def map(
        self,
        step: Callable[[R, Values], T],
        rows: R,
        where: Values,
        size: int,
        into: T | None = None,
    ) -> T:
        chosen = np.flatnonzero(where)
        width = block_width(size, len(chosen))
        for start in range(0, max(len(chosen), 1), width):
            index = chosen[start : start + width]
            padded = np.zeros(width, int)
            padded[: len(index)] = index
            results = step(rows_at(rows, padded), np.arange(width) < len(index))
            if into is None:
                into = jax.tree.map(
                    lambda a: np.zeros((len(where), *a.shape[1:]), a.dtype), results
                )
            for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(results), strict=True):
                whole[index] = np.asarray(part)[: len(index)]
        return into  # type: ignore[return-value]

    def burst(self, step: Callable[[T, Values], tuple[T, Array]], state: T, active: Values) -> T:
        # An idle row costs a CPU little, and an accelerator as much as any other.
        steps, sparse = (2, 8) if is_serial() else (4, 2)
        count = np.count_nonzero(active)
        few = count // sparse if sparse * count > len(active) else 0
        while np.count_nonzero(np.asarray(active)) > few:
            for _ in range(steps):
                state, active = step(state, active)
        return state

    def revise(self, stage: Stage[R, T], rows: R, state: T, where: Values) -> T:
        index = np.flatnonzero(where)
        if len(index) in (0, len(where)):
            return stage(rows, state, where) if len(index) else state
        part = stage(rows_at(rows, index), rows_at(state, index), where[index])

        def merged(whole: np.ndarray, new: np.ndarray) -> np.ndarray:
            whole = whole.copy()
            whole[index] = new
            return whole

        return jax.tree.map(merged, state, part)

    def repeat(self, stage: Stage[R, T], rows: R, state: T, going: Callable[[T], Values]) -> T:
        while (where := going(state)).any():
            state = stage(rows, state, where)
        return state

    def count(self, times: int, stage: Callable[[Index, T], T], state: T) -> T:
        for i in range(times):
            state = stage(i, state)
        return state

    def switch(self, index: Index, branches: Sequence[Callable[[], T]]) -> T:
        return branches[int(index)]()
