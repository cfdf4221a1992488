"""Ask and tell: any derivative-free solver, with the objective in the caller's hands."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.control import repeat_while
from .._backend.device import in_lanes
from .._backend.pool import select
from .._backend.record import Record
from .._engine.conclusion import conclude
from .._engine.job import Job, State
from .._engine.request import Request
from .._engine.run import Run
from .._engine.solver import Solver
from .._model.layout import is_traced
from .._model.problem import Problem
from .._model.result import Result
from .._model.task import Evaluation, Need, Task
from .._model.validation import make_task
from .minimize import check_key


class Search(Record):
    """A run of a derivative-free solver that you step yourself: ask for points, tell their values.

    It is an immutable pytree, and its methods are pure functions that work eagerly and under `jit`,
    `vmap` and `scan`. The solver takes the path that it takes in `minimize` with `polish=False`.
    For results that arrive one by one or out of order, use a `Study`.

    >>> import numpy as np, globopt_jax as go
    >>> search = go.Search.start(go.CMAES(), [-1, -1], [1, 1])
    >>> for _ in range(60):
    ...     points, count = search.ask()
    ...     search = search.tell([np.abs(x - 0.3).sum() for x in np.asarray(points)[:count]])
    >>> [round(v, 2) for v in search.result().x.tolist()]
    [0.3, 0.3]
    """

    _job: Job
    _state: State
    _points: Array
    _count: Array

    @property
    def _task(self) -> Task:
        return self._job.task

    @staticmethod
    def start(
        solver: Solver,
        lower: Any = None,
        upper: Any = None,
        *,
        integer: Any = None,
        constrained: bool = False,
        x0: Any = None,
        key: Array | None = None,
    ) -> "Search":
        """Begin a search. Polishing is turned off, as it needs derivatives.

        `lower`, `upper` and `integer` are those of `Problem`, and `x0` and `key` those of
        `minimize`. With `constrained`, `tell` also takes each point's violation.
        """
        problem = Problem(
            _elsewhere, lower, upper, ineq=_elsewhere if constrained else None, integer=integer
        )
        variant = solver.for_search() if isinstance(solver, Solver) else solver
        job = Job.checked(make_task(problem, (), x0), variant, check_key(key), None, None)
        # The budget has sized the pools. When to stop is up to the caller.
        job = job.replace(task=job.task.replace(max_evals=np.int32(np.iinfo(np.int32).max)))
        search = _first_request(job)
        nothing = np.zeros(len(search._points), job.task.dtype)
        return _advance(search, nothing, nothing, np.False_)  # type: ignore[no-any-return]

    def ask(self) -> tuple[Any, Array]:
        """Return the next points, stacked on a leading axis of fixed length, and a count.

        The first `count` rows are wanted, and the rest repeat one of them. A population solver
        wants them all. A count of 0 means that the solver has stopped.
        """
        return self._task.layout.unravel(self._points), self._count

    def tell(self, values: Any, violation: Any = None) -> "Search":
        """Return the search as it stands after the points asked for. NaN means "cannot evaluate".

        Give a value for each row. Outside `jit`, the first `count` are enough. `violation` is each
        point's largest constraint violation; zero or less is feasible.
        """
        if (violation is not None) != self._task.constrained:
            raise ValueError(
                "tell takes a violation if, and only if, the search began with constrained=True."
            )
        fun = self._column("values", values)
        excess = np.zeros(len(fun), fun.dtype)
        if violation is not None:
            excess = self._column("violation", violation)
        return _advance(self, fun, excess, np.True_)  # type: ignore[no-any-return]

    def result(self) -> Result:
        """Return the best point so far. The status is MAX_EVALS while the solver would go on."""
        return _result(self)  # type: ignore[no-any-return]

    def _column(self, name: str, given: Any) -> Any:
        rows = len(self._points)
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        column = (jnp if is_traced(given) else np).asarray(given, self._task.dtype)
        if column.shape == (rows,):
            return column
        if not is_traced((self._count, column)) and column.shape == (int(self._count),):
            return np.pad(column, (0, rows - len(column)))
        raise ValueError(
            f"{name} must have one number for each of the {rows} points asked for (outside jit, "
            f"or for the first `count` of them), but its shape is {column.shape}."
        )

    def __repr__(self) -> str:
        names = (kind.__name__ for kind in type(self._job.solver).__mro__)
        progress, name = self._state.progress, next(n for n in names if not n.startswith("_"))
        return f"Search({name}, nfev={progress.nfev}, fun={progress.fun})"


def _elsewhere(x: Any) -> float:
    return np.nan


def _requests(run: Run, state: State) -> list[tuple[Array, Array]]:
    """Return the points that each phase would ask for, and how many; none unless it is due."""
    blocks = []
    for phase in run.phases:
        if phase.ask is not None:
            request = phase.ask(run.task, state.method)
            if not isinstance(request, Request) or request.need:
                raise ValueError(
                    f"{type(run.solver).__name__} needs more than values at points, so it cannot "
                    "work by ask and tell. Use a derivative-free solver such as CMAES(), or "
                    "minimize()."
                )
            count = jnp.where(run.is_due(phase, state), request.cost, 0).astype(jnp.int32)
            blocks.append((jnp.atleast_2d(request.points), count))
    return blocks


def _asking(job: Job, run: Run, state: State) -> Search:
    """Return the search at a state, with the points that it asks for in a block of fixed size."""
    blocks = _requests(run, state)
    index = jnp.arange(max(len(points) for points, _ in blocks))
    asked = jnp.tile(state.progress.x, (len(index), 1))
    for points, count in blocks:
        asked = select(count > 0, points[jnp.where(index < count, index, 0)], asked)
    return Search(job, state, asked, functools.reduce(jnp.add, (count for _, count in blocks)))


@jax.jit
def _first_request(job: Job) -> Search:
    with in_lanes():
        run = Run.open(job)
        return _asking(job, run, run.start())


@jax.jit
def _advance(search: Search, fun: Array, violation: Array, answered: Array) -> Search:
    """Take the step that the values answer, if they do, and then any that need none."""
    violation = jnp.where(jnp.isnan(violation), jnp.inf, jnp.maximum(violation, 0))

    def told(points: Array, need: Need) -> Evaluation:
        rows = jnp.arange(len(points)) if points.ndim > 1 else 0
        rows = jnp.where(rows < search._count, rows, 0)
        excess = violation[rows][..., None]
        ineq = excess if search._task.constrained else excess[..., :0]
        return Evaluation(points, fun[rows], violation[rows], ineq, excess[..., :0])

    def going(carry: tuple[Search, Array]) -> Array:
        now, has_values = carry
        return run.unfinished(now._state) & (has_values | (now._count == 0))

    def step(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        now, live = carry[0], going(carry)
        state, dues = now._state, [run.is_due(phase, now._state) for phase in run.phases]
        for phase, due in zip(run.phases, dues, strict=True):
            state = run.step(phase, state, due & live, told)
        return _asking(now._job, run, state), jnp.array(False)

    # The user may well map this over many searches.
    with in_lanes():
        run = Run.open(search._job)
        return repeat_while(going, step, (search, answered))[0]


@jax.jit
def _result(search: Search) -> Result:
    with in_lanes():
        run, state = Run.open(search._job), search._state
        result = conclude(run.task, run.solver, state.method, state.progress, run.valid)
    return result.replace(multipliers=None)
