"""The default solver."""

import enum
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend import random
from ..._backend.pool import row_at
from ..._backend.record import Record, static
from ..._backend.sobol import Sobol
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Phase, Report, Solver
from ..._model.point import Point
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.audit import relative_radius
from ..local.base import extent, inward, local_scale
from ..local.descents import Descents, coincide, descent_phase
from ..tree import to_lattice
from . import proposals
from .branching import choose_branching
from .evolution import Evolution, suits
from .hop_origin import HopOrigin
from .proposals import BLOCK
from .stopping import StoppingRule


class _Move(enum.IntEnum):
    ANYWHERE = 0
    ALONG_AXIS = 1
    AROUND = 2
    BY_ANALOGY = 3
    UNSCREENED = 4
    """One random point. Far from the feasible set, a value says little about a start."""


# How many surprising runs mark a problem as rugged.
_RUGGED = 8
_OPENING_ROUNDS = 8
# The moves of the later rounds.
_CYCLE = (1, 0, 2, 1, 0, 2, 3)
_CONSTRAINED_CYCLE = (1, 4, 2, 0, 4, 1, 4, 2, 0, 4, 3)


class _State(Record):
    descents: Descents
    evolution: Evolution | None
    stopping: StoppingRule
    origin: HopOrigin
    sequence: Sobol
    seed: Array
    radius: Array
    blocks: Array
    """How many blocks of the sequence have been used."""
    due: Array
    """When each axis is next to be scanned. One with a single dip waits longer."""
    barren: Array
    """The screening of this round gave no start."""
    closing: Array
    """The incumbent has had its last descent, from just inside the bounds that it lies on."""
    status: Array
    nit: Array

    @property
    def evolving(self) -> Array:
        return jnp.array(False) if self.evolution is None else self.evolution.active

    @property
    def axis(self) -> Array:
        return jnp.arange(len(self.due)) == jnp.argmin(self.due)


