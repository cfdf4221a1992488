"""The check of a search's claims against the problem's own functions, as JAX computes them."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record
from ..._model.point import Point
from ..._model.task import Task
from ...interval._arithmetic.arithmetic import Interval, point
from ...interval._rules import audit
from .problem_graph import traced_functions


class Evidence(Record):
    """How the enclosures compare with JAX's values at a sample, whose first point is `x`."""

    x: Array
    comparison: audit.Comparison


class Sample(Record):
    """The incumbent and some other points, one to a column, with JAX's values there."""

    points: Array
    values: Array

    @classmethod
    def taken(cls, task: Task, incumbent: Array) -> Self:
        points = audit.points_in(task.lower, task.upper)
        points = jnp.where(task.integer_mask[:, None], jnp.round(points), points)
        points = jnp.concatenate([incumbent[:, None], points[:, :-1]], axis=1)
        return cls(points, audit.in_jax(traced_functions(task), points))

    def against(self, enclosures: Interval) -> Evidence:
        """`enclosures` are the outputs of an `audit.routine` at the points."""
        return Evidence(self.points[:, 0], audit.compare(enclosures, self.values))


def is_contradicted(
    task: Task,
    check: Callable[[Interval], Interval] | Evidence,
    incumbent: Point,
    lower_bound: Array,
) -> Array:
    """Whether JAX's values, at the incumbent or at other points, refute the enclosure or the bound.

    `check` runs an `audit.routine`, or is what that gave. A proof of infeasibility is an infinite
    `lower_bound`.
    """
    if not isinstance(check, Evidence):
        sample = Sample.taken(task, incumbent.x)
        check = sample.against(check(point(sample.points)))
    found = check.comparison
    # Rounding leaves it open whether a point meets an equality.
    feasible = jnp.all(found.ceiling[1:] <= 0, axis=0) & (task.eq is None)
    unchecked = jnp.any(check.x != incumbent.x)
    return (
        jnp.any(found.contradicts)
        | jnp.any(feasible & (found.ceiling[0] < lower_bound))
        | ((jnp.any(found.is_nan[:, 0]) | unchecked) & (incumbent.fun < jnp.inf))
    )
