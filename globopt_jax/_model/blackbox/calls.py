"""Calling a user's function with NumPy inputs, and reading its output."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backend.compat import enable_x64
from ..._backend.keys import is_key
from ..agreement import flat
from ..data.arguments import is_foreign


class Call:
    """A function with its untraced inputs in place. Equal calls share compiled code."""

    def __init__(
        self, fun: Callable[..., Any], tree: Any, others: tuple[Any, ...], int64: tuple[bool, ...]
    ) -> None:
        self.fun, self.tree, self.others = fun, tree, others
        self._int64 = int64  # Which traced inputs the user holds in 64 bits, though JAX may not.
        self._x64 = jnp.result_type(float) == np.float64
        self._key = (id(fun), tree, tuple(map(id, others)), int64, self._x64)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and type(other) is type(self) and self._key == other._key

    def inputs(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """Return the function's inputs, with `values` for the traced ones."""
        given = iter(values)
        leaves = [next(given) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.tree, leaves)  # type: ignore[no-any-return]

    def numpy_inputs(self, values: Sequence[Any]) -> tuple[Any, ...]:
        pairs = zip(values, self._int64, strict=True)
        inputs = self.inputs([np.asarray(a, np.int64) if wide else a for a, wide in pairs])
        return jax.tree.map(as_numpy, inputs)  # type: ignore[no-any-return]

    def __call__(self, *values: Any) -> np.ndarray:
        return self._output(lambda: self.numpy_inputs(values))

    def _output(self, inputs: Callable[[], tuple[Any, ...]]) -> np.ndarray:
        # Differences need all the digits of any jax.numpy calls that the function makes.
        try:
            with enable_x64(True):
                return as_output(self.fun(*inputs()))
        except TypeError:  # JAX may refuse to mix float64 with the function's own float32 arrays.
            if self._x64:
                raise
        with enable_x64(False):
            return as_output(self.fun(*inputs()))


class RowsCall(Call):
    """A vectorized function, whose numeric inputs and output have a row for each point."""

    def __call__(self, *values: Any) -> np.ndarray:
        return self.rows([np.asarray(value)[None] for value in values], 1)[0]  # type: ignore[no-any-return]

    def rows(self, values: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Call it on `count` points. A value with one row is the same at all of them."""

        def with_rows(leaf: Any, other: Any) -> Any:
            if other is not None:
                if not isinstance(leaf, float | np.ndarray | np.generic):
                    return leaf
                leaf = np.asarray(leaf)[None]
            return leaf if len(leaf) == count else np.broadcast_to(leaf, (count, *leaf.shape[1:]))

        def inputs() -> tuple[Any, ...]:
            leaves = self.tree.flatten_up_to(self.numpy_inputs(values))
            return jax.tree.unflatten(self.tree, map(with_rows, leaves, self.others))  # type: ignore[no-any-return]

        output = self._output(inputs)
        if output.shape[:1] != (count,):
            raise RowsError(
                f"A vectorized black box was given {count} points, and returned shape "
                f"{output.shape}. It must return a row for each: reduce over the other axes only."
            )
        return output


class RowsError(ValueError):
    """A vectorized function's output has not a row for each point."""


def as_output(output: Any) -> np.ndarray:
    """Return floats, with NaN for masked ones. Float32 stays so, to show how coarse it is."""
    if isinstance(output, list | tuple) and len(set(map(np.shape, output))) > 1:
        output = flat(output)
    if output is None or np.iscomplexobj(output):
        raise ValueError(f"A black box must return real numbers, not {output!r}.")
    dtype = np.float32 if getattr(output, "dtype", None) == np.float32 else float
    if isinstance(output, np.ma.MaskedArray):
        return np.ma.filled(output.astype(dtype), np.nan)
    return np.asarray(output, dtype)


def as_numpy(leaf: Any) -> Any:
    """Copy an array, which the function may then overwrite."""
    plain = isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_foreign(leaf)
    if not plain or is_key(leaf):
        return leaf
    return np.array(leaf, float if leaf.dtype.kind == "f" else None)[()]
