"""Programs that are compiled ahead of their use, side by side, and found again by their inputs."""

import contextlib
import functools
import os
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax

from .device import default_device
from .program_store import Store, prepare_to_store

T = TypeVar("T")

# LLVM's passes are about half of a CPU program's compile time, and make it 5 times faster.
_UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Program:
    """Compiled code. A call waits until the compiler is done."""

    def __init__(self, future: Future[jax.stages.Compiled]) -> None:
        self._future = future
        self._compiled: jax.stages.Compiled | None = None

    def wait(self) -> jax.stages.Compiled:
        if self._compiled is None:
            with _clock.compiling():
                self._compiled = self._future.result()
        return self._compiled

    def __call__(self, *inputs: object) -> Any:
        return self.wait()(*inputs)


class Programs:
    """The programs for one kind of input, each under a name, and facts learnt in tracing them."""

    def __init__(self, store: Store | None) -> None:
        self._store = store
        self._known: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    @classmethod
    def of(cls, inputs: object, settings: Hashable, *, stored: bool = False) -> Self:
        """Return those for this structure, these shapes and JAX's present configuration.

        `stored` programs are kept beside JAX's persistent cache, where a new process finds them
        without tracing. They must be made of this package's code alone.
        """
        # JAX's own cache of traces tells apart all that would change the code.
        trace = _nothing.trace(inputs, settings, default_device()).jaxpr
        if trace not in _by_trace:
            _by_trace[trace] = cls(Store.open(inputs, settings) if stored else None)
        return _by_trace[trace]  # type: ignore[return-value]

    def fact(self, name: Hashable, learn: Callable[[], T]) -> T:
        """Return `learn()`, which is called only once and must give something that pickles."""
        with self._lock:
            if name not in self._known:
                saved = self._store.read(name) if self._store else None
                if saved is None:
                    with _clock.compiling():
                        saved = (learn(),)
                    if self._store:
                        self._store.write(name, saved)
                (self._known[name],) = saved
            return self._known[name]  # type: ignore[no-any-return]

    def program(
        self, name: Hashable, lower: Callable[[], jax.stages.Lowered], *, optimize: bool = True
    ) -> Program:
        """Trace a program in this thread and begin to compile it in another, unless it is known."""
        with self._lock:
            if name not in self._known:
                with _clock.compiling():
                    self._known[name] = Program(self._begin(name, lower, optimize))
            return self._known[name]  # type: ignore[no-any-return]

    def _begin(
        self, name: Hashable, lower: Callable[[], jax.stages.Lowered], optimize: bool
    ) -> Future[jax.stages.Compiled]:
        store, device = self._store, default_device()
        if store and (loaded := store.read_program(name, device)):
            future: Future[jax.stages.Compiled] = Future()
            future.set_result(loaded)
            return future
        lowered = lower()
        store = store if store and prepare_to_store(lowered) else None

        def compile_and_store() -> jax.stages.Compiled:
            compiled = lowered.compile(
                None if optimize or device.platform != "cpu" else _UNOPTIMIZED
            )
            if store:
                store.write_program(name, compiled)
            return compiled

        return _compilers(os.getpid()).submit(compile_and_store)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _nothing(inputs: object, settings: Hashable, device: jax.Device) -> None:
    pass


_by_trace: weakref.WeakKeyDictionary[object, Programs] = weakref.WeakKeyDictionary()


@functools.cache
def _compilers(process: int) -> ThreadPoolExecutor:
    """XLA releases the interpreter's lock while it compiles. Threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="globopt_jax compiler")


class _Clock:
    """Adds up the time during which any thread traces a program or waits for one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._since, self._total = 0, 0.0, 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self._nest(1)
        try:
            yield
        finally:
            self._nest(-1)

    def seconds(self) -> float:
        return self._nest(0)

    def _nest(self, change: int) -> float:
        with self._lock:
            now = time.perf_counter()
            self._total += now - self._since if self._depth else 0
            self._depth, self._since = self._depth + change, now
            return self._total


_clock = _Clock()
compiling = _clock.compiling


def solving_clock() -> float:
    """Return seconds as `time.perf_counter` does, but stand still while a program is awaited."""
    return time.perf_counter() - _clock.seconds()
