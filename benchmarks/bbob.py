"""The default solver on BBOB in 10 variables, beside `cma` with restarts."""

import cma
import jax
import numpy as np

import globopt_jax as go

from . import bbob_functions as functions
from .harness import table

N = 10
BUDGET = 100_000
GOAL = 1e-8
REPEATS = 3
# The solver was tuned on the instances of seed 0.
SEED = 1

_values = jax.jit(jax.vmap(functions.value, (0, None)))


def with_cma(instance, seed):
    """Return the best value of IPOP-CMA-ES, set up as in Hansen's runs on BBOB, and its cost."""
    rng, instance, seen = np.random.default_rng(seed), jax.device_put(instance), []

    def objective(points):
        # Blocks of one size keep each new population from compiling.
        padded = np.resize(points, (-(-len(points) // 20), 20, N))
        values = np.concatenate([_values(block, instance) for block in padded])[: len(points)]
        seen.extend(values)
        return list(values)

    half = functions.HALF_WIDTH
    options = {"bounds": [-half, half], "maxfevals": BUDGET, "ftarget": GOAL, "seed": seed + 1}
    options |= {"verbose": -9, "eval_final_mean": False}
    start = lambda: rng.uniform(-4, 4, N)
    cma.fmin2(None, start, 2, options, restarts=9, parallel_objective=objective)
    return min(seen[:BUDGET]), min(len(seen), BUDGET)


def run() -> None:
    instances = functions.instances(N, REPEATS, SEED)
    solve = lambda instance, key: go.minimize(
        functions.problem(N), args=(instance,), key=key, max_evals=BUDGET
    )
    keys = jax.random.split(jax.random.key(SEED), len(instances.which))
    ours = jax.device_get(jax.jit(jax.vmap(solve))(instances, keys))
    rows = (functions.Instance(*row) for row in zip(*instances, strict=True))
    best, cost = np.transpose([with_cma(instance, i) for i, instance in enumerate(rows)])

    columns = (ours.fun <= GOAL, ours.nfev, ours.ngev, best <= GOAL, cost)
    means = np.reshape(columns, (len(columns), -1, REPEATS)).mean(axis=2).T
    cells = lambda row: [f"{v:.2f}" if i % 3 == 0 else f"{v:,.0f}" for i, v in enumerate(row)]
    table(
        f"BBOB in {N} variables: the share of {REPEATS} instances solved to {GOAL:g}",
        ["", "Default solver", "Evaluations", "With gradients", "`cma`", "Evaluations"],
        [
            *([f.__name__, *cells(row)] for f, row in zip(functions.FUNCTIONS, means, strict=True)),
            ["Sum", *cells(means.sum(axis=0))],
        ],
    )
    missed = ours.fun > GOAL
    print(
        f"\n`cma` stops at the goal, and ours is not told it. Of our {missed.sum()} unsolved runs, "
        f"{np.sum(missed & ours.success)} said CONVERGED."
    )
