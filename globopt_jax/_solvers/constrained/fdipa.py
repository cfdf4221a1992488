"""The feasible directions interior point algorithm."""

import enum
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.elimination import solve_saddle
from ..._backend.linalg import dot, max_abs
from ..._backend.pool import row_at, select
from ..._backend.record import Record, static
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Task
from ..local.base import inward
from .checked import Candidate, Checked
from .descent import (
    Aim,
    Linearization,
    State,
    Units,
    equality_mask,
    outgrown,
    powell_weights,
)

# The paper's constants: the deflection, the share of descent that it keeps, and the backtracking.
_KAPPA, _XI, _NU = 0.8, 0.7, 5 / 8
# The weight of the objective against the relaxation, where the inequalities have no interior.
_ELASTIC_WEIGHT = 0.03
# How far inside each limit a perturbed start should lie, as a share of the perturbation.
_CLEARANCE = 0.05
_REFLECTIONS = 8


class _Phase(enum.IntEnum):
    """The inequalities are `g <= z`, for one more variable z."""

    INTERIOR = 0
    """z is 0."""
    SEEKING = 1
    """Phase one: minimize z alone, until the inequalities hold strictly."""
    ELASTIC = 2
    """They never did: minimize the objective plus a multiple of z, with z at least 0."""


class _Memory(Record):
    """Positive estimates of the multipliers, and the inequalities that a step must not near."""

    rows: Array
    below: Array
    above: Array
    receding: Array


