"""The check of a search's claims against the problem's own functions, as JAX computes them."""

import jax.numpy as jnp
from jax import Array

from ..._model.task import Task
from ...interval._arithmetic.arithmetic import point
from ...interval._programs.program import Program
from ...interval._rules import audit
from .incumbent import Incumbent
from .problem_graph import traced_functions


def is_contradicted(task: Task, program: Program, best: Incumbent, lower_bound: Array) -> Array:
    """Whether JAX's values, at the incumbent or at other points, refute the enclosure or the bound.

    `program` runs an `audit.routine`. A proof of infeasibility is an infinite `lower_bound`.
    """
    points = audit.points_in(task.lower, task.upper)
    points = jnp.where(task.integer_mask[:, None], jnp.round(points), points)
    points = jnp.concatenate([best.x[:, None], points[:, :-1]], axis=1)
    found = audit.compare(program(point(points)), audit.in_jax(traced_functions(task), points))
    # Rounding leaves it open whether a point meets an equality.
    feasible = jnp.all(found.ceiling[1:] <= 0, axis=0) & (task.eq is None)
    return (
        jnp.any(found.contradicts)
        | jnp.any(feasible & (found.ceiling[0] < lower_bound))
        | (jnp.any(found.is_nan[:, 0]) & (best.fun < jnp.inf))
    )
