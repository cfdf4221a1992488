"""Starting points for descents: from the tables that a fit shares, or from a curve's own."""

import functools
import threading
from typing import NamedTuple

import jax
import numpy as np

from ..._backend.memory import device_memory
from .batches import Host, Runner
from .columns import Expansion
from .design import Design, size_class, turning_speeds
from .problem import Problem
from .records import Values
from .samples import Batch
from .screening import TILE, Picks, Table, hold, pick, score_own, screen, screen_beside, tabulate
from .structure import Component

# Each level's table has this many times the entries of the one before.
_GROWTH = 4
_LEAST_ENTRIES, _MOST_ENTRIES = 256, 4096
# The first table's entries for 1, 2 and more parameters, if the model has not been probed: for one
# that all curves share, and for one that each curve must evaluate for itself.
_UNPROBED, _OWN = (1024, 1024, 4096), (64, 128, 512)
# A table takes at most these bytes and this share of the device. It then covers fewer samples.
_MOST_BYTES, _MEMORY_SHARE = 2**27, 1 / 64
_LEAST_SAMPLES = 512
# Building a table evaluates the model at no more samples than this, over all entries.
_MOST_VALUES = 2**27
# The offsets in probability at which one parameter is scanned around its value.
_NEARBY = np.geomspace(2e-4, 1, TILE)
_OFFSETS = np.concatenate([-_NEARBY[::-1], _NEARBY])


class Starts(NamedTuple):
    """Points for each curve, (curves, picks, n), and how they scored."""

    params: Values
    picks: Picks


class _Layout(NamedTuple):
    points: np.ndarray
    neighbours: np.ndarray
    table: Table | None


