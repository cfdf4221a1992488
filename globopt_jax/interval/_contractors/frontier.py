"""The boxes that a branching search has yet to examine: a fixed pool, and batches cut from it.

A CPU core moves rows one at a time. Lanes move them all at once, and get the same pool.
"""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend.control import prefers_no_branch, repeat_while
from ..._backend.fence import fence
from ..._backend.pool import Pool, put, row_at, take
from ..._backend.record import Record
from .._arithmetic.arithmetic import Interval, between
from .._arithmetic.rounding import larger, smaller

T = TypeVar("T")

# Off centre, because a round number on a cut would be searched for on both sides of it.
_CUT = 0.4873

# The most chunks that one search for good boxes reads, so that a large pool costs no more.
_WINDOW = 32

# Lanes clear out their pools so many batches at a time, as far as any of them is filled.
_PURGED_BATCHES = 8


class Boxes(Record):
    """A batch of boxes, along the last axis of every array.

    Attributes:
        box: Their sides, of shape [variables, boxes].
        gain: How much a cut across each side promises; 0 if the side must not be cut.
        bound: A lower bound on each; inf marks a place that holds no box.
        value: A value seen in each.
    """

    box: Interval
    gain: Array
    bound: Array
    value: Array

    @classmethod
    def from_rows(cls, rows: Array) -> Self:
        lower, upper, gain = jnp.split(rows[:, 2:].T, 3)
        return cls(between(lower, upper), gain, rows[:, 0], rows[:, 1])

    def rows(self) -> Array:
        parts = [self.bound[None], self.value[None], self.box.lower, self.box.upper, self.gain]
        return jnp.concatenate(parts).T

    @property
    def present(self) -> Array:
        return self.bound < jnp.inf

    def only(self, where: Array) -> Self:
        return self.replace(bound=jnp.where(where, self.bound, jnp.inf))


def _swapped(rows: Array, i: Array, j: Array) -> Array:
    pair = take(rows, jnp.stack([i, j]))
    return put(put(rows, i, pair[1:]), j, pair[:1])


def _scattered(array: Array, places: Array, rows: Array) -> Array:
    """Write each row at its place, unless that is beyond the end."""
    return array.at[places].set(rows, mode="drop", wrap_negative_indices=False)


def _appended(array: Array, count: Array, rows: Array, wanted: Array) -> tuple[Array, Array]:
    """Write the `wanted` rows after the first `count` of an array, and count them in."""
    ranks = jnp.cumsum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted, count + ranks - 1, len(array))
    return _scattered(array, places, rows), count + ranks[-1]


def positions(mask: Array) -> tuple[Array, Array]:
    """The indices at which `mask` holds, followed by filler, and their number."""
    index = jnp.arange(len(mask), dtype=jnp.int32)
    if prefers_no_branch():
        return _appended(index, jnp.int32(0), index, mask)

    def visit(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(found[0], found[1], i[None]), found[1] + row_at(mask, i)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mask)), visit, (index, jnp.int32(0)))


def relative_widths(box: Interval, root: Interval) -> Array:
    """Each side as a share of the root's side, or 0 if it is too narrow to cut."""
    width, full = box.upper - box.lower, (root.upper - root.lower)[:, None]
    info = jnp.finfo(width.dtype)
    # Floats are dense around zero, where a search could go on for a thousand halvings.
    resolution = 4 * float(info.eps) * larger(box.magnitude, float(info.eps) * full)
    return jnp.where(width > larger(resolution, 16 * info.tiny), width / full, 0)


