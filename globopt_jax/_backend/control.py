"""Branches and loops for a solver's own arithmetic, in the form that suits the device."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .device import is_serial
from .pool import select

T = TypeVar("T")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Return a flag, or under `vmap` whether it holds in any lane.

    A loop whose test differs between lanes copies its whole state at every step, and a `cond`
    runs both branches. With a shared test they do neither.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def when(flag: Array, change: Callable[[T], T], state: T, *, costly: bool = False) -> T:
    """Return `change(state)` if `flag` holds, and otherwise `state`.

    On a CPU this is a branch. Lanes all compute the change, unless it is so `costly` that it pays
    to ask whether any lane needs it. `change` must mask its own writes to pools with `flag`.
    """
    if is_serial():
        return lax.cond(flag, change, lambda state: state, state)
    if not costly:
        return select(flag, change(state), state)
    return lax.cond(any_lane(flag), lambda s: select(flag, change(s), s), lambda s: s, state)


def either(flag: Array, general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """Return `general()`, or the `shortcut()` that gives the same unless `flag` holds.

    Lanes never take the shortcut, since the host would have to read the flag.
    """
    if is_serial() and not _without_shortcuts.value:
        return lax.cond(flag, general, shortcut)  # type: ignore[no-any-return]
    return general()


_without_shortcuts = jax.make_user_context(False)


def without_shortcuts(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Trace code whose size matters more than its speed."""
    return _without_shortcuts(wanted)  # type: ignore[no-any-return]


def prefers_no_branch() -> bool:
    """Whether a few times the work is cheaper than a branch, which lanes must ask the host for."""
    return not is_serial()


def repeat_while(
    going: Callable[[T], Array], step: Callable[[T], T], state: T, *, most: int | None = None
) -> T:
    """Apply `step` while `going(state)` holds. `step` must mask its own writes to pools.

    If the loop is known to end within a few steps, `most` says how many. Lanes then take them all,
    which costs less than a test by the host after each.
    """
    if is_serial():
        return lax.while_loop(going, step, state)
    masked = lambda state: select(going(state), step(state), state)
    if most is None:
        return lax.while_loop(lambda state: any_lane(going(state)), masked, state)
    for _ in range(most):
        state = masked(state)
    return state


def work_ahead(going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Apply `step` at least once if `going(state)`, for work that later steps can finish.

    A CPU core finishes it now. Lanes take one step, so that none waits for another.
    """
    return repeat_while(going, step, state, most=1)


def count_in_blocks(blocks: Array, most: int, flags: Callable[[Array], Array]) -> Array:
    """Count the true `flags(i)` along their last axis, over the first `blocks` of `most` blocks."""
    if is_serial() and most > 1:
        count = lambda i: jnp.sum(flags(i), axis=-1, dtype=jnp.int32)
        zero = jnp.zeros_like(jax.eval_shape(count, blocks))
        return lax.fori_loop(jnp.int32(0), blocks, lambda i, total: total + count(i), zero)  # type: ignore[no-any-return]
    index = jnp.arange(most, dtype=jnp.int32)
    wanted = jax.vmap(flags, out_axes=-1)(index) & (index < blocks)
    # In the other order, XLA's GPU compiler takes half a minute over one huge kernel.
    return jnp.sum(jnp.sum(wanted, axis=-1, dtype=jnp.int32), axis=-1, dtype=jnp.int32)


def rows_at_once(tile: int) -> int:
    """Return how many rows a pass over an array should take at a time: 1 on a CPU core."""
    return 1 if is_serial() else tile
