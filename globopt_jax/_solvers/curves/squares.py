"""Linear least squares within bounds, by modified Gram-Schmidt.

The normal equations would lose twice the digits: all of them for a line over time stamps, and in
float32 for most sums of exponentials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.control import repeat_while
from ..._backend.device import is_serial
from ..._backend.linalg import combine, dot
from ..._backend.pool import put, row_at

# What is left of a column counts as rounding below this many roundings of its length.
DEPENDENT = 16


def times(rows: Array, vector: Array) -> Array:
    """Return `rows @ vector`. A CPU has a quick loop for that, and lanes fuse a sum."""
    return jnp.matmul(rows, vector, precision="highest") if is_serial() else dot(rows, vector)


def orthogonalize(rows: Array, count: int, floors: Array | None = None) -> tuple[Array, Array]:
    """Take each of the first `count` rows out of all later ones.

    Also return the products of each with all rows, at its turn. A row whose squared length has by
    then fallen to its floor is passed over, and its products are 0.
    """
    index = jnp.arange(len(rows))

    def remove(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, table = carry
        row = row_at(rows, k)
        products = times(rows, row)
        square = row_at(products, k)
        counts = square > (0 if floors is None else row_at(floors, k))
        shares = jnp.where(counts & (index > k), products / square, 0)
        kept = jnp.where(counts & (index >= k), products, 0)
        return rows - shares[:, None] * row, put(table, k, kept[None])

    start = rows, jnp.zeros((count, len(rows)), rows.dtype)
    return lax.fori_loop(0, count, remove, start, unroll=not is_serial())  # type: ignore[no-any-return]


def factor(columns: Array, target: Array) -> tuple[Array, Array]:
    """Return `[R, Q.T @ target]` for `columns.T = Q @ R`, and the rows `[Q.T, remainder]`."""
    count, info = len(columns), jnp.finfo(target.dtype)
    rows = jnp.concatenate([columns, target[None]])
    # Scaling by the sum of magnitudes keeps the squares in range, and the lengths near 1.
    sizes = times(jnp.abs(rows), jnp.full_like(target, len(target) ** -0.5))
    sizes = jnp.where(sizes > info.tiny, sizes, 1)
    floors = jnp.full(count, (DEPENDENT * info.eps) ** 2)
    rows = rows * (1 / sizes)[:, None]
    rows, table = orthogonalize(rows, count, floors * times(rows**2, jnp.ones_like(target))[:count])
    squares = jnp.sum(jnp.where(jnp.eye(count, count + 1, dtype=bool), table, 0), axis=1)
    scales = jnp.where(squares > 0, lax.rsqrt(squares), 0)
    return table * scales[:, None] * sizes, rows * jnp.append(scales, sizes[-1])[:, None]


def column_sizes(triangle: Array) -> Array:
    """Return the largest magnitude in each column of `R`, or 1 for a column of zeros."""
    sizes = jnp.max(jnp.abs(triangle[:, :-1]), axis=0)
    return jnp.where(sizes > 0, sizes, 1)


def solve_damped(triangle: Array, damping: Array) -> tuple[Array, Array]:
    """Minimize `|R @ d + z|**2 + |damping * d|**2`, for columns of about unit size.

    Also return rows `axes` for which `axes.T @ axes` is the inverse of the normal matrix.
    """
    n = len(triangle)
    rows = jnp.concatenate([triangle.T, jnp.eye(n + 1, n, dtype=damping.dtype) * damping], axis=1)
    rows, _ = orthogonalize(rows, n)
    # The damping's block has recorded the row operations.
    moves = rows[:, n:] / damping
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
    n = len(triangle)
    sizes = jnp.maximum(column_sizes(triangle), damping)
    scaled = triangle / jnp.append(sizes, 1)
    eye = jnp.eye(n, dtype=sizes.dtype)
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
