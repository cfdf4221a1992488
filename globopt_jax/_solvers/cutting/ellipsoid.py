"""The ellipsoid family for continuous variables, as recipes over one loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._model.status import RUNNING, Status, first_that_holds
from ..._model.task import Evaluation, Task
from ..local.base import resolution
from . import rules
from .domain_search import OPENING, DomainSearch, opening_point
from .equalities import loosened
from .evidence import CuttingSolver, Evidence, Reading, count_functions, slack
from .region import Region
from .repeated_cuts import Cuts, Walls, cut_repeatedly
from .tangents import tangents_at


@dataclasses.dataclass(frozen=True)
class _Recipe:
    deep: bool = True
    """Whether faces cut beyond their points, when the problem is declared convex."""
    several: bool = True
    """Whether an evaluation gives a face for each violated constraint, or one in all."""
    recall: str = "nothing"
    """Which older faces cut again: "nothing", those of the "best" point, or "all"."""
    repeats: bool = False
    rule: Callable[[Region, Walls], Region] | None = None
    pairs: bool = False


_RECIPES = {
    "hispe": _Recipe(recall="all", repeats=True),
    "mpesc": _Recipe(recall="best", repeats=True),
    "shor": _Recipe(several=False, deep=False),
    "deep": _Recipe(several=False),
    "parallel": _Recipe(several=False, recall="all", rule=rules.parallel),
    "wedge": _Recipe(recall="best", rule=rules.wedge),
    "kim": _Recipe(several=False, deep=False, pairs=True),
    "cone": _Recipe(rule=rules.cone),
    "mpeh": _Recipe(rule=rules.sphere),
}


class _State(Record):
    region: Region
    earlier: Region | None
    """For Kim's method, the region before the last cut if that was a plain one."""
    evidence: Evidence
    depths: Array
    """How deep each stored face last cut."""
    domain: DomainSearch
    empty: Array
    bound: Array
    status: Array
    nit: Array


