"""Which boxes DIRECT divides in an iteration.

Every rule looks only at the best box of each size class, and walks from the largest class towards
smaller ones. A rule writes the boxes that it picks to a queue, and returns it with its length.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.control import repeat_while
from ..._backend.pool import Pool, put, row_at
from ..._backend.record import Record
from ..._backend.scans import append_matches, segment_argmin
from ..._model.task import Task
from ..local.descents import free_count
from .boxes import Box, longest_side, max_level, radius

_Walk = tuple[Array, Array, Array]
Queue = tuple[Pool[Array], Array]


class Partition(Record):
    """The boxes, and what the selection needs to know of their values."""

    boxes: Pool[Box]
    count: Array
    best: Array
    """The centre with the least value."""
    least: Array
    greatest: Array
    """The greatest finite value."""
    price: Any = None
    """What a unit of violation adds to a value; inf until a point is feasible."""

    def merit(self, box: Box) -> Array:
        if box.excess is None:
            return box.value
        priced = jnp.where(self.price < jnp.inf, box.value + self.price * box.excess, box.excess)
        return jnp.where((box.value < jnp.inf) & (box.excess < jnp.inf), priced, jnp.inf)

    def get(self, index: Array) -> Box:
        """Return a box as the rules see it, with its violation counted in its value."""
        box = self.boxes.get(index)
        return box.replace(value=self.merit(box))

    def repriced(self, task: Task, feasible_value: Array) -> Self:
        """Set the price to twice the least at which no infeasible centre beats a feasible value."""

        def least(keys: Callable[[Box], Array]) -> tuple[Array, Array]:
            row = lambda i: (jnp.int32(0), keys(self.boxes.get(i)))
            found, holders = segment_argmin(row, self.count, self.boxes.capacity, 1)
            return found[0], holders[0]

        def saving(box: Box) -> Array:
            counts = (box.excess > 0) & (box.value < feasible_value)
            return jnp.where(counts, (box.value - feasible_value) / box.excess, 0)[None]

        price = jnp.where(
            feasible_value < jnp.inf, -2 * jnp.minimum(least(saving)[0][0], 0), jnp.inf
        )
        priced = self.replace(price=price)

        def extremes(box: Box) -> Array:
            merit = priced.merit(box)
            return jnp.stack([merit, jnp.where(merit < jnp.inf, -merit, jnp.inf)])

        (low, high), (best, _) = least(extremes)
        return priced.replace(
            best=self.boxes.get(jnp.maximum(best, 0)).centre, least=low, greatest=-high
        )


def queue_size(task: Task, variant: str, capacity: int) -> int:
    return (capacity if variant == "original" else 2 * _classes(task)) + 1


def _classes(task: Task) -> int:
    return task.n * max_level(task)


def _leaders(
    task: Task, partition: Partition, classes: int, describe: Callable[[Box], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return each class's least keys and the boxes that hold them, or -1 for an empty class.

    `describe` gives a box's class and keys. Boxes too small to divide are left out.
    """
    keys, holders = segment_argmin(
        lambda i: describe(partition.get(i)),
        partition.count,
        partition.boxes.capacity,
        classes + 1,
    )
    divisible = jnp.arange(classes) < free_count(task) * max_level(task)
    return jnp.where(divisible, keys[:-1].T, jnp.inf), jnp.where(divisible, holders[:-1].T, -1)


def _walk(step: Callable[[_Walk], _Walk], held: Array) -> Array:
    """Mark classes from the largest on. A step says whether there is another, and which it is."""
    start = jnp.any(held), jnp.argmax(held).astype(jnp.int32), jnp.zeros_like(held)
    return repeat_while(lambda walk: walk[0], step, start)[2]


