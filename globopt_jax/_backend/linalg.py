"""Dense algebra for small matrices, where a library call costs more than its arithmetic."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .native import LIBRARY_SIZE
from .pool import row_at

# Up to this order, plain loops beat LAPACK and keep a solver inside one kernel.
SMALL_ORDER = 24


def dot(a: Array, b: Array) -> Array:
    """Contract the last axes, with broadcasting. Exact to the dtype, also on a TPU."""
    return jnp.sum(a * b, axis=-1)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def max_abs(a: Array) -> Array:
    """Return the maximum norm, which cannot overflow or underflow as a sum of squares can."""
    return jnp.max(jnp.abs(a), initial=0)


def times_transpose(a: Array, b: Array) -> Array:
    """Return `a @ b.T`, without a library call if it is small."""
    if len(a) * b.size < LIBRARY_SIZE:
        return dot(a[:, None], b[None])
    return jnp.matmul(a, b.T, precision="highest")


def gram(rows: Array) -> Array:
    """Return `rows @ rows.T`."""
    return times_transpose(rows, rows)


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """Solve a symmetric positive definite system, which needs no pivoting."""
    n = len(rhs)
    if n > SMALL_ORDER:
        return cho_solve((jnp.linalg.cholesky(matrix), True), rhs)

    def eliminate(k: Array, table: Array) -> Array:
        row = row_at(table, k)
        row = row / row_at(row, k)
        column = lax.dynamic_slice_in_dim(table, k, 1, axis=1, allow_negative_indices=False)
        return jnp.where((jnp.arange(n) == k)[:, None], row, table - column * row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, rhs[:, None]], axis=1))[:, n]


def invert(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination with pivoting. A singular matrix gives inf or NaN."""
    n = len(matrix)
    index = jnp.arange(n)

    def eliminate(k: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, axis=1, allow_negative_indices=False)[:, 0]
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1))
        row = row_at(table, best) / row_at(column, best)
        table -= outer(column, row)
        table = jnp.where((index == best)[:, None], row_at(table, k), table)
        return jnp.where((index == k)[:, None], row, table)

    both = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, n, eliminate, both)[:, n:]
