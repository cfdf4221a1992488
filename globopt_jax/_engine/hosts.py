"""A batch on several hosts of `jax.distributed`.

Each host solves a fixed share on its own devices. They talk only before the work and after it, so
a host that is lost costs the others nothing that they have checkpointed.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from .storage.identity import Identity
from .table import Table

_MESSAGE_BYTES = 2**24
# Multiples of the golden ratio spread out any regular pattern of hard instances.
_GOLDEN = np.uint32(0x9E3779B9)


def split_devices(devices: list[Any]) -> tuple[list[Any], bool]:
    """Return this host's devices, and whether other hosts take part."""
    hosts = {device.process_index for device in devices}
    if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
        raise ValueError(
            "devices must hold devices of every host, as jax.devices() does, or of this host "
            "alone, as jax.local_devices() does."
        )
    return [d for d in devices if d.process_index == jax.process_index()], len(hosts) > 1


def require_same_call(identity: Identity) -> None:
    # The parts are folded into a fixed number of words, since hosts may disagree on their count.
    marks = {
        name: hashlib.sha256(f"{name} {text}".encode()).digest() for name, text in identity.items()
    }
    words = np.zeros(64, np.uint32)
    for place, mark in enumerate(marks.values()):
        words[min(place, len(words) - 1)] ^= np.frombuffer(mark, np.uint32)[0]
    differs = np.any(process_allgather(words) != words, axis=0)
    if differs.any():
        name = list(marks)[min(int(differs.argmax()), len(marks) - 1)]
        raise ValueError(
            f"The hosts must make the same call, but {name} differs between them. To give each "
            "host a batch of its own, pass devices=jax.local_devices()."
        )


class Shares:
    """Which host has the result of each instance, or is to find it."""

    def __init__(self, table: Table, wanted: np.ndarray) -> None:
        size, hosts = len(wanted), jax.process_count()
        fraction = (np.arange(size, dtype=np.uint32) * _GOLDEN) >> 16
        self._host = (fraction * np.uint32(hosts)) >> 16
        # Hosts that share no disk each know of different finished instances.
        for host, bits in enumerate(process_allgather(np.packbits(table.finished))):
            self._host[np.unpackbits(bits, count=size).view(bool)] = host
        self.own = wanted & (self._host == jax.process_index())
        self._table = table

    def exchange(self) -> None:
        """Fill every host's table with the rows of the others."""
        table, hosts, own = self._table, jax.process_count(), jax.process_index()
        shares = [np.flatnonzero(self._host == host) for host in range(hosts)]
        longest = max(map(len, shares))
        row_bytes = sum(column[:1].nbytes for column in table.columns)
        count = min(max(_MESSAGE_BYTES // (row_bytes * hosts), 1), longest)
        layout = np.dtype([("", column.dtype, column.shape[1:]) for column in table.columns])
        fields = layout.names or ()
        for start in range(0, longest, count):
            parts = [share[start : start + count] for share in shares]
            message = np.zeros(count, layout)
            for field, values in zip(fields, table.read(parts[own]), strict=True):
                message[field][: len(values)] = values
            for part, received in zip(
                parts, process_allgather(message.view(np.uint8)), strict=True
            ):
                table.write(part, [received.view(layout)[field][: len(part)] for field in fields])
