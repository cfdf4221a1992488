"""The topograph of a sample: which points none of their nearest neighbours beats."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.control import rows_at_once
from ..._backend.pool import Pool, put, row_at
from ..._backend.record import Record

# Distances are taken between one tile of points and another, so memory is linear in the sample.
TILE = 128


class Sample(Record):
    """A point, and the two keys that rank it: first the excess violation, then the merit."""

    x: Array
    excess: Array
    merit: Array


def prominence(samples: Pool[Sample], count: Array, unit: Array) -> Array:
    """Count, for each point, the others that are nearer than the nearest better one.

    A point is a minimum of the topograph with k neighbours exactly when this is at least k, so no
    sort is needed. Ties in distance go to the lower index. It is the pool's capacity, a multiple of
    `TILE`, for a best point, and -1 past the first `count`.
    """
    capacity, rows = samples.capacity, rows_at_once(TILE)
    columns = (samples.rows.x / unit).T

    def measure(i: Array) -> Array:
        own = samples.get(i)

        def scan(visit: Callable[..., Any], first: Any) -> Any:
            def tile(number: Array, carry: Any) -> Any:
                start = number * TILE
                index = start + jnp.arange(TILE, dtype=jnp.int32)
                others = lax.dynamic_slice_in_dim(
                    columns, start, TILE, 1, allow_negative_indices=False
                )
                distance = jnp.sum((others - (own.x / unit)[:, None]) ** 2, axis=0)
                return visit(
                    carry, index, jnp.where((index < count) & (index != i), distance, jnp.inf)
                )

            # Rows side by side visit every tile, in a loop whose length the compiler knows.
            tiles = (count + TILE - 1) // TILE if rows == 1 else np.int32(capacity // TILE)
            return lax.fori_loop(np.int32(0), tiles, tile, first)

        def nearest_better(best: Any, index: Array, distance: Array) -> Any:
            other = samples.read(index[0], TILE)
            tied = (other.excess == own.excess) & (other.merit < own.merit)
            distance = jnp.where((other.excess < own.excess) | tied, distance, jnp.inf)
            place = jnp.argmin(distance)
            least = row_at(distance, place)
            return jnp.minimum(least, best[0]), jnp.where(
                least < best[0], row_at(index, place), best[1]
            )

        radius, rival = scan(nearest_better, (jnp.array(jnp.inf, unit.dtype), jnp.int32(0)))

        def nearer(total: Array, index: Array, distance: Array) -> Array:
            ahead = (distance < radius) | ((distance == radius) & (index < rival))
            return total + jnp.sum(ahead & (index != rival), dtype=jnp.int32)

        found = jnp.where(radius < jnp.inf, scan(nearer, jnp.int32(0)), capacity)
        return jnp.where(i < count, found, -1)

    def block(number: Array, counts: Array) -> Array:
        if rows == 1:
            return put(counts, number, measure(number)[None])
        return put(
            counts,
            number * rows,
            jax.vmap(measure)(number * rows + jnp.arange(rows, dtype=jnp.int32)),
        )

    unknown = jnp.full(capacity, -1, jnp.int32)
    return lax.fori_loop(jnp.int32(0), (count + rows - 1) // rows, block, unknown)  # type: ignore[no-any-return]


def neighbours_by_formula(prominences: Array) -> Array:
    """Return the k of Rêgo et al. (2024), from how fast the minima thin out; 4 if it has none."""
    most = jnp.sum(prominences >= 1)

    def elasticity(j: Array) -> Array:
        left = jnp.sum(prominences >= j)
        return j * left / (most - left)

    j = lax.while_loop(lambda j: (j <= most) & ~(elasticity(j) < 1), lambda j: j + 1, jnp.int32(2))
    e = elasticity(j)
    k = jnp.floor((1 - e + jnp.sqrt((e - 1) ** 2 + 80 * e)) / 2) + 1
    return jnp.where((e > 0) & (e < 1), k, 4).astype(jnp.int32)
