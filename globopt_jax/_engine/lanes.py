"""How the instances of a batch share a device.

A CPU core is fastest on one instance at a time: the state stays in cache, branches are real, and
no instance waits for another. An accelerator wants many lanes that move in step. Both a user's
`vmap` and `minimize_batch` get whichever suits the device.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from .._backend.kernel import in_kernels
from .._backend.memory import default_device
from .._model.result import Result
from .job import Job
from .run import Run


def runs_serially() -> bool:
    return bool(default_device().platform == "cpu")


@functools.partial(jax.jit, static_argnames=("serial", "keep_state"))
def run_one(job: Job, serial: bool, keep_state: bool) -> Result:
    run = Run.open(job, serial)
    result = run.finish(run.start(job.state))
    return result if keep_state else result.replace(state=None)


def solve(job: Job, serial: bool, keep_state: bool) -> Result:
    """Solve one instance, in a way that stays fast under `vmap`."""
    one = functools.partial(run_one, serial=serial, keep_state=keep_state)
    return _in_turn(one, job) if serial else one(job)  # type: ignore[no-any-return]


def _in_turn(fun: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `fun` in kernels, such that `vmap`, at any depth, becomes a loop over the instances."""
    looped = custom_vmap(lambda tree: in_kernels(lambda: fun(tree)))

    @looped.def_vmap
    def _(size: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
        mapped = jax.tree.leaves(batched)
        leaves, structure = jax.tree.flatten(tree)

        def each(leaves: list[Any]) -> Any:
            def one(rows: list[Any]) -> Any:
                merged = [a if row is None else row for a, row in zip(leaves, rows, strict=True)]
                return fun(jax.tree.unflatten(structure, merged))

            return lax.map(one, [a if m else None for a, m in zip(leaves, mapped, strict=True)])

        outputs = _in_turn(each, leaves)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return looped(tree)
