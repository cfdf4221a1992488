"""`go.fit` with no guess, against SciPy started at the truth; its error bars; and NIST's values."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

import globopt_jax as go
from globopt_jax.problems import regression

from .curve_cases import CASES, GAUSSIAN, Case
from .harness import break_even, duration, measure, ratio, table

# Curves for each number of parameters. SciPy's finite differences are timed on fewer.
_COUNTS, _FEW = {4: 2000, 5: 2000, 7: 1000, 10: 600}, 100
_COVERAGE_COUNT = 3000


def _against_scipy(case: Case) -> list[Any]:
    count = _COUNTS[len(case.bounds)]
    truth, y = case.draw(count)
    jax.clear_caches()
    ours = measure(lambda: case.fit(y), count, compiles=True, repeats=1)
    exact = measure(lambda: case.scipy(truth, y), count, compiles=False, repeats=1)
    few = truth[:_FEW], y[:_FEW]
    plain = measure(lambda: case.scipy(*few, exact=False), _FEW, compiles=False, repeats=1)
    edited = dataclasses.replace(case, formula=lambda *args: 1.01 * case.formula(*args))
    start = time.perf_counter()
    edited.fit(y[0])
    after_edit = time.perf_counter() - start
    return [
        f"{case.is_as_good(case.params_of(ours.output), exact.output, y).mean():.2%} of {count:,}",
        duration(ours.cpu),
        f"{duration(exact.cpu)} ({ratio(exact.cpu / ours.cpu)})",
        f"{duration(plain.cpu)} ({ratio(plain.cpu / ours.cpu)})",
        duration(ours.setup),
        duration(after_edit),
        break_even(ours, exact),
    ]


def coverage(kind: str, count: int = _COVERAGE_COUNT) -> dict[str, float]:
    """Return how often one standard error of a peak's parameters covers the truth."""
    rng = np.random.default_rng(1)
    # The truth keeps clear of the bounds, at which no error bar is symmetric.
    truth = rng.uniform([2, 3, 0.7, 0.3], [4, 7, 1.5, 0.7], (count, 4))
    means, options, bounds = GAUSSIAN.values(truth), dict[str, Any](), GAUSSIAN.bounds
    y = rng.normal(means, 0.1)
    if kind == "missing":
        y[rng.random(y.shape) < 0.5] = np.nan
    elif kind == "weights":
        options["sigma"] = rng.uniform(0.02, 0.3, y.shape)
        y = rng.normal(means, options["sigma"])
    elif kind == "poisson":
        truth, options["loss"] = truth * [10, 1, 1, 10], kind
        y, bounds = rng.poisson(10 * means), {**bounds, "a": (0, None), "c": (0, None)}
    else:
        y += (rng.random(y.shape) < 0.1) * rng.normal(0, 2, y.shape)
        options.update(loss=kind, loss_scale=0.15)
    fit = go.fit(GAUSSIAN.model, GAUSSIAN.x, y, bounds, **options)
    return {
        name: float(np.mean(np.abs(fit.params[name] - true) <= fit.stderr[name]))
        for name, true in zip(bounds, truth.T, strict=True)
    }


def nist_digits(case: Any) -> tuple[float, float]:
    """Return the correct digits of the worst parameter and standard deviation, from the box."""
    (t, y), problem = case.args, case.problem
    # The cases hold residuals, which at y = 0 are the model.
    model = lambda t, b: problem.fun.residuals(b, t, 0)
    x = t if t.ndim == 1 else tuple(t)
    fit = go.fit(model, x, y, {"b": (problem.lower, problem.upper)})
    # Like components may come in any order, which sorting removes from the comparison.
    found = (np.sort(a["b"]) for a in (fit.params, fit.stderr))
    certified = (np.sort(a) for a in (case.minimizers[0], case.standard_errors))
    errors = [np.max(np.abs(a / b - 1)) for a, b in zip(found, certified, strict=True)]
    params, deviations = -np.log10(np.maximum(errors, 1e-11))
    return params, deviations


def run() -> None:
    header = ["", "As good as SciPy", "CPU", "SciPy, exact Jacobian", "SciPy, differences"]
    table(
        "Curve fits: go.fit with no guess; least_squares from the truth (times ours)",
        [*header, "Compiling", "One curve after an edit", "Break-even"],
        [[name, *_against_scipy(case)] for name, case in CASES.items()],
    )
    kinds = ["missing", "weights", "poisson", "huber", "soft_l1", "cauchy"]
    table(
        f"One standard error covers the truth, in {_COVERAGE_COUNT:,} curves",
        ["", *GAUSSIAN.bounds],
        [[kind, *(f"{share:.1%}" for share in coverage(kind).values())] for kind in kinds],
    )
    table(
        "NIST's certified values from the boxes alone: correct digits",
        ["", "Parameters", "Standard deviations"],
        [[case.name, *(f"{d:.1f}" for d in nist_digits(case))] for case in regression.CASES],
    )
