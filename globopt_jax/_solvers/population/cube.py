"""The unit cube in which populations live, and its map to the points of a problem."""

import jax.numpy as jnp
from jax import Array

from ..._model.task import Task


def reflect(u: Array) -> Array:
    """Fold points back into the cube, however far outside they are."""
    return jnp.abs(u - 2 * jnp.floor(0.5 * u + 0.5))


def integer_values(task: Task) -> Array:
    """Return how many integers the range of each coordinate holds."""
    return task.width + 1


def to_point(task: Task, u: Array) -> Array:
    """Map the cube onto the box, giving each value of an integer variable an equal share."""
    if task.integer is None:
        return task.from_unit(u)
    whole = jnp.minimum(task.lower + jnp.floor(u * integer_values(task)), task.upper)
    return jnp.where(task.integer_mask, whole, task.from_unit(u))


def to_cube(task: Task, x: Array) -> Array:
    u = (x - task.lower) / jnp.where(task.width > 0, task.width, 1)
    if task.integer is None:
        return u
    return jnp.where(task.integer_mask, (x - task.lower + 0.5) / integer_values(task), u)
