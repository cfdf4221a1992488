"""Chunks of curves, handed to a thread for each core or device."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax
import numpy as np

from ..._backend.compat import enable_x64
from ..._backend.device import building_for, target_platform
from ..._backend.memory import size_of
from ..._backend.timing import timed
from ..._engine.watch import Watch
from ..._solvers.curves import Curves
from ..batch.plan import count_cores
from .data import Data
from .rows import Rows

Work = Callable[[np.ndarray, Curves, jax.Device], None]

# Large chunks leave less of the solver's blocks empty. These are on a CPU and on an accelerator.
_MOST_CURVES = {True: 2**14, False: 2**19}
_MOST_BYTES = {True: 2**23, False: 2**28}
_FIRST_CURVES = {True: 2**8, False: 2**13}
# A chunk is the unit of progress and of stopping, so it should take no longer than this.
_CHUNK_SECONDS = 2.0
# A signal does not wake a waiting thread on every system.
_POLL_SECONDS = 0.25


@dataclasses.dataclass
class Schedule:
    """Runs `work(index, curves, device)` on chunks. Where they are cut changes no result."""

    data: Data
    work: Work
    devices: list[jax.Device]
    batch_size: int | None

    def __post_init__(self) -> None:
        # A new thread does not inherit these from the caller.
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with jax.default_device(self.devices[0]):
            self._platform = target_platform()
        on_cpu = self.devices[0].platform == "cpu"
        row = Rows.like_one(len(self.data.parameters.names))
        room = max(_MOST_BYTES[on_cpu] // (self.data.curve_bytes + size_of(row)), 1)
        self._most = self.batch_size or min(_MOST_CURVES[on_cpu], room)
        self._least = min(_FIRST_CURVES[on_cpu], self._most)
        self._size = self._least
        # On an accelerator, one thread's chunk is read while the other's is fitted.
        threads = max(count_cores(), len(self.devices)) if on_cpu else 2 * len(self.devices)
        self._threads = list(itertools.islice(itertools.cycle(self.devices), threads))

    def use_one_thread(self) -> None:
        """A black box need not be safe to call from two."""
        del self._threads[1:]

    def warm_up(self, waiting: np.ndarray) -> int:
        """Do the first few curves on each device, which compiles. Return how many were done."""
        done = 0
        for device in self.devices:
            if len(index := waiting[done : done + self._least]):
                seconds, compiling, _ = timed(functools.partial(self._run, index, device))
                self._adapt(len(index), seconds - compiling)
                done += len(index)
        return done

    def work_through(self, waiting: np.ndarray, watch: Watch) -> Iterator[np.ndarray]:
        """Do the waiting curves until the watch says stop, and yield them as they finish."""
        idle, head, threads = list(self._threads), 0, len(self._threads)
        even_share = math.ceil(len(waiting) / threads)
        running: dict[Future[float], tuple[np.ndarray, jax.Device]] = {}
        finished: list[np.ndarray] = []
        pool = ThreadPoolExecutor(len(idle), thread_name_prefix="globopt_jax")
        try:
            while True:
                # Chunks shrink towards the end, so that the threads finish together.
                least = max(min(self._size // 4, even_share), self._least)
                size = min(max(math.ceil((len(waiting) - head) / threads), least), self._size)
                while idle and head < len(waiting) and not watch.stopped:
                    index, device = waiting[head : head + size], idle.pop()
                    running[pool.submit(self._run, index, device)] = index, device
                    head += len(index)
                yield from finished
                if not running:
                    return
                finished = []
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    index, device = running.pop(future)
                    self._adapt(len(index), future.result())
                    idle.append(device)
                    finished.append(index)
        finally:
            pool.shutdown(wait=False)

    def _adapt(self, count: int, seconds: float) -> None:
        """Size the next chunks by the time that one took."""
        fitting = int(count * _CHUNK_SECONDS / max(seconds, _CHUNK_SECONDS / self._most))
        self._size = self.batch_size or min(max(fitting, self._least), self._most)

    def _run(self, index: np.ndarray, device: jax.Device) -> float:
        """Return the seconds of work, without those of reading.

        A compressed file may take as long for a few curves as for many, and so keep chunks small.
        """
        with enable_x64(self._x64), jax.default_device(device), building_for(self._platform):
            curves = self.data.read(index)
            began = time.perf_counter()
            self.work(index, curves, device)
        return time.perf_counter() - began
