"""Linear least squares within bounds, by modified Gram-Schmidt.

The normal equations would lose twice the digits: all of them for a line over time stamps, and in
float32 for most sums of exponentials.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import repeat_while
from .device import is_serial
from .linalg import combine, diagonal, dot
from .pool import put, row_at

T = TypeVar("T")

# What is left of a column counts as rounding below this many roundings of its length.
DEPENDENT = 16


def times(rows: Array, vector: Array) -> Array:
    """Return `rows @ vector`. A CPU has a quick loop for that, and lanes fuse a sum."""
    return jnp.matmul(rows, vector, precision="highest") if is_serial() else dot(rows, vector)


def total(terms: Array) -> Array:
    return times(terms, jnp.ones_like(terms))


def stacked(*blocks: Array) -> Array:
    """Concatenate rows. A CPU would choose among the blocks anew for each element."""
    if not is_serial():
        return jnp.concatenate(blocks)
    rows = jnp.zeros((sum(map(len, blocks)), blocks[0].shape[1]), blocks[0].dtype)
    for block, start in zip(
        blocks, itertools.accumulate(map(len, blocks), initial=0), strict=False
    ):
        rows = put(rows, start, block)
    return rows


def _sweep(
    remove: Callable[[Array, Array, Array, T], tuple[Array, T]], count: int, rows: Array, notes: T
) -> tuple[Array, T]:
    """Apply `remove(k, rows[k], rows, notes)` for the first `count` rows in turn."""

    def step(k: Array, carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        rows, notes = remove(k, *carry)
        # Read now, the next row does not keep the others from being updated in place.
        return row_at(rows, k + 1), rows, notes

    return lax.fori_loop(0, count, step, (rows[0], rows, notes), unroll=not is_serial())[1:]


def factor(*blocks: Array) -> tuple[Array, Array]:
    """Return R and the rows of `Q.T`, where the rows of the blocks are the columns of `Q @ R`.

    A column that depends on those before it has a row of zeros in R.
    """
    rows = stacked(*blocks)
    (count, m), info, index = rows.shape, jnp.finfo(rows.dtype), np.arange(len(rows))
    # This scale keeps the squares in range.
    sizes = times(jnp.abs(rows), jnp.full(m, 1 / m, rows.dtype)) + info.tiny

    def remove(k: Array, row: Array, rows: Array, table: Array) -> tuple[Array, Array]:
        products = times(rows, row)
        square, above = row_at(products, k), lax.dynamic_index_in_dim(table, k, 1, False)
        # A NaN must spread, so the test is for the opposite.
        is_spent = (square == 0) | (square < (DEPENDENT * info.eps) ** 2 * dot(above, above))
        shares = jnp.where(is_spent | (index <= k), 0, products / square)
        entries = jnp.where(is_spent | (index < k), 0, products / jnp.sqrt(square))
        return rows - shares[:, None] * row, put(table, k, entries[None])

    start = rows * (1 / sizes)[:, None], jnp.zeros((count, count), rows.dtype)
    rows, table = _sweep(remove, count, *start)
    pivots = diagonal(table)
    return table * sizes, rows * jnp.where(pivots > 0, 1 / pivots, 0)[:, None]


def column_sizes(triangle: Array) -> Array:
    """Return the largest magnitude in each column of `R`, or 1 for a column of zeros."""
    sizes = jnp.max(jnp.abs(triangle[:, :-1]), axis=0)
    return jnp.where(sizes > 0, sizes, 1)


def solve_damped(triangle: Array, damping: Array) -> tuple[Array, Array]:
    """Minimize `|R @ d + z|**2 + |damping * d|**2`, for columns of about unit size.

    Also return rows `axes` for which `axes.T @ axes` is the inverse of the normal matrix.
    """
    n, index = len(damping), np.arange(len(damping) + 1)

    def remove(k: Array, row: Array, rows: Array, _: None) -> tuple[Array, None]:
        products = times(rows, row)
        return rows - jnp.where(index > k, products / row_at(products, k), 0)[:, None] * row, None

    rows = jnp.concatenate([triangle.T, np.eye(n + 1, n, dtype=damping.dtype) * damping], axis=1)
    rows, _ = _sweep(remove, n, rows, None)
    # The damping's block has recorded the row operations.
    moves = rows[:, -n:] / damping
    return moves[n], moves[:n] * lax.rsqrt(dot(rows[:n], rows[:n]))[:, None]


class Limits(NamedTuple):
    """The steps `d` with `lower <= d <= upper` and `ties @ d <= gaps`. They include 0."""

    lower: Array
    upper: Array
    ties: Array
    gaps: Array


class _Walk(NamedTuple):
    point: Array
    goal: Array
    axes: Array
    met: Array


def limited_step(triangle: Array, damping: Array, limits: Limits, *, hold: bool) -> Array:
    """Lower `|R @ d + z|**2 + |damping * d|**2` within limits, by an active-set method.

    The step walks towards the minimum, and keeps to each limit that it meets. With `hold`, it keeps
    from the outset to those that the gradient presses on, so that it is 0 only at the minimum. A
    bound that is met is returned exactly.
    """
    n = len(damping)
    sizes = jnp.maximum(column_sizes(triangle), damping)
    scaled = triangle / jnp.append(sizes, 1)
    eye = np.eye(n, dtype=sizes.dtype)
    tie_sizes = jnp.max(jnp.abs(limits.ties) / sizes, axis=1, initial=jnp.finfo(sizes.dtype).tiny)
    normals = jnp.concatenate([-eye, eye, limits.ties / sizes / tie_sizes[:, None]])
    room = jnp.concatenate([-limits.lower * sizes, limits.upper * sizes, limits.gaps / tie_sizes])
    pressed = jnp.pad(limits.lower >= limits.upper, (0, len(room) - n))
    if hold:
        pressed |= (room <= 0) & (dot(normals, combine(scaled[:, n], scaled[:, :n])) <= 0)
    held = pressed[:n] | pressed[n : 2 * n]
    goal, axes = solve_damped(
        jnp.where(jnp.append(held, False), 0, scaled), jnp.where(held, 1, damping / sizes)
    )
    index = jnp.arange(len(room))

    def blocking(walk: _Walk) -> Array:
        return ~walk.met & (pressed | (dot(normals, walk.goal) > room))

    def meet(walk: _Walk) -> _Walk:
        here, there = dot(normals, walk.point), dot(normals, walk.goal)
        shares = jnp.where(pressed | (here >= room), 0, (room - here) / (there - here))
        shares = jnp.where(blocking(walk), shares, 2)
        first = jnp.argmin(shares)
        image = dot(walk.axes, row_at(normals, first))
        square = dot(image, image)
        move = jnp.where(square > 0, combine(image, walk.axes) / square, 0)
        return _Walk(
            walk.point + row_at(shares, first) * (walk.goal - walk.point),
            walk.goal - row_at(there - room, first) * move,
            walk.axes - image[:, None] * move,
            walk.met | (index == first),
        )

    walk = _Walk(jnp.zeros_like(goal), goal, jnp.where(held, 0, axes), pressed & (index < 2 * n))
    walk = repeat_while(lambda walk: jnp.any(blocking(walk)), meet, walk)
    step = jnp.clip(walk.goal / sizes, limits.lower, limits.upper)
    return jnp.where(walk.met[:n], limits.lower, jnp.where(walk.met[n : 2 * n], limits.upper, step))
