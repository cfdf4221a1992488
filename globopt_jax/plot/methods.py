"""Methods at work, over the contours of a problem in two variables.

Each function runs its solver, and reads the state that it leaves.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .._api.minimize import minimize
from .._api.search import Search
from .._engine.solver import Solver
from .._model.problem import Problem
from .._model.task import Task
from .._solvers.certified import IntervalSearch
from .._solvers.cutting import Ellipsoid
from .._solvers.multistart.topograph import prominence
from .._solvers.multistart.topographical import Topographical
from .._solvers.partition import Direct
from .._solvers.population import DifferentialEvolution
from ..interval._contractors.frontier import Boxes
from .canvas import BLUE, ORANGE, Axes, mark_best
from .landscape import draw_contours, evaluate_rows, plane

S = TypeVar("S", bound=Solver)


def partition(
    problem: Problem,
    solver: Direct | None = None,
    *,
    args: Any = (),
    max_evals: int = 300,
    ax: Axes | None = None,
) -> Axes:
    """Draw the boxes into which `Direct` has cut the domain after `max_evals` evaluations."""
    task, solver = plane(problem, args), _of_kind(solver, Direct(polish=False))
    result = _run(problem, solver, args, max_evals)
    found = result.state.method.division.partition
    box = jax.tree.map(lambda a: a[: found.count], found.boxes.rows)
    half = task.width / 2 * 3.0 ** -(box.cuts[:, None] // 2 + box.short)
    centre = task.lower + box.centre * task.width
    ax = draw_contours(task, ax)
    _rectangles(ax, centre - half, centre + half, facecolor="none")
    ax.plot(*centre.T, ".", color=BLUE, ms=2)
    return _finish(ax, task, result, f"DIRECT after {result.nfev:,} evaluations")


def boxes(
    problem: Problem,
    solver: IntervalSearch | None = None,
    *,
    args: Any = (),
    max_evals: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw the boxes that `IntervalSearch` has not ruled out after `max_evals` evaluations.

    With `all_minimizers`, the clusters that it has finished with are marked as well.
    """
    task = plane(problem, args)
    result = _run(problem, _of_kind(solver, IntervalSearch(all_minimizers=True)), args, max_evals)
    state = result.state.method
    rows = np.concatenate([state.frontier.pool.rows[: state.frontier.count], state.batch.rows()])
    waiting = jax.device_get(Boxes.from_rows(jax.device_put(rows[rows[:, 0] < np.inf])).box)
    ax = draw_contours(task, ax)
    _rectangles(ax, waiting.lower.T, waiting.upper.T, facecolor=(BLUE, 0.25), label="still open")
    if state.clusters is not None and np.any(used := np.asarray(state.clusters.used)):
        ax.plot(*state.clusters.x[used].T, "s", color=ORANGE, mfc="none", ms=9, label="enclosed")
    return _finish(ax, task, result, f"{result.lower_bound:.5g} ≤ minimum ≤ {result.fun:.5g}")


