"""The global search: a few descents for every curve, and more for those whose fit is in doubt."""

import functools
from typing import NamedTuple

import numpy as np

from ..._engine.blocks import Host, Index, Runner
from .attempts import Best, attempt
from .descent import Outcome, rough_variance
from .moves import Moves
from .problem import Problem
from .records import Values
from .samples import Batch
from .starts import PICKS, Screen, Starts
from .tables import Tables
from .uncertainty import Appraisal

# The tables that a search may use. Under `jit` each is built, whether it is needed or not.
_HOST_LEVELS, _TRACED_LEVELS = 3, 2
# The basins of the first table from which descents may begin.
_FIRST_PICKS = 4
# A basin is worth a descent if its entry explains this share of what the best entry does.
_COMPETITIVE = 0.7
# Noise alone makes minima whose costs differ by less than this many variances.
_CLOSE_RIVAL = 20
# Residuals this correlated, in standard deviations of chance, hold something that was not fitted.
_PATTERN = 2.5
# With fewer degrees of freedom, the residuals cannot show that.
_FEW_SAMPLES = 24
# A fall in cost of this many variances is worth following up.
_GAIN = 0.01
# The table of a sum is not worth scoring beyond this many columns that vary.
_MANY_COLUMNS = 4
# The rounds of restarts, besides one for each component.
_MOST_ROUNDS = 8
# The steps of a descent in the search, and for the winner if it needs more. A trace would compile
# that last stage anew, so it allows more steps from the outset.
_STEPS, _FINAL_STEPS, _TRACED_STEPS = 40, 3000, 300
# A differential equation gets rounds of so many descents. They end after so many descents without a
# gain for each nonlinear parameter, or after so many times that number in all.
_SCATTERED, _IDLE_DESCENTS, _MOST_WAITS = 8, 48, 4
# Its fit is in doubt unless the rival costs this many times as much, and beyond doubt if its cost
# is this share of the curve's variance: the residuals are then the integrator's error.
_CONTRAST, _EXACT = 2, 1e-5
# The states of all descents that the host holds at once take about this many bytes.
_MOST_BYTES = 2**26


class Progress(NamedTuple):
    best: Best
    appraisal: Appraisal
    is_doubtful: Values


class _Rounds(NamedTuple):
    """A search from scattered starts: its rounds in all, and since the last gain."""

    progress: Progress
    count: Values  # type: ignore[assignment]
    idle: Values


