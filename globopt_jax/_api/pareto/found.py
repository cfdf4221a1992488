"""The points found so far, and which of them belong on the front."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import dot
from ..._backend.record import Record


def finest_trade(like: Array) -> float:
    """Return the least gain, per unit lost in another objective, that counts as a trade-off.

    Without one, a gain of one rounding would keep a far worse point on the front.
    """
    return 1e-5 if like.dtype == jnp.float64 else 3e-4


def distances(points: Array, to: Array) -> Array:
    return jnp.sqrt(dot(points - to, points - to))


class View(Record):
    """Objective values in units in which the front spans 0 to 1. Rows not `kept` are zero."""

    points: Array
    kept: Array
    ideal: Array
    extent: Array
    earlier: Any = None
    """The extent when the last pass was planned. It changes if that pass found a better end."""

    @classmethod
    def of(cls, funs: Array, kept: Array) -> Self:
        ideal = jnp.min(jnp.where(kept[:, None], funs, jnp.inf), axis=0)
        nadir = jnp.max(jnp.where(kept[:, None], funs, -jnp.inf), axis=0)
        ideal, nadir = (jnp.where(jnp.any(kept), end, 0) for end in (ideal, nadir))
        size = jnp.maximum(jnp.abs(ideal), jnp.abs(nadir))
        varies = nadir - ideal > 16 * jnp.finfo(funs.dtype).eps * size
        extent = jnp.where(varies, nadir - ideal, jnp.where(size > 0, size, 1))
        return cls(jnp.where(kept[:, None], (funs - ideal) / extent, 0), kept, ideal, extent)

    @classmethod
    def of_front(cls, funs: Array, valid: Array) -> Self:
        """Keep the valid rows that no other dominates."""
        view = cls.of(funs, _undominated(funs, valid))
        tilted = view.points + finest_trade(funs) * jnp.sum(view.points, axis=1, keepdims=True)
        return cls.of(funs, _undominated(tilted, view.kept))

    def spread(self, count: int, favour: Array | float = 1.0) -> tuple[Array, Array]:
        """Pick up to `count` distinct rows: the ends first, then each the farthest from the rest.

        `favour` multiplies a row's distance. Returns the rows, and which picks are real.
        """
        points, m = self.points, self.points.shape[1]
        resolution = 10 * finest_trade(points)

        def pick(nearest: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
            open_ = self.kept & (nearest > resolution)
            # An end is skipped if an earlier pick stands for it.
            end = jnp.argmin(jnp.where(self.kept, points[:, jnp.minimum(turn, m - 1)], jnp.inf))
            apart = (turn < m) & (nearest[end] > 0.5 * count ** (-1 / (m - 1)))
            row = jnp.where(apart, end, jnp.argmax(jnp.where(open_, favour * nearest, -1)))
            return jnp.minimum(nearest, distances(points, points[row])), (row, open_[row])

        start = jnp.full(len(points), jnp.inf, points.dtype)
        return lax.scan(pick, start, jnp.arange(count))[1]


def _undominated(funs: Array, valid: Array) -> Array:
    def beaten(own: Array) -> Array:
        return jnp.any(valid & jnp.all(funs <= own, axis=1) & jnp.any(funs < own, axis=1))

    return valid & ~lax.map(beaten, funs, batch_size=64)
