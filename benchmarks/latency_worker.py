"""Solve versions of one model in turn, with whichever globopt_jax is on the path, and time each.

Arguments: the case, a folder for JAX's cache or "", and the versions. Prints JSON.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import globopt_jax as go

T = np.linspace(0, 5, 64)
CURVES = 2 * np.exp(-T / 1.3) + 0.5 + np.random.default_rng(0).normal(0, 0.01, (100, len(T)))
# Each version of a model has another of these terms, so that its formula differs.
TERMS = [lambda u: u, lambda u: u * u, jnp.sin, lambda u: 1 / (1 + u * u), lambda u: jnp.exp(-u)]


def decay(term):
    residuals = lambda x, y: x[0] * jnp.exp(-T / x[1]) + x[2] + 0.001 * term(x[0]) - y
    return go.LeastSquares(residuals, [0, 0.1, -1], [5, 10, 1]), (CURVES[0],)


def hs71(term):
    problem = go.Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2] + 0.1 * term(x[1]),
        [1] * 4,
        [5] * 4,
        ineq=lambda x: 25 - jnp.prod(x),
        eq=lambda x: jnp.sum(x**2) - 40,
    )
    return problem, ()


CASES = {
    "A fit": (decay, lambda problem, args: go.minimize(problem, args=args)),
    "100 fits": (decay, lambda problem, _: go.minimize_batch(problem, args=(CURVES,))),
    "A design": (hs71, lambda problem, _: go.minimize(problem)),
    "A proof": (hs71, lambda problem, _: go.minimize(problem, go.IntervalSearch())),
}


def solved(solve, problem, args):
    began = time.perf_counter()
    result = jax.device_get(solve(problem, args))
    assert np.all(result.success)
    return time.perf_counter() - began, float(np.sum(result.fun))


def model_alone(problem, args):
    """Return the seconds that JAX needs to trace and compile the functions with their Jacobians."""
    is_fit = isinstance(problem, go.LeastSquares)
    parts = [problem.residuals] if is_fit else [problem.fun, problem.ineq, problem.eq]
    whole = lambda x, *args: [(f(x, *args), jax.jacfwd(f)(x, *args)) for f in parts]
    began = time.perf_counter()
    jax.block_until_ready(jax.jit(whole)(np.array(problem.upper, float), *args))
    return time.perf_counter() - began


def main(case, cache, *versions):
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    jax.block_until_ready(jnp.zeros(1) + 1)  # Neither side should pay for starting XLA.
    build, solve = CASES[case]
    problems = [build(TERMS[int(version)]) for version in versions]
    seconds, values = zip(*(solved(solve, *problem) for problem in problems), strict=True)
    again = min(solved(solve, *problems[-1])[0] for _ in range(3))
    alone = [model_alone(*problem) for problem in problems[1:]]
    json.dump({"seconds": seconds, "values": values, "again": again, "alone": alone}, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
