"""Run the checks and the timings within a time limit, and print them as Markdown."""

import importlib.util
import itertools
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.batch import minimize_batch
from .._backend.compat import enable_x64
from .._backend.device import build_for, default_device, target_platform
from .._backend.timing import timed
from .._model.result import Result
from .._model.status import Status
from .._solvers.certified import IntervalSearch
from . import _rounding
from ._jobs import JOBS, Job

_CHECKED_INSTANCES = 100
_LARGER_SIZES = (10_000, 1_000_000)
# A larger batch is stopped then, and timed on the instances that it has finished.
_SECONDS_PER_BATCH = 6.0
_SECONDS_PER_PEER = 1.0
# Peers run in chunks, so that one slow instance does not hold up them all.
_PEER_CHUNK = {"cpu": 256, "accelerator": 2**16}
_BARE_POINTS = 16
_TOLERANCE = {"float64": 1e-5, "float32": 1e-3}
# Rounding sends a heuristic along another path, which now and then ends elsewhere.
_LEAST_AGREEMENT = 0.97


def run(minutes: float = 7.0) -> bool:
    """Check and time the library on JAX's default device, print a report, and say if all is well.

    Enclosures and their rounding pads are compared with higher precision, and the answers to 100
    instances of each main job with those of the CPU. Then the jobs are timed in both precisions, up
    to a million instances, beside the bare objective and Optimistix if that is installed.

    Args:
        minutes: No timing begins after this long. The checks always run.
    """
    deadline, device = time.perf_counter() + 60 * minutes, default_device()
    print(f"{jax.local_device_count()} x {device.device_kind}, JAX {jax.__version__}, ", end="")
    print(f"in the form for a {target_platform().upper()}")
    precisions = ["float32"] if device.platform == "tpu" else ["float64", "float32"]
    sound = True
    for name in [] if device.platform == "tpu" else precisions:  # A TPU is refused intervals.
        sound &= _check_rounding(name)

    _header("Jobs: wall time for each instance", _COLUMNS)
    skipped = 0
    for size, name, job in itertools.product(
        [_CHECKED_INSTANCES, *_LARGER_SIZES], precisions, JOBS
    ):
        if name == "float32" and isinstance(job.solver, IntervalSearch):
            continue
        if size > _CHECKED_INSTANCES and time.perf_counter() > deadline:
            skipped += 1
            continue
        with enable_x64(name == "float64"):
            sound &= _time_job(job, size, name)
    if skipped:
        print(f"\n{skipped} timings were left out for lack of time.")
    print("\nAll checks passed." if sound else "\nSOME CHECKS FAILED. Please report this table.")
    return sound


def _header(title: str, columns: Sequence[str]) -> None:
    print(f"\n### {title}\n")
    _row(columns)
    _row(["---"] * len(columns))


def _row(cells: Sequence[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _check_rounding(precision: str) -> bool:
    dtype = np.dtype(precision)
    if not _rounding.has_higher_precision(dtype):
        print(f"\nEnclosures in {precision} were not checked: this host has no wider float.")
        return True
    _header(
        f"Enclosures in {precision}", ["Function", "True values missed", "Most of the pad used"]
    )
    missed = 0
    with enable_x64(precision == "float64"):
        for finding in _rounding.check_enclosures(dtype):
            _row(
                [
                    finding.name,
                    f"{finding.missed}{' FAILED' * bool(finding.missed)}",
                    f"{finding.used:.0%}",
                ]
            )
            missed += finding.missed
    return not missed


_COLUMNS = ["Job", "Precision", "Instances", "Compiling", "Each", "Right", "Bare objective"]
_COLUMNS += ["Optimistix", "Its right", "Check"]


def _time_job(job: Job, size: int, precision: str) -> bool:
    """Print a row for one batch, and say whether its answers pass."""
    shifts, tolerance = job.shifts(size).astype(precision), _TOLERANCE[precision]

    def solve(limit: float | None = None) -> Result:
        return minimize_batch(
            job.problem,
            job.solver,
            args=(shifts,),
            max_evals=job.max_evals,
            time_limit=limit,
            progress=False,
        )

    checked = size == _CHECKED_INSTANCES
    first = timed(lambda: solve(None if checked else _SECONDS_PER_BATCH))
    result, _, seconds = timed(solve) if first.running < 1 else first
    result = jax.device_get(result)
    done = result.status != Status.TIME_LIMIT

    verdict, minimum = "", job.minimum
    if checked:
        with build_for("cpu"), jax.default_device(jax.devices("cpu")[0]):
            expected = jax.device_get(solve())
        agrees = (np.abs(result.fun - expected.fun) <= tolerance) & (
            result.success == expected.success
        )
        verdict = f"{agrees.mean():.0%} as on the CPU" + " FAILED" * bool(
            agrees.mean() < _LEAST_AGREEMENT
        )
    if minimum is None:
        minimum = float(np.min(result.fun, where=done & result.success, initial=np.inf))
    elif np.any(result.lower_bound > minimum + 1e-9):
        verdict = "a false bound: FAILED"

    def right(values: Array | np.ndarray) -> str:
        return f"{np.mean(values <= minimum + tolerance):.1%}" if len(values) else ""

    # The work of unfinished instances counts as the share of a finished one that it amounts to.
    evaluations = float(np.mean(result.nfev[done])) if done.any() else np.nan
    each = seconds * evaluations / np.sum(result.nfev, dtype=float)
    count = f"{size:,}" if done.all() else f"{done.sum():,} of {size:,}"
    cells = [
        job.name,
        precision,
        count,
        f"{first.compiling:.1f} s",
        _micro(each),
        right(result.fun[done]),
    ]
    offsets = np.linspace(0, 1, _BARE_POINTS, dtype=precision)[:, None]
    bare = lambda shift: jnp.min(jax.vmap(job.problem.fun, (0, None))(offsets + shift + 0.5, shift))
    cells.append(_micro(_time_mapped(bare, shifts)[0] * evaluations / _BARE_POINTS))
    if job.peer and importlib.util.find_spec("optimistix"):
        seconds, values = _time_mapped(job.peer, shifts)
        cells += [_micro(seconds), right(values)]
    _row([*cells, *[""] * (len(_COLUMNS) - len(cells) - 1), verdict])
    return "FAILED" not in verdict


def _time_mapped(fun: Callable[[Array], Array], shifts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the seconds for each instance under `vmap`, and the values of those that were run."""
    size = min(
        len(shifts), _PEER_CHUNK["cpu" if default_device().platform == "cpu" else "accelerator"]
    )
    compiled = jax.jit(jax.vmap(fun)).lower(shifts[:size]).compile()
    compiled(shifts[:size]).block_until_ready()
    values, began = [], time.perf_counter()
    for start in range(0, len(shifts) - size + 1, size):
        values.append(np.asarray(compiled(shifts[start : start + size])))
        if time.perf_counter() - began > _SECONDS_PER_PEER:
            break
    return (time.perf_counter() - began) / (size * len(values)), np.concatenate(values)


def _micro(seconds: float) -> str:
    return "" if np.isnan(seconds) else f"{1e6 * seconds:,.{2 if seconds < 1e-5 else 0}f} µs"
