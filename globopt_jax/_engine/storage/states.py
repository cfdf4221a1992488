"""A solver's state as plain arrays, which can be read without knowing the solver."""

from typing import Any, Self

import jax
from jax import Array

from ..._backend.record import Record, static
from ..._model.layout import Layout
from ..job import State


def outline(tree: Any) -> str:
    """Name the classes and the fields in a pytree, to tell one kind of state from another."""

    def classes(structure: Any) -> list[str]:
        own = [data[0].__name__] if (data := structure.node_data()) else []
        return own + [name for child in structure.children() for name in classes(child)]

    leaves, structure = jax.tree.flatten_with_path(tree)
    return " ".join(classes(structure) + [jax.tree_util.keystr(path) for path, _ in leaves])


class SavedState(Record):
    """A state that was read from a file. `minimize(..., state=)` resumes from it."""

    arrays: tuple[Array, ...]
    x0: Array | None
    layout: Layout = static()
    outline: str = static()

    @classmethod
    def of(cls, state: State) -> Self:
        body = (state.method, state.progress)
        return cls(tuple(jax.tree.leaves(body)), state.x0, state.layout, outline(body))

    def __repr__(self) -> str:
        return f"SavedState(of {len(self.arrays)} arrays)"

    def restore(self, like: State, solver: str) -> State:
        """Give the arrays the structure of a fresh state of the run that is to be resumed."""
        body = (like.method, like.progress)
        leaves, structure = jax.tree.flatten(body)
        if outline(body) != self.outline or len(leaves) != len(self.arrays):
            raise ValueError(
                f"This state cannot be resumed by {solver} on this problem. It must come from the "
                "same solver and the same kind of problem."
            )
        for saved, fresh in zip(self.arrays, leaves, strict=True):
            if saved.dtype != fresh.dtype:
                raise ValueError(
                    f"This state was saved in {saved.dtype}, but the run is in {fresh.dtype}. "
                    "Set jax_enable_x64, and the dtype of the bounds, as they were."
                )
        method, progress = jax.tree.unflatten(structure, self.arrays)
        same = self.layout.shapes == like.layout.shapes
        return State(method, progress, self.x0, like.layout if same else self.layout)
