"""A study's default proposals: Sobol points at first, then those that a model finds promising.

They depend on the table of trials alone. So results may come in any order and from any process, and
a study that is opened again needs no saved state.
"""

import math
from collections.abc import Callable, Collection

import jax
import numpy as np

from ..._backend.sobol import sobol
from .forecast import Outcome
from .space import Codes, Space, as_codes
from .surrogate import Kernel, Posterior, Regression, normal_scores

_ROUND = 128
_SPARES = 512
# In a conditional space, the share of trials that go to other branches than the best one's.
_CHALLENGERS = 0.3

_sobol = jax.jit(sobol, static_argnums=(0, 1), static_argnames="dtype")


class Bayes:
    """Batch Bayesian optimization by lower confidence bounds."""

    def __init__(self, space: Space, seed: list[int]) -> None:
        self._space, self._seed = space, seed
        # The most trials that the model is conditioned on. Its cost grows as the cube of this.
        self._model_size = min(max(32 * len(space), 128), 256)
        self._fitted: tuple[list[int], Kernel] | None = None

    def propose(
        self,
        told: list[Outcome],
        waiting: list[Codes],
        known: Collection[Codes],
        count: int,
        lanes: int,
    ) -> list[Codes]:
        """Return up to `count` new trials, in runs of `lanes` that share their static values."""
        informed = len(told) >= min(4 + 2 * len(self._space), 32) and _varies(told)
        proposed: dict[Codes, None] = {}
        while len(proposed) < count:
            number, wanted = len(known) + len(proposed), min(count - len(proposed), _ROUND)
            rng = np.random.default_rng([*self._seed, number])
            if informed:
                size = max(2 * self._model_size, 16 * wanted)
                candidates = self._candidates(told, size, lanes, rng)
            else:
                candidates = self._opening(number, wanted, lanes)
            fresh = [c for c in dict.fromkeys(candidates) if c not in known and c not in proposed]
            if len(fresh) < wanted:
                spares = self._spares(number, rng)
                fresh = [c for c in dict.fromkeys(fresh + spares) if c not in known]
                fresh = [c for c in fresh if c not in proposed][:_SPARES]
            if not fresh:
                break
            if informed:
                fresh = self._choose(told, [*waiting, *proposed], fresh, wanted, lanes, rng)
            proposed |= dict.fromkeys(fresh[:wanted])
        return list(proposed)

    def model(self, told: list[Outcome]) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the model's mean as a function of codes, or None if all losses are equal."""
        if not _varies(told):
            return None
        x, y, _ = self._data(told, self._model_size)
        regression = Regression(Kernel.fit(x, y, self._space.ordered), x, y)
        return lambda codes: regression.mean(self._space.to_unit(codes))

    def _opening(self, start: int, count: int, lanes: int) -> list[Codes]:
        def points(start: int) -> np.ndarray:
            key = np.array(self._seed, np.uint32)
            return np.array(_sobol(_ROUND, len(self._space), key=key, start=start, dtype="float32"))

        shared = points(start // lanes)[np.arange(count) // lanes]
        unit = np.where(self._space.static, shared, points(start)[:count])
        return as_codes(self._space.from_unit(unit))

    def _spares(self, tried: int, rng: np.random.Generator) -> list[Codes]:
        """Return trials in random order: all that there are, if they are few."""
        if math.prod(self._space.sizes) > 4 * (tried + _SPARES):
            return as_codes(self._space.from_unit(rng.random((_SPARES, len(self._space)))))
        grid = self._space.grid()
        return [grid[i] for i in rng.permutation(len(grid))]

    def _candidates(
        self, told: list[Outcome], count: int, lanes: int, rng: np.random.Generator
    ) -> list[Codes]:
        """Return points around the best trials at many distances, and some from anywhere."""
        space, shape = self._space, (count, len(self._space))
        leaders = space.to_unit([row.codes for row in _best_first(told)[:16]])
        centres = leaders[(len(leaders) * rng.random(count) ** 3).astype(int)]
        if space.conditions:
            champions = space.to_unit(list(self._champions(told).values()))
            centres[::2] = champions[rng.integers(len(champions), size=len(centres[::2]))]
        reach = 10 ** rng.uniform(-2.5, -0.4, (count, 1))
        near = np.clip(centres + reach * rng.standard_normal(shape), 0, 1)
        anywhere = rng.random(shape)
        redrawn = rng.random(shape) < 0.5 / len(space)
        redrawn[: count // 5] = True
        # If a redrawn choice brings in a parameter, that takes any value.
        centres = np.where(absent := np.isnan(centres), anywhere, centres)
        near = np.where(absent, anywhere, near)
        unit = np.where(redrawn, anywhere, np.where(space.ordered, near, centres))
        if lanes > 1:
            # Few static settings, so that each has enough candidates to fill a run.
            palette = unit[rng.integers(count, size=4)[np.arange(count) % 4]]
            palette[0::4] = anywhere[0]
            swapped = redrawn[:, space.static].any(axis=1) | (rng.random(count) < 0.25)
            unit = np.where(space.static, np.where(swapped[:, None], palette, centres), unit)
        return as_codes(space.from_unit(unit))

    def _choose(
        self,
        told: list[Outcome],
        waiting: list[Codes],
        candidates: list[Codes],
        count: int,
        lanes: int,
        rng: np.random.Generator,
    ) -> list[Codes]:
        space, count = self._space, min(count, len(candidates))
        x, y, doubts = self._data(told, self._model_size)
        x = np.concatenate([x, space.to_unit(waiting[-self._model_size :])])
        unit = space.to_unit(candidates)
        posterior = Posterior(self._kernel(told), x, y, doubts, unit, count)
        statics = np.nan_to_num(unit[:, space.static])
        branches, odds = self._challengers(told, candidates)
        free = np.ones(len(unit), bool)
        mates = ~free
        chosen: list[Codes] = []
        for _ in range(count):
            leads = len(chosen) % lanes == 0 or not np.any(free & mates)
            # Bold and cautious picks are mixed, so no one balance has to be right.
            bound = posterior.mean - rng.uniform(0, 3) * posterior.deviation
            allowed = free & (leads | mates)
            if leads and odds.any() and rng.random() < _CHALLENGERS:
                drawn = branches == rng.choice(len(odds), p=odds / odds.sum())
                allowed = free & drawn if np.any(free & drawn) else free
            index = int(np.argmin(np.where(allowed, bound, np.inf)))
            if leads:
                mates = np.all(statics == statics[index], axis=1)
            free[index] = False
            posterior.expect(index)
            chosen.append(candidates[index])
        return chosen

    def _champions(self, told: list[Outcome]) -> dict[Codes, Codes]:
        """Return the best trial of each branch, best first."""
        champions: dict[Codes, Codes] = {}
        for outcome in _best_first(told):
            champions.setdefault(self._space.branch(outcome.codes), outcome.codes)
        return champions

    def _challengers(
        self, told: list[Outcome], candidates: list[Codes]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a number for each candidate's branch, and the odds of trying each branch.

        A branch looks poor until its own parameters are tuned, so the model alone would settle on
        the one that is easiest to tune. Odds fall with rank, and are 0 for the leader.
        """
        if not self._space.conditions:
            return np.zeros(len(candidates), int), np.zeros(1)
        ranks = {branch: rank for rank, branch in enumerate(self._champions(told))}
        numbers: dict[Codes, int] = {}
        branches = [numbers.setdefault(self._space.branch(c), len(numbers)) for c in candidates]
        odds = [1 / rank if (rank := ranks.get(branch, 1)) else 0 for branch in numbers]
        return np.array(branches), np.array(odds)

    def _kernel(self, told: list[Outcome]) -> Kernel:
        """Fit the kernel, but only each time that the trials have grown by a fixed factor."""
        early = told[: math.ceil(2 ** (math.floor(2 * math.log2(len(told))) / 2))]
        numbers = [row.number for row in early]
        if self._fitted is None or self._fitted[0] != numbers:
            x, y, _ = self._data(early, min(self._model_size // 2, 96))
            self._fitted = numbers, Kernel.fit(x, y, self._space.ordered)
        return self._fitted[1]

    def _data(self, told: list[Outcome], most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best trials and an even sample of the rest: points, values and doubts."""
        ranked = _best_first(told)
        y = _warp(np.array([row.loss for row in ranked]))
        kept = np.arange(len(ranked))
        if len(ranked) > most:
            kept = np.append(kept[: most // 3], np.linspace(most // 3, kept[-1], most - most // 3))
            kept = kept.astype(int)
        x = self._space.to_unit([ranked[i].codes for i in kept])
        return x, y[kept], np.array([ranked[i].doubt for i in kept])


def _best_first(told: list[Outcome]) -> list[Outcome]:
    return sorted(told, key=lambda row: row.loss)


def _varies(told: list[Outcome]) -> bool:
    return len({row.loss for row in told}) > 1


def _warp(values: np.ndarray) -> np.ndarray:
    """Standardize sorted values, failures included, so that bad ones cannot swamp the rest.

    The better half keeps its shape and the worse half only its order, as in Song et al. (2024).
    """
    values = values / 2  # Their differences must not overflow.
    y = normal_scores(values)
    middle = len(values[values < np.inf]) // 2
    if np.inf > values[middle] > values[0]:
        share = (values[:middle] - values[0]) / (values[middle] - values[0])
        y[:middle] = y[0] + share * (y[middle] - y[0])
    return (y - y.mean()) / (y.std() or 1)  # type: ignore[no-any-return]
