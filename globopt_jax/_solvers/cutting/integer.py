"""Ellipsoid methods for convex problems with integer variables."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import Pool, select
from ..._backend.record import Record, static
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._model.status import RUNNING, Status, first_that_holds
from ..._model.task import Evaluation, Task
from ..tree import Stack
from . import rules
from .cell import Cell, whole_box
from .domain_search import OPENING, DomainSearch, opening_point
from .evidence import CuttingSolver, Evidence, Reading, count_functions
from .lattice_cuts import LatticeCuts
from .search import Context, Landmark, Recipe, TreeSearch
from .tangents import tangents_at

_RECIPES = {
    "single_loop": Recipe("inherit", recalls=True),
    "branch_and_bound": Recipe("relax"),
    "mbce": Recipe("relax", outer=True, rounds=True, shares=True),
    "meebb": Recipe("relax", outer=True, halves=True),
    "meebc": Recipe("relax", outer=True, halves=True, rounds=True, shares=True),
    "meee": Recipe("scan", outer=True, halves=True),
    "medr": Recipe("scan"),
    "mehc": Recipe("relax", separates=True, recalls=True),
}


class _State(Record):
    search: TreeSearch
    evidence: Evidence
    domain: DomainSearch
    rounding: Array
    """The next point is the rounding of the search's mark."""
    abandoned: Array
    """The least bound of the leaves that could not be resolved."""
    bound: Array
    status: Array
    nit: Array


