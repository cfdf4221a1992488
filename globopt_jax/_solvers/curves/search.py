"""The global search: a few descents for every curve, and more for those whose fit is in doubt."""

import jax
import numpy as np

from ..._backend.record import Record
from . import losses
from .batches import Runner
from .descent import SAME, Descent, Outcome, rough_variance
from .problem import Problem
from .records import Values
from .samples import Batch
from .starts import Screen, Starts
from .uncertainty import Appraisal

# The entries of the first table from which descents may begin, and those of each later one.
_FIRST_PICKS, _LATER_PICKS = 4, 8
# A basin is worth a descent if its entry explains this share of what the best entry does.
_COMPETITIVE = 0.7
# Noise alone makes minima whose costs differ by less than this many variances.
_CLOSE_RIVAL = 20.0
# Residuals this correlated, in standard deviations of chance, hold something that was not fitted.
_PATTERN = 2.5
# With fewer degrees of freedom, the residuals cannot show that.
_FEW_SAMPLES = 24
# A sum with this many nonlinear parameters is too much for one table.
_MANY_PARAMETERS = 4
# Nor is a table worth scoring beyond this many columns that vary.
_MANY_COLUMNS = 4
_RESTARTS, _MOST_ROUNDS = 2, 8
_BUILDING_STEPS, _FINAL_STEPS = 8, 3000


class Best(Record):
    """The best end of any descent so far, for each curve.

    Attributes:
        matrix: The triangular factor of the Jacobian there.
        rival: The cost of the next distinct minimum.
    """

    params: Values
    cost: Values
    matrix: Values
    converged: Values
    rival: Values


