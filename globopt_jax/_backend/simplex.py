"""A small dense linear program, solved by the dual simplex method in arrays of fixed size.

The problem is to minimize `cost @ x` subject to `rows @ x <= limits` and a finite box. A basis is
n tight constraints. The corner of the box that is best for the cost starts the method, so it needs
no first phase, and every iterate gives a lower bound.
"""

import jax.numpy as jnp
from jax import Array, lax

from .elimination import invert
from .linalg import dot, outer
from .pool import row_at, select
from .record import Record


class Vertex(Record):
    """Where the method stopped. If neither flag holds, it ran out of pivots.

    Attributes:
        multipliers: One for each row, never negative. Whatever the flags, the least value over
            the box of `cost @ x + multipliers @ (rows @ x - limits)` bounds the minimum from below.
            If `infeasible`, that of `multipliers @ (rows @ x - limits)` alone is positive.
        bound: That lower bound, or inf if `infeasible`. It is not rounded outward: for a proof,
            evaluate it from the multipliers in interval arithmetic.
        basis: The tight constraints, as indices into the rows, then the upper bounds, then the
            lower bounds.
    """

    x: Array
    multipliers: Array
    bound: Array
    optimal: Array
    infeasible: Array
    basis: Array


class _Pivoting(Record):
    basis: Array
    edges: Array
    """The inverse of the tight rows, transposed: moving against row j loosens only row j."""
    x: Array
    entering: Array
    violated: Array
    blocked: Array
    count: Array


def with_box(rows: Array, limits: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Append the bounds as rows, in the order that `Vertex.basis` uses."""
    identity = jnp.eye(len(lower), dtype=rows.dtype)
    return jnp.concatenate([rows, identity, -identity]), jnp.concatenate([limits, upper, -lower])


def solve_lp(
    cost: Array,
    rows: Array,
    limits: Array,
    lower: Array,
    upper: Array,
    basis: Array | None = None,
    max_pivots: Array | int | None = None,
) -> Vertex:
    """Solve the program. A row with a limit of inf, or with any entry not finite, is ignored.

    `basis` is that of an earlier solution. It is used if it still suits the cost, as it does when
    only limits, bounds and rows outside it have changed.
    """
    m, n = rows.shape
    eps = float(jnp.finfo(rows.dtype).eps)
    max_pivots = 10 * n + 2 * m if max_pivots is None else max_pivots
    present = jnp.isfinite(limits) & jnp.all(jnp.isfinite(rows), axis=1)
    rows, limits = jnp.where(present[:, None], rows, 0), jnp.where(present, limits, 0)
    normals, offsets = with_box(rows, limits, lower, upper)
    sizes = dot(jnp.abs(normals), upper - lower)
    sizes = jnp.where(sizes > 0, sizes, 1)
    index = jnp.arange(m + 2 * n, dtype=jnp.int32)

    def arrive(basis: Array, edges: Array, blocked: Array, count: Array) -> _Pivoting:
        x = dot(edges.T, offsets[basis])
        # One round of refinement keeps the updates' rounding out of the vertex.
        x += dot(edges.T, offsets[basis] - dot(normals[basis], x))
        noise = 8 * eps * (dot(jnp.abs(normals), jnp.abs(x)) + jnp.abs(offsets))
        excess = (dot(normals, x) - offsets - noise) / sizes
        excess = jnp.where(jnp.any(index[:, None] == basis, axis=1), 0, excess)
        entering = jnp.argmax(excess).astype(jnp.int32)
        return _Pivoting(basis, edges, x, entering, row_at(excess, entering) > 0, blocked, count)

    def pivot(state: _Pivoting) -> _Pivoting:
        normal = row_at(normals, state.entering)
        rates = dot(state.edges, normal)
        reach = dot(jnp.abs(state.edges), jnp.abs(normal))
        eligible = rates > 64 * eps * reach
        prices = jnp.maximum(-dot(state.edges, cost), 0)
        # Harris's test: of the ratios that tie within rounding, take the largest pivot.
        noise = 64 * eps * dot(jnp.abs(state.edges), jnp.abs(cost))
        step = jnp.min(jnp.where(eligible, (prices + noise) / rates, jnp.inf))
        ties = eligible & (prices / rates <= step)
        leaving = jnp.argmax(jnp.where(ties, rates * sizes[state.basis], -1))
        edge = row_at(state.edges, leaving) / row_at(rates, leaving)
        replaced = jnp.arange(n) == leaving
        edges = jnp.where(replaced[:, None], edge, state.edges - outer(rates, edge))
        basis = jnp.where(replaced, state.entering, state.basis)
        moved = arrive(basis, edges, state.blocked, state.count + 1)
        return select(jnp.any(eligible), moved, state.replace(blocked=jnp.array(True)))

    start = index[m : m + n] + jnp.where(cost < 0, 0, n).astype(jnp.int32)
    edges = normals[start]
    if basis is not None:
        warm = invert(normals[basis]).T
        fits = dot(warm, cost) <= eps**0.5 * dot(jnp.abs(warm), jnp.abs(cost))
        usable = jnp.all(fits) & jnp.all(jnp.isfinite(warm))
        start, edges = select(usable, (basis, warm), (start, edges))
    end = lax.while_loop(
        lambda state: state.violated & ~state.blocked & (state.count < max_pivots),
        pivot,
        arrive(start, edges, jnp.array(False), jnp.int32(0)),
    )

    def multipliers_for(gradient: Array) -> Array:
        prices = -dot(end.edges, gradient)
        prices -= dot(end.edges, gradient + dot(normals[end.basis].T, prices))
        spread = dot(index[:m, None] == end.basis, jnp.where(prices > 0, prices, 0))
        return jnp.where(present, spread, 0)

    def least(cost: Array, multipliers: Array) -> Array:
        slope = cost + dot(rows.T, multipliers)
        value = dot(slope, jnp.where(slope < 0, upper, lower)) - dot(multipliers, limits)
        terms = dot(multipliers, dot(jnp.abs(rows), jnp.abs(x)) + jnp.abs(limits))
        return jnp.nan_to_num(value - 2 * eps * terms, nan=-jnp.inf, neginf=-jnp.inf)

    x = jnp.clip(end.x, lower, upper)
    multipliers = multipliers_for(cost)
    ray = multipliers_for(row_at(normals, end.entering)) + (index[:m] == end.entering)
    infeasible = end.blocked & (least(jnp.zeros_like(cost), ray) > 0)
    return Vertex(
        x=x,
        multipliers=jnp.where(infeasible, ray, multipliers),
        bound=jnp.where(infeasible, jnp.inf, least(cost, multipliers)),
        optimal=~end.violated & jnp.all(jnp.isfinite(end.x)),
        infeasible=infeasible,
        basis=end.basis,
    )
