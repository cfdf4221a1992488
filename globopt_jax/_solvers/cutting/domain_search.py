"""Where to evaluate when the natural point gives no cut, as where the objective is undefined."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import row_at
from ..._backend.record import Record
from ..._model.task import Task
from .equalities import scattered
from .region import Region

# A method that assumes convexity first looks across the box, to give the audit something to go
# on. Otherwise a maximum at the centre would pass for a minimum after one evaluation.
OPENING = 3

_PATIENCE = 256


class DomainSearch(Record):
    """A tangent at any point is valid. One near the edge of a convex domain cuts off the outside.

    So the search bisects between the last point that gave a cut and the last that gave none, and
    now and then tries a random point.
    """

    inside: Array
    outside: Array
    anchored: Array
    idle: Array
    """How many evaluations in a row have left the region as it was."""
    seed: Array

    @classmethod
    def start(cls, task: Task, seed: Array) -> Self:
        return cls(task.x0, task.x0, jnp.array(False), jnp.int32(0), seed)

    def after(self, x: Array, informative: Array, moved: Array) -> Self:
        """Take in whether `x` gave a face, and whether the search then moved on."""
        # A random point that fails says nothing of where the edge is.
        edge = ~informative & ~self._wandering
        return self.replace(
            inside=jnp.where(informative, x, self.inside),
            outside=jnp.where(edge | (self.idle == 0), x, self.outside),
            anchored=self.anchored | informative,
            idle=jnp.where(moved, 0, self.idle + 1),
        )

    @property
    def _wandering(self) -> Array:
        return ~self.anchored | (self.idle % 8 == 7)

    @property
    def lost(self) -> Array:
        """Whether to give up: no point gives a cut, or precision is too low to use it."""
        blunt = self.anchored & (self.idle > 0) & jnp.all(self.inside == self.outside)
        return blunt | (self.idle > _PATIENCE)

    def trial(self, natural: Array, region: Region, count: Array) -> Array:
        """Return the point for evaluation number `count`. It may lie outside the box."""
        draws = random.uniform(random.fold(self.seed, count), natural.shape, natural.dtype)
        ball = (2 * draws - 1) / jnp.sqrt(jnp.maximum(region.dimension, 1))
        anywhere = region.centre + jnp.sum(region.axes * ball, axis=1)
        probe = jnp.where(self._wandering, anywhere, (self.inside + self.outside) / 2)
        return jnp.where(self.idle == 0, natural, probe)


def opening_point(task: Task, count: Array) -> Array:
    """Return the point for an evaluation whose number is below `OPENING`."""
    return row_at(jnp.concatenate([task.x0[None], scattered(task)]), count)
