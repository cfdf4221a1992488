"""The best point so far, judged by interval values alone."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import row_at, select
from ..._backend.record import Record
from ..._model.point import Point
from ..._model.task import Task
from ...interval._arithmetic.arithmetic import Interval


class Tolerances(Record):
    atol: Array
    rtol: Array
    eq_tol: Array

    def gap(self, fun: Array) -> Array:
        """The gap that counts as closed at this value."""
        return self.atol + self.rtol * jnp.where(jnp.abs(fun) < jnp.inf, jnp.abs(fun), 0)


class Trials(NamedTuple):
    """Points, one to a column, with enclosures of the functions there, and which are paid for."""

    points: Array
    values: Interval
    paid: Array


class Incumbent(Point):
    """A point, with upper bounds on its value and on its violation.

    A feasible set without interior may hold no float. So a point that misses an inequality by no
    more than `eq_tol` counts too, but is not `proved`, and gives way to one that is.

    Attributes:
        rank: The value, plus half a gap unless `proved`; inf if the point does not count.
    """

    rank: Array
    proved: Array

    @classmethod
    def none(cls, x: Array) -> Self:
        worst = jnp.array(jnp.inf, x.dtype)
        return cls(x, worst, worst, worst, jnp.array(False))

    def challenged(
        self, task: Task, tolerances: Tolerances, points: Array, values: Interval, paid: Array
    ) -> Self:
        """The best of this point and the `paid` columns of `points`.

        The rows of `values` enclose the objective, the inequalities and the equalities.
        """
        fun = jnp.where(paid, values.upper[0], jnp.inf)
        violation, rank, proved = jnp.zeros_like(fun), fun, fun < jnp.inf
        order = rank
        if task.constrained:
            split = 1 + task.constraint_counts[0]
            excess = jnp.max(values.upper[1:split], axis=0, initial=0)
            violation = jnp.maximum(excess, jnp.max(values[split:].magnitude, axis=0, initial=0))
            violation = jnp.where(proved, violation, jnp.inf)
            counts = violation <= jnp.minimum(tolerances.eq_tol, task.constraint_tol)
            proved = counts & (excess <= 0)
            rank = jnp.where(proved, fun, jnp.where(counts, fun + tolerances.gap(fun) / 2, jnp.inf))
            order = jnp.where(jnp.any(counts), rank, violation)
        best = jnp.argmin(order)
        rival = type(self)(*(row_at(a, best) for a in (points.T, fun, violation, rank, proved)))
        nearer = (
            (self.rank == jnp.inf) & (rival.violation <= self.violation) & (rival.fun < jnp.inf)
        )
        return select((rival.rank < self.rank) | nearer, rival, self)
