"""Timing and tables, shared by all benchmarks."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

# The CPU clock learns what a running thread has spent only every few milliseconds.
_SHORTEST_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Timing:
    """Seconds per instance, and the wall seconds of the first call, which includes compiling."""

    cpu: float
    wall: float
    first_call: float | None
    output: Any
    instances: int = 1

    @property
    def setup(self) -> float:
        """The seconds by which the first call is longer than a later one."""
        return max((self.first_call or 0) - self.instances * self.wall, 0)


def break_even(ours: Timing, peer: Timing) -> str:
    """Return the batch size from which our first call ends sooner than the peer's."""
    if peer.wall <= ours.wall:
        return "never"
    return f"{max(math.ceil((ours.setup - peer.setup) / (peer.wall - ours.wall)), 1):,}"


def measure(work: Callable[[], Any], instances: int, *, compiles: bool, repeats: int = 3) -> Timing:
    """Time `work`, taking the fastest of several runs. Code that compiles is warmed up first.

    Within a run, short work is done again and again.
    """

    def timed(shortest: float) -> tuple[float, float, Any]:
        cpu, wall, calls = time.process_time(), time.perf_counter(), 0
        while not calls or time.perf_counter() - wall < shortest:
            output, calls = jax.block_until_ready(work()), calls + 1
        return (time.process_time() - cpu) / calls, (time.perf_counter() - wall) / calls, output

    first_call = timed(0)[1] if compiles else None
    runs = (timed(_SHORTEST_SECONDS) for _ in range(repeats))
    cpu, wall, output = min(runs, key=lambda run: run[0])
    return Timing(cpu / instances, wall / instances, first_call, output, instances)


@dataclasses.dataclass(frozen=True)
class Row:
    """One contender: its timing, and for each instance its evaluations and whether it was right."""

    name: str
    timing: Timing
    evaluations: Any = None
    right: Any = None
    peer: bool = False


def compare(title: str, ours: Row, *others: Row) -> None:
    """Print contenders with their CPU time as a multiple of ours, and where we break even."""
    header = ["", "CPU", "Wall", "First call", "Evaluations", "Right", "CPU / ours", "Break-even"]
    rows = [
        [
            row.name,
            duration(row.timing.cpu),
            duration(row.timing.wall),
            "" if row.timing.first_call is None else duration(row.timing.first_call),
            "" if row.evaluations is None else f"{np.mean(row.evaluations):,.0f}",
            "" if row.right is None else f"{np.mean(row.right):.2%} of {np.size(row.right):,}",
            ratio(row.timing.cpu / ours.timing.cpu),
            break_even(ours.timing, row.timing) if row.peer else "",
        ]
        for row in (ours, *others)
    ]
    table(title, header, rows)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def ratio(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    unit, size = next(
        ((u, s) for u, s in [("s", 1), ("ms", 1e-3), ("µs", 1e-6)] if seconds >= s), ("ns", 1e-9)
    )
    return f"{seconds / size:.3g} {unit}"
