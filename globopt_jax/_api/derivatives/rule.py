"""The derivative rule of a solve: the envelope theorem for `fun`, the KKT conditions for `x`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._backend.linalg import dot
from ..._engine import driver
from ..._engine.job import Job
from ..._engine.shards import per_shard, refuse_sharded_closure
from ..._model.result import Result
from ..._model.task import Task
from .active import ActiveSet, jacobian_of


def solve(job: Job, keep_state: bool) -> Result:
    """Solve one instance, and give `x` and `fun` their derivatives with respect to the task."""
    task = job.task
    refuse_sharded_closure(task)
    result = per_shard(lambda job: driver.solve(job, keep_state), lax.stop_gradient(job))
    usable = jnp.isfinite(result.fun) & (result.violation <= task.constraint_tol)
    x, fun = solution(task, task.layout.ravel(result.x, task.dtype), result.fun, usable)
    return result.replace(x=task.layout.unravel(x), fun=fun)


@jax.custom_jvp
def solution(task: Task, x: Array, fun: Array, usable: Array) -> tuple[Array, Array]:
    """Give a flat minimizer and its value their derivatives, which are 0 unless `usable`."""
    return x, fun


def _push_forward(primals: Any, tangents: Any) -> tuple[Any, Any]:
    task, _, _, usable = primals
    # Going through the rule again is what makes higher derivatives right.
    x, fun = solution(*primals)
    moves = {
        i: move
        for i, move in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    }
    fun_slopes, x_slopes = per_shard(lambda task, x: _slopes(task, x, list(moves)), task, x)
    return (x, fun), (_apply(x_slopes, moves, x, usable), _apply(fun_slopes, moves, fun, usable))


solution.defjvp(_push_forward, symbolic_zeros=True)


def _slopes(task: Task, x: Array, moving: list[int]) -> tuple[Any, Any]:
    """Differentiate the minimum and the minimizer with respect to some leaves of the task."""
    leaves, tree = jax.tree.flatten(task)
    inputs = {i: jnp.asarray(leaves[i]) for i in moving}
    jacobian, n = jacobian_of(task), task.n
    active = ActiveSet.at(*lax.stop_gradient((task, x)))

    def task_with(inputs: Any) -> Task:
        return jax.tree.unflatten(tree, [inputs.get(i, leaf) for i, leaf in enumerate(leaves)])

    def point(step: Array, inputs: Any) -> Array:
        return active.point(x, step, task, task_with(inputs))

    def outputs(step: Array, inputs: Any) -> Array:
        return active.outputs(task_with(inputs), point(step, inputs))

    def lagrangian(unknowns: Array, inputs: Any) -> Array:
        values = outputs(unknowns[:n], inputs)
        return values[0] + dot(unknowns[n:], values[1:])

    unknowns = still = jnp.zeros_like(x)
    if active.weights.size:
        slopes = jacobian(outputs)(still, inputs)
        unknowns = jnp.concatenate([still, -dot(_pseudo_inverse(slopes[1:].T), slopes[0])])
    matrix, forces = jacobian(jacobian(lagrangian), (0, 1))(unknowns, inputs)
    balance = _balance(lax.stop_gradient(matrix))
    inverse = balance[:, None] * _pseudo_inverse(balance[:, None] * matrix * balance) * balance
    response = -active.scale[:, None] * inverse[:n]
    x_slopes = jax.tree.map(
        lambda carried, force: carried + jnp.tensordot(response, force, 1, precision="highest"),
        jacobian(point, 1)(still, inputs),
        forces,
    )
    return jacobian(lagrangian, 1)(unknowns, inputs), x_slopes


def _balance(matrix: Array) -> Array:
    """Scale a symmetric matrix so that its rank does not depend on units (Ruiz 2001)."""
    scale = jnp.ones(len(matrix), matrix.dtype)
    for _ in range(6):
        largest = jnp.max(jnp.abs(scale[:, None] * matrix * scale), axis=1)
        scale /= jnp.sqrt(jnp.where(largest > 0, largest, 1))
    return scale


def _pseudo_inverse(matrix: Array) -> Array:
    # LAPACK is not promised to return on NaN.
    finite = jnp.all(jnp.isfinite(matrix))
    cutoff = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(jnp.where(finite, matrix, 0), rtol=cutoff)
    return jnp.where(finite, inverse, jnp.nan)


def _apply(slopes: Any, moves: Any, output: Array, usable: Array) -> Array:
    """Return the change of an output, or 0 if its derivative is unknown.

    Masking both the slopes and the change keeps a NaN, in the data or in a cotangent, from reaching
    a parameter that this instance shares with others.
    """
    for slope in slopes.values():
        usable &= jnp.all(jnp.isfinite(slope))
    change = jnp.zeros_like(output)
    for i, move in moves.items():
        terms = jnp.real(jnp.where(usable, slopes[i], 0) * move).astype(output.dtype)
        change += jnp.sum(terms, axis=tuple(range(output.ndim, terms.ndim)))
    return jnp.where(usable, change, 0)