class Ellipsoid(CuttingSolver):
    """Ellipsoid methods, for convex or quasi-convex problems with kinks and constraints.

    An ellipsoid that holds the solution is cut by a subgradient at its centre, and replaced by the
    least ellipsoid around what is left. There is no line search, so kinks do no harm. The box must
    be finite. Affine equalities are eliminated. A curved equality is relaxed to its convex side,
    which solves the problem only if that side is active at the minimum.

    With `convex=True` you declare that the objective and the inequalities are convex. The run then
    gives a `lower_bound`, and ends OPTIMAL or INFEASIBLE. If the evaluations contradict convexity,
    the bound is withdrawn and the status is INVALID_INPUT; not every false declaration shows.
    Otherwise the run ends CONVERGED, which is the global minimum of a quasi-convex problem and may
    not even be a local one of any other.

    Args:
        method: "hispe" cuts again and again by stored faces, and needs by far the fewest
            evaluations. The others are "shor", "deep", "parallel", "wedge", "kim", "cone", "mpeh"
            and "mpesc".
        convex: Whether the problem is convex. It also allows deeper cuts.
        atol, rtol: With `convex`, stop when `fun - lower_bound <= atol + rtol * abs(fun)`. The
            default `atol` is 1e-8. The default `rtol` is 1e-14, or 1e-10 if precision runs out
            first. In float32 these are 1e-5, 1e-5 and 1e-4.
        xtol: Without `convex`, stop when the ellipsoid is this thin along the gradient, relative
            to x. The default is 1e-10, or 2e-6 in float32.
        history: How many faces to store. The default for "hispe" is `2 * n` to `4 * n`.
        cuts: The most cuts for each evaluation in "hispe" and "mpesc". More take more time and
            save evaluations. The default is `4 * n` to `8 * n` with `convex`, and else `16 * n`.

    A new `method`, `convex` or `history` recompiles. References: Moura (2008), chapters 2 to 7;
    Takahashi (2007), chapter 7.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> kinked = lambda x: jnp.max(jnp.abs(x - jnp.array([1.0, 2.0])))
    >>> problem = go.Problem(kinked, [-5, -5], [5, 5], ineq=lambda x: x[0] + x[1] - 1)
    >>> result = go.minimize(problem, go.Ellipsoid(convex=True))
    >>> round(float(result.fun), 3), round(float(result.lower_bound), 3)
    (1.0, 1.0)
    """

    method: str = static(default="hispe")
    convex: bool = static(default=False)
    xtol: Any = None
    history: int | None = static(default=None)
    cuts: Any = None

    handles: ClassVar = frozenset({"ineq", "eq"})
    choices: ClassVar = {"method": tuple(_RECIPES)}
    ranges: ClassVar = {
        **CuttingSolver.ranges,
        "xtol": (0, 1),
        "history": (3, 100_000),
        "cuts": (1, 1e6),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.convex not in (True, False):
            raise ValueError(f"Ellipsoid: convex must be True or False, not {self.convex!r}.")

    @property
    def _recipe(self) -> _Recipe:
        return _RECIPES[self.method]

    def default_max_evals(self, n: int) -> int:
        return min(2_000 + 200 * n * n, 10_000_000)

    def prepare(self, task: Task, max_evals: int) -> Self:
        n, recipe = task.n, self._recipe
        history = 3 + (min(count_functions(task), n + 1) if recipe.several else 0)
        if recipe.recall == "all":
            history = max(history, (2 + task.constrained + (not self.convex)) * n)
            history += -(history + n) % 4  # With the bounds, this fills whole SIMD registers.
        # Faces through their points leave more of the work to shallow cuts.
        cuts = n * (min(max(n / 2, 4), 8) if self.convex else 16)
        return self.replace(
            history=self.history or history,
            cuts=(int(cuts) if self.cuts is None else self.cuts) if recipe.repeats else 1,
        )

    def init(self, task: Task, seed: Array) -> _State:
        assert self.history is not None
        evidence = Evidence.none(task, self.history)
        region, missed = evidence.equalities.restrict(task, Region.around(task.lower, task.upper))
        return _State(
            region=region,
            earlier=region if self._recipe.pairs else None,
            evidence=evidence,
            depths=jnp.zeros(self.history, task.dtype),
            domain=DomainSearch.start(task, seed),
            empty=missed,
            bound=jnp.array(-jnp.inf, task.dtype),
            status=jnp.int32(RUNNING),
            nit=jnp.int32(0),
        )

    def _is_opening(self, task: Task, state: _State) -> Array:
        return state.nit < (OPENING if self.convex else task.has_x0)

    def ask(self, task: Task, state: _State) -> Request:
        trial = state.domain.trial(state.region.centre, state.region, state.nit)
        trial = jnp.where(self._is_opening(task, state), opening_point(task, state.nit), trial)
        return tangents_at(task, task.clip(trial))

    def tell(self, task: Task, state: _State, found: Evaluation, progress: Progress) -> _State:
        recipe, region, trial = self._recipe, state.region, found.x
        opening = self._is_opening(task, state)
        evidence, reading = state.evidence.read(task, found)
        gap = self.gap(evidence.fun)
        if self.convex:
            evidence = evidence.audited(task, reading, gap)
        evidence = self._store(task, state, evidence, reading)

        faces, level = evidence.faces, evidence.level(task, 0.9 * gap)
        walls = faces.walls(region, level, slack(task))
        empty, bound = state.empty, state.bound
        if self.convex:
            empty |= walls.exclude
            bound = jnp.minimum(faces.floor(region, walls, bound), level)
        if not (self.convex and recipe.deep):
            walls = faces.through_points(region, walls)
        new = faces.stamp == evidence.count
        in_use = {"nothing": new, "best": new | evidence.best, "all": faces.filled}[recipe.recall]
        cut, earlier = self._cut(task, state, evidence, walls.only(in_use))
        empty |= cut.empty
        bound = jnp.where(empty & self.convex, level, bound)

        moved = opening | (cut.cuts > 0)
        domain = state.domain.after(trial, reading.informative, moved)
        spent = (region.dimension == 0) | (jnp.any(new & walls.blunt) & ~moved)
        ends: list[tuple[Any, Any]]
        if self.convex:
            closed = empty | (evidence.feasible(task) & (evidence.fun - bound <= gap))
            ends = [(closed, evidence.proved(task))]
        else:
            thin = self._thin(task, evidence, walls, spent | domain.lost)
            ends = [(empty | thin | (region.dimension == 0), Status.CONVERGED)]
        ends = [
            (evidence.contradicted, Status.INVALID_INPUT if self.convex else Status.STALLED),
            (opening, RUNNING),
            *ends,
            (spent | domain.lost, Status.STALLED),
        ]
        status = first_that_holds(ends)
        return _State(
            cut.region, earlier, evidence, walls.depths, domain, empty, bound, status, state.nit + 1
        )

    def _store(self, task: Task, state: _State, evidence: Evidence, reading: Reading) -> Evidence:
        recipe, tangents = self._recipe, reading.tangents
        # A face through its point is valid only if that point is no better than the best.
        objective = (reading.fun >= evidence.fun) & jnp.any(tangents.normal[:, 0] != 0)
        if self.convex:
            objective |= reading.admissible | (recipe.deep and recipe.recall == "all")
        assert self.history is not None
        most = min(task.n + 1, self.history - 2) if recipe.several else 1
        urgency = reading.urgency(
            state.region, objective, self.convex and recipe.repeats and recipe.recall == "all"
        )
        staleness = 2 - jnp.minimum(state.depths, 1) if recipe.recall == "all" else evidence.ages
        return evidence.admit(reading, urgency, staleness, most)

    def _cut(
        self, task: Task, state: _State, evidence: Evidence, walls: Walls
    ) -> tuple[Cuts, Region | None]:
        """Apply the method's cut, and then cut by the box until the centre is in it."""
        recipe, region, earlier = self._recipe, state.region, state.earlier
        box = loosened(task, task.lower, task.upper)
        if recipe.rule is None and earlier is None:
            return cut_repeatedly(region, *box, walls, self.cuts), None
        cuts = rules.can_cut(region, walls)
        after = (recipe.rule or rules.single)(region, walls)
        if earlier is not None:
            faces, count = evidence.faces, evidence.count
            seen = faces.through_points(earlier, faces.walls(earlier, evidence.fun, slack(task)))
            pair = seen.only(faces.stamp == count - 1), seen.only(faces.stamp == count)
            once, paid = rules.two_subgradients(earlier, *pair)
            # A dimension of zero marks a region that is not to be returned to.
            paid &= earlier.dimension > 0
            after = select(paid, once, after)
            earlier = region.replace(dimension=jnp.where(paid, 0, region.dimension))
        after = select(cuts, after, region)
        cut = cut_repeatedly(after, *box)
        return cut.replace(cuts=cut.cuts + cuts, empty=cut.empty | walls.exclude), earlier

    def _thin(self, task: Task, evidence: Evidence, walls: Walls, stuck: Array) -> Array:
        """Whether the region reaches no more than `xtol` past a face of the objective.

        The best point is no worse than that face's, so no point of the region is much better.
        If the region is `stuck`, what precision allows is enough.
        """
        faces = evidence.faces
        least = resolution(task, evidence.x, task.width, self.xtol)
        least += jnp.where(stuck, 4 * (loosened(task, task.lower, task.upper)[1] - task.upper), 0)
        least = jnp.sum(jnp.abs(faces.normal) * least[:, None], axis=0)
        least += jnp.where(stuck, 100 * task.n * walls.noise, 0)
        thin = faces.of_objective & (walls.widths - walls.excess < least)
        return evidence.feasible(task) & jnp.any(thin)
