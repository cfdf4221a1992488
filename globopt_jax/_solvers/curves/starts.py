"""Starting points for descents: from the tables that a fit shares, or from a curve's own."""

from typing import NamedTuple

import numpy as np
from jax import lax

from ..._engine.blocks import Host, Runner
from .problem import Problem
from .records import Values
from .samples import Batch
from .screening import TILE, Picks, Table, hold, pick, score_own, screen, screen_beside
from .structure import Component
from .tables import Tables

# How many entries of a table are picked for each curve.
PICKS = 8
# The offsets in probability at which one parameter is scanned around its value.
_NEARBY = np.geomspace(2e-4, 1, TILE // 2)
_OFFSETS = np.concatenate([-_NEARBY[::-1], _NEARBY])
_APART = np.array([-0.02, 0.02])
_ADJACENT = (np.arange(TILE, dtype=np.int32) + np.array([[-1], [1]], np.int32)).clip(0, TILE - 1)
# Scoring holds about this many numbers for each curve and entry. A block reads the whole table, so
# it stops narrowing at this many entries.
_NUMBERS_PER_SCORE, _LONG_TABLE = 4, 4096


class Starts(NamedTuple):
    """Points for each curve, (curves, PICKS, n), and how they scored."""

    params: Values
    picks: Picks


class Screen:
    """Finds starts for the flagged curves of a batch."""

    def __init__(self, run: Runner, problem: Problem, tables: Tables) -> None:
        self._run, self._problem, self._form, self._tables = run, problem, problem.form, tables

    def whole(self, batch: Batch, where: Values, level: int) -> Starts:
        """Screen the whole box."""
        xp, (points, neighbours, table) = self._run.xp, self._tables.layout(level)
        if table is None:
            own = xp.broadcast_to(points, (len(where), *points.shape))
            picks = self._score_own(batch, where, own, neighbours)
        else:
            picks = self._score_shared(batch, where, table, neighbours)
        return Starts(xp.asarray(points)[picks.index], picks)

    def component(
        self, batch: Batch, where: Values, params: Values, part: Component, present: np.ndarray
    ) -> Starts:
        """Screen one component beside the parameters that are `present`."""
        run, problem, form = self._run, self._problem, self._form
        points, neighbours, table = self._tables.layout(0, part)
        index = np.arange(form.n)
        is_first = not present[form.fixed : form.linear].any()
        is_moved = index >= form.linear if is_first else np.isin(index, part.private)

        def block(rows: tuple[Batch, Values], active: Values) -> Picks:
            batch, params = rows
            kept = present & ~np.isin(index, part.columns + part.private)
            expansion = problem.expand(run, params, batch.own, active)
            held = run.call(hold, params, expansion, batch.samples, kept, active, form=form)
            return run.call(screen_beside, table, neighbours, *held, count=PICKS)

        if table is None:
            own = run.xp.where(is_moved, points, params[:, None])
            present = present | np.isin(index, part.columns)
            picks = self._score_own(batch, where, own, neighbours, present)
        else:
            picks = run.map(block, (batch, params), where, problem.row_bytes)
        moved = run.xp.asarray(points)[picks.index]
        return Starts(run.xp.where(is_moved, moved, params[:, None]), picks)

    def line(self, batch: Batch, where: Values, params: Values, index: int) -> Starts:
        """Screen one parameter around its value, holding the other nonlinear ones."""
        xp, axis = self._run.xp, index - self._form.linear
        values = self._tables.design().around(xp, axis, params[:, index], _OFFSETS)
        own = xp.where(np.arange(self._form.n) == index, values[..., None], params[:, None])
        picks = self._score_own(batch, where, own, _ADJACENT)
        return Starts(xp.take_along_axis(own, picks.index[..., None], axis=1), picks)

    def split(self, params: Values, mover: Component, host: Component) -> Values:
        """Put one component on top of a like one, and the two slightly apart.

        A table misses this move, since at first the second component adds nothing.
        """
        xp, design, entries = self._run.xp, self._tables.design(), list(params.T)
        for i, j in zip(mover.private, host.private, strict=True):
            entries[i], entries[j] = design.around(
                xp, j - self._form.linear, params[:, j], _APART
            ).T
        return xp.stack(entries, axis=1)

    def _score_shared(self, batch: Batch, where: Values, table: Table, neighbours: Values) -> Picks:
        run, rows = self._run, (batch.samples.y, batch.samples.guiding_weights)
        size = _NUMBERS_PER_SCORE * min(table.is_valid.size, _LONG_TABLE) * rows[0].dtype.itemsize

        def score(is_plain: bool, where: Values) -> Picks:
            def block(rows: tuple[Values, Values], active: Values) -> Picks:
                return run.call(screen, table, neighbours, *rows, is_plain=is_plain, count=PICKS)

            return run.map(block, rows, where, max(size, 2 * rows[0][:1].nbytes))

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
        neighbours: Values,
        present: np.ndarray | bool = True,
    ) -> Picks:
        run, problem, form = self._run, self._problem, self._form
        bounds = problem.coefficient_bounds(present)

        def block(rows: tuple[Values, Batch], active: Values) -> Picks:
            points, batch = rows
            data = batch.own, batch.samples.y, batch.samples.guiding_weights
            tiles = points[..., form.linear :].reshape(len(active), -1, TILE, len(form.nonlinear))
            score = lambda tile: run.call(score_own, problem.model, tile, *data, *bounds, active)
            tiles = tiles.swapaxes(0, 1)
            scores = (
                np.stack([*map(score, tiles)]) if isinstance(run, Host) else lax.map(score, tiles)
            )
            costs = scores.swapaxes(0, 1).reshape(len(active), -1)
            return run.call(pick, costs, neighbours, count=PICKS)

        return run.map(block, (points, batch), where, TILE // 8 * problem.row_bytes)