class Search:
    """The stages of the search. Each revises `Best` for the curves that are flagged."""

    def __init__(self, run: Runner, problem: Problem, screen: Screen, levels: int) -> None:
        self.run, self.xp, self.problem, self.screen = run, run.xp, problem, screen
        self.form, self.structure = problem.form, problem.structure
        self.parts = self.structure.components
        self.is_large_sum = bool(self.parts) and len(self.form.nonlinear) >= _MANY_PARAMETERS
        is_long_sum = self.is_large_sum and self.form.columns - self.form.fixed > _MANY_COLUMNS
        self.levels = 0 if is_long_sum or not self.form.nonlinear else levels

    def build_tables(self) -> None:
        """Build every table now. Under `jit`, one that is built in a branch is lost outside it."""
        for level in range(self.levels):
            self.screen.layout(level)
        for part in self.parts:
            self.screen.layout(0, part)

    def solve(self, batch: Batch, guess: Values | None, where: Values) -> tuple[Best, Appraisal]:
        run, problem = self.run, self.problem
        best = self._first_look(batch, guess, where)
        appraisal = problem.appraise(run, batch, best.params, where)
        first, doubtful = best, where & self._is_doubtful(batch, best, appraisal)
        for level in range(1, self.levels):
            before = best
            look = lambda batch, best, where, level=level: self._closer_look(
                batch, best, where, level
            )
            best = run.revise(look, batch, best, doubtful)
            # A model that does not suit the data leaves a pattern, however well it is fitted.
            doubtful &= self._has_gained(batch, before, best) | (best.cost == np.inf)
        best = run.revise(self._finish, batch, best, where & ~best.converged & (best.cost < np.inf))

        def again(rows: tuple[Batch, Values], old: Appraisal, where: Values) -> Appraisal:
            return run.choose(where, problem.appraise(run, *rows, where), old)

        moved = where & (best.params != first.params).any(axis=1)
        return best, run.revise(again, (batch, best.params), appraisal, moved)

    def _first_look(self, batch: Batch, guess: Values | None, where: Values) -> Best:
        xp, count, n = self.xp, len(where), self.form.n
        full = lambda value, *shape: xp.full((count, *shape), value, batch.samples.y.dtype)
        leading = self.problem.admit(self.run, full(0, n) + self.screen.centre)
        best = Best(
            leading, full(np.inf), full(0, self.form.height, n), xp.zeros(count, bool), full(np.inf)
        )
        if self.levels:
            starts = self.screen.whole(batch, where, 0, _FIRST_PICKS)
            leading = starts.params[:, 0]
        if guess is not None:
            # The guess goes first, so that it keeps its labels against an equal fit.
            is_given = xp.isfinite(guess)
            completed = xp.where(is_given, guess, leading)[:, None]
            best = self._attempt(batch, best, completed, (where & is_given.any(axis=1))[:, None])
        if self.is_large_sum:
            built = self._build(batch, leading, where)
            best = self._attempt(batch, best, built[:, None], where[:, None])
        if self.levels or not self.is_large_sum:
            best = self._attempt(batch, best, leading[:, None], where[:, None])
        if self.levels:
            costs = starts.picks.costs
            variance = rough_variance(xp, self.form, batch.samples, best.cost)
            limit = costs[:, 0] + (1 - _COMPETITIVE) * xp.abs(costs[:, 0]) + _CLOSE_RIVAL * variance
            # The second basin is the rival, however poor.
            wanted = starts.picks.is_basin & (
                (costs <= limit[:, None]) | (np.arange(_FIRST_PICKS) == 1)
            )
            best = self._attempt(batch, best, starts.params[:, 1:], where[:, None] & wanted[:, 1:])
        if self.is_large_sum or self.structure.kinked:
            best = self._restart(batch, best, where, self.is_large_sum)
        return best

    def _closer_look(self, batch: Batch, best: Best, where: Values, level: int) -> Best:
        if self.form.loss != "squared":
            batch = self.problem.refocused(self.run, batch, best.params, where)
        starts = self.screen.whole(batch, where, level, _LATER_PICKS)
        before = best
        best = self._attempt(
            batch, best, starts.params, where[:, None] & (starts.picks.costs < np.inf)
        )
        if not self.parts and not self.structure.kinked:
            return best
        if self.is_large_sum or not self.parts or level > 1:
            where = where & self._has_gained(batch, before, best)
        return self._restart(batch, best, where, bool(self.parts))

    def _is_doubtful(self, batch: Batch, best: Best, appraisal: Appraisal) -> Values:
        samples = batch.samples
        dof = samples.used - self.form.n
        variance = rough_variance(self.xp, self.form, samples, best.cost)
        lead = best.rival - best.cost
        # An equal rival is a symmetry of the model, and says nothing of the search.
        doubtful = (lead < _CLOSE_RIVAL * variance) | (appraisal.pattern > _PATTERN)
        doubtful |= ~best.converged | (dof < _FEW_SAMPLES) | (self.form.loss in losses.ROBUST)
        # Where the noise is known, so is the cost of a good fit.
        doubtful |= best.cost > appraisal.variance * (dof + 3 * self.xp.sqrt(2 * self.xp.abs(dof)))
        return doubtful | ~self.xp.isfinite(appraisal.covariance[:, :, 0]).all(axis=1)  # type: ignore[no-any-return]

    def _has_gained(self, batch: Batch, before: Best, after: Best) -> Values:
        variance = rough_variance(self.xp, self.form, batch.samples, after.cost)
        return after.cost < before.cost - 0.01 * variance

    def _finish(self, batch: Batch, best: Best, where: Values) -> Best:
        goals = self.problem.goals(self.run, len(where), max_steps=_FINAL_STEPS)
        ends = self.problem.descend(
            self.run, batch, self.xp.arange(len(where)), best.params, goals, where
        )
        converged = ends.outcome == Outcome.CONVERGED.value
        finished = Best(ends.params, ends.cost, ends.triangle[..., :-1], converged, best.rival)
        return self.run.choose(ends.cost < np.inf, finished, best)

    def _build(self, batch: Batch, params: Values, where: Values) -> Values:
        """Add the components of a sum one at a time, each where it helps most."""
        run, xp, problem = self.run, self.xp, self.problem
        present = np.ones((len(self.parts) + 1, self.form.n), bool)
        for i, part in enumerate(self.parts):
            present[: i + 1, part.columns + part.private] = False
        is_off = ~present & (np.arange(self.form.n) < self.form.linear)

        def add(i: int, params: Values) -> Values:
            places = [
                lambda part=part, kept=kept: self.screen.component(
                    batch, where, params, part, kept, _RESTARTS
                )
                for part, kept in zip(self.parts, present, strict=False)
            ]
            lower, upper = (
                xp.where(xp.asarray(is_off)[i + 1], 0, a) for a in (problem.lower, problem.upper)
            )
            starts = xp.clip(run.switch(i, places).params[:, 0], lower, upper)
            goals = problem.goals(
                run,
                len(where),
                lower=lower,
                upper=upper,
                keeps_order=False,
                max_steps=_BUILDING_STEPS,
            )
            return problem.descend(run, batch, xp.arange(len(where)), starts, goals, where).params

        return run.count(len(self.parts), add, xp.where(is_off[0], 0, params))

    def _restart(self, batch: Batch, best: Best, where: Values, of_parts: bool) -> Best:
        """Move one component or one kink elsewhere while holding the rest, until that fails."""
        xp, everything = self.xp, np.ones(self.form.n, bool)

        def round_(batch: Batch, state: tuple[Best, Values], where: Values) -> tuple[Best, Values]:
            best, left = state
            found: list[Starts] = [
                self.screen.component(batch, where, best.params, part, everything, _RESTARTS)
                for part in (self.parts if of_parts else ())
            ]
            found += [
                self.screen.line(batch, where, best.params, index, _RESTARTS)
                for index in self.structure.kinked
            ]
            starts = xp.concatenate([each.params for each in found], axis=1)
            wanted = xp.concatenate([each.picks.costs < np.inf for each in found], axis=1)
            after = self._attempt(batch, best, starts, where[:, None] & wanted)
            return after, xp.where(self._has_gained(batch, best, after), left - 1, 0)

        stage = lambda batch, state, where: self.run.revise(round_, batch, state, where)
        rounds = xp.where(where & (best.cost < np.inf), _MOST_ROUNDS + len(self.parts), 0)
        return self.run.repeat(stage, batch, (best, rounds), lambda state: state[1] > 0)[0]

    def _attempt(self, batch: Batch, best: Best, starts: Values, where: Values) -> Best:
        """Descend from the flagged `starts`, (curves, starts, n), and keep what is best."""
        run, xp, problem = self.run, self.xp, self.problem
        count, width, n = starts.shape
        curves = xp.repeat(xp.arange(count), width)
        starts, where = starts.reshape(-1, n), where.reshape(-1)
        goals = problem.goals(
            run, len(curves), best=best.params[curves], best_cost=best.cost[curves]
        )
        if self.structure.exchangeable is None:
            ends = problem.descend(run, batch, curves, problem.admit(run, starts), goals, where)
        else:
            # Like components should pass each other freely, and take their labels afterwards.
            free = goals.replace(keeps_order=~goals.keeps_order)
            starts = xp.clip(starts, problem.lower, problem.upper)
            ends = problem.descend(run, batch, curves, starts, free, where)
            starts = problem.admit(run, ends.params)
            crossed = (starts != ends.params).any(axis=1) & (ends.cost < np.inf)
            ends = run.choose(
                crossed, problem.descend(run, batch, curves, starts, goals, crossed), ends
            )
        return self._merge(batch, best, ends)

    def _merge(self, batch: Batch, best: Best, ends: Descent) -> Best:
        xp, count = self.xp, len(best.cost)

        def beside(old: Values, new: Values) -> Values:
            return xp.concatenate([old[:, None], new.reshape(count, -1, *old.shape[1:])], axis=1)  # type: ignore[no-any-return]

        costs = beside(
            best.cost, xp.where(ends.outcome == Outcome.UNDEFINED.value, np.inf, ends.cost)
        )
        found = Best(
            beside(best.params, ends.params),
            costs,
            beside(best.matrix, ends.triangle[..., :-1]),
            beside(best.converged, ends.outcome == Outcome.CONVERGED.value),
            costs,
        )
        # Of ends that differ by no more than their tolerance, the first that converged wins.
        blurs = beside(xp.zeros_like(best.cost), ends.blur).max(axis=1, keepdims=True)
        is_least = costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-9) + blurs
        winner = xp.argmax(is_least * (1 + found.converged), axis=1)
        new = jax.tree.map(lambda a: a[xp.arange(count), winner], found)

        variance = rough_variance(xp, self.form, batch.samples, new.cost)[:, None]
        images = (new.matrix[:, None] * (found.params - new.params[:, None])[:, :, None]).sum(
            axis=-1
        )
        is_near = (images**2).sum(axis=-1) < SAME * variance + blurs
        # The same numbers in another order are the same fit with its labels exchanged.
        numbers, winning = xp.sort(found.params, axis=-1), xp.sort(new.params, axis=-1)[:, None]
        is_twin = (xp.abs(numbers - winning) <= 0.01 * xp.abs(winning)).all(axis=-1)
        is_twin &= costs < new.cost[:, None] + 0.01 * variance + blurs
        is_rival = found.converged & ~is_near & ~(is_twin & bool(self.parts))
        return new.replace(
            rival=xp.minimum(best.rival, xp.where(is_rival, costs, np.inf).min(axis=1))
        )
