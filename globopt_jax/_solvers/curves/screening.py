"""Scoring curves against a table of the model's columns, to choose where descents begin.

With orthonormal columns, the best fit of an entry to a curve takes one product for each column.
Weights of the curve's own and missing samples add one for each pair of columns. So a block of
curves meets the whole table in a matrix product or two.
"""

import functools
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.least_squares import DEPENDENT, factor
from ..._backend.linalg import combine
from ..._backend.pool import put
from ..._backend.record import Record, static
from ..._engine.blocks import each
from . import losses
from .columns import Expansion, Separable, coefficients, jacobian
from .records import Values
from .samples import Samples
from .structure import Form

# A curve's own table is evaluated this many entries at a time.
TILE = 64


class Table(Record):
    """The weighted columns at some points, as `Q @ R`.

    Attributes:
        units: The columns of Q, each (entries, samples). One that all entries share has one row.
        triangle: R, (columns, columns, entries).
        is_valid: Whether the model is finite at an entry.
        weights: Those that the columns carry.
        lower, upper: The bounds of the coefficients.
        kept: The samples that the table covers, or None for all.
        fixed: How many columns all entries share.
    """

    units: tuple[Values, ...]
    triangle: Values
    is_valid: Values
    weights: Values
    lower: Values
    upper: Values
    kept: Values | None
    fixed: int = static()


class Picks(Record):
    """Entries of a table for each curve: the best of each basin, best first, and then the others.

    Attributes:
        costs: Less what the fixed columns alone would leave. It is inf for no entry.
        is_basin: Whether no neighbouring entry fits better.
    """

    index: Values
    costs: Values
    is_basin: Values


def tabulate(
    xp: ModuleType, columns: Values, weights: Values, lower: Values, upper: Values, fixed: int
) -> Table:
    """Orthonormalize `columns`, (entries, columns, samples)."""
    info, count = np.finfo(columns.dtype), columns.shape[1]
    is_finite = xp.isfinite(columns).all(axis=1)
    # A sample at which the model is nowhere finite must be missing from any curve that has a fit.
    weights = xp.where(is_finite.any(axis=0), weights, 0)
    is_valid = (is_finite | (weights == 0)).all(axis=1)
    units: list[Values] = []
    triangle = []
    for j in range(count):
        column = xp.where(is_finite, columns[:, j], 0)
        column = weights * (column[xp.argmax(is_valid)][None] if j < fixed else column)
        size = xp.maximum(xp.abs(column).max(axis=1), info.tiny)
        column = column / size[:, None]
        products = []
        for unit in units:
            products.append((unit * column).sum(axis=1))
            column = column - products[-1][:, None] * unit
        square = (column * column).sum(axis=1)
        is_new = square > (DEPENDENT * info.eps) ** 2 * (square + sum(p * p for p in products))
        products.append(xp.where(is_new, xp.sqrt(square), 0))
        units.append(column / xp.where(is_new, products[-1], np.inf)[:, None])
        products += [xp.zeros_like(size)] * (count - j - 1)
        triangle.append(xp.stack([xp.broadcast_to(p * size, is_valid.shape) for p in products]))
    return Table(tuple(units), xp.stack(triangle, 1), is_valid, weights, lower, upper, None, fixed)


def _products(vectors: Array, blocks: Sequence[Values]) -> list[Array]:
    return [jnp.matmul(vectors, block.T, precision="highest") for block in blocks]


def _costs(
    table: Table, targets: Array, weights: Array, is_plain: bool, held: Array | None = None
) -> Array:
    """Return the cost of each entry for each curve, (curves, entries).

    `targets` are weighted already. `held` holds orthonormal rows of each curve's own, to which the
    target is orthogonal, and which are fitted along with the entry.
    """
    if table.kept is not None:
        targets, weights = targets[:, table.kept], weights[:, table.kept]
        held = None if held is None else held[..., table.kept]
    ratios = jnp.where(table.weights > 0, weights / table.weights, 0)
    gain = jnp.max(ratios, axis=1, keepdims=True)
    ratios /= gain
    count, eps = len(table.units), jnp.finfo(targets.dtype).eps
    z = _products(targets * ratios, table.units)
    r = [list(row) for row in table.triangle]
    if not is_plain:
        shadows = [] if held is None else _products(held * ratios[:, None], table.units)
        # Cholesky's factor of each entry's Gram matrix, row by row.
        root: list[dict[int, Array]] = []
        for i, unit in enumerate(table.units):
            gram = _products(ratios**2, [unit * other for other in table.units[i:]])
            ridge = DEPENDENT * eps * gram[0] + eps**2
            row = dict(enumerate(gram, i))
            for j in row:
                row[j] -= sum(above[i] * above[j] for above in root)
                if shadows:
                    row[j] -= sum(
                        a * b
                        for a, b in zip(*(shadows[k].swapaxes(0, 1) for k in (i, j)), strict=True)
                    )
            scale = lax.rsqrt(jnp.abs(row[i]) + ridge)
            z[i] = (z[i] - sum(above[i] * z[k] for k, above in enumerate(root))) * scale
            root.append({j: entry * scale for j, entry in row.items()})
        r = [
            [sum(root[i][k] * r[k][j] for k in range(i, j + 1)) for j in range(count)]
            for i in range(count)
        ]
    # Back-substitute, clipping each coefficient. That is the cost of a point within the bounds, and
    # the least such unless it clips more than the last.
    costs = -sum(z[j] ** 2 for j in range(table.fixed, count))
    for j in reversed(range(count)):
        pivot = r[j][j] * gain
        free = jnp.where(pivot > 0, z[j] / pivot, 0)
        clipped = jnp.clip(free, table.lower[j], table.upper[j])
        costs += (pivot * (free - clipped)) ** 2
        z[:j] = [z[i] - r[i][j] * gain * clipped for i in range(j)]
    return jnp.where(table.is_valid & jnp.isfinite(costs), costs, jnp.inf)


