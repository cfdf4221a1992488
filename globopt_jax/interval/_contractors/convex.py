"""Convex underestimators from a bound on the Hessian (Adjiman et al. 1998)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.record import Record
from .._arithmetic.arithmetic import point
from .._arithmetic.platforms import beside_inputs
from .._programs import operations as ops
from .._programs.code import Routine
from .._programs.forms import Function, midpoint, offsets
from .._programs.graph import Node
from .._programs.program import assemble
from .._rules.function_graph import FunctionGraph

_DESCENT_STEPS = 200


class Underestimator(Record):
    """The convex function `fun(x) - sum(alpha * (x - lower) * (upper - x)) / 2`, below `fun`.

    Attributes:
        alpha: Shaped like x. It is inf unless `fun` is proved smooth on the box.
        x: A point near the minimizer of the underestimator.
        lower_bound: A proved bound on its minimum, and so on that of `fun`.
    """

    alpha: Any
    x: Any
    lower_bound: Array


def _gershgorin(f: Function) -> tuple[list[Node], list[Node]]:
    """Shifts that make the Hessian diagonally dominant, and bounds on the shifted row sums."""
    shifts, sums = [], []
    for i, row in enumerate(f.hessian):
        coupling = f.graph.sum(ops.MAGNITUDE(h) for j, h in enumerate(row) if j != i)
        shifts.append(ops.UPPER(ops.MAX(coupling - row[i], 0)))
        sums.append(ops.UPPER(row[i] + shifts[-1] + coupling))
    return shifts, sums


def underestimator(fun: Callable[..., Any]) -> Callable[..., Underestimator]:
    """The alpha-convex underestimator of a scalar `fun(x, *args)` on a finite box.

    Returns a function of `(lower, upper, *args)`. `alpha` comes from Gershgorin's theorem on the
    interval Hessian. The bound is that of the tangent plane at an approximate minimizer, so it
    holds however inexact that point is.

    >>> from globopt_jax import interval
    >>> below = interval.underestimator(lambda x: x**4 - x**2)(-1.0, 1.0)
    >>> print(f"{below.alpha:.3f} {below.lower_bound:.3f}")
    2.000 -1.000
    """

    @beside_inputs
    def underestimate(lower: Any, upper: Any, *args: Any) -> Underestimator:
        traced = FunctionGraph(fun, lower, upper, args)
        if len(traced.functions) != 1:
            raise ValueError(f"fun must return one number, not {len(traced.functions)}.")
        (f,), graph, z = traced.functions, traced.graph, traced.variables
        alpha, curvature, smooth, start = traced.evaluate(*_gershgorin(f), [f.smooth], midpoint(z))

        low, high, shifts = map(graph.leaves, (traced.box.lower, traced.box.upper, alpha.upper))
        sag = graph.sum(
            a * (x - u) * (v - x) for a, x, u, v in zip(shifts, z, low, high, strict=True)
        )
        convex = Function(f.value - 0.5 * sag, f.defined, z)
        box = list(map(ops.HULL, low, high))
        tangent = convex.value + graph.dot(convex.gradient, offsets(box, z))
        (program,) = assemble(graph, Routine(z, [tangent, *convex.gradient]))

        def descend(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """A projected gradient step with Nesterov's momentum."""
            x, ahead, bound = state
            found = program.on_one_box(point(ahead))
            new = project(ahead - found[1:].midpoint / jnp.maximum(curvature.upper, 1e-30))
            return new, project(new + k / (k + 3) * (new - x)), jnp.maximum(bound, found.lower[0])

        def project(x: Array) -> Array:
            return jnp.clip(jnp.nan_to_num(x), traced.box.lower, traced.box.upper)

        unknown = jnp.full_like(start.lower[0], -jnp.inf)
        x, _, bound = lax.fori_loop(0, _DESCENT_STEPS, descend, (start.lower, start.lower, unknown))
        valid = (smooth.lower[0] > 0) & jnp.all(jnp.isfinite(alpha.upper + traced.box.width))
        return Underestimator(
            alpha=traced.as_x(jnp.where(smooth.lower[0] > 0, alpha.upper, jnp.inf)),
            x=traced.as_x(x),
            lower_bound=jnp.where(valid, bound, -jnp.inf),
        )

    return underestimate
