"""Shrink an ellipsoid into a polyhedron by repeated cuts, with no call to the oracle.

This is the procedure SCPR of Moura (2008). Most of its gain comes from shallow cuts, by faces that
the centre already satisfies.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.record import Record
from .columns import column_at, column_sums, highest
from .region import Region, Shape


class Walls(Record):
    """Half-spaces as a region sees them, one to a column.

    `normals` are in ball coordinates, so their lengths are the region's half-widths across them.
    The centre lies `excess` beyond each, which is -inf for one that is absent. `noise` is what
    rounding leaves unknown of either.
    """

    normals: Array
    excess: Array
    widths: Array
    noise: Array

    @classmethod
    def facing(cls, region: Region, normals: Array, excess: Array, size: Array | int = 0) -> Self:
        """`size` is the magnitude of the terms in `excess`, other than the centre's."""
        pulled = region.pull(normals)
        terms = column_sums(jnp.abs(normals) * jnp.abs(region.centre)[:, None]) + size
        noise = 2 * jnp.finfo(normals.dtype).eps * terms
        return cls(pulled, excess, jnp.sqrt(column_sums(pulled * pulled)), noise)

    def only(self, kept: Array) -> Self:
        return self.replace(excess=jnp.where(kept, self.excess, -jnp.inf))

    @property
    def exclude(self) -> Array:
        """Whether one of them leaves nothing of the region."""
        return jnp.any(self.excess - self.noise > self.widths)

    @property
    def blunt(self) -> Array:
        """Which of them cannot cut, as the region is too thin across them for this precision."""
        return self.widths <= 2 * self.noise

    @property
    def depths(self) -> Array:
        """How far beyond each the centre lies, in half-widths; -inf if it cannot cut."""
        return jnp.where(self.blunt, -jnp.inf, (self.excess - self.noise) / self.widths)


def join(*parts: Walls) -> Walls:
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *parts)  # type: ignore[no-any-return]


class Cuts(Record):
    region: Region
    empty: Array
    """Nothing of the region lies in the polyhedron."""
    cuts: Array


class _Cutting(Record):
    """The walls' normals, how far the centre has moved along each, and one over their lengths."""

    table: Array
    moved: Array
    reciprocals: Array
    chosen: Array
    useful: Array
    empty: Array
    cuts: Array


def _larger(a: Array, b: Array) -> Array:
    """Unlike `jnp.maximum`, this is one instruction, as it need not pass NaN on."""
    return jnp.where(a > b, a, b)


def cut_repeatedly(
    region: Region,
    lower: Array,
    upper: Array,
    walls: Walls | None = None,
    limit: Array | int = 0,
    *,
    required: int = 0,
    empty: Array | bool = False,
) -> Cuts:
    """Cut by the deepest wall or bound up to `limit` times.

    Then go on until the centre is within the box, and behind the first `required` walls.
    """
    n, dimension, centre = len(lower), region.dimension, region.centre
    info = jnp.finfo(centre.dtype)
    # A variable's bounds share a column, which is its row of the axes. So one table holds both the
    # ellipsoid and the walls, and a cut is one rank-one update of it.
    box = Walls(region.axes.T, centre - upper, region.radii, 2 * info.eps * jnp.abs(centre))
    walls = box if walls is None else join(box, walls)
    over = walls.excess - walls.noise
    under = jnp.pad(lower - centre - box.noise, (0, len(over) - n), constant_values=-jnp.inf)
    empty |= jnp.any(jnp.maximum(over, under) > walls.widths)
    over, under = (jnp.where(walls.blunt, -jnp.inf, side) for side in (over, under))
    # A cut at depth -1/dimension gains nothing. The more cuts are allowed, the nearer they go.
    patience = jnp.maximum(1 - 2.5 * n / jnp.asarray(limit, centre.dtype), 0.35)
    shallowest = -patience / jnp.maximum(dimension, 1)
    afterwards = np.where(np.arange(len(over)) < n + required, 0, np.inf).astype(over.dtype)

    def survey(table: Array, moved: Array, empty: Array, cuts: Array) -> _Cutting:
        reciprocals = lax.rsqrt(column_sums(table * table) + info.tiny)
        depths = _larger(over + moved, under - moved) * reciprocals
        chosen, useful = highest(depths - jnp.where(cuts < limit, shallowest, afterwards))
        return _Cutting(table, moved, reciprocals, chosen, useful, empty, cuts)

    def cut(state: _Cutting) -> _Cutting:
        normal, own, reciprocal, above, below = (
            column_at(row, state.chosen)
            for row in (state.table, state.moved, state.reciprocals, over, under)
        )
        above, below = above + own, below - own
        depth = _larger(above, below) * reciprocal
        shape = Shape.beyond(depth, dimension)
        unit = (normal * reciprocal)[:, None]
        overlap = column_sums(unit * state.table)
        table = shape.across * state.table + (shape.along - shape.across) * unit * overlap
        moved = state.moved - jnp.where(above > below, shape.shift, -shape.shift) * overlap
        return survey(table, moved, depth > 1, state.cuts + 1)

    end = lax.while_loop(
        lambda state: state.useful & ~state.empty & (state.cuts < limit + 64 * n),
        cut,
        survey(walls.normals, jnp.zeros_like(over), jnp.asarray(empty), jnp.int32(0)),
    )
    return Cuts(Region(centre + end.moved[:n], end.table[:, :n].T, dimension), end.empty, end.cuts)
