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
from .proposals import BLOCK

_METHOD = CMAES(size=BLOCK, doublings=0)


def suits(task: Task) -> bool:
    """Whether it can pay. Hopping does as well in a few variables, and many would take too long."""
    return 4 <= task.n <= 100 and not task.features and not task.least_squares


class Evolution(Record):
    """One run at a time, with a rule of its own for when to end."""

    epoch: Epoch
    idle: Array
    """Generations since the best value fell."""
    rival: Array
    """The incumbent's value when the run began."""
    active: Array
    spent: Array
    """The evaluations of all runs."""

    @classmethod
    def idle_at(cls, task: Task, seed: Array) -> Self:
        zero, centre = jnp.int32(0), random.uniform(seed, (task.n,), task.dtype)
        epoch = Epoch.of(task, _METHOD.populate(task, 0.25 + 0.5 * centre, seed, zero), seed)
        return cls(epoch, zero, jnp.zeros((), task.dtype), jnp.array(False), zero)

    def begin_if_due(self, task: Task, seed: Array, rugged: Array, progress: Progress) -> Self:
        """Start a run once hopping has had its chance, and keep to a third of the evaluations."""
        due = rugged & (progress.nfev > 2_000 + 200 * free_count(task) + 3 * self.spent)
        begun = self.idle_at(task, seed).replace(
            rival=progress.fun, active=jnp.array(True), spent=self.spent
        )
        return select(due, begun, self)

    def ask(self, task: Task) -> Request:
        return _METHOD.ask_batch(task, self.epoch)

    def tell(self, task: Task, found: Evaluation) -> Self:
        epoch = _METHOD.tell_batch(task, self.epoch, found)
        best = epoch.best.fun
        idle = jnp.where(best < self.epoch.best.fun, 0, self.idle + 1)
        # Only a run that leads is worth full precision.
        tolerance = jnp.where(best < self.rival, task.eps**0.6, 1e-3) * task.width
        over = _METHOD.gathered(found.x, tolerance) | jnp.all(found.rank == best)
        active = ~over & (idle < 20 + 3 * free_count(task))
        return self.replace(epoch=epoch, idle=idle, active=active, spent=self.spent + BLOCK)
