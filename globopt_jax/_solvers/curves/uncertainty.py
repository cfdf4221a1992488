"""The covariance of a fit, and the signs that it is not the best one, from its parameters alone."""

import functools
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.least_squares import DEPENDENT, column_sizes, factor, solve_damped, times, total
from ..._backend.linalg import combine, dot
from ..._backend.record import Record
from ..._engine.blocks import each
from . import losses
from .columns import Expansion, coefficients, jacobian
from .records import Values
from .samples import Samples
from .structure import Form

# The components of a solution may be interleaved. With more lags, chance reaches higher.
_FURTHER_LAGS, _FURTHER_WEIGHT = range(3, 9), 0.8


class Appraisal(Record):
    """What the data say at a solution, in the units of `Samples`.

    Attributes:
        variance: The rise in cost at one standard error from the solution.
        pattern: How far neighbouring residuals are correlated, in standard deviations of chance.
    """

    cost: Values
    variance: Values
    covariance: Values
    pattern: Values

    @classmethod
    def none(cls, xp: ModuleType, params: Values) -> Self:
        count, n = params.shape
        blank = xp.full(count, xp.nan, params.dtype)
        return cls(blank, blank, xp.full((count, n, n), xp.nan, params.dtype), blank)


@functools.partial(jax.jit, static_argnames="form")
def appraise(
    absolute_sigma: Array,
    params: Array,
    expansion: Expansion,
    samples: Samples,
    order: Array,
    active: Array,
    *,
    form: Form,
) -> Appraisal:
    rows = params, expansion, samples, order
    return each(lambda row: _appraise(form, absolute_sigma, *row), rows, active)


def _appraise(
    form: Form,
    absolute_sigma: Array,
    params: Array,
    expansion: Expansion,
    samples: Samples,
    order: Array,
) -> Appraisal:
    used = samples.weights > 0
    columns, slopes = (jnp.where(used, part, 0) for part in expansion)
    values = combine(coefficients(form, params), columns)
    if form.loss == "poisson":  # A descent may end a rounding below 0.
        values = jnp.where(values > -losses.least_mean(samples.y), jnp.maximum(values, 0), values)
    compared = form.loss, samples.scale, values, samples.y, samples.weights
    cost = total(losses.terms(*compared))
    weights = losses.reweighted(*compared)
    scores = weights * (values - samples.y)
    dof = samples.used - form.n
    if form.loss == "poisson":
        variance = spread = jnp.ones_like(cost)
    elif form.loss == "squared":
        estimate = jnp.where(dof > 0, cost / dof, jnp.inf)
        variance = spread = jnp.where(absolute_sigma, samples.unit**2, estimate)
    else:
        shares = jnp.where(used, weights / samples.weights, 0)
        scores, weights = scores * shares, jnp.asarray(samples.weights)
        variance, spread = _sandwich(scores, losses.curvature(*compared) * shares**2, samples, dof)
    triangle, _ = factor(jacobian(form, (columns, slopes), params) * weights)
    covariance = _covariance(triangle, spread)
    pattern = _pattern(form, scores.at[order].get(mode="promise_in_bounds"), samples)
    return Appraisal(cost, variance, jnp.where(jnp.isfinite(cost), covariance, jnp.nan), pattern)


def _sandwich(scores: Array, slopes: Array, samples: Samples, dof: Values) -> tuple[Array, Array]:
    """Return the scale of the cost and that of the covariance for an M-estimate.

    This is the sandwich for errors of one distribution, with the correction for few samples of
    Huber (1973). It averages the scores over the curve. Taken sample by sample, the few on a
    narrow peak would give errors that are too small.
    """
    mean = total(slopes) / samples.used
    scatter = times(slopes, slopes) / samples.used / mean**2 - 1
    correction = 1 + (1 - dof / samples.used) * scatter
    variance = correction**2 * times(scores, scores) / dof / mean
    variance = jnp.where((dof > 0) & (mean > 0), variance, jnp.inf)
    return variance, variance / jnp.abs(mean)


def _covariance(triangle: Array, variance: Array) -> Array:
    """Return `variance * inv(R.T @ R)`, with inf for each parameter that is not determined.

    A ridge at the level of rounding makes the matrix regular. A parameter is undetermined if the
    ridge then accounts for much of its variance.
    """
    triangle = jnp.pad(triangle, [(0, 0), (0, 1)])
    sizes, ridge = column_sizes(triangle), DEPENDENT * jnp.finfo(triangle.dtype).eps
    _, axes = solve_damped(triangle / jnp.append(sizes, 1), jnp.full_like(sizes, ridge))
    inverse = jnp.sum(axes[:, :, None] * axes[:, None, :], axis=0)
    undetermined = dot(ridge * inverse, ridge * inverse) > 0.1 * jnp.sum(axes**2, axis=0)
    undetermined |= jnp.isinf(variance)
    errors = jnp.sqrt(variance) / sizes
    covariance = errors[:, None] * inverse * errors
    return jnp.where(undetermined[:, None] | undetermined, jnp.inf, covariance)


def _pattern(form: Form, scores: Array, samples: Samples) -> Array:
    """No oscillation is uncorrelated both with its next sample and with the one after."""
    correlation = lambda lag: times(scores, jnp.roll(scores, lag)) / times(scores, scores)
    first, second = correlation(1), correlation(2)
    # Fitting itself leaves the residuals slightly anticorrelated.
    largest = jnp.maximum(jnp.maximum(first, second), -0.6 * jnp.minimum(first, second))
    if form.integrates:
        further = jnp.max(jnp.array([correlation(lag) for lag in _FURTHER_LAGS]))
        largest = jnp.maximum(largest, _FURTHER_WEIGHT * further)
    return largest * jnp.sqrt(samples.used)
