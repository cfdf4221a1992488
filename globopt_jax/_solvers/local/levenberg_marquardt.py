"""Levenberg-Marquardt with bounds."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.control import repeat_while
from ..._backend.elimination import solve_positive
from ..._backend.linalg import dot, gram, max_abs, outer
from ..._backend.pool import select
from ..._backend.record import Record
from ..._model.task import Evaluation, Need, Task
from .base import LocalState, free_gradient, local_scale, resolution, verdict
from .verified import Verified, VerifiedState

# How many steps may follow an uphill one before it is taken back.
_CORRECTIONS = 2
# How often a step is solved for, each time with more variables pinned to their bounds.
_SOLVES = 3


class _Quadratic(Record):
    """Near `x` the sum is `fun + 2 * gradient @ d + d @ curvature @ d`, for `d` in local scales."""

    x: Array
    fun: Array
    gradient: Array
    curvature: Array


class _State(VerifiedState):
    """`gradient` is that of the `_Quadratic`."""

    curvature: Array
    hidden: Array
    """An estimate of the curvature that Gauss-Newton leaves out."""
    reach: Array
    promised: Array
    """The gain that the model at `x` predicted for its step."""
    felt: Array
    """The reach below which damping would have shortened that step."""
    retreat: Array
    uphill: Array
    """The value at the latest point of an excursion above `fun`."""
    corrections: Array


class LevenbergMarquardt(Verified):
    """The Levenberg-Marquardt method for a `LeastSquares` problem, projected onto the bounds.

    It finds a local minimum of smooth residuals, from `x0` or else the centre of the box. Bounds
    are optional and may be infinite. The damping is proportional to the gradient, so a step stays
    within a trusted reach on a plateau and becomes the Gauss-Newton step near a minimum. An uphill
    step gets two more to come down again, which speeds up curved valleys, and a secant estimate
    supplies the curvature that large residuals add. It solves the normal equations, so in float32
    an ill-conditioned fit converges slowly.

    Args:
        ftol: Stop when the model promises less than this fraction of `fun`. The default is 1e-14
            in float64 and 6e-7 in float32.
        xtol: Stop when a step changes `x` by less than this relative amount. The default is 1e-10
            in float64 and 2e-6 in float32.
        verify: Whether to probe around the last point before claiming a minimum, for about n more
            evaluations. Without it, a kink or a saddle can pass for one. A new value recompiles.

    Reference: Levenberg (1944) and Marquardt (1963).

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> t = jnp.arange(5.0)
    >>> problem = go.LeastSquares(lambda x: x[0] * jnp.exp(-x[1] * t) - 2 * 0.5**t)
    >>> x = go.minimize(problem, go.LevenbergMarquardt(), x0=[1, 1]).x
    >>> [round(v, 3) for v in x.tolist()]
    [2.0, 0.693]
    """

    ftol: Any = None
    xtol: Any = None

    dense: ClassVar = True
    ranges: ClassVar = {"ftol": (0, 1), "xtol": (0, 1)}

    def prepare(self, task: Task, max_evals: int) -> Self:
        if not task.least_squares:
            raise ValueError(
                "LevenbergMarquardt needs residuals. State the problem as LeastSquares, "
                "or use BFGS()."
            )
        return super().prepare(task, max_evals)

    def need(self, task: Task) -> Need:
        return Need.JACOBIAN

    def _ftol(self, task: Task) -> Any:
        return task.eps**0.9 if self.ftol is None else self.ftol

    def gradient(self, state: _State) -> Array:
        return 2 * state.gradient / _unit(state.scale)

    def slack(self, task: Task, state: _State) -> Array:
        return super().slack(task, state) + 2 * self._ftol(task) * state.fun

    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        zero = jnp.zeros((), x.dtype)
        return _State(
            **LocalState.at(x),
            check=None,
            scale=local_scale(task, x),
            gradient=jnp.zeros_like(x),
            curvature=jnp.zeros((task.n, task.n), x.dtype),
            hidden=jnp.zeros((task.n, task.n), x.dtype),
            reach=4 * reach,
            promised=zero,
            felt=zero,
            retreat=zero + 2,
            uphill=zero,
            corrections=jnp.int32(0),
        )

    def descend(self, task: Task, state: _State, found: Evaluation) -> _State:
        slopes = found.jacobian.T * state.scale[:, None]
        here = _Quadratic(found.x, found.fun, 0.5 * found.gradient * state.scale, gram(slopes))
        gain = state.fun - found.rank
        accepted = gain > 0
        # A long step along a curved valley lands on its wall. The next one usually comes down
        # further along the floor, so try it before giving up the distance gained.
        descending = (state.corrections == 0) | (-gain < 0.1 * (state.uphill - state.fun))
        meaningful = state.promised > task.eps**0.5 * state.fun
        correcting = (
            ~accepted
            & (found.rank < jnp.inf)
            & (state.corrections < _CORRECTIONS)
            & descending
            & meaningful
        )

        quality = jnp.where(state.promised > 0, gain / state.promised, 0)
        growth = 1 / jnp.clip(1 - (2 * quality - 1) ** 3, 1 / 8, 2)
        moved = state.replace(
            **vars(here),
            hidden=_hidden_curvature(state, here),
            reach=jnp.where(state.started, jnp.minimum(state.reach * growth, 1e12), state.reach),
            retreat=jnp.full_like(state.retreat, 2),
            nit=state.nit + state.started,
        )
        refused = state.replace(
            reach=jnp.minimum(state.reach, 2 * state.felt) / state.retreat,
            retreat=2 * state.retreat,
        )
        state = select(accepted, moved, select(correcting, state, refused))
        model = select(
            correcting, here, _Quadratic(state.x, state.fun, state.gradient, state.curvature)
        )
        model = model.replace(curvature=model.curvature + state.hidden)
        trial, step, hoped = _propose(task, model, state.scale, state.reach)

        tiny = resolution(task, state.x, state.scale, self.xtol)
        # A short step is no sign of convergence while it still removes most of the sum.
        short = jnp.all(jnp.abs(step * state.scale) <= tiny) & ~(gain > state.fun)
        settled = ~correcting & (short | (hoped <= self._ftol(task) * state.fun))
        stuck = (~correcting & ~jnp.isfinite(hoped)) | (settled & ~(found.rank < jnp.inf))

        promised, felt = _assess(task, model, (trial - model.x) / _unit(state.scale))
        return state.replace(
            trial=jnp.where(jnp.isfinite(hoped), trial, state.x),
            promised=jnp.where(correcting, state.promised, promised),
            felt=jnp.where(correcting, state.felt, felt),
            uphill=found.fun,
            corrections=jnp.where(correcting, state.corrections + 1, 0),
            status=verdict(task, state, state.gradient, settled & ~stuck, stuck),
        )


def _unit(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def _hidden_curvature(state: _State, here: _Quadratic) -> Array:
    """Update the estimate from the change of the gradient, keeping it positive semidefinite.

    With large residuals, Gauss-Newton overshoots along some directions. Damping alone would cure
    that by slowing every direction down.
    """
    step = (here.x - state.x) / _unit(state.scale)
    hidden = state.hidden * jnp.minimum(here.fun / state.fun, 1)
    learnt = dot(hidden, step)
    expected = 0.5 * dot(state.curvature + here.curvature, step) + learnt
    missed = here.gradient - state.gradient - expected
    shortfall = dot(missed, step)
    raised = hidden + outer(missed / shortfall, missed)
    lowered = hidden * jnp.clip(1 + shortfall / dot(learnt, step), 0.25, 1)
    slow = here.fun > 0.8 * state.fun
    hidden = jnp.where(slow & (shortfall > 0.3 * dot(expected, step)), raised, lowered)
    return jnp.where(jnp.isfinite(hidden), hidden, 0)


def _free_part(task: Task, model: _Quadratic) -> tuple[Array, Array, Array]:
    """Return the free coordinates, with the gradient and the curvature along them."""
    free, gradient = free_gradient(task, model.x, model.gradient)
    return free, gradient, jnp.where(free[:, None] & free, model.curvature, 0)


def _assess(task: Task, model: _Quadratic, step: Array) -> tuple[Array, Array]:
    """Return the gain predicted for a step, and the reach whose damping equals its curvature."""
    _, gradient, curvature = _free_part(task, model)
    bend = dot(step, dot(curvature, step))
    felt = max_abs(gradient) * dot(step, step) / bend
    return -2 * dot(gradient, step) - bend, jnp.where(felt > 0, felt, jnp.inf)


def _propose(
    task: Task, model: _Quadratic, scale: Array, reach: Array
) -> tuple[Array, Array, Array]:
    """Return the next trial, then the step that ignores the bounds and the gain it predicts."""
    free, gradient, curvature = _free_part(task, model)
    diagonal = jnp.eye(task.n, dtype=bool)
    # The floor keeps the system positive definite in spite of rounding.
    damping = max_abs(gradient) / reach + 2 * task.eps * curvature
    damping = jnp.where(diagonal, jnp.where(damping > 0, damping, 1), 0)

    def solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Solve for the coordinates still free, then pin those that leave the box."""
        passes, free, trial, first, _ = carry
        pinned = jnp.where(free, 0, (trial - model.x) / _unit(scale))
        matrix = jnp.where(free[:, None] & free, curvature, 0) + damping
        step = solve_positive(matrix, jnp.where(free, -gradient - dot(curvature, pinned), 0))
        wanted = jnp.where(free, model.x + step * scale, trial)
        outside = (wanted < task.lower) | (wanted > task.upper)
        first = jnp.where(passes == 0, step, first)
        return passes + 1, free & ~outside, task.clip(wanted), first, outside.any()

    _, _, trial, step, _ = repeat_while(
        lambda carry: carry[-1] & (carry[0] < _SOLVES),
        solve,
        (jnp.int32(0), free, model.x, jnp.zeros_like(model.x), jnp.array(True)),
        most=_SOLVES,
    )
    return trial, step, -dot(step, 2 * gradient + dot(curvature, step))
