"""The tests that bound, shrink or discard a box, each a small piece of graph.

A test may remove a point only if it is infeasible, above the cutoff, or no global minimizer.
So tests combine freely: their boxes are intersected.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...interval._arithmetic.arithmetic import Interval, empty_where, hull, point, where
from ...interval._contractors import contractors
from ...interval._programs import forms
from ...interval._programs import operations as ops
from ...interval._programs.forms import narrowed_if
from ...interval._programs.graph import Node, Operation
from . import squares
from .problem_graph import ProblemGraph
from .quadratic import Elimination


class Scope:
    """What every test is given: the problem, and a point of the box about which to expand."""

    def __init__(self, model: ProblemGraph, centre: list[Node]) -> None:
        self.model = model
        self.f = model.f
        self.box = model.x
        self.centre = centre

    @functools.cached_property
    def stationary(self) -> list[Node]:
        """For each variable, whether the slope vanishes at a minimizer inside the root's side."""
        conditions = (ops.both(self.f.smooth, self.model.is_free(i)) for i in range(len(self.box)))
        return [c if c.value is not None else ops.SURELY(c) for c in conditions]


class Verdict(NamedTuple):
    """A narrower box, and an enclosure of the objective on the box given. Either may be None."""

    box: list[Node] | None = None
    value: Node | None = None


def _best_centre(slope: Interval, x: Interval) -> Interval:
    share = slope.upper / (slope.upper - slope.lower)
    share = jnp.where(slope.lower >= 0, 1, jnp.where(slope.upper <= 0, 0, share))
    # Only a slope that is unbounded above leaves the share undefined.
    share = jnp.where(share == share, share, jnp.where(slope.lower > -jnp.inf, 1, 0.5))
    centre = share * x.lower + (1 - share) * x.upper
    return point(jnp.where(centre > x.lower, jnp.where(centre < x.upper, centre, x.upper), x.lower))


# The centre that gives the mean-value form its highest lower end (Baumann 1988).
BEST_CENTRE = Operation("best_centre", _best_centre)


def _ends_on_walls(x: Interval, wall: Interval) -> tuple[Interval, Interval]:
    """The two ends of `x`, each empty unless it is an end of `wall` too."""
    return (
        empty_where((x.lower > wall.lower) | x.is_empty, point(x.lower)),
        empty_where((x.upper < wall.upper) | x.is_empty, point(x.upper)),
    )


def _downhill(slope: Interval, x: Interval, wall: Interval) -> Interval:
    lower, upper = _ends_on_walls(x, wall)
    return where(slope.lower > 0, lower, where(slope.upper < 0, upper, x))


DOWNHILL = Operation("downhill", _downhill)
_OFF_RIDGE = Operation(
    "off_ridge", lambda bend, x, wall: where(bend.upper < 0, hull(*_ends_on_walls(x, wall)), x)
)
_INTERIOR = Operation(
    "interior",
    lambda x, wall: point(((x.lower > wall.lower) & (x.upper < wall.upper)).astype(x.lower.dtype)),
)


def mean_value(scope: Scope) -> Verdict:
    return Verdict(value=forms.mean_value(scope.f, scope.centre))


def slope(scope: Scope) -> Verdict:
    return Verdict(value=forms.slope(scope.f, scope.centre))


def monotonicity(scope: Scope) -> Verdict:
    """Where a slope has one sign and the constraints allow it, only the downhill face matters.

    If a minimizer must be stationary, even that face matters only on the root's boundary.
    """
    model, box = scope.model, []
    for i, (g, x) in enumerate(zip(scope.f.gradient, scope.box, strict=True)):
        g = ops.select(model.may_move(i, -1), g, ops.MIN(g, 0))
        g = ops.select(model.may_move(i, 1), g, ops.MAX(g, 0))
        wall = ops.select(scope.stationary[i], model.root[i], x)
        box.append(ops.select(scope.f.continuous, DOWNHILL(g, x, wall), x))
    return Verdict(box)


def hull_consistency(scope: Scope) -> Verdict:
    return Verdict(contractors.hull_consistency(scope.model.demands))


def box_consistency(scope: Scope) -> Verdict:
    return Verdict(contractors.box_consistency(scope.model.demands))


def linear_inequality(scope: Scope) -> Verdict:
    boxes = (contractors.linearized(f, goal, scope.centre) for f, goal in scope.model.demands)
    return Verdict(contractors.intersection(*boxes))


def nonconvexity(scope: Scope) -> Verdict:
    """Along a direction of negative curvature, a minimizer can only be on the root's boundary."""
    sides = enumerate(zip(scope.stationary, scope.box, scope.model.root, strict=True))
    bends = scope.f.hessian
    return Verdict([ops.select(c, _OFF_RIDGE(bends[i][i], x, w), x) for i, (c, x, w) in sides])


def newton(scope: Scope) -> Verdict:
    """A Newton step on the gradient. A component that need not vanish is left out."""
    f, steps = scope.f, forms.offsets(scope.box, scope.centre)
    residuals, jacobian = [], []
    for i, (first, row) in enumerate(zip(f.gradient_at(scope.centre), f.mean_hessian, strict=True)):
        inside = ops.both(scope.stationary[i], _INTERIOR(scope.box[i], scope.model.root[i]))
        residuals.append(ops.select(inside, first, -ops.unrelated(steps[i])))
        jacobian.append([ops.select(inside, h, float(i == j)) for j, h in enumerate(row)])
    box, _ = contractors.newton(residuals, jacobian, scope.box, scope.centre)
    return Verdict([ops.select(f.smooth, new, x) for new, x in zip(box, scope.box, strict=True)])


def convex_bound(scope: Scope) -> Verdict:
    """Minimize a convex quadratic that lies below Taylor's form, and keep its sublevel set."""
    f, centre = scope.f, scope.centre
    steps, middle = forms.offsets(scope.box, centre), f.value_at(centre)
    bowl = Elimination(
        f.gradient_at(centre), f.mean_hessian, steps, list(map(ops.MAGNITUDE, steps))
    )
    kept = zip(scope.box, centre, bowl.sublevel(scope.model.cutoff - middle), strict=True)
    return Verdict(
        [narrowed_if(f.smooth, x, c + d) for x, c, d in kept],
        narrowed_if(f.smooth, f.value, -ops.UP_TO(-(middle + bowl.rest))),
    )


def sum_of_squares(scope: Scope) -> Verdict:
    """Bound the norm of the residuals by that of their affine parts."""
    return Verdict(*squares.bound(scope.f, scope.centre, scope.model.cutoff))


Test = Callable[[Scope], Verdict]

# These run on every box.
FIRST_ORDER: dict[str, Test] = {
    test.__name__: test
    for test in (
        mean_value,
        slope,
        monotonicity,
        hull_consistency,
        box_consistency,
        linear_inequality,
    )
}

# These need the Hessian, and run only while they pay for it.
SECOND_ORDER: dict[str, Test] = {
    test.__name__: test for test in (nonconvexity, newton, convex_bound, sum_of_squares)
}