class BasinSearch(Solver[_State]):
    """Screened multistart mixed with basin hopping: the default for a problem with a finite box.

    Each round screens 32 points and runs the local solver from the most promising. Rounds take
    turns to look anywhere in the box (Sobol points, evenly and by order of magnitude), along one
    axis through the best point, around that point at a distance that adapts to the size of its
    basin, and at the places that the spacing of known minima suggests. Where the runs keep ending
    in new places, a box problem of 4 to 100 variables also gets runs of CMA-ES.

    It takes constraints, and integers, which it searches by short runs of branch and bound. Those
    also evaluate points between the integers, but never return one. It assumes no convexity.

    It needs functions that JAX can differentiate, kinks allowed, and no start or tuning. It is a
    heuristic: CONVERGED means that the search stopped paying, which takes about a thousand
    evaluations if every run ends in one minimum, and thousands if there are many. It is meant for 1
    to about 20 variables. At 50 it still solves problems with few minima, or whose variables
    interact little.

    Args:
        local: The local solver. The default is `SQP()` with constraints, and otherwise
            `LevenbergMarquardt()` for least squares or `BFGS()`.
        patience: A factor on how long to go on without a gain. Raise it to be more thorough.
        max_minima: How many distinct minima to keep. A new value recompiles.

    Reference: the hopping follows Wales and Doye (1997), with the feedback of Goedecker (2004).

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> rastrigin = lambda x: jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))
    >>> result = go.minimize(go.Problem(rastrigin, [-5] * 3, [5] * 3), go.BasinSearch(patience=2))
    >>> [round(v, 3) for v in result.x.tolist()]
    [1.0, 1.0, 1.0]
    """

    local: Any = None
    patience: Any = 1.0
    max_minima: int = static(default=16)

    handles: ClassVar = frozenset({"ineq", "eq", "integer"})
    ranges: ClassVar = {"patience": (0, jnp.inf), "max_minima": (1, 1024)}

    def default_max_evals(self, n: int) -> int:
        return 20_000 + 5_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(local=choose_branching(task, self.local, max_evals))

    def init(self, task: Task, seed: Array) -> _State:
        return _State(
            descents=Descents.idle(task, self.local, self.max_minima, seed),
            evolution=Evolution.idle_at(task, seed) if suits(task) else None,
            stopping=StoppingRule.start(task),
            origin=HopOrigin.vacant(task, task.x0, roaming=False),
            sequence=Sobol.shifted(task.n, seed),
            seed=seed,
            radius=jnp.array(0.1, task.dtype),
            blocks=jnp.int32(0),
            due=jnp.where(task.width > 0, 0, jnp.iinfo(jnp.int32).max).astype(jnp.int32),
            barren=jnp.array(False),
            closing=jnp.array(False),
            status=jnp.int32(RUNNING),
            nit=jnp.int32(0),
        )

    def phases(self, task: Task) -> Sequence[Phase[_State]]:
        def screens(task: Task, state: _State) -> Array:
            return ~(state.descents.active | state.barren | state.evolving)

        def reviews(task: Task, state: _State) -> Array:
            descents = state.descents
            return state.barren | (descents.active & ~descents.is_running(task, self.local))

        phases = [
            Phase(screens, self._propose, self._begin_descent, steps=1),
            descent_phase(self.local, lambda s: s.descents, lambda s, d: s.replace(descents=d)),
            Phase(reviews, None, self._review),
        ]
        if suits(task):
            ask = lambda task, state: state.evolution.ask(task)
            phases.append(Phase(lambda task, state: state.evolving, ask, self._evolve, rare=True))
        return phases

    def _propose(self, task: Task, state: _State) -> Request:
        """Ask for the block of candidates of this round's move."""
        descents, centre = state.descents, state.origin.x
        move, seed = _next_move(task, state), random.fold(state.seed, state.nit)
        draws = random.uniform(seed, (BLOCK + 1, task.n), task.dtype)
        draws, spare = draws[1:], draws[0, 0]
        radius = state.radius * (0.5 + spare)
        moves = [
            lambda: proposals.anywhere(task, state.sequence, state.blocks, draws),
            lambda: proposals.along_axis(task, centre, state.axis, draws),
            lambda: proposals.around(task, centre, radius, draws),
            lambda: proposals.by_analogy(task, centre, descents.archive, seed),
        ]
        count = BLOCK
        if task.constrained:
            moves.append(lambda: proposals.at_random(task, draws))
            count = jnp.where(move == _Move.UNSCREENED, 1, count)  # type: ignore[assignment]
        points = lax.switch(move, moves)
        if task.has_x0:
            points = jnp.where(state.nit == 0, task.x0, points)
            count = jnp.where(state.nit == 0, 1, count)  # type: ignore[assignment]
        return Request(
            to_lattice(task, points), count=count, notes=(move, seed, draws, spare, radius)
        )

    def _begin_descent(self, task: Task, state: _State, found: Evaluation, _: Progress) -> _State:
        """Begin a run at the most promising of the candidates."""
        descents, origin, centre, points = state.descents, state.origin, state.origin.x, found.x
        move, seed, draws, spare, radius = found.notes
        merits = proposals.penalized(task, found, 0.3 * 100**spare)
        known = lambda: jax.vmap(lambda x: descents.archive.matches(task, x).any())(points)
        values = lax.switch(
            move,
            [
                lambda: merits,
                lambda: proposals.elsewhere_on_axis(task, points, merits, centre, draws),
                lambda: merits,
                lambda: jnp.where(known(), jnp.inf, merits),
                lambda: merits,
            ][: len(_Move) - (not task.constrained)],
        )
        if task.integer is not None:
            # The other variables have yet to adapt to new integers, so the old ones look best.
            stays = jnp.all((points == centre) | ~task.integer_mask, axis=1)
            values = jnp.where(stays & (move == _Move.AROUND) & (spare < 0.7), jnp.inf, values)
        # A candidate that beats the origin is worth a run wherever it lies.
        values = jnp.where(
            origin.is_beaten(task, Point(points, found.rank, found.violation)), merits, values
        )
        best = jnp.argmin(values)
        x = row_at(points, best)
        if task.has_x0:
            # A start chosen by hand is often a stationary point, which would pass for a minimum.
            nudge = relative_radius(task) ** 0.5 * extent(task, x, local_scale(task, x))
            x = jnp.where(state.nit == 0, task.clip(x + nudge * (draws[0] - 0.5)), x)
        reach = jnp.where(_is_global(move), 0.1, jnp.minimum(radius / 4, 0.5 / BLOCK))
        begin = row_at(values, best) < jnp.inf
        if task.integer is None:
            descents = descents.begin(task, self.local, x, reach, seed, begin)
        else:
            run = self._branch(task, state, move, x, reach.astype(task.dtype), random.fold(seed, 0))
            descents = descents.adopt(run, begin)
        return state.replace(descents=descents, barren=~begin)

    def _branch(
        self, task: Task, state: _State, move: Array, x: Array, reach: Array, seed: Array
    ) -> Any:
        """Start a tree search, over all the integers, or some of them, or none."""
        integer, origin = task.integer_mask, state.origin
        draws = random.uniform(seed, (task.n + 1,), task.dtype)
        share = jnp.where(state.nit == 0, 0, 2 * draws[0] - 0.6)
        moved = ~_is_global(move) & (x != origin.x)
        held = integer & ((draws[1:] < share) | moved)
        cutoff = jnp.where(
            (origin.violation == 0) & (state.nit >= _OPENING_ROUNDS), origin.fun, jnp.inf
        )
        nodes = 8 + 4 * jnp.sum(integer & ~held & (task.width > 0))
        # A search of the whole tree can afford more as the run goes on.
        nodes += jnp.where(jnp.any(held), 0, 2 * state.nit)
        return self.local.search(task, x, reach, seed, held, cutoff, nodes)

    def _review(self, task: Task, state: _State, _: None, progress: Progress) -> _State:
        """Close a round: move the origin, adapt the moves, and decide whether to go on."""
        descents, outcome = state.descents.close(task, self.local, progress)
        run, move = descents.run, _next_move(task, state)
        stopping, gained = state.stopping.after(task, run, outcome, progress)
        fell_back = outcome.ended & coincide(task, run.x, state.origin.x)
        origin = state.origin.following(task, run, outcome.ended & ~fell_back, gained, progress)

        # A hop should be just long enough to leave the basin.
        hopped = (move == _Move.AROUND) & (origin.idle > 0)
        radius = state.radius * jnp.where(hopped, jnp.where(fell_back, 1.5, 0.7), 1)
        scanned = state.axis & (move == _Move.ALONG_AXIS) & (task.width > 0)
        delay = jnp.where(outcome.ended & ~fell_back, 1, 4)
        done = stopping.is_over(task, self.patience, progress)
        closing = state.closing & ~gained
        descents, begun = self._leave_bounds(
            task, descents, progress.x, state.seed, done & ~closing
        )
        evolution = state.evolution
        if evolution is not None:
            rugged = ~done & (stopping.surprises >= _RUGGED)
            seed = random.fold(state.seed, -2 - state.nit)
            evolution = evolution.begin_if_due(task, seed, rugged, progress)
        return state.replace(
            descents=descents,
            evolution=evolution,
            barren=jnp.array(False),
            closing=closing | begun,
            stopping=stopping,
            origin=origin,
            radius=jnp.clip(radius, task.eps**0.5, 0.5).astype(task.dtype),
            blocks=state.blocks + (move == _Move.ANYWHERE),
            due=jnp.where(scanned, state.due + delay, state.due),
            status=jnp.where(done & ~begun, Status.CONVERGED, RUNNING).astype(jnp.int32),
            nit=state.nit + 1,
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

    def _evolve(self, task: Task, state: _State, found: Evaluation, _: Progress) -> _State:
        """Take in a generation of CMA-ES. When its run ends, begin a descent from its best."""
        assert state.evolution is not None
        evolution = state.evolution.tell(task, found)
        best, seed = evolution.epoch.best, random.fold(state.seed, -1 - state.nit)
        ended = ~evolution.active & (best.fun < jnp.inf)
        return state.replace(
            evolution=evolution,
            descents=state.descents.begin(task, self.local, best.x, 1e-3, seed, ended),
            stopping=state.stopping.excusing(BLOCK),
        )

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        return state.descents.report(task, progress)


def _next_move(task: Task, state: _State) -> Array:
    cycle = _CONSTRAINED_CYCLE if task.constrained else _CYCLE
    place = (state.nit + 3 * len(cycle) - _OPENING_ROUNDS) % len(cycle)
    anchored = (state.nit >= _OPENING_ROUNDS) & (state.origin.fun < jnp.inf)
    unscreened = task.constrained & (state.nit % 2 == 1)
    opening = jnp.where(unscreened, _Move.UNSCREENED, _Move.ANYWHERE)
    return jnp.where(anchored, row_at(jnp.array(cycle, jnp.int32), place), opening)


def _is_global(move: Array) -> Array:
    return (move == _Move.ANYWHERE) | (move == _Move.UNSCREENED)
