"""Operations that choose the slopes of a relaxation, and that enclose what those slopes leave.

Each stands for what would be several instructions. Any choice of slopes gives a true relaxation, so
only the remainders are rounded outward.
"""

import jax.numpy as jnp
from jax import Array

from .._arithmetic.arithmetic import (
    Interval,
    point,
    rough_add,
    rough_multiply,
    rough_multiply_add,
    rough_square,
)
from .._arithmetic.rounding import larger, smaller
from .graph import Operation


def _middle(x: Interval) -> Array:
    return 0.5 * (x.lower + x.upper)


def _kept(x: Array, size: Array) -> Interval:
    return point(jnp.where((size < 1e100) & (jnp.abs(x) > 1e-200), x, 0))


def _moderate(x: Interval) -> Interval:
    return _kept(_middle(x), x.magnitude)


def _position(there: Interval, x: Interval) -> Interval:
    share = smaller(larger((_middle(there) - _middle(x)) / (x.upper - x.lower), -0.5), 0.5)
    return point(jnp.where(x.upper == jnp.inf, -1, jnp.where(x.lower == -jnp.inf, 1, share)))


def _corner(first: Interval, second: Interval, weight: Interval) -> Interval:
    is_below = weight.lower > 0
    lean = first.lower + jnp.where(is_below, second.lower, -second.lower)
    size = jnp.where(is_below, jnp.ones_like(lean), 2)
    return point(jnp.where(lean < 0, -size, size))


def _end(x: Interval, corner: Interval, is_second: Array | bool) -> Interval:
    is_opposite = is_second & (jnp.abs(corner.lower) > 1)
    end = jnp.where((corner.lower > 0) != is_opposite, x.upper, x.lower)
    return _kept(end, jnp.abs(end))


def _contact(there: Interval, x: Interval, weight: Interval) -> Interval:
    at = jnp.where(weight.lower > 0, smaller(larger(_middle(there), x.lower), x.upper), _middle(x))
    return _kept(at, jnp.abs(at))


def _beside_plane(u: Interval, v: Interval, corner: Interval) -> Interval:
    u0, v0 = _end(u, corner, False), _end(v, corner, True)
    return rough_multiply_add(rough_add(u, -u0), rough_add(v, -v0), -rough_multiply(u0, v0))


def _beside_line(u: Interval, c: Interval) -> Interval:
    return rough_add(rough_square(rough_add(u, -c)), -rough_square(c))


def _with_rest(weight: Interval, x: Interval, offset: Interval) -> Interval:
    return rough_multiply_add(rough_add(weight, -_moderate(weight)), x, offset)


# A float near `x` to use as a slope, or 0 if products with it might overflow.
MODERATE = Operation("moderate", _moderate)
# Where a point lies in `x`, from -1/2 to 1/2. If `x` is unbounded, this is beyond its other end.
POSITION = Operation("position", _position)
# From the positions of two factors: the corner at which the tangent plane of their product is
# nearest, from below if the weight is positive. Its sign gives the end of the first factor, and its
# size is 1 if the second is at the same end, and else 2.
CORNER = Operation("corner", _corner)
# The end of a factor at that corner. The last operand is 1 for the second factor, and else 0.
END = Operation("end", lambda x, corner, place: _end(x, corner, place.lower > 0))
# Where the best line for a square has its slope: at the point, or for the secant in the middle.
CONTACT = Operation("contact", _contact)
# Whether the first lower end is above the second.
EXCEEDS = Operation("exceeds", lambda a, b: point((a.lower > b.lower).astype(a.lower.dtype)))

# `u * v - v0 * u - u0 * v`, for the ends `u0` and `v0` at a corner. Those are exact selections.
BESIDE_PLANE = Operation("beside_plane", _beside_plane)
# `u**2 - 2 * c * u`.
BESIDE_LINE = Operation("beside_line", _beside_line)
# `offset + (weight - MODERATE(weight)) * x`. Half of a sum is the same float in any rule.
WITH_REST = Operation("with_rest", _with_rest)
