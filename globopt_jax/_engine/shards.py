"""Running inside `shard_map`, which tracks the mesh axes along which each value varies.

A loop whose state starts out the same on every device and then comes to differ fails that check.
Rather than have every solver annotate its state, a run is traced as if nothing varied, and its
result is then marked as varying wherever an input does. A run never talks to another device.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._backend.compat import mark_varying, varying_axes
from .._model.task import Task
from .._model.validation import abstract

T = TypeVar("T")


def _varying_axes(tree: Any) -> tuple[Any, ...]:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    axes = (axis for leaf in tracers for axis in varying_axes(leaf))
    return tuple(dict.fromkeys(axes))


def refuse_sharded_closure(task: Task) -> None:
    if _varying_axes((task.objective, task.ineq, task.eq)):
        raise ValueError(
            "Inside shard_map, the problem's functions cannot close over a sharded value. "
            "Pass it through args, or call shard_map with check_vma=False."
        )


def per_shard(compute: Callable[..., T], *inputs: Any) -> T:
    axes = _varying_axes(inputs)
    if not axes:
        return compute(*inputs)
    # The jit keeps the traced types from being inferred anew when the call is replayed.
    closed, shapes = jax.make_jaxpr(jax.jit(compute), return_shape=True)(*abstract(inputs))
    outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(inputs))

    def mark(value: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in _varying_axes(value))
        return mark_varying(value, missing) if missing else value

    return jax.tree.unflatten(jax.tree.structure(shapes), map(mark, outputs))
