"""The default solver."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import random
from ..._backend.control import when
from ..._backend.pool import row_at
from ..._backend.record import added, static
from ..._backend.sobol import Sobol
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Phase, Report, Solver
from ..._model.point import Point
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.audit import relative_radius
from ..local.base import LocalState, extent, inward, local_scale
from ..local.descents import Descents, descent_phase
from ..tree import to_lattice
from . import proposals, review, tuning
from .branching import choose_branching
from .coverage import Coverage
from .evolution import Evolution, suits
from .hop_origin import HopOrigin
from .moves import Move, Schedule, is_hop, is_scan
from .state import SearchState
from .stopping import Returns, is_over
from .trend import Trend, joined
from .tuning import BLOCK


class BasinSearch(Solver[SearchState]):
    """Screened multistart mixed with basin hopping: the default for a problem with a finite box.

    Each round screens 32 points and runs the local solver from the most promising. It looks
    anywhere in the box, along an axis through a good minimum, around that minimum, or where the
    known minima suggest, and the moves that find lower minima get more of the rounds. A descent is
    cut short if it is heading for a known minimum or cannot beat the best. A box problem of 4 to
    100 variables with many minima also gets runs of CMA-ES.

    It takes constraints, and integers, which it searches by short runs of branch and bound. Those
    also evaluate points between the integers, but never return one. It assumes no convexity.

    It needs functions that JAX can differentiate, kinks allowed, and no start or tuning. It is a
    heuristic: CONVERGED means that descents have stopped finding new minima and keep returning to
    the best one. That takes a few hundred evaluations if there is one minimum. If the best value is
    never found again, the search uses its whole budget, and `result.at_minimum` says whether `x` is
    a minimum. It fills `result.unexplored`.

    Args:
        local: The local solver. The default is `SQP()` with constraints, and otherwise
            `LevenbergMarquardt()` for least squares or `BFGS()`.
        patience: A factor on the number of rounds that the stopping rule asks for.
        max_minima: How many distinct minima to keep. A new value recompiles.
        confidence: Stop once the estimated chance that another round finds a lower minimum is
            below `1 - confidence`. Each further 9 costs about three times the evaluations.
        whole_budget: Never stop before `max_evals`, or the target. A new value recompiles.

    References: Wales and Doye (1997) for the hopping; Boender and Rinnooy Kan (1987) for the
    stopping rule; Good (1953) for `unexplored`.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> rastrigin = lambda x: jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))
    >>> problem = go.Problem(rastrigin, [-5] * 3, [5] * 3)
    >>> result = go.minimize(problem, go.BasinSearch(confidence=0.99))
    >>> [round(v, 3) for v in result.x.tolist()]
    [1.0, 1.0, 1.0]
    """

    local: Any = None
    patience: Any = 1.0
    max_minima: int = static(default=16)
    _: dataclasses.KW_ONLY
    confidence: float | Array = added(default=0.98)
    whole_budget: bool = added(default=False, static=True)

    handles: ClassVar = frozenset({"ineq", "eq", "integer"})
    ranges: ClassVar = {"patience": (0, jnp.inf), "max_minima": (1, 1024), "confidence": (0, 1)}

    def default_max_evals(self, n: int) -> int:
        return 20_000 + 5_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(local=choose_branching(task, self.local, max_evals))

    def init(self, task: Task, seed: Array) -> SearchState:
        return SearchState(
            descents=Descents.idle(task, self.local, self.max_minima, seed),
            evolution=Evolution.idle_at(task, seed, jnp.int32(0)) if suits(task) else None,
            returns=Returns.none(task),
            coverage=Coverage.start(task),
            schedule=Schedule.start(task),
            trend=Trend.start(task, jnp.inf),
            origin=HopOrigin.vacant(task, task.x0, roaming=False),
            sequence=Sobol.shifted(task.n, seed),
            seed=seed,
            radius=jnp.array(tuning.FIRST_RADIUS, task.dtype),
            blocks=jnp.int32(0),
            due=jnp.where(task.width > 0, 0, jnp.iinfo(jnp.int32).max).astype(jnp.int32),
            barren=jnp.array(False),
            closing=jnp.array(False),
            status=jnp.int32(RUNNING),
            nit=jnp.int32(0),
        )

    def phases(self, task: Task) -> Sequence[Phase[SearchState]]:
        def screens(task: Task, state: SearchState) -> Array:
            return ~(state.descents.active | state.barren | state.evolving)

        def reviews(task: Task, state: SearchState) -> Array:
            descents = state.descents
            return state.barren | (descents.active & ~descents.is_running(task, self.local))

        step = descent_phase(self.local, lambda s: s.descents, lambda s, d: s.replace(descents=d))

        def descend(
            task: Task, state: SearchState, found: Evaluation, progress: Progress
        ) -> SearchState:
            before, state = state.descents.run, step.tell(task, state, found, progress)
            if task.integer is not None:
                # Each node of a tree is a descent, so a large tree counts as many rounds.
                left = state.descents.run.nodes_left
                counts = (left < before.nodes_left) & (left % tuning.NODES_AS_A_ROUND == 0)
                counts &= jnp.sum(task.integer_mask & (task.width > 0)) >= tuning.MANY_INTEGERS
                return state.replace(returns=state.returns.older(counts))
            # Values alone do not rank runs under constraints, which `Descents` cuts short itself.
            return state if task.constrained else self._cut_short(task, before, state)

        phases = [
            Phase(screens, self._propose, self._begin_descent, steps=1),
            dataclasses.replace(step, tell=descend),
            Phase(reviews, None, self._review),
        ]
        if suits(task):
            ask = lambda task, state: state.evolution.ask(task)
            phases.append(Phase(lambda task, state: state.evolving, ask, self._evolve, rare=True))
        return phases

    def _propose(self, task: Task, state: SearchState) -> Request:
        """Ask for the block of candidates of this round's move."""
        descents, centre = state.descents, state.origin.x
        move, (seed, draws, spare) = state.schedule.move, _draw(task, state)
        radius = state.radius * (0.5 + spare)
        near = move == Move.NEAR_ON_AXIS
        moves = [
            lambda: proposals.anywhere(task, state.sequence, state.blocks, draws),
            lambda: proposals.along_axis(task, centre, state.axis, draws, near),
            lambda: proposals.around(task, centre, radius, draws),
            lambda: proposals.by_analogy(task, centre, descents.archive, seed),
            lambda: proposals.between(task, descents.archive, seed),
            lambda: proposals.uniform(task, draws),
        ]
        if task.constrained:
            moves.append(lambda: proposals.at_random(task, draws))
        count = jnp.where(move >= Move.UNIFORM, 1, BLOCK)
        points = lax.switch(move - (move >= Move.NEAR_ON_AXIS), moves)  # Both scans are one branch.
        if task.has_x0:
            points = jnp.where(state.nit == 0, task.x0, points)
            count = jnp.where(state.nit == 0, 1, count)
        return Request(
            to_lattice(task, points), count=count, notes=(move, seed, draws, spare, radius)
        )

    def _begin_descent(
        self, task: Task, state: SearchState, found: Evaluation, _: Progress
    ) -> SearchState:
        """Begin a run at the most promising of the candidates."""
        descents, origin, centre, points = state.descents, state.origin, state.origin.x, found.x
        move, seed, draws, spare, radius = found.notes
        mild, severe = tuning.SEVERITY
        merits = proposals.penalized(task, found, mild * (severe / mild) ** spare)
        known = lambda: jax.vmap(lambda x: descents.archive.matches(task, x).any())(points)
        on_axis = lambda values: proposals.elsewhere_on_axis(task, points, values, centre, draws)
        values = when(is_scan(move), on_axis, merits)
        if task.integer is not None:
            # The other variables have yet to adapt to new integers, so the old ones look best.
            stays = jnp.all((points == centre) | ~task.integer_mask, axis=1)
            forced = (move == Move.AROUND) & (spare < tuning.FORCED_INTEGER_MOVES)
            values = jnp.where(stays & forced, jnp.inf, values)
        # A candidate that beats the origin is worth a run wherever it lies.
        values = jnp.where(
            origin.is_beaten(task, Point(points, found.rank, found.violation)), merits, values
        )
        values = when(move == Move.BY_ANALOGY, lambda v: jnp.where(known(), jnp.inf, v), values)
        best = jnp.argmin(values)
        x = row_at(points, best)
        if task.has_x0:
            # A start chosen by hand is often a stationary point, which would pass for a minimum.
            nudge = relative_radius(task) ** 0.5 * extent(task, x, local_scale(task, x))
            x = jnp.where(state.nit == 0, task.clip(x + nudge * (draws[0] - 0.5)), x)
        reach = jnp.where(
            is_hop(move),
            jnp.minimum(tuning.HOP_REACH * radius, tuning.MAX_HOP_REACH),
            tuning.GLOBAL_REACH,
        )
        begin = row_at(values, best) < jnp.inf
        if task.integer is None:
            descents = descents.begin(task, self.local, x, reach, seed, begin)
        else:
            run = self._branch(task, state, move, x, reach.astype(task.dtype), random.fold(seed, 0))
            descents = descents.adopt(run, begin)
        trend = Trend.start(task, row_at(found.rank, best))
        return state.replace(descents=descents, trend=trend, barren=~begin)

    def _branch(
        self, task: Task, state: SearchState, move: Array, x: Array, reach: Array, seed: Array
    ) -> Any:
        """Start a tree search, over all the integers, or some of them, or none."""
        integer, origin = task.integer_mask, state.origin
        draws = random.uniform(seed, (task.n + 1,), task.dtype)
        least, most = tuning.HELD_SHARE
        share = jnp.where(state.nit == 0, 0, least + (most - least) * draws[0])
        moved = is_hop(move) & (x != origin.x)
        held = integer & ((draws[1:] < share) | moved)
        # An independent search must be able to return to the origin, and a hop need not.
        cutoff = origin.fun + jnp.where(is_hop(move), 0, task.eps**0.3 * (1 + jnp.abs(origin.fun)))
        pruning = (origin.violation == 0) & (state.nit >= tuning.OPENING_ROUNDS)
        cutoff = jnp.where(pruning, cutoff, jnp.inf)
        free = jnp.sum(integer & ~held & (task.width > 0))
        nodes = tuning.FIRST_NODES + tuning.NODES_PER_INTEGER * free
        nodes += jnp.where(jnp.any(held), 0, tuning.NODES_PER_ROUND * state.nit)
        return self.local.search(task, x, reach, seed, held, cutoff, nodes)

    def _cut_short(self, task: Task, before: LocalState, state: SearchState) -> SearchState:
        """After a step of a descent, end it if it is heading for a known minimum or hopeless."""
        run, archive = state.descents.run, state.descents.archive
        trend = state.trend.after(task, self.local, before, run, state.origin.fun)
        uniform = state.schedule.move == Move.UNIFORM
        trend = trend.replace(first=jnp.where(uniform & ~before.started, run.fun, trend.first))
        of_interest = uniform | (run.fun < jnp.max(archive.fun))
        # Until a whole descent has confirmed the best value, another may improve on it.
        unconfirmed = jnp.where(state.returns.count < 2, jnp.min(archive.fun), -jnp.inf)
        run = joined(task, trend.ended(task, run, of_interest), archive, unconfirmed)
        return state.replace(descents=state.descents.replace(run=run), trend=trend)

    def _review(self, task: Task, state: SearchState, _: None, progress: Progress) -> SearchState:
        """Close a round, and decide whether and how to go on."""
        descents, outcome = state.descents.close(task, self.local, progress)
        state = state.replace(descents=descents)
        found = review.judge(task, state, outcome, progress)
        evolved = state.schedule.move == Move.EVOLUTION
        state = review.adapted(task, review.counted(task, state, found), found)

        minima, move = state.coverage.distinct, state.schedule.move
        confidence = 1 if self.whole_budget else self.confidence
        done = is_over(
            task, state.returns, state.nit, minima, progress.nfev, confidence, self.patience
        )
        closing = state.closing & ~found.gained
        descents, begun = self._leave_bounds(
            task, descents, progress.x, state.seed, done & ~closing
        )
        move = jnp.where(begun, jnp.int32(Move.AROUND), move)
        evolution = state.evolution
        if evolution is not None:
            rugged = ~done & (minima >= tuning.RUGGED_MINIMA)
            seed = random.fold(state.seed, -1 - state.nit)
            evolution = evolution.reviewed(evolved, found.gained, found.reached)
            evolution = evolution.begin_if_due(task, seed, rugged, progress)
            move = jnp.where(evolution.active, jnp.int32(Move.EVOLUTION), move)
        if not task.features:
            # A uniform start needs no screening, for which a whole block would be evaluated.
            seed, draws, _spare = _draw(task, state)
            x, uniform = proposals.uniform(task, draws)[0], (move == Move.UNIFORM) & ~done
            descents = descents.begin(task, self.local, x, tuning.GLOBAL_REACH, seed, uniform)
        return state.replace(
            descents=descents,
            evolution=evolution,
            schedule=state.schedule.replace(move=move),
            trend=Trend.start(task, jnp.inf),
            barren=jnp.array(False),
            closing=closing | begun,
            status=jnp.where(done & ~begun, Status.CONVERGED, RUNNING).astype(jnp.int32),
        )

    def _leave_bounds(
        self, task: Task, descents: Descents, x: Array, seed: Array, due: Array
    ) -> tuple[Descents, Array]:
        """If `due` and `x` lies on a bound, begin a descent from just inside, and say so.

        Every descent stops on a bound where the derivative is that of the wrong side, as that of
        `clip` is, although the minimum may lie further in.
        """
        inside = jnp.where(task.integer_mask, x, inward(task, x, relative_radius(task)))
        due &= jnp.any(inside != x)
        reach = jnp.asarray(relative_radius(task) ** 0.5, task.dtype)
        if task.integer is None:
            return descents.begin(task, self.local, inside, reach, seed, due), due
        run = self.local.search(task, inside, reach, seed, task.integer_mask, jnp.inf, 1)
        return descents.adopt(run, due), due

    def _evolve(
        self, task: Task, state: SearchState, found: Evaluation, _: Progress
    ) -> SearchState:
        """Take in a generation of CMA-ES. When its run ends, begin a descent from its best."""
        assert state.evolution is not None
        evolution = state.evolution.tell(task, found)
        best, seed = evolution.epoch.best, random.fold(state.seed, -1 - state.nit)
        ended = ~evolution.active & (best.fun < jnp.inf)
        return state.replace(
            evolution=evolution,
            returns=state.returns.older(evolution.spent > state.evolution.spent),
            descents=state.descents.begin(
                task, self.local, best.x, tuning.POLISH_REACH, seed, ended
            ),
        )

    def report(self, task: Task, state: SearchState, progress: Progress) -> Report:
        report = state.descents.report(task, progress)
        return report.replace(unexplored=state.coverage.unexplored(task))


def _draw(task: Task, state: SearchState) -> tuple[Array, Array, Array]:
    """Return this round's seed, a block of uniform numbers, and one more."""
    seed = random.fold(state.seed, state.nit)
    draws = random.uniform(seed, (BLOCK + 1, task.n), task.dtype)
    return seed, draws[1:], draws[0, 0]
