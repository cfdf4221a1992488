"""Convex functions whose derivative is no subgradient at a bound, the centre or an integer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import globopt_jax as go

from .helpers import slow, solve_all

LOWER, UPPER = np.array([0.0, -1, 0]), np.array([1.0, 1, 4])


def linear_in_disguise(x):
    """This is `x` throughout the box."""
    return jnp.array(
        [
            jnp.clip(x[0], 0, 1),
            jax.nn.relu(x[1]) - jax.nn.relu(-x[1]),
            jnp.where(x[2] > 0, jnp.where(x[2] == 2, 2, jnp.minimum(x[2], 4)), 0),
        ]
    )


def cost(x, data):
    plain, disguised, kink = data
    return plain @ x + disguised @ linear_in_disguise(x) + jnp.sum(jnp.abs(x - kink))


DATA = np.random.default_rng(0).normal(size=(100, 3, 3)) * [[2], [2], [0.5]]


def least(data, integer):
    """The cost is separable and piecewise linear, so a corner of a piece is a minimizer."""
    plain, disguised, kink = data
    inside = np.clip(kink, LOWER, UPPER)
    corners = [*zip(LOWER, UPPER, inside, strict=True)]
    points = np.array([*itertools.product(*corners[:2], range(5) if integer else corners[2])])
    return np.min(points @ (plain + disguised) + np.sum(np.abs(points - kink), axis=1))


@pytest.mark.parametrize(
    "solver", [go.Kelley(), *slow(go.Ellipsoid(convex=True), go.IntegerEllipsoid())], ids=str
)
@pytest.mark.parametrize("dtype", [np.float64, *slow(np.float32)])
def test_minimum_and_bound(solver, dtype):
    integer = isinstance(solver, go.IntegerEllipsoid)
    problem = go.Problem(cost, dtype(LOWER), dtype(UPPER), integer=[False, False, integer])
    exact = np.array([least(data, integer) for data in DATA])
    rounding = 1e-13 if dtype is np.float64 else 1e-5
    for x0 in (None, dtype(LOWER)):
        result = solve_all(problem, solver, dtype(DATA), x0=x0)
        assert np.all(result.status == go.Status.OPTIMAL)
        assert np.all(result.lower_bound <= exact + rounding)
        np.testing.assert_allclose(result.fun, exact, atol=1e-7 + 100 * rounding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [go.Kelley(), go.Ellipsoid(convex=True), go.Ellipsoid()], ids=str
)
def test_guarded_entropy_under_a_clipped_constraint(solver):
    def fun(x, tilt):
        return jnp.sum(jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0)) + tilt * x[0]

    floor = lambda x, tilt: 0.5 + 1.5 * x[1] - 2.5 * jnp.clip(x[1], 0, 1)
    tilts = np.linspace(-0.5, 6, 20)
    result = solve_all(go.Problem(fun, [0, 0], [1, 1], ineq=floor), solver, tilts, x0=[0, 0])
    exact = 0.5 * np.log(0.5) - np.exp(-1 - tilts)
    assert np.all(result.success) and np.all(result.lower_bound <= exact)
    np.testing.assert_allclose(result.fun, exact, atol=1e-6)
