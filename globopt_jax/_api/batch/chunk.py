"""The compiled code of a batch: lanes that work through a chunk of instances for one segment.

A lane holds the state of one instance. When that finishes, the lane takes the next that waits, and
when the segment ends, it keeps its state for the next. So no instance waits for a slower one, and
the host regains control however long an instance takes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from ..._backend.record import Record
from ..._engine.job import State
from ..._engine.refill import FREE, Queue, work_through
from ..._engine.run import Run
from ..._model.result import Result
from .inputs import Rows, Template

DEVICES = "devices"


class Chunk(Record):
    """The instances offered to one device, in `count` slots followed by padding.

    The first slots are the lanes' own: each holds the instance that its lane is in the middle of.
    """

    rows: Rows
    index: Any
    """The place of each instance in the batch, or FREE."""
    count: Any
    allowance: Any
    last: Any
    """No instance waits beyond this chunk, so lanes should go on even when most are free."""


class Outcome(Record):
    """What a segment did. It took the first `taken` slots, and has a result for each of those."""

    results: Result
    taken: ArrayLike
    slots: ArrayLike
    """The slot that each lane is in the middle of, or FREE."""
    work: ArrayLike


@functools.partial(jax.jit, static_argnames="mesh", donate_argnames="states")
def solve_chunks(
    template: Template, chunks: Chunk, states: State, mesh: Mesh
) -> tuple[State, Outcome]:
    """Run a segment on each device, which the leading axis counts. No device talks to another."""

    def on_device(template: Template, chunks: Chunk, states: State) -> tuple[State, Outcome]:
        chunk, states = jax.tree.map(lambda a: a[0], (chunks, states))
        chunk = chunk.replace(rows=template.with_keys(chunk.rows, chunk.index))
        output = _solve_chunk(template, chunk, states, mesh.devices[0])
        return jax.tree.map(lambda a: a[None], output)  # type: ignore[no-any-return]

    if mesh.size == 1:
        return on_device(template, chunks, states)
    split = PartitionSpec(DEVICES)
    specs = (PartitionSpec(), split, split)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(template, chunks, states)  # type: ignore[no-any-return]


@jax.jit
def state_and_result(template: Template, row: Rows) -> tuple[State, Result]:
    """Return what one instance keeps and gives, for the sake of their shapes."""
    run = Run.open(template.job(row))
    state = run.start()
    return state.replace(x0=None), run.result(state)


def _solve_chunk(
    template: Template, chunk: Chunk, states: State, device: jax.Device
) -> tuple[State, Outcome]:
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), chunk.rows)
    _, result = state_and_result.eval_shape(template, row)
    results = jax.tree.map(lambda a: jnp.zeros(chunk.index.shape + a.shape, a.dtype), result)
    width = len(states.progress.nfev)
    slots = jnp.where(chunk.index[:width] == FREE, FREE, jnp.arange(width, dtype=jnp.int32))
    queue = Queue(states, slots, results, jnp.int32(width), chunk.count, chunk.last, jnp.int32(0))
    queue = work_through(template.job, chunk.rows, queue, chunk.allowance, device)
    return queue.states, Outcome(queue.results, queue.taken, queue.slots, queue.work)
