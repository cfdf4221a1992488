"""Every solver can be stopped after any step, saved, and carried on to the same result."""

import jax
import numpy as np
import pytest
from solvers import ENTRIES
from solvers.problem import CONVEX, problem_for
from test_contract import assert_right

import globopt_jax as go

from .common import assert_identical, rows

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("entry", ENTRIES, ids=lambda e: e.name)]


@pytest.fixture(autouse=True)
def _release_code():
    yield
    jax.clear_caches()


def test_batch_in_short_segments(entry, form, pace, tmp_path):
    def solve(**options):
        options |= {"max_evals": entry.budget, "batch_size": 2}
        return go.minimize_batch(problem_for(entry), entry.solver, args=(CONVEX,), **options)

    whole = jax.device_get(solve())
    for i in (0, 3, 4):
        assert_right(entry, CONVEX[i], rows(whole, i))
    assert not whole.success[2]
    pace(3, segments=1)
    assert np.any(solve(checkpoint=tmp_path).status == go.Status.TIME_LIMIT)
    pace(23)
    assert_identical(solve(checkpoint=tmp_path), whole)


def test_long_solve_paused_at_every_evaluation(entry, pace, tmp_path):
    def solve(**options):
        options |= {"max_evals": entry.budget, "time_limit": np.inf}
        return go.minimize(problem_for(entry), entry.solver, args=(CONVEX[0],), **options)

    pace(entry.budget)
    whole = solve()
    assert_right(entry, CONVEX[0], jax.device_get(whole))
    pace(1, segments=2)
    go.save(tmp_path / "early.npz", solve(keep_state=True))
    pace(1)
    assert_identical(solve(state=go.load(tmp_path / "early.npz").state), whole)