def ellipsoids(
    problem: Problem,
    solver: Ellipsoid | None = None,
    *,
    args: Any = (),
    max_evals: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the region of `Ellipsoid` after each evaluation, up to `max_evals`, dark to light."""
    task, solver = plane(problem, args), _of_kind(solver, Ellipsoid("deep"))
    results = [_run(problem, solver, args, n) for n in range(1, _count("max_evals", max_evals) + 1)]
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    ax = draw_contours(task, ax)
    for result, colour in zip(results, _ramp(len(results)), strict=True):
        region = result.state.method.region
        ax.plot(*(region.centre[:, None] + region.axes @ circle), color=colour, lw=1.2)
        ax.plot(*region.centre, ".", color=colour)
    return _finish(ax, task, results[-1], f"Ellipsoids over {results[-1].nfev} evaluations")


def populations(
    problem: Problem,
    solver: Solver | None = None,
    *,
    args: Any = (),
    generations: int = 30,
    key: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the points that a derivative-free solver tries in five of its first `generations`."""
    task = plane(problem, args)
    search = Search.start(
        solver or DifferentialEvolution(),
        task.lower,
        task.upper,
        integer=task.integer,
        constrained=task.constrained,
        key=key,
    )
    tried = []
    for _ in range(_count("generations", generations)):
        points, count = search.ask()
        found = evaluate_rows(task, points)
        search = search.tell(found.fun, found.violation if task.constrained else None)
        tried.append(np.asarray(points)[:count])
    shown = np.unique(np.linspace(0, generations - 1, 5).round().astype(int))
    ax = draw_contours(task, ax)
    for number, colour in zip(shown, _ramp(len(shown)), strict=True):
        ax.plot(*tried[number].T, "o", color=colour, ms=4, label=f"generation {number + 1}")
    name = type(solver or DifferentialEvolution()).__name__
    return _finish(ax, task, jax.device_get(search.result()), name)


def topograph(
    problem: Problem,
    solver: Topographical | None = None,
    *,
    args: Any = (),
    key: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the samples of `Topographical`, its starts, and the minima that they lead to.

    A line joins each sample to the nearest better one. A start is a sample whose line is long.
    """
    task, solver = plane(problem, args), _of_kind(solver, Topographical(samples=256))
    if solver.samples > 4096:
        raise ValueError(f"At most 4096 samples can be drawn, not {solver.samples}. Lower samples.")
    result = _run(problem, solver, args, None, key)
    survey = result.state.method.survey
    sample = jax.tree.map(lambda a: a[: survey.kept], survey.samples.rows)
    unit = np.ones(2, task.dtype) if solver.sampling == "paper" else task.width
    counts = np.asarray(jax.jit(prominence)(survey.samples, survey.kept, unit))
    starts = np.argsort(-counts, kind="stable")[: result.nit]

    ranked = np.lexsort([sample.merit, sample.excess])
    ranked_x = sample.x[ranked]
    links = [
        [x, ranked_x[np.argmin(np.linalg.norm((ranked_x[:place] - x) / unit, axis=1))]]
        for place, x in enumerate(ranked_x)
        if place and ranked[place] not in starts
    ]
    from matplotlib.collections import LineCollection

    ax = draw_contours(task, ax)
    ax.add_collection(LineCollection(links, color=BLUE, linewidth=0.6))
    ax.plot(*sample.x.T, ".", color=BLUE, ms=3)
    ax.plot(*sample.x[starts].T, "o", color="black", mfc="none", ms=9, label="starts")
    minima = _flat(task, result.minima.x)[: result.minima.count]
    ax.plot(*minima.T, "D", color=ORANGE, ms=4, label="minima")
    return _finish(ax, task, result, f"The topograph of {len(sample.x):,} samples")


def _of_kind(solver: S | None, default: S) -> S:
    if solver is not None and not isinstance(solver, type(default)):
        raise TypeError(f"This picture needs {type(default).__name__}(...), not {solver!r}.")
    return solver or default


def _count(name: str, value: int) -> int:
    if not isinstance(value, int | np.integer) or not 1 <= value <= 1000:
        raise ValueError(f"{name} must be an integer from 1 to 1000 here, not {value!r}.")
    return value


def _run(
    problem: Problem, solver: Solver, args: Any, max_evals: int | None, key: Array | None = None
) -> Any:
    result = minimize(problem, solver, args=args, key=key, max_evals=max_evals, keep_state=True)
    return jax.device_get(result)


def _flat(task: Task, x: Any) -> np.ndarray:
    """Return one point, or a stack of them, as rows of two numbers."""
    leaves = zip(jax.tree.leaves(x), task.layout.shapes, strict=True)
    return np.hstack([np.reshape(leaf, (-1, int(np.prod(shape)))) for leaf, shape in leaves])


def _ramp(count: int) -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count))


def _rectangles(ax: Axes, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
    from matplotlib.collections import PolyCollection

    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], bool)
    outlines = np.where(corners, upper[:, None], lower[:, None])
    ax.add_collection(PolyCollection(list(outlines), edgecolor=BLUE, linewidth=0.5, **style))


def _finish(ax: Axes, task: Task, result: Any, title: str) -> Axes:
    mark_best(ax, *_flat(task, result.x).T)
    ax.set_title(title)
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9)
    return ax
