"""Choose the devices of a batch, and how many instances each works on at once."""

import dataclasses
import math
import numbers
import os
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._backend.device import building_for, default_device, target_platform
from ..._backend.memory import device_memory, require_memory, size_of, working_bytes
from ..._engine.job import State
from ..._engine.split.schedule import shapes_for
from ..._model.result import Result
from .chunk import DEVICES, Chunk, solve_chunks, state_and_result
from .inputs import Batch, Template
from .split import SplitSegments, split_sizes

# A core's chunk: enough instances to hide the cost of a call, and little enough to copy quickly.
_SERIAL_SLOTS = 4096
_SERIAL_BYTES = 4 * 2**20
# One interpreter can feed about this many cores. For more, chunks and segments grow.
_CORES_FED = 8
# A device with more memory has more threads too. This gives an H100 a lane for each of its 270,000.
_DEVICE_BYTES_PER_LANE = 2**18
# What a CPU has room for in its cache, when it runs an accelerator's form.
_CPU_LANES = 256
# A step's launches are taken to cost as much as the work of a quarter of the most lanes, and the
# slowest instance to take four times the mean. Neither has been measured on an accelerator.
_LANE_BALANCE = 1 / 16
# An accelerator's chunk goes to and from the host in every segment, so its size is limited.
_SLOTS_PER_LANE = 8
_CHUNK_BYTES = 2**28
# In the split form, enough lanes to hide the cost of a call, and few enough bytes to copy quickly.
_SPLIT_LANES_IN_TURN = 512
_SPLIT_BYTES = 2**23
# Lanes that move in step come in powers of four, up to this many.
_MOST_SPLIT_LANES = 1024
# The share of a device's memory that a batch takes unless it is told otherwise.
_MEMORY_SHARE = 0.5


def choose_devices(devices: Any) -> list[Any]:
    """Return the devices that the user named, or else all of the default kind on every host."""
    if devices is None:
        if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
            return [default_device()]
        # Threads reach every core from one CPU device, and need not wait for each other.
        first = {device.process_index: device for device in reversed(jax.devices())}
        return list(first.values()) if default_device().platform == "cpu" else jax.devices()
    chosen = [devices] if isinstance(devices, jax.Device) else devices
    chosen = chosen.devices if isinstance(chosen, Mesh) else chosen
    chosen = list(chosen.flat) if isinstance(chosen, np.ndarray) else chosen
    if not (
        isinstance(chosen, Sequence)
        and all(isinstance(device, jax.Device) for device in chosen)
        and len({device.platform for device in chosen}) == 1
        and len(set(chosen)) == len(chosen)
    ):
        raise ValueError(
            "devices must be a list of distinct devices of one kind, such as jax.devices(), "
            f"not {devices!r}."
        )
    return list(chosen)


def check_batch_size(batch_size: Any) -> None:
    whole = isinstance(batch_size, numbers.Integral) and not isinstance(batch_size, bool)
    if batch_size is not None and not (whole and batch_size >= 1):
        raise ValueError(f"batch_size must be a positive integer, or None, not {batch_size!r}.")


def count_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _default_lanes(device: Any, instances: int) -> int:
    """Return a power of two. Fewer lanes take more steps, and more are idle longer at the end.

    The steps are about `instances * mean / lanes + slowest`, each at a cost of `launches + lanes`.
    """
    most = (
        _CPU_LANES if device.platform == "cpu" else device_memory(device) / _DEVICE_BYTES_PER_LANE
    )
    best = min(math.sqrt(instances * most * _LANE_BALANCE), most)
    return 1 << round(math.log2(max(best, 1)))


@dataclasses.dataclass
class Code:
    """A compiled segment, the bytes that it needs on each device, and how fast it last ran."""

    run: Any
    bytes_needed: int
    work_per_second: float = 0.0


class _Compiled:
    """What is known of one kind of instance: its shapes, and its code for each size of chunk."""

    def __init__(self, state: State, result: Result) -> None:
        self.state, self.result = state, result
        self.code: dict[tuple[Mesh, int, int], Code] = {}


# Keyed on JAX's own cached trace, which tells apart all that would change the code.
_known: weakref.WeakKeyDictionary[Any, _Compiled] = weakref.WeakKeyDictionary()


def _look_up(batch: Batch) -> _Compiled:
    traced = state_and_result.trace(batch.template, batch.row)
    if traced.jaxpr not in _known:
        _known[traced.jaxpr] = _Compiled(*traced.out_info)
    return _known[traced.jaxpr]


