"""Proofs of least-squares fits at default settings: NIST's, and one with ever more data."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import globopt_jax as go

from .harness import duration, measure, ratio, table

SECONDS = 20
POINTS = (1_000, 10_000)
CURVES = 3


def nist(names=None):
    rows, proved = [], 0
    for name in names or go.problems.names("regression"):
        case = go.problems.get(name)
        options = {"args": case.args, "time_limit": SECONDS, "progress": False}
        go.minimize(case.problem, go.IntervalSearch(), max_evals=100, **options)
        began = time.process_time()
        proof = jax.device_get(go.minimize(case.problem, go.IntervalSearch(), **options))
        seconds = time.process_time() - began
        # NIST's values have eleven digits.
        if proof.lower_bound > case.minimum * (1 + 1e-10):
            raise AssertionError(f"The bound on {name} is above NIST's certified value.")
        proved += bool(proof.certified)
        sizes = len(case.problem.lower), len(case.args[1])
        ends = (f"{value:.10g}" for value in (proof.lower_bound, case.minimum, proof.fun))
        effort = f"{int(proof.nfev):,}", duration(seconds)
        rows.append([name, *sizes, "yes" if proof.certified else "no", *ends, *effort])
    header = ["", "Parameters", "Points", "Proved", "Bound", "NIST", "Found", "Boxes", "CPU"]
    table(f"NIST's fits, with {SECONDS} s each: {proved} of {len(rows)} proved", header, rows)


def _decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) + x[2] - y


def growth(sizes=POINTS):
    """The first call counts all that the size needs: tracing, compilation and search."""
    problem = go.LeastSquares(_decay, [-10, 0.1, -10], [10, 5, 10])
    rng, rows, before = np.random.default_rng(0), [], None
    for points in sizes:
        t = np.linspace(0, 4, points)
        curves = [2 * np.exp(-1.3 * t) + rng.normal(0.5, 0.05, points) for _ in range(CURVES)]
        prove = lambda y, t=t: go.minimize(problem, go.IntervalSearch(), args=(t, y))
        first = measure(lambda y=curves[0], prove=prove: prove(y), 1, compiles=False, repeats=1)
        later = measure(
            lambda c=curves, p=prove: list(map(p, c)), CURVES, compiles=False, repeats=1
        )
        if not all(proof.certified for proof in later.output):
            raise AssertionError(f"A fit of {points:,} points was not proved.")
        boxes = np.mean([proof.nfev for proof in later.output])
        times = np.array([first.cpu, later.cpu])
        ratios = ["", ""] if before is None else map(ratio, times / before)
        rows.append([f"{points:,}", f"{boxes:,.0f}", *map(duration, times), *ratios])
        before = times
    header = ["Points", "Boxes", "First call", "Later calls", "First / row above", "Later / above"]
    table("A decay with an offset, CPU time", header, rows)


def run():
    growth()
    nist()
