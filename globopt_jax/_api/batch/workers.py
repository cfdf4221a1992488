"""Threads that keep the devices fed, and the loop that hands them instances."""

import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from ..._backend.compat import enable_x64
from ..._backend.programs import solving_clock
from ..._engine.job import State
from ..._engine.refill import FREE
from ..._engine.table import Table
from ..._engine.watch import Watch
from ..._model.status import Status
from .chunk import Chunk
from .inputs import Template
from .plan import Code, Plan

# Instances that would take less time than this are not worth sharing out.
_SHORTEST_SECONDS = 0.02
# A signal does not wake a waiting thread on every system.
_POLL_SECONDS = 0.25
# The least that a segment is taken to last. The clock stands still while another thread compiles.
_TICK_SECONDS = 1e-4


class Worker:
    """A set of lanes on every device, and the instances that they are in the middle of."""

    def __init__(self, plan: Plan, code: Code, template: Template, table: Table) -> None:
        self._plan, self._code, self._template, self._table = plan, code, template, table
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._running = threading.Lock()
        self.held = np.full((plan.mesh.size, plan.width), FREE, np.int32)
        self.states = jax.tree.map(
            lambda a: np.zeros(self.held.shape + a.shape, a.dtype), plan.state
        )
        # The last run of the same code is a good guide to its speed, unless it calls Python.
        self._work_per_second = 0.0 if plan.batch.example.task.calls_host else code.work_per_second
        self._instances_per_second = 0.0

    @property
    def busy(self) -> bool:
        return bool(np.any(self.held != FREE))

    def appetite(self, waiting: int, watch: Watch) -> tuple[int, int]:
        """Return how many instances to take on, and how much work."""
        plan = self._plan
        allowance = watch.allowance(self._work_per_second, plan.scale)
        least = max(plan.least, int(self._instances_per_second * _SHORTEST_SECONDS))
        most = min(plan.slots * plan.mesh.size - plan.lanes, allowance * plan.lanes)
        # Shares shrink towards the end, so that the workers finish together.
        return min(max(waiting // plan.workers, least), most), allowance

    def hold(self, lane: int, index: int, state: State) -> None:
        """Before the first segment, put a half-solved instance in a lane."""
        place = divmod(lane, self._plan.mesh.size)[::-1]
        self.held[place] = index
        for states, leaf in zip(*map(jax.tree.leaves, (self.states, state)), strict=True):
            states[place] = leaf

    def read_lanes(self) -> tuple[np.ndarray, State]:
        """Wait for the segment to end, and copy out the half-solved instances."""
        with self._running:
            busy = self.held != FREE
            return self.held[busy], jax.tree.map(lambda a: np.array(a)[busy], self.states)

    def run(self, offered: np.ndarray, allowance: int, last: bool) -> tuple[np.ndarray, np.ndarray]:
        """Run one segment. Return the instances that it finished, and those that it left alone."""
        began = solving_clock()
        chunks = self._deal(offered, allowance, last)
        index = np.asarray(chunks.index)
        # A new thread does not inherit the caller's choice of precision.
        with self._running, enable_x64(self._x64):
            self.states, outcome = self._code.run(self._template, chunks, self.states)
            outcome = jax.tree.map(np.asarray, outcome)
            held = np.take_along_axis(index, outcome.slots, 1)
            self.held = np.where(outcome.slots == FREE, FREE, held)

        taken = np.arange(self._plan.slots) < outcome.taken[:, None]
        # An instance that got a lane but no step has no point to report.
        stepped = (outcome.results.nfev > 0) | (outcome.results.status != Status.TIME_LIMIT)
        touched = np.nonzero(taken & (index != FREE) & stepped)
        self._table.write(index[touched], [a[touched] for a in jax.tree.leaves(outcome.results)])
        finished = index[touched]
        finished = finished[self._table.results.status[finished] != Status.TIME_LIMIT]

        seconds = max(solving_clock() - began, _TICK_SECONDS)
        self._work_per_second = int(outcome.work.max()) / seconds
        self._instances_per_second = len(finished) / seconds
        self._code.work_per_second = max(self._work_per_second, self._code.work_per_second / 2)
        return finished, np.sort(index[~taken & (index != FREE)])

    def _deal(self, offered: np.ndarray, allowance: int, last: bool) -> Chunk:
        """Deal instances to the devices in turn, beginning with those that have most room."""
        plan, devices = self._plan, self._plan.mesh.size
        index = np.full((devices, plan.slots), FREE, np.int32)
        index[:, : plan.width] = self.held
        count = np.zeros(devices, np.int32)
        for turn, device in enumerate(np.argsort(np.sum(self.held != FREE, axis=1))):
            share = offered[turn::devices]
            count[device] = plan.width + len(share)
            index[device, plan.width : count[device]] = share
        rows = plan.batch.read(index, index != FREE)
        return Chunk(
            rows, index, count, np.full(devices, allowance, np.int32), np.full(devices, last)
        )


def work_through(waiting: np.ndarray, workers: list[Worker], watch: Watch) -> Iterator[np.ndarray]:
    """Solve the waiting instances until the watch says stop, and yield them as they finish.

    Instances that a segment leaves alone go back to the head of `waiting`, which is overwritten.
    """
    running: dict[Future[Any], Worker] = {}
    head = 0
    finished: list[np.ndarray] = []
    pool = ThreadPoolExecutor(len(workers), thread_name_prefix="globopt_jax")
    try:
        while True:
            for worker in [] if watch.stopped else workers:
                if worker not in running.values() and (worker.busy or head < len(waiting)):
                    count, allowance = worker.appetite(len(waiting) - head, watch)
                    offered = waiting[head : head + count].copy()
                    head += len(offered)
                    segment = pool.submit(worker.run, offered, allowance, head == len(waiting))
                    running[segment] = worker
            yield from finished
            if not running:
                return
            finished = []
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                del running[future]
                done, untouched = future.result()
                finished.append(done)
                head -= len(untouched)
                waiting[head : head + len(untouched)] = untouched
    finally:
        pool.shutdown(wait=False)
