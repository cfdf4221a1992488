"""What `BasinSearch` learns from a round: its counts, the origin of its hops, and its next move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._engine.progress import Progress
from ..._model.point import Point
from ..._model.status import Status
from ..._model.task import Task
from ..local.descents import Outcome, coincide
from . import tuning
from .coverage import End
from .moves import Move, is_hop, is_scan
from .state import SearchState


class Finding(NamedTuple):
    """How the descent of a round ended.

    Attributes:
        best: The incumbent or, if that gains only by using up the tolerance, its minimum.
        ended: There was a descent, and it found a value.
        gained: The best value fell.
        reached: The descent ended at the best point or value.
        fell_back: It ended at the origin of the hops.
    """

    best: Point
    ended: Array
    gained: Array
    reached: Array
    fell_back: Array


def judge(task: Task, state: SearchState, outcome: Outcome, progress: Progress) -> Finding:
    """Compare the descent that has just been closed with the best point and with the origin."""
    run, solution, origin = state.descents.run, state.descents.best, state.origin
    best: Point = progress
    end = Point(run.x, run.fun, run.violation)
    if solution is not None:
        best = solution.report(task, progress).answer or progress
        if task.integer is None:  # Such a run was stopped some way short of the solution.
            end = end.moved_to(solution, solution.absorbs(task, run) & outcome.repeated)
    ended = outcome.ended & run.started
    return Finding(
        best=best,
        ended=ended,
        gained=state.returns.is_beaten(task, best),
        reached=ended & state.returns.is_reached(task, end, best),
        fell_back=ended & coincide(task, end.x, origin.x) & (origin.fun < jnp.inf),
    )


def counted(task: Task, state: SearchState, found: Finding) -> SearchState:
    """Add the round to the counts that the stopping rule and `unexplored` are made of."""
    move, returns = state.schedule.move, state.returns
    hop = is_hop(move)
    independent = ~hop | state.origin.roaming
    screened = (move == Move.ANYWHERE) & ~(task.has_x0 & (state.nit == 0))
    height = jnp.where(screened, jnp.abs(state.trend.first - found.best.fun), 0)
    returns = returns.after(task, found.best, found.gained, found.reached & independent, height)
    state = state.replace(returns=returns)
    # A hop that falls back says nothing of the size of its basin.
    tells = found.ended & ~(hop & found.fell_back)
    return state.replace(coverage=state.coverage.after(task, _end(task, state, found), move, tells))


def _end(task: Task, state: SearchState, found: Finding) -> End:
    run, best = state.descents.run, found.best
    infeasible = (task.excess(run.violation) > 0) & ~found.reached
    level = jnp.where(found.reached, best.fun, jnp.where(infeasible, run.violation, run.fun))
    height = jnp.abs(level - jnp.where(infeasible, 0, best.fun))
    moved = jnp.abs(state.trend.first - run.fun) > task.eps**0.5 * height
    return End(
        x=run.x,
        level=level,
        tolerance=tuning.SAME_LEVEL * height + state.returns.tolerance(task),
        isolated=(run.status == Status.CONVERGED) & moved,
    )


def adapted(task: Task, state: SearchState, found: Finding) -> SearchState:
    """Move the origin, adapt the hops and choose the next move."""
    run, move, before = state.descents.run, state.schedule.move, state.origin
    left = found.ended & ~found.fell_back
    improved = left & ~found.reached & before.is_improved(task, run)
    arrived = found.reached & is_hop(move) & before.roaming
    origin = before.following(task, run, improved, arrived, found.gained, found.best)

    schedule = state.schedule.rewarded(found.gained | improved | arrived, before.fun < jnp.inf)
    may_hop = (state.nit + 1 >= tuning.OPENING_ROUNDS) & (origin.fun < jnp.inf)
    minima = jnp.sum(state.descents.archive.fun < jnp.inf)

    # A hop should be just long enough to leave the basin (Goedecker 2004).
    factor = jnp.where(found.fell_back, tuning.RADIUS_GROWTH, tuning.RADIUS_SHRINKAGE)
    radius = state.radius * jnp.where((move == Move.AROUND) & (origin.idle > 0), factor, 1)
    scanned = state.axis & is_scan(move) & (task.width > 0)
    return state.replace(
        origin=origin,
        schedule=schedule.following(task, may_hop, origin.roaming, minima),
        radius=jnp.clip(radius, task.eps**0.5, tuning.MAX_RADIUS).astype(task.dtype),
        blocks=state.blocks + (move == Move.ANYWHERE),
        due=state.due + jnp.where(scanned, jnp.where(left, 1, tuning.AXIS_DELAY), 0),
        nit=state.nit + 1,
    )
