"""Lanes spread over the local devices, and the compiled programs that run on them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from ..._backend.device import committed_device, default_device
from ..._model.tracing import Traced

T = TypeVar("T")

_AXIS = "trials"
_PLACES_ITS_OWN_WORK = frozenset({"shard_map", "sharding_constraint", "xla_pmap"})


def local_devices() -> list[jax.Device]:  # type: ignore[name-defined]
    """Return this host's devices of the default kind, or the one that the user has chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [default_device()]


@dataclasses.dataclass(frozen=True)
class Spread:
    """Each of `count` devices has `share` lanes. Without a mesh, JAX places the work."""

    mesh: Mesh | None
    count: int
    share: int

    @classmethod
    def of(cls, lanes: int, programs: Sequence[Traced]) -> Self:
        devices = local_devices()
        share = math.ceil(lanes / len(devices))
        count = math.ceil(lanes / share)
        if count == 1 or any(map(_is_placed, programs)):
            return cls(None, 1, lanes)
        return cls(Mesh(np.array(devices[:count]), (_AXIS,)), count, share)

    @property
    def width(self) -> int:
        return self.count * self.share

    def on_each(self, fun: Callable[..., T]) -> Callable[..., T]:
        """Run `fun(consts, *arrays)` on each device, with that device's part of each array."""
        if self.mesh is None:
            return fun
        split = PartitionSpec(_AXIS)
        whole = jax.shard_map(
            lambda consts, arrays: fun(consts, *arrays),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
        return lambda consts, *arrays: whole(consts, arrays)

    def sharding(self, *, split: bool) -> NamedSharding | None:
        spec = PartitionSpec(_AXIS) if split else PartitionSpec()
        return None if self.mesh is None else NamedSharding(self.mesh, spec)


def _is_placed(program: Traced) -> bool:
    """Whether the user has already said where a function or its data belong."""
    in_mesh = not jax.sharding.get_abstract_mesh().empty
    # JAX keeps callbacks in order only on one device.
    ordered = any("Ordered" in type(effect).__name__ for effect in program.trace.jaxpr.effects)
    placed = program.trace.primitives & _PLACES_ITS_OWN_WORK
    return bool(in_mesh or ordered or placed or committed_device(program.consts))


def beside(data: object) -> Sharding | None:
    """Return the placement of an array that goes with `data`, if the user has committed any."""
    for array in jax.tree.leaves(data):
        if isinstance(array, Array) and array.committed:
            if isinstance(array.sharding, NamedSharding):
                return NamedSharding(array.sharding.mesh, PartitionSpec())
            return array.sharding
    return None


class Constants:
    """Copies the data that a function closes over to the devices once, not at every call."""

    def __init__(self) -> None:
        self._copies: dict[tuple[int, Mesh | None], tuple[object, Array]] = {}

    def put(self, arrays: Iterable[Array], spread: Spread) -> tuple[Array, ...]:
        copies = []
        for array in arrays:
            if (key := (id(array), spread.mesh)) not in self._copies:
                # Holding the original keeps its id from being used again.
                self._copies[key] = array, jax.device_put(array, spread.sharding(split=False))
            copies.append(self._copies[key][1])
        return tuple(copies)
