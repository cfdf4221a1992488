"""The model's values at the fitted parameters."""

import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jax import Array

from ..._model.layout import is_traced
from ..._model.tracing import Traced, trace
from ..._solvers.curves.records import Values
from .arrays import Field, Shape, as_source, is_data_array, module_for
from .grid import ANY_LENGTH, Grid
from .inputs import Inputs
from .labels import optional_module
from .model import Model, call, in_usable_types

_BLOCK_BYTES = 2**23


def grid_for(batch: Shape, axes: tuple[int, ...], dims: tuple[str, ...] | None) -> Grid:
    """Return the layout of `y` with any number of samples. `axes` count from the end."""
    depth = len(batch) + len(axes)
    # Maps that were indexed have lost axes, so that the samples may no longer fit where they were.
    places = tuple(max(axis + depth, turn) for turn, axis in enumerate(axes))
    lengths = iter(batch)
    shape = tuple(ANY_LENGTH if axis in places else next(lengths) for axis in range(depth))
    return Grid(shape, places, dims)


def values_at(model: Model, grid: Grid, x: object, maps: Mapping[str, Values]) -> Values:
    """Return the model's values for every curve, shaped `batch + what the model returns`."""
    named = {}
    for name, values in maps.items():
        source = as_source(name, values if is_traced(values) else np.asarray(values))
        places, tail = tuple(range(len(source.shape))), source.shape[len(grid.batch) :]
        named[name] = Field.of(name, source, places, grid.batch, tail)

    def attempt(inputs: Inputs) -> Traced:
        def function(shared: tuple[Array, ...], own: tuple[Array, ...]) -> Array:
            return call(model, *inputs.arguments(shared, own), None)

        return trace(function, inputs.like(False), inputs.like(True))

    inputs, function = in_usable_types(Inputs.of(grid, x, named), attempt)
    shared, shape = inputs.shared(), grid.batch + function.shape
    if is_traced((function, [field.source for field in inputs.fields], jax.device_put(0))):
        return _evaluate(function, shared, inputs.own(None), np.arange(grid.size)).reshape(shape)  # type: ignore[no-any-return]
    dtype = function.trace.jaxpr.outvars[0].aval.dtype  # type: ignore[attr-defined]
    values = np.empty((grid.size, *function.shape), dtype)
    most = _BLOCK_BYTES // max(math.prod(function.shape) * dtype.itemsize, 1) + 1
    for rows, part in _padded_blocks(grid.size, most):
        block = np.asarray(_evaluate(function, shared, inputs.own(rows), rows))
        values[part] = block[: part.stop - part.start]
    return values.reshape(shape)


def laid_out(values: Values, grid: Grid, a_map: Values, source: object) -> Values:
    """Move the samples to where `y` has them. A DataArray also gets the coordinates of `source`."""
    if values.ndim != len(grid.shape):
        return values
    last = range(len(grid.batch), values.ndim)
    values = module_for(values).moveaxis(values, tuple(last), grid.axes)
    if grid.dims is None or not is_data_array(a_map) or is_traced(values):
        return values
    coords = a_map.coords  # type: ignore[union-attr]
    labelled = optional_module("xarray", "predict").DataArray(values, coords, grid.dims)
    if is_data_array(source) and set(source.dims) <= set(grid.dims):  # type: ignore[attr-defined]
        return labelled.assign_coords(source.coords)  # type: ignore[attr-defined, no-any-return]
    return labelled  # type: ignore[no-any-return]


@jax.jit
def _evaluate(
    function: Traced, shared: tuple[Array, ...], own: tuple[Array, ...], rows: Array
) -> Array:
    """`rows` gives the number of curves, since there may be nothing else in which they differ."""
    return jax.vmap(lambda own, _: function(shared, own))(own, rows)


def _padded_blocks(count: int, most: int) -> Iterator[tuple[np.ndarray, slice]]:
    """Yield rows in blocks of one size, a power of two so that it is seldom new to the compiler.

    The last block repeats its last row. The slice is that of the rows that a block stands for.
    """
    size = 1 << min((count - 1).bit_length(), most.bit_length() - 1)
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        yield rows, slice(start, min(start + size, count))
