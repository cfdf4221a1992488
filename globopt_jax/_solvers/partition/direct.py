"""DIRECT: dividing rectangles."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.pool import Pool, row_at, select
from ..._backend.record import Record, static
from ..._engine.loop import repeat
from ..._engine.progress import Progress
from ..._engine.solver import Report, Solver, pool_size
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.descents import Descents, LastGain, choose_local
from . import boxes, selection
from .boxes import Box
from .selection import Partition

_MAX_MINIMA = 16
# How many of an iteration's boxes are considered as starts for polishing.
_SHORTLIST = 16


class _Division(Record):
    """The partition, and the queue of boxes that this iteration divides."""

    partition: Partition
    queue: Pool[Array]
    length: Array
    done: Array
    box: Box
    """The next box in the queue."""
    centres: Array
    """Its samples, in the unit cube."""
    wanted: Array
    finest: Array
    """The most trisections of any box."""

    @property
    def pending(self) -> Array:
        return self.done < self.length

    def at(self, task: Task, done: Array) -> Self:
        box = self.partition.boxes.get(self.queue.get(done))
        centres, wanted = boxes.samples(task, box)
        return self.replace(done=done, box=box, centres=centres, wanted=wanted)


class _Polish(Record):
    descents: Descents
    tried: Pool[Array]
    last_gain: LastGain
    seed: Array


class _State(Record):
    division: _Division
    polish: _Polish | None
    status: Array
    nit: Array


class Direct(Solver):
    """DIRECT, a deterministic search that samples the centres of ever smaller boxes.

    Each iteration trisects the boxes that are best for their size. The samples become dense, so the
    best value tends to the global minimum of any continuous function, but no bound is known on the
    way. It works best up to about 6 variables. `target` is tested at the end of an iteration.
    Under constraints a box is judged by its value plus a multiple of its violation, chosen anew in
    each iteration. Samples rarely meet an equality, so leave `polish` on for those.

    Args:
        variant: How boxes are selected. "original" is Jones et al. (1993). "locally_biased" is
            Gablonsky and Kelley (2001), for functions with few minima. "gl" is Stripinis et al.
            (2018), the most robust. A new value recompiles.
        polish: Whether to run a local solver from promising boxes between iterations, which gives
            precise minima early and lists them. Without it no derivative is taken, and the search
            runs to the budget or to the cluster stop. A new value recompiles.
        eps: The least relative gain for which a small box is divided. "gl" has no such test.
        xtol: The cluster stop: CONVERGED once a box's radius, in the unit cube, is below this.
        patience: With `polish`, CONVERGED after this many evaluations per variable without a gain.
        capacity: The most boxes to store, one for each sample. The default is `max_evals` rounded
            up to a power of two, and at least 2048. A new size recompiles.
        local: The solver that polishes. The default is `SQP()` with constraints, and otherwise
            `LevenbergMarquardt()` for least squares or `BFGS()`.

    Reference: Gonçalves (2009), chapter 2.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> problem = go.Problem(lambda x: jnp.sum(jnp.abs(x - 0.3)), [-1, -1], [1, 1])
    >>> result = go.minimize(problem, go.Direct(polish=False, xtol=1e-5))
    >>> [round(v, 3) for v in result.x.tolist()], go.Status(int(result.status)).name
    ([0.3, 0.3], 'CONVERGED')
    """

    variant: str = static(default="gl")
    polish: bool = static(default=True)
    eps: Any = 1e-4
    xtol: Any = 0.0
    patience: Any = 2500.0
    capacity: int | None = static(default=None)
    local: Any = None

    handles: ClassVar = frozenset({"ineq", "eq"})
    choices: ClassVar = {"variant": tuple(selection.RULES)}
    ranges: ClassVar = {
        "eps": (0, 1),
        "xtol": (0, jnp.inf),
        "patience": (0, jnp.inf),
        "capacity": (1, jnp.inf),
    }

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(
            capacity=self.capacity or pool_size(max_evals),
            local=choose_local(task, self.local, max_evals) if self.polish else None,
        )

    def init(self, task: Task, seed: Array) -> _State:
        assert self.capacity is not None
        zero, inf = jnp.int32(0), jnp.array(jnp.inf, task.dtype)
        centre = jnp.full(task.n, 0.5, task.dtype)
        # Every division writes 2n rows, however many it needs.
        rows = self.capacity + 2 * task.n
        unknown = inf if task.constrained else None
        whole = Box(centre, inf, unknown, zero, jnp.zeros(task.n, bool))
        pool = Pool.like(whole, rows)
        queue = Pool.like(zero, max(selection.queue_size(task, self.variant, rows), _SHORTLIST))
        # The first "division" only evaluates the centre.
        centres = jnp.tile(centre, (2 * task.n, 1))
        partition = Partition(pool, zero, centre, inf, -inf, unknown)
        division = _Division(partition, queue, zero + 1, zero, whole, centres, zero + 1, zero)
        polish = None
        if self.polish:
            descents = Descents.idle(task, self.local, _MAX_MINIMA, seed)
            descents = descents.replace(active=jnp.array(task.has_x0))
            polish = _Polish(descents, Pool.like(jnp.array(False), rows), LastGain.none(task), seed)
        return _State(division, polish, jnp.int32(RUNNING), zero)

    def ask(self, task: Task, division: _Division) -> tuple[Array, Array]:
        """Return the next points, in the unit cube, and how many of them are wanted."""
        return division.centres, division.wanted

    def tell(self, task: Task, division: _Division, found: Evaluation, live: Array) -> _Division:
        """Divide the next box, given what was found at the points asked for."""
        partition, index = division.partition, division.queue.get(division.done)
        centres, count = self.ask(task, division)
        sampled = division.box.replace(
            centre=centres,
            value=jnp.where(jnp.arange(len(centres)) < count, found.rank, jnp.inf),
            excess=task.excess(found.violation) if task.constrained else None,
        )
        values = partition.merit(sampled)
        parent, children = boxes.divide(task, division.box, sampled, values)
        first = jax.tree.map(lambda a: a[0], children)
        whole = division.box.replace(value=first.value, excess=first.excess)
        parent = select(partition.count == 0, whole, parent)
        pool = partition.boxes.write(partition.count, children, live).set(index, parent, live)
        best = jnp.argmin(values)
        least = row_at(values, best)
        partition = partition.replace(
            boxes=pool,
            count=partition.count + count,
            best=jnp.where(least < partition.least, row_at(centres, best), partition.best),
            least=jnp.minimum(least, partition.least),
            greatest=jnp.max(values, where=values < jnp.inf, initial=partition.greatest),
        )
        finest = jnp.maximum(division.finest, parent.cuts)
        return division.replace(partition=partition, finest=finest).at(task, division.done + 1)

    def plan(self, task: Task, division: _Division, where: Array, progress: Progress) -> _Division:
        """Select the boxes of the next iteration, if `where` holds."""
        partition = division.partition
        if task.constrained:
            known = progress.feasible(task) & (progress.fun < jnp.inf)
            partition = partition.repriced(task, jnp.where(known, progress.fun, jnp.inf))
        rule = selection.RULES[self.variant]
        queue, length = rule(task, partition, self.eps, division.queue, where)
        length = jnp.where(jnp.any(task.width > 0), length, 0)
        planned = division.replace(partition=partition, queue=queue, length=length)
        return select(where, planned.at(task, jnp.int32(0)), division)

    def step(self, task: Task, state: _State, progress: Progress) -> tuple[_State, Progress]:
        def divide(division: _Division, progress: Progress) -> tuple[_Division, Progress]:
            centres, count = self.ask(task, division)
            found, progress = progress.evaluate_many(task, task.from_unit(centres), count)
            return self.tell(task, division, found, progress.live), progress

        polish, ready = state.polish, progress.live
        if polish is not None:
            descents, _, progress = polish.descents.finish(task, self.local, progress)
            polish = polish.replace(descents=descents)
            ready &= ~descents.active & ~progress.on_target(task)

        division, progress = repeat(
            task,
            divide,
            lambda division: ready & division.pending & _has_room(task, division),
            state.division,
            progress,
            past_target=True,
        )
        divided = ready & ~division.pending
        division = self.plan(task, division, divided, progress)
        converged = ~division.pending | (boxes.radius(task, division.finest) < self.xtol)
        if polish is not None:
            last_gain, _ = polish.last_gain.after(task, progress)
            polish = select(divided, polish.replace(last_gain=last_gain), polish)
            converged |= progress.nfev - last_gain.nfev > self.patience * task.n
            polish = self._begin_polish(task, division, polish, divided, progress)
        status = jnp.where(divided & converged, Status.CONVERGED, RUNNING).astype(jnp.int32)
        return _State(
            division, polish, status, state.nit + (divided & (division.finest > 0))
        ), progress

    def _begin_polish(
        self, task: Task, division: _Division, polish: _Polish, where: Array, progress: Progress
    ) -> _Polish:
        """Start a local run in the best selected box that no known minimum explains."""
        partition, archive = division.partition, polish.descents.archive
        lowest = jnp.min(archive.fun)

        def appeal(index: Array) -> Array:
            box = partition.get(index)
            near = 1.5 * boxes.longest_side(task, box.cuts) * task.width
            close = jnp.all(jnp.abs(archive.x - task.from_unit(box.centre)) <= near, axis=1)
            explained = jnp.any(close & (archive.fun <= box.value))
            return jnp.where(explained | polish.tried.get(index), jnp.inf, box.value)

        shortlist = division.queue.read(0, _SHORTLIST)
        values = jnp.where(
            jnp.arange(_SHORTLIST) < division.length, jax.vmap(appeal)(shortlist), jnp.inf
        )
        index, value = row_at(shortlist, jnp.argmin(values)), jnp.min(values)
        # Polishing gets about a third of the evaluations, and any box that beats every minimum.
        affordable = 2 * (progress.nfev - partition.count) < partition.count
        leads = (value < lowest) & (value <= progress.fun) & progress.feasible(task)
        begin = where & (value < jnp.inf) & (affordable | leads) & (division.finest > 0)
        box = partition.boxes.get(index)
        descents = polish.descents.begin(
            task,
            self.local,
            task.from_unit(box.centre),
            boxes.longest_side(task, box.cuts) / 3,
            random.fold(polish.seed, index),
            begin,
        )
        return polish.replace(
            descents=descents, tried=polish.tried.set(index, jnp.array(True), begin)
        )

    def status(self, task: Task, state: _State) -> Array:
        full = (state.status == RUNNING) & ~_has_room(task, state.division)
        return jnp.where(full, Status.CAPACITY, state.status)

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        return state.polish.descents.report(task, progress) if state.polish else Report()


def _has_room(task: Task, division: _Division) -> Array:
    return division.partition.count + 2 * task.n <= division.partition.boxes.capacity
