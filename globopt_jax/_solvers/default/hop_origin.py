"""The point from which `BasinSearch` hops."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress, ranking
from ..._model.task import Task
from ..local.descents import free_count


class HopOrigin(Record):
    """The point that the local moves start from.

    It is the incumbent until that stops paying. Then it is a fresh minimum, which the moves improve
    for as long as they can, and then the incumbent again. That leads out of a false funnel.
    """

    x: Array
    fun: Array
    excess: Array
    idle: Array
    """Rounds since it improved."""
    roaming: Array

    @classmethod
    def at(cls, task: Task, x: Array, fun: Any, violation: Any, roaming: Any) -> Self:
        excess, fun = ranking(
            task, jnp.asarray(fun, task.dtype), jnp.asarray(violation, task.dtype)
        )
        return cls(x, fun, excess, jnp.int32(0), jnp.asarray(roaming))

    def is_beaten(self, task: Task, fun: Array, violation: Array) -> Array:
        if not task.constrained:
            return fun < self.fun
        excess, fun = ranking(task, fun, violation)
        return (excess < 0.99 * self.excess) | ((excess == self.excess) & (fun < self.fun))

    def following(
        self, task: Task, run: Any, left: Array, gained: Array, progress: Progress
    ) -> Self:
        """Return the origin after a round, whose run has `left` the basin of this one or not."""
        margin = task.eps**0.5 * jnp.abs(run.fun)
        improved = left & self.is_beaten(task, run.fun + margin, run.violation)
        moved = self.at(task, run.x, run.fun, run.violation, self.roaming)
        origin = select(improved, moved, self.replace(idle=self.idle + 1))
        # The square gives each axis several scans when there are many.
        n = free_count(task)
        tired = origin.idle > 16 + 2 * n + n**2 // 7
        # With no value, the origin is replaced by the end of the next run from anywhere.
        vacant = self.at(task, origin.x, jnp.inf, 0, roaming=True)
        home = self.at(task, progress.x, progress.fun, progress.violation, roaming=False)
        return select(gained | (tired & origin.roaming), home, select(tired, vacant, origin))
