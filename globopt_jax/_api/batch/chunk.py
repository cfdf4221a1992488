"""The compiled code of a batch: lanes that work through a chunk of instances for one segment.

A lane holds the state of one instance. When that finishes, the lane takes the next that waits, and
when the segment ends, it keeps its state for the next. So no instance waits for a slower one, and
the host regains control however long an instance takes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..._backend.kernel import in_kernels
from ..._backend.pool import put, row_at
from ..._backend.record import Record
from ..._engine.job import State
from ..._engine.run import Run
from ..._model.result import Result
from .inputs import Rows, Template

FREE = -1
DEVICES = "devices"
_LANES = "lanes"
# A refill rewrites the state of every lane, so it waits until one lane in this many is free.
_REFILL_SHARE = 8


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
    taken: Array
    slots: Array
    """The slot that each lane is in the middle of, or FREE."""
    work: Array


@functools.partial(jax.jit, static_argnames=("serial", "mesh"), donate_argnames="states")
def solve_chunks(
    template: Template, chunks: Chunk, states: State, serial: bool, mesh: Mesh
) -> tuple[State, Outcome]:
    """Run a segment on each device, which the leading axis counts. No device talks to another."""

    def on_device(template: Template, chunks: Chunk, states: State) -> tuple[State, Outcome]:
        chunk, states = jax.tree.map(lambda a: a[0], (chunks, states))
        chunk = chunk.replace(rows=template.with_keys(chunk.rows, chunk.index))
        output = (_in_turn if serial else _in_step)(template, chunk, states)
        return jax.tree.map(lambda a: a[None], output)  # type: ignore[no-any-return]

    if mesh.size == 1:
        return on_device(template, chunks, states)
    split = PartitionSpec(DEVICES)
    specs = (PartitionSpec(), split, split)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(template, chunks, states)  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnames="serial")
def state_and_result(template: Template, row: Rows, serial: bool) -> tuple[State, Result]:
    """Return what one instance keeps and gives, for the sake of their shapes."""
    run = Run.open(template.job(row), serial)
    state = run.start()
    return state, run.result(state)


def _blank_results(template: Template, chunk: Chunk, serial: bool) -> Result:
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), chunk.rows)
    _, result = state_and_result.eval_shape(template, row, serial)
    return jax.tree.map(lambda a: jnp.zeros(chunk.index.shape + a.shape, a.dtype), result)  # type: ignore[no-any-return]


def _carry_on(run: Run, resumed: Array, state: State) -> State:
    return jax.tree.map(functools.partial(lax.select, resumed), state, run.start())  # type: ignore[no-any-return]


def _in_turn(template: Template, chunk: Chunk, states: State) -> tuple[State, Outcome]:
    """The serial form: one lane."""

    def unspent(carry: Any) -> Array:
        slot, _, work, _, _ = carry
        return (slot < chunk.count) & (work < chunk.allowance)  # type: ignore[no-any-return]

    def solve(carry: Any) -> Any:
        slot, resumed, work, state, results = carry
        run = Run.open(template.job(jax.tree.map(lambda a: row_at(a, slot), chunk.rows)), True)
        state = _carry_on(run, resumed, state)
        # One descent on a black box may take hours.
        state, done = run.advance(state, chunk.allowance - work, promptly=run.task.calls_host)
        results = jax.tree.map(lambda a, b: put(a, slot, b[None]), results, run.result(state))
        paused = run.unfinished(state)
        return slot + ~paused, paused, work + jnp.maximum(done, 1), state, results

    resumed = chunk.index[0] != FREE
    state, results = jax.tree.map(lambda a: a[0], states), _blank_results(template, chunk, True)
    start = (jnp.int32(~resumed), resumed, jnp.int32(0), state, results)
    slot, paused, work, state, results = in_kernels(lambda: lax.while_loop(unspent, solve, start))
    outcome = Outcome(results, slot + paused, jnp.where(paused, slot, FREE)[None], work)
    return jax.tree.map(lambda a: a[None], state), outcome


def _in_step(template: Template, chunk: Chunk, states: State) -> tuple[State, Outcome]:
    """The wide form: many lanes under `vmap`, refilled whenever enough of them are free."""
    width = len(states.progress.nfev)
    full = width - max(width // _REFILL_SHARE, 1)

    def worthwhile(busy: Array, taken: Array) -> Array:
        """Whether to go on with these lanes rather than make room for other instances."""
        return busy > jnp.where(chunk.last & (taken == chunk.count), 0, full)

    def unspent(carry: tuple[State, Outcome]) -> Array:
        so_far = carry[1]
        busy = jnp.sum(so_far.slots != FREE)
        wanted = (so_far.taken < chunk.count) | worthwhile(busy, so_far.taken)
        return wanted & (so_far.work < chunk.allowance)

    def refill_and_run(carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
        states, so_far = carry
        resumed = so_far.slots != FREE
        offered = so_far.taken + jnp.cumsum(~resumed, dtype=jnp.int32) - 1
        slots = jnp.where(resumed, so_far.slots, jnp.where(offered < chunk.count, offered, FREE))
        taken = jnp.minimum(offered[-1] + 1, chunk.count)

        def lane(row: Rows, occupied: Array, resumed: Array, state: State) -> Any:
            run = Run.open(template.job(row), False)

            def going(carry: tuple[State, Array]) -> Array:
                busy = lax.psum(jnp.int32(occupied & run.unfinished(carry[0])), _LANES)
                return worthwhile(busy, taken) & (carry[1] < chunk.allowance)

            def step(carry: tuple[State, Array]) -> tuple[State, Array]:
                state, done = run.advance(carry[0], 1, where=occupied)
                return state, carry[1] + jnp.maximum(lax.pmax(done, _LANES), 1)

            state, work = lax.while_loop(going, step, (_carry_on(run, resumed, state), so_far.work))
            return state, run.result(state), occupied & run.unfinished(state), work

        # A free lane borrows a real instance, so that the functions never see padding.
        rows = jax.tree.map(lambda a: a[jnp.where(slots == FREE, slots.max(), slots)], chunk.rows)
        states, results, paused, work = jax.vmap(lane, out_axes=(0, 0, 0, None), axis_name=_LANES)(
            rows, slots != FREE, resumed, states
        )
        places = jnp.where(slots == FREE, len(chunk.index), slots)
        results = jax.tree.map(
            lambda a, b: a.at[places].set(b, mode="drop"), so_far.results, results
        )
        return states, Outcome(results, taken, jnp.where(paused, slots, FREE), work)

    slots = jnp.where(chunk.index[:width] == FREE, FREE, jnp.arange(width, dtype=jnp.int32))
    start = Outcome(_blank_results(template, chunk, False), jnp.int32(width), slots, jnp.int32(0))
    return lax.while_loop(unspent, refill_and_run, (states, start))
