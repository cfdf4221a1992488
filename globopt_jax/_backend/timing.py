"""The time of a call, with that of tracing and compiling told apart."""

import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Timed(NamedTuple, Generic[T]):
    output: T
    compiling: float
    running: float


def timed(work: Callable[[], T]) -> Timed[T]:
    spans = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        began = time.time()
        output = jax.block_until_ready(work())
        total = time.time() - began
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling, reached = 0.0, began
    for start, end in sorted(spans):  # The spans nest.
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return Timed(output, compiling, total - compiling)