class IntegerEllipsoid(CuttingSolver):
    """Solve a convex problem in which some or all variables are integers, with a proof.

    It assumes that the objective and the inequalities are convex, also between the integers, where
    it evaluates them. Without that its claims are void; use the default solver instead. If the
    evaluations contradict convexity, the bound is withdrawn and the status is INVALID_INPUT.
    Equalities are treated as by `Ellipsoid`, and kinks do no harm.

    The run ends OPTIMAL or INFEASIBLE. If the budget or the stack runs out first, it returns the
    best point so far, with MAX_EVALS or CAPACITY and a `lower_bound` that still holds. The integer
    coordinates of `x` are exact. It is meant for up to about 20 variables.

    Args:
        method: "single_loop" branches where a cut would be invalid, and lets the children keep the
            ellipsoid. It is the one to use. The others are those of Moura (2008):
            "branch_and_bound", "mbce", "meebb", "meebc" and "medr", and for problems with no
            continuous variable, "meee" and "mehc".
        branching: "dakin" or "land_doig", for the methods that solve a relaxation at each node.
        history: How many faces to store and cut by again. By default only "single_loop" and
            "mehc" do so.
        cuts: The most cuts for each evaluation.
        capacity: The most nodes that can wait. Each takes about `n * (n + 5)` numbers.
        atol, rtol: As for `Ellipsoid`.

    A new `method`, `branching`, `history` or `capacity` recompiles. Reference: Moura (2008),
    chapters 8 to 11, with the changes listed in the manual.

    >>> import globopt_jax as go
    >>> cost = lambda x: (x[0] - 1.6) ** 2 + 20 * (x[1] - 0.5 * x[0] - 0.1) ** 2
    >>> problem = go.Problem(cost, [0, 0], [4, 4], integer=[True, True])
    >>> result = go.minimize(problem, go.IntegerEllipsoid())
    >>> result.x.tolist(), go.Status(int(result.status)).name
    ([2.0, 1.0], 'OPTIMAL')
    """

    method: str = static(default="single_loop")
    branching: str = static(default="dakin")
    history: int | None = static(default=None)
    cuts: Any = None
    capacity: int | None = static(default=None)

    handles: ClassVar = frozenset({"ineq", "eq", "integer"})
    choices: ClassVar = {"method": tuple(_RECIPES), "branching": ("dakin", "land_doig")}
    ranges: ClassVar = {
        **CuttingSolver.ranges,
        "history": (3, 100_000),
        "cuts": (1, 1e6),
        "capacity": (1, 2**30),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.branching != "dakin" and _RECIPES[self.method].nodes != "relax":
            raise ValueError(
                f"IntegerEllipsoid: {self.method!r} solves no relaxations, so it takes no "
                "`branching`. Leave that out, or use method='branch_and_bound'."
            )

    @property
    def _recipe(self) -> Recipe:
        recipe = _RECIPES[self.method]
        recalls = recipe.recalls or self.history is not None
        return dataclasses.replace(recipe, walks=self.branching == "land_doig", recalls=recalls)

    def default_max_evals(self, n: int) -> int:
        return 100_000 if self.method == "single_loop" else 2_000_000

    def prepare(self, task: Task, max_evals: int) -> Self:
        integer = task.integer_mask
        if self.method in ("meee", "mehc") and not integer.all():
            raise ValueError(
                f"The method {self.method!r} takes only integer variables, but "
                f"{task.layout.name(int(integer.argmin()))} is continuous. Use the default method."
            )
        return self.replace(
            history=self.history or (6 * task.n + 2 if self._recipe.recalls else None),
            cuts=4 * task.n if self.cuts is None else self.cuts,
            capacity=self.capacity or 32 + 16 * int(integer.sum()),
        )

    def init(self, task: Task, seed: Array) -> _State:
        assert self.capacity is not None
        recipe, no = self._recipe, jnp.array(False)
        evidence = Evidence.none(task, self.history or 3 + min(count_functions(task), task.n + 1))
        root = Cell.root(*whole_box(task))
        region, missed = evidence.equalities.restrict(task, root.region)
        missed |= jnp.any(root.lower > root.upper)
        root = root.replace(region=region, bound=jnp.where(missed, jnp.inf, root.bound))
        worst = jnp.array(jnp.inf, task.dtype)
        nowhere = Landmark(task.x0, worst, jnp.zeros_like(task.x0))
        search = TreeSearch(
            node=root,
            stack=Stack.empty(Pool.like(root, self.capacity)),
            hull=root,
            mark=nowhere,
            divide=nowhere,
            planes=LatticeCuts.none(task, 4 * task.n) if recipe.separates else None,
            outer=jnp.array(recipe.outer),
            forks=no,
            closed=no,
            finished=no,
            moves=jnp.int32(0),
        )
        domain = DomainSearch.start(task, seed)
        return _State(search, evidence, domain, no, worst, -worst, jnp.int32(RUNNING), jnp.int32(0))

    def tell(self, task: Task, state: _State, found: Evaluation, progress: Progress) -> _State:
        recipe, trial = self._recipe, found.x
        evidence, reading = state.evidence.read(task, found)
        gap = self.gap(evidence.fun)
        evidence = self._store(task, state, evidence.audited(task, reading, gap), reading)

        # The margin and the tolerance of a relaxation must together stay within the gap.
        level = evidence.level(task, 0.6 * gap)
        tolerance = 0.2 * self.gap(jnp.minimum(state.search.mark.fun, reading.fun))
        context = Context(task, evidence, level, tolerance, self.cuts, recipe)
        opening = state.nit < OPENING
        search, rounding, abandoned = self._react(context, state, reading, ~opening)
        search = search.settle(context, progress.live & (state.nit >= OPENING - 1) & ~rounding)
        domain = state.domain.after(
            trial, reading.informative, opening | rounding | (search.moves > 0)
        )

        goal = evidence.level(task, 0.9 * gap)
        unresolved = jnp.minimum(search.stack.bound, abandoned)
        bound = jnp.minimum(unresolved, jnp.where(search.finished, goal, search.node.bound))
        bound = jnp.maximum(state.bound, jnp.minimum(bound, goal))
        status = first_that_holds(
            [
                (evidence.contradicted, Status.INVALID_INPUT),
                (~search.finished, RUNNING),
                (bound >= goal, evidence.proved(task)),
                (search.stack.dropped < goal, Status.CAPACITY),
                (True, Status.STALLED),
            ]
        )
        nit = state.nit + 1
        return _State(search, evidence, domain, rounding, abandoned, bound, status, nit)

    def ask(self, task: Task, state: _State) -> Request:
        node, mark, integer = state.search.node, state.search.mark, task.integer_mask
        trial = state.domain.trial(node.region.centre, node.region, state.nit)
        downhill = jnp.where(mark.normal >= 0, jnp.floor(mark.x), jnp.ceil(mark.x))
        trial = jnp.where(state.rounding, jnp.where(integer, downhill, mark.x), trial)
        start = opening_point(task, state.nit)
        trial = jnp.where(state.nit < OPENING, jnp.where(integer, jnp.round(start), start), trial)
        trial = task.clip(jnp.clip(trial, node.lower, node.upper))
        return tangents_at(task, jnp.where(trial == 0, 0, trial))  # Rounding can give -0.0.

    def _store(self, task: Task, state: _State, evidence: Evidence, reading: Reading) -> Evidence:
        faces, recalls = evidence.faces, self._recipe.recalls
        urgency = reading.urgency(state.search.node.region, reading.admissible | recalls, recalls)
        most = min(task.n + 1, len(faces.stamp) - 2)
        return evidence.admit(reading, urgency, evidence.ages, most)

    def _react(
        self, context: Context, state: _State, reading: Reading, begun: Array
    ) -> tuple[TreeSearch, Array, Array]:
        """Decide the fate of the node whose point was just evaluated."""
        task, recipe, search = context.task, context.recipe, state.search
        node, seen = search.node, begun & ~state.rounding & ~search.closed & ~search.forks
        seen &= jnp.all(node.walk == 0)
        loose = jnp.any(node.undecided(task))
        promising = seen & reading.admissible & (reading.fun < context.level)
        # Such a point gives no valid cut: it is better than the best, but it is not integer.
        relaxing = (recipe.nodes == "relax") & ~search.outer
        marks = promising & (~relaxing | (reading.fun < search.mark.fun))
        normal = jnp.where(reading.sound[0], reading.tangents.normal[:, 0], 0)
        mark = select(marks, Landmark(reading.x, reading.fun, normal), search.mark)

        halts = promising & ~relaxing & loose
        rounding = halts & search.outer & recipe.rounds
        in_vain = state.rounding & ~(context.evidence.fun < state.evidence.fun)
        stuck = seen & loose & (state.domain.idle > 0) & ~reading.informative
        stuck |= seen & loose & state.domain.lost
        point = seen & ~loose & (node.region.dimension == 0)
        abandons = seen & ~loose & ~point & state.domain.lost

        hull = search.hull
        if recipe.shares:
            walls = context.walls(hull, context.level)
            cuts = ~search.outer & rules.can_cut(hull.region, walls)
            cut = rules.single(hull.region, walls).inflated()
            hull = hull.replace(region=select(cuts, cut, hull.region))
        search = search.replace(
            node=node.replace(region=node.region.inflated(), leads=node.leads & ~abandons),
            hull=hull,
            mark=mark,
            forks=search.forks | (halts & ~rounding) | in_vain | stuck,
            closed=search.closed | point | abandons,
        )
        abandoned = jnp.where(abandons, jnp.minimum(state.abandoned, node.bound), state.abandoned)
        return search, rounding, abandoned
