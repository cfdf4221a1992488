"""The checkpoint of a batch: its finished rows, and now and then the states of its lanes."""

from typing import Any

import jax
import numpy as np

from ..._engine.storage.folder import Folder, Schedule
from ..._engine.storage.identity import Identity
from ..._engine.storage.probes import Probes
from ..._engine.storage.rows import StoredRows
from ..._engine.storage.snapshots import read_states, write_states
from ..._engine.table import Table
from .plan import Plan
from .workers import Worker

# Reading the lanes holds up the workers, and pays only if an instance takes this long.
_LANES_WAIT_SECONDS = 10
# The stored instances at whose best points a black box is called again.
_CONFIRMED = 8


class Checkpoint:
    def __init__(self, path: Any, identity: Identity, plan: Plan, table: Table) -> None:
        self._folder = Folder(path, identity, Probes(plan.batch.task, plan.batch.size))
        self._plan = plan
        self._lanes = f"lanes{jax.process_index()}"
        self._lanes_schedule = Schedule(_LANES_WAIT_SECONDS)
        self._rows = StoredRows(self._folder, table)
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
        self._rows.note(finished)
        if self._lanes_schedule.due:
            with self._lanes_schedule.writing():
                self.write_lanes(workers)

    def write_rows(self) -> None:
        self._rows.write()

    def write_lanes(self, workers: list[Worker]) -> None:
        lanes = [worker.read_lanes() for worker in workers]
        index, states = jax.tree.map(lambda *parts: np.concatenate(parts), *lanes)
        if len(index):
            write_states(self._folder, self._lanes, index, states)
        elif self._rows.all_written:
            self._folder.discard(self._lanes)


def _some(instances: np.ndarray | list[int]) -> list[int]:
    return [int(i) for i in instances[:: -(-len(instances) // _CONFIRMED) or 1]]
