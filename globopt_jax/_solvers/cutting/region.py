"""An ellipsoid in square-root form, and the least ellipsoids that hold parts of it."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot, outer
from ..._backend.native import LIBRARY_SIZE
from ..._backend.pool import row_at, select
from ..._backend.record import Record


class Shape(Record):
    """A new ellipsoid seen from the old one as a unit ball, symmetric about a cut's normal.

    Its centre lies `shift` against the normal. Its radius is `along` in that direction and
    `across` in every other.
    """

    shift: Array
    along: Array
    across: Array

    @classmethod
    def beyond(cls, depth: Array, dimension: Array) -> Self:
        """Hold the part of the ball that lies at least `depth` against the normal."""
        q = jnp.maximum(dimension, 1)
        # The brackets keep divisions out of a loop in which only the depth changes.
        depth = jnp.where(depth < -1 / q, -1 / q, jnp.where(depth > 1, 1, depth))
        along = (1 - depth) * (q / (q + 1))
        across = jnp.sqrt((1 - depth) * (1 + depth) * (q * q / jnp.maximum(q * q - 1, 1)))
        return cls(1 - along, along, jnp.where(q > 1, across, along))

    @classmethod
    def between(cls, near: Array, far: Array, dimension: Array) -> Self:
        """Hold the slab from depth `near` to depth `far` (Todd, 1982)."""
        # The formulas cancel on a very thin slab, so it is widened.
        least = float(jnp.finfo(near.dtype).eps) ** 0.2
        a = jnp.clip(near, -1, 1 - least)
        b = jnp.clip(far, a + least, 1)
        q = jnp.maximum(dimension, 2)
        root = jnp.sqrt(4 * (1 - a * a) * (1 - b * b) + (q * (b * b - a * a)) ** 2)
        flatness = (q + (4 - (q * (b - a)) ** 2) / (2 * (1 + a * b) + root)) / (q + 1)
        across = q * jnp.sqrt((2 - a * a - b * b + root / q) / (2 * (q * q - 1)))
        slab = cls(flatness * (a + b) / 2, across * jnp.sqrt(1 - flatness), across)
        slab = select(a * b > -1 / q, slab, cls.beyond(-jnp.ones_like(a), q))
        return select(dimension > 1, slab, cls((a + b) / 2, (b - a) / 2, (b - a) / 2))

    def log_volume(self, dimension: Array) -> Array:
        return jnp.log(self.along) + jnp.maximum(dimension - 1, 0) * jnp.log(self.across)


class Region(Record):
    """The points `centre + axes @ y` with `|y| <= 1`; y are their ball coordinates.

    Only `dimension` columns of `axes` are in use. The others are exactly zero, and every update
    keeps them so, or else rounding would let a flat ellipsoid swell out of its plane.
    """

    centre: Array
    axes: Array
    dimension: Array

    @classmethod
    def around(cls, lower: Array, upper: Array) -> Self:
        """Return the least ellipsoid that holds a box."""
        half = (upper - lower) / 2
        dimension = jnp.sum(half > 0, dtype=half.dtype)
        return cls(lower + half, jnp.diag(jnp.sqrt(dimension) * half), dimension).inflated()

    @property
    def radii(self) -> Array:
        """The half-width along each coordinate."""
        return jnp.sqrt(dot(self.axes, self.axes))

    def pull(self, normals: Array) -> Array:
        """Return a normal, or columns of them, in ball coordinates.

        The length of each is the half-width across it.
        """
        if normals.ndim == 1:
            return dot(normals, self.axes.T)
        if normals.size * len(self.axes) < LIBRARY_SIZE:
            return jnp.sum(self.axes[:, :, None] * normals[:, None], axis=0)
        return jnp.matmul(self.axes.T, normals, precision="highest")

    def inflated(self) -> Self:
        """Grow a little, so that rounding cannot lose a lattice point that lies on the surface."""
        return self.replace(axes=self.axes * (1 + float(jnp.finfo(self.axes.dtype).eps) ** 0.7))

    def reshaped(self, unit: Array, shape: Shape) -> Self:
        """Take on a shape about a unit normal in ball coordinates: the one rank-one update."""
        step = dot(self.axes, unit)
        axes = shape.across * self.axes + outer((shape.along - shape.across) * step, unit)
        return self.replace(centre=self.centre - shape.shift * step, axes=axes)

    def wedged(self, first: Array, second: Array) -> tuple[Self, Array]:
        """Hold the wedge behind two unit normals through the centre (Ech-Cherif and Ecker, 1984).

        Also returns the logarithm of the volume ratio, which is inf if the wedge is degenerate.
        """
        (spine, close), (side, apart) = to_unit(first + second), to_unit(first - second)
        q, s = jnp.maximum(self.dimension, 2), apart / 2
        others = jnp.maximum(q - 2, 1)
        narrow = s >= jnp.where(q > 2, (jnp.sqrt(q * (q - 1) / 2) - 1) / others, 0.75)
        root = jnp.sqrt(((q + 2) * s) ** 2 + 2 * (q * q - 3 * q - 2) * s + (q - 1) ** 2)
        shift = jnp.where(narrow, 2 * s, ((q + 2) * s + q + 3 - root) / 4) / (q + 1)
        along = jnp.where(narrow, 2 * q * (q - 1) * (s / (q + 1)) ** 2, (1 - shift) ** 2)
        across = jnp.where(narrow, q * (q - 1) / ((q + 1) * others), along / (along - shift**2))
        sideways = jnp.where(narrow, 2 * q / (q + 1), along / (along - (s - shift) ** 2))
        along, across = jnp.sqrt(along), jnp.sqrt(jnp.where(q > 2, across, 1))
        sideways = jnp.sqrt(sideways) * close / 2

        new = self.reshaped(spine, Shape(shift, along, across))
        axes = new.axes + outer((sideways - across) * dot(self.axes, side), side)
        sound = (self.dimension > 1) & (jnp.minimum(close, apart) > jnp.finfo(s.dtype).eps ** 0.25)
        log_volume = jnp.log(along * sideways) + (q - 2) * jnp.log(across)
        return new.replace(axes=axes), jnp.where(sound, log_volume, jnp.inf)

    def sliced(self, normal: Array, excess: Array, noise: Array) -> tuple[Self, Array]:
        """Intersect with the plane that the centre exceeds by `excess`, and say if it misses.

        If the region is no thicker than `noise` across the plane, it is left as it is.
        """
        unit, width = to_unit(self.pull(normal))
        thick = width > noise
        depth = jnp.maximum(jnp.abs(excess) - noise, 0) / width
        radius = jnp.sqrt(jnp.maximum((1 - depth) * (1 + depth), 0))
        # A reflection turns the normal onto one column, which is then dropped.
        column = jnp.argmax(jnp.abs(unit))
        dropped, lead = jnp.arange(len(unit)) == column, row_at(unit, column)
        mirror = unit + dropped * jnp.sign(lead)
        axes = self.axes - outer(dot(self.axes, mirror), mirror / (1 + jnp.abs(lead)))
        centre = self.centre - excess / width * dot(self.axes, unit)
        flat = type(self)(centre, jnp.where(dropped, 0, radius * axes), self.dimension - 1)
        return select(thick, flat, self), jnp.abs(excess) > width + 32 * noise

    def pinned(self, held: Array, values: Array) -> Self:
        """Make exact the coordinates that slices have fixed."""
        axes = jnp.where(held[:, None], 0, self.axes)
        return self.replace(centre=jnp.where(held, values, self.centre), axes=axes)


def to_unit(vectors: Array) -> tuple[Array, Array]:
    """Return directions and lengths along the last axis. A zero vector stays zero."""
    lengths = jnp.sqrt(dot(vectors, vectors))
    return vectors / jnp.where(lengths > 0, lengths, 1)[..., None], lengths
