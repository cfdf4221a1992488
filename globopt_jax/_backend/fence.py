"""A point in a program at which arrays are written to memory, once."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .device import is_serial

T = TypeVar("T")


def fence(arrays: T) -> T:
    """Return a pytree of arrays, through which XLA neither fuses nor rewrites.

    Otherwise it may compute a value anew for each use, and round the copies differently. This has
    no derivative.
    """
    leaves, structure = jax.tree.flatten(arrays)
    if leaves:
        # A loop of JAX's own can be part of a native kernel, which a new primitive cannot.
        leaves = list(_through_a_loop(*leaves)) if is_serial() else _fenced(leaves)
    return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]


@custom_vmap
def _fenced(leaves: list[Array]) -> list[Array]:
    return list(_fence.bind(*leaves))


@_fenced.def_vmap
def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[list[Array], list[bool]]:
    return _fenced(leaves), batched[0]


def _through_a_loop(*arrays: Array) -> tuple[Array, ...]:
    """The CPU compiler of some versions looks through a barrier, but not a loop that never runs."""
    never = lambda arrays: jnp.any(jnp.real(arrays[0].ravel()[:1]) > jnp.inf)
    changed = lambda arrays: tuple(~a if a.dtype == bool else -a for a in arrays)
    return lax.while_loop(never, changed, arrays)


_fence = Primitive("fence")
_fence.multiple_results = True
_fence.def_impl(lambda *arrays: arrays)
_fence.def_abstract_eval(lambda *arrays: arrays)
mlir.register_lowering(_fence, mlir.lower_fun(lambda *arrays: lax.optimization_barrier(arrays)))
mlir.register_lowering(_fence, mlir.lower_fun(_through_a_loop), platform="cpu")
