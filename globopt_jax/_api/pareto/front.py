"""`pareto`: an evenly spread front for several objectives."""

import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend.device import building_for, target_platform
from ..._backend.pool import put
from ..._backend.record import Record
from ..._engine.solver import Solver
from ..._model import display
from ..._model.layout import is_traced
from ..._model.problem import LeastSquares, Problem
from ..._model.status import Status
from ..._model.task import Task
from ..._model.validation import make_task
from ..minimize import check_key
from . import passes
from .found import View
from .scalar import Aim, Scalarized

_MOST_POINTS = 4096


class Front(Record):
    """Feasible points, none of which dominates another, in order of the first objective.

    Attributes:
        x, fun: A row for each point. Rows from `count` on hold NaN in `x` and inf in `fun`.
        count: How many points there are. It is below `n_points` if no more distinct ones were
            found, as with few integer solutions or objectives that do not conflict.
        status: The worst `Status` of the runs that gave these points. If there is no point, it
            says why.
        nfev: The evaluations of all runs together.
    """

    x: Any
    fun: Array
    count: Array
    status: Array
    nfev: Array

    def to_dataframe(self) -> Any:
        """Return a pandas table with a row for each point. A batch of fronts also gets a column
        that says which `instance` the point is from."""
        shape = np.shape(self.fun)[:-1]
        table = display.columns("x", self.x, shape) | display.columns("fun", self.fun, shape)
        if len(shape) > 1:
            table = {"instance": np.arange(math.prod(shape)) // shape[-1], **table}
        real = (np.arange(shape[-1]) < np.asarray(self.count)[..., None]).ravel()
        return display.data_frame({name: column[real] for name, column in table.items()})

    def _summary(self) -> tuple[str, dict[str, str]] | None:
        if is_traced(self) or not hasattr(self.count, "__array__"):
            return None
        if np.ndim(self.count):
            rows = {name: display.show(getattr(self, name)) for name in ("count", "nfev")}
            return f"Fronts of {np.size(self.count)} instances", rows
        status = Status(int(self.status))
        x, fun = jax.tree.map(lambda rows: np.asarray(rows)[: int(self.count)], (self.x, self.fun))
        rows = {"x": display.show(x), "fun": display.show(fun), "nfev": display.show(self.nfev)}
        return f"Front of {len(fun)} points", {"status": f"{status.name}. {status.message}", **rows}

    def __repr__(self) -> str:
        if summary := self._summary():
            return display.as_text(*summary)
        return f"Front({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return display.as_html(*summary) if summary else None


def pareto(
    problem: Problem,
    solver: Solver | None = None,
    *,
    n_points: int,
    args: Any = (),
    key: Array | None = None,
    max_evals: ArrayLike | None = None,
) -> Front:
    """Find the trade-offs of a problem whose `fun` returns a vector of objectives to minimize.

    Each point is where a ray meets the front, and the rays of a pass are solved as one batch. The
    first passes find the ends, the next surveys the front, and the last space the points evenly
    along it, with each objective scaled by its range on the front. That takes about two runs of
    the solver for each point, or three with more than two objectives. The front need not be convex
    or connected. A point is truly efficient if its run found the global minimum.

    This is a pure function, which works under `jit` and `vmap`.

    Args:
        problem: A `Problem` with two or more objectives.
        solver: The method for each run. None is the default global search. `Ellipsoid` suits
            convex objectives with kinks, and with `convex=True` proves each point.
        n_points: How many points to return, up to 4,096. A new value recompiles.
        args, key: As for `minimize`.
        max_evals: The budget of each run.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> problem = go.Problem(lambda x: jnp.stack([jnp.abs(x), jnp.abs(x - 2)]), -5, 5)
    >>> front = go.pareto(problem, go.Ellipsoid(), n_points=5)
    >>> [round(abs(x), 2) for x in front.x.tolist()]
    [0.0, 0.5, 1.0, 1.5, 2.0]
    """
    whole = isinstance(n_points, numbers.Integral) and not isinstance(n_points, bool)
    if not whole or not 1 <= n_points <= _MOST_POINTS:
        raise ValueError(
            f"n_points must be a whole number from 1 to {_MOST_POINTS}, not {n_points!r}. "
            "It sets a shape, so it cannot be traced."
        )
    task = make_task(problem, args, None, several=True)
    if isinstance(problem, LeastSquares) or task.objective.shape[0] < 2:
        raise ValueError(
            "pareto needs a fun that returns two or more objectives. For one, use minimize."
        )
    key = check_key(key)
    key = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
    if key.ndim:
        raise ValueError("pareto takes one key. For a front with each of many, use jax.vmap.")
    scalar = Scalarized.of(task, solver, max_evals)
    with building_for(target_platform(scalar)):
        return _find_front(scalar, key, int(n_points))  # type: ignore[no-any-return]


class _Runs(Record):
    """What each run gave. `valid` says that it is a feasible point with finite objectives."""

    x: Array
    funs: Array
    valid: Array
    status: Array
    nfev: Array


@functools.partial(jax.jit, static_argnames="n_points")
def _find_front(scalar: Scalarized, key: Array, n_points: int) -> Front:
    task = scalar.task
    (m,) = task.objective.shape
    width = max(n_points, 4 * m)
    plans = passes.passes(m, n_points, width)

    def run(aim: Aim, start: Array, wanted: Array, key: Array) -> _Runs:
        result = scalar.solve(aim, start, wanted, jax.random.key_data(key))
        x = jnp.where(jnp.isnan(result.x), task.x0, result.x)
        funs = task.objective(x, task.data)
        valid = jnp.all(jnp.isfinite(funs)) & (task.evaluate(x).violation <= task.constraint_tol)
        valid &= (result.nfev > 0) & jnp.all(x == _whole(task, x))
        return _Runs(x, funs, valid, result.status, result.nfev)

    def one_pass(turn: Array, carry: tuple[_Runs, Array]) -> tuple[_Runs, Array]:
        runs, extent = carry
        view = View.of_front(runs.funs, runs.valid).replace(earlier=extent)
        aims, count = lax.switch(turn, plans, view)
        wanted = (jnp.arange(width) < count) & ((turn == 0) | jnp.any(runs.valid))
        starts = jax.vmap(lambda aim: _start(task, aim, runs, view.kept))(aims)
        keys = jax.random.split(jax.random.fold_in(key, turn), width)
        new = jax.vmap(run)(aims, starts, wanted, keys)
        return jax.tree.map(lambda old, rows: put(old, turn * width, rows), runs, new), view.extent

    size = len(plans) * width
    none = jnp.zeros(size, jnp.int32)
    x, funs = (jnp.zeros((size, columns), task.dtype) for columns in (task.n, m))
    # The passes share one loop, so that the solver is compiled once.
    start = (_Runs(x, funs, none > 0, none, none), jnp.ones(m, task.dtype))
    runs, _ = lax.fori_loop(0, len(plans), one_pass, start)

    # Points of earlier passes only fill holes, as they would spoil the spacing of the later ones.
    turn = np.arange(size) // width
    spaced = turn > passes.SURVEY if m == 2 else turn == len(plans) - 1
    favour = jnp.asarray(np.where(spaced, 3 if m == 2 else 1.3, 1), task.dtype)
    rows, real = View.of_front(runs.funs, runs.valid).spread(n_points, favour)
    order = jnp.argsort(jnp.where(real, runs.funs[rows, 0], jnp.inf))
    rows, real = rows[order], real[order]
    worst = jnp.max(jnp.where(real, runs.status[rows], Status.OPTIMAL))
    return Front(
        x=task.layout.unravel(jnp.where(real[:, None], runs.x[rows], jnp.nan)),
        fun=jnp.where(real[:, None], runs.funs[rows], jnp.inf),
        count=jnp.sum(real, dtype=jnp.int32),
        status=jnp.where(real[0], worst, jnp.max(runs.status[:m])),
        nfev=jnp.sum(runs.nfev, dtype=jnp.int32),
    )


def _start(task: Task, aim: Aim, runs: _Runs, kept: Array) -> Array:
    """Return the known point that suits an aim best, moved a little towards the others.

    An end itself is a poor start: it is often stationary, or on a bound with an infinite slope.
    """
    best = runs.x[jnp.argmin(jnp.where(kept, aim.score(runs.funs), jnp.inf))]
    middle = jnp.mean(runs.x, axis=0, where=kept[:, None])
    return jnp.where(jnp.any(kept), _whole(task, best + 0.01 * (middle - best)), task.x0)


def _whole(task: Task, x: Array) -> Array:
    return jnp.where(np.array(task.integer or False), jnp.round(x), x)
