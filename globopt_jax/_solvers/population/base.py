"""What population methods share: restarts, polishing, constraints and the stopping rule."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import random
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.loop import repeat
from ..._engine.progress import Progress
from ..._engine.solver import Report, Solver
from ..._model.status import RUNNING, Status
from ..._model.task import Task
from ..local.descents import Descents, choose_local
from . import cube
from .scores import Scored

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
    best: Scored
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


class _State(Record):
    run: Epoch
    descents: Descents | None
    origin: Array
    """The point that was polished last."""
    champion: Scored
    """The best point of this run, polishing included."""
    record: Scored
    """The best point of all earlier runs."""
    agreed: Array
    """How many runs have ended at the record since it was set."""
    restarts: Array
    seed: Array
    status: Array
    nit: Array


class PopulationSolver(Solver):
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
    def absorb(self, task: Task, run: Epoch, batch: Scored, seed: Array) -> Any:
        """Return the population that follows from the scores of a batch."""

    def express(self, task: Task, genes: Array) -> Array:
        """Return the points of the unit cube that genes stand for."""
        return genes

    def stalled(self, task: Task, run: Epoch) -> Array:
        """Whether a run should end though its points are still spread out."""
        return run.idle > 100 + 20 * task.n

    def default_max_evals(self, n: int) -> int:
        return 50_000 + 10_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        relaxed = task.replace(integer=None)
        continuous = task.integer is None or not all(task.integer)
        local = choose_local(relaxed, self.local, max_evals) if self.polish and continuous else None
        return self.replace(local=local)

    def init(self, task: Task, seed: Array) -> _State:
        zero, nobody = jnp.int32(0), Scored.unknown(task, task.x0)
        descents = None
        if self.local is not None:
            fixed = cube.with_integers_fixed(task, task.x0)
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
        zero, seed = jnp.int32(0), random.fold(seed, restarts)
        centre = random.uniform(random.fold(seed, 0), (task.n,), task.dtype)
        if task.has_x0:
            centre = jnp.where(restarts == 0, cube.to_cube(task, task.x0), centre)
        return Epoch(
            population=self.populate(task, centre, random.fold(seed, 1), restarts),
            seed=random.fold(seed, 2),
            age=zero,
            best=Scored.unknown(task, task.x0),
            anchor=task.x0,
            idle=zero,
            slack=jnp.asarray(task.constraint_tol, task.dtype),
            spent=zero,
            pause=jnp.int32(100 * task.n),
            collapsed=jnp.array(False),
        )

    def step(self, task: Task, state: _State, progress: Progress) -> tuple[_State, Progress]:
        def going(run: Epoch) -> Array:
            return ~run.collapsed & (run.spent < run.pause)

        run, progress = repeat(
            task,
            lambda run, progress: self._breed(task, state, run, progress),
            going,
            state.run,
            progress,
        )
        paused = ~going(run)
        state = state.replace(run=run, nit=state.nit + run.age - state.run.age)
        if state.descents is not None:
            state, active, progress = self._polish(task, state, state.descents, paused, progress)
            paused &= ~active
        return select(paused, self._review(task, state), state), progress

    def _breed(
        self, task: Task, state: _State, run: Epoch, progress: Progress
    ) -> tuple[Epoch, Progress]:
        """Evaluate one batch, and judge whether the run has collapsed."""
        seed = random.fold(run.seed, run.age)
        genes = self.propose(task, run, seed)
        points, size = cube.to_point(task, self.express(task, genes)), len(genes)
        if task.has_x0:
            opening = (state.restarts == 0) & (run.age == 0) & (jnp.arange(size) == 0)
            points = jnp.where(opening[:, None], task.x0, points)
        # Without the barrier XLA computes a point anew for each use, and may round it differently.
        points = lax.optimization_barrier(points)
        found, progress = progress.evaluate_many(task, points, size)
        batch = Scored(genes, found.rank, found.violation)

        lenient = task
        if task.eq is not None:
            run = run.replace(slack=_next_slack(task, run, batch))
            lenient = task.replace(constraint_tol=run.slack)
        best = run.best.or_better(lenient, batch.replace(genes=points).best(lenient))
        tolerance = self._tolerance(task, state, best)
        moved = jnp.any(jnp.abs(best.genes - run.anchor) > tolerance)
        run = run.replace(
            population=self.absorb(lenient, run, batch, random.fold(seed, -1)),
            age=run.age + 1,
            best=best,
            anchor=jnp.where(moved, best.genes, run.anchor),
            idle=jnp.where(moved, 0, run.idle + 1),
            spent=run.spent + size,
        )
        collapsed = jnp.all(task.width == 0)
        if self.restart:
            collapsed |= self.stalled(task, run) | self.gathered(points, tolerance)
        return run.replace(collapsed=collapsed), progress

    def gathered(self, points: Array, tolerance: Array) -> Array:
        """Whether a batch has shrunk to one point."""
        return jnp.all(jnp.abs(points - points[0]) <= tolerance)

    def _tolerance(self, task: Task, state: _State, best: Scored) -> Array:
        """Return the distance that counts as none. Only a leading run gets full precision."""
        leads = best.beats(task, state.record)
        if state.descents is not None:
            leads &= best.fun < jnp.min(state.descents.archive.fun)
        fine = min(task.eps**0.6, _COARSE / 30)
        return jnp.where(leads, fine, _COARSE) * task.width + task.eps * jnp.abs(best.genes)

    def _polish(
        self, task: Task, state: _State, descents: Descents, paused: Array, progress: Progress
    ) -> tuple[_State, Array, Progress]:
        """Descend from the run's best point if that is news. Also say if the descent goes on."""
        best = state.run.best
        news = (best.fun < jnp.inf) & jnp.any(best.genes != state.origin)
        begin = paused & news & ~descents.active
        origin = jnp.where(begin, best.genes, state.origin)
        fixed = cube.with_integers_fixed(task, best.genes)
        seed = random.fold(state.seed, -1 - state.nit)
        descents = descents.begin(fixed, self.local, best.genes, 0.01, seed, begin)
        descents, outcome, progress = descents.finish(fixed, self.local, progress)
        end = Scored(descents.run.x, descents.run.fun, descents.run.violation)
        champion = select(outcome.ended, state.champion.or_better(task, end), state.champion)
        state = state.replace(descents=descents, origin=origin, champion=champion)
        return state, descents.active, progress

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
            champion=Scored.unknown(task, task.x0),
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


def _next_slack(task: Task, run: Epoch, batch: Scored) -> Array:
    """Tighten the equalities as fast as the population meets them (Takahama and Sakai, 2006)."""
    finite = batch.violation < jnp.inf
    typical = jnp.nan_to_num(jnp.mean(batch.violation, where=finite))
    hits = jnp.sum(batch.violation <= run.slack).astype(task.dtype)
    slack = jnp.where(run.age == 0, typical / 2, run.slack * jnp.exp(-hits / (30 * task.n)))
    return jnp.maximum(slack, task.constraint_tol)


def _agree(task: Task, a: Scored, b: Scored) -> Array:
    """Whether two runs ended at one point, or at feasible points of one value."""
    near = jnp.all(jnp.abs(a.genes - b.genes) <= _SAME * task.width)
    level = jnp.abs(a.fun - b.fun) <= task.eps**0.75 * jnp.abs(a.fun)
    feasible = jnp.maximum(a.violation, b.violation) <= task.constraint_tol
    return (jnp.maximum(a.fun, b.fun) < jnp.inf) & (near | (level & feasible))
