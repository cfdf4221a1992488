"""The shortest vector that a set of vectors can be mixed into."""

import jax.numpy as jnp
from jax import Array

from .linalg import dot
from .quadratic import solve_quadratic


def least_norm_weights(rows: Array, counted: Array) -> Array:
    """Minimize the norm of `weights @ rows`, over weights >= 0 whose `counted` ones sum to 1.

    With every row counted, that is the point of their convex hull nearest the origin. The rows
    should have length about 1; a zero row that is not counted takes no part.
    """
    # The weights are the multipliers of projecting the last axis onto the lifted rows' polar cone.
    lifted = jnp.concatenate([rows, counted[:, None].astype(rows.dtype)], axis=1)
    identity = jnp.eye(lifted.shape[1], dtype=rows.dtype)
    zeros = jnp.zeros(len(rows), rows.dtype)
    _, weights = solve_quadratic(identity, -identity[-1], lifted, zeros - jnp.inf, zeros)
    weights = jnp.maximum(weights, 0)
    total = dot(weights, counted)
    return weights / jnp.where(total > 0, total, 1)
