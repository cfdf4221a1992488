"""The programs that a search runs on one problem."""

import zlib
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.record import Record
from ..._model.task import Task
from ...interval._arithmetic.rounding import bits
from ...interval._programs.graph import ancestors
from ...interval._programs.program import Program, assemble_whole
from ...interval._rules import audit
from . import bounding, pruning, relaxation
from .polish import descent_plan
from .problem_graph import ProblemGraph
from .stages import Stage, build_stages

BOX_TESTS = ("mean_value", "monotonicity", "convex_bound", "sum_of_squares")
CONSTRAINED_TESTS = ("hull_consistency", "monotonicity")

# Past these sizes a Hessian costs more to build than it can save.
_MAX_HESSIAN_VARIABLES = 32
_MAX_HESSIAN_WORK = 100_000


class Programs(Record):
    """The first-order tests, the local search's program, and any second-order tests.

    Attributes:
        fingerprint: A hash of the functions, their data and the box.
        check: The program for `verification`; None if JAX cannot compute the functions.
    """

    fingerprint: Array
    check: Program | None
    first: Stage
    local: Stage
    second: Stage | None = None

    @classmethod
    def build(cls, task: Task, names: Sequence[str]) -> Self:
        model = ProblemGraph(task)
        # Stored states of format 1 hold the fingerprint of a graph without the special powers.
        plain = ProblemGraph(task, special_powers=False) if model.graph.has_special_power else model
        fingerprint = _fingerprint(plain)
        work = task.n * len(ancestors([model.f.value]))
        curved = task.n <= _MAX_HESSIAN_VARIABLES and work <= _MAX_HESSIAN_WORK
        first, second = (
            [test for name, test in tests.items() if name in names]
            for tests in (pruning.FIRST_ORDER, pruning.SECOND_ORDER)
        )
        if task.constrained:
            plans = [relaxation.relaxation_plan(model, first), relaxation.point_plan(model)]
        else:
            plans = [bounding.first_order_plan(model, first), descent_plan(model, curved)]
        if second and curved:
            plans.append(bounding.second_order_plan(model, second))
        stages = build_stages(model, plans)
        routine = audit.routine(model.jaxpr, model.functions)
        return cls(fingerprint, routine and assemble_whole(routine, in_driver=True), *stages)


def _fingerprint(model: ProblemGraph) -> Array:
    nodes = ancestors(node for f in model.functions for node in (f.value, f.defined))
    code = sorted(node.operation.name if node.operation else repr(node.value) for node in nodes)
    data = bits(jnp.concatenate([jnp.ravel(array).astype(float) for array, _ in model.graph.data]))
    multipliers = np.random.default_rng(0).integers(2**62, size=len(data)) | 1
    return jnp.sum((data ^ (data >> 32)) * multipliers) + zlib.crc32(" ".join(code).encode())
