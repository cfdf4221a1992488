"""Sizes of memory, refusals of work that cannot fit, and arrays that XLA need not copy."""

import math
import os
from typing import Any

import jax
import numpy as np

from .device import default_device

_ALIGNMENT = 64


def size_of(tree: Any) -> int:
    """Return the bytes in a pytree of arrays, which may be abstract."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def working_bytes(code: jax.stages.Compiled) -> int:
    """Return the compiler's estimate of a program's outputs and temporaries."""
    use = code.memory_analysis()
    return int(use.output_size_in_bytes + use.temp_size_in_bytes) if use else 0


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros at an address where XLA on a CPU adopts them without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def host_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # The system does not say.
        return math.inf


def device_memory(device: Any = None) -> float:
    stats = (device or default_device()).memory_stats()
    return (stats or {}).get("bytes_limit") or host_memory()


def require_memory(needed: int, what: str, option: str, available: float | None = None) -> None:
    """Raise unless `needed` bytes fit, by default on the device."""
    available = device_memory() if available is None else available
    if needed > available:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB of memory, but there is only "
            f"{available / 2**30:,.1f} GiB. Lower {option}."
        )
