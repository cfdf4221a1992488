"""Local solvers whose last point must pass an audit before they claim a minimum."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.control import when
from ..._backend.linalg import dot, max_abs
from ..._backend.memory import require_memory
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Phase
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from .audit import Audit, relative_radius
from .base import (
    SHORT_PHASE,
    LocalSolver,
    LocalState,
    extent,
    free_gradient,
    has_diverged,
    is_blind,
    outdone,
)
from .perturbation import MOST_RESTARTS, Perturbation


class _Check(Record):
    audit: Audit
    active: Array
    restarts: Array
    seed: Array
    opening: Array
    """The descent has come to rest, and the audit or the next perturbed descent is yet to begin."""
    test: Perturbation
    """While it is active, the run's own fields are those of a perturbed descent."""


class VerifiedState(LocalState):
    gradient: Array
    scale: Array
    check: Any
    """Left None by `begin`."""


class Verified(LocalSolver):
    """A subclass gives `begin` and `descend`, for `start` and `advance`, and has an option `xtol`.

    Where `descend` stops, the audit decides: the point is a minimum, or the method restarts from a
    lower one, or it has stalled. If the audit is in doubt, descents from perturbed starts decide.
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
        no, test = jnp.array(False), Perturbation.idle(state)
        return state.replace(check=_Check(audit, no, jnp.int32(0), seed, no, test))

    def advance(self, task: Task, state: Any, found: Evaluation) -> Any:
        if not self.verify:
            return self.descend(task, state, found)
        after = select(state.check.active, state, self._descend_to_rest(task, state, found))
        after = when(state.check.active, lambda state: self._probe(task, state, found), after)
        return when(after.check.opening, lambda state: self._open(task, state), after)

    def phases(self, task: Task) -> Sequence[Phase[Any]]:
        """Take the parts of `advance` apart, so that no step of a descent pays for the audit."""
        if not self.verify:
            return super().phases(task)

        def guarding(part: Callable[..., Any]) -> Callable[..., Any]:
            return lambda task, state, found, progress: self.guarded(
                task, part(task, state, found), progress
            )

        descends = lambda task, state: ~(state.check.active | state.check.opening)
        return [
            Phase(descends, self.ask, guarding(self._descend_to_rest)),
            Phase(lambda task, state: state.check.opening, None, guarding(self._open)),
            Phase(
                lambda task, state: state.check.active, self.ask, guarding(self._probe), SHORT_PHASE
            ),
        ]

    def ask(self, task: Task, state: Any) -> Request:
        if not self.verify:
            return super().ask(task, state)
        # A probe that only ties with the iterate is the less accurate of the two. A perturbed
        # descent can gain by rounding alone, which must not move the answer along a level valley.
        eligible, wins_ties = ~state.check.test.active, ~state.check.active
        return Request(state.trial, self.need(task), eligible=eligible, wins_ties=wins_ties)

    def guarded(self, task: Task, state: Any, progress: Progress) -> Any:
        return outdone(task, super().guarded(task, state, progress), progress)

    def waived(self, state: Any, needless: Callable[[Array], Array]) -> Any:
        if not self.verify:
            return state

        def review(state: Any) -> Any:
            test, no = state.check.test, jnp.array(False)
            check = state.check.replace(opening=no, test=test.replace(active=no))
            end = state.replace(x=test.x, fun=test.fun, status=jnp.int32(Status.CONVERGED))
            return select(needless(test.x), end.replace(check=check), state)

        return when(state.check.test.active, review, state)

    def _radius(self, task: Task, state: Any) -> Array:
        size = extent(task, state.x, state.scale)
        xtol = vars(self)["xtol"]
        share = jnp.maximum(relative_radius(task), 0 if xtol is None else 10 * xtol)
        return jnp.maximum(share * size, 16 * task.eps * jnp.abs(state.x))

    def _descend_to_rest(self, task: Task, state: Any, found: Evaluation) -> Any:
        after = self.descend(task, state, found)
        rested = (after.status == Status.CONVERGED) | (after.status == Status.STALLED)
        testing = state.check.test.active
        judged = lambda test: test.after(task, after, self.allowance(task))
        test = when(testing, judged, state.check.test)
        opening = jnp.where(testing, test.lower | test.ended, rested)
        return after.replace(
            nit=jnp.where(testing, state.nit, after.nit),
            status=jnp.where(opening, RUNNING, after.status),
            check=state.check.replace(opening=opening, test=test),
        )

    def _open(self, task: Task, state: Any, _: None = None) -> Any:
        testing = state.check.test.active
        state = when(~testing, lambda state: self._open_audit(task, state), state)
        return when(testing, lambda state: self._perturb(task, state), state)

    def _perturb(self, task: Task, state: Any) -> Any:
        """Begin the next perturbed descent; or restart from a lower point; or claim the minimum."""
        check = state.check.replace(opening=jnp.array(False))
        test = check.test
        following, move = test.following(task)
        x = jnp.where(test.lower, state.x, task.clip(test.x + move))
        fresh = self._restarted(task, state.replace(check=check), x, test.reach(task, x))
        ended = state.replace(x=test.x, fun=test.fun)
        status = jnp.where(test.lower, Status.STALLED, Status.CONVERGED).astype(jnp.int32)
        over = jnp.where(test.lower, check.restarts >= MOST_RESTARTS, test.passed)
        check = check.replace(
            test=following.replace(active=~(test.lower | test.passed)),
            restarts=check.restarts + test.lower,
        )
        return select(over, ended.replace(status=status), fresh).replace(check=check)

    def _restarted(self, task: Task, state: Any, x: Array, reach: Array) -> Any:
        check = state.check
        fresh = self.begin(task, x, reach, random.fold(check.seed, check.restarts))
        scale = jnp.maximum(state.scale, fresh.scale)
        return fresh.replace(nit=state.nit, scale=scale, check=check)

    def _open_audit(self, task: Task, state: Any) -> Any:
        gradient = self.gradient(state)
        audit = Audit.at(task, state.x, state.fun, gradient, self._radius(task, state)).aimed(task)
        hopeless = is_blind(task, state.x, gradient) | has_diverged(task, state.x)
        return _probing(task, state, audit, hopeless | jnp.all(task.width == 0), ~hopeless)

    def _probe(self, task: Task, state: Any, found: Evaluation) -> Any:
        """Take in a probe of the audit. Where it ends on a lower point, restart from there."""
        check = state.check
        audit, turned, finding = check.audit.tell(task, found, self.slack(task, state))
        audit = select(turned, audit.aimed(task), audit)
        probing = _probing(task, state, audit, finding.ended, finding.minimum)

        def doubt(probing: Any) -> Any:
            test = Perturbation.of(task, state, state.scale, audit.last.weak)
            check = probing.check.replace(opening=jnp.array(True), test=test)
            return probing.replace(status=jnp.int32(RUNNING), check=check)

        def restart(probing: Any) -> Any:
            moved = (audit.best_x - state.x) / jnp.where(state.scale > 0, state.scale, 1)
            reach = jnp.clip(max_abs(moved), relative_radius(task), 0.1)
            fresh = self._restarted(task, probing, audit.best_x, reach)
            return fresh.replace(check=probing.check.replace(restarts=check.restarts + 1))

        again = finding.ended & ~finding.minimum & finding.lower & (check.restarts < MOST_RESTARTS)
        probing = when(finding.minimum & (audit.last.doubt | audit.last.weak), doubt, probing)
        return when(again, restart, probing)


def _probing(task: Task, state: Any, audit: Audit, ended: Array, minimum: Array) -> Any:
    """Return the state with the audit's next probe as its trial, or with its verdict."""
    status = jnp.where(minimum, Status.CONVERGED, Status.STALLED)
    return state.replace(
        trial=audit.trial(task),
        status=jnp.where(ended, status, RUNNING).astype(jnp.int32),
        check=state.check.replace(audit=audit, active=~ended, opening=jnp.array(False)),
    )
