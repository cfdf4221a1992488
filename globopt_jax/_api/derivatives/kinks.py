"""Kinks at a solution, such as the zero residuals of an L1 fit or the ties of a minimax design.

Each `abs`, `max` or comparison has a switch: a function that is zero where it changes branch. Where
the switches at a solution stay zero, all branches agree and the problem is smooth. So they act as
equality constraints (Lewis 2002).
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core as jex

from ..._backend.jaxprs import apply, replay
from ..._backend.linalg import dot
from ..._backend.record import Record
from ..._model.integrators import is_solve
from ..._model.modes import INTEGRATING
from ..._model.task import Task

_COMPARISONS = frozenset({"max", "min", "lt", "le", "gt", "ge"})
_EXTREMES = frozenset({"reduce_max", "reduce_min"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# How many switches at zero may turn out to be no kinks before the search for kinks gives up.
_MOST_MISSES = 1024


def _switch(equation: jex.JaxprEqn, operands: list[Array]) -> Array | None:
    name = equation.primitive.name
    if name not in {"abs", *_COMPARISONS, *_EXTREMES}:
        return None
    first = jnp.asarray(operands[0])
    if not jnp.issubdtype(first.dtype, jnp.floating):
        return None
    if name in _EXTREMES:
        return first - _extreme(first, equation.params["axes"], name == "reduce_max")
    return first if name == "abs" else first - operands[1]


def _extreme(array: Array, axes: tuple[int, ...], largest: bool) -> Array:
    """Pick one extreme entry. The derivative of `max` is a mean, which no copy cancels exactly."""
    rows = jnp.moveaxis(array, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    if not len(rows):
        return array
    place = (jnp.argmax if largest else jnp.argmin)(rows, axis=0, keepdims=True)
    return lax.expand_dims(jnp.take_along_axis(rows, place, axis=0)[0], axes)


def _walk(task: Task, x: Array, shifts: Array | None = None) -> tuple[Array, Array]:
    """Return the objective with the constraints, and the switches, each moved by any `shifts`."""
    switches = [x[:0]]

    def rule(equation: jex.JaxprEqn, operands: list[Any]) -> list[Any]:
        if is_solve(equation):  # Its step control has no real kinks.
            return INTEGRATING.apply(equation, operands)
        if body := _CALLS.get(equation.primitive.name):
            inner = equation.params[body]
            outputs = replay(inner.jaxpr, inner.consts, operands, rule)
            # The call itself has any custom derivative.
            call = INTEGRATING.apply if task.objective.trace.integrates else apply
            return call(equation, operands) if shifts is None else outputs
        if (switch := _switch(equation, operands)) is not None:
            start = sum(map(len, switches))
            switches.append(switch.ravel().astype(x.dtype))
            if shifts is not None:
                shift = shifts[start : start + switch.size].reshape(switch.shape)
                operands = [operands[0] + shift.astype(switch.dtype), *operands[1:]]
        return apply(equation, operands)

    objective, *constraints = (
        jnp.asarray(replay(f.trace.jaxpr, f.consts, [x, *task.data], rule)[0])
        for f in (task.objective, task.ineq, task.eq)
        if f is not None
    )
    fun = jnp.sum(objective**2) if task.least_squares else objective
    return jnp.concatenate([fun[None], *constraints]), jnp.concatenate(switches)


def _switches(task: Task, x: Array) -> Array:
    return _walk(task, x)[1]


class _Search(Record):
    """The kinks chosen so far, and what their normals leave of each switch's unit normal."""

    index: Array
    count: Array
    rest: Array
    candidates: Array
    trials: Array


class Kinks(Record):
    """The places, among all switches, of independent kinks that span all those at a point.

    Repeated rows of data give many copies of a kink, and more than n kinks can meet. Wherever the
    solution has a derivative they all stay at zero, so any such choice gives that derivative.
    """

    index: Array

    @classmethod
    def at(
        cls, task: Task, x: Array, scale: Array, relevant: Array, jacobian: Callable[..., Any]
    ) -> tuple[Self, Array]:
        """Choose the nearest that bend a `relevant` output. Also return their gradients, or 0."""
        switches = _switches(task, x)
        if not switches.size:
            return cls(jnp.zeros(0, jnp.int32)), jnp.zeros((0, task.n), x.dtype)
        reversed_only = "custom_vjp_call" in task.objective.trace.primitives
        normals = (jacobian if reversed_only else jax.jacfwd)(_switches, 1)(task, x)
        sizes = jnp.linalg.norm(normals * scale, axis=1)
        distance = jnp.abs(switches) / sizes
        tolerance = 1e-5 if x.dtype == jnp.float64 else 5e-4
        near = (distance <= tolerance) & (sizes < jnp.inf)
        places, slots = jnp.arange(len(switches)), jnp.arange(min(task.n, len(switches)))

        def is_kink(place: Array) -> Array:
            def outputs(step: Array, shift: Array) -> Array:
                point = x + step * normals[place] * scale**2 / sizes[place]
                return _walk(task, point, jnp.where(places == place, shift * sizes[place], 0))[0]

            steps = tolerance * jnp.array([0, 4, -4, 16, -16, 4, -4, 4, -4], x.dtype)
            shifts = tolerance * jnp.array([0, 0, 0, 0, 0, 16, 16, -16, -16], x.dtype)
            f = jax.vmap(outputs)(steps, shifts)
            # A second difference grows in proportion to its step at a kink, and with the square of
            # it where the branches join smoothly, as in logsumexp or Huber's loss.
            short, long = jnp.abs(f[1] + f[2] - 2 * f[0]), jnp.abs(f[3] + f[4] - 2 * f[0])
            noise = 32 * task.eps * jnp.max(jnp.abs(f[:5]), axis=0)
            # The bend may be another's, as it is for a row of weight 0, so move this switch alone.
            matters = ~jnp.all(jnp.abs(f[5:] - jnp.tile(f[1:3], (2, 1))) <= noise, axis=0)
            return jnp.any(relevant & (short > long / 8) & (short > noise) & matters)

        def try_nearest(search: _Search) -> _Search:
            place = jnp.argmin(jnp.where(search.candidates, distance, jnp.inf))
            chosen, axis, rest = is_kink(place), search.rest[place], search.rest
            axis = jnp.where(chosen, axis / jnp.linalg.norm(axis), 0)
            rest -= dot(rest, axis)[:, None] * axis
            independent = jnp.linalg.norm(rest, axis=1) > 256 * task.eps
            return _Search(
                jnp.where(slots == search.count, place.astype(jnp.int32), search.index),
                search.count + chosen,
                rest,
                search.candidates & independent & (places != place),
                search.trials + 1,
            )

        def going(search: _Search) -> Array:
            patient = search.trials - search.count < _MOST_MISSES
            return jnp.any(search.candidates) & (search.count < len(slots)) & patient

        units = jnp.where(near[:, None], normals * scale / sizes[:, None], 0)
        zero = jnp.int32(0)
        start = _Search(jnp.zeros(len(slots), jnp.int32), zero, units, near, zero)
        found = lax.while_loop(going, try_nearest, start)
        return cls(found.index), jnp.where((slots < found.count)[:, None], normals[found.index], 0)

    def values(self, task: Task, x: Array) -> Array:
        return _switches(task, x)[self.index] if self.index.size else x[:0]
