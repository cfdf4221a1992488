"""What the driver keeps for every run: the incumbent and the counts."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._model.point import Point
from .._model.task import Task


class Progress(Point):
    """The best point that a run has seen, and what it has spent. Solvers only read it.

    Attributes:
        nfev, ngev: The evaluations so far, and those of them with derivatives.
        prepaid: How much of the next request is paid for. When the budget covers only part of a
            request, that part is evaluated and the step is dropped. A resumed run repeats the step
            without counting those points twice, and so gives the result of an unbroken run.
        live: Whether the step under way will be kept. Every write to a `Pool` must be masked with
            it, since the driver masks all of a state but its pools.
        ndiff: The evaluations at which a NaN derivative was replaced by a finite difference.
    """

    nfev: Array
    ngev: Array
    prepaid: Array
    live: Array
    ndiff: Array

    @classmethod
    def start(cls, task: Task) -> Self:
        zero = jnp.int32(0)
        fun = jnp.array(jnp.nan, task.dtype)
        violation = jnp.array(jnp.inf if task.constrained else 0, task.dtype)
        return cls(task.x0, fun, violation, zero, zero, zero, jnp.array(True), zero)

    def on_target(self, task: Task) -> Array:
        """Whether the incumbent meets the target. A value of -inf always does."""
        return (self.fun <= task.target) & self.feasible(task)

    def spend(self, task: Task, count: ArrayLike, derivatives: bool) -> tuple[Array, Self]:
        """Pay for up to `count` evaluations, and return how many the budget allows."""
        if isinstance(count, int) and count == 1:  # No step begins unless one is left.
            granted = self.live.astype(jnp.int32)
            return granted, self._charged(granted, derivatives)
        wanted = jnp.where(self.live, jnp.asarray(count, jnp.int32), 0)
        prepaid = jnp.minimum(self.prepaid, wanted)
        cost = jnp.clip(task.max_evals - self.nfev, 0, wanted - prepaid)
        granted = prepaid + cost
        whole = granted == wanted
        return granted, self._charged(cost, derivatives).replace(
            prepaid=jnp.where(whole, self.prepaid - prepaid, granted), live=self.live & whole
        )

    def _charged(self, cost: Array, derivatives: bool) -> Self:
        ngev = self.ngev + cost if derivatives else self.ngev
        return self.replace(nfev=self.nfev + cost, ngev=ngev)
