"""A fit outside any transform: chunks of curves go from the user's arrays into one table."""

import dataclasses
import functools
import math
import os

import jax
import numpy as np
from jax import Array

from ..._backend.timing import timed
from ..._backend.warning import warn
from ..._engine import hosts
from ..._engine.storage.folder import Folder
from ..._engine.storage.identity import Identity, digest
from ..._engine.storage.probes import Probes
from ..._engine.storage.rows import StoredRows
from ..._engine.table import Table
from ..._engine.watch import progress_bar, watching
from ..._model.status import Status
from ..._solvers.curves import Curves, Fitter
from ..batch.plan import choose_devices
from .general import General
from .rows import Rows
from .schedule import Schedule
from .statement import Statement

# The data that a general solver is given at once. Checkpoints depend on it.
_GENERAL_BYTES = 2**26
_UNFITTABLE = (Status.INVALID_INPUT, Status.TOO_FEW_SAMPLES)


@dataclasses.dataclass(frozen=True)
class Run:
    """The options of a long run, checked."""

    batch_size: int | None
    devices: object
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    seconds: float


def fit_fast(statement: Statement, key: Array, table: Table, wanted: np.ndarray, run: Run) -> None:
    """Fill in the wanted rows by the fast path."""
    local, distributed = hosts.split_devices(choose_devices(run.devices))
    stored = shares = None
    if distributed or run.checkpoint is not None:
        identity = _identity(statement, key, {"the solver": "the default"})
        if distributed:
            hosts.require_same_call(identity)
        if run.checkpoint is not None:
            stored = StoredRows(_open(run.checkpoint, identity, statement), table)
    if distributed:
        shares = hosts.Shares(table, wanted)
        wanted = shares.own
    fitter_on = functools.cache(lambda device: Fitter(statement.model, statement.data.example, key))

    def work(index: np.ndarray, curves: Curves, device: jax.Device) -> None:
        fits = fitter_on(device).fit(curves)
        table.write(index, jax.tree.leaves(Rows.of(fits, statement.data.parameters)))

    waiting = np.flatnonzero(wanted & ~table.finished)
    if len(waiting) and run.seconds:
        schedule = Schedule(statement.data, work, local, run.batch_size)
        progress = False if distributed and jax.process_index() else run.progress
        _work_through(schedule, waiting, int(wanted.sum()), stored, run.seconds, progress)
    if shares:
        shares.exchange()


def _work_through(
    schedule: Schedule,
    waiting: np.ndarray,
    total: int,
    stored: StoredRows | None,
    seconds: float,
    progress: bool | None,
) -> None:
    first = schedule.warm_up(waiting)
    done = total - len(waiting) + first
    with watching(seconds) as watch, progress_bar(progress, total, done, "curve") as bar:
        try:
            if stored:
                stored.note(waiting[:first])
            for finished in schedule.work_through(waiting[first:], watch):
                done += len(finished)
                if stored:
                    stored.note(finished)
                bar.update(len(finished))
        finally:
            if stored:
                stored.write()
    if watch.interrupted and done < total:
        warn(
            f"Interrupted with {done:,} of {total:,} curves fitted. The others have the status "
            "TIME_LIMIT; to fit them, repeat the call with retry=fit."
        )


def fit_general(general: General, seeded: bool, table: Table, wanted: np.ndarray, run: Run) -> None:
    """Fill in the wanted rows by a general solver, which starts from the fast path if `seeded`.

    Each chunk is a batch of its own, and has its own checkpoint inside that of the fit.
    """
    statement, folder = general.statement, None
    if run.checkpoint is not None:
        solver = {
            "the solver": general.name,
            "an option of the solver": digest(general.solver),
            "max_evals": str(general.max_evals),
        }
        folder = _open(run.checkpoint, _identity(statement, general.key, solver), statement)
    elif not run.seconds:
        return
    fitter = Fitter(statement.model, statement.data.example, general.key) if seeded else None
    waiting, seconds = np.flatnonzero(wanted), run.seconds
    step = max(_GENERAL_BYTES // statement.data.curve_bytes, 1)
    for start in range(0, len(waiting), step):
        index = waiting[start : start + step]
        chunk = statement.data.read(index)
        screened = general.screened(chunk)
        bad = np.isin(screened.status, _UNFITTABLE)
        table.write(index[bad], [column[bad] for column in jax.tree.leaves(screened)])
        if bad.all():
            continue
        index, chunk = index[~bad], chunk.take(~bad)
        solve = functools.partial(
            general.fit,
            chunk,
            fitter.fit(chunk) if fitter else None,
            devices=run.devices,
            progress=run.progress,
            checkpoint=folder.path / f"curves-{digest(index)[-12:]}" if folder else None,
            time_limit=None if seconds == math.inf else max(seconds, 0),
        )
        timing = timed(solve)
        table.write(index, jax.tree.leaves(timing.output))
        seconds -= timing.running
        if np.any(timing.output.status == Status.TIME_LIMIT):
            return


def _identity(statement: Statement, key: Array, solver: Identity) -> Identity:
    return statement.identity() | {"key": digest(key)} | solver


def _open(path: str | os.PathLike[str], identity: Identity, statement: Statement) -> Folder:
    example = statement.data.example.replace(guess=None)
    # The model shows best in the loss of a curve with many samples.
    fullest = np.argsort(-np.isfinite(example.y).sum(axis=1), kind="stable")
    probes = Probes(lambda i: statement.task(example.take(int(fullest[i]))), len(example))
    return Folder(path, identity, probes)
