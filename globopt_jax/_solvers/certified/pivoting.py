"""The dual simplex method on many small programs at once, one to each column of the last axis.

Each minimizes its last variable subject to `table . (u, 1) <= 0` and a box. Rows and variables are
scaled to size 1, so the tolerances are absolute. No proof rests on the result. Unlike
`_backend.simplex`, it takes one step for all columns in vector instructions, keeps its inverse when
rows are added, and skips the refinement that an accurate vertex would need.
"""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.control import any_lane, prefers_no_branch
from ..._backend.fence import fence
from ..._backend.native import LIBRARY_SIZE
from ..._backend.record import Record

_LEAST_EXCESS = 1e-12
_LEAST_PIVOT = 1e-10
_CLEARLY = 1e-4
_MOST_UNROLLED = 64


def pick(array: Array, index: Array) -> Array:
    """For each column, the entry of the first axis that `index` names. Its axes come first."""
    column = jnp.arange(array.shape[-1], dtype=jnp.int32)
    found = array.at[index, ..., column].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.moveaxis(found, index.ndim - 1, -1)


def along(combine: Any, array: Array, axis: int) -> Array:
    """Reduce by a ufunc. On a CPU a large array takes elementwise steps, to stay in its kernel."""
    if array.size < LIBRARY_SIZE or prefers_no_branch():
        return combine.reduce(array, axis)  # type: ignore[no-any-return]
    slices = (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis]))
    return fence(functools.reduce(combine, slices))


def total(array: Array, axis: int) -> Array:
    return along(jnp.add, array, axis)


def _stored(*arrays: Array) -> tuple[Array, ...]:
    """A CPU would compute these anew for each element that reads them, and not in vectors."""
    return arrays if prefers_no_branch() else fence(arrays)


def _times(matrix: Array, vector: Array) -> Array:
    """For each column, the product with as much of the matrix as the vector is long."""
    if prefers_no_branch():
        return total(matrix[:, : len(vector)] * vector, axis=1)
    return fence(functools.reduce(jnp.add, (matrix[:, j] * x for j, x in enumerate(vector))))


def _largest(*parts: Array) -> tuple[Array, Array]:
    """The index and the value of each column's maximum. Unlike `argmax`, this vectorizes."""
    if sum(map(len, parts)) <= _MOST_UNROLLED and not prefers_no_branch():
        top, *others = (row for part in parts for row in part)
        best = jnp.zeros_like(top)
        for k, row in enumerate(others, 1):
            top, best = jnp.where(row >= top, row, top), jnp.where(row >= top, k, best)
        best, top = fence((best, top))
        return best.astype(jnp.int32), top
    (scores,) = _stored(jnp.concatenate(parts))
    top = jnp.max(scores, axis=0)
    index = np.arange(len(scores), dtype=np.int32)[:, None]
    # XLA may compute the scores a second time, and round them differently.
    near = scores >= top - (1e-12 * jnp.abs(top) + 1e-14)
    return jnp.max(jnp.where(near, index, 0), axis=0), top


class Basis(Record):
    """The tight constraints of each column, and the point `u` where they meet.

    Attributes:
        tight: Indices into the upper bounds, then the lower bounds, then the rows.
        edges: Moving against `edges[j]` loosens constraint `tight[j]` alone, at unit rate.
        entering, excess: The most violated constraint, and its violation.
        blocked: No move can satisfy that constraint, so the program seems infeasible.
    """

    tight: Array
    edges: Array
    u: Array
    entering: Array
    excess: Array
    blocked: Array

    @classmethod
    def at_corner(cls, upper: Array) -> Self:
        """The bounds alone: the upper one where `upper` holds, and else the lower."""
        n, columns = upper.shape
        tight = jnp.where(upper, jnp.int32(0), n) + np.arange(n, dtype=np.int32)[:, None]
        edges = jnp.where(upper, 1.0, -1.0) * np.eye(n)[:, :, None]
        zero = jnp.zeros(columns)
        return cls(tight, edges, jnp.zeros((n, columns)), tight[0], zero, zero > 0)

    @property
    def prices(self) -> Array:
        """The multipliers of the tight constraints."""
        return jnp.maximum(-self.edges[:, -1], 0)

    def rates(self, table: Array) -> Array:
        """The entering constraint as a combination of the tight ones."""
        n = len(self.u)
        side = np.arange(n, dtype=np.int32)[:, None]
        bound = jnp.where(self.entering == side, 1.0, jnp.where(self.entering == side + n, -1.0, 0))
        row = pick(table, jnp.maximum(self.entering - 2 * n, 0))[:n]
        return _times(self.edges, *_stored(jnp.where(self.entering >= 2 * n, row, bound)))

    def solved(self, table: Array, lower: Array, upper: Array, wanted: Array) -> Self:
        """Pivot to the optimum in the `wanted` columns. Tight rows must not have changed."""
        n = len(lower)
        side = np.arange(n, dtype=np.int32)[:, None]

        def priced(basis: Self, u: Array) -> Self:
            rows = _times(table, u) + table[:, n]
            entering, excess = _largest(u - upper, lower - u, rows)
            entering = jnp.where(basis.blocked, basis.entering, entering)
            return basis.replace(u=u, entering=entering, excess=excess)

        def unfinished(basis: Self) -> Array:
            # The last variable only rises, so past its upper bound the prices already refute.
            is_open = ~basis.blocked & (basis.u[-1] < upper[-1] + _CLEARLY)
            return wanted & (basis.excess > _LEAST_EXCESS) & is_open

        def pivot(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            basis, count = carry
            rates, going = basis.rates(table), unfinished(basis)
            # The small price breaks ties in favour of the largest pivot.
            ratios = jnp.where(rates > _LEAST_PIVOT, rates / (basis.prices + 1e-14), 0)
            leaving, best = _largest(ratios)
            moves = going & (best > 0)
            edge = jnp.where(moves, pick(basis.edges, leaving) / pick(rates, leaving), 0)
            replaced = (side == leaving) & moves
            edge, rates = _stored(edge, rates)
            basis = basis.replace(
                tight=jnp.where(replaced, basis.entering, basis.tight),
                edges=jnp.where(replaced[:, None], edge, basis.edges - rates[:, None] * edge),
                blocked=basis.blocked | (going & ~moves),
            )
            return priced(basis, basis.u - basis.excess * edge), count + 1

        limits = pick(jnp.concatenate([upper, -lower, -table[:, n]]), self.tight)
        start = self.replace(blocked=jnp.zeros_like(self.blocked))
        start = priced(start, total(self.edges * limits[:, None], axis=0))

        def going(carry: tuple[Self, Array]) -> Array:
            # A pivot leaves a finished column alone, so lanes need no mask of their own.
            wanting = jnp.any(unfinished(carry[0]))
            return (any_lane(wanting) if prefers_no_branch() else wanting) & (carry[1] < 3 * n + 6)

        return lax.while_loop(going, pivot, (start, jnp.int32(0)))[0]
