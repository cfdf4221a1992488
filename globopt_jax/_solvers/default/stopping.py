"""When `BasinSearch` stops.

After N descents that found w distinct minima, the expected share of the box that leads to others is

    w (w + 1) / (N (N - 1))

(Boender and Rinnooy Kan 1987). Hundreds of minima cannot be listed, so w is capped, and the search
must also keep returning to its best value. If r independent searches have done so in the M rounds
since that value was found, the chance that the next round finds a lower one is taken to be

    2 log2(1 + w) / (M r),

which for a single minimum is the first formula again. The logarithm is fitted, not derived. The
search stops when both are at most `1 - confidence`.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend.pool import select
from ..._backend.record import Record
from ..._model.point import Point
from ..._model.task import Task
from ..local.descents import coincide, free_count
from . import tuning


class Returns(Record):
    """The best value so far, and how often independent searches have ended there.

    Attributes:
        fun, excess: That value, and the violation beyond the tolerance at its point.
        scale: The least height of a screened start above the best value, or 0.
        count: The searches that ended there, the first included. 0 until there is a value.
        rounds: The rounds since it was found. Batches of CMA-ES and nodes of trees count too.
    """

    fun: Array
    excess: Array
    scale: Array
    count: Array
    rounds: Array

    @classmethod
    def none(cls, task: Task) -> Self:
        zero = jnp.zeros((), task.dtype)
        return cls(zero, zero, zero, jnp.int32(0), jnp.int32(0))

    def tolerance(self, task: Task) -> Array:
        """Return the difference from the best value that counts as none, even if that is 0."""
        rounding = task.eps**0.45 if task.constrained else task.eps**0.6
        return rounding * jnp.abs(self.fun) + tuning.SAME_VALUE * self.scale

    def is_beaten(self, task: Task, best: Point) -> Array:
        excess = task.excess(best.violation)
        lower = (best.fun < self.fun - self.tolerance(task)) & (excess == 0)
        nearer = excess < tuning.VIOLATION_GAIN * self.excess
        return (best.fun < jnp.inf) & ((self.count == 0) | lower | nearer)

    def is_reached(self, task: Task, end: Point, best: Point) -> Array:
        """Whether a descent ended at the best point, or at its value."""
        level = (end.fun <= self.fun + self.tolerance(task)) & (self.count > 0)
        level &= (self.excess == 0) & (task.excess(end.violation) == 0)
        return level | coincide(task, best.x, end.x)

    def older(self, rounds: ArrayLike) -> Self:
        return self.replace(rounds=self.rounds + rounds)

    def after(self, task: Task, best: Point, gained: Array, returned: Array, height: Array) -> Self:
        """Take in a round, whose start lay at some `height` above the best value."""
        scale = jnp.where(self.scale > 0, jnp.minimum(self.scale, height), height)
        scale = jnp.where((height > 0) & (height < jnp.inf), scale, self.scale)
        fresh = type(self)(best.fun, task.excess(best.violation), scale, jnp.int32(1), jnp.int32(0))
        older = self.replace(scale=scale, count=self.count + returned, rounds=self.rounds + 1)
        return select(gained, fresh, older)


def is_over(
    task: Task,
    returns: Returns,
    rounds: Array,
    minima: Array,
    evaluations: Array,
    confidence: ArrayLike,
    patience: ArrayLike,
) -> Array:
    """Whether to stop after `rounds` that found so many `minima`. `patience` divides the counts."""
    n, m, r, w = (a.astype(task.dtype) for a in (rounds, returns.rounds, returns.count - 1, minima))
    n = jnp.maximum(n, m)
    risk = (1 - jnp.asarray(confidence)) / jnp.square(patience)
    if task.constrained and task.integer is None:
        w += tuning.SUSPECTED_MINIMA
    listed = jnp.minimum(w, tuning.LISTABLE_MINIMA)
    covered = listed * (listed + 1) <= risk * n * (n - 1)
    confirmed = 2 * jnp.log2(1 + w) <= risk * m * r
    if task.integer is not None:
        # Among c integer points, k random ones miss a given point with the chance exp(-k / c).
        choices = jnp.where(task.integer_mask | (task.width == 0), task.width + 1, jnp.inf)
        confirmed |= jnp.exp(-evaluations.astype(task.dtype) / jnp.prod(choices)) < jnp.minimum(
            risk, 1
        )
    # Until a point is feasible there is no value to return to, and a stop claims no success.
    given_up = (risk > 0) & (m > patience * tuning.infeasible_rounds(free_count(task)))
    return (returns.count > 0) & jnp.where(returns.excess > 0, given_up, covered & confirmed)
