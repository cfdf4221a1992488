"""Where the entries of a table lie: densest where the model's shape changes fastest."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Self

import numpy as np

from ..._backend.record import Record
from ..._backend.sobol import host_sobol
from .records import Values
from .structure import Form

_GRID = np.linspace(0, 1, 1025)
# A plain range may hide a scale of any size. So this share of the entries is spread evenly over the
# decades of magnitude, down to a millionth of the range.
_BY_DECADES, _DEPTH = 0.25, 1e-6
_PROBES, _BINS = 512, 16
# The share of the entries that ignores what the probes saw.
_UNADAPTED = 0.25
# Neighbours are sought among this many entries on either side, along the longest axis.
_WINDOW = 512


def _quantiles(lower: float, upper: float, logarithmic: bool) -> np.ndarray:
    if logarithmic:
        return np.geomspace(lower, upper, len(_GRID))
    smallest = _DEPTH * max(abs(lower), abs(upper))
    if lower > 0 or upper < 0:
        smallest = min(smallest, abs(lower), abs(upper))
    first, last = np.arcsinh(np.array([lower, upper]) / smallest)
    by_decades = np.clip(smallest * np.sinh(np.linspace(first, last, len(_GRID))), lower, upper)
    knots = np.union1d(np.linspace(lower, upper, len(_GRID)), by_decades)
    even = (knots - lower) / (upper - lower)
    decades = np.interp(knots, by_decades, _GRID)
    return np.interp(_GRID, even + _BY_DECADES * (decades - even), knots)


class Design(Record):
    """A distribution of each nonlinear parameter.

    Attributes:
        quantiles: A row for each, over an even grid of probabilities.
        lengths: How many distinct shapes of the model lie along each range, roughly.
        volume: The same for the whole box, or None if the model has not been probed.
    """

    quantiles: np.ndarray
    lengths: np.ndarray
    volume: float | None = None

    @classmethod
    def over(cls, lower: np.ndarray, upper: np.ndarray, logarithmic: np.ndarray) -> Self:
        rows = list(map(_quantiles, lower.tolist(), upper.tolist(), logarithmic))
        return cls(np.reshape(rows, (len(lower), len(_GRID))), np.ones(len(lower)))

    def around(self, xp: ModuleType, axis: int, values: Values, offsets: np.ndarray) -> Values:
        """Return a row for each of a parameter's `values`, at offsets in probability from it."""
        row = self.quantiles[axis]
        moved = xp.interp(xp.interp(values, row, _GRID)[:, None] + offsets, _GRID, row)
        return moved.astype(values.dtype)

    def at(self, unit: np.ndarray) -> np.ndarray:
        pairs = zip(unit.T, self.quantiles, strict=True)
        return np.stack([np.interp(u, _GRID, row) for u, row in pairs], axis=1)

    def place_of(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(points.T, self.quantiles, strict=True)
        return np.stack([np.interp(p, row, _GRID) for p, row in pairs], axis=1)

    def adapted(self, speeds_at: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Approach the marginals of Jeffreys's prior, given the `turning_speeds` at any points."""
        unit = host_sobol(_PROBES, len(self.lengths), seed=0)
        nudge = _GRID[1]
        slopes = (self.at(unit + nudge) - self.at(unit - nudge)) / (2 * nudge)
        # A range holds no more shapes than the probes could tell apart.
        counts = 1 + np.minimum(np.nan_to_num(speeds_at(self.at(unit)) * slopes), 4 * _PROBES)
        volumes = counts.prod(axis=1)
        rows = []
        for u, row in zip(unit.T, self.quantiles, strict=True):
            mass = np.bincount((u * _BINS).astype(int), volumes, _BINS) / volumes.sum()
            edges = np.cumsum([0, *(mass + _UNADAPTED * (1 / _BINS - mass))])
            rows.append(
                np.interp(np.interp(_GRID, edges, np.linspace(0, 1, _BINS + 1)), _GRID, row)
            )
        return self.replace(
            quantiles=np.array(rows), lengths=counts.mean(axis=0), volume=float(volumes.mean())
        )

    def points(self, count: int, axes: list[int], seed: int) -> np.ndarray:
        """Return points that differ along some axes, and lie at the median along the others."""
        unit = np.full((count, len(self.lengths)), 0.5)
        unit[:, axes] = host_sobol(count, len(axes), seed)
        return self.at(unit)

    def neighbours(self, points: np.ndarray, axes: list[int]) -> np.ndarray:
        """Return the indices of the nearest others to each point, a row for each rank."""
        places = (self.place_of(points) * self.lengths)[:, axes].astype(np.float32)
        count = min(2 if len(axes) == 1 else 2 * len(axes) + 4, len(points) - 1)
        line = np.argsort(places[:, np.argmax(self.lengths[axes])])
        nearest = np.empty((len(points), count), np.int32)
        for start in range(0, len(points), _WINDOW // 2):
            here = line[start : start + _WINDOW // 2]
            near = line[max(start - _WINDOW, 0) : start + len(here) + _WINDOW]
            squares = np.sum([(axis[here, None] - axis[near]) ** 2 for axis in places.T], axis=0)
            squares[here[:, None] == near] = np.inf
            nearest[here] = near[np.argpartition(squares, count - 1, axis=1)[:, :count]]
        if len(axes) == 1:  # The two nearest could lie on one side.
            nearest[line] = np.stack(
                [line[np.r_[0, : len(line) - 1]], line[np.r_[1 : len(line), -1]]], 1
            )
        return np.ascontiguousarray(nearest.T)


def turning_speeds(form: Form, columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the angle by which each parameter turns the weighted columns, for a unit change."""
    columns, slopes = (
        np.nan_to_num(a.astype(float), posinf=0, neginf=0) for a in (columns, slopes)
    )
    speeds = np.zeros((len(columns), form.n))
    if form.fixed:
        fixed = np.linalg.qr(np.median(columns[:16, : form.fixed], axis=0).T)[0]
        columns, slopes = (a - a @ fixed @ fixed.T for a in (columns, slopes))
    for slope, (parameter, index) in zip(slopes.swapaxes(0, 1), form.slopes, strict=True):
        column = columns[:, index]
        square = np.vecdot(column, column)
        # A change of size is the coefficient's business.
        along = np.vecdot(slope, column) / square if index < form.linear else 0
        turning = np.sqrt(np.abs(np.vecdot(slope, slope) / square - along**2))
        speeds[:, parameter] = np.fmax(speeds[:, parameter], turning)
    return speeds[:, form.linear :]


def size_class(wanted: float, least: int, most: int) -> int:
    """Round up to a power of two within limits, so that few sizes are ever compiled."""
    return min(max(2 ** math.ceil(math.log2(max(wanted, 1))), least), 2 ** int(math.log2(most)))
