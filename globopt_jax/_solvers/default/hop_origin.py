"""The point from which `BasinSearch` hops."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend.pool import select
from ..._model.point import Point
from ..._model.task import Task
from ..local.descents import free_count
from . import tuning


class HopOrigin(Point):
    """The point that the local moves start from.

    It is the incumbent until hops from it stop finding lower minima. Then it is `roaming`: a fresh
    minimum, which the hops improve until they fail too or arrive at the best value. Such a search
    is independent of the earlier ones, so it can confirm their result or find another funnel.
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
        return (excess < tuning.ORIGIN_VIOLATION_GAIN * self.violation) | (
            (excess == self.violation) & (fun < self.fun)
        )

    def is_improved(self, task: Task, end: Point) -> Array:
        return self.is_beaten(task, end.replace(fun=end.fun + task.eps**0.5 * jnp.abs(end.fun)))

    def following(
        self, task: Task, end: Point, improved: Array, arrived: Array, gained: Array, best: Point
    ) -> Self:
        """Return the origin after a round.

        Its descent may have `improved` on the origin, `arrived` at the best minimum by hops from
        elsewhere, or `gained` on that minimum.
        """
        origin = select(
            improved, self.at(task, end, self.roaming), self.replace(idle=self.idle + 1)
        )
        n = free_count(task)
        tired = origin.idle > tuning.hopping_rounds(n)
        vacant, home = self.vacant(task, origin.x, True), self.at(task, best, False)
        revisit = home.replace(idle=tuning.hopping_rounds(n) - tuning.revisiting_rounds(n))
        origin = select(
            arrived, revisit, select(tired, select(origin.roaming, home, vacant), origin)
        )
        return select(gained, home, origin)
