"""A check, by a few probes, that a point where a method came to rest is a minimum.

Short steps prove nothing: methods also come to rest on a kink, at a saddle, or on the floor of a
valley that is much steeper across than along. The audit probes a small radius along one direction
after another, each orthogonal to the changes of gradient that the earlier probes met.

- On a smooth function these directions are conjugate. If none leads down beyond the radius, the
  minimum is within n radii, whatever the scaling; and a saddle curves down along one of them.
- On a kink they are orthogonal to the jumps of the gradient, so they follow the crease. There the
  gradient does not vanish, and zero must be a convex combination of the gradients seen.

The last probes look for what those can miss. One, on the opposite side, shows whether the function
is quadratic here, which it is not at an inflection. Up to two move inward from the bounds, where a
derivative may be that of the wrong side. If any is not as expected, the audit ends in doubt.

A direction that leads down is followed, which gives the method a better point to restart from.
Vectors are in units of the radius, so that a gradient is the change of value across it.
"""

import enum
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import random
from ..._backend.linalg import dot, max_abs
from ..._backend.pool import put, select
from ..._backend.record import Record
from ..._model.task import Evaluation, Task
from .base import inward_sign

_MOST_DIRECTIONS = 24
_MOST_TRIES = 30
_GROWTH = 8
# The length of the opposite probe. It differs from the others' so that a quartic shows.
_OPPOSITE = 2
# The relative error up to which a slope is as expected.
_AGREEMENT = 0.25
# How far an inward probe moves the last variable, relative to the first.
_LEAST_SHARE = 0.1


class _Stage(enum.IntEnum):
    CONJUGATE = 0
    OPPOSITE = 1
    INWARD = 2
    INWARD_AGAIN = 3
    """With the shares of the variables reversed, for a kink that runs between two of them."""
    RELEASE = 4
    """Along the variables that a bound only seemed to hold."""
    OVER = 5


