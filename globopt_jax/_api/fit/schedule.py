"""Chunks of curves, handed to a thread for each core or device."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax
import numpy as np

from ..._backend.compat import enable_x64
from ..._backend.device import building_for, target_platform
from ..._engine.watch import Watch
from ..batch.plan import count_cores

Work = Callable[[np.ndarray, jax.Device], None]

# Large chunks leave less of the solver's blocks empty. These are on a CPU and on an accelerator.
_MOST_CURVES = {True: 2**14, False: 2**19}
_MOST_BYTES = {True: 2**23, False: 2**28}
_FIRST_CURVES = {True: 2**8, False: 2**13}
# A chunk is the unit of progress and of stopping, so it should take no longer than this.
_CHUNK_SECONDS = 0.5
# A signal does not wake a waiting thread on every system.
_POLL_SECONDS = 0.25


@dataclasses.dataclass
class Schedule:
    """Runs `work(index, device)` on chunks of curves. Where they are cut changes no result."""

    work: Work
    devices: list[jax.Device]
    curve_bytes: int
    batch_size: int | None

    def __post_init__(self) -> None:
        # A new thread does not inherit these from the caller.
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with jax.default_device(self.devices[0]):
            self._platform = target_platform()
        on_cpu = self.devices[0].platform == "cpu"
        room = max(_MOST_BYTES[on_cpu] // self.curve_bytes, 1)
        self._most = self.batch_size or min(_MOST_CURVES[on_cpu], room)
        self._least = min(_FIRST_CURVES[on_cpu], self._most)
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
                self._run(index, device)
                done += len(index)
        return done

    def work_through(self, waiting: np.ndarray, watch: Watch) -> Iterator[np.ndarray]:
        """Do the waiting curves until the watch says stop, and yield them as they finish."""
        idle, head, size = list(self._threads), 0, self.batch_size or self._least
        running: dict[Future[float], tuple[np.ndarray, jax.Device]] = {}
        finished: list[np.ndarray] = []
        pool = ThreadPoolExecutor(len(idle), thread_name_prefix="globopt_jax")
        try:
            while True:
                while idle and head < len(waiting) and not watch.stopped:
                    # Shares shrink towards the end, so that the threads finish together.
                    share = max((len(waiting) - head) // len(self._threads), self._least)
                    index, device = waiting[head : head + min(size, share)], idle.pop()
                    running[pool.submit(self._run, index, device)] = index, device
                    head += len(index)
                yield from finished
                if not running:
                    return
                finished = []
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    index, device = running.pop(future)
                    fitting = int(len(index) * _CHUNK_SECONDS / future.result())
                    size = self.batch_size or min(max(fitting, self._least), self._most)
                    idle.append(device)
                    finished.append(index)
        finally:
            pool.shutdown(wait=False)

    def _run(self, index: np.ndarray, device: jax.Device) -> float:
        began = time.perf_counter()
        with enable_x64(self._x64), jax.default_device(device), building_for(self._platform):
            self.work(index, device)
        return time.perf_counter() - began
