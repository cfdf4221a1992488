"""Small strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983)."""

import jax.numpy as jnp
from jax import Array, lax

from .linalg import dot, max_abs, outer, times
from .pool import row_at, select
from .record import Record


class _ActiveSet(Record):
    """The minimizer subject to the rows held so far, and the row that is on its way in.

    There is a slot for each variable. `normals` are the held rows in the whitened space, signed to
    point outward, and `inverse` is their pseudo-inverse. An empty slot has row -1 and zeros.
    """

    x: Array
    held: Array
    signs: Array
    duals: Array
    normals: Array
    inverse: Array
    ignored: Array
    """The rows that may not enter: those held, and those that contradict them."""
    entering: Array
    entering_dual: Array
    steps: Array


def solve_quadratic(
    whitener: Array, gradient: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimize `gradient @ x + x @ B @ x / 2` subject to `low <= rows @ x <= high`.

    `whitener.T @ whitener` is the inverse of B. Returns x and a multiplier for each row, positive
    at `high` and negative at `low`. Rows may be dependent; one that contradicts those already held
    is ignored. The cost of a step is linear in the number of rows.
    """
    n, eps = len(gradient), jnp.finfo(gradient.dtype).eps
    slots, index = jnp.arange(n, dtype=jnp.int32), jnp.arange(len(rows), dtype=jnp.int32)
    free = -times(whitener.T, times(whitener, gradient))
    sizes = jnp.sum(jnp.abs(rows), axis=1)
    noise = 2 * eps * times(jnp.abs(rows), jnp.abs(free))
    # Equalities enter first, as they never leave.
    urgency = jnp.where(low == high, 1 / eps, 1) / jnp.where(sizes > 0, sizes, jnp.inf)

    def most_violated(x: Array, ignored: Array) -> Array:
        values = times(rows, x)
        excess = (jnp.maximum(values - high, low - values) - noise) * urgency
        wanted = (excess > 0) & ~ignored
        worst = jnp.argmax(jnp.where(wanted, excess, 0)).astype(jnp.int32)
        return jnp.where(row_at(wanted, worst), worst, -1)

    def pivot(s: _ActiveSet) -> _ActiveSet:
        row, lowest, highest = (row_at(a, s.entering) for a in (rows, low, high))
        value = dot(row, s.x)
        sign = jnp.where(value - highest > lowest - value, 1, -1).astype(row.dtype)
        gap = jnp.maximum(value - highest, lowest - value)
        normal = sign * times(whitener, row)
        shares, rest = jnp.zeros_like(normal), normal
        for _ in range(2):  # Once leaves too much of the held rows in a nearly dependent one.
            more = times(s.inverse, rest)
            shares, rest = shares + more, rest - times(s.normals.T, more)
        square, vacancy = dot(rest, rest), jnp.argmin(s.held)
        independent = (square > (64 * eps) ** 2 * dot(normal, normal)) & (jnp.min(s.held) < 0)

        may_leave = (shares > 64 * eps * max_abs(shares)) & (low != high)[s.held] & (s.held >= 0)
        limits = jnp.where(may_leave, jnp.maximum(s.duals, 0) / shares, jnp.inf)
        leaving, full = jnp.argmin(limits), jnp.where(independent, gap / square, jnp.inf)
        length = jnp.minimum(full, row_at(limits, leaving))
        stuck = ~(length < jnp.inf)
        enters, length = (full <= length) & ~stuck, jnp.where(stuck, 0, length)

        x = s.x - jnp.where(independent, length, 0) * times(whitener.T, rest)
        axis = jnp.where(enters, rest, row_at(s.inverse, leaving))
        shares_of_axis = jnp.where(enters, shares, times(s.inverse, axis))
        axis = jnp.where(stuck, 0, axis / dot(axis, axis))
        slot = (slots == jnp.where(enters, vacancy, leaving)) & ~stuck
        held = jnp.where(slot, jnp.where(enters, s.entering, -1), s.held)
        done = enters | stuck
        ignored = jnp.where(
            index == jnp.where(done, s.entering, row_at(s.held, leaving)), done, s.ignored
        )
        dual = s.entering_dual + length
        return _ActiveSet(
            x=x,
            held=held,
            signs=jnp.where(slot, enters * sign, s.signs),
            duals=jnp.where(slot, enters * dual, s.duals - length * shares),
            normals=jnp.where(slot[:, None], enters * normal, s.normals),
            inverse=jnp.where(
                slot[:, None], enters * axis, s.inverse - outer(shares_of_axis, axis)
            ),
            ignored=ignored,
            entering=select(done, most_violated(x, ignored), s.entering),
            entering_dual=jnp.where(done, 0, dual),
            steps=s.steps + 1,
        )

    zeros, square = jnp.zeros_like(gradient), jnp.zeros_like(whitener)
    held, ignored = jnp.full(n, -1, jnp.int32), jnp.zeros(len(rows), bool)
    first = most_violated(free, ignored)
    s = lax.while_loop(
        lambda s: (s.entering >= 0) & (s.steps < 6 * n + len(rows)),
        pivot,
        _ActiveSet(
            free, held, zeros, zeros, square, square, ignored, first, zeros[0], jnp.int32(0)
        ),
    )
    # The path from the free minimizer can be long, and leaves its rounding in the held rows.
    miss = times(rows, s.x)[s.held] - jnp.where(s.signs > 0, high[s.held], low[s.held])
    x = s.x - times(whitener.T, times(s.inverse.T, jnp.where(s.held >= 0, s.signs * miss, 0)))
    return x, dot(index[:, None] == s.held, s.signs * s.duals)
