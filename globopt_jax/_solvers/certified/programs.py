"""The programs that a search runs on one problem, in either of two forms.

Under a transform, a search is compiled with its model, and the programs have their exact sizes.
Otherwise they are padded, and are data for a search that is compiled once for each size class.
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.record import Record, static
from ..._model.task import Task
from ...interval._arithmetic.arithmetic import point
from ...interval._arithmetic.rounding import bits
from ...interval._programs.code import Routine
from ...interval._programs.graph import Node, ancestors
from ...interval._programs.padding import Bundle, assemble_padded
from ...interval._programs.program import Program, assemble, assemble_whole
from ...interval._rules import audit
from . import bounding, gradients, pruning, relaxation
from .machines import machines_for
from .polish import descent_plan
from .problem_graph import ProblemGraph
from .stages import Plan, Stage
from .verification import Evidence, Sample

BOX_TESTS = ("mean_value", "monotonicity", "convex_bound", "sum_of_squares")
CONSTRAINED_TESTS = ("hull_consistency", "monotonicity")

# Past these sizes a Hessian costs more to build than it can save.
_MAX_HESSIAN_VARIABLES = 32
_MAX_HESSIAN_WORK = 100_000


# The fixed values of each program, and the outcome of the check.
Loaded = tuple[list[Array], Evidence | None]


class _Design(NamedTuple):
    """The plan of each stage of `Programs` by name, and the routine of the check, if any."""

    model: ProblemGraph
    fingerprint: Array
    plans: dict[str, Plan]
    check: Routine | None

    @property
    def sharp(self) -> list[Node]:
        return [node for plan in self.plans.values() for node in plan.sharp]


def _design(task: Task, names: Sequence[str]) -> _Design:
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
        plans = {
            "first": relaxation.relaxation_plan(model, first),
            "values": relaxation.point_plan(model),
            "local": gradients.gradient_plan(model, task.least_squares),
        }
    else:
        plans = {
            "first": bounding.first_order_plan(model, first),
            "local": descent_plan(model, curved),
        }
    if second and curved:
        plans["second"] = bounding.second_order_plan(model, second)
    return _Design(model, fingerprint, plans, audit.routine(model.jaxpr, model.functions))


class Programs(Record):
    """The first-order tests, the local search's program, and any second-order tests.

    Attributes:
        fingerprint: A hash of the functions, their data and the box.
        check: The program for `verification`, or what it gave; None if JAX cannot compute the
            functions.
        values: With constraints, the functions at points.
    """

    fingerprint: Array
    check: Program | Evidence | None
    first: Stage
    local: Stage
    second: Stage | None = None
    values: Stage | None = None

    @classmethod
    def build(cls, task: Task, names: Sequence[str]) -> Self:
        design = _design(task, names)
        routines = (plan.routine for plan in design.plans.values())
        programs = assemble(design.model.graph, *routines, sharp=design.sharp, in_driver=True)
        stages = {
            name: Stage(program, plan.sizes)
            for (name, plan), program in zip(design.plans.items(), programs, strict=True)
        }
        check = design.check and assemble_whole(design.check, in_driver=True)
        return cls(design.fingerprint, check, **stages)


class Tables(Record):
    """All that a search needs from its model, as arrays whose shapes are those of a size class.

    Attributes:
        stages: The name of each program of the bundle, with the sizes of its outputs.
        is_exact: False if the fingerprint covers data that JAX has computed with rounding.
    """

    fingerprint: Array
    bundle: Bundle
    sample: Sample | None
    stages: tuple[tuple[str, tuple[int, ...]], ...] = static()
    is_exact: bool = static()

    @classmethod
    def build(cls, task: Task, names: Sequence[str], incumbent: Array) -> Self:
        design, machines = _design(task, names), machines_for(task)
        bundle = assemble_padded(
            design.model.graph,
            (design.check or Routine((), ()), machines["setup"]),
            [(plan.routine, machines[name]) for name, plan in design.plans.items()],
            design.sharp,
        )
        sample = design.check and Sample.taken(task, incumbent)
        stages = tuple((name, plan.sizes) for name, plan in design.plans.items())
        return cls(
            design.fingerprint, bundle, sample, stages, not design.model.graph.has_rounded_data
        )

    @property
    def is_shareable(self) -> bool:
        return all(p.rules.is_built_in for p in (self.bundle.setup, *self.bundle.programs))

    def load(self) -> Loaded:
        """Compute what is the same on every box, and enclose the functions at the sample."""
        points = jnp.zeros((0, 1)) if self.sample is None else self.sample.points
        enclosures, fixed = self.bundle.run_setup(point(points))
        return fixed, None if self.sample is None else self.sample.against(enclosures)

    def with_loaded(self, loaded: Loaded) -> Programs:
        fixed, evidence = loaded
        parts = zip(self.stages, self.bundle.programs, fixed, strict=True)
        stages = {name: Stage(p.replace(fixed=own), sizes) for (name, sizes), p, own in parts}
        return Programs(self.fingerprint, evidence, **stages)


def _fingerprint(model: ProblemGraph) -> Array:
    nodes = ancestors(node for f in model.functions for node in (f.value, f.defined))
    code = sorted(node.operation.name if node.operation else repr(node.value) for node in nodes)
    data = bits(jnp.concatenate([jnp.ravel(array).astype(float) for array, _ in model.graph.data]))
    multipliers = np.random.default_rng(0).integers(2**62, size=len(data)) | 1
    return jnp.sum((data ^ (data >> 32)) * multipliers) + zlib.crc32(" ".join(code).encode())
