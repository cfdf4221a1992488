"""What the cutting methods learn from their evaluations, and what they may claim from it."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.solver import Report, Solver
from ..._model.point import Point
from ..._model.status import Status
from ..._model.task import Evaluation, Task
from ..tree import is_whole
from .columns import column_sums
from .equalities import Equalities
from .faces import Faces
from .region import Region
from .tangents import Tangents, values_of


class CuttingSolver(Solver[Any]):
    """A method that closes a gap. Its state has an `evidence` and a `bound`."""

    atol: Any = dataclasses.field(default=None, kw_only=True)
    rtol: Any = dataclasses.field(default=None, kw_only=True)

    ranges: ClassVar = {"atol": (0, jnp.inf), "rtol": (0, jnp.inf)}

    def gap(self, fun: Array, *, relaxed: bool = False) -> Array:
        """Return the tolerance at a value. The default has a `relaxed` form to fall back on."""
        atol, rtols = (1e-8, (1e-14, 1e-10)) if fun.dtype == jnp.float64 else (1e-5, (1e-5, 1e-4))
        atol = atol if self.atol is None else self.atol
        rtol = rtols[relaxed] if self.rtol is None else self.rtol
        return jnp.where(jnp.isfinite(fun), atol + rtol * jnp.abs(fun), 0)

    def incumbent(self, task: Task, state: Any, progress: Progress) -> Point:
        # The driver would prefer a point that uses up the whole tolerance.
        return progress.moved_to(state.evidence, state.evidence.feasible(task))

    def status(self, task: Task, state: Any) -> Array:
        fun = state.evidence.fun
        near = state.evidence.feasible(task) & (fun - state.bound <= self.gap(fun, relaxed=True))
        return jnp.where((state.status == Status.STALLED) & near, Status.OPTIMAL, state.status)

    def report(self, task: Task, state: Any, progress: Progress) -> Report:
        # A point that is feasible only to within tolerance can lie below the true minimum.
        bound = jnp.where(
            progress.feasible(task) & (progress.fun < state.bound), progress.fun, state.bound
        )
        return Report(jnp.where(state.evidence.contradicted, -jnp.inf, bound))


def slack(task: Task) -> Array:
    """Return the violation that cuts leave in place, which gives a flat feasible set some volume.

    It is far below `constraint_tol`: a point that used all of that would miss the true minimum by
    the tolerance times the multipliers.
    """
    return task.constraint_tol * (5e-4 if task.dtype == jnp.float64 else 0.1)


class Reading(Record):
    """One evaluation, with a tangent for the objective and for each constraint."""

    x: Array
    fun: Array
    violation: Array
    tangents: Faces
    sound: Array
    """Which tangents are finite."""
    violated: Array
    """Which tangents are of violated constraints, and can cut."""
    admissible: Array
    """The point has a value and meets the relaxed constraints. It need not be integer."""
    candidate: Array
    """Its integer coordinates are whole."""

    @property
    def informative(self) -> Array:
        """Whether a tangent here separates the point from all better ones."""
        sloped = self.sound[0] & jnp.any(self.tangents.normal[:, 0] != 0)
        return jnp.any(self.violated) | (self.admissible & sloped)

    def urgency(self, region: Region, objective: Array, nearly: bool = False) -> Array:
        """Rank the tangents that are to be stored; the others get 0.

        The violated constraints come first, deepest first. Then comes the objective, if asked for.
        With `nearly`, so do constraints that are met but run through the region: if they are
        convex, their tangents hold everywhere.
        """
        new = self.tangents
        pulled = region.pull(new.normal)
        depth = new.value / (new.scale * jnp.sqrt(jnp.sum(pulled * pulled, axis=0)))
        close = jnp.where(
            self.sound & nearly, 1 / jnp.maximum(region.dimension, 1) + jnp.minimum(depth, 0), 0
        )
        rank = jnp.where(self.violated, 3 + jnp.where(depth > 0, depth, 0), close)
        return jnp.where(new.source == 0, 2.0 * (self.sound & objective), rank).astype(depth.dtype)


class Evidence(Point):
    """The stored faces and the best admissible point, whose evaluation is number `stamp`."""

    equalities: Equalities
    faces: Faces
    stamp: Array
    count: Array
    sizes: Array
    """The first finite magnitude of each function, as a hint of its rounding."""
    sighted: Array
    """Some candidate has met the constraints, even if it had no value."""
    contradicted: Array

    @classmethod
    def none(cls, task: Task, capacity: int) -> Self:
        worst, no = jnp.array(jnp.inf, task.dtype), jnp.array(False)
        sizes = jnp.zeros(count_functions(task), task.dtype)
        faces, before = Faces.empty(capacity, task.x0), jnp.int32(-1)
        return cls(
            task.x0, worst, worst, Equalities.probe(task), faces, before, before, sizes, no, no
        )

    def read(self, task: Task, found: Evaluation) -> tuple[Self, Reading]:
        """Take in an evaluation, and update the best point. No face is stored yet."""
        x = found.x
        side, count = self.equalities.side, self.count + 1
        taken: Tangents = found.notes
        signs = jnp.concatenate([jnp.ones(1 + len(found.ineq), x.dtype), side])
        slopes = jnp.where(task.width > 0, taken.slopes, 0)
        eq_slopes = slopes[1 + len(found.ineq) :]
        values, slopes = signs * values_of(found), signs[:, None] * slopes
        scale = dot(jnp.abs(slopes), task.width)
        sound = jnp.isfinite(values) & jnp.isfinite(scale)
        scale = jnp.where(scale > 0, scale, 1)
        source = jnp.arange(len(values), dtype=jnp.int32)
        stamps = jnp.full_like(source, count)
        tangents = Faces(
            taken.points.T, slopes.T / scale, signs * taken.values, scale, source, stamps
        )

        met = (values <= 2 * slack(task)) | (source == 0)
        on_planes = (side != 0) | (jnp.abs(found.eq) <= task.constraint_tol)
        admissible = (found.fun < jnp.inf) & jnp.all(met) & jnp.all(on_planes)
        candidate = is_whole(task, x)
        reading = Reading(
            x, found.fun, found.violation, tangents, sound, sound & ~met, admissible, candidate
        )
        better = admissible & candidate & (found.fun <= self.fun)
        best = self.replace(x=x, fun=found.fun, violation=found.violation, stamp=count)
        evidence = select(better, best, self).replace(
            count=count,
            sizes=jnp.where((self.sizes == 0) & sound, jnp.abs(values), self.sizes),
            sighted=self.sighted | (candidate & (found.violation <= task.constraint_tol)),
            contradicted=self.contradicted | self.equalities.bent(task, eq_slopes),
        )
        return evidence, reading

    def audited(self, task: Task, reading: Reading, gap: Array) -> Self:
        """Note whether a new value lies below a stored tangent, or a stored one below the new."""
        old, new = self.faces, reading.tangents

        value, move = old.matching(new.value), old.matching(new.point) - old.point
        slopes = (old.scale * old.normal, old.matching(new.scale * new.normal))
        reach = 64 * task.eps * jnp.abs(reading.x)[:, None] + task.eps**0.5 * jnp.abs(move)
        noise = (
            column_sums((jnp.abs(slopes[0]) + jnp.abs(slopes[1])) * reach)
            + 64 * task.eps * (jnp.abs(value) + jnp.abs(old.value) + old.matching(self.sizes))
            + jnp.where(old.source == 0, gap, slack(task)) / 4
        )
        rise = value - old.value
        sag = jnp.maximum(
            column_sums(slopes[0] * move) - rise, rise - column_sums(slopes[1] * move)
        )
        return self.replace(contradicted=self.contradicted | jnp.any(old.filled & (sag > noise)))

    @property
    def best(self) -> Array:
        """Which face is the objective's at the best point."""
        return self.faces.of_objective & (self.faces.stamp == self.stamp)

    @property
    def ages(self) -> Array:
        return (self.count - self.faces.stamp).astype(self.fun.dtype)

    def admit(self, reading: Reading, urgency: Array, staleness: Array, most: int) -> Self:
        """Store new faces. That of the best point is the last to make way for them."""
        old, new = self.faces, reading.tangents
        if len(urgency) > 1:
            # An affine constraint gives the same face each time, which would crowd out the rest.
            twin = jnp.all(old.matching(new.normal) == old.normal, axis=0)
            staleness = jnp.where(twin & (old.matching(urgency) > 0), jnp.inf, staleness)
        staleness = jnp.where(self.best, 0, staleness)
        return self.replace(faces=old.admit(new, urgency, staleness, most))

    def level(self, task: Task, margin: Array) -> Array:
        """Return the value that a point must beat to matter."""
        return self.fun - jnp.where(self.feasible(task), margin, 0)

    def proved(self, task: Task) -> Array:
        """Return the status once no better point can remain."""
        absent = (self.fun == jnp.inf) & ~self.sighted
        status = jnp.where(absent, Status.INFEASIBLE, Status.STALLED)
        return jnp.where(self.feasible(task), Status.OPTIMAL, status)


def count_functions(task: Task) -> int:
    return 1 + sum(task.constraint_counts)
