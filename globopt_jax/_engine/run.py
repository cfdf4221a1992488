"""One run, from a job to a result: at once, or in segments between which the host can look in."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.memory import require_memory, size_of
from .._backend.pool import is_pool
from .._backend.random import seed_from
from .._model.result import Minima, Multipliers, Result
from .._model.status import RUNNING, Status
from .._model.task import Task
from .job import Job, State
from .loop import repeat
from .progress import Progress
from .solver import Solver


@dataclasses.dataclass(frozen=True)
class Run:
    """One instance inside a trace. It takes the same steps whether or not it is in segments."""

    task: Task
    solver: Solver
    key: Array
    valid: Array

    @classmethod
    def open(cls, job: Job, serial: bool) -> Self:
        task, solver, valid = _normalize(job, serial)
        return cls(task, solver.bind(task), job.key, valid)

    def start(self, saved: State | None = None) -> State:
        """Return the first state, or a saved one with room for this run's budget."""
        method = self.solver.init(self.task, seed_from(self.key))
        # The loop may work on a copy of the state that it is given.
        require_memory(2 * size_of(method), type(self.solver).__name__, "capacity, or max_evals")
        state = State.of(self.task, method, Progress.start(self.task))
        if saved is not None:
            state = State.of(self.task, *_adopt(saved, state, self.solver))
        # A weak type would change on the way through a step, and compile the next segment anew.
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)  # type: ignore[no-any-return]

    def unfinished(self, state: State) -> Array:
        running = self.solver.status(self.task, state.method) == RUNNING
        funded = state.progress.nfev < self.task.max_evals
        return self.valid & running & funded & ~state.progress.on_target(self.task)

    def finish(self, state: State) -> Result:
        """Take all the remaining steps. The result carries its state."""
        task, solver = self.task, self.solver
        method, progress = repeat(
            task,
            lambda method, progress: solver.step(task, method, progress),
            lambda method: solver.status(task, method) == RUNNING,
            state.method,
            state.progress.replace(live=self.valid),
        )
        result = conclude(task, solver, method, progress, self.valid)
        return result.replace(state=State.of(task, method, progress))

    def advance(
        self, state: State, allowance: Any, *, where: Any = True, promptly: bool = False
    ) -> tuple[State, Array]:
        """Take steps until they have done `allowance` work, and say how much they did.

        The work of a step is its count of evaluations, or 1 if it makes none. `promptly` also cuts
        short a loop within a step, such as a local descent, which the next step takes up again.
        """
        task, spent = self.task, state.progress.nfev
        if promptly:
            task = task.replace(pause=spent + jnp.minimum(allowance, task.max_evals - spent))

        def step(carry: tuple[Any, Array], before: Progress) -> tuple[tuple[Any, Array], Progress]:
            method, after = self.solver.step(task, carry[0], before)
            return (method, carry[1] + jnp.maximum(after.nfev - before.nfev, 1)), after

        def going(carry: tuple[Any, Array]) -> Array:
            return (self.solver.status(task, carry[0]) == RUNNING) & (carry[1] < allowance)

        progress = state.progress.replace(live=self.valid & where)
        (method, work), progress = repeat(task, step, going, (state.method, jnp.int32(0)), progress)
        return state.replace(method=method, progress=progress), work

    def result(self, state: State) -> Result:
        """Return the result so far, without the state. Until the run ends it says TIME_LIMIT."""
        result = conclude(self.task, self.solver, state.method, state.progress, self.valid)
        paused = self.unfinished(state)
        return result.replace(
            status=jnp.where(paused, jnp.int32(Status.TIME_LIMIT), result.status),
            success=result.success & ~paused,
        )


