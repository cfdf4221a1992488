"""BFGS with bounds."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot, max_abs
from ..._backend.pool import select
from ..._model.task import Evaluation, Task
from .base import LocalState, free_gradient, local_scale, resolution, verdict
from .secant import secant_correction
from .verified import Verified, VerifiedState

_ARMIJO = 1e-4


class _State(VerifiedState):
    """`inverse`, `direction` and `reach` are in units of `scale`, so that units do not matter."""

    inverse: Array
    direction: Array
    length: Array
    reach: Array
    calm: Array
    fresh: Array


class BFGS(Verified):
    """The BFGS quasi-Newton method, projected onto the bounds.

    It finds a local minimum of a smooth function, from `x0` or else the centre of the box. Bounds
    are optional and may be infinite. Steps backtrack until Armijo's condition holds, and NaN
    shortens a step. Powell's damping keeps the inverse Hessian positive definite. The method stops
    after two steps in a row that change neither `x` nor `fun` by a meaningful amount, a rule that
    does not depend on the units of either. It stores an n by n matrix.

    Args:
        xtol: The relative change in `x` that counts as none. The default is 1e-10 in float64 and
            2e-6 in float32.
        verify: Whether to probe around the last point before claiming a minimum, for about n more
            evaluations. Without it, a kink or a saddle can pass for one. A new value recompiles.

    Reference: Takahashi (2007), chapter 6.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.BFGS(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    xtol: Any = None

    dense: ClassVar = True
    ranges: ClassVar = {"xtol": (0, 1)}

    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        return _State(
            **LocalState.at(x),
            check=None,
            gradient=jnp.zeros_like(x),
            scale=local_scale(task, x),
            inverse=jnp.zeros((task.n, task.n), x.dtype),
            direction=jnp.zeros_like(x),
            length=jnp.ones((), x.dtype),
            reach=reach,
            calm=jnp.int32(0),
            fresh=jnp.array(True),
        )

    def descend(self, task: Task, state: _State, found: Evaluation) -> _State:
        move = found.x - state.x
        free, old = free_gradient(task, state.x, state.gradient)
        new = jnp.where(free & jnp.isfinite(found.gradient), found.gradient, 0)
        slope, end_slope = dot(old, move), dot(new, move)
        gain, noise = state.fun - found.rank, 4 * task.eps * jnp.abs(state.fun)
        # Where rounding hides the gain, the slope at the far end still shows it.
        accepted = (found.rank < jnp.inf) & (
            ~state.started
            | ((slope < 0) & (gain >= -_ARMIJO * slope))
            | ((slope <= 0) & (gain >= -noise) & (end_slope <= -0.8 * slope))
        )
        tiny = resolution(task, state.x, state.scale, self.xtol)
        short = jnp.all(jnp.abs(move) <= tiny)

        # A short step shows convergence only if it was long enough to flatten the function.
        flattened = max_abs(new * state.scale) < 0.7 * max_abs(old * state.scale)
        flattened |= jnp.all(jnp.abs(move) <= 4 * task.eps * jnp.abs(state.x)) & (end_slope > 0)
        calm = jnp.where(short | (gain <= noise), state.calm + flattened, 0)
        step = move / jnp.where(state.scale > 0, state.scale, 1)
        moved = state.replace(
            x=found.x,
            fun=found.fun,
            gradient=found.gradient,
            inverse=_update(state, step, old * state.scale, new * state.scale),
            reach=jnp.where(slope < 0, 4 * max_abs(step), state.reach),
            calm=jnp.where(state.started, calm, 0),
            fresh=state.fresh & ~(slope < 0),
            nit=state.nit + state.started,
        )

        # The search has failed when even a negligible step is refused. If the model promised next
        # to nothing, this is a minimum; otherwise the model gets one fresh start.
        failed = ~accepted & short
        full = state.direction * state.scale
        settled = (-dot(old, full) <= task.eps**0.5 * jnp.abs(state.fun)) | jnp.all(
            jnp.abs(full) <= 1e3 * tiny
        )
        parabola = jnp.where(jnp.isfinite(gain) & (slope < 0), 0.5 * slope / (gain + slope), 0.25)
        shortened = state.replace(length=state.length * jnp.clip(parabola, 0.1, 0.5))

        aimed, stationary = _aim(task, select(accepted, moved, state), failed)
        result = select(accepted | failed, aimed, shortened)
        converged = stationary | (result.calm >= 2) | (failed & settled)
        return result.replace(
            trial=task.clip(result.x + result.length * result.direction * result.scale),
            status=verdict(task, result, result.gradient, converged, failed & state.fresh),
        )


def _update(state: _State, step: Array, old: Array, new: Array) -> Array:
    """Return the inverse Hessian after a step, given the scaled gradients at its two ends."""
    # Powell's damping: where the function bends too little, pretend to a fifth of the curvature
    # of the model. The next step along this line is then up to five times as long.
    modelled = -state.length * old
    change = new - old
    bend, least = dot(step, change), 0.2 * dot(step, modelled)
    blend = change + modelled * 0.2 * (1 - bend / least)
    change = jnp.where(bend >= least, change, jnp.where(bend > 0, blend, 0.2 * modelled))
    bend = dot(step, change)

    image = dot(state.inverse, change)
    ratio = bend / dot(change, image)
    # BFGS is quick to correct a matrix that is too large and slow to correct one that is too
    # small, so after the first step it is only ever scaled up.
    factor = jnp.where(state.fresh, ratio, jnp.clip(ratio, 1, 10))
    updated = factor * state.inverse + secant_correction(step, change, factor * image, phi=1)
    # A step that rounded to nothing calls for a much longer one.
    return jnp.where(bend > 0, updated, 16 * state.inverse)


def _aim(task: Task, state: _State, restart: Array) -> tuple[_State, Array]:
    """Choose the next direction, and say whether the free gradient is zero."""
    free, gradient = free_gradient(task, state.x, state.gradient)
    gradient = gradient * state.scale
    direction = jnp.where(free, -dot(state.inverse, gradient), 0)
    size, limit = max_abs(direction), jnp.maximum(state.reach, 0.1)
    restart |= ~((dot(direction, gradient) < 0) & (size < 1e4 * limit))
    steepest = max_abs(gradient)
    diagonal = state.reach / steepest
    return state.replace(
        inverse=jnp.where(restart, diagonal * jnp.eye(task.n, dtype=task.dtype), state.inverse),
        direction=jnp.where(restart, -diagonal * gradient, direction),
        length=jnp.where(restart, 1, jnp.minimum(1, limit / size)),
        fresh=state.fresh | restart,
    ), ~(diagonal < jnp.inf)
