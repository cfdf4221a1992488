"""The uncertainty of a least-squares fit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model.problem import LeastSquares
from .._model.task import Need, Task
from .._model.validation import make_task


def covariance(
    problem: LeastSquares, x: Any, *, args: Any = (), absolute_sigma: bool = False
) -> Array:
    """Estimate the covariance of the parameters of a fit at its minimum `x`, as `curve_fit` does.

    The estimate is `s**2 * inv(J.T @ J)`, with `J` the Jacobian of the residuals and `s**2` their
    sum of squares per degree of freedom. It assumes independent errors of equal variance, and a
    model that is nearly linear around `x`. It ignores constraints, and bounds other than those that
    fix a variable, whose variance is 0. Where the data do not determine every parameter, all other
    entries are inf. With `absolute_sigma` the residuals are taken to be divided by their true
    standard deviations, and `s` is 1.

    The result is an n by n matrix; a pytree `x` is flattened in the order of `jax.tree.leaves`.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> mean = go.LeastSquares(lambda x: x - jnp.array([1.0, 2.0, 3.0]), 0, 9)
    >>> round(float(go.covariance(mean, 2.0)[0, 0]), 4)
    0.3333
    """
    if not isinstance(problem, LeastSquares):
        raise TypeError("covariance needs residuals. State the problem as LeastSquares.")
    if x is None:
        raise ValueError("covariance needs the fitted parameters. Pass the x of a result.")
    return _covariance(make_task(problem, args, x), absolute_sigma)  # type: ignore[no-any-return]


@jax.jit
def _covariance(task: Task, absolute_sigma: Array) -> Array:
    found = task.evaluate(task.x0, Need.JACOBIAN)
    free = task.width > 0
    jacobian = jnp.where(free, found.jacobian, 0)
    # With unit columns, the rank does not depend on the units of the parameters.
    peak = jnp.max(jnp.abs(jacobian), axis=0)
    peak = jnp.where(peak > 0, peak, 1)
    stacked = jnp.concatenate([jacobian / peak, jnp.diag(~free).astype(task.dtype)])
    _, singular, basis = jnp.linalg.svd(stacked, full_matrices=False)
    root = basis / singular[:, None] / peak
    freedom = len(jacobian) - jnp.sum(free)
    variance = jnp.where(absolute_sigma, 1, found.fun / freedom)
    estimate = variance * jnp.matmul(root.T, root, precision="highest")
    singular_floor = 4 * task.n * task.eps * singular[0]
    undetermined = (singular[-1] <= singular_floor) | ((freedom <= 0) & ~absolute_sigma)
    return jnp.where(free[:, None] & free, jnp.where(undetermined, jnp.inf, estimate), 0)
