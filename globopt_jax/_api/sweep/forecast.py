"""How unfinished trials would end, as told by the trials that went further."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .row import Row
from .space import Codes, Space
from .surrogate import Kernel, normal_scores, smooth

# The gain from one rung to the next is modelled on this many recent trials, with this much noise.
_EXAMPLES = 64
_GAIN_NOISE = 0.02
# The variance of a forecast from the first rung, as a share of that among all trials.
_DOUBT = 0.3


class Outcome(NamedTuple):
    """What a trial teaches: a loss, infinite for a failure, and the variance of a forecast."""

    number: int
    codes: Codes
    loss: float
    doubt: float = 0.0


class _Step(NamedTuple):
    """From one rung to the next: the rise at some scores, and a further shift for each trial."""

    scores: np.ndarray
    rises: np.ndarray
    shifts: np.ndarray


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
                shifts = smooth(kernel, x[examples[order]], unexplained, x)
                self._steps[level] = _Step(before[order], rises, shifts)
        self._rungs = list(rungs)
        self.places = {row.number: place for place, row in enumerate(rows)}

    def final(self, rows: Sequence[Row], counts: Sequence[int], losses: list[float]) -> list[float]:
        """Return the final losses of trials that had some losses after some counts of stages."""
        if not len(self._losses):
            return losses
        places = [self.places[row.number] for row in rows]
        levels = np.searchsorted(self._rungs, counts)
        scores = np.interp(losses, self._losses, self._scores)
        for level, step in self._steps.items():
            change = np.interp(scores, step.scores, step.rises) + step.shifts[places]
            scores = scores + np.where(levels <= level, change, 0)
        # Past the least loss, go on at the slope among the best few.
        few = min(3, len(self._losses) - 1)
        slope = (self._losses[few] - self._losses[0]) / (self._scores[few] - self._scores[0] or 1)
        beyond = slope * np.minimum(scores - self._scores[0], 0)
        return (np.interp(scores, self._scores, self._losses) + beyond).tolist()  # type: ignore[no-any-return]


def outcomes(space: Space, rows: Sequence[Row], rungs: Sequence[int], sign: int) -> list[Outcome]:
    """Return an outcome for each of `rows`, which have ended or have reached the first rung."""
    losses = [sign * row.value if row.state == "done" else math.inf for row in rows]
    doubts = [0.0] * len(rows)
    if not all(row.state in ("done", "failed") for row in rows):
        counts = [rungs[-1] + 1] * len(rows)
        for i, row in enumerate(rows):
            if row.state not in ("done", "failed"):
                counts[i] = max(rung for rung in rungs if rung <= len(row.curve))
                losses[i] = sign * row.curve[counts[i] - 1]
                doubts[i] = _DOUBT * math.sqrt(rungs[0] / counts[i])
        finals = Forecast(space, rows, rungs, sign).final(rows, counts, losses)
        losses = np.where(np.isfinite(losses), finals, math.inf).tolist()
    return [
        Outcome(row.number, row.codes, loss, doubt)
        for row, loss, doubt in zip(rows, losses, doubts, strict=True)
    ]
