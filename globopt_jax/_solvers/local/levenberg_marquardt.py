"""Levenberg-Marquardt with bounds."""

import enum
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import diagonal, dot, max_abs, outer
from ..._backend.pool import select
from ..._model.task import Evaluation, Need, Task
from .base import LocalState, local_scale, resolution, verdict
from .gauss_newton import Model, unit
from .verified import Verified, VerifiedState

# How many steps may follow an uphill one before it is taken back.
_CORRECTIONS = 2
# How many times its own rounding a gain must be to count as real.
_MEASURABLE = 8


class _Stage(enum.IntEnum):
    """Whether a negligible step can be believed. Damping or rounding may hide a long valley."""

    DUE = 0
    UNDER_WAY = 1
    """The trial is `x` again, to factor its Jacobian and take the step that damping held back."""
    DONE = 2


class _State(VerifiedState):
    """`gradient`, `curvature`, `root` and `factored` are those of the `Model` at `x`."""

    curvature: Array
    root: Array
    factored: Array
    factoring: Array
    """The normal equations have proved too coarse, so Jacobians are factored from now on."""
    valley_check: Array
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
    supplies the curvature that large residuals add. Once the normal equations prove too coarse, as
    with time stamps for x, it factors the Jacobian by Gram-Schmidt instead. That serves up to a
    condition number of about 1e13, or 1e5 in float32.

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
        return 2 * state.gradient / unit(state.scale)

    def slack(self, task: Task, state: _State) -> Array:
        blur = _model(state).rounding(task, state.scale)
        return super().slack(task, state) + 2 * self._ftol(task) * state.fun + blur

    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        zero = jnp.zeros((), x.dtype)
        return _State(
            **LocalState.at(x),
            check=None,
            scale=local_scale(task, x),
            gradient=jnp.zeros_like(x),
            curvature=jnp.zeros((task.n, task.n), x.dtype),
            root=jnp.zeros((task.n, task.n), x.dtype),
            factored=jnp.array(False),
            factoring=jnp.array(False),
            valley_check=jnp.int32(_Stage.DUE),
            hidden=jnp.zeros((task.n, task.n), x.dtype),
            reach=4 * reach,
            promised=zero,
            felt=zero,
            retreat=zero + 2,
            uphill=zero,
            corrections=jnp.int32(0),
        )

    def descend(self, task: Task, state: _State, found: Evaluation) -> _State:
        here = Model.of(found, state.scale, state.factoring)
        gain = state.fun - found.rank
        checking = state.valley_check == _Stage.UNDER_WAY
        accepted = (gain > 0) | (checking & (found.rank < jnp.inf))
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
        longest = task.eps**-4  # Only so that the reach stays finite.
        grown = jnp.minimum(state.reach * growth, longest)
        moved = state.replace(
            **vars(here),
            hidden=_hidden_curvature(task, state, here),
            reach=jnp.where(state.started, grown, state.reach),
            retreat=jnp.full_like(state.retreat, 2),
            nit=state.nit + (state.started & ~checking),
        )
        refused = state.replace(
            reach=jnp.minimum(state.reach, 2 * state.felt) / state.retreat,
            retreat=2 * state.retreat,
        )
        state = select(accepted, moved, select(correcting, state, refused))
        model = select(correcting, here, _model(state))
        negligible = self._ftol(task) * state.fun
        measurable = negligible + _MEASURABLE * _model(state).rounding(task, state.scale)
        proposal = model.propose(task, state.hidden, state.scale, state.reach, measurable)
        hoped = proposal.hoped

        tiny = resolution(task, state.x, state.scale, self.xtol)
        # A short step is no sign of convergence while it still removes most of the sum. Nor is it
        # while the sum keeps falling, where x is far from zero, as a time stamp is.
        falling = accepted & (hoped > task.eps**0.5 * state.fun + measurable) & (self.xtol is None)
        short = jnp.all(jnp.abs(proposal.step * state.scale) <= tiny)
        short &= ~(gain > state.fun) & ~falling

        # The reach at which damping no longer hides a measurable gain anywhere in the box.
        span = jnp.minimum(max_abs(task.width / unit(state.scale)), 1 / task.eps)
        whole_reach = proposal.steepness * span**2 / measurable
        doubtful = proposal.ill_conditioned | (proposal.damped & (whole_reach > 16 * state.reach))
        slight = ~correcting & (short | ~(hoped > measurable))
        due = (state.valley_check == _Stage.DUE) | (gain > 4 * measurable)
        check = slight & due & doubtful & (state.fun > 0) & state.started

        settled = ~correcting & ~check & (short | (hoped <= negligible))
        stuck = (~correcting & ~check & ~jnp.isfinite(hoped)) | (settled & ~(found.rank < jnp.inf))
        stage = jnp.where(due & ~slight, _Stage.DUE, _Stage.DONE)
        return state.replace(
            trial=jnp.where(jnp.isfinite(hoped) & ~check, proposal.trial, state.x),
            reach=jnp.where(check, jnp.clip(whole_reach, state.reach, longest), state.reach),
            factoring=state.factoring | check | proposal.ill_conditioned,
            valley_check=jnp.where(check, _Stage.UNDER_WAY, stage).astype(jnp.int32),
            promised=jnp.where(correcting, state.promised, proposal.promised),
            felt=jnp.where(correcting, state.felt, proposal.felt),
            uphill=found.fun,
            corrections=jnp.where(correcting, state.corrections + 1, 0),
            status=verdict(task, state, state.gradient, settled & ~stuck, stuck),
        )


def _model(state: _State) -> Model:
    return Model(state.x, state.fun, state.gradient, state.curvature, state.root, state.factored)


def _hidden_curvature(task: Task, state: _State, here: Model) -> Array:
    """Update the estimate from the change of the gradient, keeping it positive semidefinite.

    With large residuals, Gauss-Newton overshoots along some directions. Damping alone would cure
    that by slowing every direction down.
    """
    step = (here.x - state.x) / unit(state.scale)
    hidden = state.hidden * jnp.minimum(here.fun / state.fun, 1)
    learnt = dot(hidden, step)
    expected = 0.5 * (_model(state).times(step) + here.times(step)) + learnt
    missed = here.gradient - state.gradient - expected
    shortfall, bend = dot(missed, step), dot(expected, step)
    raised = hidden + outer(missed / shortfall, missed)
    # Along a narrow valley, the rounding of the estimate can exceed all real curvature.
    resolved = 16 * task.eps * dot(diagonal(hidden), step**2) < bend
    lowered = hidden * jnp.where(resolved, jnp.clip(1 + shortfall / dot(learnt, step), 0.25, 1), 0)
    slow = here.fun > 0.8 * state.fun
    hidden = jnp.where(slow & (shortfall > 0.3 * bend), raised, lowered)
    return jnp.where(jnp.isfinite(hidden), hidden, 0)
