"""Constraints by a sequence of unconstrained runs, each on a merit function with a new weight."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.control import when
from ..._backend.linalg import max_abs
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.solver import Report
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from ..._model.tracing import trace
from .base import LocalSolver, LocalState, extent, outdone, shared_scale

_MOST_ROUNDS = 40


class Measures(Record):
    """The sizes at a point, which free a schedule of weights from the problem's units.

    `rows` are the inequalities, then the equalities. `pull` and `units` are how much the objective
    and each row change over a large move; `fine_pull` and `fine_units`, over the `extent` of `x`.
    """

    rows: Array
    pull: Array
    units: Array
    fine_pull: Array
    fine_units: Array

    @classmethod
    def at(cls, task: Task, found: Evaluation, scale: Array) -> Self:
        rows = jnp.concatenate([found.ineq, found.eq])
        slopes = jnp.concatenate([found.gradient[None], found.ineq_jacobian, found.eq_jacobian])
        slopes = jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0)
        coarse, fine = (jnp.max(slopes * s, axis=1) for s in (scale, extent(task, found.x, scale)))
        units = jnp.fmax(coarse[1:], jnp.abs(rows))
        return cls(rows, coarse[0], jnp.where(units > 0, units, 1), fine[0], fine[1:])


class State(LocalState):
    """`x` is where the round began. `between` rounds, `trial` is where the last one ended."""

    inner: Any
    weights: Any
    multipliers: Array
    scale: Array
    between: Array
    rounds: Array
    seed: Array


class Sequential(LocalSolver):
    """A subclass gives the merit function, and the schedule of its weights."""

    inner: Any
    tol: Any = None

    ranges: ClassVar = {"tol": (0, 1)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.inner, LocalSolver):
            name = type(self).__name__
            raise TypeError(
                f"{name} needs a local solver such as BFGS(), not {self.inner!r}. "
                f"For a global search, use Multistart({name}(BFGS()))."
            )

    @abc.abstractmethod
    def blank(self, task: Task) -> Any:
        """Return the weights before the first round."""

    @abc.abstractmethod
    def merit(self, task: Task, weights: Any, x: Array) -> Array:
        """Return the merit, or its residuals if the `unconstrained` task has residuals."""

    @abc.abstractmethod
    def review(
        self, task: Task, state: State, found: Evaluation, sizes: Measures
    ) -> tuple[State, Array]:
        """Set the weights and the multipliers after a round, and say if it is the last."""

    @abc.abstractmethod
    def interrupt(self, task: Task, state: State, found: Evaluation) -> State:
        """End the round early if a trial calls for it."""

    def is_cramped(self, task: Task, state: State) -> Array:
        """Whether this round's merit leaves no room for descents from perturbed starts."""
        return jnp.array(False)

    def unconstrained(self, task: Task) -> Task:
        return task.replace(ineq=None, eq=None)

    def tolerance(self, task: Task) -> Any:
        return (1e-8 if task.dtype == jnp.float64 else 1e-4) if self.tol is None else self.tol

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(inner=self.inner.prepare(self.unconstrained(task), max_evals))

    def need(self, task: Task) -> Need:
        return Need.GRADIENT

    def allowance(self, task: Task) -> int:
        return 10 * int(self.inner.allowance(task))

    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> State:
        return State(
            **LocalState.at(x),
            inner=self.inner.start(self.unconstrained(task), x, reach, seed),
            weights=self.blank(task),
            multipliers=jnp.zeros(sum(task.constraint_counts), x.dtype),
            scale=shared_scale(task, x),
            between=jnp.array(True),
            rounds=jnp.int32(0),
            seed=seed,
        )

    def advance(self, task: Task, state: State, found: Evaluation) -> State:
        state = when(state.between, lambda state: self._next_round(task, state, found), state)
        objective = trace(lambda x, _: self.merit(task, state.weights, x), found.x, ())
        merit = self.unconstrained(task).replace(objective=objective, data=())
        # The compiler shares the work of this evaluation with that of `found`.
        inner = self.inner.advance(
            merit, state.inner, merit.evaluate(found.x, self.inner.need(merit))
        )
        inner = self.inner.waived(inner, lambda _: self.is_cramped(task, state))

        ended, lost = inner.status != RUNNING, inner.status == Status.NO_FINITE_VALUE
        state = state.replace(
            trial=jnp.where(ended, inner.x, inner.trial),
            inner=inner,
            between=ended,
            rounds=jnp.where(lost, 0, state.rounds),
            nit=state.nit + inner.nit - state.inner.nit,
            status=jnp.where(lost & (state.status == RUNNING), inner.status, state.status),
        )
        return self.interrupt(task, state, found)

    def _next_round(self, task: Task, state: State, found: Evaluation) -> State:
        reviewed, solved = self.review(task, state, found, Measures.at(task, found, state.scale))
        solved &= state.rounds > 0
        converged = solved & (reviewed.inner.status == Status.CONVERGED)
        status = jnp.where(solved | (state.rounds >= _MOST_ROUNDS), Status.STALLED, RUNNING)

        moved = max_abs((found.x - state.x) / jnp.where(state.scale > 0, state.scale, 1))
        reach = jnp.where(moved > 0, jnp.clip(moved / 4, 16 * task.eps, 0.1), 0.02)
        seed = random.fold(state.seed, state.rounds)
        return reviewed.replace(
            x=found.x,
            fun=found.rank,
            violation=found.violation,
            inner=self.inner.start(self.unconstrained(task), found.x, reach, seed),
            rounds=state.rounds + 1,
            status=jnp.where(converged, Status.CONVERGED, status).astype(jnp.int32),
        )

    def guarded(self, task: Task, state: State, progress: Progress) -> State:
        return outdone(task, super().guarded(task, state, progress), progress)  # type: ignore[no-any-return]

    def report(self, task: Task, state: State, progress: Progress) -> Report:
        known = state.status == Status.CONVERGED
        return Report(multipliers=jnp.where(known, state.multipliers, jnp.nan))
