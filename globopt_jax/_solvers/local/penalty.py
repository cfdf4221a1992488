"""The penalty method, with or without multipliers."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot, max_abs
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._model.status import Status
from ..._model.task import Evaluation, Task
from .sequential import Measures, Sequential, State


class _Weights(Record):
    """The penalty is `strength / 2 * sum(excess ** 2)`, where a row's excess is over `-shifts`."""

    strength: Array
    units: Array
    shifts: Array
    error: Array
    """How far the rows were from a solution when the round began."""


class Penalty(Sequential):
    """Handle constraints by adding their squared violations to the objective, in rounds.

    Each round runs `inner` from where the last ended. The weight grows tenfold unless the violation
    is falling fast. The start need not be feasible, and iterates usually are not, so the objective
    must be defined outside the constraints. It finds a local minimum of a smooth problem, and
    estimates `result.multipliers`. A `LeastSquares` problem stays one, with more residuals.

    Args:
        inner: A local solver for problems with bounds only.
        tol: The relative distance within which a constraint with a multiplier must be active. The
            default is 1e-8 in float64 and 1e-4 in float32.
        augmented: Shift each penalty by an estimate of its multiplier, so that a moderate weight
            suffices. Without that, the violation falls only as one over the weight. It recompiles.

    Reference: Takahashi (2007), chapter 6; the shifts are those of Powell (1969).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: x[0] + x[1], eq=lambda x: x @ x - 2)
    >>> [round(v, 2) for v in go.minimize(problem, go.Penalty(go.BFGS()), x0=[2, 0]).x.tolist()]
    [-1.0, -1.0]
    """

    augmented: bool = static(default=True)

    handles: ClassVar = frozenset({"ineq", "eq"})

    def blank(self, task: Task) -> _Weights:
        zero, rows = jnp.zeros((), task.dtype), jnp.zeros(sum(task.constraint_counts), task.dtype)
        return _Weights(zero, rows + 1, rows, zero)

    def merit(self, task: Task, weights: _Weights, x: Array) -> Array:
        found = task.evaluate(x)
        excess = _excess(task, jnp.concatenate([found.ineq, found.eq]), weights)
        if task.least_squares:
            extra = jnp.sqrt(weights.strength / 2) * excess
            return jnp.concatenate([task.objective(x, task.data), extra])
        return found.fun + weights.strength / 2 * dot(excess, excess)

    def review(
        self, task: Task, state: State, found: Evaluation, sizes: Measures
    ) -> tuple[State, Array]:
        old, first = state.weights, state.rounds == 0
        ran_away = ~first & ~state.inner.started
        multipliers = old.strength * _excess(task, sizes.rows, old) / old.units
        multipliers = jnp.where(first, 0, jnp.where(ran_away, state.multipliers, multipliers))
        gaps = jnp.where(multipliers != 0, jnp.abs(sizes.rows), 0)
        active = gaps <= self.tolerance(task) * sizes.fine_units
        solved = jnp.all(active | (sizes.rows > 0) | _is_equality(task)) & ~ran_away
        solved &= found.violation <= task.constraint_tol

        error = max_abs(gaps / sizes.units)
        fast = self.augmented & (error < 0.1 * old.error) & ~ran_away
        strength = jnp.where(first, 0, old.strength * jnp.where(fast, 1, 10))
        # A steep start leaves a weight so large that `inner` jams.
        jammed = (state.inner.status == Status.STALLED) & (error < task.eps**0.5) & self.augmented
        strength = jnp.maximum(jnp.where(jammed, strength / 1e3, strength), 10 * sizes.pull)
        strength = jnp.where(strength > 0, strength, 1)
        shifts = multipliers * sizes.units / strength * self.augmented
        weights = _Weights(strength, sizes.units, shifts, jnp.where(first, jnp.inf, error))
        return state.replace(weights=weights, multipliers=multipliers), solved

    def interrupt(self, task: Task, state: State, found: Evaluation) -> State:
        """Go back if the objective falls faster than this weight can hold it."""
        rows = jnp.concatenate([found.ineq, found.eq])
        far = max_abs(_excess(task, rows, state.weights)) > 1e4
        runs_away = far & jnp.all(state.inner.x == found.x)
        blank = state.inner.replace(fun=jnp.full_like(state.fun, jnp.inf))
        back = state.replace(trial=state.x, inner=blank, between=jnp.array(True))
        return select(runs_away, back, state)


def _is_equality(task: Task) -> Array:
    inequalities, equalities = task.constraint_counts
    return jnp.arange(inequalities + equalities) >= inequalities


def _excess(task: Task, rows: Array, weights: _Weights) -> Array:
    shifted = rows / weights.units + weights.shifts
    return jnp.where(~_is_equality(task) & (shifted <= 0), 0, shifted)
