"""One long solve, watched from the host: progress, a time limit, checkpoints and a history."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.warning import warn
from .._engine.driver import first_state
from .._engine.job import Job, State
from .._engine.single import Single
from .._engine.solver import Solver
from .._engine.storage.archive import Arrays
from .._engine.storage.folder import Folder, Schedule
from .._engine.storage.identity import digest, identify
from .._engine.storage.probes import Probes
from .._engine.storage.snapshots import read_states, write_states
from .._engine.storage.states import SavedState
from .._engine.watch import compile_notice, progress_bar, watching
from .._model.data.arguments import Arguments
from .._model.result import History, Result
from .._model.status import Status

_SNAPSHOT = "state"
_SHORTEST_WAIT_SECONDS = 0.5
# The growth in evaluations from one row of the history to the next.
_HISTORY_GROWTH = 1.04


def restored(saved: SavedState, job: Job) -> State:
    return saved.restore(first_state.eval_shape(job.replace(state=None)))


def open_checkpoint(
    path: Any, job: Job, solver: Solver | None, args: Any, state: State | SavedState | None
) -> Folder:
    # A loaded state counts as it was stored, so that a migration does not make it another.
    arrays = [*state.arrays, state.x0] if isinstance(state, SavedState) else state
    names = Arguments(args).names
    if len(names) != len(job.task.data):  # Lists or tables have become arrays.
        names = [f"array {i} of args" for i in range(len(job.task.data))]
    identity = {
        "the call": "minimize",
        **dict(zip(names, map(digest, job.task.data), strict=True)),
        "key": digest(job.key),
        **identify(job, solver),
        "x0": digest(job.task.x0 if job.task.has_x0 else None),
        "state": digest(jax.tree.leaves(arrays)),
    }
    return Folder(path, identity, Probes(lambda _: job.task))


def solve_watched(
    job: Job,
    folder: Folder | None,
    time_limit: float,
    progress: bool,
    history: bool,
    keep_state: bool,
) -> Result:
    budget, log = int(job.task.max_evals), _Log()
    if folder is not None:
        job, log = _resumed(folder, job)
    with compile_notice(progress):
        run = Single(job)
        # A segment of no work compiles the code before the clock starts.
        result = run.advance(0)
    seen = written = log.observe(result, 0)
    schedule, rate = Schedule(_SHORTEST_WAIT_SECONDS), 0.0

    with watching(time_limit) as watch, progress_bar(progress, budget, seen.nfev, "eval") as bar:
        while int(result.status) == Status.TIME_LIMIT and not watch.stopped:
            allowance = watch.allowance(rate)
            if history or folder:
                allowance = min(allowance, log.next_row - seen.nfev)
            result = jax.block_until_ready(run.advance(max(allowance, 1)))
            before, seen = seen, log.observe(result, watch.seconds)
            rate = (seen.nfev - before.nfev) / max(seen.seconds - before.seconds, 1e-6)
            bar.set_postfix_str(_summary(seen), refresh=False)
            bar.update(seen.nfev - before.nfev)
            if folder and schedule.due:
                with schedule.writing():
                    _save(folder, run.state, seen, log)
                written = seen
        if folder and seen is not written:
            _save(folder, run.state, seen, log)
    if watch.interrupted and int(result.status) == Status.TIME_LIMIT:
        warn(f"Interrupted after {seen.nfev:,} evaluations. The result is the best so far.")
    state = run.state if keep_state else None
    return result.replace(state=state, history=log.ending_with(seen) if history else None)


class _Row(NamedTuple):
    nfev: int
    fun: float
    violation: float
    lower_bound: float
    seconds: float


class _Log:
    """The rows of the history. Where they fall depends on the run alone, and not on the clock."""

    def __init__(self, saved: Arrays | None = None) -> None:
        self.rows = [_Row(int(n), *rest) for n, *rest in saved["history"]] if saved else []
        self._earlier_seconds = float(saved["seconds"]) if saved else 0.0

    @property
    def next_row(self) -> int:
        return math.floor(self.rows[-1].nfev * _HISTORY_GROWTH) + 1 if self.rows else 1

    def observe(self, result: Result, seconds: float) -> _Row:
        bounds = float(result.fun), float(result.violation), float(result.lower_bound)
        row = _Row(int(result.nfev), *bounds, self._earlier_seconds + seconds)
        if row.nfev >= self.next_row:
            self.rows.append(row)
        return row

    def ending_with(self, last: _Row) -> History:
        rows = [row for row in self.rows if row.nfev < last.nfev] + [last]
        return History(*map(np.array, zip(*rows, strict=True)))  # type: ignore[arg-type]


def _summary(row: _Row) -> str:
    parts = [f"best={row.fun:.8g}"]
    parts += [f"violation={row.violation:.2g}"] if row.violation else []
    parts += [f"gap={row.fun - row.lower_bound:.2g}"] if row.lower_bound > -np.inf else []
    return ", ".join(parts)


def _save(folder: Folder, state: State, seen: _Row, log: _Log) -> None:
    lanes = jax.tree.map(lambda a: np.asarray(a)[None], state)
    extras = {"seconds": np.array(seen.seconds), "history": np.array(log.rows, float)}
    write_states(folder, _SNAPSHOT, np.zeros(1, np.int32), lanes, **extras)


def _resumed(folder: Folder, job: Job) -> tuple[Job, _Log]:
    """Return the job and its log as the checkpoint left them."""
    saved = read_states(folder, _SNAPSHOT, first_state.eval_shape(job.replace(state=None))).get(0)
    if saved is None:
        return job, _Log()
    best = saved.state.progress
    folder.require_same_values(0, best.x, best.fun, best.violation)
    if saved.nfev > job.task.max_evals:
        raise ValueError(
            f"The checkpoint has already made {saved.nfev} evaluations, more than max_evals = "
            f"{job.task.max_evals}. Raise max_evals, or give another folder."
        )
    state = saved.state.replace(x0=job.task.x0 if job.task.has_x0 else None)
    return job.replace(state=state), _Log(saved.file)