def _normalize(job: Job, serial: bool) -> tuple[Task, Solver, Array]:
    """Settle dtypes, check what could not be checked at the door, and make bad input harmless."""
    task = job.task

    def cast(option: Any) -> Any:
        option = jnp.asarray(option)
        return option.astype(task.dtype) if jnp.issubdtype(option.dtype, jnp.floating) else option

    solver = jax.tree.map(cast, job.solver)
    sound = (task.lower <= task.upper) & (task.lower < jnp.inf) & (task.upper > -jnp.inf)
    sound &= jnp.isfinite(task.x0)
    if solver.needs_box:
        sound &= jnp.isfinite(task.width)
    valid = jnp.all(sound) & (task.max_evals >= 1) & _options_in_range(solver)
    lower, upper = jnp.where(sound, task.lower, 0), jnp.where(sound, task.upper, 0)
    x0 = jnp.clip(jnp.where(sound, task.x0, 0), lower, upper)
    task = task.replace(
        lower=lower,
        upper=upper,
        x0=x0 if task.integer is None else jnp.where(np.array(task.integer), jnp.round(x0), x0),
        max_evals=jnp.asarray(task.max_evals).astype(jnp.int32),
        target=jnp.asarray(task.target).astype(task.dtype),
        serial=serial,
    )
    return task, solver, valid


def _options_in_range(solver: Solver) -> Array:
    fine = jnp.array(True)
    for name, option in vars(solver).items():
        if isinstance(option, Solver):
            fine &= _options_in_range(option)
        elif name in solver.ranges and isinstance(option, jax.Array):
            low, high = solver.ranges[name]
            fine &= jnp.all((option >= float(low)) & (option <= float(high)))
    return fine


def _adopt(saved: State, fresh: State, solver: Solver) -> tuple[Any, Progress]:
    """Check that a saved state belongs to this run, and grow its pools to the new budget."""

    def signature(state: State) -> Any:
        rows = jax.tree.map(lambda a: a.get(0) if is_pool(a) else a, state, is_leaf=is_pool)
        leaves, tree = jax.tree.flatten(rows)
        return tree, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    if signature(saved) != signature(fresh):
        raise ValueError(
            f"This state cannot be resumed by {type(solver).__name__} on this problem. It must "
            "come from the same solver with the same sizes, and from variables of the same shape "
            "and dtype."
        )
    grown = jax.tree.map(
        lambda old, new: old.grow(new.capacity) if is_pool(old) else old,
        saved.method,
        fresh.method,
        is_leaf=is_pool,
    )
    return grown, saved.progress


def conclude(task: Task, solver: Solver, state: Any, progress: Progress, valid: Array) -> Result:
    """Decide what a run may claim from where it stands."""
    own = solver.status(task, state)
    report = solver.report(task, state, progress)
    progress = progress if report.progress is None else report.progress
    verdicts = [
        (~valid | (own == Status.INVALID_INPUT), Status.INVALID_INPUT),
        (own == Status.INFEASIBLE, Status.INFEASIBLE),
        (~(progress.fun < jnp.inf), Status.NO_FINITE_VALUE),
        (~progress.feasible(task), Status.NO_FEASIBLE_POINT),
        (progress.fun == -jnp.inf, Status.STALLED),
        (own == Status.OPTIMAL, Status.OPTIMAL),
        (progress.on_target(task), Status.TARGET_REACHED),
        (own == RUNNING, Status.MAX_EVALS),
    ]
    status = own.astype(jnp.int32)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)

    minima = report.minima
    if minima is None:
        found = status <= Status.CONVERGED
        minima = Minima(
            x=jnp.where(found, progress.x, jnp.nan)[None],
            fun=jnp.where(found, progress.fun, jnp.inf)[None],
            count=found.astype(jnp.int32),
        )
    boxes = {name: getattr(minima, name) for name in ("x", "lower", "upper")}
    m, equalities = task.constraint_counts
    duals = jnp.full(m + equalities, report.multipliers, task.dtype)
    return Result(
        x=task.layout.unravel(jnp.where(valid, progress.x, jnp.nan)),
        fun=progress.fun,
        violation=progress.violation,
        status=status,
        success=status <= Status.TARGET_REACHED,
        lower_bound=jnp.where(valid, jnp.asarray(report.lower_bound, task.dtype), -jnp.inf),
        certified=valid & report.certified,
        nfev=progress.nfev,
        ngev=progress.ngev,
        nit=state.nit,
        minima=minima.replace(**jax.tree.map(task.layout.unravel, boxes)),
        multipliers=Multipliers(duals[:m], duals[m:]) if task.constrained else None,
    )
