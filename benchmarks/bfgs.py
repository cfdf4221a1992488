"""BFGS on Rosenbrock's function in four variables, shifted differently in each instance."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import globopt_jax as go

from .harness import Row, compare, measure

INSTANCES = 8192
SCIPY_INSTANCES = 128
# Under `vmap` all instances wait for the slowest, which smaller chunks make less slow.
CHUNK = 256


def rosenbrock(x, shift):
    z = x - shift
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def with_optimistix(start, shift):
    solver = optx.BFGS(rtol=1e-8, atol=1e-8)
    solution = optx.minimise(rosenbrock, solver, start, shift, max_steps=1000, throw=False)
    return solution.value, solution.stats["num_steps"]


def with_scipy(start, shift):
    rosen, gradient = scipy.optimize.rosen, scipy.optimize.rosen_der
    result = scipy.optimize.minimize(rosen, start - shift, jac=gradient, method="BFGS")
    return result.x + shift, result.nfev


def run() -> None:
    shifts = np.random.default_rng(0).uniform(-0.3, 0.3, (INSTANCES, 4))
    starts = np.zeros_like(shifts)
    problem = go.Problem(rosenbrock)

    def row(name, timing, x, evaluations, peer=True):
        # The function has a second local minimum, which is as right for a local method.
        gradient = jax.vmap(jax.grad(rosenbrock))(np.array(x), shifts[: len(x)])
        return Row(name, timing, evaluations, np.abs(gradient).max(axis=1) < 1e-4, peer)

    options = {"args": (shifts,), "x0": starts, "progress": False}
    ours = measure(
        lambda: go.minimize_batch(problem, go.BFGS(), **options), INSTANCES, compiles=True
    )
    peer = jax.jit(jax.vmap(with_optimistix))
    optimistix = measure(lambda: peer(starts, shifts), INSTANCES, compiles=True)
    chunks = np.split(np.arange(INSTANCES), INSTANCES // CHUNK)
    in_chunks = measure(
        lambda: [peer(starts[c], shifts[c]) for c in chunks],
        INSTANCES,
        compiles=True,
    )
    scipy = measure(
        lambda: list(zip(*map(with_scipy, starts[:SCIPY_INSTANCES], shifts), strict=True)),
        SCIPY_INSTANCES,
        compiles=False,
        repeats=1,
    )
    compare(
        f"BFGS on {INSTANCES:,} shifted Rosenbrock, n = 4, to a gradient below 1e-4",
        row("`minimize_batch`", ours, ours.output.x, ours.output.nfev, peer=False),
        row("Optimistix under `vmap`", optimistix, *optimistix.output),
        row(
            f"The same in chunks of {CHUNK}",
            in_chunks,
            *map(np.concatenate, zip(*in_chunks.output, strict=True)),
        ),
        row("SciPy `minimize`", scipy, *scipy.output),
    )
