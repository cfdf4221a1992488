"""Equalities leave no volume to search, so each is either eliminated or relaxed."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import dot
from ..._backend.pool import row_at, select
from ..._backend.record import Record
from ..._model.task import Need, Task
from .region import Region


class Equalities(Record):
    """What each equality `h == 0` looks like over the box.

    An affine one is `normals @ x == offsets`, and has side 0. A curved one is relaxed to
    `side * h <= 0`, the side that is convex if either is (Takahashi, 2007, section 7.12). The
    relaxation has a minimum no higher, so bounds stay true.
    """

    side: Array
    normals: Array
    offsets: Array

    @classmethod
    def probe(cls, task: Task) -> Self:
        """Compare the slopes at a few points. The objective is unused, so it is compiled away."""
        if task.eq is None:
            none = jnp.zeros(0, task.dtype)
            return cls(none, jnp.zeros((0, task.n), task.dtype), none)
        points = jnp.concatenate([scattered(task), jnp.stack([task.lower, task.upper])])
        found = jax.vmap(lambda x: task.evaluate(x, Need.GRADIENT))(points)
        values, slopes = found.eq, jnp.where(task.width > 0, found.eq_jacobian, 0)
        affine = jnp.all(jax.vmap(lambda other: _parallel(task, slopes[0], other))(slopes), axis=0)
        bends = dot(slopes - jnp.roll(slopes, 1, 0), (points - jnp.roll(points, 1, 0))[:, None])
        bend = jnp.sum(jnp.where(jnp.isfinite(bends), bends, 0), axis=0)
        side = jnp.where(affine, 0, jnp.where(bend < 0, -1, 1)).astype(task.dtype)
        size = dot(jnp.abs(slopes[0]), task.width)
        size = jnp.where(size > 0, size, 1)
        normals = jnp.where(affine[:, None], slopes[0] / size[:, None], 0)
        offsets = dot(normals, points[0]) - values[0] / size
        # An equality among fixed variables alone is for the evaluations to judge.
        return cls(side, normals, jnp.where(jnp.any(normals != 0, axis=1), offsets, 0))

    def bent(self, task: Task, slopes: Array) -> Array:
        """Whether slopes found later show that an equality taken for affine is not."""
        size = dot(jnp.abs(slopes), task.width)
        slopes = slopes / jnp.where(size > 0, size, 1)[:, None]
        known = (self.side == 0) & jnp.isfinite(size)
        return jnp.any(known & ~_parallel(task, self.normals, slopes))

    def restrict(self, task: Task, region: Region) -> tuple[Region, Array]:
        """Slice a region by the affine equalities, and say whether nothing is left."""
        if task.eq is None:
            return region, jnp.array(False)

        def by_row(i: Array, carry: tuple[Region, Array]) -> tuple[Region, Array]:
            region, empty = carry
            normal = row_at(self.normals, i)
            excess = dot(normal, region.centre) - row_at(self.offsets, i)
            flat, missed = region.sliced(normal, excess, dot(jnp.abs(normal), drift(task)))
            return select(missed, region, flat), empty | missed

        return lax.fori_loop(0, len(self.side), by_row, (region, jnp.array(False)))


def drift(task: Task) -> Array:
    """Return how far rounding may carry each coordinate from a plane that a region lies in."""
    return 32 * task.eps * (jnp.abs(task.lower) + jnp.abs(task.upper))


def loosened(task: Task, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds to cut by. Equalities may meet the box only on its surface.

    Rounding must not then cut off all that is feasible.
    """
    if task.eq is None:
        return lower, upper
    margin = drift(task) * (8 if task.dtype == jnp.float64 else 0.5)
    return lower - margin, upper + margin


def scattered(task: Task) -> Array:
    """Return two points on opposite sides of the box's centre, in line with nothing special."""
    unit = 0.05 + 0.9 * ((np.arange(task.n) * (5**0.5 - 1) / 2 + 0.87) % 1)
    return task.from_unit(jnp.asarray(np.stack([unit, 1 - 0.93 * unit]), task.dtype))


def _parallel(task: Task, slopes: Array, others: Array) -> Array:
    change = dot(jnp.abs(slopes - others), task.width)
    return change <= task.eps**0.6 * dot(jnp.abs(slopes), task.width)
