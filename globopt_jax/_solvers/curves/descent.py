"""One step of a descent: variable projection, with Levenberg-Marquardt steps within bounds.

At each trial the linear parameters are solved for. The step then comes from the whole Jacobian with
only the nonlinear parameters damped, which is the method of Kaufman (1975). Other losses than the
square are reweighted at each step. Nothing here depends on the model's formula.
"""

import enum
import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.least_squares import (
    DEPENDENT,
    Limits,
    column_sizes,
    factor,
    limited_step,
    times,
    total,
)
from ..._backend.linalg import combine, dot
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._engine.blocks import each
from . import losses
from .columns import Expansion, coefficients, jacobian
from .records import Values
from .samples import Samples
from .structure import Form

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-24, 1e12
# A descent has converged once a step promises less than this share of the cost.
# One that takes many steps converges only linearly, and is then further from its end.
_TOLERANCE, _SLOW_TOLERANCE, _SLOW_STEPS = 1e-10, 1e-13, 6
# It is given up once a step promises less than this share of what it lacks to be the best.
_HOPELESS = 1e-2
# Two points are one minimum if they are within this many squared standard errors.
SAME = 0.25
# A descent so near the best is ended unless it promises to beat it by this many variances.
_NO_BETTER = 1e-3
# A robust loss counts as at least this curved, relative to reweighted least squares.
_LEAST_CURVATURE = 0.1


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    """At a minimum, or as near to a worse one than the best as is worth knowing."""
    MERGED = 2
    """On its way to the best minimum known."""
    EXHAUSTED = 3
    UNDEFINED = 4


class Space(Record):
    """How the parameters move. A `span` is the width of a range, on its own scale."""

    logarithmic: Values
    spans: Values
    form: Form = static()


class Goal(Record):
    """What one descent is to do.

    Attributes:
        keeps_order: Whether the ties of the form hold.
        best, best_cost: The best minimum that earlier descents found.
    """

    lower: Values
    upper: Values
    keeps_order: Values
    best: Values
    best_cost: Values
    max_steps: Values


class Descent(Record):
    """The state of a descent.

    Attributes:
        params, cost: The best point so far.
        triangle: The QR factor of the Jacobian there, beside the rotated residuals.
        blur: How far rounding alone moves the cost there.
        trial, promise: The next point, and the fall in cost that it should bring.
        stiffness: The largest effect so far of each parameter, which scales its damping.
    """

    params: Values
    cost: Values
    triangle: Values
    blur: Values
    trial: Values
    promise: Values
    damping: Values
    stiffness: Values
    steps: Values
    outcome: Values


class _Solution(NamedTuple):
    """A trial with its linear parameters solved for. `size` is the weighted curve's length."""

    params: Array
    cost: Array
    triangle: Array
    size: Array


def begin(xp: ModuleType, form: Form, starts: Values, where: Values) -> Descent:
    count, n = starts.shape
    full = lambda value, *shape: xp.full((count, *shape), value, starts.dtype)
    return Descent(
        params=starts.copy(),
        cost=full(np.inf),
        triangle=full(0, form.height, n + 1),
        blur=full(0),
        trial=starts.copy(),
        promise=full(0),
        damping=full(_FIRST_DAMPING),
        stiffness=full(0, n),
        steps=xp.zeros(count, np.int32),
        outcome=xp.where(where, Outcome.RUNNING.value, Outcome.UNDEFINED.value).astype(np.int32),
    )


def rough_variance(xp: ModuleType, form: Form, samples: Samples, cost: Values) -> Values:
    """Return the rise in cost that one standard error brings, well enough to steer a search."""
    if form.loss == "poisson":
        return xp.ones_like(cost)
    variance = cost / xp.maximum(samples.used - form.n, 1)
    if form.loss in losses.ROBUST:
        variance = xp.minimum(variance, samples.scale**2)
    return xp.maximum(variance, (DEPENDENT * np.finfo(cost.dtype).eps) ** 2)


@functools.partial(jax.jit, donate_argnames="state")
def advance(
    space: Space, state: Descent, expansion: Expansion, samples: Samples, goal: Goal, active: Array
) -> tuple[Descent, Array]:
    """Judge each trial, given the expansion at it, and propose the next. Also flag who goes on."""
    state = each(
        lambda row: _advance(space, *row), (state, expansion, samples, goal), active, state
    )
    return state, active & (state.outcome == Outcome.RUNNING)


