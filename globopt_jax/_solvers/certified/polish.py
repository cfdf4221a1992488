"""Local search for the incumbent of a problem without constraints: projected Newton steps.

The steps come from the graph's own derivatives, so the objective is not compiled a second time, and
each trial value is proved as it is computed.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record
from ..._engine.request import BoxRequest
from ..._model.task import Task
from ...interval._arithmetic.arithmetic import between
from ...interval._arithmetic.rounding import larger, smaller
from ...interval._programs import forms
from ...interval._programs import operations as ops
from .bounding import Examined
from .incumbent import Incumbent, Tolerances, Trials
from .problem_graph import ProblemGraph
from .quadratic import Elimination
from .stages import Plan, Stage

# The trust regions that are tried side by side. The first evaluates the start itself.
_RADII = (0.0, *(4.0**-k for k in range(7)))
_MAX_STEPS = 30


def descent_plan(model: ProblemGraph, curved: bool) -> Plan:
    """From the point `model.x`, a step that stays in a trust region, and the value there."""
    f, x, zero = model.f, model.x, model.graph.zero
    trust = model.graph.inputs(len(x))
    steps = forms.offsets(trust, x)
    # A variable on a bound that its slope presses against has no room.
    room = [
        ops.select(ops.SURELY(ops.STEP(g, 0)), -ops.LOWER(d), ops.UPPER(d))
        for g, d in zip(f.gradient, steps, strict=True)
    ]
    hessian = f.hessian if curved else [[zero] * len(x)] * len(x)
    moves = Elimination(f.gradient, hessian, steps, room).minimizer()
    trial = [ops.CLAMP(u + d, side) for u, d, side in zip(x, moves, trust, strict=True)]
    return Plan([x, trust], [trial, model.values_at(trial)])


class Polish(Record):
    """A descent from the incumbent. `scale` is the widest trust region, as a share of the box."""

    steps_left: Array
    scale: Array

    @classmethod
    def begun(cls, task: Task, x: Array, where: Array | bool) -> Self:
        return cls(jnp.where(where, jnp.int32(_MAX_STEPS), 0), jnp.float64(0.5))

    @property
    def active(self) -> Array:
        return self.steps_left > 0

    def after_branching(self, task: Task, found: Examined, best: Incumbent, gained: Array) -> Self:
        return self.begun(task, best.x, gained)

    def ask(self, task: Task, stage: Stage, best: Incumbent) -> BoxRequest[Trials]:
        x, width = best.x[:, None], jnp.where(task.integer_mask, 0, task.width)
        radius = width[:, None] * (self.scale * jnp.array(_RADII))
        trust = between(
            larger(x - radius, task.lower[:, None]), smaller(x + radius, task.upper[:, None])
        )

        def enclose(granted: Array) -> Trials:
            points, values = stage(x, trust)
            return Trials(points.lower, values, jnp.arange(len(_RADII)) < granted)

        return BoxRequest(len(_RADII), enclose)

    def tell(
        self, task: Task, tolerances: Tolerances, best: Incumbent, found: Trials
    ) -> tuple[Self, Incumbent]:
        width, values = jnp.where(task.integer_mask, 0, task.width), found.values
        new = best.challenged(task, tolerances, *found)
        gain = jnp.minimum(best.fun, values.upper[0, 0]) - new.fun
        moved = jnp.max(jnp.abs(new.x - best.x) / larger(width, 1e-300))
        steps_left = jnp.where(gain > 1e-2 * tolerances.gap(new.fun), self.steps_left - 1, 0)
        polish = self.replace(steps_left=steps_left, scale=jnp.minimum(16 * moved, 1))
        return polish, new
