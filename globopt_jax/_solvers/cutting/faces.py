"""Linearizations kept from earlier evaluations."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.record import Record
from .columns import column_at, highest
from .region import Region
from .repeated_cuts import Walls


class Faces(Record):
    """Columns that each say `value + scale * normal @ (x - point)` is a tangent of one function.

    `source` is that function: 0 for the objective, and then the constraints. `stamp` is the
    evaluation that gave the column, or -1 if it is empty. Normals are scaled by the box, so that
    their squares neither overflow nor underflow.
    """

    point: Array
    normal: Array
    value: Array
    scale: Array
    source: Array
    stamp: Array

    @classmethod
    def empty(cls, capacity: int, like: Array) -> Self:
        table = jnp.zeros((len(like), capacity), like.dtype)
        none = jnp.full(capacity, -1, jnp.int32)
        return cls(table, table, table[0], table[0] + 1, none + 1, none)

    @property
    def filled(self) -> Array:
        return self.stamp >= 0

    @property
    def of_objective(self) -> Array:
        return self.filled & (self.source == 0)

    def matching(self, table: Array) -> Array:
        """Turn a table with a column for each function into one with a column for each face."""
        return table if table.shape[-1] == 1 else jnp.take(table, self.source, -1, mode="clip")

    def rise(self, x: Array) -> Array:
        """Return how far `x` lies beyond the plane through each face's point."""
        return jnp.sum(self.normal * (x[:, None] - self.point), axis=0)

    def lift(self, level: Array | float, slack: Array) -> Array:
        """Return by how much each point exceeds the objective's `level` or a constraint's `slack`.

        A convex function lets its face cut that much deeper.
        """
        allowed = jnp.where(self.source == 0, level, slack)
        return jnp.where(self.filled, (self.value - allowed) / self.scale, -jnp.inf)

    def walls(self, region: Region, level: Array, slack: Array) -> Walls:
        """Return the deep half-spaces: where each tangent is within its allowance."""
        excess = self.rise(region.centre) + self.lift(level, slack)
        return Walls.facing(region, self.normal, excess, jnp.abs(self.value) / self.scale)

    def through_points(self, region: Region, walls: Walls) -> Walls:
        """Move walls back to pass through their points, which needs only quasi-convexity."""
        excess = jnp.where(self.filled, self.rise(region.centre), -jnp.inf)
        size = jnp.sum(jnp.abs(self.normal * region.centre[:, None]), axis=0)
        return walls.replace(excess=excess, noise=2 * jnp.finfo(excess.dtype).eps * size)

    def floor(self, region: Region, walls: Walls, known: Array) -> Array:
        """Raise a `known` bound on a convex objective over the region, by the best tangent."""
        least = self.value + self.scale * (self.rise(region.centre) - walls.widths - walls.noise)
        best, raises = highest(jnp.where(self.of_objective, least - known, 0))
        return jnp.where(raises, column_at(least, best), known)

    def admit(self, new: Self, urgency: Array, staleness: Array, most: int) -> Self:
        """Store up to `most` new faces, most urgent first, in empty slots or over the stalest.

        A new face needs a positive `urgency`, and a slot a positive `staleness`.
        """

        def store(carry: tuple[Self, Array, Array, Array]) -> tuple[Self, Array, Array, Array]:
            faces, urgency, staleness, count = carry
            chosen, wanted = highest(urgency)
            slot = (jnp.arange(len(staleness)) == highest(staleness)[0]) & wanted
            write = lambda old, new: jnp.where(slot, column_at(new, chosen)[..., None], old)
            urgency = jnp.where(jnp.arange(len(urgency)) == chosen, 0, urgency)
            return (
                jax.tree.map(write, faces, new),
                urgency,
                jnp.where(slot, 0, staleness),
                count + 1,
            )

        start = (self, urgency, jnp.where(self.filled, staleness, jnp.inf), jnp.int32(0))
        if min(most, len(urgency)) == 1:
            return store(start)[0]
        count = jnp.minimum(jnp.sum(urgency > 0, dtype=jnp.int32), most)
        return lax.while_loop(lambda carry: carry[3] < count, store, start)[0]
