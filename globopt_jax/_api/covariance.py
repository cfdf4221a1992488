"""The uncertainty of a least-squares fit."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.linalg import dot, outer, times_transpose
from .._backend.warning import warn
from .._model.layout import is_traced
from .._model.problem import LeastSquares
from .._model.result import Result
from .._model.task import Need, Task
from .._model.validation import make_task
from .batch.inputs import Batch, Rows, Template

# A warning is due once this share of the residuals has no derivative: errors are then 5% too small.
_SUSPECT_SHARE = 0.1
# How many instances of a batch have their Jacobians in memory at once.
_CHUNK = 256


def covariance(
    problem: LeastSquares,
    x: Any,
    *,
    args: Any = (),
    absolute_sigma: bool = False,
    where: ArrayLike | None = None,
    in_axes: Any = None,
) -> Array:
    """Estimate the covariance of the parameters of a fit at its minimum `x`, as `curve_fit` does.

    The estimate is `s**2 * inv(J.T @ J)`, with `J` the Jacobian of the residuals and `s**2` their
    sum of squares per degree of freedom. It comes from the singular values of `J`, so it suits
    badly conditioned fits. It assumes independent errors of equal variance, and a model that is
    nearly linear around `x`. Equalities count, and so do bounds that fix a variable, whose variance
    is 0. Other bounds and inequalities do not. A parameter that the data do not determine has inf
    in its row and column.

    Args:
        problem, args: As they were fitted.
        x: The fitted parameters, or the whole result. Those of `minimize_batch` give a batch. Where
            its `x` alone could pass for one instance's, pass the result or `in_axes`.
        absolute_sigma: Take the residuals to be divided by their true standard deviations, so that
            `s` is 1.
        where: Which residuals are real samples, and not padding or masked ones. It has a flag for
            each, or in a batch a row of flags for each instance. Without it, and outside `jit` and
            `vmap`, a warning tells if many residuals depend on no parameter.
        in_axes: As for `minimize_batch`. The default for a batch is 0.

    Returns:
        An n by n matrix, or one for each instance. A pytree `x` is flattened in the order of
        `jax.tree.leaves`.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> mean = go.LeastSquares(lambda x: x - jnp.array([1.0, 2.0, 3.0, jnp.nan]), 0, 9)
    >>> round(float(go.covariance(mean, 2.0, where=[True, True, True, False])[0, 0]), 4)
    0.3333
    """
    if not isinstance(problem, LeastSquares):
        raise TypeError("covariance needs residuals. State the problem as LeastSquares.")
    if x is None:
        raise ValueError("covariance needs the fitted parameters. Pass the x of a result.")
    if isinstance(x, Result):
        x, in_axes = x.x, 0 if in_axes is None and np.ndim(x.fun) else in_axes
    fits = _gather(problem, x, args, in_axes)
    if isinstance(fits, Task):
        flags = _flags(where, fits.objective.shape[0], None)
        estimate, inert = _covariance(fits, flags, absolute_sigma)
    else:
        flags = _flags(where, fits.example.task.objective.shape[0], fits.size)
        rows = fits.template.with_keys(fits.rows, jnp.arange(fits.size, dtype=jnp.int32))
        rows = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), rows, fits.row)
        estimate, inert = _covariances(fits.template, rows, flags, absolute_sigma)
    if where is None and not is_traced(inert):
        _warn_of_padding(int(np.max(inert, initial=0)), flags.shape[-1])
    return estimate  # type: ignore[no-any-return]


def _gather(problem: LeastSquares, x: Any, args: Any, in_axes: Any) -> Task | Batch:
    """Without `in_axes`, the inputs are a batch only if they cannot be one instance."""
    batch = functools.partial(
        Batch.gather, problem, None, args, x0=x, key=None, max_evals=None, target=None
    )
    if in_axes is not None:
        return batch(in_axes)
    try:
        return make_task(problem, args, x)
    except Exception as error:
        with contextlib.suppress(Exception):
            if (fits := batch(0)).rows.x0 is not None:
                return fits
        error.add_note("For the covariances of a batch, pass the in_axes of minimize_batch.")
        raise


def _flags(where: ArrayLike | None, count: int, instances: int | None) -> Array:
    """Return a flag for each of `count` residuals, or a row of them for each instance."""
    flags = jnp.asarray(True if where is None else where if is_traced(where) else np.asarray(where))
    if flags.ndim == 0:
        return jnp.full(count, flags != 0)
    if flags.size == count:
        return flags.ravel() != 0
    if instances is not None and len(flags) == instances and flags.size == instances * count:
        return flags.reshape(instances, count) != 0
    each = "" if instances is None else f", or a row of them for each of the {instances} instances"
    raise ValueError(
        f"where has shape {flags.shape}. It needs a flag for each of the {count} residuals{each}."
    )


def _warn_of_padding(inert: int, count: int) -> None:
    if inert >= _SUSPECT_SHARE * count:
        warn(
            f"{inert} of the {count} residuals of a fit have no derivative by any parameter. If "
            "they are padding or masked samples, the errors are too small: pass `where` to say "
            "which samples count. If all are real samples, pass where=True."
        )


@jax.jit
def _covariances(
    template: Template, rows: Rows, flags: Array, absolute_sigma: Array
) -> tuple[Array, Array]:
    def one(instance: tuple[Rows, Array]) -> tuple[Array, Array]:
        return _covariance(template.job(instance[0]).task, instance[1], absolute_sigma)  # type: ignore[no-any-return]

    size = len(rows.key)
    instances = rows, jnp.broadcast_to(flags, (size, flags.shape[-1]))
    if size <= _CHUNK:
        return jax.vmap(one)(instances)
    return lax.map(one, instances, batch_size=_CHUNK)  # type: ignore[no-any-return]


@jax.jit
def _covariance(task: Task, counted: Array, absolute_sigma: Array) -> tuple[Array, Array]:
    """Also count the residuals that have no derivative, if their number bears on the estimate."""
    found = task.evaluate(task.x0, Need.JACOBIAN | Need.FOR_ERRORS)
    free = task.width > 0
    residuals = jnp.where(counted, found.residuals, 0)
    jacobian = jnp.where(counted[:, None] & free, found.jacobian, 0)
    ties = jnp.where(free, found.eq_jacobian, 0)
    moves = _allowed_moves(jacobian, ties, free)
    allowed = jnp.any(moves != 0, axis=1)
    stacked = jnp.concatenate([times_transpose(jacobian, moves), jnp.diag(~allowed)])

    # LAPACK is not promised to return on NaN.
    known = jnp.all(jnp.isfinite(stacked)) & jnp.all(jnp.isfinite(ties))
    _, singular, basis = jnp.linalg.svd(jnp.where(known, stacked, 0), full_matrices=False)
    floor = 4 * task.n * task.eps * jnp.maximum(singular[0], 1)
    seen = singular > floor
    # Each column is the change of x along a principal axis that changes the residuals by 1.
    axes = times_transpose(moves.T, basis) / jnp.maximum(singular, floor)
    root, blind = jnp.where(seen, axes, 0), jnp.where(seen, 0, axes)
    # Rounding alone gives a determined parameter a share in an unseen axis, but less than this.
    undetermined = dot(blind, blind) > dot(root, root)

    freedom = jnp.sum(counted) - (jnp.sum(seen) - jnp.sum(~allowed))
    variance = jnp.where(absolute_sigma, 1, dot(residuals, residuals) / freedom)
    undetermined |= (freedom <= 0) & ~absolute_sigma
    estimate = variance * times_transpose(root, root)
    estimate = jnp.where(undetermined[:, None] | undetermined, jnp.inf, estimate)
    varies = jnp.any(moves != 0, axis=0)
    estimate = jnp.where(known, jnp.where(varies[:, None] & varies, estimate, 0), jnp.nan)
    inert = jnp.all(jacobian == 0, axis=1) & jnp.any(jacobian != 0) & ~absolute_sigma
    return estimate, jnp.sum(inert)


def _allowed_moves(jacobian: Array, ties: Array, free: Array) -> Array:
    """Return rows that span the changes of x which keep the ties, and a row of zeros for each tie.

    Each changes the residuals by about 1, so that the rank does not depend on units.
    """
    eps = jnp.finfo(jacobian.dtype).eps
    peaks = jnp.max(jnp.abs(jacobian), axis=0)

    def eliminate(moves: Array, tie: Array) -> tuple[Array, None]:
        slopes = dot(moves, tie)
        # A tie that repeats earlier ones leaves only rounding.
        real = jnp.abs(slopes) > 8 * len(tie) * eps * dot(jnp.abs(moves), jnp.abs(tie))
        pivot = jnp.argmax(jnp.where(real, jnp.abs(slopes) / dot(jnp.abs(moves), peaks), -1))
        shares = jnp.where(real, slopes / jnp.where(real[pivot], slopes[pivot], 1), 0)
        spent = real & (jnp.arange(len(tie)) == pivot)
        return jnp.where(spent[:, None], 0, moves - outer(shares, moves[pivot])), None

    moves, _ = lax.scan(eliminate, jnp.diag(free).astype(jacobian.dtype), ties)
    effects = dot(jnp.abs(moves), peaks)
    return moves / jnp.where(effects > 0, effects, 1)[:, None]  # type: ignore[no-any-return]