class Frontier(Record):
    """A stack of boxes. Spare rows beyond the capacity take a last batch, so none is ever lost."""

    pool: Pool[Array]
    count: Array
    turn: Array

    @classmethod
    def empty(cls, root: Interval, capacity: int, width: int) -> Self:
        row = jnp.zeros(3 * len(root) + 2, root.lower.dtype)
        return cls(Pool.like(row, capacity + 3 * width), jnp.int32(0), jnp.int32(0))

    def push(self, boxes: Boxes) -> Self:
        """Add the boxes that are present. Rows above the count are scratch, so need no mask."""
        if prefers_no_branch():
            rows, count = _appended(self.pool.rows, self.count, boxes.rows(), boxes.present)
            return self.replace(pool=Pool(rows), count=count)
        order, added = positions(boxes.present)
        rows = put(self.pool.rows, self.count, take(boxes.rows(), order))
        return self.replace(pool=Pool(rows), count=self.count + added)

    def pop(self, size: int, wanted: ArrayLike) -> tuple[Boxes, Self]:
        """Remove up to `wanted` boxes from the top, into a batch of `size` places."""
        rest = jnp.maximum(self.count - wanted, 0)
        top = Boxes.from_rows(self.pool.read(rest, size))
        return top.only(jnp.arange(size) < self.count - rest), self.replace(count=rest)

    def raise_best(self, size: int, where: Array) -> Self:
        """Swap each of the top `size` boxes for the least bound of its column, if `where` holds.

        That is close to best-first order, for far less than a sort or a heap would cost.
        """
        below = jnp.where(where, jnp.maximum(self.count - size, 0), 0)
        chunks = (below + size - 1) // size
        raised = self._raised_at_once if prefers_no_branch() else self._raised_in_turn
        turn = jnp.where(chunks > _WINDOW, lax.rem(self.turn + _WINDOW, jnp.maximum(chunks, 1)), 0)
        return self.replace(pool=Pool(raised(size, below, chunks)), turn=turn)

    def _raised_in_turn(self, size: int, below: Array, chunks: Array) -> Array:
        column = jnp.arange(size, dtype=jnp.int32)

        def bounds(start: Array) -> Array:
            return self.pool.read(start, size)[:, 0]

        def scan(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            start = lax.rem(self.turn + k, chunks) * size
            wins = (bounds(start) < best[0]) & (start + column < below)
            return jnp.where(wins, bounds(start), best[0]), jnp.where(wins, start + column, best[1])

        own = bounds(below), below + column
        _, best = lax.fori_loop(jnp.int32(0), jnp.minimum(chunks, _WINDOW), scan, own)

        def swap(j: Array, rows: Array) -> Array:
            return _swapped(rows, row_at(best, j), below + j)

        return lax.fori_loop(jnp.int32(0), jnp.where(below > 0, size, 0), swap, self.pool.rows)  # type: ignore[no-any-return]

    def _raised_at_once(self, size: int, below: Array, chunks: Array) -> Array:
        rows, column = self.pool.rows, jnp.arange(size, dtype=jnp.int32)
        top = below + column

        def rival(k: Array) -> Array:
            """The row of each column in the k-th chunk read. The top comes first, and wins ties."""
            row = lax.rem(self.turn + k - 1, jnp.maximum(chunks, 1)) * size + column
            return jnp.where((k > 0) & (k <= chunks) & (row < below), row, top)

        rivals = rival(jnp.arange(1 + _WINDOW, dtype=jnp.int32)[:, None])
        best = rival(lax.argmin(take(rows[:, 0], rivals), 0, jnp.int32))
        moved = take(rows, jnp.concatenate([best, top]))
        return _scattered(rows, jnp.concatenate([top, best]), moved)

    def swap(self, i: Array, j: Array) -> Self:
        return self.replace(pool=Pool(_swapped(self.pool.rows, i, j)))

    def fold(self, size: int, visit: Callable[[T, Boxes, Array], T], start: T) -> T:
        """Pass every box to `visit`, in batches of `size`, each with the row where it begins."""

        def step(k: Array, carry: T) -> T:
            boxes = Boxes.from_rows(self.pool.read(k * size, size))
            return visit(carry, boxes.only(k * size + jnp.arange(size) < self.count), k * size)

        return lax.fori_loop(jnp.int32(0), (self.count + size - 1) // size, step, start)

    def purge(self, size: int, limit: Array, where: Array) -> Self:
        """Drop the boxes whose bound is above `limit`, if `where` holds. `size` is a batch's."""
        if prefers_no_branch():
            return self._purged_in_chunks(_PURGED_BATCHES * size, limit, where)

        def visit(i: Array, kept: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, count, row = kept
            rows = put(rows, count, row[None])
            return rows, count + (row[0] <= limit), row_at(rows, i + 1)

        start = self.pool.rows, jnp.int32(0), self.pool.get(0)
        rows, count, _ = lax.fori_loop(jnp.int32(0), jnp.where(where, self.count, 0), visit, start)
        return self.replace(pool=Pool(rows), count=jnp.where(where, count, self.count))

    def _purged_in_chunks(self, size: int, limit: Array, where: Array) -> Self:
        end = jnp.where(where, self.count, 0)

        def compact(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            kept, start = carry
            index = start + jnp.arange(size, dtype=jnp.int32)
            chunk = take(kept.pool.rows, jnp.minimum(index, self.pool.capacity - 1))
            wanted = (index < end) & (chunk[:, 0] <= limit)
            rows, count = _appended(kept.pool.rows, kept.count, chunk, wanted)
            return kept.replace(pool=Pool(rows), count=count), start + size

        start = self.replace(count=self.count - end), jnp.int32(0)
        return repeat_while(lambda carry: carry[1] < end, compact, start)[0]


def cut_at(box: Interval, share: float, integer: Sequence[bool] | None) -> tuple[Array, Array]:
    """Where the part below a cut across each side ends, and where the part above it starts."""
    # Both parts must meet at one float. XLA computes `at` anew for each, and the selection keeps it
    # from fusing the product into the sum in only one of them.
    at = smaller(box.lower + larger(share * (box.upper - box.lower), 0), box.upper)
    if integer is None:
        return at, at
    whole = np.array(integer)[:, None]
    return jnp.where(whole, jnp.floor(at), at), jnp.where(whole, jnp.floor(at) + 1, at)


def bisect(
    parents: Boxes, size: int, wanted: Array, integer: Sequence[bool] | None = None
) -> Boxes:
    """Cut the parents that are present into `wanted` pieces in all, in a batch of `size` places.

    Each cut halves the side with the greatest gain. Few parents are each cut many times, so that
    no place of the batch is wasted. Those present must come first, as `Frontier.pop` gives them.
    """
    count = jnp.sum(parents.present, dtype=jnp.int32)
    column, divisor = jnp.arange(size, dtype=jnp.int32), jnp.maximum(count, 1)
    # Floats divide a vector at a time, and these quotients are exact.
    piece = jnp.floor((column + 0.5) / divisor).astype(jnp.int32)
    family = column - piece * divisor
    pieces = jnp.floor((wanted - family - 0.5) / divisor).astype(jnp.int32) + 1
    children = jax.tree.map(lambda a: take(a.T, family).T, parents)
    sides = np.arange(len(children.gain), dtype=np.int32)[:, None]

    def halve(state: tuple) -> tuple:
        box, gain, piece, pieces = state
        chosen = jnp.min(jnp.where(gain == jnp.max(gain, axis=0), sides, len(sides)), axis=0)
        cuts = (sides == chosen) & (pieces > 1)
        above = piece & 1
        end, start = cut_at(box, _CUT, integer)
        box = between(
            jnp.where(cuts & (above == 1), start, box.lower),
            jnp.where(cuts & (above == 0), end, box.upper),
        )
        gain = jnp.where(box.lower < box.upper, jnp.where(cuts, 0.5 * gain, gain), 0)
        return box, gain, piece >> 1, (pieces + 1 - above) >> 1

    state = children.box, children.gain, piece, jnp.where(count > 0, pieces, 1)
    if prefers_no_branch():
        for _ in range((size - 1).bit_length()):
            # Fused, each cut would compute all those before it again for every side.
            state = halve((*fence(state[:2]), *state[2:]))
    else:
        state = lax.while_loop(lambda state: jnp.max(state[3]) > 1, halve, state)
    box, gain, *_ = state
    made = (column < wanted) & (count > 0)
    if integer is not None:
        made &= ~jnp.any(box.is_empty, axis=0)
    return children.replace(box=box, gain=gain).only(made)
