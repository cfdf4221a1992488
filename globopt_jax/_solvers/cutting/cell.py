"""The subproblems of `IntegerEllipsoid`, and the ways to split one."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pool import row_at
from ..._model.task import Task
from ..tree import Subproblem
from .equalities import drift
from .region import Region


def whole_box(task: Task) -> tuple[Array, Array]:
    """Return the box with the bounds of its integer variables rounded inward."""
    integer = task.integer_mask
    lower = jnp.where(integer, jnp.ceil(task.lower), task.lower)
    return lower, jnp.where(integer, jnp.floor(task.upper), task.upper)


class Cell(Subproblem):
    """A box, and an ellipsoid that holds all of it that can still matter.

    Attributes:
        held: The coordinates at which the ellipsoid has been sliced.
        side: 1 or -1 if the node is confined to one side of the search's dividing plane.
        walk: 1 or -1 at a variable whose values are to be taken in turn, upward or downward.
        leads: The top of the stack is the rest of the walk that this node came from.
        rounded: The rounding of its relaxed solution has been tried.
    """

    region: Region
    held: Array
    side: Array
    walk: Array
    leads: Array
    rounded: Array

    @classmethod
    def root(cls, lower: Array, upper: Array) -> Self:
        zero, no = jnp.zeros((), lower.dtype), jnp.array(False)
        region, walk = Region.around(lower, jnp.maximum(lower, upper)), jnp.zeros_like(lower)
        return cls(lower, upper, zero - jnp.inf, region, lower >= upper, zero, walk, no, no)

    def tightened(self, task: Task) -> Self:
        """Drop the integer values that the ellipsoid does not reach. The bounds may cross."""
        centre, reach = self.region.centre, self.region.radii + 32 * drift(task)
        loose = task.integer_mask & ~self.held
        return self.replace(
            lower=jnp.where(loose, jnp.maximum(self.lower, jnp.ceil(centre - reach)), self.lower),
            upper=jnp.where(loose, jnp.minimum(self.upper, jnp.floor(centre + reach)), self.upper),
        )

    def flattened(self, task: Task) -> tuple[Self, Array]:
        """Slice the ellipsoid at each variable that has one value left; say if nothing remains."""

        def pending(node: Cell) -> Array:
            return (node.lower == node.upper) & ~node.held

        def fix(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            node, _ = carry
            k = jnp.argmax(pending(node))
            axis = jnp.arange(task.n) == k
            excess = row_at(node.region.centre - node.lower, k)
            region, missed = node.region.inflated().sliced(
                axis.astype(task.dtype), excess, row_at(drift(task), k)
            )
            held = node.held | axis
            return node.replace(region=region.pinned(held, node.lower), held=held), missed

        start = (self, jnp.any(self.lower > self.upper))
        return lax.while_loop(lambda c: jnp.any(pending(c[0])) & ~c[1], fix, start)

    def children(self, k: Array, at: Array, down_first: Array, walks: bool) -> tuple[Self, Self]:
        """Divide variable k between two integers around `at`; return the first child and the other.

        These are Dakin's children. With `walks` they are Land and Doig's, each of which stands for
        its values in turn, starting from the nearest.
        """
        away = jnp.where((jnp.arange(len(at)) == k) & walks, jnp.where(down_first, -1, 1), 0)
        parent = self.replace(leads=jnp.array(False), rounded=jnp.array(False))
        first, other = parent.split(k, at, down_first)
        return first.replace(walk=away.astype(at.dtype)), other.replace(walk=-away.astype(at.dtype))

    def stepped(self) -> tuple[Self, Self]:
        """Return the first value of a walk, and the rest of it, whose bounds may cross."""
        up, down = self.walk > 0, self.walk < 0
        rest = self.replace(lower=self.lower + up, upper=self.upper - down)
        first = self.replace(
            lower=jnp.where(down, self.upper, self.lower),
            upper=jnp.where(up, self.lower, self.upper),
            walk=jnp.zeros_like(self.walk),
            leads=jnp.all(rest.lower <= rest.upper),
        )
        return first, rest

    def dived(self, task: Task, x: Array) -> tuple[Self, Self]:
        """Return the leaf that rounds `x`, and this node again, in case that does not settle it."""
        again = self.replace(leads=jnp.array(False), rounded=jnp.array(True))
        return again.leaf(task, x), again
