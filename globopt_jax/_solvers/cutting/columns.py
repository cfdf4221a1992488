"""Tables with a column for each face, so that a CPU treats several faces in one instruction."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this many rows, a written-out sum beats a reduction.
_FEW_ROWS = 8


def column_sums(table: Array) -> Array:
    if len(table) > _FEW_ROWS:
        return jnp.sum(table, axis=0)
    return sum((table[i] for i in range(1, len(table))), table[0])


def column_at(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(
        table, index, table.ndim - 1, False, allow_negative_indices=False
    )


def highest(scores: Array) -> tuple[Array, Array]:
    """Return the index of the highest score, to within its last bits, and whether that is positive.

    Positive floats rank as their bits do, so the index can ride in the lowest of them. A maximum of
    integers is several times faster than `argmax`. NaN counts as not positive.
    """
    integer = jnp.int64 if scores.dtype == jnp.float64 else jnp.int32
    mask = (1 << len(scores).bit_length()) - 1
    bits = lax.bitcast_convert_type(scores, integer) & ~mask | lax.iota(integer, len(scores))
    best = jnp.max(jnp.where(scores > 0, bits, -1))
    return (best & mask).astype(jnp.int32), best >= 0