class Plan:
    """The sizes of a batch's work on this host. `state` and `result` are one instance's shapes.

    Each of the `workers` is a thread that drives all the devices of the mesh, with `width` lanes
    and a chunk of `slots` instances on each.
    """

    def __init__(
        self, batch: Batch, devices: list[Any], named: bool, batch_size: int | None
    ) -> None:
        with jax.default_device(devices[0]):
            self.platform = target_platform()
        self.serial = self.platform == "cpu"
        self.batch, self.mesh = batch, Mesh(np.array(devices), (DEVICES,))
        self._named, self._batch_size = named, batch_size
        with building_for(self.platform), jax.default_device(devices[0]):
            self._split = split_sizes(batch, self.serial, batch_size) if len(devices) == 1 else None
            if self._split:
                self.state, self.result = shapes_for(self._split, batch.example.task.layout)
            else:
                compiled = _look_up(batch)
                self.state, self.result = compiled.state, compiled.result
        self._choose_sizes()

    def _choose_sizes(self) -> None:
        batch, batch_size, devices = self.batch, self._batch_size, self.mesh.devices
        # Sizes are rounded up, so that most new batches compile nothing.
        enough = 1 << (max(batch.size - 1, 0) // len(devices)).bit_length()
        slot_bytes = size_of((batch.row, self.result))
        self.scale = -(-count_cores() // _CORES_FED) if self.serial else 1
        if self.serial:
            slots = self.scale * min(_SERIAL_SLOTS, max(_SERIAL_BYTES // slot_bytes, 1))
            self.width, self.slots = 1, 1 + min(batch_size or slots, max(enough, slots))
            sharers = len(jax.local_devices(backend="cpu")) if self._named else 1
            # One more thread fills the time that the others spend waiting for the disk.
            workers = -(-count_cores() // sharers) + batch.on_disk
        else:
            lanes = batch_size or _default_lanes(devices[0], batch.size // len(devices))
            self._widen(min(lanes, enough))
            workers = 2  # While one's chunk is in transit, the other's is being solved.
        if self._split:
            self.width = self._split_width(enough)
            self.slots = self.width + min(batch_size or self.width, self.width)
            workers = workers if self.serial else 1
        if batch.example.task.calls_host:
            workers = 1  # A black box need not be safe to call from two threads.
        fewest = self.mesh.size if self.in_turn else self.lanes
        self.workers = max(min(workers, -(-batch.size // fewest)), 1)
        while self._shrink(self.width * size_of(self.state) + self.slots * slot_bytes):
            pass

    @property
    def lanes(self) -> int:
        """The lanes of one worker, on all its devices."""
        return self.width * self.mesh.size

    @property
    def in_turn(self) -> bool:
        """Whether a worker's lanes take their steps one after another, on a CPU core."""
        return self.serial and not self.batch.example.task.is_vectorized

    @property
    def least(self) -> int:
        """The fewest instances that are worth offering to a worker."""
        if self._split and self.in_turn:
            # Each filling of the lanes takes as many calls, however few it holds.
            return min(-(-self.batch.size // self.workers), self.width)
        return self.lanes

    def _split_width(self, enough: int) -> int:
        """Return one of a few widths. Lanes in turn cost only memory when they are free."""
        if not self.in_turn:
            return min(self._batch_size or _MOST_SPLIT_LANES, 1 << (enough.bit_length() & ~1))
        task = self.batch.example.task
        jacobian = task.objective.size * task.n * self.result.fun.dtype.itemsize
        room = max(_SPLIT_BYTES // (size_of((self.state, self.batch.row)) + jacobian), 1)
        return min(_SPLIT_LANES_IN_TURN, 1 << (room.bit_length() - 1))

    def compile(self) -> tuple[Code, Template]:
        """Return the code, and the template on its devices. The plan shrinks until they fit."""
        template = jax.device_put(self.batch.template, self._sharding(PartitionSpec()))
        while self._split:
            segments = SplitSegments(
                self._split, self.width, self.mesh.devices[0], self.platform, self.in_turn
            )
            if not segments.compile(template, self.batch.stored_row):
                self._split = None
                self._choose_sizes()
            elif not self._shrink(segments.bytes_needed):
                return Code(segments, segments.bytes_needed), template
        with building_for(self.platform):
            known = _look_up(self.batch).code
        while True:
            if (sizes := (self.mesh, self.width, self.slots)) not in known:
                known[sizes] = self._compile(template)
            if not self._shrink(known[sizes].bytes_needed):
                return known[sizes], template

    def _compile(self, template: Template) -> Code:
        def stacked(count: int, tree: Any, **placement: Any) -> Any:
            stack = lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype, **placement)
            return jax.tree.map(stack, tree)

        number: Any = jax.ShapeDtypeStruct((), np.int32)
        rows, index = stacked(self.slots, (self.batch.stored_row, number))
        chunk = Chunk(rows, index, number, number, number.update(dtype=bool))
        inputs = chunk, stacked(self.width, self.state)
        inputs = stacked(self.mesh.size, inputs, sharding=self._sharding(PartitionSpec(DEVICES)))
        with building_for(self.platform):
            code = solve_chunks.lower(template, *inputs, self.mesh).compile()
        return Code(code, size_of(chunk) + working_bytes(code))

    def _sharding(self, spec: PartitionSpec) -> Any:
        if self.mesh.size == 1:
            make = getattr(jax.sharding, "make_single_device_sharding", None)  # Not in JAX 0.10.
            return (make or jax.sharding.SingleDeviceSharding)(self.mesh.devices[0])
        return NamedSharding(self.mesh, spec)

    def _widen(self, width: int) -> None:
        fillings = -(-self.batch.size // (width * self.mesh.size))
        room = _CHUNK_BYTES // (width * size_of((self.batch.row, self.result)))
        self.width, self.slots = (
            width,
            width * max(min(_SLOTS_PER_LANE, room) if fillings > 1 else 0, 2),
        )

    def _shrink(self, needed: int) -> bool:
        """Make the plan smaller, and say so, if workers of so many bytes each would not fit."""
        device = self.mesh.devices[0]
        memory = device_memory(device) / (self.mesh.size if device.platform == "cpu" else 1)
        shared = sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(self.batch.template))
        excess = needed * self.workers / max(_MEMORY_SHARE * (memory - shared), 1)
        if excess <= 1:
            return False
        if self._batch_size is None and self.width > 1:
            self._widen(max(self.width >> int(excess).bit_length(), 1))
        elif self.workers > 1:
            self.workers = max(int(self.workers / excess), 1)
        else:
            option = "batch_size" if self._batch_size else "capacity, or the size of args"
            require_memory(needed + shared, "A chunk of this batch", option, memory)
            return False
        return True
