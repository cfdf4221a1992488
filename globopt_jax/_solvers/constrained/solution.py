"""A point at which a constrained method converged, and when that is the answer to give."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import select
from ..._engine.progress import Progress
from ..._engine.solver import Report
from ..._model.point import Point
from ..._model.status import Status
from ..._model.task import Task
from ..local.base import local_scale

# The share of the local scale within which a point has the multipliers of a solution.
_NEAR = 1e-4
# The same within which they bound what a violation can gain. Further off, a gain is put down to a
# violation only if it is at least this share of the price.
_PRICED = 1e-2


class Solution(Point):
    """The end of a converged run. `fun` is inf if there is none."""

    multipliers: Array

    @classmethod
    def none(cls, task: Task) -> Self:
        inf = jnp.array(jnp.inf, task.dtype)
        unknown = jnp.full(sum(task.constraint_counts), jnp.nan, task.dtype)
        return cls(task.x0, inf, jnp.zeros_like(inf), unknown)

    @staticmethod
    def of(run: Any) -> "Solution":
        """Return where a run stands, if it has `multipliers`."""
        return Solution(run.x, run.fun, run.violation, run.multipliers)

    def price(self, violation: Array) -> Array:
        """Return the most that a point nearby can gain by a violation."""
        return 2 * violation * jnp.nansum(jnp.abs(self.multipliers))

    def is_better_than(self, other: "Solution") -> Array:
        """Compare the values at no violation. Each point's multipliers price only its own."""
        return self.fun + self.price(self.violation) < other.fun + other.price(other.violation)

    def absorbs(self, task: Task, run: Any) -> Array:
        """Whether a run has come so near, with nothing better, that it need not go on."""
        scale = local_scale(task, self.x)
        radius = 2e-3 * jnp.minimum(scale, jnp.abs(self.x) + 1e-3 * scale)
        no_better = run.fun + self.price(run.violation) >= self.fun
        # A run that starts nearby is there to test this point, and needs a few steps for it.
        return (run.nit > 1) & no_better & jnp.all(jnp.abs(run.x - self.x) <= radius)  # type: ignore[no-any-return]

    def report(self, task: Task, progress: Progress) -> Report:
        """Prefer this point to an incumbent that is lower only by using up the tolerance."""
        rounding = task.eps**0.6 * jnp.abs(self.fun)
        gap, distance = self.fun - progress.fun, jnp.abs(progress.x - self.x)
        scale = local_scale(task, self.x)
        price = self.price(progress.violation)
        same = (self.fun < jnp.inf) & (gap <= price + rounding)
        # Where constraints degenerate, the multipliers are huge and would excuse any other minimum.
        elsewhere = jnp.any(distance > _PRICED * scale) & (gap > _NEAR * (1 + jnp.abs(self.fun)))
        same &= ~elsewhere | (gap >= _PRICED * price)
        preferred = same & (self.violation < progress.violation) & ~progress.on_target(task)
        # An interior method ends just short of a limit, on which its start may have lain.
        near = jnp.all(distance <= _NEAR * scale)
        near &= (self.fun < jnp.inf) & (progress.violation <= self.violation)
        return Report(
            multipliers=jnp.where(same | near, self.multipliers, jnp.nan),
            answer=progress.moved_to(self, preferred),
        )


def report_run(task: Task, run: Any, progress: Progress) -> Report:
    """Report on a local run that has `multipliers`."""
    end = select(run.status == Status.CONVERGED, Solution.of(run), Solution.none(task))
    return end.report(task, progress)
