"""The two genetic algorithms, which differ in their genes, crossover and mutation."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend import random
from ..._backend.pool import select, take
from ..._backend.record import Record, static
from ..._model.point import Point
from ..._model.task import Task
from . import cube, scores
from .base import MAX_SIZE, Epoch, PopulationSolver, scatter
from .scores import unranked

_SELECTIONS = {"rank": scores.by_rank, "roulette": scores.by_roulette}
_PUBLISHED = {"mutation": 0.02, "selection": "roulette", "restart": False, "polish": False}


class _Parents(Record):
    chosen: Point
    elite: Point


class _GeneticAlgorithm(PopulationSolver):
    """A generation is crossover, mutation, evaluation, selection, and the return of the best."""

    size: int = static(default=40)
    crossover: Any = 0.5
    mutation: Any = 0.3
    pressure: Any = 1.8
    selection: str = static(default="rank")

    ranges: ClassVar = {
        **PopulationSolver.ranges,
        "size": (2, MAX_SIZE),
        "crossover": (0, 1),
        "mutation": (0, 1),
        "pressure": (1, 2),
    }
    choices: ClassVar = {"selection": tuple(_SELECTIONS)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size % 2:
            raise ValueError(
                f"{type(self).__name__}: parents are paired, so size must be even, not {self.size}."
            )

    def encode(self, u: Array) -> Array:
        return u

    @abc.abstractmethod
    def cross(self, task: Task, a: Point, b: Point, mates: Array, seed: Array) -> Array:
        """Return the children of the pairs where `mates` holds, and the others as they are."""

    @abc.abstractmethod
    def mutate(self, task: Task, genes: Array, mutants: Array, seed: Array) -> Array:
        """Change the rows where `mutants` holds."""

    def populate(self, task: Task, centre: Array, seed: Array, restarts: Array) -> _Parents:
        genes = self.encode(scatter(task, centre, seed, self.size))
        return _Parents(unranked(task, genes), unranked(task, genes[0]))

    def propose(self, task: Task, run: Epoch, seed: Array) -> Array:
        def chance(stream: int, count: int, probability: Array) -> Array:
            draws = random.uniform(random.fold(seed, stream), (count, 1), task.dtype)
            return (draws < probability) & (run.age > 0)

        half, chosen = self.size // 2, run.population.chosen
        a, b = (
            Point(chosen.x[part], chosen.fun[part], chosen.violation[part])
            for part in (slice(half), slice(half, None))
        )
        genes = self.cross(task, a, b, chance(0, half, self.crossover), random.fold(seed, 1))
        return self.mutate(task, genes, chance(2, self.size, self.mutation), random.fold(seed, 3))

    def absorb(self, task: Task, run: Epoch, batch: Point, seed: Array) -> _Parents:
        elite = run.population.elite.or_better(task, batch.best_row(task))
        chosen = take(batch, _SELECTIONS[self.selection](task, batch, self.pressure, seed))
        # The draws are independent, so the first slot is as good as a random one.
        slot = jnp.all(elite.beats(task, chosen)) & (jnp.arange(self.size) == 0)
        everywhere = Point(
            jnp.broadcast_to(elite.x, batch.x.shape),
            jnp.broadcast_to(elite.fun, slot.shape),
            jnp.broadcast_to(elite.violation, slot.shape),
        )
        return _Parents(select(slot, everywhere, chosen), elite)

    def gathered(self, points: Array, tolerance: Array) -> Array:
        # Mutation revives a population of clones.
        return jnp.array(False)


class BinaryGA(_GeneticAlgorithm):
    """A genetic algorithm on strings of bits, with uniform crossover and one-bit mutation.

    Its moves follow the axes and the halves, quarters and so on of the box. So it suits variables
    that interact little, and its luck depends on where the bounds lie. It is a heuristic.
    `polish`, `local`, `restart` and `patience` are common to the population solvers.

    Args:
        size: The population, an even number. A new value recompiles.
        crossover: The probability that a pair is crossed.
        mutation: The probability that an individual has one bit flipped.
        pressure: How many copies the best individual can expect, from 1 to 2.
        selection: "rank" weighs by rank. "roulette" weighs by linearly scaled value, which one
            outlier flattens. A new value recompiles.
        bits: Bits for each variable, at most 24. Without polishing they limit the accuracy. A new
            value recompiles.
        gray: Whether the bits are a Gray code. Plain binary stalls where neighbours differ in many
            bits. A new value recompiles.

    Reference: Takahashi (2007), chapter 8.

    >>> import globopt_jax as go
    >>> case = go.problems.get("hartman_3")
    >>> round(float(go.minimize(case.problem, go.BinaryGA(polish=False)).fun), 2)
    -3.86
    """

    crossover: Any = 0.6
    bits: int = static(default=16)
    gray: bool = static(default=True)

    ranges: ClassVar = {**_GeneticAlgorithm.ranges, "bits": (1, 24)}

    @classmethod
    def takahashi(cls, **options: Any) -> Self:
        """Return the method with its published settings, without restarts or polishing."""
        return cls(**{**_PUBLISHED, "gray": False, **options})

    def encode(self, u: Array) -> Array:
        level = jnp.round(u * (2**self.bits - 1)).astype(jnp.uint32)
        return level ^ (level >> 1) if self.gray else level

    def express(self, task: Task, genes: Array) -> Array:
        for shift in (1, 2, 4, 8, 16) if self.gray else ():
            genes ^= genes >> shift
        return genes.astype(jnp.int32).astype(task.dtype) / (2**self.bits - 1)

    def cross(self, task: Task, a: Point, b: Point, mates: Array, seed: Array) -> Array:
        swapped = jnp.where(mates, (a.x ^ b.x) & random.bits(seed, a.x.shape), 0)
        return jnp.concatenate([a.x ^ swapped, b.x ^ swapped])

    def mutate(self, task: Task, genes: Array, mutants: Array, seed: Array) -> Array:
        variable = random.below(seed, mutants.shape, task.n)
        bit = random.below(random.fold(seed, 0), mutants.shape, self.bits).astype(jnp.uint32)
        return genes ^ jnp.where(mutants & (variable == jnp.arange(task.n)), np.uint32(1) << bit, 0)


class RealBiasedGA(_GeneticAlgorithm):
    """A genetic algorithm on real vectors, whose crossover leans towards the better parent.

    A child lies on the line through its parents. A biased child is near the better one, and often
    beyond it, which acts as a step of descent. It is a heuristic. `polish`, `local`, `restart` and
    `patience` are common to the population solvers.

    Args:
        size: The population, an even number. A new value recompiles.
        crossover: The probability that a pair is crossed.
        mutation: The probability that an individual takes a normal step.
        pressure: How many copies the best individual can expect, from 1 to 2.
        selection: "rank" weighs by rank. "roulette" weighs by linearly scaled value, which one
            outlier flattens. A new value recompiles.
        bias: The probability that a pair's first child is biased. 0 gives the plain real GA.
        least_step, greatest_step: The range of a mutation's standard deviation, as fractions of
            the box's width. Each mutation draws its own, on a log scale.

    Reference: Takahashi (2007), chapter 8.

    >>> import globopt_jax as go
    >>> case = go.problems.get("hartman_3")
    >>> round(float(go.minimize(case.problem, go.RealBiasedGA(polish=False)).fun), 2)
    -3.86
    """

    bias: Any = 0.3
    least_step: Any = 1e-4
    greatest_step: Any = 0.3

    ranges: ClassVar = {
        **_GeneticAlgorithm.ranges,
        "bias": (0, 1),
        "least_step": (1e-30, 1e3),
        "greatest_step": (1e-30, 1e3),
    }

    @classmethod
    def takahashi(cls, **options: Any) -> Self:
        """Return the method with its published settings, without restarts or polishing."""
        return cls(**{**_PUBLISHED, "least_step": 0.05, "greatest_step": 0.05, **options})

    def cross(self, task: Task, a: Point, b: Point, mates: Array, seed: Array) -> Array:
        first, second, other, coin = (
            random.uniform(random.fold(seed, i), mates.shape, task.dtype) for i in range(4)
        )
        # Each child's place on the line, from 0 at the better parent to 1 at the worse.
        leaning = jnp.where(coin < self.bias, 1.4 * first * other - 0.2, 1.2 * first - 0.1)
        a_leads = a.beats(task, b)[:, None]
        places = (
            jnp.where(mates, jnp.where(a_leads, place, 1 - place), unchanged)
            for unchanged, place in enumerate([leaning, 1.2 * second - 0.1])
        )
        return jnp.concatenate([(1 - place) * a.x + place * b.x for place in places])

    def mutate(self, task: Task, genes: Array, mutants: Array, seed: Array) -> Array:
        size = random.log_uniform(
            random.fold(seed, 0), mutants.shape, self.least_step, self.greatest_step, task.dtype
        )
        steps = jnp.where(mutants, size, 0) * random.normal(seed, genes.shape, task.dtype)
        return cube.reflect(genes + steps)