class Search:
    """The stages of the search. Each works on the curves of a batch that are flagged."""

    def __init__(self, run: Runner, problem: Problem, tables: Tables) -> None:
        self.run, self.problem = run, problem
        self._xp, self._form, self._structure = run.xp, problem.form, problem.structure
        self._tables, self._screen = tables, Screen(run, problem, tables)
        self._moves = Moves(run, problem, self._screen)
        self._on_host = isinstance(run, Host)
        form, self._parts = problem.form, problem.structure.components
        is_long_sum = self._structure.is_large_sum and form.columns - form.fixed > _MANY_COLUMNS
        self._has_table = bool(form.nonlinear) and not is_long_sum
        self._levels = _HOST_LEVELS if self._on_host else _TRACED_LEVELS
        self._scatters = form.integrates and bool(form.nonlinear)
        if self._scatters:
            self._levels = 1

    @property
    def most_curves(self) -> int:
        """How many curves to search at once, since each may have many descents."""
        form, descents = self._form, max(PICKS, self._moves.most_restarts)
        numbers = descents * (form.height + form.n) * (form.n + 1)
        return max(_MOST_BYTES // (numbers * self.problem.weights.dtype.itemsize), 1)

    def build_tables(self) -> None:
        """Build every table now. Under `jit`, one that is built in a branch is lost outside it."""
        for level in range(self._levels if self._has_table else 0):
            self._tables.layout(level)
        for part in self._parts:
            self._tables.layout(0, part)

    def solve(self, batch: Batch, where: Values) -> Progress:
        run, xp, problem, count = self.run, self._xp, self.problem, len(where)

        def look(level: Index, progress: Progress) -> Progress:
            stage = functools.partial(self._look, level)
            return run.revise(stage, batch, progress, progress.is_doubtful)

        best = Best.none(xp, problem, count)
        appraisal = Appraisal.none(xp, best.params)
        progress = run.count(
            self._levels if self._form.nonlinear else 1, look, Progress(best, appraisal, where)
        )
        if self._scatters:
            progress = self._scatter(batch, progress, where)
        if not self._on_host:
            return progress
        best = progress.best
        return run.revise(self._finish, batch, progress, ~best.converged & (best.cost < np.inf))

    def _look(self, level: Index, batch: Batch, progress: Progress, where: Values) -> Progress:
        """Search one table. Each after the first is larger, and more of its entries are tried."""
        run, xp, problem, before = self.run, self._xp, self.problem, progress.best
        is_first = where & (level == 0)
        if self._form.loss != "squared":
            batch = problem.refocused(run, batch, before.params, where & (level > 0))
        best = self._descend_from_table(level, batch, before, where, is_first)
        if self._parts or self._structure.kinked:
            is_due = self._has_gained(batch, before, best) | ((level == 1) & bool(self._parts))
            # The first table covers a small sum well enough.
            is_due &= (level > 0) | self._structure.is_large_sum | bool(self._structure.kinked)
            best = self._restart(batch, best, where & is_due, level > 0)
        appraisal = run.choose(
            where, problem.appraise(run, batch, best.params, where), progress.appraisal
        )
        # A model that does not suit the data leaves a pattern, however well it is fitted.
        is_open = self._has_gained(batch, before, best) | xp.isinf(best.cost)
        return Progress(
            best, appraisal, where & is_open & self._is_doubtful(batch, best, appraisal)
        )

    def _scatter(self, batch: Batch, progress: Progress, where: Values) -> Progress:
        """Descend from Sobol points until the fit of a differential equation explains the data.

        Its poor minima are wide and low, so the entries of a larger table would crowd into them.
        """
        run, xp, problem, axes = self.run, self._xp, self.problem, len(self._form.nonlinear)
        wait = -(-_IDLE_DESCENTS * axes // _SCATTERED)
        points, is_drawn = self._tables.scattered(_MOST_WAITS * wait, _SCATTERED)

        def is_open(batch: Batch, best: Best, appraisal: Appraisal) -> Values:
            is_clear = (best.rival > _CONTRAST * best.cost) | (self._form.loss != "squared")
            is_exact = best.cost < _EXACT * (batch.samples.y * batch.samples.weights).var(axis=1)
            return (self._is_doubtful(batch, best, appraisal) | ~is_clear) & ~is_exact

        def round_(batch: Batch, state: _Rounds, where: Values) -> _Rounds:
            before = state.progress.best
            drawn, flags = (xp.asarray(a)[state.count % len(points)] for a in (points, is_drawn))
            starts = xp.where(flags, drawn, before.params[:, None])
            wanted = xp.repeat(where[:, None], _SCATTERED, axis=1)
            best = self._attempt(batch, before, starts, wanted)
            appraisal = problem.appraise(run, batch, best.params, where)
            idle = xp.where(self._has_gained(batch, before, best), 0, state.idle + 1)
            going = is_open(batch, best, appraisal) & (idle < wait)
            going &= state.count + 1 < len(points)
            after = _Rounds(Progress(best, appraisal, going), state.count + 1, idle)
            return run.choose(where, after, state)

        zeros = xp.zeros(len(where), np.int32)
        progress = progress._replace(is_doubtful=where & is_open(batch, *progress[:2]))
        stage = functools.partial(run.revise, round_) if self._on_host else round_
        going = lambda state: state.progress.is_doubtful
        return run.repeat(stage, batch, _Rounds(progress, zeros, zeros), going).progress

    def _descend_from_table(
        self, level: Index, batch: Batch, best: Best, where: Values, is_first: Values
    ) -> Best:
        run, xp = self.run, self._xp
        leading = best.params
        if self._has_table:
            screens = [
                functools.partial(self._screen.whole, batch, where, i) for i in range(self._levels)
            ]
            found = run.switch(level, screens)
            leading = found.params[:, 0]
        openers = []
        if batch.guess is not None:
            is_given = xp.isfinite(batch.guess)
            openers.append(
                (xp.where(is_given, batch.guess, leading), is_first & is_given.any(axis=1))
            )
        if self._structure.is_large_sum:
            openers.append((run.revise(self._moves.build, batch, leading, is_first), is_first))
        if self._has_table or not self._form.nonlinear:
            openers.append((leading, where & ((level > 0) | (not self._structure.is_large_sum))))
        starts, wanted = (xp.stack(part, axis=1) for part in zip(*openers, strict=True))
        if not self._has_table:
            return self._attempt(batch, best, starts, wanted)

        if self._on_host and level == 0:
            # Descents that know the best cost can be given up early.
            best = self._attempt(batch, best, starts, wanted)
            return self._attempt(
                batch, best, *self._others(batch, best, where, found, level, _FIRST_PICKS)
            )
        others, also = self._others(batch, best, where, found, level, PICKS)
        starts, wanted = xp.concatenate([starts, others], 1), xp.concatenate([wanted, also], 1)
        return self._attempt(batch, best, starts, wanted)

    def _others(
        self, batch: Batch, best: Best, where: Values, found: Starts, level: Index, count: int
    ) -> tuple[Values, Values]:
        """Return the starts that follow the first of `count`, and which are worth a descent."""
        xp, problem, costs, rank = self._xp, self.problem, found.picks.costs, np.arange(PICKS)
        noise = _CLOSE_RIVAL * rough_variance(xp, self._form, batch.samples, best.cost)[:, None]
        is_close = costs <= costs[:, :1] + (1 - _COMPETITIVE) * xp.abs(costs[:, :1]) + noise
        # The second basin is the rival, however poor.
        at_first = found.picks.is_basin & (rank < _FIRST_PICKS) & (is_close | (rank == 1))
        wanted = (costs < np.inf) & ((at_first & (not self._structure.is_large_sum)) | (level > 0))
        # A phase that a bound holds back may go on from the other bound.
        is_nonlinear = np.arange(self._form.n) >= self._form.linear
        is_low, is_high = (
            is_nonlinear & (best.params == a) for a in (problem.lower, problem.upper)
        )
        wrapped = xp.where(is_low, problem.upper, xp.where(is_high, problem.lower, best.params))
        is_held = (is_low | is_high).any(axis=1, keepdims=True)
        starts = xp.concatenate([found.params[:, 1:count], wrapped[:, None]], axis=1)
        return starts, where[:, None] & xp.concatenate([wanted[:, 1:count], is_held], axis=1)

    def _attempt(self, batch: Batch, best: Best, starts: Values, where: Values) -> Best:
        steps = _STEPS if self._on_host else _TRACED_STEPS
        return attempt(self.run, self.problem, batch, best, starts, where, steps)

    def _is_doubtful(self, batch: Batch, best: Best, appraisal: Appraisal) -> Values:
        xp, dof = self._xp, batch.samples.used - self._form.n
        variance = rough_variance(xp, self._form, batch.samples, best.cost)
        doubtful = (best.rival - best.cost < _CLOSE_RIVAL * variance) | ~best.converged
        doubtful |= (appraisal.pattern > _PATTERN) | (dof < _FEW_SAMPLES)
        if self._form.loss in ("squared", "poisson"):
            # Where the noise is known, so is the cost of a good fit.
            doubtful |= best.cost > appraisal.variance * (dof + 3 * xp.sqrt(2 * xp.abs(dof)))
        return doubtful | ~xp.isfinite(appraisal.covariance[:, 0]).all(axis=1)

    def _has_gained(self, batch: Batch, before: Best, after: Best) -> Values:
        variance = rough_variance(self._xp, self._form, batch.samples, after.cost)
        return after.cost + _GAIN * variance < before.cost

    def _finish(self, batch: Batch, progress: Progress, where: Values) -> Progress:
        run, xp, problem, best = self.run, self._xp, self.problem, progress.best
        goals = problem.goals(xp, len(where), max_steps=_FINAL_STEPS)
        ends = problem.descend(run, batch, xp.arange(len(where)), best.params, goals, where)
        converged = ends.outcome == Outcome.CONVERGED.value
        best = best.replace(params=ends.params, cost=ends.cost, converged=converged)
        return Progress(best, problem.appraise(run, batch, best.params, where), where)

    def _restart(self, batch: Batch, best: Best, where: Values, is_thorough: Values | bool) -> Best:
        """Move one component or one kink elsewhere while holding the rest, until that fails."""
        run, xp = self.run, self._xp

        def round_(batch: Batch, state: tuple[Best, Values], where: Values) -> tuple[Best, Values]:
            best, left = state
            after = self._attempt(
                batch, best, *self._moves.restarts(batch, best, where, is_thorough)
            )
            return after, xp.where(self._has_gained(batch, best, after), left - 1, 0)

        rounds = xp.where(where, _MOST_ROUNDS + len(self._parts), 0).astype(np.int32)
        stage = functools.partial(run.revise, round_) if self._on_host else round_
        return run.repeat(stage, batch, (best, rounds), lambda state: state[1] > 0)[0]
