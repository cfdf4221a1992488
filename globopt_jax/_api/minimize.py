"""`minimize`: one problem."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend.device import building_for, target_platform
from .._engine.job import Job, State
from .._engine.single import UNLIMITED, Single
from .._engine.solver import Solver
from .._engine.split.tables import alone
from .._engine.storage.states import SavedState
from .._engine.watch import check_time_limit, is_tracing, refuse_when_tracing
from .._model.layout import is_traced
from .._model.problem import Problem
from .._model.result import Result
from .._model.status import Status
from .._model.validation import make_task
from .._solvers.certified import IntervalSearch
from .._solvers.certified.verification import explain_stall
from .._solvers.default.choice import default_solver
from . import derivatives
from .former_default import former_default
from .watched import open_checkpoint, restored, solve_watched

_solve = jax.jit(derivatives.solve, static_argnames="keep_state")


def minimize(
    problem: Problem,
    solver: Solver | None = None,
    *,
    args: Any = (),
    x0: Any = None,
    key: Array | None = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    state: State | SavedState | None = None,
    keep_state: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    history: bool = False,
) -> Result:
    """Minimize a problem. This is a pure function: it works eagerly and under JAX's transforms.

    The problem is traced on every call, and compiled code is reused when the trace is the same. So
    a changed global is noticed, and new `args`, bounds, keys or tolerances compile nothing. Outside
    a transform, a new formula compiles only itself; for many calls on one formula, `jit` is faster.
    The result has the dtype of the float arrays among the bounds and `x0`, or else JAX's default.

    The last four options are for a long solve, and cannot be used under a transform. With any of
    them the run is made in segments, along the same path, and Ctrl-C or a notebook's stop button
    returns the best point so far with the status `TIME_LIMIT`.

    Args:
        problem: A `Problem` or `LeastSquares`.
        solver: The method. None picks one from the kind of problem.
        args: A tuple of further arguments to the problem's functions. Numbers and arrays in it are
            traced; anything else is passed as it is.
        x0: A start, moved into the box if it is outside. Local solvers begin there; global ones
            need none, and try it first.
        key: A JAX random key. None is a fixed key.
        max_evals: A cap on `nfev`, never exceeded. When resuming, it counts from the first start.
        target: Stop at a feasible point with `fun <= target`.
        state: The `state` of an earlier result, to carry on from. It overrides `x0` and `key`.
        keep_state: Whether to fill `result.state`.
        progress: Whether to show a bar with the best value and the gap to the lower bound.
        time_limit: The seconds to spend on solving. Compilation is not counted.
        checkpoint: A folder in which to keep the state. The same call made again carries on from
            there, also with a larger `max_evals`. A different call is refused.
        history: Whether to fill `result.history` with both bounds as the run went.

    Raises:
        ValueError: If the input is bad. Where it is traced, the status is `INVALID_INPUT` instead.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> result = go.minimize(go.Problem(lambda x: jnp.sin(x) + jnp.sin(10 * x / 3), 2.7, 7.5))
    >>> round(float(result.x), 3), round(float(result.fun), 3), bool(result.success)
    (5.146, -1.9, True)
    """
    if state is not None:
        if not isinstance(state, State | SavedState):
            raise TypeError(
                f"state must be the `state` of a result, not a {type(state).__name__}. "
                "Pass keep_state=True to the first call to get one."
            )
        x0 = None if state.x0 is None else state.layout.unravel(state.x0)
    key = check_key(key)
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError("minimize takes one key. For a run with each of many, use minimize_batch.")
    job = make_job(problem, solver, args, x0, words, max_evals, target)
    if former := former_default(job.solver, checkpoint, state):
        job = make_job(problem, former, args, x0, words, max_evals, target)
    with building_for(target_platform((job, state))):
        job = job.replace(state=restored(state, job) if isinstance(state, SavedState) else state)
        if not (keep_state or is_tracing(job)) and checkpoint is None:
            job = alone(job)
        if not (progress or history) and time_limit is None and checkpoint is None:
            return _explained(solve_job(job, bool(keep_state)), job)
        if is_tracing(job):
            refuse_when_tracing(
                "minimize",
                progress=progress,
                time_limit=time_limit,
                checkpoint=checkpoint,
                history=history,
            )
        seconds = check_time_limit(time_limit)
        folder = (
            None if checkpoint is None else open_checkpoint(checkpoint, job, solver, args, state)
        )
        result = solve_watched(
            job, folder, seconds, bool(progress), bool(history), bool(keep_state)
        )
        return _explained(result, job)


def _explained(result: Result, job: Job) -> Result:
    if isinstance(job.solver, IntervalSearch) and not is_tracing((job, result)):
        explain_stall(job.task, result)
    return vouched_for(result, job.solver)


def vouched_for(result: Result, solver: Solver | None) -> Result:
    """Raise if a proof failed its own check. Other solvers' results are not waited for."""
    if isinstance(solver, IntervalSearch) and not is_traced(result.status):
        faulty = np.count_nonzero(np.asarray(result.status) == Status.INTERNAL_ERROR)
        if faulty:
            rows = f" It happened in {faulty:,} of the instances." if result.status.ndim else ""
            raise RuntimeError(Status.INTERNAL_ERROR.message + rows)
    return result


def solve_job(job: Job, keep_state: bool) -> Result:
    if is_tracing(job):
        return _solve(job, keep_state=keep_state)  # type: ignore[no-any-return]
    run = Single(job)
    return run.advance(UNLIMITED).replace(state=run.state if keep_state else None)


def make_job(
    problem: Problem,
    solver: Solver | None,
    args: Any,
    x0: Any,
    key: Any,
    max_evals: Any,
    target: Any,
) -> Job:
    task = make_task(problem, args, x0)
    solver = default_solver(task) if solver is None else solver
    return Job.checked(task, solver, key, max_evals, target)


def check_key(key: Any) -> Any:
    """Return a JAX key, typed or raw, or the fixed key for None."""
    if key is None:
        return np.zeros(2, np.uint32)
    if not hasattr(key, "dtype") or not (
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or (key.dtype == np.uint32 and key.ndim)
    ):
        raise TypeError(f"key must come from jax.random.key(seed), but it is {key!r}.")
    return key
