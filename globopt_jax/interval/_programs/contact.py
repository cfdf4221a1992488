"""Operations that choose slopes and points of contact for a relaxation.

Any choice gives a true relaxation, so these need no outward rounding. Each stands for what would be
many instructions, and gives a float.
"""

import jax.numpy as jnp
from jax import Array

from .._arithmetic.arithmetic import Interval, point
from .._arithmetic.rounding import larger, smaller
from .graph import Operation


def _middle(x: Interval) -> Array:
    return 0.5 * (x.lower + x.upper)


def _kept(x: Array, size: Array) -> Interval:
    return point(jnp.where((size < 1e100) & (jnp.abs(x) > 1e-200), x, 0))


def _position(there: Interval, x: Interval) -> Interval:
    share = smaller(larger((_middle(there) - _middle(x)) / (x.upper - x.lower), -0.5), 0.5)
    return point(jnp.where(x.upper == jnp.inf, -1, jnp.where(x.lower == -jnp.inf, 1, share)))


def _corner(first: Interval, second: Interval, weight: Interval) -> Interval:
    lean = first.lower + jnp.where(weight.lower > 0, second.lower, -second.lower)
    return point(jnp.where(lean < 0, -1, jnp.ones_like(lean)))


def _end(x: Interval, corner: Interval, weight: Interval) -> Interval:
    end = jnp.where((corner.lower > 0) == (weight.lower > 0), x.upper, x.lower)
    return _kept(end, jnp.abs(end))


def _contact(there: Interval, x: Interval, weight: Interval) -> Interval:
    at = jnp.where(weight.lower > 0, smaller(larger(_middle(there), x.lower), x.upper), _middle(x))
    return _kept(at, jnp.abs(at))


# A float near `x` to use as a slope, or 0 if products with it might overflow.
MODERATE = Operation("moderate", lambda x: _kept(_middle(x), x.magnitude))
# Where a point lies in `x`, from -1/2 to 1/2. If `x` is unbounded, this is beyond its other end.
POSITION = Operation("position", _position)
# From the positions of two factors: the end of the first, -1 or 1, at which the tangent plane of
# their product is nearest, from below if the weight is positive and else from above.
CORNER = Operation("corner", _corner)
# That end of `x`, or the other if the weight is not positive.
END = Operation("end", _end)
# Where the best line for a square has its slope: at the point, or for the secant in the middle.
CONTACT = Operation("contact", _contact)
# Whether the first lower end is above the second.
EXCEEDS = Operation("exceeds", lambda a, b: point((a.lower > b.lower).astype(a.lower.dtype)))
