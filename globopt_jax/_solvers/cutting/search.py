"""The tree search behind `IntegerEllipsoid`: all that happens between two evaluations."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.control import repeat_while, when
from ..._backend.linalg import dot
from ..._backend.pool import row_at, select
from ..._backend.record import Record, static
from ..._model.task import Task
from ..tree import Stack
from .cell import Cell
from .equalities import loosened
from .evidence import Evidence, slack
from .lattice_cuts import LatticeCuts
from .repeated_cuts import Walls, cut_repeatedly, join

# A relaxed solution this near the lattice is rounded before it is branched on.
_NEARLY_WHOLE = 1e-3

# After this many moves an evaluation is forced, so that the budget also bounds the time.
_MOST_MOVES = 200


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a method puts the shared parts together.

    Attributes:
        nodes: When a node is split. "inherit": at the first centre that gives no valid cut, with
            the children keeping its ellipsoid. "relax": once its relaxation, begun from the hull,
            is solved. "scan": at once, so that only leaves are evaluated.
        outer: A plain ellipsoid run on the hull comes first, until a centre gives no valid cut.
        rounds: That centre is rounded downhill, and the run goes on if this helps.
        halves: The tree then searches the downhill half first, and stops at the first gain.
        shares: Every evaluation also cuts the hull.
        separates: Lattice cuts are tried before a split.
        walks: Splits are Land and Doig's, not Dakin's.
        recalls: All stored faces cut, not just the latest and that of the best point.
    """

    nodes: str
    outer: bool = False
    rounds: bool = False
    halves: bool = False
    shares: bool = False
    separates: bool = False
    walks: bool = False
    recalls: bool = False


class Landmark(Record):
    """A point that need not be integer, its value, and the objective's normal there."""

    x: Array
    fun: Array
    normal: Array


class Context(Record):
    """What stays the same between two evaluations.

    Only values below `level` matter, and a relaxation is solved to within `tolerance`.
    """

    task: Task
    evidence: Evidence
    level: Array
    tolerance: Array
    cuts: Array
    recipe: Recipe = static()

    def walls(self, node: Cell, level: Array) -> Walls:
        """Return the stored faces that this method uses, as the node's ellipsoid sees them."""
        faces = self.evidence.faces
        walls = faces.walls(node.region, level, slack(self.task))
        latest = faces.stamp == self.evidence.count
        return walls if self.recipe.recalls else walls.only(latest | self.evidence.best)


