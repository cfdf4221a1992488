"""Local solvers whose last point must pass an audit before they claim a minimum."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.linalg import dot, max_abs
from ..._backend.memory import require_memory
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.loop import when
from ..._engine.progress import Progress
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from .audit import Audit, relative_radius
from .base import LocalSolver, LocalState, extent, free_gradient, has_diverged, is_blind, outdone

_MOST_RESTARTS = 20


class _Check(Record):
    audit: Audit
    active: Array
    restarts: Array
    seed: Array


class VerifiedState(LocalState):
    gradient: Array
    scale: Array
    check: Any
    """Left None by `begin`."""


class Verified(LocalSolver):
    """A subclass gives `begin` and `descend`, for `start` and `tell`, and has an option `xtol`.

    Where `descend` stops, the audit decides: the point is a minimum, or the method restarts from a
    lower one, or it has stalled.
    """

    verify: bool = static(default=True, kw_only=True)

    dense: ClassVar[bool] = False
    """Whether the method works with n by n matrices."""

    @abc.abstractmethod
    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> Any:
        """Return a `VerifiedState` at `x`."""

    @abc.abstractmethod
    def descend(self, task: Task, state: Any, found: Evaluation) -> Any:
        """Take in the evaluation at `state.trial`, and choose the next trial or stop."""

    def prepare(self, task: Task, max_evals: int) -> Self:
        if self.dense:
            needed = 4 * task.n**2 * task.dtype.itemsize
            require_memory(needed, type(self).__name__, "the number of variables, or use LBFGS()")
        return self

    def need(self, task: Task) -> Need:
        return Need.GRADIENT

    def gradient(self, state: Any) -> Array:
        """Return the gradient at `state.x`, in the units of the problem."""
        return state.gradient  # type: ignore[no-any-return]

    def slack(self, task: Task, state: Any) -> Array:
        """Return the largest gain that counts as none: what rounding `fun` or `x` could cause."""
        _, gradient = free_gradient(task, state.x, self.gradient(state))
        return 4 * task.eps * (jnp.abs(state.fun) + dot(jnp.abs(gradient), jnp.abs(state.x)))

    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> Any:
        state = self.begin(task, x, reach, seed)
        if not self.verify:
            return state
        audit = Audit.at(task, x, state.fun, x, x)
        return state.replace(check=_Check(audit, jnp.array(False), jnp.int32(0), seed))

    def tell(self, task: Task, state: Any, found: Evaluation) -> Any:
        after = self.descend(task, state, found)
        if not self.verify:
            return after
        active = state.check.active
        rested = (after.status == Status.CONVERGED) | (after.status == Status.STALLED)
        examine = lambda after: self._examine(task, select(active, state, after), found)
        return when(task, active | rested, examine, after)

    def advance(self, task: Task, state: Any, progress: Progress) -> tuple[Any, Progress]:
        after, counted = super().advance(task, state, progress)
        if self.verify:
            # A probe that only ties with the iterate is the less accurate of the two.
            tie = state.check.active & (counted.fun == progress.fun)
            counted = counted.replace(x=jnp.where(tie, progress.x, counted.x))
        return after, counted

    def step(self, task: Task, state: Any, progress: Progress) -> tuple[Any, Progress]:
        state, progress = super().step(task, state, progress)
        return outdone(task, state, progress), progress

    def _radius(self, task: Task, state: Any) -> Array:
        size = extent(task, state.x, state.scale)
        xtol = vars(self)["xtol"]
        share = jnp.maximum(relative_radius(task), 0 if xtol is None else 10 * xtol)
        return jnp.maximum(share * size, 16 * task.eps * jnp.abs(state.x))

    def _examine(self, task: Task, state: Any, found: Evaluation) -> Any:
        """Open an audit, or take in its probe and act on what it finds."""
        check, gradient = state.check, self.gradient(state)
        opened = Audit.at(task, state.x, state.fun, gradient, self._radius(task, state))
        audit, turned, finding = check.audit.tell(task, found, self.slack(task, state))
        audit = select(check.active, audit, opened)
        audit = select(turned | ~check.active, audit.aimed(task), audit)

        hopeless = is_blind(task, state.x, gradient) | has_diverged(task, state.x)
        ended = jnp.where(check.active, finding.ended, hopeless | ~jnp.any(audit.free))
        minimum = jnp.where(check.active, finding.minimum, ~hopeless)
        again = check.active & ended & ~minimum & finding.lower & (check.restarts < _MOST_RESTARTS)
        status = jnp.where(minimum, Status.CONVERGED, Status.STALLED)

        distance = max_abs((audit.best_x - state.x) / jnp.where(state.scale > 0, state.scale, 1))
        reach = jnp.clip(distance, relative_radius(task), 0.1)
        fresh = self.begin(task, audit.best_x, reach, random.fold(check.seed, check.restarts))
        fresh = fresh.replace(nit=state.nit, scale=jnp.maximum(state.scale, fresh.scale))
        probing = state.replace(
            trial=audit.trial(task),
            status=jnp.where(ended, status, RUNNING).astype(jnp.int32),
            check=None,
        )
        check = _Check(audit, ~ended, check.restarts + again, check.seed)
        return select(again, fresh, probing).replace(check=check)
