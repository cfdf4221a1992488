"""The checkpoint of a batch: its finished rows, and now and then the states of its lanes."""

from typing import Any

import jax
import numpy as np

from ..._backend.memory import size_of
from ..._engine.storage.archive import Arrays
from ..._engine.storage.folder import Folder, Schedule
from ..._engine.storage.identity import Identity
from ..._engine.storage.probes import Probes
from ..._engine.storage.snapshots import read_states, write_states
from ..._engine.table import Table
from .plan import Plan
from .workers import Worker

_ROWS = "rows"
_FILE_BYTES = 2**24
_ROWS_WAIT_SECONDS = 0.25
# Reading the lanes holds up the workers, and pays only if an instance takes this long.
_LANES_WAIT_SECONDS = 10
# The stored instances at whose best points a black box is called again.
_CONFIRMED = 8


class Checkpoint:
    def __init__(self, path: Any, identity: Identity, plan: Plan, table: Table) -> None:
        self._folder = Folder(path, identity, Probes(plan.batch.task, plan.batch.size))
        self._plan, self._table = plan, table
        self._lanes = f"lanes{jax.process_index()}"
        self._unwritten: list[np.ndarray] = []
        self._rows_schedule = Schedule(_ROWS_WAIT_SECONDS)
        self._lanes_schedule = Schedule(_LANES_WAIT_SECONDS)
        for arrays in self._folder.read(_ROWS):
            if (rows := self._unpack(arrays)) is None:
                raise ValueError(
                    f"The results in {self._folder.path} have other fields than this release of "
                    "globopt_jax gives. Use the release that wrote them, or give another folder."
                )
            table.write(arrays["index"], rows)
        results, task = table.results, plan.batch.example.task
        for i in _some(np.flatnonzero(np.isfinite(results.fun)) if task.calls_host else []):
            x = np.hstack([leaf[i].ravel() for leaf in jax.tree.leaves(results.x)])
            self._folder.require_same_values(i, x, results.fun[i], results.violation[i])

    def resume_lanes(self, workers: list[Worker], waiting: np.ndarray) -> np.ndarray:
        """Put half-solved instances back in lanes, as far as they fit, and return the others."""
        saved = read_states(self._folder, self._lanes, self._plan.state)
        for i in _some(sorted(saved)):
            best = saved[i].state.progress
            self._folder.require_same_values(i, best.x, best.fun, best.violation)
        resumed = np.intersect1d(list(saved), waiting)[: len(workers) * self._plan.lanes].tolist()
        for turn, index in enumerate(resumed):
            lane, worker = divmod(turn, len(workers))
            workers[worker].hold(lane, index, saved[index].state)
        return waiting[~np.isin(waiting, resumed)] if resumed else waiting

    def note(self, finished: np.ndarray, workers: list[Worker]) -> None:
        """Take note of finished instances, and write whatever is due."""
        self._unwritten.append(finished)
        if self._rows_schedule.due:
            with self._rows_schedule.writing():
                self.write_rows()
        if self._lanes_schedule.due:
            with self._lanes_schedule.writing():
                self.write_lanes(workers)

    def write_rows(self) -> None:
        index = np.concatenate([np.zeros(0, np.int32), *self._unwritten])
        most = max(_FILE_BYTES // size_of(self._plan.result), 1)
        while len(part := index[:most]):
            arrays = {"index": part} | {str(i): a for i, a in enumerate(self._table.read(part))}
            if not self._folder.add(_ROWS, arrays):
                break
            self._folder.add(_ROWS, arrays)  # With a twin, one damaged file costs nothing.
            index = index[most:]
        self._unwritten = [index]

    def write_lanes(self, workers: list[Worker]) -> None:
        lanes = [worker.read_lanes() for worker in workers]
        index, states = jax.tree.map(lambda *parts: np.concatenate(parts), *lanes)
        if len(index):
            write_states(self._folder, self._lanes, index, states)
        elif not any(map(len, self._unwritten)):
            self._folder.discard(self._lanes)

    def _unpack(self, arrays: Arrays) -> list[np.ndarray] | None:
        """Return the columns of a file, if they are rows of this batch."""
        index = arrays["index"]
        columns = [array for name, array in arrays.items() if name.isdigit()]
        expected = [((len(index), *a.shape), a.dtype) for a in jax.tree.leaves(self._plan.result)]
        if len(columns) == len(expected) - 1:  # Format 1 lacks the last, `ndiff`.
            columns.append(np.zeros(len(index), np.int32))
        inside = np.all((index >= 0) & (index < self._plan.batch.size))
        return columns if inside and [(a.shape, a.dtype) for a in columns] == expected else None


def _some(instances: np.ndarray | list[int]) -> list[int]:
    return [int(i) for i in instances[:: -(-len(instances) // _CONFIRMED) or 1]]
