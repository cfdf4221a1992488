"""What a solver asks the driver to evaluate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._backend.control import when
from .._model.point import Point
from .._model.task import Evaluation, Need, Task
from .progress import Progress

T = TypeVar("T")

Evaluator = Callable[[Array, Need], Evaluation]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["points", "count", "eligible", "wins_ties", "notes"],
    meta_fields=["need"],
)
@dataclasses.dataclass(frozen=True)
class Request:
    """Points of the box at which a solver wants the problem evaluated.

    Attributes:
        points: One flat point, or a block with a point in each row. The shape is the same at every
            step of a phase. The `Evaluation` that comes back has the same leading axis.
        need: The derivatives to include.
        count: How many leading rows of a block are wanted; None is all. Only those are charged.
            The others are replaced by a point that is paid for, and their results mean nothing.
        eligible: Whether the best of the points may become the incumbent.
        wins_ties: Whether it does so if it is only as good. Near a minimum, `x` goes on improving
            after `fun` has stopped.
        notes: Any arrays of `ask` that `tell` needs too. They come back in the `Evaluation`.
    """

    points: Array
    need: Need = Need.VALUE
    count: ArrayLike | None = None
    eligible: ArrayLike = True
    wins_ties: ArrayLike = True
    notes: object = None

    @property
    def rows(self) -> int:
        return len(self.points) if self.points.ndim > 1 else 1

    @property
    def cost(self) -> ArrayLike:
        return self.rows if self.count is None else self.count

    def serve(
        self, task: Task, progress: Progress, evaluate: Evaluator
    ) -> tuple[Evaluation, Progress]:
        """Evaluate as many points as the budget allows, and offer the best as incumbent."""
        granted, progress = progress.spend(task, self.cost, bool(self.need))
        paid, points = granted > 0, self._first(granted, progress.x)
        if self.points.ndim == 1:
            found = evaluate(points, self.need)
            best, mask = Point(found.x, found.fun, found.violation), paid
        else:
            mask = jnp.arange(self.rows) < granted
            run = lambda _: evaluate(points, self.need).replace(x=None)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, None))
            # The branch also keeps XLA from computing the points anew inside the objective's loops.
            found = when(paid, run, blank).replace(x=points)
            best = Point(points, found.fun, found.violation).best_row(task)
        if found.differenced is not None:
            # A request that the budget cut short is served again, and counted then.
            replaced = jnp.sum(found.differenced & mask & progress.live, dtype=jnp.int32)
            progress = progress.replace(ndiff=progress.ndiff + replaced)
        wins = jnp.where(self.wins_ties, ~progress.beats(task, best), best.beats(task, progress))
        return found.replace(notes=self.notes), progress.moved_to(best, wins & paid & self.eligible)

    def paid_points(self, task: Task, progress: Progress) -> Array:
        """Return the points that `serve` would evaluate."""
        return self._first(progress.spend(task, self.cost, bool(self.need))[0], progress.x)

    def _first(self, count: Array, evaluated: Array) -> Array:
        """Keep `count` points. The others become the first, or else one already `evaluated`."""
        if self.points.ndim == 1:
            return jnp.where(count > 0, self.points, evaluated)
        spare = jnp.where(count > 0, self.points[0], evaluated)
        return jnp.where((jnp.arange(self.rows) < count)[:, None], self.points, spare)


@dataclasses.dataclass(frozen=True)
class BoxRequest(Generic[T]):
    """Boxes on which a solver wants the problem enclosed.

    Attributes:
        cost: How many boxes there are. Each counts as an evaluation with derivatives.
        enclose: Computes what `tell` is to receive, given how many the budget allows.
    """

    cost: ArrayLike
    enclose: Callable[[Array], T]

    def serve(self, task: Task, progress: Progress, evaluate: Evaluator) -> tuple[T, Progress]:
        granted, progress = progress.spend(task, self.cost, derivatives=True)
        return self.enclose(granted), progress
