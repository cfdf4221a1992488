"""The one loop. It owns the budget, the target and the freezing of finished lanes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._backend.pool import select
from .._model.task import Task
from .progress import Progress

S = TypeVar("S")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Return a flag, or under `vmap` whether it holds in any lane.

    A loop whose test differs between lanes copies its whole state at every step, and a `cond`
    runs both branches. With a shared test they do neither.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def repeat(
    task: Task,
    step: Callable[[S, Progress], tuple[S, Progress]],
    going: Callable[[S], Array],
    state: S,
    progress: Progress,
    *,
    past_target: bool = False,
) -> tuple[S, Progress]:
    """Apply `step` while `going(state)` holds, the budget lasts and the target is not met.

    A step evaluates at most once, and does so before any inner `repeat`. If the
    budget cuts that evaluation short, the step is dropped. A step whose inner loop ran out of
    budget is kept, so it must pick up where it left off when it is next applied.
    `past_target` finishes the loop even if the target is met on the way.
    """

    entered = progress.live

    def arm(state: S, progress: Progress) -> Progress:
        live = entered & going(state) & (progress.nfev < task.max_evals)
        if task.pause is not None:
            live &= progress.nfev < task.pause
        return progress.replace(live=live if past_target else live & ~progress.on_target(task))

    def test(carry: tuple[S, Progress]) -> Array:
        return carry[1].live if task.serial else any_lane(carry[1].live)

    def body(carry: tuple[S, Progress]) -> tuple[S, Progress]:
        old, before = carry
        new, after = step(old, before.replace(live=jnp.array(True)) if task.serial else before)
        new = select(after.live, new, old)
        return new, arm(new, after)

    state, finished = lax.while_loop(test, body, (state, arm(state, progress)))
    return state, finished.replace(live=entered)


def when(task: Task, flag: Array, change: Callable[[S], S], state: S) -> S:
    """Apply `change` where `flag` holds, and skip its cost when it holds in no lane.

    `change` must mask its own writes to pools with `flag`.
    """
    if task.serial:
        return lax.cond(flag, change, lambda state: state, state)
    return lax.cond(any_lane(flag), lambda s: select(flag, change(s), s), lambda s: s, state)
