"""Descents from several starts for each curve, and the best and second-best of their ends."""

from types import ModuleType
from typing import Self

import jax
import numpy as np

from ..._backend.precision import full_precision
from ..._backend.record import Record
from ..._engine.blocks import Index, Runner
from .descent import SAME, Descent, Outcome, begin, rough_variance
from .problem import Problem
from .records import Values
from .samples import Batch

# Costs within this share are equal, as far as descents can tell.
_EQUAL = 1e-9
# Exchanged components agree in their parameters, and in variances of cost, to this.
_TWIN = 0.01


class Best(Record):
    """The best end of any descent so far, for each curve.

    Attributes:
        matrix: The factor of the Jacobian there, which measures distances in standard errors.
        rival: The cost of the next distinct minimum.
    """

    params: Values
    cost: Values
    matrix: Values
    converged: Values
    rival: Values

    @classmethod
    def none(cls, xp: ModuleType, problem: Problem, count: int) -> Self:
        form, dtype = problem.form, problem.weights.dtype
        return cls(
            params=xp.tile(problem.centre, (count, 1)),
            cost=xp.full(count, np.inf, dtype),
            matrix=xp.zeros((count, form.height, form.n), dtype),
            converged=xp.zeros(count, bool),
            rival=xp.full(count, np.inf, dtype),
        )


def attempt(
    run: Runner,
    problem: Problem,
    batch: Batch,
    best: Best,
    starts: Values,
    where: Values,
    steps: int,
) -> Best:
    """Descend from the flagged `starts`, (curves, starts, n), and keep what is best."""
    xp, (count, width, n) = run.xp, starts.shape
    curves = xp.repeat(xp.arange(count), width)
    starts, where = starts.reshape(-1, n), where.reshape(-1)
    goals = problem.goals(
        xp, len(curves), best=best.params[curves], best_cost=best.cost[curves], max_steps=steps
    )
    if problem.structure.exchangeable is None:
        ends = problem.descend(run, batch, curves, problem.admit(xp, starts), goals, where)
        return _merge(xp, problem, batch, best, ends)

    def leg(number: Index, ends: Descent) -> Descent:
        """Like components first pass each other freely. Those that did are then put in order."""
        is_second = xp.full(len(curves), number > 0)
        ordered = problem.admit(xp, ends.params)
        crossed = (ordered != ends.params).any(axis=1) & (ends.cost < np.inf)
        going = xp.where(is_second, crossed, where)
        starts = xp.where(is_second[:, None], ordered, ends.params)
        goal = goals.replace(keeps_order=is_second)
        return run.choose(going, problem.descend(run, batch, curves, starts, goal, going), ends)

    ends = begin(xp, problem.form, xp.clip(starts, problem.lower, problem.upper), where)
    return _merge(xp, problem, batch, best, run.count(2, leg, ends))


def _merge(xp: ModuleType, problem: Problem, batch: Batch, best: Best, ends: Descent) -> Best:
    count = len(best.cost)

    def beside(old: Values, new: Values) -> Values:
        return xp.concatenate([old[:, None], new.reshape(count, -1, *old.shape[1:])], axis=1)

    costs = beside(best.cost, xp.where(ends.outcome == Outcome.UNDEFINED.value, np.inf, ends.cost))
    found = Best(
        params=beside(best.params, ends.params),
        cost=costs,
        matrix=beside(best.matrix, ends.triangle[..., :-1]),
        converged=beside(best.converged, ends.outcome == Outcome.CONVERGED.value),
        rival=costs,
    )
    # Of equal ends the first that converged wins, so that a guess keeps its labels.
    least = costs.min(axis=1, keepdims=True)
    blur = xp.where(costs <= 2 * least, beside(xp.zeros_like(best.cost), ends.blur), 0)
    blur = blur.max(axis=1, keepdims=True)
    winner = xp.argmax((costs <= least * (1 + _EQUAL) + blur) * (1 + found.converged), axis=1)
    new = jax.tree.map(lambda a: a[xp.arange(count), winner], found)

    variance = rough_variance(xp, problem.form, batch.samples, new.cost)[:, None]
    moves = (found.params - new.params[:, None]).swapaxes(1, 2)
    with full_precision():
        is_same = ((new.matrix @ moves) ** 2).sum(axis=1) < SAME * variance + blur
    if problem.structure.components:
        # The same numbers in another order are the same fit with its labels exchanged.
        numbers, winning = xp.sort(found.params, axis=-1), xp.sort(new.params, axis=-1)[:, None]
        is_twin = (xp.abs(numbers - winning) <= _TWIN * xp.abs(winning)).all(axis=-1)
        is_same |= is_twin & (costs < new.cost[:, None] + _TWIN * variance + blur)
    rival = xp.where(found.converged & ~is_same, costs, np.inf).min(axis=1)
    return new.replace(rival=xp.minimum(best.rival, rival))
