"""A lower bound on a sum of squares, with its linear variables minimized out.

This is variable projection (Golub and Pereyra 1973) made rigorous. In the terms of `moments`, let
`Q(d) = sum(w (m + J d)**2)` and `E_j**2 = sum(w eps_j**2)`. By the triangle inequality,

    sum(r**2) >= max(sqrt(Q(d)) - sum(E_j |b_j|), 0)**2 - penalty.

Floats `R` and `S` that need not be accurate give, with bounded remainders,

    Q(d) >= floor + |z|**2,    d = centre + S z,    where z = R [d 1].

So the error is at most `base + growth |z|`. While `growth < 1`, `Q` outgrows it, and the bound is
finite however wide the sides of the linear variables are. They need no cuts, and they shrink to
the `z` that the cutoff allows.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...interval._arithmetic.arithmetic import Interval, between
from ...interval._arithmetic.rounding import larger, round_down, round_up
from . import dense
from .pivoting import total

# A variable this near to a bound, as a share of its side, counts as on it.
_ON_BOUND = 1e-3
# The rates of growth from which `|b_j|` is bounded by its side, and not by `z`. All are tried.
_RATES = np.array([1, 0.3, 0])
# A sum of m products errs by less than m / 2 + 1 units of the sum of their sizes, in any order
# (Higham 2002, section 3.1). The longest here has two for each of 32 variables.
_ULPS = 64
_ROUNDING = _ULPS * float(np.finfo(float).eps)
# The rounding error of this is far above what an underflow can lose.
_UNDERFLOW = 1e-200


class _Suggested(NamedTuple):
    """Floats on whose accuracy no claim rests.

    Attributes:
        walls: Rows `W` that stand for the active bounds. `|W [d 1]|**2`, less its greatest value on
            the box, is not positive there, and so may be added to `Q`.
        factor, inverse: `R` and `S` for that sum.
        grows: For each rate and variable, 1 if `|b_j|` is to be bounded by `z`, and else 0.
    """

    walls: Array
    factor: Array
    inverse: Array
    grows: Array


class _Steps(NamedTuple):
    """The vectors `[d 1]` of a box. `middle` and `radius` may err by a few roundings of `size`."""

    middle: Array
    radius: Array
    size: Array

    @classmethod
    def of(cls, box: Interval, x: Array) -> Self:
        low, high = (
            jnp.concatenate([end - x, jnp.ones_like(x[:1])]) for end in (box.lower, box.upper)
        )
        return cls(0.5 * (low + high), 0.5 * (high - low), _up(larger(-low, high) + _UNDERFLOW))

    def image(self, matrix: Array, cancelled: Array | float) -> tuple[Array, Array]:
        """The middle and the radius of `matrix @ [d 1]`.

        If the matrix is a rounded sum, `cancelled` bounds the sizes of its terms, times `size`.
        """
        spread = _times(_up(jnp.abs(matrix)), self.radius + _ROUNDING * self.size)
        return _times(matrix, self.middle), _up(spread + _ROUNDING * cancelled)


def project(
    gram: Interval,
    penalty: Array,
    errors: Array,
    box: Interval,
    x: Array,
    is_linear: Array,
    level: Array,
) -> tuple[Interval, Array]:
    """The part of each box where the squares may sum to at most `level`, and their least sum there.

    The linear variables come first. The sums of `Moments` are taken about `x`, and `penalty` and
    `errors` are their upper ends.
    """
    errors = jnp.where(is_linear, _root(errors), 0)
    known = errors, box, x, is_linear
    given = dense.settled(dense.fused(_suggest, len(x), gram.midpoint, *known))
    return dense.fused(_verify, len(x), given, gram, penalty, level, *known)


def _verify(
    given: _Suggested,
    gram: Interval,
    penalty: Array,
    level: Array,
    errors: Array,
    box: Interval,
    x: Array,
    is_linear: Array,
) -> tuple[Interval, Array]:
    steps = _Steps.of(box, x)

    # Along the first axis: with the `z` of the linear variables alone, and with all.
    inverse = jnp.stack([jnp.where(is_linear, given.inverse, 0), given.inverse])
    undone = _times(inverse[:, :, :, None], given.factor, -3)
    left = -undone + np.eye(len(x), len(x) + 1)[..., None]
    cancelled = _times(jnp.abs(inverse), _up(_times(jnp.abs(given.factor), steps.size)))
    centres, radii = steps.image(left, cancelled)
    spreads = _root(_up(_times(inverse, inverse)))

    middle, radius = steps.image(given.walls, 0)
    heights = _up(jnp.abs(middle) + radius)
    floor = round_down(_remainder(gram, given, steps.size) - _up(_times(heights, heights)))

    # Along the first axis: each of the rates.
    sizes = jnp.where(given.grows > 0, _up(jnp.abs(centres[0]) + radii[0]), steps.size[:-1])
    base = _up(_times(errors, sizes))
    pulls = _up(_times((given.grows * errors)[:, :, None], jnp.abs(inverse[0]), -3))
    growth = _root(_up(_times(pulls, pulls)))
    slack = larger(round_down(1 - _up(growth * growth)), 0)

    # The least of `sqrt(floor + rho**2) - growth * rho` is `sqrt(slack * floor)`.
    kept = jnp.where(floor > 0, round_down(slack * floor), floor)
    norm = larger(round_down(round_down(jnp.sqrt(larger(kept, 0))) - base), 0)
    least = larger(round_down(round_down(jnp.max(norm * norm, axis=0)) - penalty), 0)

    # The larger root of `floor + rho**2 = (limit + growth * rho)**2`.
    limit = _up(_root(round_up(level + penalty)) + base)
    above = _up(limit * growth + _root(round_up(_up(limit * limit) - kept)))
    rho = jnp.min(jnp.where(slack > 0, _up(above * _up(1 / slack)), jnp.inf), axis=0)
    radii = _up(radii + spreads * rho)
    lower = jnp.max(round_down(x + round_down(centres - radii)), axis=0)
    upper = jnp.min(round_up(x + round_up(centres + radii)), axis=0)
    return box.intersect(between(lower, upper)), least


def _remainder(gram: Interval, given: _Suggested, size: Array) -> Array:
    """A lower bound on `Q + |W [d 1]|**2 - |z|**2`, whose matrix is nearly 0 but for its corner."""
    rows = jnp.concatenate([given.walls, given.factor])
    signed = jnp.concatenate([given.walls, -given.factor])
    change = _times(rows[:, :, None], signed[:, None], 0)
    low, high = gram.lower + change, gram.upper + change
    # By the inequality of Cauchy and Schwarz, these bound the sizes of the terms in `change`.
    lengths = _root(_up(_times(rows, rows, 0)))
    rounding = _ROUNDING * (gram.magnitude + lengths[:, None] * lengths)
    is_corner = np.outer(*[np.arange(len(size)) == len(size) - 1] * 2)[..., None]
    loss = _up(jnp.where(is_corner, 0, jnp.abs(low) + jnp.abs(high)) + rounding)
    return round_down(low[-1, -1] - _up(_times(_up(_times(loss, size)), size)))


def _suggest(gram: Array, errors: Array, box: Interval, x: Array, is_linear: Array) -> _Suggested:
    n, width = len(x), box.upper - box.lower
    hessian, gradient = gram[:n, :n], gram[:n, n]
    lowest = dense.lowest_point(gradient, hessian, x, box)
    slopes = gradient + _times(hessian, lowest - x)
    room = dense.room_along(-slopes, lowest, box)
    # A parabola about the middle of the side, whose slope at the bound cancels that of Q.
    stiffness = dense.moderate(jnp.where(room <= _ON_BOUND * width, 2 * jnp.abs(slopes) / width, 0))
    unit = np.eye(n, n + 1)[..., None]
    shifted = jnp.where(np.arange(n + 1)[:, None] == n, (x - box.midpoint)[:, None], unit)
    walls = dense.moderate(jnp.sqrt(stiffness)[:, None] * shifted)
    system = gram[:n] + stiffness[:, None] * shifted
    # A variable without room is left to the remainder.
    moves = jnp.concatenate([width > 0, jnp.ones_like(width[:1], bool)])
    factor, inverse = dense.factor(jnp.where(moves[:n, None] & moves, system, 0))
    spread = jnp.sqrt(_times(jnp.where(is_linear, inverse, 0), inverse))
    grows = jnp.where(errors * spread < _RATES[:, None, None], 1.0, 0.0)
    return _Suggested(walls, factor, inverse, grows)


def _up(x: Array) -> Array:
    return round_up(x, _ULPS)


def _root(x: Array) -> Array:
    return _up(jnp.sqrt(larger(0, x)))


def _times(a: Array, b: Array, axis: int = -2) -> Array:
    """A sum of products. It is no `dot`, which a GPU would give a kernel of its own."""
    return total(a * b, axis % max(a.ndim, b.ndim))
