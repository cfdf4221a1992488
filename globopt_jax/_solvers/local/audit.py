"""A check, by a few probes, that a point where a method came to rest is a minimum.

Short steps prove nothing: methods also come to rest on a kink, at a saddle, or on the floor of a
valley that is much steeper across than along. The audit probes a small radius along one direction
after another, each orthogonal to the changes of gradient that the earlier probes met.

- On a smooth function these directions are conjugate. If none leads down beyond the radius, the
  minimum is within n radii, whatever the scaling; and a saddle curves down along one of them.
- On a kink they are orthogonal to the jumps of the gradient, so they follow the crease. There the
  gradient does not vanish, and zero must be a convex combination of the gradients seen.

A direction that leads down is followed, which gives the method a better point to restart from.
Vectors are in units of the radius, so that a gradient is the change of value across it.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.linalg import dot, max_abs
from ..._backend.pool import put, select
from ..._backend.record import Record
from ..._model.task import Evaluation, Task

_MOST_DIRECTIONS = 24
_MOST_TRIES = 30
_GROWTH = 8


class _Ray(Record):
    """The search along one direction. It still led down at `passed`, and is undefined at `wall`."""

    direction: Array
    length: Array
    passed: Array
    passed_slope: Array
    wall: Array
    tries: Array
    closing: Array
    """A real gain was found, and this last trial is at the estimated bottom."""

    @classmethod
    def along(cls, direction: Array) -> Self:
        zero = jnp.zeros((), direction.dtype)
        return cls(direction, zero + 1, zero, zero, zero + jnp.inf, jnp.int32(0), jnp.array(False))


class Finding(Record):
    """How an audit ended. All flags are false while it is still going."""

    ended: Array
    minimum: Array
    lower: Array
    """It found a point that is lower by a real amount."""


class Audit(Record):
    """`basis` spans the changes of gradient, and `rest` is what they leave of `gradient`.

    After its n coordinates, each of those rows holds the weights of the changes that make it up.
    """

    x: Array
    fun: Array
    gradient: Array
    radius: Array
    free: Array
    basis: Array
    rest: Array
    count: Array
    steepest: Array
    """The largest change of each component of the gradient."""
    sound: Array
    ray: _Ray
    best_x: Array
    best_fun: Array

    @classmethod
    def at(cls, task: Task, x: Array, fun: Array, gradient: Array, radius: Array) -> Self:
        """Prepare an audit, which `aimed` then starts."""
        low, high = x - radius <= task.lower, x + radius >= task.upper
        free = ~(low & (gradient > 0)) & ~(high & (gradient < 0)) & jnp.isfinite(gradient)
        gradient = _finite(gradient * radius)
        size = min(task.n, _MOST_DIRECTIONS)
        return cls(
            x=x,
            fun=fun,
            gradient=gradient,
            radius=radius,
            free=free & (task.width > 0),
            basis=jnp.zeros((size, task.n + size), x.dtype),
            rest=jnp.pad(gradient, (0, size)),
            count=jnp.int32(0),
            steepest=jnp.zeros_like(x),
            sound=jnp.array(True),
            ray=_Ray.along(jnp.zeros_like(x)),
            best_x=x,
            best_fun=fun,
        )

    def trial(self, task: Task) -> Array:
        return task.clip(self._reached)

    def aimed(self, task: Task) -> Self:
        """Turn to the next direction: down the rest of the gradient, or else any new one."""
        rest = self._free_part(self.rest)
        spent = max_abs(rest) <= 16 * task.eps * max_abs(self._free_part(self.gradient))
        seed = random.fold(jnp.arange(2, dtype=jnp.uint32), self.count)
        other = random.uniform(seed, (task.n,), task.dtype) - 0.5
        other = jnp.where(self.x <= task.lower, jnp.abs(other), other)
        other = jnp.where(self.x >= task.upper, -jnp.abs(other), other)
        wanted = jnp.pad(jnp.where(spent, other, -rest), (0, len(self.basis)))
        direction = self._free_part(self._remainder(wanted))
        return self.replace(ray=_Ray.along(_finite(direction / max_abs(direction))))

    def tell(self, task: Task, found: Evaluation, slack: Array) -> tuple[Self, Array, Finding]:
        """Take in a probe, and say whether it finished a direction. `slack` counts as no gain."""
        ray = self.ray
        gradient = _finite(found.gradient * self.radius)
        defined = jnp.isfinite(found.fun)
        slope = dot(
            jnp.where(self._reached == task.clip(self._reached), ray.direction, 0), gradient
        )
        better = found.rank < self.best_fun
        audit = select(better, self.replace(best_x=found.x, best_fun=found.fun), self)
        lower = self.fun - audit.best_fun > slack

        blur = self._blur(task, gradient)
        falling = defined & (slope < -blur)
        turned = defined & ~falling & ~ray.closing
        # Values that rise where slopes fall mean a jump, or a wrong gradient.
        rise = found.fun - audit.best_fun
        belied = falling & (ray.length > _GROWTH**2) & (rise > slack - 0.1 * slope * ray.length)
        closing = turned & lower & (ray.passed > 0)
        abandoned = ray.closing | (~turned & (belied | (ray.tries >= _MOST_TRIES)))

        wall = jnp.where(defined, ray.wall, ray.length)
        onward = jnp.minimum(_GROWTH * ray.length, (ray.length + wall) / 2)
        share = jnp.where(defined, ray.passed_slope / (ray.passed_slope - slope), 1 / _GROWTH)
        ray = ray.replace(
            length=jnp.where(falling, onward, ray.passed + share * (ray.length - ray.passed)),
            passed=jnp.where(falling, ray.length, ray.passed),
            passed_slope=jnp.where(falling, slope, ray.passed_slope),
            wall=wall,
            tries=ray.tries + 1,
            closing=closing,
        )
        turned &= ~closing
        audit = select(turned, audit._extended(task, gradient, blur + 1e-2 * slack), audit).replace(
            ray=ray
        )
        done = turned & (audit.count >= jnp.minimum(jnp.sum(self.free), len(self.basis)))
        minimum = done & audit.sound & audit._is_stationary(task, slack)
        return audit, turned, Finding(done | abandoned, minimum, lower)

    @property
    def _reached(self) -> Array:
        return self.x + self.ray.length * self.ray.direction * self.radius

    def _free_part(self, row: Array) -> Array:
        return jnp.where(self.free, row[: len(self.free)], 0)

    def _remainder(self, row: Array) -> Array:
        """Remove the part of a row that the basis spans."""
        shares = dot(self.basis[:, : len(self.free)], self._free_part(row))
        return row - dot(self.basis.T, shares)

    def _blur(self, task: Task, gradient: Array) -> Array:
        """Estimate the rounding in a slope. Following less would only wander along level ground."""
        # The root bounds the terms that cancel in the gradient of a sum of squares.
        terms = jnp.sqrt(jnp.abs(self.fun)) * jnp.sqrt(self.steepest)
        terms += jnp.abs(gradient) + jnp.abs(self.gradient)
        return 16 * task.eps * dot(jnp.abs(self.ray.direction), terms)

    def _extended(self, task: Task, gradient: Array, blur: Array) -> Self:
        """Add a change of gradient to the basis; or if it is only rounding, the direction."""
        change = gradient - self.gradient
        size = max_abs(self._free_part(change))
        rate = jnp.abs(self._free_part(change)) / jnp.maximum(self.ray.length, 1)
        steepest = jnp.maximum(self.steepest, rate)
        grain = 4 * task.eps / relative_radius(task)  # The rounding of a probe, in radii.
        counted = (jnp.arange(len(self.basis)) == self.count) & (size > grain * steepest.max())
        row = jnp.concatenate([change, counted.astype(task.dtype)])
        row = self._remainder(self._remainder(row))
        real = max_abs(self._free_part(row)) > 16 * task.eps * size
        row = jnp.where(real, row, jnp.pad(self.ray.direction, (0, len(self.basis))))
        row /= max_abs(self._free_part(row))
        row = _finite(row / jnp.sqrt(jnp.sum(self._free_part(row) ** 2)))
        # A turn that rounding could have caused shows nothing, unless the direction is level.
        level = dot(self.ray.direction, self.gradient) >= -blur
        resolved = dot(self.ray.direction, change) > grain**2 * steepest.max()
        return self.replace(
            sound=self.sound & (resolved | level),
            basis=put(self.basis, self.count, row[None]),
            rest=self.rest - row * dot(self._free_part(row), self._free_part(self.rest)),
            count=self.count + 1,
            steepest=steepest,
        )

    def _is_stationary(self, task: Task, slack: Array) -> Array:
        """Whether the gradient vanishes, or else the gradients around a kink enclose zero."""
        size = max_abs(self._free_part(self.gradient))
        complete = self.count >= jnp.sum(self.free)
        small = jnp.where(complete, 2e-2 if task.eps > 1e-10 else 1e-3, 0.1)
        weights = self.rest[task.n :]
        enclosed = jnp.all(weights >= -1e-3 * max_abs(weights)) & (jnp.sum(weights) <= 1.001)
        enclosed &= max_abs(self._free_part(self.rest)) <= task.eps**0.5 * size
        # A bound must hold against the combined gradient too.
        enclosed &= jnp.all(self.free | (self.rest[: task.n] * self.gradient >= 0))
        return (size <= slack + small * self.steepest.max()) | enclosed


def relative_radius(task: Task) -> float:
    return 1e-6 if task.dtype == jnp.float64 else 3e-4


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)
