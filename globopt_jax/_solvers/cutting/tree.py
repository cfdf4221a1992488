"""The nodes of a depth-first search over integer variables, and the ways to split one."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pool import Pool, row_at, select
from ..._backend.record import Record
from ..._model.task import Task
from .equalities import drift
from .region import Region


def whole_box(task: Task) -> tuple[Array, Array]:
    """Return the box with the bounds of its integer variables rounded inward."""
    integer = integer_mask(task)
    lower = jnp.where(integer, jnp.ceil(task.lower), task.lower)
    return lower, jnp.where(integer, jnp.floor(task.upper), task.upper)


def integer_mask(task: Task) -> np.ndarray:
    return np.array(task.integer or [False] * task.n)


class Subproblem(Record):
    """A box, and an ellipsoid that holds all of it that can still matter.

    Attributes:
        held: The coordinates at which the ellipsoid has been sliced.
        bound: A lower bound on the objective in the node.
        side: 1 or -1 if the node is confined to one side of the search's dividing plane.
        walk: 1 or -1 at a variable whose values are to be taken in turn, upward or downward.
        leads: The top of the stack is the rest of the walk that this node came from.
        rounded: The rounding of its relaxed solution has been tried.
    """

    region: Region
    lower: Array
    upper: Array
    held: Array
    bound: Array
    side: Array
    walk: Array
    leads: Array
    rounded: Array

    @classmethod
    def root(cls, lower: Array, upper: Array) -> Self:
        zero, no = jnp.zeros((), lower.dtype), jnp.array(False)
        region, walk = Region.around(lower, jnp.maximum(lower, upper)), jnp.zeros_like(lower)
        return cls(region, lower, upper, lower >= upper, zero - jnp.inf, zero, walk, no, no)

    def undecided(self, task: Task) -> Array:
        """Which integer variables have more than one value left."""
        return integer_mask(task) & (self.lower < self.upper)

    def tightened(self, task: Task) -> Self:
        """Drop the integer values that the ellipsoid does not reach. The bounds may cross."""
        centre, reach = self.region.centre, self.region.radii + 32 * drift(task)
        loose = integer_mask(task) & ~self.held
        return self.replace(
            lower=jnp.where(loose, jnp.maximum(self.lower, jnp.ceil(centre - reach)), self.lower),
            upper=jnp.where(loose, jnp.minimum(self.upper, jnp.floor(centre + reach)), self.upper),
        )

    def flattened(self, task: Task) -> tuple[Self, Array]:
        """Slice the ellipsoid at each variable that has one value left; say if nothing remains."""

        def pending(node: Subproblem) -> Array:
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

    def split(self, k: Array, at: Array, down_first: Array, walks: bool) -> tuple[Self, Self]:
        """Divide variable k between two integers around `at`; return the first child and the other.

        These are Dakin's children. With `walks` they are Land and Doig's, each of which stands for
        its values in turn, starting from the nearest.
        """
        axis = jnp.arange(len(at)) == k
        below = jnp.clip(jnp.floor(at), self.lower, self.upper - 1)
        walk = jnp.where(axis & walks, 1, 0).astype(at.dtype)
        parent = self.replace(leads=jnp.array(False), rounded=jnp.array(False))
        down = parent.replace(upper=jnp.where(axis, below, self.upper), walk=-walk)
        up = parent.replace(lower=jnp.where(axis, below + 1, self.lower), walk=walk)
        return select(down_first, (down, up), (up, down))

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
        loose = self.undecided(task)
        lower, upper = (jnp.where(loose, jnp.round(x), end) for end in (self.lower, self.upper))
        return again.replace(lower=lower, upper=upper), again


class Stack(Record):
    """Nodes that wait. `dropped` is the least bound of those for which there was no room."""

    nodes: Pool[Subproblem]
    depth: Array
    dropped: Array

    @classmethod
    def empty(cls, like: Subproblem, capacity: int) -> Self:
        return cls(Pool.like(like, capacity), jnp.int32(0), jnp.full_like(like.bound, jnp.inf))

    def push(self, node: Subproblem, where: Array) -> tuple[Self, Array]:
        """Push if `where` holds, and say whether that was done."""
        fits = where & (self.depth < self.nodes.capacity)
        nodes = self.nodes.set(jnp.minimum(self.depth, self.nodes.capacity - 1), node, fits)
        dropped = jnp.where(where & ~fits, jnp.minimum(self.dropped, node.bound), self.dropped)
        return type(self)(nodes, self.depth + fits, dropped), fits

    @property
    def top(self) -> Subproblem:
        return self.nodes.get(jnp.maximum(self.depth - 1, 0))

    def without(self, count: Array) -> Self:
        return self.replace(depth=jnp.maximum(self.depth - count, 0))

    @property
    def bound(self) -> Array:
        waiting = jnp.arange(self.nodes.capacity) < self.depth
        return jnp.minimum(
            jnp.min(jnp.where(waiting, self.nodes.rows.bound, jnp.inf)), self.dropped
        )
