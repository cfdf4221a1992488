"""What population methods share: restarts, polishing, constraints and the stopping rule."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend import random
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Phase, Report, Solver
from ..._model.point import Point
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.descents import Descents, choose_local, descent_phase
from . import cube
from .scores import unranked

MAX_SIZE = 2**16
_MAX_MINIMA = 16
# Distances as fractions of the box. A run that trails is given up at the first, and two runs that
# end within the second agree.
_COARSE = 1e-4
_SAME = 1e-3


class Epoch(Record):
    """One population, from its random start to its collapse."""

    population: Any
    seed: Array
    age: Array
    """The number of batches evaluated."""
    best: Point
    anchor: Array
    """Where `best` was when it last moved by more than the tolerance."""
    idle: Array
    """The number of batches since then."""
    slack: Array
    """The violation that counts as none. Under equalities it starts wide, and shrinks."""
    spent: Array
    """The number of evaluations, without those of polishing."""
    pause: Array
    """The value of `spent` at which to polish next."""
    collapsed: Array

    @classmethod
    def of(cls, task: Task, population: Any, seed: Array) -> Self:
        zero = jnp.int32(0)
        return cls(
            population=population,
            seed=seed,
            age=zero,
            best=unranked(task, task.x0),
            anchor=task.x0,
            idle=zero,
            slack=jnp.asarray(task.constraint_tol, task.dtype),
            spent=zero,
            pause=jnp.int32(100 * task.n),
            collapsed=jnp.array(False),
        )

    @property
    def breeding(self) -> Array:
        return ~self.collapsed & (self.spent < self.pause)


class _State(Record):
    run: Epoch
    descents: Descents | None
    origin: Array
    """The point that was polished last."""
    champion: Point
    """The best point of this run, polishing included."""
    record: Point
    """The best point of all earlier runs."""
    agreed: Array
    """How many runs have ended at the record since it was set."""
    restarts: Array
    seed: Array
    status: Array
    nit: Array


class PopulationSolver(Solver[_State]):
    """A method that proposes a batch of points in the unit cube, and is told their scores.

    Every such method keeps to the box, takes constraints and integers, and ranks NaN last. When its
    population collapses or stops moving, it starts afresh. These options are common to all.

    Args:
        polish: Whether to run a local solver from a run's best point, each time that the run's
            evaluations double and when it ends. The population is not told. Without it no
            derivative is taken. A new value recompiles.
        local: The solver that polishes, with the integers held fixed. None picks one.
        restart: Without it, one run takes the whole budget. A new value recompiles.
        patience: CONVERGED once this many more runs have ended at the best point or value.
    """

    _: dataclasses.KW_ONLY
    polish: bool = static(default=True)
    local: Any = None
    restart: bool = static(default=True)
    patience: Any = 4

    handles: ClassVar = frozenset({"ineq", "eq", "integer"})
    ranges: ClassVar[dict[str, tuple[float, float]]] = {"patience": (0, jnp.inf)}

    @abc.abstractmethod
    def populate(self, task: Task, centre: Array, seed: Array, restarts: Array) -> Any:
        """Return a population that is yet to be evaluated, in or around `centre`."""

    @abc.abstractmethod
    def propose(self, task: Task, run: Epoch, seed: Array) -> Array:
        """Return the genes of the next batch, one individual to a row."""

    @abc.abstractmethod
    def absorb(self, task: Task, run: Epoch, batch: Point, seed: Array) -> Any:
        """Return the population that follows from the scores of a batch."""

    def express(self, task: Task, genes: Array) -> Array:
        """Return the points of the unit cube that genes stand for."""
        return genes

    def stalled(self, task: Task, run: Epoch) -> Array:
        """Whether a run should end though its points are still spread out."""
        return run.idle > 100 + 20 * task.n

    def is_ready(self, run: Epoch) -> ArrayLike:
        """Whether the next step evaluates a batch. If not, `absorb` goes on with its update."""
        return True

    def for_search(self) -> Self:
        return self.replace(polish=False)

    def default_max_evals(self, n: int) -> int:
        return 50_000 + 10_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        relaxed = task.replace(integer=None)
        continuous = task.integer is None or not all(task.integer)
        local = choose_local(relaxed, self.local, max_evals) if self.polish and continuous else None
        return self.replace(local=local)

    def init(self, task: Task, seed: Array) -> _State:
        zero, nobody = jnp.int32(0), unranked(task, task.x0)
        descents = None
        if self.local is not None:
            fixed = task.with_integers_fixed(task.x0)
            descents = Descents.idle(fixed, self.local, _MAX_MINIMA, seed)
        return _State(
            run=self._new_run(task, seed, zero),
            descents=descents,
            origin=jnp.full_like(task.x0, jnp.inf),
            champion=nobody,
            record=nobody,
            agreed=zero,
            restarts=zero,
            seed=seed,
            status=jnp.int32(RUNNING),
            nit=zero,
        )

    def _new_run(self, task: Task, seed: Array, restarts: Array) -> Epoch:
        seed = random.fold(seed, restarts)
        centre = random.uniform(random.fold(seed, 0), (task.n,), task.dtype)
        if task.has_x0:
            centre = jnp.where(restarts == 0, cube.to_cube(task, task.x0), centre)
        population = self.populate(task, centre, random.fold(seed, 1), restarts)
        return Epoch.of(task, population, random.fold(seed, 2))

    def phases(self, task: Task) -> Sequence[Phase[_State]]:
        def fixed(task: Task, state: _State) -> Task:
            return task.with_integers_fixed(state.run.best.x)

        def pauses(task: Task, state: _State) -> Array:
            if state.descents is None:
                return ~state.run.breeding
            return ~state.run.breeding & ~state.descents.is_running(fixed(task, state), self.local)

        breed = Phase(lambda task, state: state.run.breeding, self.ask, self.tell)
        phases: list[Phase[Any]] = [breed, Phase(pauses, None, self._pause)]
        if self.local is not None:
            put = lambda state, descents: state.replace(descents=descents)
            phases.append(descent_phase(self.local, lambda state: state.descents, put, fixed))
        return phases

    def ask_batch(self, task: Task, run: Epoch, opening: ArrayLike = False) -> Request:
        """Ask for the next batch. The first point of an `opening` batch is `x0`."""
        genes = self.propose(task, run, random.fold(run.seed, run.age))
        points = cube.to_point(task, self.express(task, genes))
        if opening is not False:
            points = jnp.where((opening & (jnp.arange(len(genes)) == 0))[:, None], task.x0, points)
        # Without the barrier XLA computes a point anew for each use, and may round it differently.
        points = lax.optimization_barrier(points)
        return Request(points, count=len(genes) * self.is_ready(run), notes=genes)

    def tell_batch(self, task: Task, run: Epoch, found: Evaluation) -> Epoch:
        """Take in the batch that `ask_batch` asked for."""
        seed, ready = random.fold(run.seed, run.age), self.is_ready(run)
        batch = Point(found.notes, found.rank, found.violation)
        if task.eq is not None:
            run = run.replace(slack=select(ready, _next_slack(task, run, batch), run.slack))
            task = task.replace(constraint_tol=run.slack)
        best = run.best.or_better(task, batch.replace(x=found.x).best_row(task))
        counted = run.replace(age=run.age + 1, best=best, spent=run.spent + len(found.x))
        population = self.absorb(task, run, batch, random.fold(seed, -1))
        return select(ready, counted, run).replace(population=population)

    def ask(self, task: Task, state: _State) -> Request:
        opening = task.has_x0 and (state.restarts == 0) & (state.run.age == 0)
        return self.ask_batch(task, state.run, opening)

    def tell(self, task: Task, state: _State, found: Evaluation, progress: Progress) -> _State:
        """Take in one batch, and judge whether the run has collapsed."""
        ready, run = self.is_ready(state.run), self.tell_batch(task, state.run, found)
        tolerance = self._tolerance(task, state, run.best)
        moved = ready & jnp.any(jnp.abs(run.best.x - run.anchor) > tolerance)
        run = run.replace(
            anchor=jnp.where(moved, run.best.x, run.anchor),
            idle=jnp.where(moved, 0, run.idle + ready),
        )
        collapsed = jnp.all(task.width == 0)
        if self.restart:
            collapsed |= self.stalled(task, run) | (ready & self.gathered(found.x, tolerance))
        return state.replace(run=run.replace(collapsed=collapsed), nit=state.nit + ready)

    def gathered(self, points: Array, tolerance: Array) -> Array:
        """Whether a batch has shrunk to one point."""
        return jnp.all(jnp.abs(points - points[0]) <= tolerance)

    def _tolerance(self, task: Task, state: _State, best: Point) -> Array:
        """Return the distance that counts as none. Only a leading run gets full precision."""
        leads = best.beats(task, state.record)
        if state.descents is not None:
            leads &= best.fun < jnp.min(state.descents.archive.fun)
        fine = min(task.eps**0.6, _COARSE / 30)
        return jnp.where(leads, fine, _COARSE) * task.width + task.eps * jnp.abs(best.x)

    def _pause(self, task: Task, state: _State, _: None, progress: Progress) -> _State:
        """Descend from the run's best point if that is news. Otherwise, or after that, review."""
        if state.descents is None:
            return self._review(task, state)
        best = state.run.best
        fixed = task.with_integers_fixed(best.x)
        descents, outcome = state.descents.close(fixed, self.local, progress)
        champion = select(
            outcome.ended, state.champion.or_better(task, descents.run), state.champion
        )
        begin = (best.fun < jnp.inf) & jnp.any(best.x != state.origin)
        seed = random.fold(state.seed, -1 - state.nit)
        state = state.replace(
            descents=descents.begin(fixed, self.local, best.x, 0.01, seed, begin),
            origin=jnp.where(begin, best.x, state.origin),
            champion=champion,
        )
        return select(begin, state, self._review(task, state))

    def _review(self, task: Task, state: _State) -> _State:
        """Close a pause: let the run go on, or compare it with the record and start another."""
        run = state.run
        champion = state.champion.or_better(task, run.best)
        agrees = _agree(task, champion, state.record)
        agreed = jnp.where(champion.beats(task, state.record), 0, state.agreed)
        agreed = jnp.where(agrees, state.agreed + 1, agreed)
        done = ((agreed >= self.patience) & (champion.fun < jnp.inf)) | jnp.all(task.width == 0)
        restarted = state.replace(
            run=self._new_run(task, state.seed, state.restarts + 1),
            origin=jnp.full_like(state.origin, jnp.inf),
            champion=unranked(task, task.x0),
            record=state.record.or_better(task, champion),
            agreed=agreed,
            restarts=state.restarts + 1,
            status=jnp.where(done, Status.CONVERGED, RUNNING).astype(jnp.int32),
        )
        pause = run.spent + jnp.minimum(run.spent, np.iinfo(np.int32).max - run.spent)
        return select(run.collapsed, restarted, state.replace(run=run.replace(pause=pause)))

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        return state.descents.report(task, progress) if state.descents else Report()


