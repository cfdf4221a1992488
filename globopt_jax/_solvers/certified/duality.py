"""From the basis of a relaxation to a true bound and a smaller box.

A row `(a, c, b)` states that `a . x + c * f(x) + b <= 0` at every point of interest, with c = 0 or
-1. So does any combination with weights that are not negative, however inexact they are (Neumaier
and Shcherbina 2004). The row of an equality is also at least `-band`, so it may take a negative
weight at that cost. The basis suggests the weights: those of the optimum bound the objective, and
those of each edge bound one variable, which tightens the box for far less than 2n programs would.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.control import prefers_no_branch
from ..._backend.fence import fence
from ...interval._arithmetic.arithmetic import Interval, between
from ...interval._arithmetic.rounding import larger, round_down, round_up
from .pivoting import Basis, along, total

_EPS, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)


class Frame(NamedTuple):
    """The coordinates `u` of the linear programs: `(x, f) = origin + unit * u`."""

    origin: Array
    unit: Array

    @classmethod
    def around(cls, box: Interval, objective: Array, value: Interval) -> "Frame":
        """Put the box at [0, 1], and so too the range of the objective's row."""
        n, width = len(box), box.upper - box.lower
        least = objective[-1] + _least(objective[:n], box)
        least = jnp.where(jnp.abs(least) < 1e200, least, jnp.clip(value.upper, -1, 1))
        span = jnp.sum(jnp.abs(objective[:n]) * width, axis=0) + 1e-8 * jnp.abs(least)
        span = jnp.where(span > 1e-100, span, 1)
        return cls(jnp.concatenate([box.lower, least[None]]), jnp.concatenate([width, span[None]]))

    def coordinates(self, x: Array) -> Array:
        return jnp.where(self.unit > 0, (x - self.origin) / self.unit, 0)

    def scaled(self, table: Array) -> tuple[Array, Array]:
        """The rows in these coordinates, loosened by their rounding, and the factor of each."""
        slopes, offsets = table[:, :-1], table[:, -1]
        shifted = offsets + total(slopes * self.origin, axis=1)
        noise = 8 * _EPS * (jnp.abs(offsets) + total(jnp.abs(slopes * self.origin), axis=1))
        size = total(jnp.abs(slopes) * self.unit, axis=1) + noise
        factors = jnp.where((size > 1e-150) & (size < 1e150), 1 / size, 0)
        rows = jnp.concatenate([slopes * self.unit, (shifted - noise)[:, None]], axis=1)
        return jnp.where(factors[:, None] > 0, rows * factors[:, None], 0), factors


def _least(slopes: Array, box: Interval) -> Array:
    return total(slopes * jnp.where(slopes > 0, box.lower, box.upper), axis=slopes.ndim - 2)


def combinations(basis: Basis, scaled: Array, gap: Array, slack: Array) -> Array:
    """Weights of the tight constraints and the entering one, in 2n + 1 useful combinations.

    Moving off a tight constraint costs its price, so the `gap` up to the cutoff limits how far a
    variable can go. That limit is used where it is below the largest `slack` possible anyway.
    """
    prices = basis.prices
    optimum = jnp.where(basis.blocked, larger(-basis.rates(scaled), 0), prices)
    edges = jnp.swapaxes(basis.edges[:, :-1], 0, 1)
    edges = jnp.concatenate([edges, -edges])
    share = along(
        jnp.maximum, jnp.where(prices * slack > gap / 2, -edges / (prices + 1e-300), 0), axis=1
    )
    weights = jnp.concatenate([optimum[None], edges + jnp.clip(share, 0, 1e50)[:, None] * prices])
    entering = jnp.where(basis.blocked & (np.arange(len(weights)) == 0)[:, None], 1.0, 0)
    return jnp.concatenate([weights, entering[:, None]], axis=1)


def reduce(
    rows: Array, weights: Array, box: Interval, top: Array, bands: Array | None = None
) -> tuple[Interval, Array]:
    """The box that is left if `f <= top`, and a lower bound on f, from combinations of rows.

    Args:
        rows: Of shape [rows, n + 2, boxes], with finite slopes.
        weights: Of shape [combinations, rows, boxes]. A negative one counts as 0, unless its row
            has a band.
        bands: How far each row can be below 0, which is finite for an equality.
    """
    n, magnitude = len(box), box.magnitude
    usable = rows[:, -1] > -jnp.inf
    rows = jnp.where(usable[:, None], rows, 0)
    terms = 2 * (len(rows) + n + 2)
    sizes = total(jnp.abs(rows[:, :n]) * magnitude, 1) + jnp.abs(rows[:, -1]) + terms * _TINY
    # For each unit of weight: the standard bound on nested dot products in any order.
    noise, signed = terms * _EPS * sizes + _TINY, weights
    if bands is None:
        reversal = noise
    else:
        is_banded = usable & (bands < 1e100) & (rows[:, n] == 0)
        reversal = jnp.where(is_banded, (1 + terms * _EPS) * bands + noise, 0)
        signed = jnp.where(is_banded, jnp.abs(weights), weights)
    weights = jnp.where((signed > 1e-200) & (signed < 1e200), weights, 0)

    def lost(weights: Array) -> Array:
        return total(weights * jnp.where(weights > 0, noise, -reversal), axis=weights.ndim - 2)

    def combine(weights: Array) -> tuple[Array, Array]:
        parts = (weights[k] * rows[k] for k in range(len(rows)))
        return functools.reduce(jnp.add, parts), lost(weights)

    # A loop or a fence keeps the weights in memory. Fused, each use might round them its own way.
    if prefers_no_branch():
        weights, rows = fence((weights, rows))
        sums, losses = fence((jnp.sum(weights[:, :, None] * rows, axis=1), lost(weights)))
    else:
        sums, losses = lax.map(combine, weights)
    slopes, weight, offset = sums[:, :n], -sums[:, n], sums[:, n + 1]
    # Some room is added for flushed terms.
    error = round_up(losses + terms * _TINY * (terms + jnp.sum(magnitude, axis=0)))
    # On the box, rest + sum(|slopes| * distance from the best corner) <= weight * f.
    rest = round_down(round_down(offset + _least(slopes, box)) - error)
    least, most = round_down(weight, terms), jnp.where(weight > 0, round_up(weight, terms), 0)

    reach = jnp.where(weight > 0, round_up(jnp.where(top > 0, most, least) * top), 0)
    slack = round_up(reach - rest)
    bounds = jnp.where(weight > 0, round_down(rest / jnp.where(rest > 0, most, least)), -jnp.inf)
    bound = jnp.where(jnp.any(slack < 0, axis=0), jnp.inf, jnp.max(bounds, axis=0))
    return _within_slack(box, slopes, slack), bound


def _within_slack(box: Interval, slopes: Array, slack: Array) -> Interval:
    """The points whose distance from each combination's best corner costs at most its slack."""

    # As one reduction, this would run a box at a time and compute each slack anew for each side.
    def narrow(left: Interval, combination: tuple[Array, Array]) -> tuple[Interval, None]:
        slopes, slack = combination
        moves = round_up(slack * round_up(1 / jnp.abs(slopes)))
        lower = jnp.where(slopes < 0, round_down(box.upper - moves), -jnp.inf)
        upper = jnp.where(slopes > 0, round_up(box.lower + moves), jnp.inf)
        return between(lower, upper).intersect(left), None

    if prefers_no_branch():
        each, _ = jax.vmap(narrow, (None, 0))(box, (slopes, slack))
        return between(jnp.max(each.lower, axis=0), jnp.min(each.upper, axis=0))
    return lax.scan(narrow, box, (slopes, slack))[0]
