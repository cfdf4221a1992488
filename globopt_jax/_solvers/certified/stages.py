"""Programs whose inputs and outputs come in groups."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record, static
from ...interval._arithmetic.arithmetic import Interval, between, point
from ...interval._programs.graph import Node
from ...interval._programs.program import Program, Routine, assemble
from .problem_graph import ProblemGraph


class Plan(NamedTuple):
    """Groups of input nodes and of output nodes. `sharp` nodes keep exact results exact."""

    inputs: Sequence[Sequence[Node]]
    outputs: Sequence[Sequence[Node]]
    sharp: Sequence[Node] = ()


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


def build_stages(model: ProblemGraph, plans: Sequence[Plan]) -> list[Stage]:
    def flat(groups: Any) -> list[Node]:
        return list(itertools.chain.from_iterable(groups))

    routines = [Routine(flat(plan.inputs), flat(plan.outputs)) for plan in plans]
    sharp = flat(plan.sharp for plan in plans)
    programs = assemble(model.graph, *routines, sharp=sharp, in_driver=True)
    return [
        Stage(program, tuple(map(len, plan.outputs)))
        for plan, program in zip(plans, programs, strict=True)
    ]
