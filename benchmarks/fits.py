"""Bootstrap fits of NIST's eckerle4, each solved globally."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy.optimize import least_squares
from scipy.stats import qmc

import globopt_jax as go

from .harness import Row, compare, measure

INSTANCES = 4096
STARTS = 32
# The peers take so long that they get only the first instances.
SCIPY_INSTANCES = 64
OPTIMISTIX_INSTANCES = 256

CASE = go.problems.get("eckerle4")
LOWER, UPPER = CASE.problem.lower, CASE.problem.upper
T, Y = CASE.args


def residuals(x, y):
    return x[0] / x[1] * np.exp(-0.5 * ((T - x[2]) / x[1]) ** 2) - y


def jacobian(x, y):
    z = (T - x[2]) / x[1]
    peak = np.exp(-0.5 * z**2) / x[1]
    return np.stack([peak, x[0] / x[1] * peak * (z**2 - 1), x[0] / x[1] * peak * z], axis=1)


def scipy_fit(y, starts):
    """SciPy at its best: bounded, scaled, with an analytic Jacobian."""
    options = {"bounds": (LOWER, UPPER), "x_scale": UPPER - LOWER, "args": (y,)}
    fits = [least_squares(residuals, start, jacobian, **options) for start in starts]
    return 2 * min(fit.cost for fit in fits), sum(fit.nfev for fit in fits)


def optimistix_fit(y, starts):
    """Optimistix has no bounds, so its runs are free to leave the box."""

    def fit(start):
        solver = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        fun = lambda x, y: CASE.problem.residuals(x, T, y)
        solution = optx.least_squares(fun, solver, start, y, max_steps=50, throw=False)
        return CASE.problem.fun(solution.value, T, y), solution.stats["num_steps"]

    values, steps = jax.vmap(fit)(starts)
    return jnp.nanmin(values), jnp.sum(steps)


def run() -> None:
    errors = residuals(CASE.minimizers[0], Y)
    ys = Y + errors - np.random.default_rng(0).choice(errors, (INSTANCES, len(Y)))
    truth = np.array([scipy_fit(y, CASE.minimizers)[0] for y in ys])
    starts = qmc.scale(qmc.Sobol(3, seed=0).random(STARTS), LOWER, UPPER)

    def row(name, timing, values, evaluations, peer=False):
        return Row(name, timing, evaluations, values <= truth[: len(values)] * (1 + 1e-6), peer)

    def ours():
        return go.minimize_batch(CASE.problem, args=(T, ys), in_axes=(None, 0), progress=False)

    def fit(y):
        return go.minimize(CASE.problem, args=(T, y))

    jax.block_until_ready(jnp.zeros(1) + 1)  # Neither side should pay for starting XLA.
    batch = measure(ours, INSTANCES, compiles=True)
    mapped = jax.jit(jax.vmap(fit))
    own_vmap = measure(lambda: mapped(ys), INSTANCES, compiles=True)
    peer = jax.jit(jax.vmap(optimistix_fit, in_axes=(0, None)))
    few = ys[:OPTIMISTIX_INSTANCES]
    optimistix = measure(lambda: peer(few, starts), len(few), compiles=True, repeats=2)
    scipy = measure(
        lambda: np.array([scipy_fit(y, starts) for y in ys[:SCIPY_INSTANCES]]).T,
        SCIPY_INSTANCES,
        compiles=False,
        repeats=1,
    )
    evaluations = int(np.mean(batch.output.nfev))
    points = qmc.scale(qmc.Halton(3, seed=0).random(evaluations), LOWER, UPPER)
    values = jax.vmap(CASE.problem.fun, in_axes=(0, None, None))
    bare = jax.jit(lambda ys: jax.lax.map(lambda y: values(points + y[0], T, y).min(), ys))
    compare(
        f"{INSTANCES:,} bootstrap fits of eckerle4",
        row("`minimize_batch`", batch, batch.output.fun, batch.output.nfev),
        row("`jit(vmap(minimize))`", own_vmap, own_vmap.output.fun, own_vmap.output.nfev),
        row(f"Optimistix under `vmap`, {STARTS} starts", optimistix, *optimistix.output, peer=True),
        row(f"SciPy `least_squares`, {STARTS} starts", scipy, *scipy.output, peer=True),
        Row("Bare objective", measure(lambda: bare(ys), INSTANCES, compiles=True), evaluations),
    )
