"""Checks of what the user passes to a study."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..minimize import check_key
from .row import Metrics
from .space import as_number


def as_seed(key: Any) -> list[int]:
    key = check_key(key)
    words = np.asarray(key if key.dtype == np.uint32 else jax.random.key_data(key))
    if words.ndim != 1:
        raise ValueError("A study takes one key, not an array of them.")
    return words[-2:].tolist()  # type: ignore[no-any-return]


def as_count(name: str, value: Any, least: int, most: float) -> int:
    number = as_number(value)
    if number is None or not least <= number <= most or number % 1 != 0:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {limits}, not {value!r}.")
    return int(number)


def as_values(values: Any, count: int) -> list[float]:
    """Return one float for each trial, with NaN for a failure."""
    if isinstance(values, tuple) and len(values) == 2 and isinstance(values[1], Mapping):
        raise TypeError("Pass the value and its metrics as two arguments, not as a pair.")
    try:
        array = np.asarray(list(values) if isinstance(values, Iterator) else values)
        if array.dtype.kind in "USc":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"values must be real numbers, or None for a failure: {values!r}."
        ) from None
    if array.size != count or array.squeeze().ndim > 1:
        raise ValueError(
            f"tell got {count} trials and values of shape {array.shape}. Give one value for each, "
            "with None for a failure. Nothing was recorded."
        )
    return np.where(np.isfinite(array), array, np.nan).ravel().tolist()  # type: ignore[no-any-return]


def as_metrics(metrics: Any, count: int) -> list[Metrics]:
    """Return a dict for each trial, from those, or from a dict with a number for each trial."""
    if metrics is None:
        return [{}] * count
    if isinstance(metrics, Mapping):
        columns = {name: _as_metric(name, values, count) for name, values in metrics.items()}
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]
    listed = list(metrics) if isinstance(metrics, Iterable) else [metrics]
    if len(listed) != count or not all(isinstance(m, Mapping | None) for m in listed):
        raise TypeError(
            f"metrics must be a dict of numbers for each of the {count} trials, or one dict with "
            f"{count} numbers under each name, not {metrics!r:.200}. Nothing was recorded."
        )
    return [as_metrics(one, 1)[0] for one in listed]


def _as_metric(name: object, values: Any, count: int) -> list[float]:
    with contextlib.suppress(TypeError, ValueError):
        array = np.asarray(values)
        fits = array.size == count and array.squeeze().ndim <= 1
        if isinstance(name, str) and fits and array.dtype.kind not in "USc":
            return array.astype(float).ravel().tolist()  # type: ignore[no-any-return]
    raise TypeError(
        f"Metrics map each name, a string, to one real number for each trial, but they have "
        f"{name!r}: {values!r:.200} for {count}. Nothing was recorded."
    )


def check_direction(direction: object) -> None:
    if not isinstance(direction, str | None) or direction not in (None, "minimize", "maximize"):
        raise ValueError(f"direction must be 'minimize' or 'maximize', not {direction!r}.")
