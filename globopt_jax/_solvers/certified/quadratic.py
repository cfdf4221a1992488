"""A lower bound and a minimizer of a quadratic on a box, by symmetric elimination.

For any pivot p > 0, completing the square in the first variable is an identity:

    d1 (g1 + sum h1j dj) + h11 d1**2 / 2
        = p z**2 / 2  +  (h11 - p) d1**2 / 2  -  (g1 + sum h1j dj)**2 / (2 p)

with z = d1 + (g1 + sum h1j dj) / p. The first term is not negative, the second is bounded on the
box, and the third is a quadratic in the other variables. With p = h11 this is Cholesky's method,
and the bound is the exact minimum of a convex quadratic. A larger p is an alpha-convex shift
(Adjiman et al. 1998), chosen as late as possible, which keeps the step inside the box.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...interval._contractors.linear import Matrix, Vector
from ...interval._programs import operations as ops
from ...interval._programs.graph import Node


class _Square(NamedTuple):
    """One completed square: z = d + shift + sum(weights[j] * d[j]), over later variables j."""

    pivot: Node
    shift: Node
    weights: dict[int, Node]

    def offset(self, steps: Sequence[Node]) -> Node:
        return self.shift + self.shift.graph.sum(w * steps[j] for j, w in self.weights.items())


class Elimination:
    """The quadratic `gradient . d + d . hessian . d / 2`, for `d` in `steps`, as a sum of squares.

    `reach[i]` is how far variable i should move at most. Any value gives a true bound.

    Attributes:
        rest: What is left beside the squares, so that its lower end bounds the quadratic.
    """

    def __init__(self, gradient: Vector, hessian: Matrix, steps: Vector, reach: Vector) -> None:
        graph, n = steps[0].graph, len(steps)
        g, h = list(gradient), [list(row) for row in hessian]
        self.rest, self._steps, self._squares = graph.zero, steps, []
        for i in range(n):
            later = [j for j in range(i + 1, n) if h[i][j].value != 0]
            coupling = graph.sum(ops.MAGNITUDE(h[i][j]) * reach[j] for j in later)
            # The two small numbers give a variable with no room a huge pivot, which fixes it.
            pull = ops.MAGNITUDE(g[i]) + 1e-100
            if later:
                pull += ops.select(ops.SURELY(ops.ABOVE_POLE(h[i][i])), 0, coupling)
            pivot = ops.MIDPOINT(ops.MAX(ops.LOWER(h[i][i]), pull / (reach[i] + 1e-200)))
            inverse = 1 / pivot
            self.rest += 0.5 * ((h[i][i] - pivot) * (steps[i] * steps[i]) - g[i] * g[i] * inverse)
            weights = {j: h[i][j] * inverse for j in later}
            self._squares.append(_Square(pivot, g[i] * inverse, weights))
            for j in later:
                g[j] -= weights[j] * g[i]
                h[j][j] -= h[i][j] * h[i][j] * inverse
                for k in later[later.index(j) + 1 :]:
                    h[j][k] -= weights[j] * h[i][k]

    def minimizer(self) -> list[Node]:
        """The step that makes every square zero, as far as the box allows."""
        steps = list(self._steps)
        for i, square in reversed(list(enumerate(self._squares))):
            steps[i] = ops.CLAMP(-square.offset(steps), steps[i])
        return steps

    def sublevel(self, level: Node) -> list[Node]:
        """A box around the steps at which the quadratic can be at most `level`."""
        room = 2 * ops.UPPER(ops.MAX(level - self.rest, 0))
        steps = list(self._steps)
        for i, square in reversed(list(enumerate(self._squares))):
            radius = ops.SQRT(room / square.pivot)
            steps[i] = ops.INTERSECT(steps[i], ops.HULL(-radius, radius) - square.offset(steps))
        return steps
