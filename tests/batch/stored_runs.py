"""The runs whose files are kept in `samples`, and the script that wrote them.

To add the samples of a new release, run this from the top of its checkout:

    PYTHONPATH=tests python -m batch.stored_runs tests/batch/samples/runs-N.tar.xz

All were written under Python 3.11 and `JAX_VERSION`; those of format 1 by commit 2394019.
"""

import math
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from solvers import ENTRIES
from solvers.problem import CONVEX, RIPPLED, problem_for

import globopt_jax as go

JAX_VERSION = "0.10.2"
# The shares of an unbroken run's evaluations at which its state is saved.
SHARES = (0.02, 0.3, 0.7)
STUDY_SOLVERS = {"cmaes": go.CMAES(), "direct": go.Direct()}
LANES = np.array([RIPPLED, CONVEX[0], RIPPLED])


def rastrigin(**options):
    """The default solver on a problem so rugged that it turns to CMA-ES."""
    fun = lambda x: jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))
    return go.minimize(go.Problem(fun, [-5.0] * 4, [5.0] * 4), keep_state=True, **options)


def long_proof(checkpoint, **options):
    (entry,) = (entry for entry in ENTRIES if entry.name == "interval")
    problem = problem_for(entry)
    return go.minimize(problem, entry.solver, args=(RIPPLED,), checkpoint=checkpoint, **options)


def black_box(checkpoint, **options):
    problem = go.Problem(go.blackbox(lambda x: math.cosh(x[0] - 1) + x[1] ** 4), [-3, -3], [4, 4])
    return go.minimize(problem, go.BFGS(), checkpoint=checkpoint, **options)


def slow_batch(checkpoint, **options):
    """A batch whose instances take so long that a time limit leaves them half done."""
    (entry,) = (entry for entry in ENTRIES if entry.name == "default")
    solver, budget = go.BasinSearch(patience=1e6), 2_000_000
    options |= {"max_evals": budget, "checkpoint": checkpoint}
    return go.minimize_batch(problem_for(entry), solver, args=(LANES,), **options)


def study(name, path, trials):
    """Open a study, add some trials to it, and return it."""
    space = {"a": go.Uniform(-2, 2), "b": go.LogUniform(0.01, 10)}
    opened = go.Study(space, STUDY_SOLVERS[name], path=path)
    for _ in range(trials):
        (trial,) = opened.ask(1)
        opened.tell([trial], [(trial.params["a"] - 1) ** 2 + math.log(trial.params["b"]) ** 2])
    return opened


def write(folder):
    for entry in ENTRIES:
        instance = RIPPLED if entry.is_global else CONVEX[0]

        def solve(budget, entry=entry, instance=instance):
            options = {"args": (instance,), "max_evals": budget, "keep_state": True}
            return go.minimize(problem_for(entry), entry.solver, **options)

        whole = solve(entry.budget)
        go.save(folder / entry.name / "whole.npz", whole.replace(state=None))
        for share in SHARES:
            go.save(folder / entry.name / f"{share}.npz", solve(math.ceil(share * whole.nfev)))
        jax.clear_caches()
    for budget in range(2_700, 3_700, 250):
        go.save(folder / "rastrigin" / f"{budget}.npz", rastrigin(max_evals=budget))
    go.save(folder / "long_proof.npz", long_proof(folder / "long_proof", max_evals=60))
    go.save(folder / "black_box.npz", black_box(folder / "black_box", max_evals=6))
    go.save(folder / "slow_batch.npz", slow_batch(folder / "slow_batch", time_limit=0.05))
    for name in STUDY_SOLVERS:
        study(name, folder / f"{name}-half.db", 40)
        study(name, folder / f"{name}-whole.db", 80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        write(Path(scratch))
        for path in sorted(Path(scratch).iterdir()):
            archive.add(path, path.name)
