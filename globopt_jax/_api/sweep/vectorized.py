"""Evaluate trials under `vmap`, compiling once for each setting of the static parameters."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.tracing import Trace, Traced, trace
from ..._model.validation import UNTRACEABLE
from .space import Choice, Codes, Parameter, Space
from .store import Row

Columns = dict[str, Any]


@functools.lru_cache(maxsize=256)
def _compiled(body: Trace) -> Callable[[Any, Columns], Array]:
    """Look a program up once, as comparing it with another walks the whole of both."""
    return jax.jit(lambda consts, columns: Traced(consts, body)(columns))


class Vectorized:
    """`fun` at a fixed number of lanes. A group that does not fill them is padded with repeats."""

    def __init__(self, fun: Callable[[dict[str, Any]], Any], space: Space, batch_size: int) -> None:
        self._fun, self._space = fun, space
        self.lanes = _lanes(space, batch_size)
        self._dtypes = {name: _dtype(p) for name, p in space.given.items() if not p.static}
        self._ready: dict[Codes, Callable[[Columns], Array]] = {}
        self._on_device: dict[int, tuple[Any, Array]] = {}

    def __call__(self, rows: Sequence[Row]) -> Iterator[tuple[list[Row], np.ndarray]]:
        """Yield the trials in groups, each with its values."""
        groups: dict[Codes, list[Row]] = {}
        for row in rows:
            setting = tuple(itertools.compress(row.codes, self._space.static))
            groups.setdefault(setting, []).append(row)
        for setting, group in groups.items():
            for start in range(0, len(group), self.lanes):
                part = group[start : start + self.lanes]
                params = [self._space.params(row.codes) for row in part]
                params += params[-1:] * (self.lanes - len(part))
                columns = {
                    name: np.array([p[name] for p in params], dtype)
                    for name, dtype in self._dtypes.items()
                }
                if setting not in self._ready:
                    traced = self._trace(params[0], columns)
                    consts = tuple(map(self._put, traced.consts))
                    self._ready[setting] = functools.partial(_compiled(traced.trace), consts)
                yield part, np.asarray(self._ready[setting](columns))[: len(part)]

    def _put(self, array: Any) -> Any:
        """Copy data that `fun` closes over to the device once, not at every call."""
        if isinstance(array, Array):
            return array
        if id(array) not in self._on_device:
            self._on_device[id(array)] = array, jax.device_put(array)
        return self._on_device[id(array)][1]

    def _trace(self, example: dict[str, Any], columns: Columns) -> Traced:
        def one(traced: dict[str, Array]) -> Array:
            # As weak types, like Python numbers, they leave the dtype of the user's model alone.
            weak = {
                name: jax.lax.full_like(np.zeros((), a.dtype).item(), a)
                for name, a in traced.items()
            }
            return _as_score(self._fun({**example, **weak}))

        try:
            return trace(jax.vmap(one, axis_size=self.lanes), columns)
        except (TypeError, ValueError, *UNTRACEABLE) as error:
            if not isinstance(error, UNTRACEABLE) and "Tracer" not in str(error):
                raise
            raise TypeError(
                f"sweep traces fun, with {list(columns)} as JAX arrays, but fun needs a Python "
                "value. If a parameter sets a shape or a branch, declare it with static=True. For "
                "code that cannot be traced, use Study.ask and Study.tell."
            ) from error


def _lanes(space: Space, batch_size: int) -> int:
    """Return the width of one `vmap`. A batch is split, to try several static settings."""
    settings = math.prod(itertools.compress(space.sizes, space.static))
    others = math.prod(itertools.compress(space.sizes, ~space.static))
    groups = 1 if settings == 1 else 2 if settings <= 4 else 4
    return int(min(math.ceil(batch_size / groups), others))


def _dtype(parameter: Parameter) -> np.dtype:
    values = parameter.options if isinstance(parameter, Choice) else [parameter.value(0)]
    return jax.dtypes.canonicalize_dtype(np.result_type(*values))  # type: ignore[no-any-return]


def _as_score(output: Any) -> Array:
    if isinstance(output, Array | np.ndarray | np.number | int | float):
        value = jnp.asarray(output)
        if value.size == 1 and not jnp.iscomplexobj(value):
            return value.reshape(()).astype(float)
    found = jax.tree.map(lambda a: str(jax.typeof(a)) if isinstance(a, Array) else a, output)
    raise ValueError(f"fun must return one real number to minimize, but it returned {found}.")
