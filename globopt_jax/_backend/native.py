"""Loops of small array operations that run without per-operation overhead on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# XLA hands an arithmetic reduction of this many elements to a library, which a kernel cannot call.
LIBRARY_SIZE = 4096


def mark_native(outputs: Any) -> Any:
    """Mark the `jit` call that gave these outputs as one to compile whole. XLA may ignore it."""
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA's CPU compiler to make one native routine of `function`, loops and all.

    Otherwise its runtime dispatches each operation, at several times the cost of a small one. The
    request changes no result. `function` must not sort, scatter or call out to a library. It must
    read every operand and return several new arrays, or XLA fails to compile it.
    """

    def kernel(*operands: Any) -> Any:
        # XLA aborts on an operand that the routine does not read, and would make one of a constant.
        operands = jax.lax.optimization_barrier(operands)
        return mark_native(jax.jit(function)(*operands))

    return kernel