def _advance(
    space: Space, state: Descent, expansion: Expansion, samples: Samples, goal: Goal
) -> Descent:
    form = space.form
    solve = _solve_squares if form.loss == "squared" else _solve_reweighted
    params, cost, triangle, size = solve(form, state, expansion, samples, goal)
    eps = jnp.finfo(cost.dtype).eps
    blur = eps * (4 * cost + 4 * size * jnp.sqrt(cost / samples.used) + 16 * eps * size**2)
    improved = cost < state.cost
    moved = state.replace(params=params, cost=cost, triangle=triangle, blur=blur)

    # The rule of Nielsen (1999), with a quicker fall.
    ratio = jnp.minimum((state.cost - cost) / state.promise, 1)
    change = jnp.where(improved, jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3), 8)
    damping = state.damping * jnp.where(state.steps > 0, change, 1)
    damping = jnp.where(improved, damping, jnp.maximum(damping, 1e-6))
    state = select(improved, moved, state).replace(damping=damping, steps=state.steps + 1)
    return _propose(space, state, samples, goal, improved)


def _limits(form: Form, params: Array, lower: Values, upper: Values, goal: Goal) -> Limits:
    """Return the limits of a step in as many leading parameters as there are bounds."""
    first, second = np.array(form.ties, int).reshape(-1, 2).T
    eye = np.eye(form.n, len(lower), dtype=params.dtype)
    gaps = jnp.where(goal.keeps_order, params[second] - params[first], jnp.inf)
    return Limits(jnp.asarray(lower), jnp.asarray(upper), eye[first] - eye[second], gaps)


def _admit(form: Form, params: Array, goal: Goal) -> Array:
    """Undo what rounding has done to the bounds and the order."""
    params = jnp.clip(params, goal.lower, goal.upper)
    for first, second in form.ties:
        raised = goal.keeps_order & (jnp.arange(form.n) == second)
        params = jnp.where(raised, jnp.maximum(params[first], params), params)
    return params


def _stepped(params: Array, moved: Array, step: Array, limits: Limits, goal: Goal) -> Array:
    """Return `moved`, but exactly the bound where the step meets one."""
    count = len(step)
    moved = jnp.where(step <= limits.lower, goal.lower[:count], moved)
    moved = jnp.where(step >= limits.upper, goal.upper[:count], moved)
    return jnp.concatenate([moved, params[count:]])


def _projected(form: Form, params: Array, triangle: Array, goal: Goal) -> Array:
    """Solve for the linear parameters, given their columns and the residuals as a triangle."""
    count = form.linear
    ridge = jnp.finfo(params.dtype).eps * column_sizes(triangle)
    limits = _limits(
        form, params, (goal.lower - params)[:count], (goal.upper - params)[:count], goal
    )
    step = limited_step(triangle, ridge, limits, hold=False)
    return _admit(form, _stepped(params, params[:count] + step, step, limits, goal), goal)


def _solve_squares(
    form: Form, state: Descent, expansion: Expansion, samples: Samples, goal: Goal
) -> _Solution:
    """One factorization of all the rows leaves only small algebra."""
    weights, params = samples.weights, jnp.asarray(state.trial)
    blocks = (jnp.where(weights > 0, block * weights, 0) for block in (*expansion, samples.y[None]))
    rows = factor(*blocks)[0].T
    columns, slopes, y = rows[: form.columns], rows[form.columns : -1], rows[-1]
    residuals = lambda params: combine(coefficients(form, params), columns) - y
    if count := form.linear:
        triangle = jnp.concatenate([columns[:count], residuals(params)[None]]).T[:count]
        params = _projected(form, params, triangle, goal)
    left = residuals(params)
    triangle = jnp.concatenate([jacobian(form, (columns, slopes), params), left[None]]).T[:-1]
    return _Solution(params, dot(left, left), triangle, jnp.sqrt(dot(y, y)))


