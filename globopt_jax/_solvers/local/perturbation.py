"""A test of a supposed minimum by short descents from perturbed copies of it.

From near a strict minimum, a descent comes back. From near a maximum, a saddle or an inflection it
leads away and down, whichever derivative first shows that, and the method itself keeps it on the
constraints. Perturbations come in opposite pairs, since an inflection falls on one side only. If
the first pair comes back, that settles it. Otherwise more follow, of growing size.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend import random
from ..._backend.linalg import max_abs
from ..._backend.record import Record
from ..._model.status import RUNNING
from ..._model.task import Task
from .base import LocalState, extent, inward_sign, local_scale

# How often a run may start again from a lower point, before it counts as stalled.
MOST_RESTARTS = 20
_PAIRS = 4
_MOST_STEPS = 250
# The size of the last pair, as a share of the local scale.
_LARGEST = 0.02


class Perturbation(Record):
    """The test of the point `x`. `count` descents have begun, and the latest has taken `steps`."""

    active: Array
    x: Array
    fun: Array
    scale: Array
    thorough: Array
    """All pairs are to be tried, whether or not the first comes back."""
    count: Array
    steps: Array
    radius: Array
    """The size of the latest perturbation along each coordinate."""
    rise: Array
    """How much it changed the value, which says what change is negligible."""
    lower: Array
    """The descent has reached a point that is lower by a real amount."""
    ended: Array
    """It has come back, or to rest, or has taken all the steps that it may."""

    @classmethod
    def of(cls, task: Task, point: LocalState, scale: Array, thorough: ArrayLike) -> Self:
        """Prepare a test, which `following` then starts."""
        return cls.idle(point).replace(
            active=jnp.array(True),
            fun=point.fun,
            scale=jnp.maximum(scale, local_scale(task, point.x)),
            thorough=jnp.asarray(thorough),
        )

    @classmethod
    def idle(cls, point: LocalState) -> Self:
        no, zero, x, fun = jnp.array(False), jnp.int32(0), point.x, jnp.zeros_like(point.fun)
        return cls(no, x, fun, x, no, zero, zero, x, fun, no, no)

    @property
    def passed(self) -> Array:
        """Whether the test is complete, if the latest descent is over and found nothing lower."""
        return self.count >= jnp.where(self.thorough, 2 * _PAIRS, 2)

    def following(self, task: Task) -> tuple[Self, Array]:
        """Turn to the next descent, and return the move to its start, which may leave the box."""
        pair, index = self.count // 2, jnp.arange(task.n)
        least = _first_share(task) * extent(task, self.x, self.scale)
        growth = jnp.maximum(_LARGEST * self.scale / jnp.where(least > 0, least, 1), 1)
        radius = least * growth ** (pair.astype(task.dtype) / (_PAIRS - 1))

        seed = random.fold(jnp.arange(2, dtype=jnp.uint32), pair)
        sizes, tosses = random.uniform(seed, (2, task.n), task.dtype)
        # Two pairs have fixed patterns of signs, so that every edge of a small corner is tried.
        tosses = jnp.where(pair == 1, index % 2, jnp.where(pair == 2, index // 2 % 2, tosses))
        inward = radius * inward_sign(task, self.x)
        # The first pair moves every variable, also one that lies on a bound.
        forced = (pair == 0) & (task.clip(self.x - inward) != self.x - inward)
        forwards = ((tosses < 0.5) == (self.count % 2 == 0)) | forced
        sizes = jnp.where(forced & (self.count == 1), 1 - sizes, sizes)
        move = jnp.where(forwards, inward, -inward) * (0.3 + 0.7 * sizes)
        return self.replace(count=self.count + 1, steps=jnp.int32(0), radius=radius), move

    def after(self, task: Task, run: LocalState, allowance: int, slack: ArrayLike = 0) -> Self:
        """Take in a step of the descent, by a method with this `allowance` of iterations.

        Besides rounding, a gain of `slack` counts as none.
        """
        change = jnp.where(run.started, jnp.abs(run.fun - self.fun), 0)
        rise = jnp.where(self.steps == 0, change, self.rise)
        margin = slack + task.eps**0.8 * jnp.abs(self.fun) + task.eps**0.5 * rise
        lower = self.fun - run.fun > margin
        near = jnp.abs(run.x - self.x) <= _return_share(task) * self.radius
        returned = run.started & jnp.all(near)
        most = min(max(allowance // 10, 40 + 4 * task.n), _MOST_STEPS)
        ended = returned | (run.status != RUNNING) | (self.steps >= most)
        thorough = self.thorough | (ended & ~returned)
        return self.replace(
            steps=self.steps + 1, rise=rise, thorough=thorough, lower=lower, ended=ended
        )

    def reach(self, task: Task, x: Array) -> Array:
        """Return a first step for a descent from `x`: about half as long as the way back."""
        scale = local_scale(task, x)
        distance = max_abs((x - self.x) / jnp.where(scale > 0, scale, 1))
        return jnp.clip(distance / 2, 16 * task.eps, 0.1)


def _first_share(task: Task) -> float:
    """Return the size of the first pair, as a share of the `extent` of the point."""
    return 1e-3 if task.dtype == jnp.float64 else 2e-2


def _return_share(task: Task) -> float:
    """Return the share of its perturbation within which a descent has come back."""
    return 2e-3 if task.dtype == jnp.float64 else 2e-2