def _hull(
    task: Task, partition: Partition, sizes: Array, values: Array, held: Array, eps: Array
) -> Array:
    """Mark the classes on the lower right hull of (size, value) that promise a real gain."""
    # An undefined centre counts as the worst seen, so that its box is still divided in its turn.
    defined = partition.least < jnp.inf
    values = jnp.where(defined, jnp.minimum(values, partition.greatest), 0)
    least = jnp.where(defined, partition.least, 0)
    # The source's margin is eps * |least|. Capping that by the spread of the values keeps a large
    # constant in the objective from blocking all refinement.
    spread = jnp.where(defined, partition.greatest - least, 0)
    goal = least - eps * jnp.minimum(jnp.abs(least), 2 * spread)
    index = jnp.arange(len(sizes), dtype=jnp.int32)

    def step(carry: _Walk) -> _Walk:
        _, vertex, chosen = carry
        slopes = (row_at(values, vertex) - values) / (row_at(sizes, vertex) - sizes)
        slopes = jnp.where(held & (index > vertex), slopes, -1)
        following = jnp.argmax(slopes).astype(jnp.int32)
        slope = row_at(slopes, following)
        promise = row_at(values, following) - slope * row_at(sizes, following)
        return (slope > 0) & (promise <= goal), following, put(chosen, vertex, jnp.ones(1, bool))

    return _walk(step, held)


def _front(keys: Array, held: Array) -> Array:
    """Mark the classes whose key is below that of every larger class."""
    index = jnp.arange(len(keys), dtype=jnp.int32)

    def step(carry: _Walk) -> _Walk:
        _, vertex, chosen = carry
        following = jnp.min(
            jnp.where((keys < row_at(keys, vertex)) & (index > vertex), index, len(keys))
        )
        return following < len(keys), following, put(chosen, vertex, jnp.ones(1, bool))

    return _walk(step, held)


def _enqueue(task: Task, holders: Array, chosen: Array, queue: Pool[Array], where: Array) -> Queue:
    """Queue the chosen holders, smallest box first."""
    holders, chosen = holders[::-1], chosen[::-1]
    size = jnp.int32(len(chosen))
    places, length = append_matches(
        lambda i: row_at(chosen, i), size, Pool.like(size, len(chosen) + 1)
    )
    return queue.write(0, holders.at[places.rows].get(mode="clip"), where), length


def original(
    task: Task, partition: Partition, eps: Array, queue: Pool[Array], where: Array
) -> Queue:
    """The potentially optimal boxes of Jones et al. (1993), ties included."""
    classes = _classes(task)
    (values,), (holders,) = _leaders(task, partition, classes, lambda b: (b.cuts, b.value[None]))
    sizes = radius(task, jnp.arange(classes, dtype=jnp.int32))
    chosen = _hull(task, partition, sizes, values, holders >= 0, eps)
    # Symmetric boxes tie in exact arithmetic, and rounding must not decide between them.
    slack = max(1e-13, 4 * task.eps) * jnp.abs(values)
    limits = jnp.append(jnp.where(chosen, values + slack, -jnp.inf), -jnp.inf)

    def matches(i: Array) -> Array:
        box = partition.get(i)
        return box.value <= row_at(limits, box.cuts)

    return append_matches(matches, jnp.where(where, partition.count, 0), queue)


def locally_biased(
    task: Task, partition: Partition, eps: Array, queue: Pool[Array], where: Array
) -> Queue:
    """Gablonsky and Kelley (2001): size is the longest side, and a class gives one box at most."""
    n, levels = free_count(task), max_level(task)
    level = jnp.arange(_classes(task) + 1, dtype=jnp.int32) // n  # A table is faster than dividing.
    (values,), (holders,) = _leaders(
        task, partition, levels, lambda b: (row_at(level, b.cuts), b.value[None])
    )
    sizes = 0.5 * longest_side(task, n * jnp.arange(levels, dtype=jnp.int32))
    return _enqueue(
        task, holders, _hull(task, partition, sizes, values, holders >= 0, eps), queue, where
    )


def gl(task: Task, partition: Partition, eps: Array, queue: Pool[Array], where: Array) -> Queue:
    """Stripinis et al. (2018): the Pareto fronts of size with value and with nearness to best."""

    def describe(box: Box) -> tuple[Array, Array]:
        return box.cuts, jnp.stack([box.value, jnp.sum((box.centre - partition.best) ** 2)])

    keys, holders = _leaders(task, partition, _classes(task), describe)
    by_value, by_distance = lax.map(lambda k: _front(k, holders[0] >= 0), keys)
    by_distance &= ~(by_value & (holders[0] == holders[1]))
    chosen = jnp.stack([by_distance, by_value], axis=1)
    return _enqueue(task, holders[::-1].T.ravel(), chosen.ravel(), queue, where)


RULES = {"gl": gl, "original": original, "locally_biased": locally_biased}