@functools.partial(jax.jit, static_argnames="count")
def pick(costs: Array, neighbours: Array, *, count: int) -> Picks:
    # Between equal neighbours the earlier one wins, so that a plateau is no crowd of basins.
    earlier = neighbours < jnp.arange(neighbours.shape[1])
    by_entry = costs.T
    is_basin = jnp.isfinite(by_entry)
    for others, first in zip(neighbours, earlier, strict=True):
        theirs = by_entry.at[others].get(mode="promise_in_bounds")
        is_basin &= jnp.where(first[:, None], by_entry < theirs, by_entry <= theirs)
    excess = costs - jnp.min(costs, axis=1, keepdims=True)
    # The reciprocal keeps the order of small differences in float32, where `top_k` is quick.
    nearness = (1 / (excess + jnp.finfo(jnp.float32).tiny ** 0.5)).astype(jnp.float32)
    merit = jnp.where(is_basin.T, nearness, -1 / nearness)
    merit, index = lax.top_k(jnp.where(jnp.isnan(merit), -jnp.inf, merit), count)
    return Picks(index, jnp.take_along_axis(costs, index, axis=1), merit > 0)


@functools.partial(jax.jit, static_argnames=["is_plain", "count"])
def screen(
    table: Table, neighbours: Array, y: Array, weights: Array, *, is_plain: bool, count: int
) -> Picks:
    """Score curves against a shared table. Those that are plain have the table's own weights."""
    return pick(_costs(table, y * weights, weights, is_plain), neighbours, count=count)


@functools.partial(jax.jit, static_argnames="count")
def screen_beside(
    table: Table, neighbours: Array, held: Array, weights: Array, *, count: int
) -> Picks:
    """Score a table of one component, beside the rest of each curve's fit as `hold` gives it."""
    return pick(_costs(table, held[:, -1], weights, False, held[:, :-1]), neighbours, count=count)


@functools.partial(jax.jit, static_argnames="form")
def hold(
    params: Array, expansion: Expansion, samples: Samples, kept: Array, active: Array, *, form: Form
) -> tuple[Array, Array]:
    """Return an orthonormal basis of what the `kept` parameters can change, and the weights.

    A last row holds what that leaves of the curve, once the other columns are taken out of the fit.
    """

    def one(row: tuple[Array, Expansion, Samples]) -> tuple[Array, Array]:
        params, expansion, samples = row
        columns, slopes = (jnp.where(samples.weights > 0, part, 0) for part in expansion)
        weights = _focus_at(form, params, columns, samples)
        rest = combine(coefficients(form, jnp.where(kept, params, 0)), columns)
        rows = jnp.where(kept[:, None], jacobian(form, (columns, slopes), params), 0)
        triangle, units = factor(rows * weights, ((samples.y - rest) * weights)[None])
        return put(units, form.n, units[-1:] * triangle[-1, -1]), weights

    return each(one, (params, expansion, samples), active)


def _focus_at(form: Form, params: Array, columns: Array, samples: Samples) -> Array:
    values = combine(coefficients(form, params), columns)
    if form.loss == "poisson":  # A mean near 0 would outweigh all other samples.
        values = jnp.maximum(
            values, jnp.maximum(samples.y, jnp.minimum(jnp.mean(samples.y), 1)) / 4
        )
    # A wrong fit must not make outliers of all the samples that it misses.
    loss = "huber" if form.loss in losses.ROBUST else form.loss
    weights = losses.reweighted(loss, samples.scale, values, samples.y, samples.weights)
    return jnp.where(jnp.isfinite(weights), weights, samples.guiding_weights)


@functools.partial(jax.jit, static_argnames="form")
def refocus(params: Array, columns: Array, samples: Samples, *, form: Form) -> Array:
    """Return weights under which least squares resembles the loss near each curve's `params`."""
    return jax.vmap(functools.partial(_focus_at, form))(params, columns, samples)


@jax.jit
def score_own(
    model: Separable,
    points: Array,
    own: tuple[Array, ...],
    y: Array,
    weights: Array,
    lower: Array,
    upper: Array,
    active: Array,
) -> Array:
    """Return the cost at each curve's own `points`, (curves, TILE, nonlinear parameters)."""

    def one(row: tuple[Array, tuple[Array, ...], Array, Array]) -> Array:
        points, own, y, weights = row
        columns = model.columns_at_each(points, own)
        columns = jnp.where(((lower != 0) | (upper != 0))[:, None], columns, 0)
        table = tabulate(jnp, columns, weights, lower, upper, model.form.fixed)
        return _costs(table, (y * weights)[None], weights[None], True)[0]

    return each(one, (points, own, y, weights), active)
