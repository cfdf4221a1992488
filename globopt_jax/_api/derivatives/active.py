"""Which bounds, constraints and kinks hold a solution in place."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.linalg import max_abs
from ..._backend.quadratic import solve_quadratic
from ..._backend.record import Record
from ..._model.task import Task
from ..._solvers.local.base import local_scale
from .kinks import Kinks

# How far, in units of the scale, an inexact solution may lie from what holds it.
_REACH = 1e-2


def jacobian_of(task: Task) -> Callable[..., Any]:
    """Return the mode of differentiation that the task's functions allow."""
    functions = (f for f in (task.objective, task.ineq, task.eq) if f is not None)
    # A loop of unknown length has no reverse derivative, and a custom reverse rule no forward one.
    return jax.jacfwd if any("while" in f.trace.primitives for f in functions) else jax.jacrev


class ActiveSet(Record):
    """The smooth problem with equalities alone that has the same solution nearby.

    `scale` is 0 for a variable that is held. `weights` is 0 for a constraint or kink that is not
    active, and gives the others gradients of unit size.
    """

    scale: Array
    at_lower: Array
    at_upper: Array
    inward: Array
    weights: Array
    kinks: Kinks

    @classmethod
    def at(cls, task: Task, x: Array) -> Self:
        """Find what a short step of projected descent from `x` would run into.

        A tolerance on the constraints would miss those that a solver stopped short of, and would
        take in those that are near a free minimum by chance.
        """
        continuous = ~np.array(task.integer or [False] * task.n)
        wide = local_scale(task, x)
        scale = jnp.minimum(wide, jnp.abs(x) + 0.1 * wide) * continuous
        # Just inside a bound, the derivatives of such terms as sqrt(x) and x*log(x) are finite.
        nudge = jnp.maximum(task.eps * jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.25 * scale)
        inward = nudge * ((x <= task.lower) * 1.0 - (x >= task.upper)).astype(x.dtype) * continuous
        x = x + inward

        jacobian, (m, equalities) = jacobian_of(task), task.constraint_counts
        values, slopes = task.guarded_values(x), jacobian(task.guarded_values)(x)
        is_inequality = np.arange(m + equalities) < m
        near = ~is_inequality | (-values[1:] <= _REACH * _sizes(slopes[1:] * scale))
        kinks, normals = Kinks.at(task, x, scale, jnp.append(True, near), jacobian)

        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        rows = jnp.concatenate([slopes[1:], normals])
        sizes = _sizes(rows * scale)
        weights = jnp.where(sizes > 0, 1 / sizes, 0)
        room = jnp.where(is_inequality, jnp.maximum(-values[1:], 0), 0)
        room = jnp.append(room, jnp.zeros(len(normals), x.dtype)) * weights
        one_sided = np.append(is_inequality, np.zeros(len(normals), bool))

        gradient, unit = slopes[0] * scale, jnp.where(scale > 0, scale, 1)
        fun = (lambda x: task.guarded_values(x)[0]) if task.objective.trace.integrates else task.fun
        bend = jnp.abs(jnp.diag(jacobian(jacobian(fun))(x))) * scale**2
        metric = jnp.maximum(jnp.where(bend < jnp.inf, bend, 0), jnp.abs(gradient) / _REACH)
        # A variable that the objective ignores must not slide far along a curved constraint.
        floor = max_abs(gradient) * jnp.where(jnp.any(weights > 0), 1, task.eps)
        metric = jnp.maximum(metric, jnp.where(floor > 0, floor, 1))
        _, duals = solve_quadratic(
            jnp.diag(metric**-0.5),
            gradient,
            jnp.concatenate([weights[:, None] * rows * scale, jnp.eye(task.n, dtype=x.dtype)]),
            jnp.append(jnp.where(one_sided, -jnp.inf, room), (task.lower - x) / unit),
            jnp.append(room, (task.upper - x) / unit),
        )
        duals, pressure = jnp.split(duals, [len(rows)])
        # A fixed variable follows the bound that it presses on.
        pull = slopes[0] + jnp.sum((duals * weights)[:, None] * rows, axis=0)
        pressure = jnp.where(task.width == 0, jnp.where(pull >= 0, -1, 1), pressure) * continuous
        return cls(
            scale=jnp.where(pressure == 0, scale, 0),
            at_lower=pressure < 0,
            at_upper=pressure > 0,
            inward=inward,
            weights=jnp.where(one_sided & (duals <= 0), 0, weights),
            kinks=kinks,
        )

    def point(self, x: Array, step: Array, task: Task, moved: Task) -> Array:
        """Return `x` after a step in the free variables, with the held ones on moved bounds."""
        carried = jnp.where(self.at_lower, moved.lower - task.lower, 0)
        carried += jnp.where(self.at_upper, moved.upper - task.upper, 0)
        return x + self.inward + carried + jnp.where(self.scale > 0, self.scale * step, 0)

    def outputs(self, task: Task, x: Array) -> Array:
        """Return the objective, and then the weighted constraints and kinks."""
        values = task.guarded_values(x)
        rows = jnp.concatenate([values[1:], self.kinks.values(task, x)])
        return jnp.append(values[0], jnp.where(self.weights > 0, self.weights * rows, 0))


def _sizes(rows: Array) -> Array:
    return jnp.max(jnp.abs(rows), axis=1)
