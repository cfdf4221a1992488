"""Programs whose inputs and outputs come in groups."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record, static
from ...interval._arithmetic.arithmetic import Interval, between, point
from ...interval._programs.code import Routine
from ...interval._programs.graph import Node
from ...interval._programs.program import Program


class Plan(NamedTuple):
    """Groups of input nodes and of output nodes. `sharp` nodes keep exact results exact."""

    inputs: Sequence[Sequence[Node]]
    outputs: Sequence[Sequence[Node]]
    sharp: Sequence[Node] = ()

    @property
    def routine(self) -> Routine:
        return Routine(list(itertools.chain(*self.inputs)), list(itertools.chain(*self.outputs)))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.outputs))


class Stage(Record):
    """A plan, ready to run on the columns of its inputs."""

    program: Program
    sizes: tuple[int, ...] = static()

    def __call__(self, *groups: Interval | Array) -> list[Interval]:
        parts = [group if isinstance(group, Interval) else point(group) for group in groups]
        columns = max(part.shape[-1] for part in parts if part.shape)

        def joined(ends: list[Any]) -> Array:
            rows = map(jnp.atleast_2d, ends)
            return jnp.concatenate([jnp.broadcast_to(a, (len(a), columns)) for a in rows])

        lower, upper = joined([p.lower for p in parts]), joined([p.upper for p in parts])
        found = self.program(between(lower, upper))
        ends = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return [found[start:end] for start, end in ends]
