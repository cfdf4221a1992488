"""The default solver on MINLPLib. `MINLPLIB` names the file of instances, as for `minlplib`."""

import json
import os
from pathlib import Path

import jax
import numpy as np

import globopt_jax as go

from .harness import duration, table
from .minlplib_worker import problem_of

SECONDS = 20
RTOL, ATOL = 1e-4, 1e-6


def _search(instance):
    """Return the seconds until the best known value, or inf, and the result."""
    result = go.minimize(problem_of(instance), time_limit=SECONDS, history=True)
    jax.clear_caches()
    goal, history = instance["f_star"] + ATOL + RTOL * abs(instance["f_star"]), result.history
    reached = (history.fun <= goal) & (history.violation <= ATOL)
    return np.min(history.seconds, where=reached, initial=np.inf), jax.device_get(result)


def run() -> None:
    if not os.environ.get("MINLPLIB"):
        print("\nSkipped minlplib_search: set MINLPLIB to the path of a JSON file of instances.")
        return
    instances = json.loads(Path(os.environ["MINLPLIB"]).read_text())
    header = ["", "Variables", "Best known value after", "Ended after", "Evaluations", "Status"]
    table(f"The default solver, with {SECONDS} s of search", header, [])
    solved = successes = 0
    for instance in instances:
        seconds, result = _search(instance)
        solved, successes = solved + (seconds < np.inf), successes + bool(result.success)
        cells = [
            instance["name"],
            instance["n"],
            duration(seconds) if seconds < np.inf else "never",
        ]
        cells += [duration(result.history.seconds[-1]), f"{result.nfev:,}"]
        print("|", " | ".join(map(str, [*cells, go.Status(result.status).name])), "|", flush=True)
    print(
        f"\nOf {len(instances)}, {solved} reach the best known value and {successes} say success."
    )