class Screen:
    """The tables of one fit, each built when first needed.

    No table depends on any curve, so neither does any curve's answer on the others.
    """

    def __init__(self, run: Runner, problem: Problem, shares_inputs: bool, seed: int) -> None:
        self.run, self.problem, self.shares_inputs, self.seed = run, problem, shares_inputs, seed
        self.form = problem.form
        self._lock = threading.RLock()
        self._layouts: dict[tuple[int, Component | None], _Layout] = {}
        self._designs: dict[Component | None, Design] = {}

    @property
    def centre(self) -> np.ndarray:
        """A point in the middle of the nonlinear parameters' ranges."""
        lower, upper = (
            a[None, self.form.linear :] for a in (self.problem.lower, self.problem.upper)
        )
        return self._params(np.asarray(lower + upper) / 2)[0]  # type: ignore[no-any-return]

    def whole(self, batch: Batch, where: Values, level: int, count: int) -> Starts:
        """Screen the whole box."""
        points, neighbours, table = self.layout(level)
        if table is None:
            own = self.run.xp.broadcast_to(points, (len(where), *points.shape))
            picks = self._score_own(batch, where, own, neighbours, count)
        else:
            picks = self._score_shared(batch, where, table, neighbours, count)
        return Starts(self.run.xp.asarray(points)[picks.index], picks)

    def component(
        self,
        batch: Batch,
        where: Values,
        params: Values,
        part: Component,
        present: np.ndarray,
        count: int,
    ) -> Starts:
        """Screen one component beside the parameters that are `present`, which may move a little."""
        run, problem = self.run, self.problem
        points, neighbours, table = self.layout(0, part)
        index = np.arange(self.form.n)
        is_moved = np.isin(index, part.private)
        if part.shares_parameters and not present[self.form.fixed : self.form.linear].any():
            is_moved = index >= self.form.linear
        if table is None:
            own = run.xp.where(is_moved, points, params[:, None])
            picks = self._score_own(
                batch, where, own, neighbours, count, present | np.isin(index, part.columns)
            )
        else:
            kept = present & ~np.isin(index, part.columns + part.private)

            def block(rows: tuple[Batch, Values], active: Values) -> Picks:
                batch, params = rows
                expansion = problem.expand(run, params, batch.own, active)
                held = hold(self.form, params, expansion, batch.samples, kept, active)
                return screen_beside(table, neighbours, *held, count=count)  # type: ignore[no-any-return]

            picks = run.map(block, (batch, params), where, problem.row_bytes)
        return Starts(
            run.xp.where(is_moved, run.xp.asarray(points)[picks.index], params[:, None]), picks
        )

    def line(self, batch: Batch, where: Values, params: Values, index: int, count: int) -> Starts:
        """Screen one parameter around its value, holding the other nonlinear ones."""
        xp, axis = self.run.xp, index - self.form.linear
        values = self._design(None).around(xp, axis, params[:, index], _OFFSETS)
        own = xp.where(np.arange(self.form.n) == index, values[..., None], params[:, None])
        steps = np.arange(len(_OFFSETS), dtype=np.int32) + np.array([[-1], [1]], np.int32)
        picks = self._score_own(batch, where, own, steps.clip(0, len(_OFFSETS) - 1), count)
        return Starts(xp.take_along_axis(own, picks.index[..., None], axis=1), picks)

    def layout(self, level: int, part: Component | None = None) -> _Layout:
        with self._lock:
            if (level, part) not in self._layouts:
                self._layouts[level, part] = self._lay_out(level, part)
            return self._layouts[level, part]

    def _axes(self, part: Component | None) -> list[int]:
        read = {i for i, column in self.form.slopes if part is None or column in part.columns}
        return [i - self.form.linear for i in sorted(read or self.form.nonlinear)]

    def _design(self, part: Component | None) -> Design:
        with self._lock:
            if part not in self._designs:
                problem, nonlinear = self.problem, slice(self.form.linear, None)
                box = problem.lower, problem.upper, problem.space.logarithmic
                design = Design.over(*(np.asarray(a)[nonlinear] for a in box))
                if self.shares_inputs and isinstance(self.run, Host):
                    design = design.adapted(functools.partial(self._speeds, part))
                self._designs[part] = design
            return self._designs[part]

    def _speeds(self, part: Component | None, theta: np.ndarray) -> np.ndarray:
        kept = self._kept(len(theta))
        weights = self.problem.weights[slice(None) if kept is None else kept]
        columns, slopes = self._expand(self._params(theta), kept)
        speeds = turning_speeds(self.form, columns * weights, slopes * weights)
        return speeds * np.isin(np.arange(speeds.shape[1]), self._axes(part))  # type: ignore[no-any-return]

    def _params(self, theta: np.ndarray) -> np.ndarray:
        params = np.pad(theta, [(0, 0), (self.form.linear, 0)]).astype(self.problem.weights.dtype)
        return np.clip(params, self.problem.lower, self.problem.upper)  # type: ignore[no-any-return]

    def _kept(self, entries: int) -> np.ndarray | None:
        """Choose samples that fit in memory. A regular choice would alias frequencies."""
        weights = self.problem.weights
        budget = min(_MOST_BYTES, _MEMORY_SHARE * device_memory())
        room = max(int(budget * len(weights) / (entries * self.problem.row_bytes)), _LEAST_SAMPLES)
        if room >= len(weights):
            return None
        return np.sort(np.random.default_rng(0).choice(len(weights), room, replace=False))

    def _expand(self, params: np.ndarray, kept: np.ndarray | None) -> Expansion:
        def block(params: Values, active: Values) -> Expansion:
            parts = self.problem.expand(self.run, params, (), active)
            return (
                parts if kept is None else tuple(self.run.xp.asarray(a)[..., kept] for a in parts)
            )  # type: ignore[no-any-return, return-value]

        return self.run.map(block, params, np.ones(len(params), bool), self.problem.row_bytes)

    def _lay_out(self, level: int, part: Component | None) -> _Layout:
        problem, form = self.problem, self.form
        design, axes = self._design(part), self._axes(part)
        is_shared = self.shares_inputs and not (part and part.shares_parameters)
        if is_shared and design.volume is not None:
            entries = size_class(2 * design.volume, _LEAST_ENTRIES, _MOST_ENTRIES)
        else:
            entries = (_UNPROBED if is_shared else _OWN)[min(len(axes), 3) - 1]
        most = max(_MOST_VALUES // len(problem.weights), TILE)
        entries = size_class(entries * _GROWTH**level, TILE, min(most, _GROWTH * _MOST_ENTRIES))
        points = self._params(design.points(entries, axes, self.seed + level))
        if part is None:
            points = problem.admit(Host(), points)
        neighbours = design.neighbours(points[:, form.linear :], axes)
        if not is_shared:
            return _Layout(points, neighbours, None)
        kept = self._kept(entries)
        chosen = list(range(form.columns) if part is None else part.columns)
        columns = self._expand(points, kept)[0][:, chosen]
        weights = problem.weights if kept is None else problem.weights[kept]
        lower, upper = (bound[chosen] for bound in self._coefficient_bounds(np.array(True)))
        table = tabulate(self.run.xp, columns, weights, lower, upper, 0 if part else form.fixed)
        return _Layout(points, neighbours, table.replace(kept=kept))

    def _coefficient_bounds(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rest = np.ones(int(self.form.has_rest), self.problem.weights.dtype)
        lower, upper = (
            np.concatenate([np.where(present, bound, 0)[: self.form.linear], rest])
            for bound in (self.problem.lower, self.problem.upper)
        )
        return lower, upper

    def _score_shared(
        self, batch: Batch, where: Values, table: Table, neighbours: np.ndarray, count: int
    ) -> Picks:
        run, samples = self.run, batch.samples

        def score(is_plain: bool, where: Values) -> Picks:
            block = lambda rows, _: screen(table, neighbours, *rows, is_plain=is_plain, count=count)
            # The table is read once for each block, so that even a CPU's should not be narrow.
            row_bytes = min(table.is_valid.size, 4096) * table.weights.dtype.itemsize
            return run.map(block, (samples.y, samples.guiding_weights), where, row_bytes)

        if not isinstance(run, Host):
            return score(False, where)
        plain, other = where & batch.is_plain, where & ~batch.is_plain
        if plain.any() and other.any():
            return run.choose(plain, score(True, plain), score(False, other))
        return score(not other.any(), where)

    def _score_own(
        self,
        batch: Batch,
        where: Values,
        points: Values,
        neighbours: np.ndarray,
        count: int,
        present: np.ndarray | None = None,
    ) -> Picks:
        run, problem, samples = self.run, self.problem, batch.samples
        bounds = self._coefficient_bounds(np.array(True) if present is None else present)

        def block(rows: tuple, active: Values) -> Picks:
            points, *data = rows
            tiles = points[..., self.form.linear :].reshape(
                len(active), -1, TILE, len(self.form.nonlinear)
            )
            score = lambda tile: score_own(problem.model, tile, *data, *bounds, active)
            if isinstance(run, Host):
                costs = np.concatenate(list(map(score, tiles.swapaxes(0, 1))), axis=1)
            else:
                costs = (
                    jax.lax.map(score, tiles.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(active), -1)
                )
            return pick(costs, neighbours, count=count)  # type: ignore[no-any-return]

        rows = points, batch.own, samples.y, samples.guiding_weights
        return run.map(block, rows, where, TILE // 8 * problem.row_bytes)
