"""The small dense solvers under FDIPA and SQP, against their optimality conditions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from globopt_jax._backend.elimination import solve_saddle, whitener
from globopt_jax._backend.quadratic import solve_quadratic


def definite(rng, *shape):
    root = rng.normal(size=(*shape, shape[-1]))
    return root @ root.swapaxes(-1, -2) + 0.1 * np.eye(shape[-1])


def test_random_programs_meet_the_optimality_conditions():
    rng, count, n, m = np.random.default_rng(0), 200, 4, 9
    matrix, gradient = definite(rng, count, n), 5 * rng.normal(size=(count, n))
    rows = rng.normal(size=(count, m, n))
    rows[:, 1], rows[:, 3] = 2 * rows[:, 0], -rows[:, 2]
    inside = np.einsum("kij,kj->ki", rows, rng.normal(size=(count, n)))
    below, above = rng.exponential(size=(2, count, m)) * (np.arange(m) > 1)
    low, high = inside - np.where(np.arange(m) > 5, np.inf, below), inside + above

    one = lambda a: solve_quadratic(whitener(a[0]), *a[1:])
    x, duals = jax.device_get(jax.lax.map(one, (matrix, gradient, rows, low, high)))
    values = np.einsum("kij,kj->ki", rows, x)
    force = gradient + np.einsum("kij,kj->ki", matrix, x) + np.einsum("kij,ki->kj", rows, duals)
    assert_allclose(force, 0, atol=1e-8)
    assert np.all((low - 1e-9 <= values) & (values <= high + 1e-9))
    assert_allclose(
        np.where(duals > 1e-9, high, np.where(duals < -1e-9, low, values)), values, atol=1e-9
    )


@pytest.mark.parametrize("n", [5, 70])
def test_saddle_system_with_a_repeated_row(n):
    rng = np.random.default_rng(0)
    matrix, rows, give = definite(rng, n), rng.normal(size=(3, n)), np.array([0, 0, 0.5])
    rows[1] = rows[0]
    whole = np.block([[matrix, rows.T], [rows, -np.diag(give)]])
    rhs = whole @ rng.normal(size=(n + 3, 2))
    assert_allclose(whole @ jax.jit(solve_saddle)(matrix, rows, give, rhs), rhs, atol=1e-8)
    root = jax.jit(whitener)(matrix)
    assert_allclose(root @ matrix @ root.T, np.eye(n), atol=1e-9)