class _Closing(Record):
    """The probes that follow the conjugate ones.

    `blend` is a sum of the conjugate steps in which each has curvature 1, and `expected` is the
    change of gradient over it if the function is quadratic.
    """

    stage: Array
    blend: Array
    expected: Array
    doubt: Array
    """The point is degenerate or on a kink, so that these probes do not settle it."""
    weak: Array
    """It is on a bound that does not clearly hold."""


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
    last: _Closing

    @classmethod
    def at(cls, task: Task, x: Array, fun: Array, gradient: Array, radius: Array) -> Self:
        """Prepare an audit, which `aimed` then starts."""
        low, high = x - radius <= task.lower, x + radius >= task.upper
        free = ~(low & (gradient > 0)) & ~(high & (gradient < 0)) & jnp.isfinite(gradient)
        free &= task.width > 0
        gradient = _finite(gradient * radius)
        size = min(task.n, _MOST_DIRECTIONS)
        return cls(
            x=x,
            fun=fun,
            gradient=gradient,
            radius=radius,
            free=free,
            basis=jnp.zeros((size, task.n + size), x.dtype),
            rest=jnp.pad(gradient, (0, size)),
            count=jnp.int32(0),
            steepest=jnp.zeros_like(x),
            sound=jnp.array(True),
            ray=_Ray.along(jnp.zeros_like(x)),
            best_x=x,
            best_fun=fun,
            last=_Closing(
                stage=jnp.where(jnp.any(free), _Stage.CONJUGATE, _Stage.INWARD).astype(jnp.int32),
                blend=jnp.zeros_like(x),
                expected=jnp.zeros_like(x),
                doubt=jnp.array(False),
                weak=jnp.any(free & (low | high)),
            ),
        )

    def trial(self, task: Task) -> Array:
        return task.clip(self._reached)

    def aimed(self, task: Task) -> Self:
        """Turn to the next direction. A conjugate one is down the rest of the gradient, if any."""
        rest = self._free_part(self.rest)
        spent = max_abs(rest) <= 16 * task.eps * max_abs(self._free_part(self.gradient))
        seed = random.fold(jnp.arange(2, dtype=jnp.uint32), self.count)
        other = random.uniform(seed, (task.n,), task.dtype) - 0.5
        other = jnp.where(self.x <= task.lower, jnp.abs(other), other)
        other = jnp.where(self.x >= task.upper, -jnp.abs(other), other)
        wanted = jnp.pad(jnp.where(spent, other, -rest), (0, len(self.basis)))
        direction = self._free_part(self._remainder(wanted))
        stage = self.last.stage
        direction = jnp.where(stage == _Stage.OPPOSITE, -self.last.blend, direction)
        direction = jnp.where(stage >= _Stage.INWARD, self._inward(task), direction)
        direction = jnp.where(stage == _Stage.RELEASE, self.ray.direction, direction)
        ray = _Ray.along(_finite(direction / max_abs(direction)))
        length = jnp.where(stage == _Stage.OPPOSITE, _OPPOSITE, ray.length)
        return self.replace(ray=ray.replace(length=length))

    def tell(self, task: Task, found: Evaluation, slack: Array) -> tuple[Self, Array, Finding]:
        """Take in a probe, and say whether it finished a direction. `slack` counts as no gain."""
        gradient = _finite(found.gradient * self.radius)
        better = found.rank < self.best_fun
        audit = select(better, self.replace(best_x=found.x, best_fun=found.fun), self)
        lower = self.fun - audit.best_fun > slack

        stage = self.last.stage
        single = (stage >= _Stage.OPPOSITE) & (stage < _Stage.RELEASE)
        ray, turned, abandoned = audit._followed(task, found, gradient, slack)
        turned, abandoned = turned | single, abandoned & ~single
        conjugate = turned & (stage == _Stage.CONJUGATE)
        blur = self._blur(task, gradient) + 1e-2 * slack
        audit = select(conjugate, audit._extended(task, gradient, blur), audit)
        done = conjugate & (audit.count >= jnp.minimum(jnp.sum(self.free), len(self.basis)))
        failed = abandoned | (done & ~(audit.sound & audit._is_stationary(task, slack)))

        audit = select(single, audit._compared(task, found, gradient), audit.replace(ray=ray))
        following = jnp.where(stage == _Stage.RELEASE, _Stage.OVER, audit.last.stage + done)
        stage = jnp.where(turned, following, stage).astype(jnp.int32)
        audit = audit.replace(last=audit.last.replace(stage=stage))
        minimum = stage == _Stage.OVER
        return audit, turned, Finding(failed | minimum, minimum, lower)

    def _compared(self, task: Task, found: Evaluation, gradient: Array) -> Self:
        """Take in the opposite or the inward probe, and choose the stage that follows."""
        last, inward = self.last, self._inward(task)
        change = jnp.where(jnp.isfinite(found.fun), gradient - self.gradient, jnp.nan)
        expected = -_OPPOSITE * dot(self.ray.direction, last.expected) / max_abs(last.blend)
        error = jnp.abs(dot(self.ray.direction, change) - expected)
        quadratic = error * self.count < _AGREEMENT * expected
        stage = jnp.where(jnp.any(inward != 0), _Stage.INWARD, _Stage.OVER)
        opposite = last.replace(stage=stage.astype(jnp.int32), doubt=last.doubt | ~quadratic)

        holds = (inward == 0) | (jnp.abs(change) < _AGREEMENT * jnp.abs(self.gradient))
        released = jnp.where(inward * gradient < 0, inward, 0)
        again = (last.stage == _Stage.INWARD) & (jnp.sum(inward != 0) > 1)
        stage = jnp.where(again, _Stage.INWARD_AGAIN, _Stage.OVER)
        stage = jnp.where(jnp.any(released != 0), _Stage.RELEASE, stage)
        inside = last.replace(stage=stage.astype(jnp.int32), weak=last.weak | ~jnp.all(holds))
        return self.replace(
            last=select(last.stage == _Stage.OPPOSITE, opposite, inside),
            ray=self.ray.replace(direction=released),
        )

    def _inward(self, task: Task) -> Array:
        """Return the direction that moves each held variable off its bound, by unequal shares."""
        falling = np.geomspace(1, _LEAST_SHARE, task.n, dtype=task.dtype)
        shares = jnp.where(self.last.stage == _Stage.INWARD, falling, falling[::-1])
        return jnp.where(self.free | (task.width == 0), 0, shares * inward_sign(task, self.x))

    def _followed(
        self, task: Task, found: Evaluation, gradient: Array, slack: Array
    ) -> tuple[_Ray, Array, Array]:
        """Return the ray after a probe, whether it has turned up, and whether it ends the audit."""
        ray = self.ray
        defined = jnp.isfinite(found.fun)
        slope = dot(
            jnp.where(self._reached == task.clip(self._reached), ray.direction, 0), gradient
        )
        lower = self.fun - self.best_fun > slack
        falling = defined & (slope < -self._blur(task, gradient))
        turned = defined & ~falling & ~ray.closing
        # Values that rise where slopes fall mean a jump, or a wrong gradient.
        rise = found.fun - self.best_fun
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
        return ray, turned & ~closing, abandoned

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
        step = self.ray.length * self.ray.direction
        curvature = dot(step, change)
        weight = lax.rsqrt(curvature)
        # A level direction seems curved by its error, of about the relative radius.
        spurious = 30 * relative_radius(task) * dot(jnp.abs(step), jnp.abs(change))
        return self.replace(
            last=self.last.replace(
                blend=self.last.blend + _finite(weight * step),
                expected=self.last.expected + _finite(weight * change),
                doubt=self.last.doubt | ~(curvature > spurious),
            ),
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
