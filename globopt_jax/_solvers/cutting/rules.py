"""Cuts that combine several walls. Each rule takes a region and its walls, and returns the next."""

import jax.numpy as jnp
from jax import Array

from ..._backend.elimination import invert
from ..._backend.hull import least_norm_weights
from ..._backend.linalg import dot
from ..._backend.pool import row_at, select
from .region import Region, Shape, to_unit
from .repeated_cuts import Walls

# A wall through the centre has a depth this far below zero, or less, once noise is taken off.
_GRAZING = 1e-3


def _view(walls: Walls) -> tuple[Array, Array, Array, Array]:
    """Return the unit normals in ball coordinates and their depths, then those of the deepest."""
    units, depths = to_unit(walls.normals.T)[0], jnp.minimum(walls.depths, 0.999)
    deepest = jnp.argmax(depths)
    return units, depths, row_at(units, deepest), row_at(depths, deepest)


def _far_side(cosines: Array, depths: Array) -> Array:
    """Return how deep along one normal the ball still reaches, behind each of other walls."""
    cosines, depths = jnp.clip(cosines, -1, 1), jnp.clip(depths, -1, 1)
    rim = depths * cosines + jnp.sqrt((1 - depths**2) * (1 - cosines**2))
    return jnp.where(cosines < depths, rim, 1)


def _through_centre(walls: Walls) -> Array:
    return (walls.excess >= -walls.noise) & (walls.depths > -_GRAZING)


def single(region: Region, walls: Walls) -> Region:
    """Cut by the deepest wall."""
    _, _, unit, depth = _view(walls)
    return region.reshaped(unit, Shape.beyond(depth, region.dimension))


def can_cut(region: Region, walls: Walls) -> Array:
    """Whether a rule would shrink the region by a useful amount."""
    return jnp.max(walls.depths) > -0.5 / jnp.maximum(region.dimension, 1)


def parallel(region: Region, walls: Walls) -> Region:
    """Relax the deepest wall, and whichever most nearly faces it, to a slab."""
    units, depths, unit, depth = _view(walls)
    far = jnp.min(_far_side(dot(units, unit), depths))
    return region.reshaped(unit, Shape.between(depth, far, region.dimension))


def wedge(region: Region, walls: Walls) -> Region:
    """Cut by the deepest wall and the one most opposed to it at once, if that beats one cut."""
    units, _, unit, depth = _view(walls)
    through = _through_centre(walls)
    other = row_at(units, jnp.argmin(jnp.where(through, dot(units, unit), jnp.inf)))
    both, log_volume = region.wedged(unit, other)
    one = Shape.beyond(depth, region.dimension)
    better = jnp.any(through) & (log_volume < one.log_volume(region.dimension))
    return select(better, both, region.reshaped(unit, one))


def cone(region: Region, walls: Walls) -> Region:
    """Cut along the shortest mix of the normals, which points into their cone's interior."""
    units, depths, unit, depth = _view(walls)
    through = _through_centre(walls)
    weights = least_norm_weights(jnp.where(through[:, None], units, 0), through)
    mixed, length = to_unit(dot(units.T, weights))
    mixed_depth = jnp.minimum(dot(weights, jnp.where(through, depths, 0)) / length, 0.999)
    unit, depth = select(length > _GRAZING, (mixed, mixed_depth), (unit, depth))
    return region.reshaped(unit, Shape.beyond(depth, region.dimension))


def sphere(region: Region, walls: Walls) -> Region:
    """Hold a pointed cone in a sphere, if that beats a cut along the sum of its normals (MPEH)."""
    units, depths, unit, depth = _view(walls)
    through = _through_centre(walls)
    total, length = to_unit(dot(units.T, through))
    total_depth = jnp.minimum(dot(through, jnp.where(through, depths, 0)) / length, 0.999)
    unit, depth = select(length > _GRAZING, (total, total_depth), (unit, depth))
    plain = Shape.beyond(depth, region.dimension)

    # The k-th wall through the centre takes the row of the k-th dimension in use.
    in_use = jnp.any(region.axes != 0, axis=0)
    placed = through & (jnp.cumsum(through) == jnp.cumsum(in_use)[:, None])
    identity = jnp.eye(len(unit), dtype=unit.dtype)
    square = jnp.where(in_use[:, None], units[jnp.argmax(placed, axis=1)], identity)
    rays, lengths = to_unit(-invert(square).T)
    pointed = (jnp.sum(through) >= jnp.sum(in_use)) & jnp.all(lengths < 1 / _GRAZING)
    rays = jnp.where(in_use[:, None] & pointed, rays, 0)
    axis = to_unit(dot(rays.T, least_norm_weights(rays, in_use)))[0]
    cosine = jnp.min(jnp.where(in_use, dot(rays, axis), 1))
    shift = jnp.where(2 * cosine**2 <= 1, cosine, 1 / (2 * cosine))
    radius = jnp.where(2 * cosine**2 <= 1, jnp.sqrt(1 - cosine**2), shift)
    ball = Shape(shift, radius, radius)
    gain = plain.log_volume(region.dimension) - ball.log_volume(region.dimension)
    return region.reshaped(
        *select(pointed & (cosine > 0) & (gain > 0), (-axis, ball), (unit, plain))
    )


def two_subgradients(region: Region, first: Walls, second: Walls) -> tuple[Region, Array]:
    """Try to replace two successive central cuts by one better cut (Kim, Kim and Chang, 1994).

    Both walls are seen from the region before the first cut. The flag says whether it paid.
    """
    q = region.dimension
    (_, _, a, near), (_, _, b, depth) = _view(first), _view(second)
    slab = Shape.between(near, _far_side(dot(a, b), depth), q)
    deep = Shape.beyond(depth, q)
    both, wedge_volume = region.wedged(a, b)
    wedge_fits = jnp.any(_through_centre(first)) & jnp.any(_through_centre(second))
    wedge_volume = jnp.where(wedge_fits, wedge_volume, jnp.inf)
    one_volume = jnp.minimum(slab.log_volume(q), deep.log_volume(q))
    one = region.reshaped(*select(slab.log_volume(q) < deep.log_volume(q), (a, slab), (b, deep)))
    twice = 2 * Shape.beyond(jnp.zeros_like(q), q).log_volume(q)
    paid = (jnp.minimum(wedge_volume, one_volume) < twice) & (jnp.minimum(near, depth) > -jnp.inf)
    return select(wedge_volume < one_volume, both, one), paid
