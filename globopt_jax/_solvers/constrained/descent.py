"""What FDIPA and SQP share: scaling, a quasi-Newton Lagrangian, and a search along an arc."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.control import when
from ..._backend.linalg import dot, gram, max_abs, outer
from ..._backend.pool import select
from ..._backend.record import Record
from ..._engine.progress import Progress
from ..._engine.solver import Report
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from ..local.base import LocalSolver, LocalState, inward, local_scale, resolution
from ..local.secant import secant_correction
from .solution import report_run

# A run ends when its negligible steps add up to this. One that shows the model right counts 4.
_CALM = 8


class Units(Record):
    """A step of 1 moves by `x`. The objective and each constraint are multiplied by a factor."""

    x: Array
    fun: Array
    rows: Array

    @classmethod
    def at(cls, task: Task, found: Evaluation) -> "Units":
        """Choose the units in which every gradient at this point has size 1."""
        x = local_scale(task, found.x)
        slopes = jnp.concatenate([found.gradient[None], found.ineq_jacobian, found.eq_jacobian])
        sizes = jnp.max(jnp.where(x > 0, jnp.abs(slopes * x), 0), axis=1)
        # A constraint that is flat here may not be so elsewhere.
        values = jnp.concatenate([jnp.zeros(1, x.dtype), found.ineq, found.eq])
        factors = 1 / jnp.maximum(sizes, 1e-2 * jnp.abs(values))
        factors = jnp.where(factors < jnp.inf, factors, 1)
        return cls(x, factors[0], factors[1:])


class Linearization(Record):
    """The problem to first order, in `Units`. `rows` are the inequalities, then the equalities.

    `below` and `above` are the distances to the bounds, and `noise` the rounding in each row.
    """

    value: Array
    gradient: Array
    rows: Array
    slopes: Array
    noise: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, task: Task, units: Units, found: Evaluation) -> "Linearization":
        free = units.x > 0
        unit = jnp.where(free, units.x, 1)
        slopes = jnp.concatenate([found.ineq_jacobian, found.eq_jacobian])
        slopes = jnp.where(free, slopes, 0) * units.rows[:, None]
        return cls(
            value=found.fun * units.fun,
            gradient=jnp.where(free, found.gradient, 0) * units.x * units.fun,
            rows=jnp.concatenate([found.ineq, found.eq]) * units.rows,
            slopes=slopes * units.x,
            noise=task.eps * dot(jnp.abs(slopes), jnp.abs(found.x)),
            below=jnp.where(free, (found.x - task.lower) / unit, jnp.inf),
            above=jnp.where(free, (task.upper - found.x) / unit, jnp.inf),
        )

    @property
    def finite(self) -> Array:
        total = jnp.sum(self.gradient + jnp.sum(self.slopes, axis=0)) + jnp.sum(self.rows)
        return jnp.isfinite(self.value + total)

    def lagrangian_gradient(self, duals: Array) -> Array:
        return self.gradient + dot(self.slopes.T, duals)


class Aim(Record):
    """A search direction and what came with it.

    `weights` are those of the violations in the merit function. `residual` is what is left of the
    Lagrangian's gradient, and `limit` the longest step worth trying. `memory` is the method's own.
    """

    direction: Array
    duals: Array
    weights: Array
    residual: Array
    limit: Array
    memory: Any = None


class State(LocalState):
    """A trial lies at `length * aim.direction + length**2 * curve` from `x`, which is `step`."""

    multipliers: Array
    units: Units
    model: Linearization
    hessian: Array
    aim: Aim
    curve: Array
    length: Array
    step: Array
    reach: Array
    refusals: Array
    calm: Array
    fresh: Array
    phase: Array
    check: Any = None
    """The test of the last point, if the run is to take one."""


def equality_mask(task: Task) -> np.ndarray:
    inequalities, equalities = task.constraint_counts
    return np.arange(inequalities + equalities) >= inequalities


def violations(task: Task, rows: Array) -> Array:
    return jnp.where(equality_mask(task), jnp.abs(rows), jnp.maximum(rows, 0))


def powell_weights(weights: Array, duals: Array) -> Array:
    """Keep the weights above the multipliers, which makes a step descend, but not far above."""
    least = 1.5 * jnp.abs(duals)
    return jnp.maximum(least, jnp.minimum((weights + least) / 2, 10 * max_abs(least)))


class MeritDescent(LocalSolver):
    """Descent on the objective plus weighted violations, along directions that a subclass gives.

    A refused first trial shows how the constraints bend, and the search then follows an arc that
    allows for it. Without that, curved constraints would refuse good steps (the Maratos effect).
    """

    handles: ClassVar = frozenset({"ineq", "eq"})
    ranges: ClassVar = {"xtol": (0, 1)}

    xtol: Any = None

    @abc.abstractmethod
    def aim(self, task: Task, state: State, bend: Array) -> Aim:
        """Return the direction from `state.model`, if a full step adds `bend` to the rows."""

    def blank(self, task: Task) -> Aim:
        """Return the aim before the first step. Its shapes size the state."""
        vector, rows = (jnp.zeros(k, task.dtype) for k in (task.n, sum(task.constraint_counts)))
        return Aim(vector, rows, rows, vector, jnp.ones((), task.dtype))

    def open(self, task: Task, state: State, found: Evaluation) -> State:
        """Settle the units at the first point of a run."""
        return state.replace(units=Units.at(task, found))

    def model(self, task: Task, state: State, found: Evaluation) -> Linearization:
        return Linearization.of(task, state.units, found)

    def admits(self, task: Task, state: State, model: Linearization) -> Array:
        """Whether a trial may become the iterate, if it lowers the merit."""
        return jnp.array(True)

    def retreat(self, admitted: Array, interpolated: Array) -> Array:
        """Return the factor that shortens a refused step."""
        return interpolated

    def confine(self, state: State, step: Array) -> Array:
        return step

    @property
    def refined(self) -> bool:
        """Whether to use the arc, new units, and curvature from residuals and refused trials."""
        return True

    @property
    def armijo(self) -> float:
        return 1e-4

    def allowance(self, task: Task) -> int:
        return 100 + 10 * task.n

    def need(self, task: Task) -> Need:
        return Need.JACOBIAN if task.least_squares and self.refined else Need.GRADIENT

    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> State:
        return self.blank_state(task, x, reach)

    def blank_state(self, task: Task, x: Array, reach: Array) -> State:
        aim, zero = self.blank(task), jnp.int32(0)
        vector, rows, one = aim.direction, aim.duals, jnp.ones((), task.dtype)
        return State(
            **LocalState.at(x),
            multipliers=jnp.full_like(rows, jnp.nan),
            units=Units(jnp.zeros_like(x), one, rows),
            model=Linearization(one, vector, rows, outer(rows, vector), rows, vector, vector),
            hessian=jnp.eye(len(vector), dtype=task.dtype) / reach,
            aim=aim,
            curve=vector,
            length=one,
            step=vector,
            reach=reach,
            refusals=zero,
            calm=zero,
            fresh=jnp.array(True),
            phase=zero,
        )

    def warm_state(self, state: State, x: Array) -> State:
        """Return a run about to start at `x`, with the units and the curvature of one nearby."""
        zero = jnp.int32(0)
        return state.replace(
            **{**LocalState.at(x), "nit": state.nit},
            step=jnp.zeros_like(state.step),
            refusals=zero,
            calm=zero,
            fresh=jnp.array(False),
        )

    def descend(self, task: Task, state: State, found: Evaluation) -> State:
        """Take in the evaluation at `state.trial`, and choose the next trial or stop."""
        started = state.started
        opens = ~started & state.fresh
        state = when(opens, lambda state: self.open(task, state, found), state)
        old, new, aim = state.model, self.model(task, state, found), state.aim
        merit = lambda model: model.value + dot(aim.weights, violations(task, model.rows))
        gain, promised = merit(old) - merit(new), state.length * _promise(task, state)
        noise = 4 * (task.eps * jnp.abs(old.value) + dot(aim.weights, old.noise))
        admitted = new.finite & (opens | self.admits(task, state, new))
        accepted = admitted & (~started | (gain >= self.armijo * jnp.abs(promised) - noise))

        tiny = resolution(task, state.x, state.units.x, self.xtol)
        short = jnp.all(jnp.abs(found.x - state.x) <= tiny) & (jnp.abs(state.step[-1]) < 1e-3)
        idle = started & (short | (admitted & (jnp.abs(gain) <= noise)))
        change = new.lagrangian_gradient(aim.duals) - old.lagrangian_gradient(aim.duals)
        hessian, ratio = _update(state, change, idle)
        feasible = found.violation <= task.constraint_tol
        moved = state.replace(
            x=found.x,
            fun=found.fun,
            violation=found.violation,
            model=new,
            hessian=_gauss_newton(state, found, change, jnp.where(started, hessian, state.hessian)),
            calm=jnp.where(idle, state.calm + jnp.where((ratio > 0.1) & feasible, 4, 1), 0),
            fresh=state.fresh & (idle | ~started),
            nit=state.nit + started,
        )

        # When even a negligible step is refused, the model of curvature gets one fresh start.
        failed = started & ~accepted & (short | (promised <= noise / 4))
        # Where the least value is 0, only the rounding in the constraints gives a scale.
        blur = task.eps**-0.25 * dot(jnp.maximum(aim.weights, jnp.abs(aim.duals)), old.noise)
        negligible = task.eps**0.5 * jnp.abs(old.value) + blur
        settled = (jnp.abs(_promise(task, state)) <= negligible) | jnp.all(
            jnp.abs(aim.direction[: task.n] * state.units.x) <= 1e3 * tiny
        )
        gave_up = failed & (state.fresh | (settled & (state.violation <= task.constraint_tol)))
        identity = jnp.eye(len(state.step), dtype=task.dtype)
        reset = state.replace(hessian=identity * _size(old) / state.reach, fresh=jnp.array(True))

        bend = (new.rows - old.rows - dot(old.slopes, state.step)) / state.length**2
        bends = started & ~accepted & ~failed & (state.refusals == 0) & self.refined
        bends &= new.finite & (max_abs(bend) > 1e-4 * max_abs(aim.direction))
        parabola = jnp.clip(0.5 * promised / (promised - gain), 0.1, 0.5)
        # A bound is often the very place where a function or its slope is undefined.
        undefined = jnp.where(state.refusals == 0, 0.9, 0.25)
        factor = jnp.where(new.finite, self.retreat(admitted, parabola), undefined)
        refused = state.replace(length=state.length * factor, refusals=state.refusals + 1)
        # A short trial that is refused has often crossed a kink. Shorter ones would only creep up
        # to it, whereas the curvature that this one shows turns the direction along it.
        learns = admitted & ~accepted & ~failed & (state.refusals > 0) & (ratio > 4) & self.refined
        refused = select(learns, state.replace(hessian=hessian), refused)

        def turn(now: State) -> State:
            fresh_aim = self.aim(task, now, jnp.where(bends, bend, 0))
            return select(bends, _bent(now, fresh_aim, state.length), _aimed(now, fresh_aim, state))

        result = select(accepted, moved, select(failed, reset, refused))
        result = when(accepted | bends | learns | (failed & ~gave_up), turn, result)
        stationary = accepted & feasible & _is_stationary(task, result, tiny, noise)
        ended = stationary | gave_up | (result.calm >= _CALM)
        converged = (stationary | settled) & (result.violation <= task.constraint_tol)
        status = jnp.where(ended, jnp.where(converged, Status.CONVERGED, Status.STALLED), RUNNING)
        # Far from the feasible set, the slopes can fall by orders of magnitude on the way.
        stale = (
            started & accepted & ~feasible & self.refined & outgrown(task, state.units, found, 1e4)
        )
        result = self._next_trial(task, result, found, status)
        return select(stale, self.restart(task, result), result)

    def restart(self, task: Task, state: State) -> State:
        """Begin again at the iterate, with new units and no curvature."""
        return self.blank_state(task, state.x, state.reach).replace(
            nit=state.nit, units=state.units
        )

    def _next_trial(self, task: Task, state: State, found: Evaluation, status: Array) -> State:
        step = state.length * (state.aim.direction + state.length * state.curve)
        step = self.confine(state, jnp.where(jnp.isfinite(step), step, 0))
        trial = task.clip(state.x + step[: task.n] * state.units.x)
        near = 1 - 64 * task.eps
        trial = jnp.where((step <= -near * state.model.below)[: task.n], task.lower, trial)
        trial = jnp.where((step >= near * state.model.above)[: task.n], task.upper, trial)

        # A start without finite slopes gets a second chance, off the bounds.
        inside = inward(task, found.x, 1e-3)
        retry = (state.refusals == 1) & jnp.any(inside != found.x)
        lost = jnp.where(retry, RUNNING, Status.NO_FINITE_VALUE)
        lost = jnp.where(~retry & (found.fun + found.violation < jnp.inf), Status.STALLED, lost)
        return state.replace(
            trial=jnp.where(state.started, trial, inside),
            step=jnp.where(state.started, step, 0),
            multipliers=state.aim.duals * state.units.rows / state.units.fun,
            status=jnp.where(state.started, status, lost).astype(jnp.int32),
        )

    def report(self, task: Task, state: State, progress: Progress) -> Report:
        return report_run(task, state, progress)


def outgrown(task: Task, units: Units, found: Evaluation, factor: float) -> Array:
    """Whether a violated constraint now calls for a unit that differs by more than a factor."""
    violated = (
        violations(task, jnp.concatenate([found.ineq, found.eq])) > 1e-3 * task.constraint_tol
    )
    change = Units.at(task, found).rows / units.rows
    return jnp.any(violated & (units.rows > 0) & ((change > factor) | (change * factor < 1)))


def _size(model: Linearization) -> Array:
    size = max_abs(model.gradient)
    return jnp.where(size > 0, size, 1)


def _promise(task: Task, state: State) -> Array:
    """Return the fall in merit that the linear model predicts for a full step."""
    model, aim = state.model, state.aim
    after = violations(task, model.rows + dot(model.slopes, aim.direction))
    return dot(aim.weights, violations(task, model.rows) - after) - dot(
        model.gradient, aim.direction
    )


def _aimed(state: State, aim: Aim, before: State) -> State:
    longest = jnp.maximum(4 * max_abs(before.step), 0.5) / max_abs(aim.direction)
    return state.replace(
        aim=aim,
        curve=jnp.zeros_like(state.curve),
        length=jnp.where(longest < aim.limit, longest, aim.limit),
        refusals=jnp.int32(0),
    )


def _bent(state: State, aim: Aim, length: Array) -> State:
    """Turn the line into an arc. If that changes the step enough, try the same length again."""
    curve = aim.direction - state.aim.direction
    share = length * max_abs(curve) / max_abs(state.aim.direction)
    return state.replace(
        curve=jnp.where(share < 4, curve, 0),
        length=jnp.where(
            (share > 1e-4) & (share < 4), length / jnp.maximum(1, 2 * share), state.length
        ),
    )


def _update(state: State, change: Array, idle: Array) -> tuple[Array, Array]:
    """Return Powell's damped BFGS update, and the step's curvature over that expected."""
    step, hessian = state.step, state.hessian
    image = dot(hessian, step)
    modelled, bend = dot(step, image), dot(step, change)
    ratio = bend / modelled
    # BFGS is slow to lower a matrix that is too large, and that would pass for convergence.
    factor = jnp.where(ratio > 0, jnp.clip(ratio, 0.3, jnp.where(state.fresh, 1e3, 1)), 1)
    factor = jnp.where(idle & ~(ratio > 0.1), 0.1, factor)
    image, modelled = factor * image, factor * modelled
    blend = jnp.where(bend >= 0.2 * modelled, 1, 0.8 * modelled / (modelled - bend))
    change = blend * change + (1 - blend) * image
    correction = secant_correction(change, step, image, phi=0)
    return factor * hessian + jnp.where(jnp.isfinite(jnp.sum(correction)), correction, 0), ratio


def _gauss_newton(state: State, found: Evaluation, change: Array, updated: Array) -> Array:
    """Return the curvature that residuals imply, wherever it serves better than the BFGS update.

    That is while the sum falls fast (Fletcher and Xu, 1987), or while it explains the last step.
    """
    if found.jacobian is None:
        return updated
    units, spare = state.units, len(updated) - len(found.x)
    slopes = jnp.where(units.x > 0, found.jacobian * units.x, 0) * jnp.sqrt(2 * units.fun)
    implied = jnp.pad(gram(slopes.T), (0, spare))
    bend = dot(state.step, change)
    explains = jnp.abs(dot(state.step, dot(implied, state.step)) - bend) < 0.2 * bend
    # Damping by the curvature just met keeps a step from going far where the model is flat.
    first = jnp.where(state.fresh, 1 / state.reach, 0)
    damping = jnp.where(state.started, 0.1 * bend / dot(state.step, state.step), first)
    wanted = ((found.fun < 0.8 * state.fun) | explains) & (damping > 0) & (units.fun > 0)
    return jnp.where(
        wanted, implied + damping * jnp.eye(len(updated), dtype=updated.dtype), updated
    )


def _is_stationary(task: Task, state: State, tiny: Array, noise: Array) -> Array:
    """Whether the next step is negligible and the multipliers cancel the gradient."""
    model, aim = state.model, state.aim
    terms = jnp.abs(model.gradient) + dot(jnp.abs(model.slopes.T), jnp.abs(aim.duals))
    balanced = jnp.all(jnp.abs(aim.residual) <= task.eps**0.45 * terms)
    short = jnp.all(jnp.abs(aim.direction[: task.n] * state.units.x) <= tiny)
    short &= jnp.all(jnp.abs(aim.direction[task.n :]) <= task.eps**0.6)
    flat = max_abs(model.gradient) == 0
    return (balanced | flat) & (short | (state.nit > 0) & (jnp.abs(_promise(task, state)) <= noise))
