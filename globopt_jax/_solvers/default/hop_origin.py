"""The point from which `BasinSearch` hops."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend.pool import select
from ..._engine.progress import Progress
from ..._model.point import Point
from ..._model.task import Task
from ..local.descents import free_count


class HopOrigin(Point):
    """The point that the local moves start from.

    It is the incumbent until that stops paying. Then it is a fresh minimum, which the moves improve
    for as long as they can, and then the incumbent again. That leads out of a false funnel.
    Its `violation` is only the part beyond the tolerance.
    """

    idle: Array
    """Rounds since it improved."""
    roaming: Array

    @classmethod
    def at(cls, task: Task, point: Point, roaming: ArrayLike) -> Self:
        excess, fun = point.ranking(task)
        return cls(point.x, fun, excess, jnp.int32(0), jnp.asarray(roaming))

    @classmethod
    def vacant(cls, task: Task, x: Array, roaming: bool) -> Self:
        """With no value, the origin is replaced by the end of the next run from anywhere."""
        inf = jnp.array(jnp.inf, task.dtype)
        return cls.at(task, Point(x, inf, inf), roaming)

    def is_beaten(self, task: Task, rival: Point) -> Array:
        if not task.constrained:
            return rival.fun < self.fun
        excess, fun = rival.ranking(task)
        return (excess < 0.99 * self.violation) | ((excess == self.violation) & (fun < self.fun))

    def following(
        self, task: Task, run: Point, left: Array, gained: Array, progress: Progress
    ) -> Self:
        """Return the origin after a round, whose run has `left` the basin of this one or not."""
        margin = task.eps**0.5 * jnp.abs(run.fun)
        improved = left & self.is_beaten(task, run.replace(fun=run.fun + margin))
        moved = self.at(task, run, self.roaming)
        origin = select(improved, moved, self.replace(idle=self.idle + 1))
        # The square gives each axis several scans when there are many.
        n = free_count(task)
        tired = origin.idle > 16 + 2 * n + n**2 // 7
        vacant, home = self.vacant(task, origin.x, True), self.at(task, progress, False)
        return select(gained | (tired & origin.roaming), home, select(tired, vacant, origin))
