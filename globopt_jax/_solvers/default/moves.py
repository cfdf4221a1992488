"""The kinds of round of `BasinSearch`, and how they share the search."""

import enum
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.record import Record
from ..._model.task import Task
from . import tuning


class Move(enum.IntEnum):
    ANYWHERE = 0
    ALONG_AXIS = 1
    NEAR_ON_AXIS = 2
    AROUND = 3
    BY_ANALOGY = 4
    BETWEEN = 5
    UNIFORM = 6
    """One uniform point. Only these descents measure the volume of basins."""
    UNSCREENED = 7
    """One point, partly on the bounds. Far from the feasible set, a value says little."""
    EVOLUTION = 8
    """A run of CMA-ES, which has a share of the evaluations and not of the rounds."""


def is_hop(move: Array | np.ndarray) -> Array | np.ndarray:
    """Whether a move starts from a known minimum. The others are independent of the search."""
    return (move >= Move.ALONG_AXIS) & (move <= Move.BETWEEN)


def is_scan(move: Array) -> Array:
    return (move == Move.ALONG_AXIS) | (move == Move.NEAR_ON_AXIS)


_MOVES = np.arange(len(Move), dtype=np.int32)


class Schedule(Record):
    """A weighted round robin over the moves, whose weights follow their success.

    Attributes:
        move: That of the round under way.
        rate: A moving average, for each move, of how often it found a lower minimum.
        credit: The rounds that each move is owed.
    """

    move: Array
    rate: Array
    credit: Array

    @classmethod
    def start(cls, task: Task) -> Self:
        zeros = jnp.zeros(len(Move), task.dtype)
        return cls(jnp.int32(Move.ANYWHERE), zeros, zeros)

    def rewarded(self, won: Array, where: Array) -> Self:
        """Record whether this round found a lower minimum, if `where` holds."""
        step = tuning.RATE_STEP * (won - self.rate)
        return self.replace(rate=self.rate + jnp.where(where & (self.move == _MOVES), step, 0))

    def following(self, task: Task, may_hop: Array, roaming: Array, minima: Array) -> Self:
        """Choose the next move. Two of them combine known `minima`."""
        table = tuning.CONSTRAINED_PRIORS if task.constrained else tuning.PRIORS
        prior = jnp.array([table.get(move.name.lower(), 0) for move in Move], task.dtype)
        allowed = (may_hop | ~is_hop(_MOVES)) & ((minima > 1) | (_MOVES != Move.BY_ANALOGY))
        # The mean of the best minima would lead an independent search straight back to them.
        allowed &= ((minima > 3) & ~roaming) | (_MOVES != Move.BETWEEN)
        weight = jnp.where(allowed, prior * (1 + tuning.REWARD * self.rate), 0)
        credit = self.credit + weight / jnp.sum(weight)
        move = jnp.argmax(jnp.where(weight > 0, credit, -jnp.inf)).astype(jnp.int32)
        return self.replace(move=move, credit=credit - (move == _MOVES))
