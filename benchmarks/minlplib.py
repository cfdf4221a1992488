"""Problems of MINLPLib beside SCIP: how many are closed, and the time from problem to proof.

The instances (Bussieck, Drud and Meeraus 2003) are not part of this project. These variables of the
environment control the benchmark:

- `MINLPLIB`: the path of a JSON list of instances. Each has a `name`, `n`, `lower`, `upper`, the
  indices in `integer`, the best known value `f_star`, and as Python expressions in `x` its
  `objective` and the lists `ineq` and `eq`. The expressions are run, so the file must be trusted.
- `MINLPLIB_STRIDE`: 1 takes every instance, and the default every sixth. Each size compiles anew.
- `MINLPLIB_TABLE`: "closed" or "times" prints that table alone. The second takes the instances of
  up to 20 variables, and runs the first release too.
- `MINLPLIB_RELEASE`: a file in which to keep the first release's times for later runs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from . import minlplib_worker as worker
from . import release
from .global_solvers import Instance, scip
from .harness import duration, ratio, table

MAX_VARIABLES = 20
CLOSING_GAP = 1e-4
# The library gives ten digits, at points that meet the constraints to a tolerance.
KNOWN_TO = 1e-8


def _in_one_process(instances, package, cache, *arguments):
    """Prove the instances with the `package` in that folder, and JAX's persistent cache on."""
    output = subprocess.run(
        [sys.executable, "-P", worker.__file__, *arguments],
        input=json.dumps(instances),
        env=os.environ | {"PYTHONPATH": str(package), "JAX_COMPILATION_CACHE_DIR": cache},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return {run["name"]: run for run in map(json.loads, output.stdout.splitlines())}


def _of_same_sizes(instance):
    """A convex quadratic under linear constraints, which shares nothing else with the instance."""
    n = instance["n"]
    return instance | {
        "lower": [-2] * n,
        "upper": [2] * n,
        "objective": " + ".join(f"(x[{i}] - 1) ** 2" for i in range(n)),
        "ineq": [f"x[{k % n}] - {k + 3}" for k in range(len(instance["ineq"]))],
        "eq": [f"x[{k % n}] - 1" for k in range(len(instance["eq"]))],
    }


def _ours(instances):
    with tempfile.TemporaryDirectory() as cache:
        _in_one_process(list(map(_of_same_sizes, instances)), release.CHECKOUT, cache)
        return _in_one_process(instances, release.CHECKOUT, cache)


def _first_release(instances):
    """It compiles each model with the solver, so other models would not warm its cache."""
    with tempfile.TemporaryDirectory() as cache:
        file = Path(os.environ.get("MINLPLIB_RELEASE") or Path(cache) / "runs.json")
        runs = json.loads(file.read_text()) if file.exists() else {}
        if missing := [instance for instance in instances if instance["name"] not in runs]:
            runs |= _in_one_process(missing, release.path(), cache)
            file.write_text(json.dumps(runs))
        return runs


def _scip(instance, gap=worker.GAP):
    """Building SCIP's model counts. Translating the problem from JAX does not."""
    translated = Instance(worker.problem_of(instance))
    cpu, wall = time.process_time(), time.perf_counter()
    proved = scip(translated, gap, gap, worker.SECONDS).proved
    return {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall, "proved": proved}


def _median(runs, clock):
    """A run without a proof counts as endless."""
    return float(np.median([run[clock] if run["proved"] else np.inf for run in runs]))


def _check(instances, runs):
    for instance in instances:
        bound, known = runs[instance["name"]]["lower_bound"], instance["f_star"]
        if bound > known + KNOWN_TO * (1 + abs(known)):
            raise SystemExit(f"The bound {bound} on {instance['name']} is above the known {known}.")


def _shown(run):
    return duration(run["cpu"]) + ("" if run["proved"] else ", not proved")


def closed(instances):
    """Compiling does not count here, so any cache that JAX has been given may serve."""
    with tempfile.TemporaryDirectory() as empty:
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", empty)
        ours = _in_one_process(instances, release.CHECKOUT, cache, str(CLOSING_GAP))
    _check(instances, ours)
    pairs = [(ours[instance["name"]], _scip(instance, CLOSING_GAP)) for instance in instances]
    rows = [
        [
            *(instance["name"], instance["n"], f"{instance['f_star']:.6g}"),
            *(f"{run['fun']:.6g}", f"{run['lower_bound']:.6g}", f"{run['boxes']:,}"),
            *map(_shown, (run, peer)),
        ]
        for instance, (run, peer) in zip(instances, pairs, strict=True)
    ]
    columns = list(zip(*pairs, strict=True))
    counts = (f"{sum(run['proved'] for run in runs)} of {len(runs)}" for runs in columns)
    rows.append(["Closed", *[""] * 5, *counts])
    rows.append(["Median", *[""] * 5, *(duration(_median(runs, "cpu")) for runs in columns)])
    header = ["", "Variables", "Known", "Found", "Bound", "Boxes", "IntervalSearch", "SCIP"]
    table(f"CPU time of the search, to a gap of {CLOSING_GAP:g}", header, rows)


def times(instances):
    ours, first = _ours(instances), _first_release(instances)
    _check(instances, ours)
    columns = {
        "IntervalSearch": [ours[instance["name"]] for instance in instances],
        "First release": [first[instance["name"]] for instance in instances],
        "SCIP": list(map(_scip, instances)),
    }
    rows = [
        [instance["name"], instance["n"], *map(_shown, runs)]
        for instance, *runs in zip(instances, *columns.values(), strict=True)
    ]
    table("CPU time from problem to proof", ["", "Variables", *columns], rows)
    summary = [
        [
            name,
            f"{sum(run['proved'] for run in runs)} of {len(runs)}",
            *(duration(_median(runs, clock)) for clock in ("cpu", "wall")),
            ratio(_median(runs, "cpu") / _median(columns["IntervalSearch"], "cpu")),
        ]
        for name, runs in columns.items()
    ]
    table("Medians", ["", "Proved", "CPU", "Wall", "CPU / ours"], summary)


def run():
    if not os.environ.get("MINLPLIB"):
        print("\nSkipped minlplib: set MINLPLIB to the path of a JSON file of instances.")
        return
    instances = json.loads(Path(os.environ["MINLPLIB"]).read_text())
    stride, only = int(os.environ.get("MINLPLIB_STRIDE", 6)), os.environ.get("MINLPLIB_TABLE")
    if only != "times":
        closed(instances[::stride])
    if only != "closed":
        times([instance for instance in instances if instance["n"] <= MAX_VARIABLES][::stride])
    print("\nNo bound lies above a known value.")