def scatter(task: Task, centre: Array, seed: Array, size: int) -> Array:
    """Return `centre`, followed by uniform points of the cube."""
    points = random.uniform(seed, (size, task.n), task.dtype)
    return jnp.where(jnp.arange(size)[:, None] == 0, centre, points)


def _next_slack(task: Task, run: Epoch, batch: Point) -> Array:
    """Tighten the equalities as fast as the population meets them (Takahama and Sakai, 2006)."""
    finite = batch.violation < jnp.inf
    typical = jnp.nan_to_num(jnp.mean(batch.violation, where=finite))
    hits = jnp.sum(batch.violation <= run.slack).astype(task.dtype)
    slack = jnp.where(run.age == 0, typical / 2, run.slack * jnp.exp(-hits / (30 * task.n)))
    return jnp.maximum(slack, task.constraint_tol)


def _agree(task: Task, a: Point, b: Point) -> Array:
    """Whether two runs ended at one point, or at feasible points of one value."""
    near = jnp.all(jnp.abs(a.x - b.x) <= _SAME * task.width)
    level = jnp.abs(a.fun - b.fun) <= task.eps**0.75 * jnp.abs(a.fun)
    feasible = jnp.maximum(a.violation, b.violation) <= task.constraint_tol
    return (jnp.maximum(a.fun, b.fun) < jnp.inf) & (near | (level & feasible))
