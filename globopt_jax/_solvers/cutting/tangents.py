"""Tangents that hold for a convex function, also where automatic differentiation gives none.

Where a `clip`, `relu` or `where` is about to switch, JAX takes one branch or the mean of both. For
`1.5 * x - 2 * clip(x, 0, 1)` at 0 that gives 0.5, though the slope in [0, 1] is -0.5. Such points
are rare, but bounds, integers and the vertices of a linear program are among them. So the
derivatives are taken a little way into the box, along a direction in line with nothing special.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.control import when
from ..._backend.linalg import dot
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.request import Evaluator, Request
from ..._model.task import Evaluation, Need, Task
from ..tree import is_whole

# Any choice between branches shows in a trace as one of these.
_SWITCHING = frozenset(
    """
    abs argmax argmin ceil clamp cond cummax cummin custom_jvp_call custom_vjp_call eq floor ge gt
    le lt max min ne reduce_max reduce_min rem round scatter-max scatter-min sign sort top_k
    """.split()
)
# A finite difference is no tangent, and a bound cannot rest on it.
_NEED = Need.GRADIENT | Need.NO_DIFFERENCES


class Tangents(Record):
    """A row for the objective and then for each constraint: a point, the value and the slopes."""

    points: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, found: Evaluation) -> Self:
        slopes = jnp.concatenate([found.gradient[None], found.ineq_jacobian, found.eq_jacobian])
        return cls(jnp.broadcast_to(found.x, slopes.shape), values_of(found), slopes)


def values_of(found: Evaluation) -> Array:
    return jnp.concatenate([found.fun[None], found.ineq, found.eq])


@dataclasses.dataclass(frozen=True)
class _TangentRequest(Request):
    """The evaluation that comes back has its `Tangents` as its notes."""

    def serve(
        self, task: Task, progress: Progress, evaluate: Evaluator
    ) -> tuple[Evaluation, Progress]:
        if not _may_switch(task):
            found, progress = super().serve(task, progress, evaluate)
            return found.replace(notes=Tangents.of(found)), progress
        found, progress = super().serve(task, progress, lambda x, _: evaluate(x, Need.VALUE))
        return found.replace(notes=_tangents_near(task, found, evaluate)), progress


def tangents_at(task: Task, x: Array) -> Request:
    """Ask for the tangents at a point. Only a point of the lattice can be the answer."""
    return _TangentRequest(x, _NEED, eligible=is_whole(task, x))


def _may_switch(task: Task) -> bool:
    """A black box has derivatives of its own making, and each further call would be a real cost."""
    functions = [f for f in (task.objective, task.ineq, task.eq) if f is not None]
    primitives = frozenset[str]().union(*(f.trace.primitives for f in functions))
    return bool(primitives & _SWITCHING) and not any(f.has_black_box for f in functions)


def _nudge(task: Task, x: Array) -> tuple[Array, Array]:
    """Return a point a little further into the box, and whether `x` is on a bound or integer."""
    roundings = (512 if task.dtype == jnp.float64 else 8) * task.eps
    room = jnp.minimum(x - task.lower, task.upper - x)
    on_bound = (task.width > 0) & (room <= 4 * task.eps * (jnp.abs(x) + task.width))
    size = jnp.abs(x) + jnp.where(on_bound, task.width, jnp.minimum(task.width, 1))
    shares = np.random.RandomState(0).uniform(0.5, 1, task.n).astype(task.dtype)
    length = shares * jnp.minimum(roundings * size, task.width / 4)
    nearby = x + jnp.where(x - task.lower <= task.upper - x, length, -length)
    return nearby, jnp.any(on_bound | (task.integer_mask & (x == jnp.round(x))))


def _tangents_near(task: Task, found: Evaluation, evaluate: Evaluator) -> Tangents:
    """Return tangents at the point of `found`, or failing that next to it."""
    x, values, free = found.x, values_of(found), task.width > 0
    nearby, special = _nudge(task, x)
    near = Tangents.of(evaluate(nearby, _NEED))
    slopes = jnp.where(free, near.slopes, 0)
    # Unless a kink lies between the two points, the tangent at the one is a tangent at the other.
    shortfall = values - near.values - dot(slopes, x - nearby)
    size = jnp.abs(values) + dot(jnp.abs(slopes), jnp.abs(x))
    finite = jnp.isfinite(shortfall)
    touches = finite & (shortfall <= 2 * task.eps * size)
    moved = Tangents(jnp.broadcast_to(x, slopes.shape), values, slopes)
    # An undefined point has no tangent.
    kept = touches | ~jnp.isfinite(values)
    tangents = select(kept, moved, near)

    def own(tangents: Tangents) -> Tangents:
        """A point that lies just off a kink has a true derivative, which cuts more precisely."""
        here = Tangents.of(evaluate(x, _NEED))
        jump = dot(jnp.where(free, jnp.abs(here.slopes - slopes), 0), jnp.abs(x - nearby))
        return select(doubtful & (~finite | (shortfall > jump / 16)), here, tangents)

    doubtful = ~kept & ~(special & finite)
    return when(jnp.any(doubtful), own, tangents)
