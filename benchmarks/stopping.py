"""What the default solver spends with no budget given, beside the first release."""

import collections
import json
import os
import subprocess
import sys

import numpy as np

import globopt_jax as go

from . import calibration, release, stopping_worker
from .harness import table

CALIBRATED = ("six_hump_camel", "rastrigin_2", "shubert_2")
SHORT_BUDGET = 500


def _runs(package):
    """Return the columns of each group of problems, as solved by the package in that folder."""
    output = subprocess.check_output(
        [sys.executable, "-P", stopping_worker.__file__],
        env=os.environ | {"PYTHONPATH": str(package)},
    )
    groups = collections.defaultdict(lambda: collections.defaultdict(list))
    for group, columns in map(json.loads, output.splitlines()):
        for name, column in columns.items():
            groups[group][name] += column
            groups["catalogue"][name] += column if group != "held out" else []
    return groups


def _row(group, ours, first):
    cost = lambda runs: np.exp(np.mean(np.log(runs["nfev"])))
    missed = collections.Counter(
        n for n, ok in zip(ours["name"], ours["solved"], strict=True) if not ok
    )
    return [
        group,
        len(set(ours["name"])),
        *(f"{np.mean(runs['solved']):.1%}" for runs in (ours, first)),
        *(f"{cost(runs):,.0f}" for runs in (ours, first)),
        f"{cost(ours) / cost(first):.2f}",
        f"{np.mean(ours['success']):.1%}",
        ", ".join(f"`{name}` {count}" for name, count in missed.items()),
    ]


def _calibration_row(name):
    problem = go.problems.get(name).problem
    ends = calibration.ends_of_descents(problem)
    runs = (calibration.estimates_and_truths(problem, ends, cap) for cap in (SHORT_BUDGET, None))
    return [f"`{name}`", *(f"{np.mean(column):.3f}" for pair in runs for column in pair)]


def run() -> None:
    ours, first = _runs(release.CHECKOUT), _runs(release.path())
    groups = [*stopping_worker.TOLERANCES, "catalogue", "held out"]
    header = ["", "Problems", "Solved", "First release", "Evaluations", "First release", "Ratio"]
    table(
        f"The default solver over {stopping_worker.KEYS} keys; evaluations are geometric means",
        [*header, "`success`", "Keys missed"],
        [_row(group, ours[group], first[group]) for group in groups],
    )
    table(
        f"`unexplored` and the true share, as means over {calibration.KEYS} keys",
        ["", f"After {SHORT_BUDGET} evaluations", "True", "At the stop", "True"],
        list(map(_calibration_row, CALIBRATED)),
    )
