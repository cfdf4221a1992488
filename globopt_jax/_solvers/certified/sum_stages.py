"""The stages of a search whose objective is a sum over data.

Each takes and gives what the `Stage` in its place would. Inside, the linear variables come first.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pool import take
from ..._backend.record import Record, static
from ...interval._arithmetic.arithmetic import (
    Interval,
    between,
    empty_where,
    point,
    where,
    whole_where,
)
from ...interval._arithmetic.rounding import larger, round_down, round_up, smaller
from . import dense
from .problem_graph import whole_numbers
from .projection import project
from .stages import Stage
from .sums import Samples

# A Newton step, one in the linear variables alone, and the value after both.
_DESCENT_PASSES = 3
# For the choice of cuts, a linear term may move by this share of the residuals.
_REACH = 0.3
# The linear variables are cut only once the others account for less than this share of the gap on
# a box, or for less than the rounding of the value.
_NEGLIGIBLE_SHARE, _ROUNDING = 1e-2, 1e-11

# The next point and its trust region, and the best point so far with its value.
_Descent = tuple[Array, Interval, Array, Interval]


class Layout(Record):
    """The variables with the linear ones first.

    Attributes:
        order, places: The permutation that puts them so, and its inverse.
        is_linear, root: A row for each, in that order.
    """

    order: Array
    places: Array
    is_linear: Array | np.ndarray
    root: Interval
    integer: tuple[bool, ...] | None = static()

    @property
    def is_integer(self) -> Array:
        return take(jnp.array(self.integer), self.order)[:, None]

    def nearest(self, x: Array, box: Interval) -> Array:
        """A point of the box, whose integer variables have whole ends."""
        x = x if self.integer is None else jnp.where(self.is_integer, jnp.round(x), x)
        return dense.settled(dense.clamp(x, box))

    def rounded(self, box: Interval) -> Interval:
        return box if self.integer is None else where(self.is_integer, whole_numbers(box), box)


class Newton(Record):
    """In the place of a `polish.descent_plan`. No trust region limits the linear variables."""

    samples: Samples
    layout: Layout
    stage: Stage

    def step(self, x: Array, box: Interval) -> tuple[Interval, Array, Array]:
        """The value at `x`, the end of a Newton step in the box, and the matrix of that step."""
        value, upper = self.samples.total(self.stage, x)
        n, system = len(x), dense.symmetric(dense.moderate(upper.midpoint), len(x) + 1)
        moved = dense.fused(dense.lowest_point, n, system[:n, n], system[:n, :n], x, box)
        return value, self.layout.nearest(moved, box), system

    def __call__(self, x: Array, trust: Interval) -> list[Interval]:
        layout = self.layout
        released = lambda box: where(jnp.asarray(layout.is_linear), layout.root, box)

        def descend(_: Array, carry: _Descent) -> _Descent:
            x, trust, best, least = carry
            value, moved, _ = self.step(x, trust)
            wins = value.upper <= least.upper
            return (
                moved,
                released(point(moved)),
                jnp.where(wins, x, best),
                where(wins, value, least),
            )

        x, trust = take((jnp.broadcast_to(x, trust.shape), trust), layout.order)
        unknown = whole_where(jnp.array(True), point(x[:1]))
        *_, best, least = lax.fori_loop(
            0, _DESCENT_PASSES, descend, (x, released(trust), x, unknown)
        )
        return [point(take(best, layout.places)), least]


class SquareBounds(Record):
    """In the place of a `bounding.first_order_plan`, for a sum of squares."""

    newton: Newton
    stage: Stage
    floor: Array | np.ndarray

    def __call__(self, box: Interval, cutoff: Array) -> list[Interval]:
        samples, layout = self.newton.samples, self.newton.layout
        box, is_linear = take(box, layout.order), jnp.asarray(layout.is_linear)

        # The point of expansion: the middle of the box, with the best linear variables there.
        start = layout.nearest(jnp.where(is_linear, 0, box.midpoint), box)
        _, x, system = self.newton.step(start, where(is_linear, box, point(start)))
        lengths = jnp.sqrt(dense.diagonal(system))
        reach = smaller(_REACH * lengths[-1] / lengths[:-1], box.upper - box.lower)
        near = between(x - reach, x + reach)
        typical = dense.moderate(jnp.sqrt(jnp.abs(cutoff) / samples.count)) + 1e-100

        gram, penalty, errors, variation, values, failures = samples.total(
            self.stage, box, x, near, typical
        )
        natural, rest, seen = values[:1], values.lower[1], values[2:]
        gram, level = dense.symmetric(gram, len(x) + 1), round_up(cutoff - rest)
        box, least = project(gram, penalty.upper[0], errors.upper, box, x, is_linear, level)
        box = empty_where(failures.lower[0] > 0.5, layout.rounded(box))
        bound = larger(round_down(least + rest), natural.lower[0])
        bound = larger(bound, self.floor)

        # What the nonlinear variables may change in the residuals, and from that in the value.
        bends = jnp.where(is_linear, 0, variation.upper)
        error, size = (
            jnp.sum(bends * (box.upper - box.lower), axis=0),
            jnp.abs(seen.upper[0] - rest),
        )
        is_known = (failures.upper[1] < 0.5) & (error < jnp.inf)
        small = larger(_NEGLIGIBLE_SHARE * (seen.upper[0] - bound), _ROUNDING * size)
        spent = is_known & (error * (2 * jnp.sqrt(size) + error) <= dense.moderate(small))
        evenly = jnp.where(
            is_linear, 0, dense.moderate(1 / (layout.root.upper - layout.root.lower))
        )
        slopes = jnp.where(spent, lengths[:-1], jnp.where(is_known, bends, evenly))

        box, x, slopes = take((box, x, slopes), layout.places)
        return [box, between(bound[None], natural.upper), point(x), seen, point(slopes)]


class SumBounds(Record):
    """In the place of a `bounding.first_order_plan`, for any other sum."""

    newton: Newton
    derivatives: Stage
    tests: Stage

    def __call__(self, box: Interval, cutoff: Array) -> list[Interval]:
        centre = self.newton.layout.nearest(box.midpoint, box)
        sums = self.newton.samples.total(self.derivatives, box, centre)
        box, value, seen, slopes = self.tests(box, centre, cutoff, *sums)
        return [box, value, point(centre), seen, slopes]


class Check(Record):
    """In the place of the program of an `audit.routine`."""

    samples: Samples
    stage: Stage

    def __call__(self, points: Interval) -> Interval:
        (sums,) = self.samples.total(self.stage, points)
        # Rows 1 and 3 count the samples that are undefined.
        surely, possibly = (jnp.where(count < 0.5, 1.0, 0.0) for count in (sums.upper, sums.lower))
        return where(jnp.arange(4)[:, None] % 2 == 1, between(surely, possibly), sums)


class Sum(Record):
    """What turns the stages that `sum_plans` plans into those of a search.

    Attributes:
        floor: 0 if no term is negative, which padded sums would not show; otherwise -inf.
    """

    samples: Samples
    layout: Layout
    floor: Array | np.ndarray

    def stages(self, built: Mapping[str, Stage]) -> tuple[SquareBounds | SumBounds, Newton]:
        """The tests of a box, and the local search."""
        newton = Newton(self.samples, self.layout, built["newton"])
        if "moments" in built:
            return SquareBounds(newton, built["moments"], self.floor), newton
        return SumBounds(newton, built["derivatives"], built["tests"]), newton

    def check(self, built: Mapping[str, Stage]) -> Check | None:
        return Check(self.samples, built["check"]) if "check" in built else None
