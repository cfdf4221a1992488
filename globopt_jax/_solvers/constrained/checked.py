"""Constrained descents whose last point must pass a test before they claim a minimum.

The first-order conditions also hold at a maximum or a saddle of the feasible set, and at a bound
where a derivative is wrong. Descents from perturbed starts tell these from a minimum.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import when
from ..._backend.linalg import dot, max_abs
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.base import is_outdone
from ..local.perturbation import MOST_RESTARTS, Perturbation
from .descent import MeritDescent, State, equality_mask
from .solution import Solution

# An inequality or a bound is weakly active if leaving it costs less than this share of what a
# perturbation does to the value.
_WEAK = 1e-2
# The share of the tolerance within which a descent that is still going counts as feasible.
_STRICT = 1e-3


class Candidate(Solution):
    """The point under test, with the inequalities there to first order.

    `rows` and `slopes` may be in any unit for each row. `rounding` is the gain that rounding in the
    constraints could cause, and `hold` the least cost of leaving an active limit by a perturbation.
    """

    rows: Array
    slopes: Array
    rounding: Array
    hold: Array

    @classmethod
    def at(cls, task: Task, run: State, radius: Array) -> Self:
        model, units, duals, n = run.model, run.units, run.aim.duals, task.n
        unit = jnp.where(units.x > 0, units.x, 1)
        radius /= unit
        spans = dot(jnp.abs(model.slopes[:, :n]), radius)
        near_rows = ~equality_mask(task) & (model.rows > -spans)
        near_bounds = jnp.minimum(model.below, model.above)[:n] < radius
        costs = jnp.concatenate([duals * spans, model.lagrangian_gradient(duals)[:n] * radius])
        hold = jnp.min(jnp.where(jnp.concatenate([near_rows, near_bounds]), abs(costs), jnp.inf))
        hold = jnp.where(hold > _WEAK * max_abs(model.gradient[:n] * radius), hold, 0)
        inequalities = task.constraint_counts[0]
        return cls(
            **vars(Solution.of(run)),
            rows=model.rows[:inequalities],
            slopes=model.slopes[:inequalities, :n] / unit,
            rounding=4 * dot(jnp.abs(duals), model.noise) / units.fun,
            hold=hold / units.fun,
        )


class _Check(Record):
    """While the test is active, the run's own fields are those of a perturbed descent."""

    test: Perturbation
    candidate: Candidate
    restarts: Array


class Checked(MeritDescent):
    """A run that stands alone takes the test; one from `start`, only if passed to `checked`."""

    def perturb(self, task: Task, candidate: Candidate, move: Array, radius: Array) -> Array:
        """Return the start of a perturbed descent. `radius` is the size of a full move."""
        return task.clip(candidate.x + move)

    def slack(self, task: Task, candidate: Candidate) -> Array:
        """Return the largest gain that counts as none, beside those that violations explain."""
        return candidate.rounding

    def checked(self, task: Task, state: State) -> State:
        shapes = jax.eval_shape(lambda: Candidate.at(task, state, state.x))
        candidate = jax.tree.map(jnp.zeros_like, shapes)
        return state.replace(check=_Check(Perturbation.idle(state), candidate, jnp.int32(0)))

    def ask(self, task: Task, state: State) -> Request:
        # A perturbed descent can gain by rounding, or by using up the tolerance.
        eligible = True if state.check is None else ~state.check.test.active
        return Request(state.trial, self.need(task), eligible=eligible)

    def tell(self, task: Task, state: State, found: Evaluation, progress: Progress) -> State:
        after: State = self.guarded(task, self.advance(task, state, found, progress), progress)
        return after

    def advance(
        self, task: Task, state: State, found: Evaluation, progress: Progress | None = None
    ) -> State:
        """With `progress`, a run that ends above the best point seen resumes from that point."""
        check, run = state.check, self.descend(task, state.replace(check=None), found)
        if check is None:
            return run
        testing = check.test.active
        judged = lambda test: self._judged(task, test, check.candidate, run)
        test = when(testing, judged, check.test)
        over = jnp.where(testing, test.lower | test.ended, run.status == Status.CONVERGED)
        run = run.replace(
            nit=jnp.where(testing, state.nit, run.nit), check=check.replace(test=test)
        )
        return when(over, lambda run: self._turn(task, run, progress), run)

    def waived(self, state: State, needless: Callable[[Array], Array]) -> State:
        if state.check is None:
            return state

        def review(state: State) -> State:
            check = state.check.replace(test=state.check.test.replace(active=jnp.array(False)))
            end = state.replace(**vars(Solution.of(check.candidate)), check=check)
            return select(needless(end.x), end.replace(status=jnp.int32(Status.CONVERGED)), state)

        return when(state.check.test.active, review, state)

    def _turn(self, task: Task, state: State, progress: Progress | None) -> State:
        """Begin the next perturbed descent; or resume from a lower point; or claim the minimum."""
        check, run = state.check, state.replace(check=None)
        opens = ~check.test.active
        test = select(opens, Perturbation.of(task, run, run.units.x, thorough=False), check.test)
        passed = test.passed & ~test.lower

        following, move = test.following(task)
        candidate = select(opens, Candidate.at(task, run, following.radius), check.candidate)
        x = jnp.where(test.lower, run.x, self.perturb(task, candidate, move, following.radius))
        resumes = test.lower
        if progress is not None:
            outdone = opens & is_outdone(task, run, progress, candidate.price(progress.violation))
            x, resumes = jnp.where(outdone, progress.x, x), resumes | outdone

        # With the run's own curvature and units, a descent comes back in a few steps.
        warm = ~resumes & ~test.thorough
        cold = self.blank_state(task, x, test.reach(task, x)).replace(nit=run.nit)
        run = select(warm, self.warm_state(run, x), cold)
        stalled = resumes & (check.restarts >= MOST_RESTARTS)
        status = jnp.where(passed, Status.CONVERGED, jnp.where(stalled, Status.STALLED, RUNNING))
        end = select(passed, Solution.of(candidate), Solution.of(run))
        test = following.replace(active=~(passed | resumes))
        return run.replace(
            **vars(end),
            status=status.astype(jnp.int32),
            check=_Check(test, candidate, check.restarts + resumes),
        )

    def _judged(
        self, task: Task, test: Perturbation, candidate: Candidate, run: State
    ) -> Perturbation:
        """Return the test after a step of a perturbed descent."""
        # Either point may have gained by its violation, at the rate of either's multipliers.
        violation = run.violation + candidate.violation
        price = Solution.of(run).price(violation) + candidate.price(violation)
        test = test.after(task, run, self.allowance(task), price + self.slack(task, candidate))
        # Multipliers are estimates, so a descent that gains goes on until it is feasible again.
        rested = run.status != RUNNING
        feasible = run.violation <= jnp.where(rested, 1, _STRICT) * task.constraint_tol
        return test.replace(
            lower=test.lower & feasible,
            ended=test.ended & (rested | ~test.lower | (test.steps >= 2 * self.allowance(task))),
            thorough=test.thorough | (candidate.hold <= _WEAK * test.rise),
        )
