"""Enclosures of the elementary functions.

Each pad, in units in the last place, is at least twice the worst error measured for XLA's routine
on a CPU, in any JAX version that we support. These errors are measured, not proved. The routines
are not assumed to be monotone: only the real functions are. A function with a partial domain
encloses its values on the part of the interval inside the domain.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import (
    Interval,
    between,
    empty_where,
    hull,
    keep_sign,
    multiply,
    where,
    whole_where,
    widen,
)
from .rounding import larger, round_down, round_up, smaller

Enclosure = Callable[[Interval], Interval]
Rounder = Callable[..., Array]

# Above pi in float32 as in float64.
_PI_ABOVE = float(np.float32(np.pi))

# Of sin(r) / r in powers of r**2, highest first.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11))]


def _clip(x: Interval, lower: float, upper: float) -> Interval:
    """Cut `x` down to a known range. A selection is spent only on a finite limit."""
    return between(
        x.lower if lower == -np.inf else larger(x.lower, lower),
        x.upper if upper == np.inf else smaller(x.upper, upper),
    )


def _increasing(
    function: Callable[[Array], Array],
    ulps: float,
    through: tuple[float, float] = (0, 0),
    domain: tuple[float, float] = (-np.inf, np.inf),
    image: tuple[float, float] = (-np.inf, np.inf),
) -> Enclosure:
    """The enclosure of an increasing function, whose graph passes exactly `through` a point."""

    def enclose(x: Interval) -> Interval:
        x = _clip(x, *domain)
        y = widen(function(x.lower), function(x.upper), ulps)
        y = between(
            jnp.where(x.lower >= through[0], larger(y.lower, through[1]), y.lower),
            jnp.where(x.upper <= through[0], smaller(y.upper, through[1]), y.upper),
        )
        y = _clip(y, *image)
        return y if domain == (-np.inf, np.inf) else empty_where(x.is_empty, y)

    return enclose


exp = _increasing(lax.exp, 16, through=(0, 1), image=(0, np.inf))
expm1 = _increasing(lax.expm1, 16, image=(-1, np.inf))
log = _increasing(lax.log, 16, through=(1, 0), domain=(0, np.inf))
log1p = _increasing(lax.log1p, 512, domain=(-1, np.inf))
sqrt = _increasing(lax.sqrt, 4, through=(1, 1), domain=(0, np.inf), image=(0, np.inf))
cbrt = _increasing(lax.cbrt, 512)
tanh = _increasing(lax.tanh, 16, image=(-1, 1))
sinh = _increasing(lax.sinh, 2048)
asinh = _increasing(lax.asinh, 16)
acosh = _increasing(lax.acosh, 16, through=(1, 0), domain=(1, np.inf))
atanh = _increasing(lax.atanh, 512, domain=(-1, 1))
asin = _increasing(lax.asin, 16, domain=(-1, 1))
atan = _increasing(lax.atan, 16)
erf = _increasing(lax.erf, 16, image=(-1, 1))
logistic = _increasing(lax.logistic, 16, through=(0, 0.5), image=(0, 1))

_cosh_of_magnitude = _increasing(lax.cosh, 2048, through=(0, 1))
_acos_of_negative = _increasing(lambda x: lax.acos(-x), 16, through=(-1, 0), domain=(-1, 1))
_erfc_of_negative = _increasing(lambda x: lax.erfc(-x), 2048, through=(0, 1), image=(0, 2))


def cosh(x: Interval) -> Interval:
    return _cosh_of_magnitude(abs(x))


def acos(x: Interval) -> Interval:
    return _acos_of_negative(-x)


def erfc(x: Interval) -> Interval:
    return _erfc_of_negative(-x)


def _may_hit(x: Interval, period: float, phase: float) -> Array:
    """False only if `x` holds no number of the form `(k + phase) * period`."""
    # The constant, the product and the difference each cost under an epsilon of |turns| + 1.
    slack = 4 * float(jnp.finfo(x.lower.dtype).eps)
    first, last = x.lower * (1 / period), x.upper * (1 / period)
    first = first - phase - slack * larger(jnp.abs(first), 1)
    last = last - phase + slack * larger(jnp.abs(last), 1)
    return ~(jnp.floor(last) < first)


def _sine(x: Array, quarters: int) -> Interval:
    """`sin(x + quarters * pi / 2)` by a polynomial, since XLA's routine takes one float at a time.

    The reduction to [-pi/2, pi/2] errs by under 2 epsilons of |x| + |y|, Horner's rule by under 8
    of |y|, and the series' tail by far less. Where `x` is too large for that, `_may_hit` holds.
    """
    turns = jnp.floor(x * (1 / np.pi) + 0.5 * (1 + quarters))
    r = x - (turns - 0.5 * quarters) * np.pi
    series = functools.reduce(lambda total, c: total * (r * r) + c, _SINE_SERIES)
    y = jnp.where(2 * jnp.floor(0.5 * turns) == turns, r, -r) * series
    error = float(jnp.finfo(x.dtype).eps) * larger(8 * jnp.abs(x), 32 * jnp.abs(y))
    return between(y - error, y + error)


def _wave(x: Interval, quarters: int) -> Interval:
    ends, peak = hull(_sine(x.lower, quarters), _sine(x.upper, quarters)), (1 - quarters) / 4
    y = _clip(widen(ends.lower, ends.upper, 16), -1, 1)
    return between(
        jnp.where(_may_hit(x, 2 * np.pi, peak - 0.5), -1, y.lower),
        jnp.where(_may_hit(x, 2 * np.pi, peak), 1, y.upper),
    )


def sin(x: Interval) -> Interval:
    small = x.magnitude <= 3
    return keep_sign(_wave(x, 0), small & (x.lower >= 0), small & (x.upper <= 0))


def cos(x: Interval) -> Interval:
    return _wave(x, 1)


def may_hit_pole_of_tan(x: Interval) -> Array:
    return _may_hit(x, np.pi, 0.5)


def tan(x: Interval) -> Interval:
    return whole_where(may_hit_pole_of_tan(x), widen(lax.tan(x.lower), lax.tan(x.upper), 32))


def _angles_at_corners(y: Interval, x: Interval) -> Interval:
    corners = [lax.atan2(v, u) for v in (y.lower, y.upper) for u in (x.lower, x.upper)]
    least = smaller(smaller(corners[0], corners[1]), smaller(corners[2], corners[3]))
    most = larger(larger(corners[0], corners[1]), larger(corners[2], corners[3]))
    return widen(least, most, 16)


def atan2(y: Interval, x: Interval) -> Interval:
    """Away from the cut along the negative x axis, the angle is extreme at a corner.

    On the cut and at the origin, the signs of zeros can make it either of -pi and pi.
    """
    on_cut = (x.lower <= 0) & (y.lower <= 0) & (y.upper >= 0)
    return _clip(whole_where(on_cut, _angles_at_corners(y, x)), -_PI_ABOVE, _PI_ABOVE)


def unsigned_atan2(y: Interval, x: Interval, signed_y: bool) -> Interval:
    """`atan2` where a zero `x` is never -0, nor a zero `y` unless `signed_y`.

    The angle is then 0 at the origin. A box that the cut does not cross lies in a half-plane, where
    its other points have angles between those of its other corners.
    """
    crosses = (x.lower < 0) & (y.upper >= 0) & ((y.lower <= 0) if signed_y else (y.lower < 0))
    plain = [between(*(jnp.where(e == 0, 0, e) for e in (z.lower, z.upper))) for z in (y, x)]
    angles = whole_where(crosses, _angles_at_corners(*plain))
    return _clip(keep_sign(angles, ~crosses & (y.lower >= 0), y.upper < 0), -_PI_ABOVE, _PI_ABOVE)


def xlogx(x: Interval) -> Interval:
    """`x * log(x)`, with its limit 0 at 0. It is convex, with its minimum at 1/e."""
    x = _clip(x, 0, np.inf)
    a, b = (jnp.where(end > 0, end * lax.log(end), 0) for end in (x.lower, x.upper))
    y = widen(smaller(a, b), larger(a, b), 18)
    minimum = round_down(jnp.asarray(-1 / np.e, a.dtype))
    # The slope is zero at 1/e, so missing that point by a rounding error is within the pad.
    y = between(jnp.where((x.lower <= 1 / np.e) & (x.upper >= 1 / np.e), minimum, y.lower), y.upper)
    return empty_where(x.is_empty, keep_sign(y, x.lower >= 1, x.upper <= 1))


def logaddexp(a: Interval, b: Interval) -> Interval:
    """It increases in both operands, so each end needs the value at one corner."""

    def at(u: Array, v: Array, outward: Rounder) -> Array:
        top, bottom = larger(u, v), smaller(u, v)
        gap = smaller(outward(bottom - top), 0)
        excess = outward(lax.log1p(larger(outward(lax.exp(gap), 16), 0)), 512)
        return outward(top + larger(excess, 0))

    return between(at(a.lower, b.lower, round_down), at(a.upper, b.upper, round_up))


def holds_integer(x: Interval) -> Array:
    return jnp.floor(x.upper) >= x.lower


def real_power(base: Interval, exponent: Interval) -> Interval:
    """`base**exponent`, where a negative base counts only with an integer exponent."""

    def of_nonnegative(x: Interval) -> Interval:
        y = exp(multiply(exponent, log(x)))
        vanishes = (x.upper == 0) & (exponent.lower > 0)
        return between(y.lower, jnp.where(vanishes, 0, y.upper))

    above = empty_where(base.upper < 0, of_nonnegative(base))
    size = of_nonnegative(-base)
    known = exponent.lower == exponent.upper
    even = jnp.floor(0.5 * exponent.lower) * 2 == exponent.lower
    below = where(known, where(even, size, -size), hull(size, -size))
    return hull(above, empty_where((base.lower >= 0) | ~holds_integer(exponent), below))


def root(x: Interval, degree: int) -> Interval:
    """The nonnegative root of the nonnegative part of `x`."""
    if degree == 2:
        return sqrt(x)
    return root_by_inverse(x, jnp.full_like(x.lower, 1 / degree))


def root_by_inverse(x: Interval, inverse: Array) -> Interval:
    """`root`, given the float nearest to the inverse of the degree."""
    return empty_where(x.upper < 0, exp(multiply(widen(inverse, inverse), log(x))))
