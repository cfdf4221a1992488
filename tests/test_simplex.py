"""The small linear program, against SciPy's HiGHS."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from globopt_jax._backend.simplex import solve_lp

COUNT, M, N = 120, 9, 4
solve = jax.jit(jax.vmap(solve_lp))


def programs(seed, whole):
    """Whole numbers give ties, redundant rows and fixed variables."""
    rng = np.random.default_rng(seed)
    cost, rows = rng.normal(size=(COUNT, N)), rng.normal(size=(COUNT, M, N))
    limits, lower = rng.normal(size=(COUNT, M)) + 0.5, -rng.uniform(0, 3, (COUNT, N))
    parts = [cost, rows, limits, lower, lower + rng.uniform(0, 6, (COUNT, N))]
    return [np.round(part) for part in parts] if whole else parts


@pytest.mark.parametrize("whole", [False, True])
def test_agrees_with_highs_and_its_multipliers_prove_it(whole):
    cost, rows, limits, lower, upper = programs(0, whole)
    found = jax.device_get(solve(cost, rows, limits, lower, upper))
    assert 10 < found.infeasible.sum() < COUNT - 10
    assert np.all(found.multipliers >= 0)
    for i, y in enumerate(found.multipliers):
        truth = linprog(cost[i], rows[i], limits[i], bounds=np.c_[lower[i], upper[i]])
        assert found.infeasible[i] == (truth.status == 2)
        slope = y @ rows[i] + (0 if found.infeasible[i] else cost[i])
        dual = np.minimum(slope * lower[i], slope * upper[i]).sum() - y @ limits[i]
        if found.infeasible[i]:
            assert dual > 0
        else:
            assert [dual, found.bound[i], cost[i] @ found.x[i]] == pytest.approx([truth.fun] * 3)
            assert np.all(rows[i] @ found.x[i] <= limits[i] + 1e-9)


def test_warm_start_absent_rows_and_pivot_limit():
    cost, rows, limits, lower, upper = programs(1, whole=False)
    limits[:, 0], rows[:, 1, 0] = np.inf, np.nan
    cold = solve(cost, rows, limits, lower, upper)
    assert not cold.multipliers[:, :2].any()
    warm = solve(cost, rows, limits, lower, upper, cold.basis, np.zeros(COUNT, int))
    np.testing.assert_array_equal(warm.optimal, cold.optimal)
    np.testing.assert_allclose(warm.bound[cold.optimal], cold.bound[cold.optimal], atol=1e-10)
    cut_short = solve(cost, rows, limits, lower, upper, 0 * cold.basis, np.ones(COUNT, int))
    assert cut_short.optimal.sum() < cold.optimal.sum()
    assert np.all(cut_short.bound <= cold.bound + 1e-10)
