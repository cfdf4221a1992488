"""The barrier method, and the max composition by which it first reaches the interior."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import dot
from ..._backend.record import Record, static
from ..._model.status import Status
from ..._model.task import Evaluation, Task
from .base import extent
from .sequential import Measures, Sequential, State

# The distance to an active constraint is about the wall's strength over the objective's pull.
_ROOMY = 1e-3


def max_composition(*inequalities: Callable[..., Any]) -> Callable[..., Array]:
    """Merge inequalities, each scalar or vector, into the one that is their largest value.

    The feasible set is the same, and convex inequalities give a convex one. It has kinks where two
    are equal, which suits the cutting methods and not those that need smoothness.

    Reference: Takahashi (2007), chapter 5.

    >>> import globopt_jax as go
    >>> float(go.max_composition(lambda x: x - 3, lambda x: [-x, x - 1])(2.0))
    1.0
    """
    if not inequalities or not all(map(callable, inequalities)):
        raise TypeError("max_composition needs one or more functions of (x, *args).")

    def largest(x: Any, *args: Any) -> Array:
        parts = jax.tree.leaves([inequality(x, *args) for inequality in inequalities])
        return jnp.max(jnp.concatenate([jnp.ravel(part) for part in parts]))

    return largest


class _Weights(Record):
    inside: Array
    """False while the merit is the largest inequality."""
    strength: Array
    units: Array
    pull: Array


class Barrier(Sequential):
    """Handle inequalities by adding a wall to the objective, and lowering it tenfold in rounds.

    Each round runs `inner` from where the last ended. Iterates stay strictly feasible, though a
    trial may fall outside, where the objective may be NaN. From a start that is not strictly
    feasible it first descends on the largest inequality. It needs an interior, so it takes no
    equalities. It finds a local minimum of a smooth problem, and estimates `result.multipliers`.

    Args:
        inner: A local solver for problems with bounds only, other than `LevenbergMarquardt`.
        tol: The relative distance to leave to an active constraint. The default is 1e-8 in float64
            and 1e-4 in float32.
        kind: "log" for `-log(-c)`, or "inverse" for `-1 / c`, which takes twice the rounds. It
            recompiles.

    Reference: Fiacco and McCormick (1968); Takahashi (2007), chapter 6.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: x[0] + x[1], ineq=lambda x: x @ x - 2)
    >>> [round(v, 2) for v in go.minimize(problem, go.Barrier(go.BFGS()), x0=[2, 0]).x.tolist()]
    [-1.0, -1.0]
    """

    kind: str = static(default="log")

    handles: ClassVar = frozenset({"ineq"})
    choices: ClassVar = {"kind": ("log", "inverse")}

    def unconstrained(self, task: Task) -> Task:
        return super().unconstrained(task).replace(least_squares=False)

    def blank(self, task: Task) -> _Weights:
        zero, rows = jnp.zeros((), task.dtype), jnp.ones(task.constraint_counts[0], task.dtype)
        return _Weights(jnp.array(False), zero, rows, zero)

    def merit(self, task: Task, weights: _Weights, x: Array) -> Array:
        rows = task.evaluate(x).ineq / weights.units
        largest = jnp.max(rows, initial=-jnp.inf)
        # The wall levels off, or it would drive a variable that the objective ignores to infinity.
        room = jnp.where((rows < 0) & (rows > -1), -rows, 1)
        wall = jnp.sum((-jnp.log(room) if self.kind == "log" else 1 / room - 1) + room - 1)
        # Outside, an undefined slope of the objective must not spoil that of the inequalities.
        fun = task.fun(jnp.where(weights.inside, x, lax.stop_gradient(x)))
        walled = jnp.where(largest < 0, fun + weights.strength * wall, jnp.inf)
        return jnp.where(weights.inside, walled, largest)

    def review(
        self, task: Task, state: State, found: Evaluation, sizes: Measures
    ) -> tuple[State, Array]:
        old, tol = state.weights, self.tolerance(task)
        was_inside, inside = old.inside & (state.rounds > 0), jnp.all(sizes.rows < 0)
        room = jnp.minimum(-sizes.rows / old.units, 1)
        multipliers = old.strength / old.units * (room ** (-1 if self.kind == "log" else -2) - 1)
        # At an inner minimum the gap never gets small next to the slope, for both vanish.
        still = jnp.all(jnp.abs(found.x - state.x) <= tol * extent(task, found.x, state.scale))
        gap = dot(multipliers, -sizes.rows)
        solved = gap <= tol * sizes.fine_pull * len(sizes.rows) + task.eps * jnp.abs(found.fun)
        solved |= still & (sizes.pull <= 0.5 * old.pull)
        trapped = ~inside & jnp.all(found.x == state.x)

        strength = jnp.minimum(
            jnp.where(was_inside, old.strength, jnp.inf),
            jnp.where(sizes.pull > 0, sizes.pull / max(len(sizes.rows), 1), jnp.inf),
        )
        strength = 0.1 * jnp.where(strength < jnp.inf, strength, 1)
        weights = _Weights(inside, strength, sizes.units, sizes.pull)
        # The least of the inequalities, even if it is feasible, is no minimum of the objective.
        status = jnp.where(trapped, jnp.int32(Status.STALLED), state.inner.status)
        inner = state.inner.replace(status=status)
        state = state.replace(inner=inner, weights=weights, multipliers=multipliers)
        return state, (solved & was_inside) | trapped

    def is_cramped(self, task: Task, state: State) -> Array:
        """Such descents only creep along a wall that is near. Earlier rounds have made them."""
        weights = state.weights
        return weights.inside & (weights.strength < _ROOMY * weights.pull)

    def interrupt(self, task: Task, state: State, found: Evaluation) -> State:
        """Put up the wall as soon as a trial lands inside."""
        arrived = ~state.weights.inside & jnp.all(found.ineq < 0) & (found.rank < jnp.inf)
        trial = jnp.where(arrived, found.x, state.trial)
        return state.replace(trial=trial, between=state.between | arrived)
