"""Small dense algebra on a batch of boxes, which lie along the last axis.

It is array code and no program, because on an accelerator a program takes a launch for each link of
its longest chain. All of it only suggests: no claim rests on its accuracy.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.control import prefers_no_branch
from ..._backend.entrywise import entrywise
from ..._backend.fence import fence
from ..._backend.pool import row_at, take
from ...interval._arithmetic.arithmetic import Interval
from ...interval._arithmetic.rounding import larger, smaller
from .pivoting import total

T = TypeVar("T")

# Written out, the code grows with the cube of this.
_FEW_VARIABLES = 4
# A variable takes one step to become free, and another if it then meets a bound.
_STEPS_PER_VARIABLE = 2
# Added to the diagonal, as a share of it, so that dependent columns leave a positive pivot.
_RIDGE = 2.0**-46
# Any product of two numbers between this and its reciprocal is finite.
_SMALL = 1e-140


def fused(fun: Callable[..., T], n: int, *arrays: object) -> T:
    """`fun(*arrays)`, for algebra in `n` variables. With few, lanes get it as one kernel."""
    return entrywise(fun, *arrays) if _is_written_out(n) else fun(*arrays)


def _is_written_out(n: int) -> bool:
    return prefers_no_branch() and n <= _FEW_VARIABLES


def _repeat(n: int, each: int, step: Callable[[Array | int, T], T], carry: T) -> T:
    """A loop of `each` steps for each of `n` variables."""
    if not _is_written_out(n):
        return lax.fori_loop(np.int32(0), np.int32(each * n), step, carry)  # type: ignore[no-any-return]
    for i in range(each * n):
        carry = step(i, carry)
    return carry


def _row(array: Array, i: Array | int) -> Array:
    return array[i] if isinstance(i, int) else row_at(array, i)


def triangle(n: int) -> np.ndarray:
    """The place of each entry of a symmetric matrix in its upper triangle, taken row by row."""
    places = np.zeros((n, n), np.int32)
    places[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(places, places.T)  # type: ignore[no-any-return]


def symmetric(upper: T, n: int) -> T:
    return take(upper, jnp.asarray(triangle(n)))


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def settled(arrays: T) -> T:
    """Floats that every later use reads alike. XLA could otherwise round a copy for each."""
    if prefers_no_branch():
        return fence(arrays)
    # A native kernel may hold a loop that never runs, and XLA does not look through one.
    never = lambda arrays: jax.tree.leaves(arrays)[0].ravel()[0] > jnp.inf
    return lax.while_loop(never, lambda arrays: jax.tree.map(jnp.negative, arrays), arrays)


def moderate(x: Array) -> Array:
    """`x`, or 0 if it is NaN or so large that a product might overflow."""
    return jnp.where(jnp.abs(x) < 1 / _SMALL, x, 0)


def room_along(direction: Array, x: Array, box: Interval) -> Array:
    return jnp.where(direction < 0, x - box.lower, box.upper - x)


def lowest_point(gradient: Array, hessian: Array, start: Array, box: Interval) -> Array:
    """A point of the box near the least value of a quadratic about `start`.

    It is a primal active-set method on the sweep operator (Goodnight 1979). The `free` variables
    are always at their best. Each step moves the most promising of the others, until it is free
    too or some variable meets a bound. So the value never rises, whatever the curvature.
    """
    index = np.arange(len(start), dtype=np.int32)[:, None]

    def least(costs: Array) -> tuple[Array, Array]:
        lowest = jnp.min(costs, axis=0)
        return lowest, index == jnp.min(jnp.where(costs == lowest, index, len(index)), axis=0)

    def at(chosen: Array, array: Array) -> Array:
        return total(jnp.where(chosen, array, 0), array.ndim - 2)

    def step(_: Array | int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, slopes, table, free = state
        curvature, size = diagonal(table), jnp.abs(slopes)
        best, room = size / larger(curvature, _SMALL), room_along(-slopes, x, box)
        length = smaller(best, room)
        change, entering = least(jnp.where(free, 0, length * (0.5 * curvature * length - size)))
        column, sign = at(entering, table), -jnp.sign(at(entering, slopes))
        direction = sign * jnp.where(free, -column, entering)
        limits = room_along(direction, x, box) / larger(jnp.abs(direction), _SMALL)
        limit, blocking = least(jnp.where(direction == 0, jnp.inf, limits))
        ends = at(entering, best) <= limit
        length = jnp.where(change < 0, smaller(at(entering, best), limit), 0)
        x, slopes = clamp(x + length * direction, box), slopes + length * sign * column

        swept = (change < 0) & jnp.where(ends, entering, blocking & free)
        column = at(swept, table)
        inverse = jnp.where(jnp.any(swept, axis=0), 1 / at(swept, column), 0)
        edge = jnp.where(swept, -inverse, jnp.where(ends, inverse, -inverse) * column)
        table = table - column[:, None] * (inverse * column)
        table = jnp.where(swept, edge[:, None], jnp.where(swept[:, None], edge, table))
        return x, jnp.where(free | (swept & ends), 0, slopes), table, free ^ swept

    curved = hessian * (1 + _RIDGE * np.eye(len(start))[..., None])
    state: tuple[Array, ...] = start, gradient, curved, jnp.zeros(start.shape, bool)
    return _repeat(len(start), _STEPS_PER_VARIABLE, step, state)[0]


def clamp(x: Array, box: Interval) -> Array:
    """The nearest point of the box; its lower corner for NaN."""
    return smaller(larger(x, box.lower), box.upper)


def factor(matrix: Array) -> tuple[Array, Array]:
    """For `[A b]` with `A` nearly semidefinite: `[R c]` with `A = R.T R` and `b = R.T c`, and the
    inverse of the triangle `R`."""
    n = len(matrix)
    index, unit = np.arange(n, dtype=np.int32)[:, None], np.eye(n)[..., None]
    ridge = _RIDGE * diagonal(matrix) + _SMALL

    def eliminate(i: Array | int, work: Array) -> Array:
        own = _row(work, i)
        pivot = larger(_row(own, i), 0) + _row(ridge, i)
        column = np.arange(2 * n + 1, dtype=np.int32)[:, None]
        own = jnp.where(column == i, pivot, jnp.where(column > i, own, 0)) * lax.rsqrt(pivot)
        later = jnp.where(index > i, own[:n], 0)
        return jnp.where(index[..., None] == i, own, work - later[:, None] * own)

    work = jnp.concatenate([matrix, jnp.broadcast_to(unit, (n, n, matrix.shape[-1]))], axis=1)
    work = moderate(_repeat(n, 1, eliminate, work))
    return work[:, : n + 1], jnp.swapaxes(work[:, n + 1 :], 0, 1)
