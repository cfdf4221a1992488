"""The time to an answer, from a cold start and after an edit, beside the first release's."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import release
from .harness import duration, ratio, table
from .latency_worker import CASES

WORKER = Path(__file__).with_name("latency_worker.py")
MOMENTS = ["Cold", "After an edit", "New process, with the cache, edited", "The same call again"]


def in_fresh_process(package: Path, case: str, cache: str, versions: str) -> dict:
    environment = {**os.environ, "PYTHONPATH": str(package)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, str(WORKER), case, cache, *versions]
    return json.loads(subprocess.check_output(command, env=environment))


def timings(package: Path, case: str) -> tuple[list[float], float, list[float]]:
    """Return the seconds at each moment, those of the model alone, and the minima found."""
    plain = in_fresh_process(package, case, "", "0123")
    with tempfile.TemporaryDirectory() as cache:
        in_fresh_process(package, case, cache, "0")
        cached = in_fresh_process(package, case, cache, "4")
    cold, *edits = plain["seconds"]
    seconds = [cold, float(np.median(edits)), cached["seconds"][0], plain["again"]]
    return seconds, float(np.median(plain["alone"])), plain["values"] + cached["values"]


def run() -> None:
    rows = []
    for case in CASES:
        ours, alone, values = timings(release.CHECKOUT, case)
        first, _, first_values = timings(release.path(), case)
        np.testing.assert_allclose(values, first_values, rtol=1e-5)
        cells = [
            f"{duration(now)} against {duration(then)}: {ratio(then / now)}"
            for now, then in zip(ours, first, strict=True)
        ]
        rows.append([case, *cells, f"{duration(alone)}: {ratio(ours[1] / alone)}"])
    header = ["", *MOMENTS, "JAX alone, and an edit over that"]
    table("Wall time to the answer against the first release's, and the gain", header, rows)
