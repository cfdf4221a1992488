"""A pytree of small arrays as a few flat ones, since each output of a program costs to return."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

Packed = list[Array]

# An array of more elements stays apart, so that it can be updated in place.
_MOST_PACKED = 1024


@dataclasses.dataclass(frozen=True)
class Packing(Generic[T]):
    """Small leaves share a buffer for each dtype. The large ones follow, as they are.

    Leaves and buffers may have further leading axes, such as that of lanes.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    groups: tuple[tuple[np.dtype, tuple[int, ...]], ...]
    """The dtype of each shared buffer, and the places of its leaves."""
    apart: tuple[int, ...]

    @classmethod
    def of(cls, tree: T) -> Self:
        given, structure = jax.tree.flatten(tree)
        leaves = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given)
        groups: dict[np.dtype, tuple[int, ...]] = {}
        apart = []
        for place, leaf in enumerate(leaves):
            if (
                math.prod(leaf.shape) > _MOST_PACKED
                or getattr(leaf.dtype, "kind", "V") not in "biuf"
            ):
                apart.append(place)
            else:
                dtype = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
                groups[dtype] = (*groups.get(dtype, ()), place)
        return cls(structure, leaves, tuple(groups.items()), tuple(apart))

    @property
    def shapes(self) -> T:
        return jax.tree.unflatten(self.structure, self.leaves)  # type: ignore[no-any-return]

    @property
    def signature(self) -> str:
        """Tells apart the packings of one structure, in the same way in every process."""
        return " ".join(f"{leaf.dtype}{list(leaf.shape)}" for leaf in self.leaves)

    def buffers(self, leading: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
        size = lambda places: sum(math.prod(self.leaves[i].shape) for i in places)
        shared = [((size(places),), dtype) for dtype, places in self.groups]
        apart = [(self.leaves[i].shape, self.leaves[i].dtype) for i in self.apart]
        return [jax.ShapeDtypeStruct(leading + shape, dtype) for shape, dtype in shared + apart]

    def zeros(self, leading: tuple[int, ...]) -> Packed:
        return [np.zeros(like.shape, like.dtype) for like in self.buffers(leading)]  # type: ignore[misc]

    def pack(self, tree: T, xp: ModuleType = jnp) -> Packed:
        """With NumPy for `xp`, the small leaves are packed on the host."""
        leaves = self.structure.flatten_up_to(tree)

        def flat(place: int, dtype: np.dtype) -> Array:
            leaf, own = xp.asarray(leaves[place], dtype), self.leaves[place].shape
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(own)], math.prod(own))  # type: ignore[no-any-return]

        shared = [xp.concatenate([flat(i, t) for i in places], -1) for t, places in self.groups]
        return shared + [leaves[place] for place in self.apart]

    def repack(self, buffers: Sequence[Array], before: T, after: T) -> Packed:
        """Return `pack(after)`, given the buffers that `before` was unpacked from."""
        old, new = map(self.structure.flatten_up_to, (before, after))
        shared = []
        for buffer, (dtype, places) in zip(buffers, self.groups, strict=False):
            parts, start = [], 0
            for kept, run in itertools.groupby(places, lambda i: old[i] is new[i]):
                own = list(run)
                stop = start + sum(math.prod(self.leaves[i].shape) for i in own)
                parts += (
                    [buffer[start:stop]]
                    if kept
                    else [jnp.asarray(new[i], dtype).ravel() for i in own]
                )
                start = stop
            shared.append(lax.concatenate(parts, 0))
        return shared + [new[place] for place in self.apart]

    def unpack(self, buffers: Sequence[Array], xp: ModuleType = jnp) -> T:
        leaves = dict(zip(self.apart, buffers[len(self.groups) :], strict=True))
        for buffer, (_, places) in zip(buffers, self.groups, strict=False):
            whole, start = xp.array(buffer), 0
            for place in places:
                like = self.leaves[place]
                part = whole[..., start : (start := start + math.prod(like.shape))]
                leaves[place] = part.reshape(whole.shape[:-1] + like.shape).astype(like.dtype)
        return jax.tree.unflatten(self.structure, [leaves[i] for i in sorted(leaves)])  # type: ignore[no-any-return]
