"""Kinks at a solution, such as the zero residuals of an L1 fit or the ties of a minimax design.

Each `abs`, `max` or comparison has a switch: a function that is zero where it changes branch. Where
the switches at a solution stay zero, all branches agree and the problem is smooth. So they act as
equality constraints (Lewis 2002).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core as jex

from ..._backend.jaxprs import bind, read
from ..._backend.record import Record
from ..._model.task import Task

_COMPARISONS = frozenset({"max", "min", "lt", "le", "gt", "ge"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def _switches_in(jaxpr: jex.Jaxpr, inputs: Sequence[Any]) -> Iterator[Array]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for equation in jaxpr.eqns:
        bind(equation, values, equation.params)
        name = equation.primitive.name
        operands = [jnp.asarray(read(atom, values)) for atom in equation.invars]
        if name in _CALLS:
            inner = equation.params[_CALLS[name]]
            yield from _switches_in(inner.jaxpr, [*inner.consts, *operands])
        elif not operands or not jnp.issubdtype(operands[0].dtype, jnp.floating):
            continue
        elif name == "abs":
            yield operands[0]
        elif name in _COMPARISONS:
            yield operands[0] - operands[1]
        elif name in ("reduce_max", "reduce_min"):
            extreme = values[equation.outvars[0]]
            yield operands[0] - lax.expand_dims(extreme, equation.params["axes"])


def _switches(task: Task, x: Array) -> Array:
    found = [
        switch.ravel().astype(x.dtype)
        for f in (task.objective, task.ineq, task.eq)
        if f is not None
        for switch in _switches_in(f.trace.jaxpr, [*f.consts, x, *task.data])
    ]
    return jnp.concatenate([x[:0], *found])


class Kinks(Record):
    """The places, among all switches, of those nearest to a point."""

    index: Array

    @classmethod
    def at(
        cls,
        task: Task,
        x: Array,
        scale: Array,
        outputs: Callable[[Task, Array], Array],
        relevant: Array,
        jacobian: Callable[..., Any],
    ) -> tuple[Self, Array]:
        """Also return their gradients: zero for each that bends no `relevant` output at `x`."""
        switches = _switches(task, x)
        if not switches.size:
            return cls(jnp.zeros(0, jnp.int32)), jnp.zeros((0, task.n), x.dtype)
        reversed_only = "custom_vjp_call" in task.objective.trace.primitives
        normals = (jacobian if reversed_only else jax.jacfwd)(_switches, 1)(task, x)
        sizes = jnp.linalg.norm(normals * scale, axis=1)
        distance = jnp.abs(switches) / sizes
        distance = jnp.where((distance < jnp.inf) & (sizes < jnp.inf), distance, jnp.inf)
        # One kink can have two switches, as in where(x > 0, abs(x), 0).
        _, index = lax.top_k(-distance, min(2 * task.n, len(distance)))
        tolerance = 1e-5 if x.dtype == jnp.float64 else 5e-4

        def bends(normal: Array, size: Array) -> Array:
            # A second difference grows in proportion to its step at a kink, and with the square of
            # it where the branches join smoothly, as in logsumexp or Huber's loss.
            steps = tolerance * jnp.array([0, 4, -4, 16, -16], x.dtype)[:, None]
            points = x + steps * normal * scale**2 / size
            f = jax.vmap(lambda point: outputs(task, point))(points)
            near, far = jnp.abs(f[1] + f[2] - 2 * f[0]), jnp.abs(f[3] + f[4] - 2 * f[0])
            noise = 32 * task.eps * jnp.max(jnp.abs(f), axis=0)
            return jnp.any(relevant & (near > far / 8) & (near > noise))

        active = (distance[index] <= tolerance) & jax.vmap(bends)(normals[index], sizes[index])
        return cls(index), jnp.where(active[:, None], normals[index], 0)

    def values(self, task: Task, x: Array) -> Array:
        return _switches(task, x)[self.index] if self.index.size else x[:0]