class FDIPA(Checked):
    """The feasible directions interior point algorithm, for smooth constrained problems.

    It finds a local minimum from `x0` or else the centre of the box. Each iteration solves one
    linear system, for a Newton step and for a deflection into the interior. Once an iterate meets
    the inequalities strictly, so do all later ones, which makes an early stop safe; refused trials
    may not. From any other start a phase one comes first, and if that finds no interior the
    inequalities are relaxed at a price. Equalities may be redundant. The cost of an iteration is
    cubic in the number of variables plus constraints. It tests its last point as `SQP` does, and
    fills `result.multipliers`.

    Args:
        xtol: The relative change in `x` that counts as none. The default is 1e-10 in float64 and
            2e-6 in float32.
        variant: "paper" is the published method, with the sign of its penalty test corrected.
            "scaled" takes far fewer evaluations: it scales the problem, estimates multipliers from
            the Newton system, searches along an arc, and lets an equality change sign. A new value
            recompiles.

    Reference: Herskovits (1998), as stated by Rêgo et al. (2024).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: x[0] + x[1], [-3, -3], [3, 3], ineq=lambda x: x @ x - 2)
    >>> result = go.minimize(problem, go.FDIPA(), x0=[2, 1])
    >>> [round(v, 3) for v in result.x.tolist()], round(float(result.multipliers.ineq[0]), 3)
    ([-1.0, -1.0], 0.5)
    """

    variant: str = static(default="scaled")

    choices: ClassVar = {"variant": ("scaled", "paper")}

    @property
    def _paper(self) -> bool:
        return self.variant == "paper"

    @property
    def refined(self) -> bool:
        return not self._paper

    @property
    def armijo(self) -> float:
        return 0.1 if self._paper else 1e-4

    def allowance(self, task: Task) -> int:
        return 500 if self._paper else super().allowance(task)

    def blank(self, task: Task) -> Aim:
        vector, rows = (jnp.ones(k, task.dtype) for k in (task.n + 1, sum(task.constraint_counts)))
        weights = (100 * self._paper) * rows * equality_mask(task)
        memory = _Memory(rows, vector, vector, rows < 0)
        return Aim(0 * vector, 0 * rows, weights, vector, vector[0], memory)

    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> State:
        return self.blank_state(task, inward(task, x, 1e-4), reach)

    def blank_state(self, task: Task, x: Array, reach: Array) -> State:
        state = super().blank_state(task, x, reach)
        return state.replace(hessian=jnp.eye(task.n + 1, dtype=task.dtype))

    def perturb(self, task: Task, candidate: Candidate, move: Array, radius: Array) -> Array:
        """Turn the move into the interior, by reflections in the nearest limits (Motzkin)."""
        x, unit = candidate.x, jnp.where(radius > 0, radius, 1)
        low, high = (task.lower - x) / unit + _CLEARANCE, (task.upper - x) / unit - _CLEARANCE
        step = jnp.clip(move / unit, low, high)
        if task.constraint_counts[0]:
            normals = candidate.slopes * radius
            sizes = jnp.sqrt(dot(normals, normals))
            normals = jnp.where(sizes[:, None] > 0, normals / sizes[:, None], 0)
            room = jnp.where(sizes > 0, -candidate.rows / sizes, jnp.inf)

            def reflect(_: Array, step: Array) -> Array:
                excess = dot(normals, step) - room + _CLEARANCE
                normal = row_at(normals, jnp.argmax(excess))
                return jnp.clip(step - 2 * jnp.max(excess, initial=0) * normal, low, high)

            step = lax.fori_loop(0, _REFLECTIONS, reflect, step)
        return task.clip(x + step * radius)

    def slack(self, task: Task, candidate: Candidate) -> Array:
        # The published method converges linearly, and so stops some way above a minimum.
        early = task.eps**0.3 * jnp.abs(candidate.fun) * self._paper
        return super().slack(task, candidate) + early

    def open(self, task: Task, state: State, found: Evaluation) -> State:
        equality, units = equality_mask(task), Units.at(task, found)
        rows = jnp.concatenate([found.ineq, found.eq])
        if self._paper:
            signs = jnp.where(equality & (rows > 0), -1, 1).astype(task.dtype)
            units = Units(jnp.sign(units.x), jnp.ones_like(units.fun), signs)
        model = Linearization.of(task, units, found)
        worst = jnp.max(model.rows, where=_movable(task, model), initial=-jnp.inf)
        # A feasible set that was too small to see in the old units may have an interior after all.
        hopeful = (state.phase == _Phase.INTERIOR) | (worst < -(task.eps**0.5))
        hopeful |= outgrown(task, state.units, found, 10) & self.refined
        phase = jnp.where(
            hopeful, jnp.where(worst < 0, _Phase.INTERIOR, _Phase.SEEKING), state.phase
        )
        seeking = phase == _Phase.SEEKING
        weight = jnp.where(phase == _Phase.ELASTIC, _ELASTIC_WEIGHT, ~seeking)
        units = units.replace(
            fun=units.fun * weight, rows=jnp.where(seeking & equality, 0, units.rows)
        )
        # z is kept as its distance to its lower bound, which is -1 in phase one and then 0.
        height = jnp.maximum(worst, 0) + 0.1 + seeking
        model = state.model.replace(below=jnp.full_like(state.model.below, height))
        return state.replace(units=units, model=model, phase=phase.astype(jnp.int32))

    def model(self, task: Task, state: State, found: Evaluation) -> Linearization:
        model = Linearization.of(task, state.units, found)
        relaxed = state.phase != _Phase.INTERIOR
        height = state.model.below[-1] + state.step[-1]
        z = jnp.where(relaxed, height - (state.phase == _Phase.SEEKING), 0)
        column = (relaxed & ~equality_mask(task)).astype(task.dtype)
        # A row that is stuck at 0, as when its variables are fixed, could never be strict.
        rows = jnp.where(_movable(task, model) | equality_mask(task), model.rows, -1)
        return model.replace(
            value=model.value + z,
            gradient=jnp.append(model.gradient, relaxed.astype(task.dtype)),
            rows=rows - z * column,
            slopes=jnp.concatenate([model.slopes, -column[:, None]], axis=1),
            below=jnp.append(model.below, jnp.where(relaxed, height, jnp.inf)),
            above=jnp.append(model.above, jnp.inf),
        )

    def admits(self, task: Task, state: State, model: Linearization) -> Array:
        equality = equality_mask(task)
        if self.refined:
            return jnp.all(equality | (model.rows < 0))
        inside = jnp.where(
            state.aim.memory.receding, model.rows <= state.model.rows, model.rows < 0
        )
        return jnp.all(jnp.where(equality, model.rows <= 4 * model.noise, inside))

    def retreat(self, admitted: Array, interpolated: Array) -> Array:
        return jnp.where(admitted & self.refined, interpolated, _NU)

    def confine(self, state: State, step: Array) -> Array:
        share = _share_of_room(state.aim.direction)
        return jnp.clip(step, -share * state.model.below, share * state.model.above)

    def aim(self, task: Task, state: State, bend: Array) -> Aim:
        model, equality, size = state.model, equality_mask(task), task.n + 1
        slack = jnp.where(equality, jnp.inf, -model.rows)
        floor = task.eps**2
        below, above = jnp.maximum(model.below, floor), jnp.maximum(model.above, floor)
        known = state.aim.memory
        if self._paper:
            rows, low, high = (jnp.minimum(1, 1 / room) for room in (slack, below, above))
            known = known.replace(rows=rows, below=low, above=high)

        # The bounds are eliminated. The columns are the Newton step, the deflection and the arc.
        # The first solves for the change in the multipliers, so that its rounding fades.
        down, up, duals = known.below / below, known.above / above, state.aim.duals
        force = jnp.maximum(max_abs(model.gradient), 1)
        give = jnp.where(
            equality, 1e-4 * jnp.abs(model.rows) / force * self.refined, slack / known.rows
        )
        pushed = (~equality | self._paper).astype(task.dtype)
        ridge = 8 * task.eps * state.hessian + task.eps**0.6 * max_abs(model.gradient)
        top = [-model.lagrangian_gradient(duals), down - up, jnp.zeros_like(down)]
        bottom = [give * duals - jnp.where(equality, model.rows, 2 * model.noise), -pushed, -bend]
        solution = solve_saddle(
            state.hessian + jnp.eye(size, dtype=task.dtype) * (down + up + ridge),
            model.slopes,
            give,
            jnp.concatenate([jnp.stack(top, axis=1), jnp.stack(bottom, axis=1)]),
        )
        newton, deflection, arc = solution[:size].T
        duals = duals + solution[size:, 0]

        weights = powell_weights(state.aim.weights, duals)
        if self._paper:
            weights = jnp.where(state.aim.weights < -1.2 * duals, -2 * duals, state.aim.weights)
        weights = jnp.where(equality, weights, 0)
        descent = dot(weights, jnp.abs(model.rows)) - dot(model.gradient, newton)
        ascent = dot(model.gradient, deflection) + dot(weights, pushed)
        square = dot(newton, newton)
        cap = jnp.where(ascent > 0, (1 - _XI) * jnp.maximum(descent, 0) / ascent, jnp.inf)
        if self.refined:
            # In a thin region, a deflection away from one side must not run into the other.
            crowding = jnp.max(_nearing(model, slack, below, above, deflection))
            cap = jnp.minimum(cap, 0.5 / jnp.maximum(crowding, 0))
        rho = jnp.minimum(_KAPPA * square, cap)
        direction = newton + rho * deflection

        nearing = _nearing(model, slack, below, above, direction)
        if self._paper:
            crossing = jnp.log(jnp.maximum(jnp.max(nearing[:size]), 1))
            limit = _NU ** jnp.ceil(crossing / -math.log(_NU))
        else:
            limit = 1 / jnp.maximum(jnp.max(nearing) / _share_of_room(direction), 1)

        least = 0.01 * jnp.clip(square, floor, 1) * jnp.minimum(max_abs(model.gradient) + 1e-3, 1)
        at_lower, at_upper, wrong = (
            -down * newton,
            up * newton,
            jnp.where(equality, 0, jnp.minimum(duals, 0)),
        )
        residual = dot(state.hessian, newton) + dot(model.slopes.T, wrong)
        return Aim(
            direction=direction + arc,
            duals=duals - wrong,
            weights=weights,
            residual=residual + jnp.minimum(at_upper, 0) - jnp.minimum(at_lower, 0),
            limit=limit,
            memory=_Memory(
                rows=jnp.maximum(duals, least),
                below=jnp.maximum(at_lower, least),
                above=jnp.maximum(at_upper, least),
                receding=duals + rho * solution[size:, 1] < 0,
            ),
        )

    def descend(self, task: Task, state: State, found: Evaluation) -> State:
        before, state = state, super().descend(task, state, found)
        if self._paper:
            # With its fixed multipliers, it may take for ever to reach a step of no length.
            slow = jnp.abs(before.fun - state.fun) <= task.eps**0.55 * jnp.abs(state.fun)
            slow &= (
                (state.nit > before.nit) & (before.length == 1) & (state.phase == _Phase.INTERIOR)
            )
            done = slow & (state.violation <= 1e-2 * task.constraint_tol)
            state = state.replace(status=jnp.where(done, Status.CONVERGED, state.status))
        model, z = state.model, state.model.below[-1] - 1
        seeking = (state.phase == _Phase.SEEKING) & state.started
        inside = jnp.all(equality_mask(task) | (model.rows + z < -(task.eps**0.5)))
        # Phase one ends near z = 0 if the feasible set has no interior, and above if it is empty.
        thin = (z < task.eps**0.25) & (
            (state.status != RUNNING)
            | (jnp.abs(z) + max_abs(state.aim.direction[-1]) < task.eps**0.35)
        )
        phase = jnp.where(inside, _Phase.INTERIOR, _Phase.ELASTIC).astype(jnp.int32)
        restarted = self.restart(task, state).replace(phase=phase)
        unfinished = seeking & (state.status == Status.CONVERGED)
        state = state.replace(status=jnp.where(unfinished, Status.STALLED, state.status))
        return select(seeking & (inside | thin), restarted, state)


def _movable(task: Task, model: Linearization) -> Array:
    """Return the inequalities, less those that hold and have no slope."""
    flat = jnp.all(model.slopes == 0, axis=1)
    return ~equality_mask(task) & ~(flat & (model.rows == 0))


def _nearing(model: Linearization, slack: Array, below: Array, above: Array, step: Array) -> Array:
    """Return the share of the room that a step uses up: for each variable, then for each row."""
    bounds = jnp.maximum(-step / below, step / above)
    return jnp.concatenate([bounds, dot(model.slopes, step) / slack])


def _share_of_room(direction: Array) -> Array:
    """Return how much of the way to the boundary a step may go: nearly all, near the solution."""
    return 1 - jnp.clip(max_abs(direction), 1e-4, 0.05)
