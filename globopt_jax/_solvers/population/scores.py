"""Evaluated individuals, their order, and how parents are drawn from them.

Nothing here sorts: a sort of the population costs more than evaluating a cheap objective.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import random
from ..._backend.pool import row_at, select
from ..._backend.record import Record
from ..._engine.progress import best_of, ranking
from ..._model.task import Task


class Scored(Record):
    """One individual, or one to a row. `fun` is inf, never NaN, where it is undefined."""

    genes: Any
    fun: Array
    violation: Array

    @classmethod
    def unknown(cls, task: Task, genes: Array) -> Self:
        """Return individuals that rank last."""
        worst = jnp.full(genes.shape[:-1], jnp.inf, task.dtype)
        return cls(genes, worst, worst if task.constrained else jnp.zeros_like(worst))

    def beats(self, task: Task, other: "Scored") -> Array:
        """Whether each is strictly better: first by excess violation, then by value."""
        if not task.constrained:
            return self.fun < other.fun
        excess, rank = ranking(task, self.fun, self.violation)
        other_excess, other_rank = ranking(task, other.fun, other.violation)
        return (excess < other_excess) | ((excess == other_excess) & (rank < other_rank))

    def or_better(self, task: Task, other: Self) -> Self:
        return select(other.beats(task, self), other, self)

    def best(self, task: Task) -> Self:
        index = best_of(task, self.fun, self.violation)
        return jax.tree.map(lambda a: row_at(a, index), self)

    def take(self, index: Array) -> Self:
        return jax.tree.map(lambda a: take(a, index), self)


def take(rows: Array, index: Array) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def duel(task: Task, scored: Scored, a: Array, b: Array, upset: Any = False) -> Array:
    """Return the index of the better of each pair, or of the worse where `upset` holds."""
    scores = scored.replace(genes=None)
    return jnp.where(scores.take(b).beats(task, scores.take(a)) ^ upset, b, a)


def by_rank(task: Task, scored: Scored, pressure: Array, seed: Array) -> Array:
    """Draw a population with weights that fall linearly with rank, from `pressure` times the mean.

    That is the law of a random duel which the better wins with probability `pressure / 2`.
    """
    size = len(scored.fun)
    a, b = (random.below(random.fold(seed, i), (size,), size) for i in range(2))
    upset = 2 * random.uniform(random.fold(seed, 2), (size,), task.dtype) > pressure
    defined = (take(scored.fun, a) < jnp.inf) & (take(scored.fun, b) < jnp.inf)
    return duel(task, scored, a, b, upset & defined)


def by_roulette(task: Task, scored: Scored, pressure: Array, seed: Array) -> Array:
    """Draw a new population with probabilities in proportion to `scaled_fitness`."""
    size = len(scored.fun)
    wheel = lax.cumsum(scaled_fitness(task, scored, pressure))
    spins = random.uniform(seed, (size,), task.dtype) * wheel[-1]
    return jnp.minimum(jnp.searchsorted(wheel, spins, side="right"), size - 1)


def scaled_fitness(task: Task, scored: Scored, pressure: Array) -> Array:
    """Return Goldberg's weights: 1 for the mean and `pressure` for the best, or 0 for the worst.

    An infeasible individual costs its violation more than the worst feasible one (Deb, 2000).
    """
    excess, cost = ranking(task, scored.fun, scored.violation)
    worst_feasible = jnp.max(cost, where=excess == 0, initial=-jnp.inf)
    cost = jnp.where(excess > 0, jnp.nan_to_num(worst_feasible, neginf=0) + excess, cost)
    finite = jnp.isfinite(cost)
    gain = jnp.mean(cost, where=finite) - cost
    most, least = (jnp.max(sign * gain, where=finite, initial=0) for sign in (1, -1))
    unit = jnp.maximum(most / (pressure - 1), least)
    weights = jnp.where((unit > 0) & (unit < jnp.inf), jnp.maximum(1 + gain / unit, 0), 1)
    return jnp.where(finite | ~jnp.any(finite), weights, 0)
