"""Gauss-Jordan elimination without pivoting, for the definite systems of constrained methods."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .pool import row_at

# Beyond this order LAPACK wins, even though it takes a solver out of its kernel.
_LARGEST = 60


def _column_at(table: Array, k: Array) -> Array:
    return lax.dynamic_slice_in_dim(table, k, 1, axis=1, allow_negative_indices=False)


def _eliminate(table: Array, first: int, stop: int) -> Array:
    def sweep(k: Array, table: Array) -> Array:
        row = row_at(table, k)
        row = row / row_at(row, k)
        here = (jnp.arange(len(table)) == k)[:, None]
        return jnp.where(here, row, table - _column_at(table, k) * row)

    return lax.fori_loop(first, stop, sweep, table)


def whitener(matrix: Array) -> Array:
    """Return the inverse of the Cholesky factor; NaN if the matrix is not positive definite."""
    n = len(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    if n > _LARGEST:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    def sweep(k: Array, table: Array) -> Array:
        row = row_at(table, k)
        root = lax.rsqrt(row_at(row, k))
        index = jnp.arange(n)[:, None]
        below = jnp.where(index > k, _column_at(table, k) * root, 0)
        return jnp.where(index == k, row * root, table - below * (row * root))

    return lax.fori_loop(0, n, sweep, jnp.concatenate([matrix, identity], axis=1))[:, n:]


def solve_saddle(matrix: Array, rows: Array, give: Array, rhs: Array) -> Array:
    """Solve `[[matrix, rows.T], [rows, -diag(give)]] @ solution = rhs` for several columns.

    `matrix` is positive definite and `give` is not negative. Rows may be dependent or zero: each
    is given a few roundings' worth of extra `give`.
    """
    n, size = len(matrix), len(rhs)
    info = jnp.finfo(matrix.dtype)
    corner = -give * jnp.eye(size - n, dtype=matrix.dtype)
    table = jnp.block([[matrix, rows.T, rhs[:n]], [rows, corner, rhs[n:]]])
    if size > _LARGEST:
        top = jnp.linalg.solve(matrix, table[:n, n:])
        rest = table[n:, n:] - jnp.matmul(rows, top, precision="highest")
        schur = rest[:, : size - n]
        schur += jnp.diag(32 * info.eps * jnp.diag(schur) - info.tiny**0.5)
        duals = jnp.linalg.solve(schur, rest[:, size - n :])
        primal = top[:, size - n :] - jnp.matmul(top[:, : size - n], duals, precision="highest")
        return jnp.concatenate([primal, duals])
    table = _eliminate(table, 0, n)
    diagonal = jnp.eye(size, table.shape[1], dtype=bool) & (jnp.arange(size) >= n)[:, None]
    table = jnp.where(diagonal, table * (1 + 32 * info.eps) - info.tiny**0.5, table)
    return (_eliminate(table, n, size) if size > n else table)[:, size:]
