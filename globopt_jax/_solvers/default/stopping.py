"""When `BasinSearch` stops: the more it has been surprised, the longer it waits for a gain."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._model.task import Task
from ..local.descents import LastGain, Outcome, coincide, free_count

_LEVELS = 16


class StoppingRule(Record):
    last_gain: LastGain
    rounds: Array
    """Rounds since the last gain."""
    surprises: Array
    """How many runs have ended neither in a known minimum nor at a known level."""
    levels: Array
    """The values, or else the violations, at which the latest of those ended."""

    @classmethod
    def start(cls, task: Task) -> Self:
        zero = jnp.int32(0)
        return cls(LastGain.none(task), zero, zero, jnp.full(_LEVELS, jnp.inf, task.dtype))

    def after(
        self, task: Task, run: Any, outcome: Outcome, progress: Progress
    ) -> tuple[Self, Array]:
        """Take in a round, and say whether it brought a gain."""
        last_gain, gained = self.last_gain.after(task, progress)
        if task.constrained:
            # A run into the best minimum can gain a little by using up the tolerance.
            gained &= ~(outcome.repeated & coincide(task, run.x, progress.x))
            last_gain = last_gain.replace(
                nfev=jnp.where(gained, last_gain.nfev, self.last_gain.nfev)
            )

        # Runs that end all over one plateau, well above the best value, are no news.
        infeasible = task.excess(run.violation) > 0
        level = jnp.where(infeasible, run.violation, run.fun)
        height = level - jnp.where(infeasible, 0, progress.fun)
        familiar = jnp.any(jnp.abs(self.levels - level) < 0.01 * height) & progress.feasible(task)
        surprised = outcome.ended & ~outcome.repeated & ~familiar
        slot = surprised & (jnp.arange(_LEVELS) == self.surprises % _LEVELS)
        return self.replace(
            last_gain=last_gain,
            rounds=jnp.where(gained, 0, self.rounds + 1),
            surprises=self.surprises + surprised,
            levels=jnp.where(slot, level, self.levels),
        ), gained

    def excusing(self, evaluations: int) -> Self:
        """Leave some evaluations out of the wait."""
        return self.replace(
            last_gain=self.last_gain.replace(nfev=self.last_gain.nfev + evaluations)
        )

    def is_over(self, task: Task, patience: Array, progress: Progress) -> Array:
        n, more = free_count(task).astype(task.dtype), (self.surprises - 1).astype(task.dtype)
        longest = 5_000 + 1_500 * n
        if task.integer is not None:
            integer = task.integer_mask
            choices = jnp.prod(jnp.where(integer, task.width + 1, 1))
            each = jnp.where(jnp.any(~integer & (task.width > 0)), 500, 20)
            longest = jnp.minimum(longest, 600 + 100 * n + each * choices)
        elif task.constrained:
            # These runs differ too much in length for evaluations to measure the search.
            longest = jnp.where(self.rounds > patience * (24 + 2 * n + 14 * more), 0, longest)
        if task.integer is not None or not task.constrained:
            longest = jnp.minimum(longest, 600 + 100 * n + 1_500 * more)
        return (more >= 0) & (progress.nfev - self.last_gain.nfev > patience * longest)  # type: ignore[no-any-return]
