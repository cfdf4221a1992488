"""Tests of one point: Kuhn-Tucker efficiency, and strict infeasibility."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend.hull import least_norm_weights
from ..._backend.linalg import dot
from ..._backend.pool import put
from ..._backend.simplex import solve_lp
from ..._model.layout import is_traced
from ..._model.problem import Problem
from ..._model.task import Need, Task
from ..._model.validation import make_task, refuse_coordinate
from ..._solvers.cutting.equalities import Equalities
from ..._solvers.cutting.region import to_unit


def is_efficient(
    problem: Problem, x: Any, *, args: Any = (), tol: ArrayLike | None = None
) -> Array:
    """Test whether `x` is feasible and no feasible direction lowers every objective at once.

    This is the Kuhn-Tucker condition for efficiency (KTE in Moura, 2008), which for one objective
    is the KKT condition. A convex problem's points that pass are weakly efficient; in any other
    problem they are only stationary. Integer variables are held fixed.

    Gradients are gathered within `tol` of `x`, along each direction that seems to descend. So the
    test also holds at a kink, and does not depend on the scales of the functions. `tol` is relative
    to the lesser of `1 + abs(x)` and the box's width. The default is 1e-4, or 3e-3 in float32.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> problem = go.Problem(lambda x: jnp.stack([x**2, (x - 1) ** 2]), -5, 5)
    >>> [bool(go.is_efficient(problem, x)) for x in (0.0, 0.5, 1.1)]
    [True, True, False]
    """
    task = _at(problem, x, args)
    if tol is None:
        tol = 1e-4 if task.dtype == jnp.float64 else 3e-3
    elif not is_traced(tol) and (np.ndim(tol) or not 0 < np.asarray(tol) < 1):
        raise ValueError(f"tol must be one number between 0 and 1, not {tol!r}.")
    return _is_efficient(task, tol)  # type: ignore[no-any-return]


def proves_infeasible(problem: Problem, x: Any, *, args: Any = ()) -> Array:
    """Test whether the constraints' tangents at `x` show that no point of the box is feasible.

    This is the condition of strict infeasibility (INF in Moura, 2008): some mix of the constraints
    is violated at `x`, and cannot fall to zero. If the inequalities are convex, True is a proof
    that the problem is infeasible. False proves nothing. The test holds around the point of least
    violation of an infeasible problem that is convex and smooth. The box must be finite, and
    equalities are treated as by `Ellipsoid`.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> apart = lambda x: jnp.stack([(x + 2) ** 2 - 1, (x - 2) ** 2 - 1])
    >>> problem = go.Problem(lambda x: x, -9, 9, ineq=apart)
    >>> [bool(go.proves_infeasible(problem, x)) for x in (0.3, 8.0)]
    [True, False]
    """
    task = _at(problem, x, args)
    if not is_traced(task.width):
        message = "proves_infeasible needs a finite box, but the range of {} is infinite."
        refuse_coordinate(task.layout, ~np.isfinite(task.width), message)
    return _proves_infeasible(task)  # type: ignore[no-any-return]


def _at(problem: Problem, x: Any, args: Any) -> Task:
    if x is None:
        raise ValueError("The test needs a point. Pass an x shaped like the bounds.")
    return make_task(problem, args, x, several=True)


@jax.jit
def _is_efficient(task: Task, tol: Array) -> Array:
    x, integer = task.x0, np.array(task.integer or False)
    scale = jnp.where(integer, 0, jnp.minimum(task.width, 1 + jnp.abs(x)))
    tol = jnp.asarray(tol, task.dtype)
    here = task.evaluate(x, Need.JACOBIAN)

    def gradients(y: Array) -> tuple[Array, Array]:
        """Return the unit gradients at y that bear on x, and which of them are of objectives."""
        found = task.evaluate(y, Need.JACOBIAN)
        slopes = (found.gradient[None] if task.least_squares else found.jacobian) * scale
        units, lengths = _directions(found.ineq_jacobian * scale)
        active = jnp.maximum(found.ineq, here.ineq + tol * lengths) >= -task.constraint_tol
        rows = jnp.concatenate([_directions(slopes)[0], jnp.where(active[:, None], units, 0)])
        counted = jnp.all(jnp.isfinite(slopes), axis=1)
        return rows, jnp.append(counted, jnp.zeros_like(active))

    identity, planes = jnp.eye(task.n, dtype=task.dtype), _directions(here.eq_jacobian * scale)[0]
    at_upper, at_lower = task.upper - x <= tol * scale, x - task.lower <= tol * scale
    fixed = jnp.concatenate([at_upper * identity, at_lower * -identity, planes, -planes])
    block, _ = jax.eval_shape(gradients, x)
    rounds = 4 * task.n + 8

    def gather(carry: Any) -> Any:
        rows, counted, away, _, turn = carry
        new = gradients(task.clip(x + tol * scale * away))
        start = len(fixed) + turn * len(block)
        rows, counted = put(rows, start, new[0]), put(counted, start, new[1])
        shortest, length = to_unit(dot(rows.T, least_norm_weights(rows, counted)))
        # With no finite gradient yet, step inside the box and look again.
        inward = to_unit(1 - 2 * at_upper.astype(task.dtype))[0]
        known = jnp.any(counted)
        return rows, counted, jnp.where(known, -shortest, inward), known & (length <= tol), turn + 1

    rows = jnp.pad(fixed, [(0, rounds * len(block)), (0, 0)])
    start = (rows, jnp.zeros(len(rows), bool), 0 * x, jnp.array(False), jnp.int32(0))
    stationary = lax.while_loop(lambda c: ~c[3] & (c[4] < rounds), gather, start)[3]
    inside = (task.lower <= x) & (x <= task.upper) & (~integer | (x == jnp.round(x)))
    feasible = jnp.all(inside) & (here.violation <= task.constraint_tol)
    return stationary & feasible & jnp.all(jnp.isfinite(here.residuals))


def _directions(rows: Array) -> tuple[Array, Array]:
    """Return unit rows and their lengths, without overflow. A row that is not finite gives 0."""
    rows = jnp.where(jnp.all(jnp.isfinite(rows), axis=1, keepdims=True), rows, 0)
    peaks = jnp.max(jnp.abs(rows), axis=1, initial=0)
    units, lengths = to_unit(rows / jnp.where(peaks > 0, peaks, 1)[:, None])
    return units, lengths * peaks


@jax.jit
def _proves_infeasible(task: Task) -> Array:
    if not task.constrained:
        return jnp.array(False)
    # The objective plays no part. Taken as residuals, it may be a vector.
    task, x = task.replace(least_squares=True), task.clip(task.x0)
    found, side = task.evaluate(x, Need.GRADIENT), Equalities.probe(task).side
    signs = jnp.concatenate([jnp.ones_like(found.ineq), side >= 0, -1 * (side <= 0)])
    signs = signs.astype(task.dtype)
    values = signs * jnp.concatenate([found.ineq, found.eq, found.eq])
    slopes = jnp.concatenate([found.ineq_jacobian, found.eq_jacobian, found.eq_jacobian])
    rows, limits = signs[:, None] * slopes, task.constraint_tol - values
    return solve_lp(0 * x, rows, limits, task.lower - x, task.upper - x).infeasible
