"""DIRECT on Hartman 6, shifted differently in each instance."""

import jax
import nlopt
import numpy as np
from scipy.optimize import direct

import globopt_jax as go
from globopt_jax.problems.box import _HARTMAN_6, _HARTMAN_WEIGHTS

from .harness import Row, compare, measure

INSTANCES = 1024
PEER_INSTANCES = 256
BUDGET = 1000
CASE = go.problems.get("hartman_6")


def shifted(shift):
    steepness, centres = _HARTMAN_6[0], _HARTMAN_6[1] + shift
    return lambda x, *_: -_HARTMAN_WEIGHTS @ np.exp(-(steepness * (x - centres) ** 2).sum(axis=1))


def with_scipy(shift, biased):
    options = {"maxfun": BUDGET, "locally_biased": biased, "vol_tol": 0, "len_tol": 0}
    result = direct(shifted(shift), [(0, 1)] * 6, **options)
    return result.fun, result.nfev


def with_nlopt(shift, algorithm):
    search = nlopt.opt(algorithm, 6)
    search.set_min_objective(shifted(shift))
    search.set_lower_bounds(0)
    search.set_upper_bounds(1)
    search.set_maxeval(BUDGET)
    search.optimize(np.full(6, 0.5))
    return search.last_optimum_value(), search.get_numevals()


def run() -> None:
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (INSTANCES, 6))
    problem = go.Problem(lambda x, s: CASE.problem.fun(x - s), np.zeros(6), np.ones(6))
    goal = CASE.minimum * (1 - 1e-3)

    def ours(name, solver):
        options = {"args": (shifts,), "max_evals": BUDGET, "progress": False}
        timing = measure(
            lambda: go.minimize_batch(problem, solver, **options), INSTANCES, compiles=True
        )
        return Row(name, timing, timing.output.nfev, timing.output.fun <= goal)

    def peer(name, solve, option):
        work = lambda: np.array([solve(shift, option) for shift in shifts[:PEER_INSTANCES]]).T
        timing = measure(work, PEER_INSTANCES, compiles=False, repeats=1)
        return Row(name, timing, timing.output[1], timing.output[0] <= goal, peer=True)

    points = np.random.default_rng(1).random((BUDGET, 6))
    values = jax.vmap(problem.fun, in_axes=(0, None))
    bare = jax.jit(lambda shifts: jax.lax.map(lambda s: values(points, s).min(), shifts))
    title = f"{INSTANCES:,} shifted Hartman 6, right to 0.1%"
    compare(
        f"The original DIRECT on {title}",
        ours('`Direct("original", polish=False)`', go.Direct("original", polish=False)),
        peer("SciPy `direct`", with_scipy, False),
        peer("NLopt `GN_ORIG_DIRECT`", with_nlopt, nlopt.GN_ORIG_DIRECT),
    )
    compare(
        f"Locally biased DIRECT on {title}",
        ours('`Direct("locally_biased", polish=False)`', go.Direct("locally_biased", polish=False)),
        peer("SciPy `direct`, locally biased", with_scipy, True),
        peer("NLopt `GN_DIRECT_L`", with_nlopt, nlopt.GN_DIRECT_L),
        ours("`Direct()`, which also descends with gradients", go.Direct()),
        Row("Bare objective", measure(lambda: bare(shifts), INSTANCES, compiles=True), BUDGET),
    )
