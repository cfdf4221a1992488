"""The budget and the incumbent, which every evaluation passes through."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.pool import row_at, select
from .._backend.record import Record
from .._model.task import Evaluation, Need, Task


class Progress(Record):
    """What a run has spent, and the best point that it has seen.

    `live` says whether this lane takes the current step. A finished lane of a batch still runs
    the step's code, so every write to a pool must be masked with it.

    When the budget covers only part of a step's points, that part is evaluated and `live` turns
    off, so the loop drops the step. A resumed run repeats the step, and `prepaid` keeps it from
    counting the same points twice. That is why resuming gives the result of an unbroken run.
    """

    x: Array
    fun: Array
    violation: Array
    nfev: Array
    ngev: Array
    prepaid: Array
    live: Array

    @classmethod
    def start(cls, task: Task) -> Self:
        zero = jnp.int32(0)
        return cls(
            x=task.x0,
            fun=jnp.array(jnp.nan, task.dtype),
            violation=jnp.array(jnp.inf if task.constrained else 0, task.dtype),
            nfev=zero,
            ngev=zero,
            prepaid=zero,
            live=jnp.array(True),
        )

    def feasible(self, task: Task) -> Array:
        return self.violation <= task.constraint_tol

    def on_target(self, task: Task) -> Array:
        """Whether the incumbent meets the target. A value of -inf always does."""
        return (self.fun <= task.target) & self.feasible(task)

    def spend(self, task: Task, count: ArrayLike, derivatives: bool) -> tuple[Array, Self]:
        """Pay for up to `count` evaluations, and return how many the budget allows."""
        wanted = jnp.where(self.live, jnp.asarray(count, jnp.int32), 0)
        prepaid = jnp.minimum(self.prepaid, wanted)
        cost = jnp.clip(task.max_evals - self.nfev, 0, wanted - prepaid)
        granted = prepaid + cost
        whole = granted == wanted
        return granted, self.replace(
            nfev=self.nfev + cost,
            ngev=self.ngev + cost if derivatives else self.ngev,
            prepaid=jnp.where(whole, self.prepaid - prepaid, granted),
            live=self.live & whole,
        )

    def offer(self, task: Task, x: Array, fun: Array, violation: Array, where: ArrayLike) -> Self:
        """Make a point the incumbent if `where` holds and it is no worse."""
        excess, rank = ranking(task, fun, violation)
        own_excess, own_rank = ranking(task, self.fun, self.violation)
        # A tie goes to the later point: near a minimum, x improves after fun has stopped.
        wins = rank <= own_rank
        if task.constrained:
            wins = (excess < own_excess) | ((excess == own_excess) & wins)
        return select(wins & where, self.replace(x=x, fun=fun, violation=violation), self)

    def evaluate(self, task: Task, x: Array, need: Need) -> tuple[Evaluation, Self]:
        """Evaluate one point of the box."""
        granted, progress = self.spend(task, 1, bool(need))
        found = task.evaluate(x if task.serial else jnp.where(granted > 0, x, self.x), need)
        return found, progress.offer(task, x, found.fun, found.violation, granted > 0)

    def evaluate_many(
        self, task: Task, points: Array, wanted: ArrayLike, need: Need = Need.VALUE
    ) -> tuple[Evaluation, Self]:
        """Evaluate the `wanted` rows of `points`: a mask, or the number of leading rows.

        The other rows repeat a point that is paid for, and their results mean nothing.
        """
        mask = jnp.asarray(wanted)
        if mask.ndim:
            granted, progress = self.spend(task, jnp.sum(mask), bool(need))
            mask &= jnp.cumsum(mask) <= granted
            first = row_at(points, jnp.argmax(mask))
        else:
            granted, progress = self.spend(task, mask, bool(need))
            mask, first = jnp.arange(len(points)) < granted, points[0]
        points = jnp.where(mask[:, None], points, jnp.where(granted > 0, first, self.x))
        evaluate = jax.vmap(lambda x: task.evaluate(x, need))
        if task.serial:
            # The branch also keeps XLA from computing the points anew inside the objective's loops.
            shapes = jax.eval_shape(evaluate, points)
            skip = lambda _: jax.tree.map(jnp.zeros_like, shapes)
            found = lax.cond(granted > 0, evaluate, skip, points)
        else:
            found = evaluate(points)
        best = best_of(task, found.fun, found.violation)
        x, fun, violation = (row_at(a, best) for a in (points, found.fun, found.violation))
        return found, progress.offer(task, x, fun, violation, granted > 0)


def ranking(task: Task, fun: Array, violation: Array) -> tuple[Array, Array]:
    """Return the two keys that order points: first the excess violation, then the value."""
    usable = fun < jnp.inf
    return jnp.where(usable, task.excess(violation), jnp.inf), jnp.where(usable, fun, jnp.inf)


def best_of(task: Task, fun: Array, violation: Array) -> Array:
    """Return the index of the best of several points."""
    excess, rank = ranking(task, fun, violation)
    if task.constrained:
        rank = jnp.where(excess == jnp.min(excess), rank, jnp.inf)
    return jnp.argmin(rank)
