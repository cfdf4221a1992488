"""Ask and tell: any derivative-free solver, with the objective in the caller's hands.

A solver's path does not depend on its budget. So a run that is allowed one more evaluation shows
which points come next, and the same run again, with their values in hand, moves past them.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.pool import Pool, row_at
from .._backend.record import Record, static
from .._engine.job import Job
from .._engine.loop import repeat
from .._engine.progress import Progress, best_of
from .._engine.run import Run, conclude
from .._engine.solver import Solver
from .._model.layout import is_traced
from .._model.problem import Problem
from .._model.result import Result
from .._model.status import RUNNING
from .._model.task import Evaluation, Need, Task
from .._model.validation import make_task
from .._solvers.partition.direct import Direct
from .minimize import check_key

# The boxes of one iteration of DIRECT do not wait on each other, so it can ask for several.
_DIRECT_LOOKAHEAD = 64


class _NeedsMore(Exception):
    """A solver wants more than values at points."""


class _Script(Progress):
    """Writes down the points that it is given, and reads their values from a list."""

    points: Pool[Array]
    count: Array
    told: Array
    """A row for each point: its value and its violation."""
    notice: Callable[[int], None] = static()
    """Called, while tracing, with the size of each block of points."""

    def spend(self, task: Task, count: ArrayLike, derivatives: bool) -> tuple[Array, Self]:
        raise _NeedsMore

    def evaluate(self, task: Task, x: Array, need: Need) -> tuple[Evaluation, Self]:
        found, progress = self.evaluate_many(task, x[None], 1, need)
        return jax.tree.map(lambda a: a[0], found), progress

    def evaluate_many(
        self, task: Task, points: Array, wanted: ArrayLike, need: Need = Need.VALUE
    ) -> tuple[Evaluation, Self]:
        if need:
            raise _NeedsMore
        self.notice(len(points))
        mask, in_order = jnp.asarray(wanted), points
        if mask.ndim:
            in_order = points[jnp.argsort(~mask)]
        else:
            mask = jnp.arange(len(points)) < mask
        mask &= self.live
        size = jnp.sum(mask, dtype=jnp.int32)
        granted, progress = Progress.spend(self, task, size, False)
        written = self.points.write(self.count, in_order, granted > 0)
        progress = progress.replace(
            points=written, count=self.count + jnp.where(granted > 0, size, 0)
        )
        rows = self.count + jnp.maximum(jnp.cumsum(mask) - 1, 0)
        fun, violation = self.told.at[rows].get(mode="clip").T
        none = jnp.zeros((len(points), 0), task.dtype)
        found = Evaluation(points, fun, violation, violation[:, None] if task.ineq else none, none)
        best = best_of(task, jnp.where(mask, fun, jnp.nan), violation)
        best = jnp.where(row_at(mask, best), best, jnp.argmax(mask))
        x, fun, violation = (row_at(a, best) for a in (points, fun, violation))
        return found, progress.offer(task, x, fun, violation, granted > 0)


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

    _task: Task
    _solver: Solver
    _state: Any
    _tally: Progress
    _points: Array
    _count: Array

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
        if isinstance(solver, Solver) and getattr(solver, "polish", False):
            solver = solver.replace(polish=False)
        problem = Problem(
            _elsewhere, lower, upper, ineq=_elsewhere if constrained else None, integer=integer
        )
        job = Job.checked(make_task(problem, (), x0), solver, check_key(key), None, None)
        try:
            search = _blank(job)
        except _NeedsMore:
            raise ValueError(
                f"{type(solver).__name__} needs more than values at points, so it cannot work by "
                "ask and tell. Use a derivative-free solver such as CMAES(), or minimize()."
            ) from None
        nothing = np.zeros(len(search._points), search._task.dtype)
        return _advance(search, nothing, nothing)  # type: ignore[no-any-return]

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
        return _advance(self, fun, excess)  # type: ignore[no-any-return]

    def result(self) -> Result:
        """Return the best point so far. The status is MAX_EVALS while the solver would go on."""
        return _result(self)  # type: ignore[no-any-return]

    def _column(self, name: str, given: Any) -> Any:
        rows = len(self._points)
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
        progress = self._tally
        return f"Search({type(self._solver).__name__}, nfev={progress.nfev}, fun={progress.fun})"


def _elsewhere(x: Any) -> float:
    return np.nan


def _ignore(size: int) -> None:
    pass


def _play(
    search: Search, budget: ArrayLike, told: Array, notice: Callable[[int], None] = _ignore
) -> Search:
    """Run until a step has evaluated something, with values from `told`, and keep its points."""
    solver = search._solver
    task = search._task.replace(max_evals=search._tally.nfev + budget)
    # Room for a block that is mostly padding to be written after the last point.
    blank = Pool.like(task.x0, 2 * len(told))
    script = _Script(
        **vars(search._tally), points=blank, count=jnp.int32(0), told=told, notice=notice
    )

    def step(carry: tuple[Any, Array], script: Any) -> tuple[tuple[Any, Array], Progress]:
        state, script = solver.step(task, carry[0], script)
        return (state, script.count > 0), script

    def going(carry: tuple[Any, Array]) -> Array:
        return ~carry[1] & (solver.status(task, carry[0]) == RUNNING)

    played: Any
    (state, _), played = repeat(task, step, going, (search._state, jnp.array(False)), script)
    progress = Progress(**{name: getattr(played, name) for name in vars(search._tally)})
    points = played.points.rows[: len(told)]
    return search.replace(_state=state, _tally=progress, _points=points, _count=played.count)


def _lookahead(solver: Solver) -> int:
    return _DIRECT_LOOKAHEAD if isinstance(solver, Direct) else 1


@jax.jit
def _blank(job: Job) -> Search:
    """Return a search that has asked for nothing yet, with room for the most that it can ask."""
    run = Run.open(job, serial=False)
    task, first = run.task, run.start()
    progress = first.progress.replace(live=run.valid)
    search = Search(task, run.solver, first.method, progress, task.x0[None], jnp.int32(0))
    sizes: list[int] = []
    roomy = jax.ShapeDtypeStruct((2**20, 2), task.dtype)
    jax.eval_shape(lambda told: _play(search, 1, told, sizes.append), roomy)
    rows = max(sizes) + _lookahead(run.solver) - 1
    return search.replace(_points=jnp.zeros((rows, task.n), task.dtype))


@jax.jit
def _advance(search: Search, fun: Array, violation: Array) -> Search:
    """Play with the values told, then rehearse with made-up ones to find the next points."""
    violation = jnp.where(jnp.isnan(violation), jnp.inf, jnp.maximum(violation, 0))
    told = jnp.stack([fun, violation], axis=1)

    # As two turns of a loop, they compile the solver's step once.
    def turn(search: Search, real: Array) -> tuple[Search, None]:
        budget = jnp.where(real, search._count, _lookahead(search._solver))
        played = _play(search, budget, jnp.where(real, told, 0))
        count = played._count
        # A rehearsal that asked for nothing used no value, and has run to the solver's own stop.
        search = jax.tree.map(functools.partial(jnp.where, real | (count == 0)), played, search)
        spare = jnp.where(count > 0, played._points[0], search._tally.x)
        points = jnp.where(jnp.arange(len(told))[:, None] < count, played._points, spare)
        return search.replace(_points=points, _count=count), None

    return lax.scan(turn, search, jnp.array([True, False]))[0]


@jax.jit
def _result(search: Search) -> Result:
    progress = search._tally
    result = conclude(search._task, search._solver, search._state, progress, progress.live)
    return result.replace(multipliers=None)