def _solve_reweighted(
    form: Form, state: Descent, expansion: Expansion, samples: Samples, goal: Goal
) -> _Solution:
    columns, slopes = (jnp.where(samples.weights > 0, part, 0) for part in expansion)
    compared = lambda values: (form.loss, samples.scale, values, samples.y, samples.weights)

    def judged(params: Array) -> tuple[Array, Array, Array]:
        values = combine(coefficients(form, params), columns)
        return params, values, total(losses.relaxed_terms(*compared(values)))

    before = params, values, cost = judged(jnp.asarray(state.trial))
    if form.linear:
        weights = jnp.where(
            state.steps > 0, losses.reweighted(*compared(values)), samples.guiding_weights
        )
        triangle, _ = factor(
            columns[: form.linear] * weights, ((values - samples.y) * weights)[None]
        )
        after = judged(_projected(form, params, triangle[:-1], goal))
        # Reweighted least squares need not lower a Poisson deviance.
        params, values, cost = select(cost < after[2], before, after)
    weights = losses.reweighted(*compared(values))
    target, weighted = weights * (values - samples.y), weights * values
    if form.loss in losses.ROBUST:
        share = jnp.sqrt(jnp.maximum(losses.curvature(*compared(values)), _LEAST_CURVATURE))
        weights, target = weights * share, target / share
    triangle, _ = factor(jacobian(form, (columns, slopes), params) * weights, target[None])
    return _Solution(params, cost, triangle[:-1], jnp.sqrt(times(weighted, weighted)))


def _propose(
    space: Space, state: Descent, samples: Samples, goal: Goal, improved: Array
) -> Descent:
    form, params, triangle = space.form, jnp.asarray(state.params), jnp.asarray(state.triangle)
    matrix, residuals = triangle[:, :-1], triangle[:, -1]
    index, eps = np.arange(form.n), jnp.finfo(params.dtype).eps
    is_linear = index < form.linear

    # A parameter is damped by the effect that the linear ones cannot take over. One of hardly any
    # effect is damped enough to stay within its range.
    units = jnp.where(space.logarithmic, params, 1)
    row = np.arange(len(matrix))[:, None]
    own_rows = (row >= form.linear) | (row == index)
    effects = jnp.max(jnp.abs(jnp.where(own_rows, matrix, 0)), axis=0)
    stiffness = jnp.maximum(effects * units, state.stiffness / 2)
    least = jnp.where(is_linear, 0, jnp.sqrt(state.cost) / space.spans)
    damping = jnp.sqrt(state.damping) * jnp.maximum(stiffness, least) / units
    if form.loss == "squared":
        damping = jnp.where(is_linear, 0, damping)
    ridge = jnp.where(is_linear, 0.1 * eps**0.5, eps) * column_sizes(triangle)

    def room(bound: Values) -> Array:
        return jnp.where(space.logarithmic, params * jnp.log(bound / params), bound - params)

    limits = _limits(form, params, room(goal.lower), room(goal.upper), goal)
    step = limited_step(triangle, jnp.maximum(damping, ridge), limits, hold=True)
    moved = jnp.where(space.logarithmic, params * jnp.exp(step / params), params + step)
    trial = _admit(form, _stepped(params, moved, step, limits, goal), goal)
    image = dot(matrix, step)
    promise = -dot(2 * residuals + image, image)

    lag = jnp.maximum(state.cost - goal.best_cost, 0)
    tolerance = jnp.where(state.steps > _SLOW_STEPS, _SLOW_TOLERANCE, _TOLERANCE) * state.cost
    is_small = promise <= tolerance + state.blur + _HOPELESS * lag
    # A promise may be small only because the step is damped.
    is_free = dot(damping * step, damping * step) <= 0.1 * jnp.abs(promise)
    is_free |= state.damping <= _LEAST_DAMPING
    is_stuck = ~improved & (promise <= _TOLERANCE * state.cost + state.blur)
    converged = (is_small & is_free) | is_stuck | (state.damping > _MOST_DAMPING)
    apart = dot(matrix, trial - goal.best)
    variance = rough_variance(jnp, form, samples, goal.best_cost)
    is_known = (dot(apart, apart) < SAME * variance + state.blur) & (goal.best_cost < jnp.inf)
    outcome = jnp.int32(Outcome.RUNNING)
    for holds, verdict in [
        (state.steps >= goal.max_steps, Outcome.EXHAUSTED),
        (converged, Outcome.CONVERGED),
        (
            is_known & (state.cost - promise > goal.best_cost - _NO_BETTER * variance) & (lag > 0),
            Outcome.MERGED,
        ),
        (~jnp.isfinite(state.cost + promise), Outcome.UNDEFINED),
    ]:
        outcome = jnp.where(holds, jnp.int32(verdict), outcome)
    return state.replace(
        # The last step is too small to be worth judging, and still gains digits.
        params=jnp.where(is_small & is_free & improved & (lag == 0), trial, params),
        trial=trial,
        promise=promise,
        damping=jnp.where(is_small & improved, state.damping / 100, state.damping),
        stiffness=stiffness,
        outcome=outcome,
    )