class TreeSearch(Record):
    """The current node and those that wait.

    Attributes:
        hull: A node that holds every better point.
        mark: The point that guides the next split: the best of a relaxation, or else the latest.
        divide: The centre at which the hull was halved, with the best value at that time.
        outer: The node is the hull itself, and no tree has begun.
        forks, closed, finished: The node is to be split; is used up; no node is left.
        moves: How many cuts and changes of node there have been since the last evaluation.
    """

    node: Cell
    stack: Stack[Cell]
    hull: Cell
    mark: Landmark
    divide: Landmark
    planes: LatticeCuts | None
    outer: Array
    forks: Array
    closed: Array
    finished: Array
    moves: Array

    def settle(self, context: Context, live: Array) -> Self:
        """Split, pop, slice and cut, until a node's centre is worth an evaluation."""

        def move(carry: tuple[Self, Array, Array]) -> tuple[Self, Array, Array]:
            old, going, count = carry
            new, ready = old._advance(context, going)._shrink(context)
            going_on = going & ~ready & ~new.finished & (count < _MOST_MOVES)
            return new, going_on, count + 1

        start = (self.replace(moves=jnp.int32(0)), live, jnp.int32(0))
        return repeat_while(lambda carry: carry[1], move, start)[0]

    def _advance(self, context: Context, live: Array) -> Self:
        """Leave a node that is to be split or is used up, for the one that comes next."""
        task, recipe, node = context.task, context.recipe, self.node
        loose = jnp.any(node.undecided(task))
        promising = self.mark.fun < context.level
        forks, again, planes = self.forks & ~self.closed, jnp.array(False), self.planes
        if recipe.nodes == "relax":
            forks |= self.closed & promising & loose & ~self.outer
        if planes is not None:
            tried = forks & promising & (self.stack.depth == 0) & planes.has_room
            faces, mark = context.evidence.faces, self.mark
            separate = lambda old: old[0].separate(task, faces, mark.x, mark.normal)
            planes, again = when(tried, separate, (planes, again), costly=True)
            forks &= ~again
        pops = self.closed & ~forks & ~again

        first, other, pushes = self._children(context, forks)
        stack, pushed = self.stack.push(other, pushes & ~pops & live)
        first = first.replace(leads=first.leads & (pushed | ~pushes))
        if recipe.walks and not recipe.halves:
            # The relaxed value is convex along a walk, so it only rises after a fruitless step.
            stack = stack.without(pops & node.leads & ~promising)
        following, outer = stack.top, self.outer & ~forks
        finished = pops & (stack.depth == 0)
        stack = stack.without(pops)
        if recipe.halves:
            restarts = pops & ~self.outer & (context.evidence.fun < self.divide.fun)
            # A gain in the far half means that the near one is empty, so the hull keeps that side.
            hull = self.hull.replace(side=jnp.minimum(node.side, 0))
            following = select(restarts, hull, following)
            stack = stack.without(jnp.where(restarts, stack.depth, 0))
            finished, outer = finished & ~restarts, outer | restarts

        changed = forks | pops | pushes | again | jnp.any(node.walk != 0)
        node = select(pops, following, first)
        if recipe.nodes == "relax":
            node = select(changed, node.replace(region=self.hull.region, held=self.hull.held), node)
        halved = self.mark.replace(fun=context.level)
        return self.replace(
            node=node,
            stack=stack,
            mark=self.mark.replace(fun=jnp.where(changed, jnp.inf, self.mark.fun)),
            divide=select(forks & self.outer, halved, self.divide),
            planes=planes,
            outer=outer,
            finished=finished,
            moves=self.moves + changed,
        )

    def _children(self, context: Context, forks: Array) -> tuple[Cell, Cell, Array]:
        """Return the node to go on with, another, and whether that other is to wait."""
        task, recipe, node = context.task, context.recipe, self.node
        loose, marked = node.undecided(task), self.mark.fun < jnp.inf
        at = jnp.where(marked, self.mark.x, node.region.centre)
        fraction = jnp.where(loose, jnp.abs(at - jnp.round(at)), -1)
        widest = jnp.where(loose, node.region.radii, -1)
        k = jnp.argmax(fraction if recipe.nodes == "relax" else widest)
        down_first = jnp.round(at) <= jnp.clip(jnp.floor(at), node.lower, node.upper - 1)
        if recipe.nodes == "inherit":
            down_first = jnp.where(marked, self.mark.normal > 0, down_first)
        pair, pushes = node.children(k, at, row_at(down_first, k), recipe.walks), forks
        if recipe.nodes == "relax":
            dives = marked & ~node.rounded & (jnp.max(fraction) < _NEARLY_WHOLE)
            pair = select(dives, node.dived(task, at), pair)
        if recipe.outer:
            side = jnp.full_like(node.side, recipe.halves)
            pair = select(self.outer, (node.replace(side=side), node.replace(side=-side)), pair)
            pushes &= ~self.outer | recipe.halves
        first, other = select(forks, pair, (node, node))
        if recipe.walks:
            walking = jnp.any(node.walk != 0)
            step, rest = node.stepped()
            first, other = select(walking, (step, rest), (first, other))
            pushes = jnp.where(walking, step.leads, pushes)
        return first, other, pushes

    def _shrink(self, context: Context) -> tuple[Self, Array]:
        """Fit the node's ellipsoid to its box and the stored faces; say if it is ready."""
        task, recipe, level = context.task, context.recipe, context.level
        relaxes = recipe.nodes == "relax"
        node, empty = (self.node if relaxes else self.node.tightened(task)).flattened(task)
        if relaxes:
            level = jnp.where(
                self.outer, level, jnp.minimum(level, self.mark.fun - context.tolerance)
            )
        walls = context.walls(node, level)
        floor = context.evidence.faces.floor(node.region, walls, node.bound)
        bound = jnp.maximum(node.bound, jnp.minimum(floor, level))
        empty |= (bound >= level) | self.finished
        confines = self._confines(context, node)
        cut = cut_repeatedly(
            node.region,
            *loosened(task, node.lower, node.upper),
            join(*confines, walls),
            context.cuts,
            required=sum(len(part.excess) for part in confines),
            empty=empty,
        )
        closed = cut.empty
        node = node.replace(
            region=cut.region, bound=jnp.where(closed, jnp.maximum(bound, level), bound)
        )

        forks = (recipe.nodes == "scan") & ~self.outer & jnp.any(node.undecided(task))
        ready = ~closed & ~forks & jnp.all(node.walk == 0)
        if not relaxes:
            tighter = node.tightened(task)
            ready &= jnp.all((tighter.lower == node.lower) & (tighter.upper == node.upper))
        return self.replace(
            node=node,
            hull=select(self.outer, node, self.hull) if recipe.outer else self.hull,
            forks=forks,
            closed=closed,
            moves=self.moves + cut.cuts,
        ), ready

    def _confines(self, context: Context, node: Cell) -> list[Walls]:
        """Return the walls, beside its box, that a centre must be within to be evaluated."""
        region, parts = node.region, []
        if context.recipe.halves:
            normal = node.side * self.divide.normal[None]
            excess = dot(normal, region.centre - self.divide.x)
            parts.append(Walls.facing(region, normal.T, excess).only(node.side != 0))
        if self.planes is not None:
            normals, limits = self.planes.normals, self.planes.limits
            parts.append(Walls.facing(region, normals.T, dot(normals, region.centre) - limits))
        return parts
