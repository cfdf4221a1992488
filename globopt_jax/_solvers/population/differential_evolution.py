"""Differential evolution."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import select, take
from ..._backend.record import Record, static
from ..._model.point import Point
from ..._model.task import Task
from .base import MAX_SIZE, Epoch, PopulationSolver, scatter
from .scores import duel, unranked

# How fast the typical rates follow those that succeed.
_LEARNING = 0.1


class _Population(Record):
    members: Point
    retired: Array
    """The last member that each slot replaced. Differences to these point the way of progress."""
    mutation: Array
    crossover: Array
    """The typical rates, around which each trial draws its own."""


class DifferentialEvolution(PopulationSolver):
    """Challenge each member with a trial built from the differences between other members.

    The differences take on the shape and scale of the landscape, so there is no step size to set.
    It is a heuristic, and the first to try on a rough or constrained problem of up to about 20
    variables. `polish`, `local`, `restart` and `patience` are common to the population solvers.

    Args:
        size: The population. The default grows with the number of variables, from 20 to 100. A new
            value recompiles.
        mutation: The factor on a difference, F. None learns it from the trials that succeed.
        crossover: The probability that a coordinate comes from the mutant, CR. None learns it.
        strategy: Where a difference is added. "current-to-pbest" is on the way from the member to
            a good one, "rand" at a random member, and "best" at the best. A new value recompiles.

    Reference: Storn and Price (1997). The default strategy and the learning follow Zhang and
    Sanderson (2009), with the best of eight random members in place of a sort.

    >>> import globopt_jax as go
    >>> case = go.problems.get("shekel_10")
    >>> round(float(go.minimize(case.problem, go.DifferentialEvolution()).fun), 3)
    -10.536
    """

    size: int | None = static(default=None)
    mutation: Any = None
    crossover: Any = None
    strategy: str = static(default="current-to-pbest")

    ranges: ClassVar = {
        **PopulationSolver.ranges,
        "size": (4, MAX_SIZE),
        "mutation": (0, 2),
        "crossover": (0, 1),
    }
    choices: ClassVar = {"strategy": ("current-to-pbest", "rand", "best")}

    def prepare(self, task: Task, max_evals: int) -> Self:
        size = self.size or min(max(8 * task.n, 20), 100)
        return super().prepare(task, max_evals).replace(size=size)

    def populate(self, task: Task, centre: Array, seed: Array, restarts: Array) -> _Population:
        assert self.size is not None
        genes, half = scatter(task, centre, seed, self.size), jnp.array(0.5, task.dtype)
        # Runs take turns to expect variables that interact, and variables that do not.
        crossover = jnp.where(restarts % 2 == 0, 0.9, 0.3).astype(task.dtype)
        return _Population(unranked(task, genes), genes, half, crossover)

    def _rates(self, task: Task, run: Epoch) -> tuple[Array, Array]:
        """Return each trial's mutation factor and crossover probability."""
        typical, shape = run.population, run.population.members.fun.shape
        seed = random.fold(run.seed, -1 - run.age)
        u, v = (2 * random.uniform(random.fold(seed, i), shape, task.dtype) - 1 for i in range(2))
        # Rational stand-ins for Cauchy and normal quantiles, which cost a tenth as much.
        mutation = jnp.clip(jnp.abs(typical.mutation + 0.15 * u / (1 - u * u)), 0.05, 1)
        crossover = jnp.clip(typical.crossover + 0.12 * v / (1 - 0.5 * v * v), 0, 1)
        return (
            mutation if self.mutation is None else jnp.full(shape, self.mutation, task.dtype),
            crossover if self.crossover is None else jnp.full(shape, self.crossover, task.dtype),
        )

    def propose(self, task: Task, run: Epoch, seed: Array) -> Array:
        members, x = run.population.members, run.population.members.x
        size = len(x)

        def draw(stream: int, count: int = size) -> Array:
            return random.below(random.fold(seed, stream), (size,), count)

        mutation, crossover = (rate[:, None] for rate in self._rates(task, run))
        first = draw(0)
        second = first + 1 + draw(1, size - 1)
        second = jnp.where(second < size, second, second - size)
        other = take(x, second)
        if self.strategy == "rand":
            base = take(x, draw(2))
        elif self.strategy == "best":
            base = members.best_row(task).x
        else:
            rivals = [draw(8 + i) for i in range(8)]
            while len(rivals) > 1:
                rivals = [*rivals[2:], duel(task, members, *rivals[:2])]
            base = x + mutation * (take(x, rivals[0]) - x)
            other = jnp.where(draw(2, 2)[:, None] > 0, take(run.population.retired, second), other)
        mutant = base + mutation * (take(x, first) - other)
        mutant = jnp.where(mutant < 0, x / 2, jnp.where(mutant > 1, (x + 1) / 2, mutant))
        crossed = random.uniform(random.fold(seed, 3), x.shape, task.dtype) < crossover
        crossed |= draw(4, task.n)[:, None] == jnp.arange(task.n)
        return jnp.where(crossed & (run.age > 0), mutant, x)

    def absorb(self, task: Task, run: Epoch, batch: Point, seed: Array) -> _Population:
        old = run.population
        mutation, crossover = self._rates(task, run)
        won = batch.beats(task, old.members) & (run.age > 0)
        gain = won.astype(task.dtype)

        def learn(typical: Array, rates: Array, weights: Array) -> Array:
            mean = jnp.sum(weights * rates) / jnp.sum(weights)
            return jnp.where(jnp.isfinite(mean), typical + _LEARNING * (mean - typical), typical)

        return _Population(
            members=select(~old.members.beats(task, batch), batch, old.members),
            retired=select(won, old.members.x, old.retired),
            # Small factors succeed more often and gain less, so large ones count for more.
            mutation=learn(old.mutation, mutation, gain * mutation),
            crossover=learn(old.crossover, crossover, gain),
        )
