"""The states of staged trials on the devices, and the one program that starts and advances them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.device import target_platform
from ..._backend.memory import require_memory, size_of
from ..._model.tracing import Trace
from .devices import Constants, Spread, beside
from .kept_state import PyTree
from .programs import Columns, Results, Signature, outputs_of, replay
from .row import Row
from .space import Space
from .staged import Staged, TracedStages

# On a CPU, `vmap` gains little once the states that move together exceed this.
_CPU_CHUNK_BYTES = 2**17


class _Work(NamedTuple):
    """For each device, the lanes to advance in chunks. The last chunk is padded with repeats."""

    chunks: np.ndarray
    lanes: np.ndarray
    fresh: np.ndarray
    columns: Columns


_Arrays = list[Array]


@functools.lru_cache(maxsize=256)
def _compiled(
    init: Trace, advance: Trace, spread: Spread, chunk: int
) -> Callable[..., tuple[_Arrays, _Arrays]]:
    def step(consts: Sequence[_Arrays], states: _Arrays, work: _Work) -> tuple[_Arrays, _Arrays]:
        start = jax.vmap(replay(init, consts[0]), axis_size=chunk)
        move = jax.vmap(replay(advance, consts[1]), axis_size=chunk)

        def one_chunk(i: Array, carry: tuple[_Arrays, _Arrays]) -> tuple[_Arrays, _Arrays]:
            lanes, fresh, columns = jax.tree.map(lambda a: a.reshape(-1, chunk)[i], work[1:])

            def begin(held: _Arrays) -> _Arrays:
                pairs = zip(start(columns), held, strict=True)
                return [jax.vmap(_begin)(fresh, first, old) for first, old in pairs]

            held = lax.cond(fresh.any(), begin, list, [a[lanes] for a in carry[0]])
            return jax.tree.map(lambda a, new: a.at[lanes].set(new), carry, move(columns, held))  # type: ignore[no-any-return]

        scores = [jnp.zeros(spread.share, a.dtype) for a in outputs_of(advance)[len(states) :]]
        return lax.fori_loop(0, jnp.asarray(work.chunks)[0], one_chunk, (states, scores))  # type: ignore[no-any-return]

    return jax.jit(spread.on_each(step), donate_argnums=1)


def _begin(fresh: Array, first: Array, held: Array) -> Array:
    return lax.select(fresh, first if first.dtype == held.dtype else first.astype(held.dtype), held)


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray | Array:
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return jnp.zeros(shape, dtype) if is_key else np.zeros(shape, dtype)


class Lanes:
    """The trials under way with one static setting, of which `example` is one.

    An accelerator advances all its lanes at once. A CPU pays for each lane, so it takes the busy
    ones in chunks and skips the rest.

    Attributes:
        running: For each busy lane, its trial and the count of stages that it has run there.
    """

    def __init__(
        self, staged: Staged, space: Space, example: Row, width: int, constants: Constants
    ) -> None:
        self.running: dict[int, tuple[Row, int]] = {}
        self._signature = Signature(space, example.codes)
        self._traced = traced = TracedStages(staged, self._signature)
        self._spread = spread = Spread.of(width, [traced.init, traced.advance])
        consts = traced.init.consts, traced.advance.consts
        size = size_of(traced.arrays)
        require_memory(size * spread.share, "The states of a batch of trials", "batch_size")
        self._chunk = spread.share
        if target_platform(consts) == "cpu":
            most = 2 ** max(int(math.log2(_CPU_CHUNK_BYTES / max(size, 1))), 0)
            self._chunk = math.ceil(spread.share / math.ceil(spread.share / most))
        self._program = _compiled(traced.init.trace, traced.advance.trace, spread, self._chunk)
        self._consts = [constants.put(arrays, spread) for arrays in consts]
        self._placement = spread.sharding(split=True) or beside(consts)
        self._states: list[Array] | None = None

    def start(self, row: Row) -> None:
        """Put a trial in a free lane of the least busy device."""
        share = self._spread.share
        devices = [lane // share for lane in self.running]
        first = share * min(range(self._spread.count), key=devices.count)
        lane = next(lane for lane in range(first, first + share) if lane not in self.running)
        self.running[lane] = row, 0

    def advance(self) -> Callable[[], Results]:
        """Begin a stage, and return a function that waits for the results of `running`."""
        if self._states is None:
            blank = [_blank((self._spread.width, *a.shape), a.dtype) for a in self._traced.arrays]
            self._states = jax.device_put(blank, self._placement)
        self._states, scores = self._program(self._consts, self._states, self._work())
        self.running = {lane: (row, count + 1) for lane, (row, count) in self.running.items()}
        lanes = list(self.running)
        return lambda: self._traced.scores.unpack(scores, lanes)

    def state(self, lane: int) -> PyTree:
        """Return a copy of the state in a lane, as arrays that are tied to no device."""
        return self._traced.state([_untied(a, lane) for a in self._states or ()])

    def release_if_idle(self) -> None:
        if not self.running:
            self._states = None

    def _work(self) -> _Work:
        share, chunk = self._spread.share, self._chunk
        places = chunk * math.ceil(share / chunk)
        chunks, order = [], []
        for device in range(self._spread.count):
            # Fresh trials come together, so that few chunks run `init`.
            busy = [lane for lane in reversed(self.running) if lane // share == device]
            chunks.append(math.ceil(len(busy) / chunk))
            order += busy + (busy or list(self.running))[-1:] * (places - len(busy))
        rows, counts = zip(*map(self.running.__getitem__, order), strict=True)
        columns = self._signature.columns([row.codes for row in rows])
        lanes = np.array(order, np.int32) % share
        return _Work(np.array(chunks, np.int32), lanes, np.array(counts) == 0, columns)


def _untied(array: Array, lane: int) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _untied(jax.random.key_data(array), lane)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    # Through the host, since indexing on the device would compile for each shape.
    return jax.device_put(np.asarray(array)[lane].copy())  # type: ignore[no-any-return]
