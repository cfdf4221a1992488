"""Evaluated individuals, their order, and how parents are drawn from them.

Nothing here sorts: a sort of the population costs more than evaluating a cheap objective.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend import random
from ..._backend.pool import take
from ..._model.point import Point
from ..._model.task import Task


def unranked(task: Task, genes: Array) -> Point:
    """Return individuals that rank last. An individual is a `Point` whose `x` is its genes."""
    worst = jnp.full(genes.shape[:-1], jnp.inf, task.dtype)
    return Point(genes, worst, worst if task.constrained else jnp.zeros_like(worst))


def duel(task: Task, scored: Point, a: Array, b: Array, upset: Any = False) -> Array:
    """Return the index of the better of each pair, or of the worse where `upset` holds."""
    return jnp.where(take(scored, b).beats(task, take(scored, a)) ^ upset, b, a)


def by_rank(task: Task, scored: Point, pressure: Array, seed: Array) -> Array:
    """Draw a population with weights that fall linearly with rank, from `pressure` times the mean.

    That is the law of a random duel which the better wins with probability `pressure / 2`.
    """
    size = len(scored.fun)
    a, b = (random.below(random.fold(seed, i), (size,), size) for i in range(2))
    upset = 2 * random.uniform(random.fold(seed, 2), (size,), task.dtype) > pressure
    defined = (take(scored.fun, a) < jnp.inf) & (take(scored.fun, b) < jnp.inf)
    return duel(task, scored, a, b, upset & defined)


def by_roulette(task: Task, scored: Point, pressure: Array, seed: Array) -> Array:
    """Draw a new population with probabilities in proportion to `scaled_fitness`."""
    size = len(scored.fun)
    wheel = lax.cumsum(scaled_fitness(task, scored, pressure))
    spins = random.uniform(seed, (size,), task.dtype) * wheel[-1]
    return jnp.minimum(jnp.searchsorted(wheel, spins, side="right"), size - 1)


def scaled_fitness(task: Task, scored: Point, pressure: Array) -> Array:
    """Return Goldberg's weights: 1 for the mean and `pressure` for the best, or 0 for the worst.

    An infeasible individual costs its violation more than the worst feasible one (Deb, 2000).
    """
    excess, cost = scored.ranking(task)
    worst_feasible = jnp.max(cost, where=excess == 0, initial=-jnp.inf)
    cost = jnp.where(excess > 0, jnp.nan_to_num(worst_feasible, neginf=0) + excess, cost)
    finite = jnp.isfinite(cost)
    gain = jnp.mean(cost, where=finite) - cost
    most, least = (jnp.max(sign * gain, where=finite, initial=0) for sign in (1, -1))
    unit = jnp.maximum(most / (pressure - 1), least)
    weights = jnp.where((unit > 0) & (unit < jnp.inf), jnp.maximum(1 + gain / unit, 0), 1)
    return jnp.where(finite | ~jnp.any(finite), weights, 0)
