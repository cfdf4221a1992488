"""The contract's problem, whose minimum is known in closed form.

The sample states in `tests/batch/samples` were saved from it, so it must not change.
"""

import jax.numpy as jnp
import numpy as np

import globopt_jax as go

LOWER, UPPER = np.array([-1.0, -2.0]), np.array([2.0, 3.0])
CEILING = 1.25

# An instance is a shift of each variable, and the height of ripples. Without ripples the problem
# is convex, so that local and cutting methods qualify.
CONVEX = np.array([[0.3, -0.6, 0], [0.9, 0.1, 0], [np.nan, 0, 0], [-0.4, 1.7, 0], [5, 0.2, 0]])
# It has a minimum in each of a dozen basins. The centre of the box is not in the lowest.
RIPPLED = np.array([-1.0, -1.3, 4.0])


def residuals(x, instance):
    offset = x - instance[: len(x)]
    weights = jnp.array([1.0, 2.0], x.dtype)[: len(x)]
    return jnp.concatenate([weights * offset, instance[2] * jnp.sin(3 * offset), jnp.ones(1)])


def problem_for(entry, lower=LOWER, upper=UPPER, residuals=residuals):
    return go.LeastSquares(
        residuals,
        lower[: entry.n],
        upper[: entry.n],
        ineq=(lambda x, instance: x[-1] - CEILING) if entry.constrained else None,
        integer=np.arange(entry.n) == 0 if entry.integer else None,
    )


def value(x, instance):
    n = x.shape[-1]
    offset = x - instance[:n]
    return 1 + np.sum((offset * [1, 2][:n]) ** 2 + (instance[2] * np.sin(3 * offset)) ** 2, axis=-1)


def minimum(entry, instance):
    x = np.clip(instance[:2], LOWER, UPPER)[: entry.n]
    if entry.constrained:
        x[-1] = min(x[-1], CEILING)
    if entry.integer:
        x[0] = np.round(x[0])
    return value(x, instance)
