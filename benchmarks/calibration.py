"""`Result.unexplored` beside the truth, which many descents from uniform starts measure."""

import jax
import numpy as np

import globopt_jax as go

STARTS = 4096
KEYS = 64
# Enough rows that `minima` lists all that a search has seen.
SOLVER = go.BasinSearch(max_minima=256)


def ends_of_descents(problem):
    """Return where BFGS converges from uniform starts."""
    starts = np.random.default_rng(0).uniform(
        problem.lower, problem.upper, (STARTS, len(problem.lower))
    )
    ends = jax.device_get(go.minimize_batch(problem, go.BFGS(verify=False), x0=starts))
    return ends.x[ends.success]


def estimates_and_truths(problem, ends, max_evals=None):
    """Return `unexplored` for each key, and the share of `ends` that the run did not list."""
    keys = jax.random.split(jax.random.key(0), KEYS)
    found = jax.device_get(go.minimize_batch(problem, SOLVER, key=keys, max_evals=max_evals))
    radius = 2e-3 * (problem.upper - problem.lower)
    listed = (x[:count] for x, count in zip(found.minima.x, found.minima.count, strict=True))
    seen = [np.all(np.abs(ends[:, None] - x) < radius, axis=2).any(axis=1) for x in listed]
    return found.unexplored, 1 - np.mean(seen, axis=1)
