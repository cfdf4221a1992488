"""Simulated annealing."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._model.point import Point
from ..._model.task import Task
from . import cube
from .base import MAX_SIZE, Epoch, PopulationSolver, scatter
from .scores import unranked


class _Chains(Record):
    walkers: Point
    previous: Array
    """The values of the latest opening samples."""
    jump: Array
    """The largest difference between successive opening samples, which scales the temperature."""
    moved: Array
    """The age at which a walker's value last changed."""


class SimulatedAnnealing(PopulationSolver):
    """A random walk that accepts a rise in value with a probability that falls as it cools.

    The walk starts from the best of some uniform samples. Their spread in value sets the unit of
    temperature, so the objective's own units do not matter. A run ends when the walk freezes. A
    step that changes the violation is taken only if it lowers it. It is a heuristic. `polish`,
    `local`, `restart` and `patience` are common to the population solvers.

    Args:
        temperature: The first temperature, in units of the samples' spread.
        cooling: The factor on the temperature at each stage.
        stage: Steps in a stage.
        samples: How many uniform samples open a run.
        radius: The largest standard deviation of a step, as a fraction of the box's width.
        steps: "mixed" draws each step's size from four decades. "cooled" shrinks it with the
            temperature, as published; then uphill moves never become rarer, and the walk freezes
            far from any minimum. A new value recompiles.
        chains: Walks that step together, which gives ask and tell a batch. A new value recompiles.

    Reference: Takahashi (2007), chapter 8, after Kirkpatrick et al. (1983).

    >>> import globopt_jax as go
    >>> case = go.problems.get("hartman_3")
    >>> round(float(go.minimize(case.problem, go.SimulatedAnnealing(polish=False)).fun), 2)
    -3.86
    """

    temperature: Any = 3.0
    cooling: Any = 0.8
    stage: Any = 100
    samples: Any = 40
    radius: Any = 0.5
    steps: str = static(default="mixed")
    chains: int = static(default=1)

    _takes_many_steps: ClassVar = True
    ranges: ClassVar = {
        **PopulationSolver.ranges,
        "temperature": (0, 1e30),
        "cooling": (0, 1),
        "stage": (1, 1e9),
        "samples": (1, 1e9),
        "radius": (0, 1e3),
        "chains": (1, MAX_SIZE),
    }
    choices: ClassVar = {"steps": ("mixed", "cooled")}

    @classmethod
    def takahashi(cls, **options: Any) -> Self:
        """Return the method as published, which does not converge. It is here for comparison."""
        published = {"cooling": 0.9, "steps": "cooled", "restart": False, "polish": False}
        return cls(**{**published, **options})

    def populate(self, task: Task, centre: Array, seed: Array, restarts: Array) -> _Chains:
        walkers = unranked(task, scatter(task, centre, seed, self.chains))
        return _Chains(walkers, walkers.fun, jnp.zeros((), task.dtype), jnp.int32(0))

    def _warmth(self, task: Task, run: Epoch) -> Array:
        stages = 1 + jnp.maximum(run.age - self.samples, 0) // self.stage
        return self.cooling ** stages.astype(task.dtype)  # type: ignore[no-any-return]

    def propose(self, task: Task, run: Epoch, seed: Array) -> Array:
        walkers, shape = run.population.walkers, (self.chains, task.n)
        if self.steps == "cooled":
            size = self._warmth(task, run)
        else:
            size = random.log_uniform(random.fold(seed, 0), (self.chains, 1), 1e-4, 1, task.dtype)
        stepped = walkers.x + self.radius * size * random.normal(seed, shape, task.dtype)
        anywhere = random.uniform(random.fold(seed, 1), shape, task.dtype)
        lost = (run.age < self.samples) | (walkers.fun == jnp.inf)
        genes = jnp.where(lost[:, None], anywhere, cube.reflect(stepped))
        return jnp.where(run.age == 0, walkers.x, genes)

    def absorb(self, task: Task, run: Epoch, batch: Point, seed: Array) -> _Chains:
        chains, opening = run.population, run.age < self.samples
        jumps = jnp.abs(batch.fun - chains.previous)
        jump = jnp.max(jumps, where=opening & (jumps < jnp.inf), initial=chains.jump)
        heat = self.temperature * self._warmth(task, run) * jnp.where(jump > 0, jump, 1)
        # The Metropolis test as a handicap on the old value, which survives a temperature of 0.
        allowed = -heat * jnp.log(random.uniform(seed, (self.chains,), task.dtype))
        handicapped = chains.walkers.replace(
            fun=chains.walkers.fun + jnp.where(opening, 0, allowed)
        )
        walkers = select(~handicapped.beats(task, batch), batch, chains.walkers)
        moved = opening | jnp.any(walkers.fun != chains.walkers.fun)
        previous = jnp.where(batch.fun < jnp.inf, batch.fun, chains.previous)
        return _Chains(walkers, previous, jump, jnp.where(moved, run.age, chains.moved))

    def gathered(self, points: Array, tolerance: Array) -> Array:
        return jnp.array(False)

    def stalled(self, task: Task, run: Epoch) -> Array:
        frozen = run.age - run.population.moved > 100 + 50 * task.n
        return frozen | ((self._warmth(task, run) < 1e-14) & (run.idle > 100 + 50 * task.n))  # type: ignore[no-any-return]
