"""Evaluated points, and the one order in which they rank."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._backend.pool import row_at, select
from .._backend.record import Record
from .task import Task


class Point(Record):
    """A point with its value and its largest violation; or several, one to a row.

    Points rank first by the violation beyond the tolerance, then by value. NaN ranks last. Every
    record of a best point so far is one of these, with any fields of its own.
    """

    x: Array
    fun: Array
    violation: Array

    def feasible(self, task: Task) -> Array:
        return self.violation <= task.constraint_tol

    def ranking(self, task: Task) -> tuple[Array, Array]:
        """Return the two keys of the order, both inf where there is no value."""
        usable = self.fun < jnp.inf
        excess = task.excess(self.violation)
        return jnp.where(usable, excess, jnp.inf), jnp.where(usable, self.fun, jnp.inf)

    def beats(self, task: Task, other: "Point") -> Array:
        """Whether this is strictly better."""
        (excess, fun), (other_excess, other_fun) = self.ranking(task), other.ranking(task)
        if not task.constrained:
            return fun < other_fun
        return (excess < other_excess) | ((excess == other_excess) & (fun < other_fun))

    def moved_to(self, other: "Point", where: ArrayLike = True) -> Self:
        """Take the place and the values of another point, if `where` holds."""
        moved = self.replace(x=other.x, fun=other.fun, violation=other.violation)
        return select(where, moved, self)

    def or_better(self, task: Task, other: "Point") -> Self:
        return self.moved_to(other, other.beats(task, self))

    def best_row(self, task: Task) -> Self:
        """Return the best row; of several, the first."""
        excess, fun = self.ranking(task)
        if task.constrained:
            fun = jnp.where(excess == jnp.min(excess), fun, jnp.inf)
        index = jnp.argmin(fun)
        return jax.tree.map(lambda a: row_at(a, index), self)  # type: ignore[no-any-return]
