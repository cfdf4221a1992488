"""The host's watch over a run in segments: its clock, its progress bar and the stop button."""

import contextlib
import math
import numbers
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from .._backend.programs import solving_clock
from .._model.layout import is_traced

# Long enough to hide the host's work between two segments, and short enough to stop promptly.
_SEGMENT_SECONDS = 0.1
_MAX_ALLOWANCE = 2**29
_UNASKED_DELAY_SECONDS = 1
_NOTICE_TICK_SECONDS = 0.1


def is_tracing(inputs: Any) -> bool:
    """Whether a call is part of a JAX transformation. Under `jit` even its constants are."""
    return is_traced((inputs, jax.device_put(0)))


def refuse_when_tracing(caller: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{caller} cannot take {name} under jit, vmap or grad, where it is compiled into "
                f"a larger program. Drop {name}, or call it outside the transformation."
            )


def check_time_limit(time_limit: Any) -> float:
    """Return a time limit in seconds, which is inf for None."""
    if time_limit is None:
        return math.inf
    if isinstance(time_limit, bool) or not (
        isinstance(time_limit, numbers.Real) and float(time_limit) >= 0
    ):
        raise ValueError(f"time_limit must be a number of seconds, or None, not {time_limit!r}.")
    return float(time_limit)


class Watch:
    """Says when to stop, and how much work the next segment should take on."""

    def __init__(self, time_limit: float) -> None:
        self.interrupted = False
        self._time_limit = time_limit
        self._start = solving_clock()

    @property
    def seconds(self) -> float:
        return solving_clock() - self._start

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.seconds >= self._time_limit

    def allowance(self, rate: float, scale: int = 1) -> int:
        """Return the work for a segment of `scale` usual lengths, at so much work per second."""
        seconds = min(scale * _SEGMENT_SECONDS, max(self._time_limit - self.seconds, 0))
        return int(min(1 + rate * seconds, _MAX_ALLOWANCE))


@contextlib.contextmanager
def watching(time_limit: float) -> Iterator[Watch]:
    """Start the clock, and turn a first Ctrl-C into a request to stop. A second one raises."""
    watch = Watch(time_limit)

    def request_stop(*_: Any) -> None:
        watch.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    # A program that handles the signal itself keeps its handler.
    ours = threading.current_thread() is threading.main_thread()
    ours &= signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, request_stop)
    try:
        yield watch
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class _NoBar:
    def update(self, count: int) -> None: ...

    def set_postfix_str(self, text: str, refresh: bool) -> None: ...


def progress_bar(progress: bool | None, total: int, done: int, unit: str) -> Any:
    """Return a context with a bar. None shows one if somebody is looking and the wait is long."""
    if not _is_shown(progress):
        return contextlib.nullcontext(_NoBar())
    delay = 0 if progress else _UNASKED_DELAY_SECONDS
    return _tqdm(total=total, initial=done, unit=unit, unit_scale=total > 99_999, delay=delay)


@contextlib.contextmanager
def compile_notice(progress: bool | None) -> Iterator[None]:
    """Show a line that says "Compiling" for as long as the context lasts, where a bar would be."""
    if not _is_shown(progress):
        yield
        return
    over = threading.Event()

    def tick() -> None:
        while not over.wait(_NOTICE_TICK_SECONDS):
            line.update(0)

    delay = _NOTICE_TICK_SECONDS if progress else _UNASKED_DELAY_SECONDS
    with _tqdm(bar_format="Compiling [{elapsed}]", leave=False, delay=delay, miniters=0) as line:
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            over.set()
            ticker.join()


def _is_shown(progress: bool | None) -> bool:
    attended = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return attended if progress is None else progress


def _tqdm(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets a notebook gets a text bar.
        from tqdm.auto import tqdm
    return tqdm(**options)
