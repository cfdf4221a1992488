"""How much of the box leads to minima that `BasinSearch` has not seen.

If `k` of `N` independent descents ended in a minimum that no other descent found, the chance that
the next one ends in a new minimum is about `k / N` (Good 1953).
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.linalg import dot
from ..._backend.record import Record
from ..._model.task import Task
from . import tuning
from .moves import Move

_MOVES = np.arange(len(Move), dtype=np.int32)
_SHARED = -1
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class End(Record):
    """Where a descent ended.

    Attributes:
        level: Its value or, if it is infeasible, its violation.
        tolerance: How far off the level of the same minimum may be.
        isolated: Whether `x` tells this minimum from another of the same level. It does not on a
            plateau, or if the descent did not converge.
    """

    x: Array
    level: Array
    tolerance: Array
    isolated: Array


class Coverage(Record):
    """The first minima found, each known by its level and by one projection of its place.

    Once the table is full, every other end counts as new, which can only raise the estimates.

    Attributes:
        finder: For each minimum, the move of the only descent that found it, or -1.
        distinct: How many minima were found.
        descents: For each move, how many it made.
        singletons: For each move, how many of those ended where no other did.
    """

    level: Array
    place: Array
    finder: Array
    distinct: Array
    descents: Array
    singletons: Array

    @classmethod
    def start(cls, task: Task) -> Self:
        rows, counts = jnp.zeros(tuning.TRACKED_MINIMA, task.dtype), jnp.zeros(len(Move), jnp.int32)
        return cls(rows, rows, rows.astype(jnp.int32), jnp.int32(0), counts, counts)

    def after(self, task: Task, end: End, move: Array, where: Array) -> Self:
        """Count a descent, if `where` holds."""
        index, place = jnp.arange(tuning.TRACKED_MINIMA), _projection(task, end.x)
        same = (index < self.distinct) & (jnp.abs(self.level - end.level) <= end.tolerance)
        same &= ~end.isolated | (jnp.abs(self.place - place) <= tuning.SAME_PLACE)
        new = where & ~jnp.any(same)
        written, revisited = new & (index == self.distinct), where & same
        lost = jnp.sum(revisited & (self.finder == _MOVES[:, None]), axis=1, dtype=jnp.int32)
        return self.replace(
            level=jnp.where(written, end.level, self.level),
            place=jnp.where(written, place, self.place),
            finder=jnp.where(written, move, jnp.where(revisited, _SHARED, self.finder)),
            distinct=self.distinct + new,
            descents=self.descents + (where & (move == _MOVES)),
            singletons=self.singletons + (new & (move == _MOVES)) - lost,
        )

    def unexplored(self, task: Task) -> Array:
        """Estimate the share of the box from which a descent ends in a minimum not yet seen."""
        singletons, descents = (
            count[Move.UNIFORM].astype(task.dtype) for count in (self.singletons, self.descents)
        )
        return missing_mass(singletons, descents)


def missing_mass(singletons: Array, descents: Array) -> Array:
    """Return Good's estimate, but no less than that of Boender and Rinnooy Kan (1987) after
    descents that all agree, `2 / (N (N - 1))`."""
    least = 2 / jnp.maximum(descents * (descents - 1), 2)
    return jnp.maximum(singletons / jnp.maximum(descents, 1), least)


def _projection(task: Task, x: Array) -> Array:
    """Project the unit cube on a line that no symmetry of the variables maps onto itself."""
    weights = 0.5 + (_GOLDEN_RATIO * np.arange(1, task.n + 1)) % 1
    unit = (x - task.lower) / jnp.where(task.width > 0, task.width, 1)
    return dot(unit, jnp.asarray(weights / task.n**0.5, task.dtype))
