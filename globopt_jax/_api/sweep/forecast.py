"""How unfinished trials would end, as told by the trials that went further."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .row import Row
from .space import Codes, Space
from .surrogate import Kernel, Regression, normal_scores

# The gain from one rung to the next is modelled on this many recent trials, with this much noise.
_EXAMPLES = 64
_GAIN_NOISE = 0.02
# The variance of a forecast from the first rung, as a share of that among all trials.
_DOUBT = 0.3
# A forecast is this many deviations better than the mean, so that untried settings get their turn.
_OPTIMISM = 1.0


class Outcome(NamedTuple):
    """What a trial teaches: a loss, infinite for a failure, and the variance of a forecast."""

    number: int
    codes: Codes
    loss: float
    doubt: float = 0.0


def is_final(row: Row) -> bool:
    return row.state in ("done", "failed")


def outcome_of(row: Row, sign: int) -> Outcome:
    return Outcome(row.number, row.codes, sign * row.value if row.state == "done" else math.inf)


class _Step(NamedTuple):
    """From one rung to the next: the rise at some scores, and a further shift by setting."""

    scores: np.ndarray
    rises: np.ndarray
    shift: Regression


class Forecast:
    """Carries the learning curves of `rows` from rung to rung, and on to their end.

    Losses are replaced by their normal scores. From one rung to the next, a score moves to the same
    quantile among the trials that reached both, plus a Gaussian process over the parameters for
    what that leaves unexplained (compare Kennedy and O'Hagan, 2000). So curves that never cross
    keep their order, and a slow start is forgiven where similar settings have caught up.
    """

    def __init__(self, space: Space, rows: Sequence[Row], rungs: Sequence[int], sign: int) -> None:
        table = np.full((len(rows), len(rungs) + 1), np.nan)
        for line, row in zip(table, rows, strict=True):
            reached = [row.curve[rung - 1] for rung in rungs if rung <= len(row.curve)]
            line[: len(reached)] = reached
            line[-1] = row.value if row.state == "done" else np.nan
        known = np.isfinite(table)
        losses = sign * table[known]
        table[known] = scores = normal_scores(losses)
        self._losses, firsts = np.unique(losses, return_index=True)
        self._scores = scores[firsts]

        x = space.to_unit([row.codes for row in rows])
        kernel = Kernel.usual(space.ordered, _GAIN_NOISE)
        self._steps: dict[int, _Step] = {}
        for level in range(len(rungs)):
            examples = np.flatnonzero(known[:, level] & known[:, level + 1])[-_EXAMPLES:]
            if len(examples):
                before, after = table[examples, level], table[examples, level + 1]
                order = np.lexsort((after, before))
                rises = np.sort(after) - before[order]
                unexplained = after[order] - np.sort(after)
                shift = Regression(kernel, x[examples[order]], unexplained)
                self._steps[level] = _Step(before[order], rises, shift)
        self._space, self._rungs, self._sign = space, list(rungs), sign
        self._shifts: dict[int, np.ndarray] = {}

    def cover(self, rows: Iterable[Row]) -> None:
        """Read the Gaussian processes for some trials, which is cheaper for many at once."""
        if self._steps and (new := [row for row in rows if row.number not in self._shifts]):
            x = self._space.to_unit([row.codes for row in new])
            bounds = [step.shift.lower_bound(x, _OPTIMISM) for step in self._steps.values()]
            self._shifts |= zip((row.number for row in new), np.transpose(bounds), strict=True)

    def final(self, rows: Sequence[Row], counts: Sequence[int], losses: list[float]) -> list[float]:
        """Return the final losses of covered trials with some losses after some stages."""
        if not self._steps:
            return losses
        shifts = np.array([self._shifts[row.number] for row in rows]).T
        levels = np.searchsorted(self._rungs, counts)
        scores = np.interp(losses, self._losses, self._scores)
        for (level, step), shift in zip(self._steps.items(), shifts, strict=True):
            change = np.interp(scores, step.scores, step.rises) + shift
            scores = scores + np.where(levels <= level, change, 0)
        # Past the least loss, go on at the slope among the best few.
        few = min(3, len(self._losses) - 1)
        slope = (self._losses[few] - self._losses[0]) / (self._scores[few] - self._scores[0] or 1)
        beyond = slope * np.minimum(scores - self._scores[0], 0)
        return (np.interp(scores, self._scores, self._losses) + beyond).tolist()  # type: ignore[no-any-return]

    def outcomes(self, rows: Sequence[Row]) -> list[Outcome]:
        """Return an outcome for each of `rows`, which have ended or have reached the first rung."""
        found = {row.number: outcome_of(row, self._sign) for row in rows}
        if partial := [row for row in rows if not is_final(row)]:
            counts = [self._rungs[bisect.bisect(self._rungs, len(r.curve)) - 1] for r in partial]
            losses = [self._sign * r.curve[n - 1] for r, n in zip(partial, counts, strict=True)]
            self.cover(partial)
            finals = self.final(partial, counts, losses)
            for row, count, final in zip(partial, counts, finals, strict=True):
                doubt = _DOUBT * math.sqrt(self._rungs[0] / count)
                found[row.number] = Outcome(row.number, row.codes, final, doubt)
        return list(found.values())
