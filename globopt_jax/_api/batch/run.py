"""`minimize_batch`: many instances of one problem."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend.compat import no_mesh
from ..._backend.warning import warn
from ..._engine import hosts
from ..._engine.solver import Solver
from ..._engine.table import Table, deliver
from ..._engine.watch import (
    check_time_limit,
    compile_notice,
    is_tracing,
    progress_bar,
    refuse_when_tracing,
    watching,
)
from ..._model.problem import Problem
from ..._model.result import Result
from ..former_default import former_default
from ..minimize import solve_job, vouched_for
from .checkpoint import Checkpoint
from .inputs import Batch
from .plan import Plan, check_batch_size, choose_devices
from .retry import merged, unfinished
from .workers import Worker, work_through


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Set aside a mesh that the user has set, since a batch places its own arrays."""
    in_force = not jax.sharding.get_abstract_mesh().empty and not is_tracing(())
    with no_mesh() if in_force else contextlib.nullcontext():
        yield


@without_mesh()
def minimize_batch(
    problem: Problem,
    solver: Solver | None = None,
    *,
    args: Any = (),
    in_axes: Any = 0,
    x0: Any = None,
    key: Array | None = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    retry: Result | None = None,
) -> Result:
    """Minimize many instances of a problem, and return one `Result` with a leading axis.

    The batch runs a chunk at a time on every core or device, so its size is limited only by the
    memory for its results. Each row is what `minimize` gives for that instance, up to rounding.
    Bad data in one instance harms no other.

    At the time limit, or on Ctrl-C or a notebook's stop button, the call returns what it has. An
    unfinished instance has the status `TIME_LIMIT` and its best point so far, or NaN.

    Under `jit`, `vmap` or `grad` the batch becomes part of your program, as `vmap(minimize)` would.
    Then there is no bar, and `devices`, `checkpoint`, `time_limit` and `retry` are refused.

    Args:
        problem, solver, max_evals, target: As for `minimize`, and the same for every instance.
        args: Further arguments to the problem's functions. Arrays may be memory-mapped.
        in_axes: The axis of each argument that counts the instances, as in `vmap`. None is for an
            argument that all instances share.
        x0: A start for each instance, or one for all, which has the shape of `x`.
        key: A key for each instance, or one, from which instance `i` gets `fold_in(key, i)`.
        batch_size: The instances in a CPU core's chunk, or those that move in step on an
            accelerator. The default suits the solver and the memory. A new value may recompile.
        devices: A list of devices. The default is all of them, on every host of `jax.distributed`.
        progress: Whether to show a bar. None shows one in a terminal or notebook, after a second.
        checkpoint: A folder in which to keep finished work. The same call made again carries on
            from there, to the result of an unbroken run. A different call is refused.
        time_limit: The seconds to spend on solving. Compilation is not counted.
        retry: An earlier result for the same instances. Only those that ran out of time, budget or
            capacity, or found no usable point, are solved again; the other rows are kept.

    Raises:
        ValueError: If the input is bad, or the work cannot fit in memory.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> problem = go.Problem(lambda x, a: (x - a) ** 2, -2, 2)
    >>> result = go.minimize_batch(problem, go.BFGS(), args=(jnp.array([0.5, jnp.nan, 7]),))
    >>> result.success.tolist(), [round(x, 3) for x in result.x[::2].tolist()]
    ([True, False, True], [0.5, 2.0])
    """
    check_batch_size(batch_size)
    seconds = check_time_limit(time_limit)
    batch = Batch.gather(problem, solver, args, in_axes, x0, key, max_evals, target)
    if former := former_default(batch.example.solver, checkpoint):
        batch = Batch.gather(problem, former, args, in_axes, x0, key, max_evals, target)
    if is_tracing((batch.template, batch.rows)):
        refuse_when_tracing(
            "minimize_batch",
            devices=devices,
            checkpoint=checkpoint,
            time_limit=time_limit,
            retry=retry,
        )
        return _solve_traced(batch, batch_size)

    batch = batch.on_host()
    local, distributed = hosts.split_devices(choose_devices(devices))
    plan = Plan(batch, local, devices is not None, batch_size)
    table = Table(plan.result, batch.size)
    wanted = np.ones(batch.size, bool) if retry is None else unfinished(retry, table)
    identity = batch.identity(solver) if distributed or checkpoint is not None else {}
    if distributed:
        hosts.require_same_call(identity)
    saved = None if checkpoint is None else Checkpoint(checkpoint, identity, plan, table)
    if distributed and batch.size:
        shares = hosts.Shares(table, wanted)
        _solve(plan, table, shares.own, saved, seconds, False if jax.process_index() else progress)
        shares.exchange()
    else:
        _solve(plan, table, wanted, saved, seconds, progress)
    results = table.results if retry is None else merged(retry, table, wanted)
    return deliver(vouched_for(results, solver))


def _solve(
    plan: Plan,
    table: Table,
    wanted: np.ndarray,
    checkpoint: Checkpoint | None,
    time_limit: float,
    progress: bool | None,
) -> None:
    """Fill in the wanted rows of the table that are not finished yet."""
    waiting = np.flatnonzero(wanted & ~table.finished).astype(np.int32)
    total, left = int(wanted.sum()), len(waiting)
    if not left or not time_limit:
        return
    with compile_notice(progress):
        code, template = plan.compile()
    workers = [Worker(plan, code, template, table) for _ in range(plan.workers)]
    if checkpoint:
        waiting = checkpoint.resume_lanes(workers, waiting)
    with (
        watching(time_limit) as watch,
        progress_bar(progress, total, total - left, "instance") as bar,
    ):
        try:
            for finished in work_through(waiting, workers, watch):
                left -= len(finished)
                if checkpoint:
                    checkpoint.note(finished, workers)
                bar.update(len(finished))
        finally:
            if checkpoint:
                checkpoint.write_rows()
        if checkpoint:
            checkpoint.write_lanes(workers)
    if watch.interrupted and left:
        warn(
            f"Interrupted with {total - left:,} of {total:,} instances finished. The others have "
            "the status TIME_LIMIT; to solve them, repeat the call with retry=result."
        )


def _solve_traced(batch: Batch, batch_size: int | None) -> Result:
    """Solve a batch as a part of the caller's own program."""
    rows = batch.template.with_keys(batch.rows, jnp.arange(batch.size, dtype=jnp.int32))
    rows = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), rows, batch.row)
    solve = lambda row: solve_job(batch.template.job(row), keep_state=False)
    if batch_size is None or batch_size >= batch.size:
        return jax.vmap(solve)(rows)
    return lax.map(solve, rows, batch_size=batch_size)  # type: ignore[no-any-return]
