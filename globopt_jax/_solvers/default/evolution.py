"""Runs of CMA-ES inside `BasinSearch`, for funnels too rough or too flat for a gradient."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.loop import repeat
from ..._engine.progress import Progress
from ..._model.task import Task
from ..local.descents import free_count
from ..population.cmaes import CMAES
from ..population.scores import Scored
from .proposals import BLOCK

_METHOD = CMAES(size=BLOCK, doublings=0)


def suits(task: Task) -> bool:
    """Whether it can pay. Hopping does as well in a few variables, and many would take too long."""
    return 4 <= task.n <= 100 and not task.features and not task.least_squares


class Evolution(Record):
    """One run at a time, which a spent budget can leave half done."""

    population: Any
    seed: Array
    age: Array
    best: Scored
    idle: Array
    """Generations since `best` improved."""
    rival: Array
    """The incumbent's value when the run began."""
    active: Array
    spent: Array
    """The evaluations of all runs."""

    @classmethod
    def start(cls, task: Task, seed: Array, rival: Any, active: Any, spent: Any) -> Self:
        zero, centre = jnp.int32(0), random.uniform(seed, (task.n,), task.dtype)
        return cls(
            population=_METHOD.populate(task, 0.25 + 0.5 * centre, seed, zero),
            seed=seed,
            age=zero,
            best=Scored.unknown(task, task.x0),
            idle=zero,
            rival=jnp.asarray(rival, task.dtype),
            active=jnp.asarray(active),
            spent=jnp.asarray(spent, jnp.int32),
        )

    def begin_if_due(self, task: Task, seed: Array, rugged: Array, progress: Progress) -> Self:
        """Start a run once hopping has had its chance, and keep to a third of the evaluations."""
        due = (
            rugged
            & ~self.active
            & (progress.nfev > 2_000 + 200 * free_count(task) + 3 * self.spent)
        )
        return select(due, self.start(task, seed, progress.fun, True, self.spent), self)

    def finish(self, task: Task, progress: Progress) -> tuple[Self, Progress]:
        return repeat(
            task, lambda run, t: run._breed(task, t), lambda run: run.active, self, progress
        )

    def _breed(self, task: Task, progress: Progress) -> tuple[Self, Progress]:
        run: Any = self
        genes = _METHOD.propose(task, run, self.seed)
        points = task.from_unit(_METHOD.express(task, genes))
        found, progress = progress.evaluate_many(task, points, BLOCK)
        batch = Scored(genes, found.rank, found.violation)
        best = self.best.or_better(task, batch.replace(genes=points).best(task))
        idle = jnp.where(best.fun < self.best.fun, 0, self.idle + 1)
        # Only a run that leads is worth full precision.
        tolerance = jnp.where(best.fun < self.rival, task.eps**0.6, 1e-3) * task.width
        gathered = jnp.all(jnp.abs(points - points[0]) <= tolerance)
        level = jnp.all(found.rank == best.fun)
        return self.replace(
            population=_METHOD.absorb(task, run, batch, self.seed),
            age=self.age + 1,
            best=best,
            idle=idle,
            active=~gathered & ~level & (idle < 20 + 3 * free_count(task)),
            spent=self.spent + BLOCK,
        ), progress
