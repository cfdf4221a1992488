"""Runs of CMA-ES inside `BasinSearch`, for funnels too rough or too flat for a gradient."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._model.task import Evaluation, Task
from ..local.descents import free_count
from ..population.base import Epoch
from ..population.cmaes import CMAES
from . import tuning

_METHOD = CMAES(size=tuning.BLOCK, doublings=tuning.DOUBLINGS)


def suits(task: Task) -> bool:
    fewest, most = tuning.EVOLUTION_SIZES
    return fewest <= task.n <= most and not task.features and not task.least_squares


class Evolution(Record):
    """One run at a time, with a small population and a growing one in turn (Hansen 2009).

    Attributes:
        idle: Batches since the best value of this run fell.
        rival: The incumbent's value when the run began.
        spent: The evaluations of all runs.
        leads: Whether the latest run ended at the best value.
    """

    epoch: Epoch
    idle: Array
    rival: Array
    active: Array
    spent: Array
    runs: Array
    leads: Array

    @classmethod
    def idle_at(cls, task: Task, seed: Array, runs: Array) -> Self:
        zero, no = jnp.int32(0), jnp.array(False)
        centre = 0.25 + 0.5 * random.uniform(seed, (task.n,), task.dtype)
        doublings = jnp.where(runs % 2 == 0, 0, runs // 2 % tuning.DOUBLINGS + 1)
        epoch = Epoch.of(task, _METHOD.populate(task, centre, seed, doublings), seed)
        return cls(epoch, zero, jnp.zeros((), task.dtype), no, zero, runs, no)

    def begin_if_due(self, task: Task, seed: Array, rugged: Array, progress: Progress) -> Self:
        """Start a run once hopping has had its share of the evaluations."""
        ratio = jnp.where(self.leads, tuning.LEADING_EVOLUTION_RATIO, tuning.EVOLUTION_RATIO)
        hopped = progress.nfev - self.spent - tuning.evolution_delay(free_count(task))
        begun = self.idle_at(task, seed, self.runs).replace(
            rival=progress.fun,
            active=jnp.array(True),
            spent=self.spent,
            runs=self.runs + 1,
            leads=self.leads,
        )
        return select(rugged & (ratio * hopped > self.spent), begun, self)

    def reviewed(self, evolved: Array, gained: Array, reached: Array) -> Self:
        """Take in how a round ended, which was one of CMA-ES if it `evolved`."""
        return self.replace(
            leads=jnp.where(evolved, gained | reached, self.leads & ~gained),
            # A population that was large enough to return to the best minimum is used again.
            runs=self.runs - (evolved & reached & ~gained),
        )

    def ask(self, task: Task) -> Request:
        return _METHOD.ask_batch(task, self.epoch)

    def tell(self, task: Task, found: Evaluation) -> Self:
        ready, epoch = _METHOD.is_ready(self.epoch), _METHOD.tell_batch(task, self.epoch, found)
        best = epoch.best.fun
        idle = jnp.where(best < self.epoch.best.fun, 0, self.idle + ready)
        gathered = lambda share: _METHOD.gathered(found.x, share * task.width)
        spread = jnp.max(found.rank) - jnp.min(found.rank)
        over = gathered(task.eps**0.75) | (spread <= task.eps**0.6 * jnp.abs(best))
        over |= gathered(tuning.TRAILING_WIDTH) & (
            best - tuning.TRAILING_SPREADS * spread > self.rival
        )
        patient = idle < tuning.idle_generations(free_count(task)) << epoch.population.level
        spent = self.spent + tuning.BLOCK * jnp.asarray(ready, jnp.int32)
        return self.replace(epoch=epoch, idle=idle, active=~(over & ready) & patient, spent=spent)
