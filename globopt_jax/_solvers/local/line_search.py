"""The search along one line, as a state machine that takes one evaluation at each step."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import select
from ..._backend.record import Record

SEARCHES = ("armijo", "wolfe", "exact")

_ARMIJO = 1e-4
_WOLFE = 0.9


class Sample(Record):
    """The value and the slope at a length along the line."""

    length: Array
    fun: Array
    slope: Array


class Bracket(Record):
    """A minimum of the line lies beyond `low`, which slopes down, and before `high`.

    `high.length` is inf while the search is still expanding. `length` is the next to try.
    """

    origin: Sample
    low: Sample
    high: Sample
    length: Array
    tries: Array

    @classmethod
    def open(cls, fun: Array, slope: Array, length: Array) -> Self:
        origin = Sample(jnp.zeros_like(fun), fun, slope)
        high = origin.replace(length=jnp.full_like(fun, jnp.inf))
        return cls(origin, origin, high, length, jnp.int32(0))

    @property
    def width(self) -> Array:
        return self.high.length - self.low.length

    def descends(self, fun: Array, slope: Array, promised: Array, noise: Array) -> Array:
        """Apply Armijo's rule, where `promised` is the gain that the gradient predicts.

        Where rounding hides the gain, the slope at the far end still shows it.
        """
        gain = self.origin.fun - fun
        hidden = (gain >= -noise) & (slope <= -0.8 * self.origin.slope)
        return (((gain > noise) & (gain >= _ARMIJO * promised)) | hidden) & (
            fun <= self.low.fun + noise
        )

    def suffices(self, search: str, slope: Array, eps: float) -> Array:
        """Whether a step that descends ends this kind of search."""
        if search == "exact":
            return jnp.abs(slope) <= -(eps**0.4) * self.origin.slope
        return slope >= _WOLFE * self.origin.slope if search == "wolfe" else jnp.array(True)

    def narrowed(
        self, search: str, fun: Array, slope: Array, descends: Array, noise: Array
    ) -> Self:
        """Take in the sample at `length`, and choose the next length."""
        here = Sample(self.length, fun, slope)
        onward = descends & (slope < 0)
        new = self.replace(low=select(onward, here, self.low), high=select(onward, self.high, here))

        share = _cubic_share(new.low, new.high, noise)
        if search == "exact":
            # Interpolation can creep in from one end, so every other step must make real progress.
            margin = jnp.where((self.tries % 2 == 1) & (new.width > 0.7 * self.width), 0.3, 1e-3)
            share = jnp.clip(share, margin, 1 - margin)
        else:
            share = jnp.clip(share, 0.1, 0.5)
        secant = (self.length - self.low.length) * slope / (self.low.slope - slope)
        further = jnp.clip(jnp.where(secant > 0, secant / self.length, 3), 1e-3, 9)
        length = jnp.where(
            new.width < jnp.inf, new.low.length + share * new.width, self.length * (1 + further)
        )
        return new.replace(length=length, tries=self.tries + 1)


def _cubic_share(low: Sample, high: Sample, noise: Array) -> Array:
    """Return where a cubic through two samples is least, as a share of the way between them."""
    rise = high.fun - low.fun
    end = high.slope / -low.slope
    mean = rise / (-low.slope * (high.length - low.length))
    # Values lost in rounding give way to those of a parabola with the same slopes.
    mean = jnp.where((jnp.abs(rise) < 100 * noise) & (end > 0), (end - 1) / 2, mean)
    square, cube = 3 * mean + 2 - end, end - 1 - 2 * mean
    share = 1 / (square + jnp.sqrt(square**2 + 3 * cube))
    # A cubic is too timid against a steep wall.
    share = jnp.where(mean > 100, jnp.fmin(share, 0.1), share)
    return jnp.where((share > 0) & (share < 1), share, 0.25)
