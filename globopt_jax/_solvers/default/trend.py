"""Descents of `BasinSearch` that are cut short, since their end is known or of no interest."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend.pool import row_at, select
from ..._backend.record import Record
from ..._model.status import RUNNING, Status
from ..._model.task import Task
from ..local.base import LocalSolver, LocalState, local_scale
from ..local.descents import Archive
from . import tuning


class Trend(Record):
    """The course of the descent under way.

    Attributes:
        first: The value at its start, or inf for a descent that only polishes.
        gain: That of its latest step.
        slow: How many steps in a row have been hopeless.
    """

    first: Array
    gain: Array
    slow: Array

    @classmethod
    def start(cls, task: Task, first: ArrayLike) -> Self:
        return cls(jnp.asarray(first, task.dtype), jnp.zeros((), task.dtype), jnp.int32(0))

    def after(
        self, task: Task, local: LocalSolver, before: LocalState, run: LocalState, rival: Array
    ) -> Self:
        """Take in one evaluation of a descent that has to beat the value `rival`."""
        gain, stepped = before.fun - run.fun, run.nit > before.nit
        within_reach = tuning.HOPELESS_MARGIN * local.allowance(task) * gain
        hopeless = (run.fun - within_reach > rival) & (gain <= tuning.ACCELERATION * self.gain)
        moved = self.replace(gain=gain, slow=jnp.where(hopeless, self.slow + 1, 0))
        return select(stepped, moved, self)

    def ended(self, task: Task, run: LocalState, of_interest: Array) -> LocalState:
        """Stop a hopeless run. One whose minimum is `of_interest` gets time to converge."""
        steps = jnp.where(of_interest, tuning.finishing_steps(task.n), tuning.HOPELESS_STEPS)
        cut = (run.status == RUNNING) & (self.slow >= steps)
        return run.replace(status=jnp.where(cut, jnp.int32(Status.STALLED), run.status))


def joined(task: Task, run: LocalState, archive: Archive, above: Array) -> LocalState:
    """End a run at a known minimum with a value `above` the one given, if it is heading there."""
    scale = local_scale(task, run.x)
    scale = jnp.where(scale > 0, scale, 1)
    now, then = (jnp.max(jnp.abs(archive.x - x) / scale, axis=1) for x in (run.x, run.trial))
    heading = (now < tuning.JOIN_RADIUS) & (then <= tuning.JOIN_CONTRACTION * now)
    heading &= (archive.fun <= run.fun) & (archive.fun > above)
    row = jnp.argmax(heading)
    end = run.replace(
        x=row_at(archive.x, row), fun=row_at(archive.fun, row), status=jnp.int32(Status.CONVERGED)
    )
    # The first steps say nothing of curvature, and a run may start nearby to test a minimum.
    return select(jnp.any(heading) & (run.nit > 1) & (run.status == RUNNING), end, run)
