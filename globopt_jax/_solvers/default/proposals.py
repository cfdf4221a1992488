"""The candidates from which `BasinSearch` picks a start, a block at a time."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend import random
from ..._backend.linalg import times_transpose
from ..._backend.sobol import Sobol
from ..._model.task import Evaluation, Task
from ..local.base import local_scale
from ..local.descents import Archive
from . import tuning
from .tuning import BLOCK


def _one_sign(task: Task) -> Array:
    return (task.lower > 0) | (task.upper < 0)


def _by_magnitude(task: Task, u: Array) -> Array:
    """Map the unit cube onto the box, in order, giving each decade of magnitude an equal share."""
    negative = jnp.where(task.lower >= 0, 0, jnp.where(task.upper <= 0, 1, 0.5)).astype(u.dtype)
    ratio = jnp.abs(jnp.log(jnp.abs(task.upper)) - jnp.log(jnp.abs(task.lower)))
    depth = jnp.where(_one_sign(task), ratio, tuning.DECADES_AT_ZERO * math.log(10))
    inward = jnp.where(u < negative, u, 1 - u) * jnp.where(negative == 0.5, 2, 1)
    return task.clip(jnp.where(u < negative, task.lower, task.upper) * jnp.exp(-inward * depth))


def _spread(task: Task, u: Array, draws: Array) -> Array:
    """Map the unit cube onto the box, by magnitude where the draws say so and otherwise evenly.

    A range of one sign usually belongs to a scale, such as a rate, and is mostly sampled as one.
    """
    share = jnp.where(_one_sign(task), tuning.BY_MAGNITUDE_ONE_SIGN, tuning.BY_MAGNITUDE_OTHERWISE)
    return jnp.where(draws < share, _by_magnitude(task, u), task.from_unit(u))


def anywhere(task: Task, sequence: Sobol, number: Array, draws: Array) -> Array:
    """Return the `number`-th block of Sobol points."""
    return _spread(task, sequence.block(number, BLOCK, task.dtype), draws)


def at_random(task: Task, draws: Array) -> Array:
    """Return independent points, of which only the first is meant to be used.

    A random share of the coordinates is put on a bound. The minima of concave terms lie there, and
    their basins are often small.
    """
    points = _spread(task, draws, jnp.roll(draws, 1, axis=0))
    on_bound = jnp.roll(draws, 2, axis=0) < draws[1, 0]
    return jnp.where(on_bound, jnp.where(draws < 0.5, task.lower, task.upper), points)


def uniform(task: Task, draws: Array) -> Array:
    """Return independent uniform points, of which only the first is meant to be used."""
    return task.from_unit(draws)


def along_axis(task: Task, centre: Array, axis: Array, draws: Array, near: Array) -> Array:
    """Return points in order on the line through `centre` along a one-hot axis.

    They cross the box or, if `near`, a part around `centre`, which resolves closer minima.
    """
    u = (jnp.arange(BLOCK, dtype=task.dtype)[:, None] + draws[0]) / BLOCK
    least, most = tuning.NEAR_SPAN
    span = least * (most / least) ** draws[2] * local_scale(task, centre)
    low, high = task.clip(centre - span), task.clip(centre + span)
    line = jnp.where(near, low + u * (high - low), _spread(task, u, draws[1]))
    return jnp.where(axis, line, centre)


def around(task: Task, centre: Array, radius: Array, draws: Array) -> Array:
    """Return points at one distance from `centre`, so that the nearest is not always the best."""
    direction = (2 * draws - 1) ** 3
    direction = direction / jnp.max(jnp.abs(direction), axis=1, keepdims=True)
    step = radius * direction * local_scale(task, centre)
    if task.integer is not None:
        # A short step would round to nothing, so one or two of the integers also move by 1.
        integer = task.integer_mask
        chance = tuning.INTEGERS_MOVED / (
            1 + jnp.sum(integer & (task.width > 0)).astype(task.dtype)
        )
        toss = 2 * jnp.roll(draws, 1, axis=0) - 1
        step += jnp.where(integer & (jnp.abs(toss) < chance), jnp.sign(toss), 0)
    return _reflect(task, centre + step)


def by_analogy(task: Task, centre: Array, archive: Archive, seed: Array) -> Array:
    """Return `centre` moved by differences between known minima, which in a lattice repeat."""
    known = jnp.maximum(jnp.sum(archive.fun < jnp.inf), 1).astype(jnp.uint32)
    a, b = (archive.x[rows % known] for rows in random.bits(seed, (2, BLOCK)))
    return _reflect(task, centre + (a - b))


def between(task: Task, archive: Archive, seed: Array) -> Array:
    """Return weighted means of the known minima, which lie around the bottom of a funnel."""
    weights = random.uniform(seed, (BLOCK, len(archive.fun)), task.dtype) * (archive.fun < jnp.inf)
    weights /= jnp.sum(weights, axis=1, keepdims=True)
    return task.clip(times_transpose(weights, archive.x.T))


def _reflect(task: Task, x: Array) -> Array:
    return task.clip(2 * task.clip(x) - x)


def penalized(task: Task, found: Evaluation, severity: ArrayLike) -> Array:
    """Return the values of a block of points plus their violations, with NaN ranked last.

    Each constraint is measured against its typical size in the block, and their sum against the
    spread of the values, so that units do not matter.
    """
    if not task.constrained:
        return found.rank

    def typical(a: Array) -> Array:
        size = jnp.mean(jnp.abs(a), axis=0, where=jnp.isfinite(a))
        return jnp.where(size > 0, size, 1)

    rows = jnp.concatenate([found.ineq, found.eq], axis=1)
    violations = jnp.concatenate([jnp.maximum(found.ineq, 0), jnp.abs(found.eq)], axis=1)
    spread = typical(found.rank - jnp.min(found.rank))
    values = found.rank + severity * spread * jnp.sum(violations / typical(rows), axis=1)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def elsewhere_on_axis(
    task: Task, points: Array, values: Array, centre: Array, draws: Array
) -> Array:
    """Hide all values along a line but its local minima, and the one that holds `centre` too."""
    edge = jnp.full(1, jnp.inf, values.dtype)
    left, right = jnp.concatenate([edge, values[:-1]]), jnp.concatenate([values[1:], edge])
    passed = jnp.sum(jnp.any(points < centre, axis=1))
    index = jnp.arange(BLOCK)
    beside = (index == passed) | (index == passed - 1)
    wanted = (values <= left) & (values <= right) & ~beside
    if task.integer is not None:
        moved = jnp.any((points != centre) & task.integer_mask, axis=1)
        drawn = moved & (draws[:, 0] < tuning.INTEGER_AXIS_CANDIDATES)
        wanted = (wanted & jnp.any(points != centre, axis=1)) | drawn
    if task.constrained:
        # The constraints hide most dips, which a run finds by moving the other variables too.
        wanted |= (index == jnp.argmax(draws[:, 0])) & jnp.any(points != centre, axis=1)
    return jnp.where(wanted, values, jnp.inf)
