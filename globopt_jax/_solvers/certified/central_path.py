"""A minimizer of the problem on each box, with the integers relaxed, by an interior point method.

A convex function of many variables needs many tangents before a linear program finds its minimum,
but only one if that touches at the minimizer. No proof rests on the point found.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pool import row_at, select
from ...interval._arithmetic.arithmetic import Interval
from ...interval._arithmetic.rounding import larger, smaller
from ...interval._programs import derivatives
from ...interval._programs.curvature import convex_variables
from ...interval._programs.graph import ancestors
from .pivoting import total
from .problem_graph import ProblemGraph
from .stages import Plan, Stage

# These steps triple the cost of a box. In fewer variables than this, more boxes are cheaper.
_FEWEST_VARIABLES = 8
# A limit on variables times operations, which is about the cost of the Hessian.
_MAX_WORK = 200_000

_MOST_STEPS = 20
_TOLERANCE = 1e-8
# The share of the way to a boundary that a step may go, and the weight of a violated equality.
_REACH, _STIFFNESS = 0.995, 1e8


def is_worthwhile(model: ProblemGraph) -> bool:
    """Whether the objective or an inequality seems convex, and curved in many variables."""
    if len(model.x) * len(ancestors(f.value for f in model.functions)) > _MAX_WORK:
        return False
    counts = (len(convex_variables(f.value, model.structure)) for f in (model.f, *model.ineq))
    return max(counts) >= _FEWEST_VARIABLES


def newton_plan(model: ProblemGraph) -> Plan:
    """At a point: the values, their gradients, and the Hessian of their sum with given weights."""
    values, weights = model.values_at(model.x), model.graph.inputs(len(model.functions))
    lagrangian = model.graph.dot(weights, (f.value for f in model.functions))
    gradients = [g for f in model.functions for g in f.gradient]
    hessian = [h for row in derivatives.hessian(lagrangian, model.x) for h in row]
    return Plan([model.x, weights], [values, gradients, hessian], values)


class _Iterate(NamedTuple):
    """A point of the primal-dual method, for each box along the last axis.

    Attributes:
        slacks: The distances to the lower faces and to the upper ones, as shares of the sides, and
            then the slacks of the inequalities.
        prices: The multipliers of those, and then of the equalities.
        scales: The factor of each function, which gives it slopes of about 1.
        centring: The share of the duality gap that the next step aims to keep.
    """

    steps: Array
    slacks: Array
    prices: Array
    scales: Array
    centring: Array
    going: Array
    fun: Array


def minimizers(
    stage: Stage, inequalities: int, box: Interval, wanted: Array
) -> tuple[Array, Array]:
    """A point for each `wanted` box, and about the objective's value there.

    `stage` runs a `newton_plan`. The steps are primal-dual Newton steps, with no line search.
    """
    (n, columns), m, count = box.shape, inequalities, stage.sizes[0]
    width, limits = box.upper - box.lower, 2 * n + m

    def step(now: _Iterate) -> _Iterate:
        weights = jnp.concatenate([jnp.ones((1, columns)), now.prices[2 * n :]]) * now.scales
        values, slopes, hessian = map(_numbers, stage(box.lower + width * now.slacks[:n], weights))
        slopes = slopes.reshape(count, n, columns) * width
        hessian = hessian.reshape(n, n, columns) * (width[:, None] * width)
        # The first pass only finds the scales, so its weights are 0.
        is_first = now.steps == 0
        sizes = (
            jnp.max(jnp.abs(slopes), axis=1)
            + 1e-3 * jnp.abs(values) * (np.arange(count) > 0)[:, None]
        )
        scales = jnp.where(is_first, jnp.where(sizes > 1e-100, 1 / sizes, 0), now.scales)
        rows, slopes = (values * scales)[1:], slopes * scales[:, None]
        opening = jnp.concatenate([now.slacks[: 2 * n], larger(-rows[:m], 0.3)])

        gap = total(now.slacks * now.prices[:limits], 0) / limits
        aim, ratios = now.centring * gap / now.slacks, now.prices[:limits] / now.slacks
        stiffness = jnp.concatenate([ratios[2 * n :], jnp.full_like(rows[m:], _STIFFNESS)])
        pull = jnp.concatenate([aim[2 * n :], jnp.zeros_like(rows[m:])]) + stiffness * rows
        force = slopes[0] - aim[:n] + aim[n : 2 * n]
        force += total((now.prices[2 * n :] + pull)[:, None] * slopes[1:], 0)
        hessian += np.eye(n)[:, :, None] * (ratios[:n] + ratios[n : 2 * n])
        move = -_solve(_with_outer_products(hessian, stiffness, slopes[1:]), force)

        rates = total(slopes[1:] * move, 1)
        moves = jnp.concatenate([move, -move, -(rows + rates)[:m] - now.slacks[2 * n :]])
        changes = jnp.concatenate(
            [aim - now.prices[:limits] - ratios * moves, (pull + stiffness * rates)[m:]]
        )
        primal, dual = _length(now.slacks, moves), _length(now.prices[:limits], changes[:limits])
        error = larger(gap, 1e-2 * jnp.max(jnp.abs(move), axis=0))
        after = now._replace(
            slacks=now.slacks + primal * moves,
            prices=now.prices + dual * changes,
            centring=jnp.clip((1 - smaller(primal, dual)) ** 2, 0.02, 0.5),
            going=(error > _TOLERANCE) & (primal > 1e-3),
            fun=values[0],
        )
        sound = jnp.isfinite(total(after.slacks, 0) + total(after.prices, 0))
        after = _in_columns(now.going & sound, after, now._replace(going=now.going & sound))
        after = select(is_first, now._replace(slacks=opening, scales=scales), after)
        return after._replace(steps=now.steps + 1)

    ones = jnp.ones(columns)
    prices = np.concatenate([np.ones(limits), np.zeros(count - 1 - m)])[:, None] * ones
    start = _Iterate(
        jnp.int32(0),
        0.5 * prices[:limits],
        prices,
        jnp.zeros((count, columns)),
        0.2 * ones,
        wanted,
        ones,
    )
    end = lax.while_loop(lambda now: jnp.any(now.going) & (now.steps <= _MOST_STEPS), step, start)
    return box.lower + width * end.slacks[:n], end.fun


def _numbers(x: Interval) -> Array:
    middle = 0.5 * x.lower + 0.5 * x.upper
    return jnp.where(jnp.abs(middle) < 1e100, middle, 0)


def _in_columns(where: Array, new: _Iterate, old: _Iterate) -> _Iterate:
    return _Iterate(
        new.steps, *(jnp.where(where, a, b) for a, b in zip(new[1:], old[1:], strict=True))
    )


def _length(positive: Array, change: Array) -> Array:
    """The longest step, up to 1, that keeps every number well above 0."""
    return 1 / larger(jnp.max(-change / positive, axis=0) / _REACH, 1)


def _with_outer_products(matrix: Array, weights: Array, rows: Array) -> Array:
    def add(matrix: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        weight, row = term
        return matrix + (weight * row)[:, None] * row, None

    return lax.scan(add, matrix, (weights, rows))[0]


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination. A pivot's sign is dropped, so that the step descends."""
    index = np.arange(len(right), dtype=np.int32)[:, None, None]

    def eliminate(k: Array, table: Array) -> Array:
        row, column = row_at(table, k), lax.dynamic_index_in_dim(table, k, 1)
        row /= larger(jnp.abs(row_at(row, k)), 1e-12)
        return jnp.where(index == k, row, table - column * row)

    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(right)), eliminate, table)[:, -1]
