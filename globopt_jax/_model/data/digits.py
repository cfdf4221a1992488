"""A warning for data that JAX's floats are too coarse for, such as timestamps in float32."""

from typing import Any

import jax
import numpy as np
from jax.extend import core as jex

from ..._backend.warning import warn
from ..layout import is_traced
from ..task import Task
from ..tracing import Traced
from . import forms
from .arguments import Arguments
from .references import arrays_behind

# Rounding harms an array if it exceeds this share of the spread of its values,
_SHARE_OF_SPREAD = 1e-3
# or this share of the mean step of an ascending one.
_SHARE_OF_STEP = 0.25
# A smaller relative spread is the rounding noise of a constant, as in np.diff(np.linspace(...)).
_NOISE = 1e-11
# Rows and columns are judged one by one only if they are this large and this long. Others may be
# nearly constant by chance, or where a curve has levelled off.
_LARGE_OFFSET = 1e5
_SHORTEST_LINE = 8
# Float32 holds every integer up to here.
_EXACT_INTEGERS = 2**24
# Seconds since 1970, from 2008 to 2038. In float32, a minute of them may become a single value.
_TIMESTAMPS = (1.2e9, 2.0**31)
_SAMPLES = 4096


def report_lost_digits(arguments: Arguments, task: Task, rounded: set[int], source: object) -> None:
    """Warn of each array that the functions use and that rounding harms.

    `rounded` holds the places of integers that the functions convert, and `source` the functions.
    """
    functions = [f for f in (task.objective, task.ineq, task.eq) if f]
    for place, (numbers, dtype) in enumerate(zip(arguments.numbers, arguments.dtypes, strict=True)):
        if not (place in rounded or _may_round(numbers, dtype)):
            continue
        # The first input of a trace is x.
        if _is_harmed(numbers) and any(_uses(f.trace.jaxpr, 1 + place) for f in functions):
            _report(arguments.names[place], numbers)
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    args = arguments.rebuild(tuple(arguments.numbers))
    for path, node in jax.tree.leaves_with_path(args, is_leaf=lambda node: type(node) is list):
        is_vector = forms.is_list_of_numbers(node) and not is_traced(node)
        if is_vector and _is_harmed(stacked := forms.stacked(node)):
            _report("args" + jax.tree_util.keystr(path), stacked)
    report_rounded_constants(functions, source)


def report_if_harmed(name: str, numbers: object) -> None:
    """Warn if rounding to JAX's default float harms an array."""
    if _is_harmed(numbers):
        _report(name, numbers)


def report_rounded_constants(functions: list[Traced], source: object) -> None:
    """Warn of an array that the functions close over and that float32 is too coarse for."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for const in (const for f in functions for const in f.consts):
        if const.dtype.name not in ("float32", "float64") or not _is_on_host(const):
            continue
        values = _sample(np.asarray(const)).astype(np.float32)
        if values.size < 2 or not _is_flat(values):
            continue
        # The trace may hold the array already rounded, so look for the one that it came from.
        for origin in (const, *arrays_behind(source)):
            if _is_harmed(origin) and _includes(origin, values):
                _report("An array that the problem closes over", origin)
                return


def _report(name: str, numbers: Any) -> None:
    values, dtype = _sample(np.asarray(numbers)), jax.dtypes.canonicalize_dtype(float)
    remedy = "Subtract an offset or change the unit first, in NumPy, as in t - t[0]"
    if dtype == np.float32:
        remedy += ", or call jax.config.update('jax_enable_x64', True) at the start"
    warn(
        f"{name} loses its digits in {dtype}, which cannot resolve values from "
        f"{np.nanmin(values):.15g} to {np.nanmax(values):.15g}. The result may be wrong. {remedy}."
    )


def _may_round(numbers: Any, cast_to: np.dtype | None) -> bool:
    dtype = cast_to or (
        np.dtype(float) if isinstance(numbers, float) else getattr(numbers, "dtype", None)
    )
    if getattr(dtype, "kind", "") != "f":
        return False
    return cast_to is not None or jax.dtypes.canonicalize_dtype(float) != np.float64


def _is_on_host(numbers: Any) -> bool:
    """Whether the values can be read at no cost."""
    if is_traced(numbers):
        return False
    if not isinstance(numbers, jax.Array):
        return True
    return numbers.is_fully_addressable and all(d.platform == "cpu" for d in numbers.devices())


def _is_harmed(numbers: Any) -> bool:
    dtype = jax.dtypes.canonicalize_dtype(float)
    largest, smallest = float(np.finfo(dtype).max), float(np.finfo(dtype).tiny)
    if isinstance(numbers, int | float):
        return largest < abs(numbers) < np.inf or 0 < abs(numbers) < smallest
    # A list here has rows of unequal length.
    if isinstance(numbers, list) or not _is_on_host(numbers) or not np.size(numbers):
        return False
    whole = np.asarray(numbers)
    if whole.dtype.kind not in "iuf":
        return False
    values = _sample(whole).astype(np.longdouble)
    with np.errstate(all="ignore"):
        values[~np.isfinite(values)] = np.nan
        size = np.fmax.reduce(abs(values), axis=None)
        if size > largest or 0 < size < smallest:
            return True
        if not _is_flat(values.astype(np.float32)):
            return False
        error = abs(values.astype(dtype) - values)
        if whole.dtype == np.float32:  # It has been rounded already.
            is_constant = values.size >= _SHORTEST_LINE and np.all(values == size)
            if is_constant and _TIMESTAMPS[0] < size < _TIMESTAMPS[1]:
                return True
            error = np.spacing(abs(values).astype(dtype)) / 2 * (abs(values) > _EXACT_INTEGERS)
        # Integers have no rounding noise.
        noise = 0 if whole.dtype.kind in "iu" else _NOISE
        for axis in (None, *(i for i, n in enumerate(values.shape) if n >= _SHORTEST_LINE)):
            low, high = np.fmin.reduce(values, axis=axis), np.fmax.reduce(values, axis=axis)
            judged, share = high - low > noise * abs(high), np.array(_SHARE_OF_SPREAD)
            if axis is not None:
                judged &= abs(high) > _LARGE_OFFSET
                ascends = np.all(np.diff(values, axis=axis) >= 0, axis=axis)
                share = np.where(
                    ascends, np.minimum(share, _SHARE_OF_STEP / whole.shape[axis]), share
                )
            if np.any(judged & (np.fmax.reduce(error, axis=axis) > share * (high - low))):
                return True
    return False


def _sample(array: np.ndarray) -> np.ndarray:
    """Return evenly spaced entries, so that a large array or a file is not read whole."""
    most = max(int(_SAMPLES ** (1 / max(array.ndim, 1))), _SHORTEST_LINE)
    return np.atleast_1d(array[tuple(slice(None, None, -(-n // most) or 1) for n in array.shape)])


def _is_flat(values: np.ndarray) -> bool:
    """Whether float32 values might be what is left of an array that rounding has harmed."""
    size = abs(values).max()
    with np.errstate(invalid="ignore"):
        return not (size < _LARGE_OFFSET and np.ptp(values) > np.spacing(size) / _SHARE_OF_SPREAD)


def _includes(origin: Any, values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        rounded = np.asarray(origin).astype(np.float32)
    return bool(np.isin(values[~np.isnan(values)], rounded).all())


def _uses(jaxpr: jex.Jaxpr, place: int) -> bool:
    variable = jaxpr.invars[place]
    atoms = (atom for equation in jaxpr.eqns for atom in equation.invars)
    return any(atom is variable for atom in (*atoms, *jaxpr.outvars))
