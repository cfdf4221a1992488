"""Which trials go on: asynchronous successive halving (Li et al., 2020).

A trial is judged once at each rung, against the trials that have reached it so far, and so never
waits for others. Unlike in that paper, they are ranked by a forecast of their final values.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from .forecast import Forecast, Outcome, is_final, outcome_of
from .row import Row
from .space import Space

# Each rung lies this many times further than the last, and one trial in this many passes it.
_REDUCTION = 3
# Only so many recent trials are rivals. Proposals improve, so most would beat the early ones.
_RIVALS = 26
# No more than this share passes a rung, but for a trial that beats all its rivals. That holds
# a sweep of 27 stages to about 30% of them.
_MOST_PASSES = 0.6
# By default a trial of many stages is first judged after this share of them.
_FIRST_SHARE = 1 / 27
# The forecast is fitted for each proposal, and otherwise once more than so many trials are new.
_MOST_UNSEEN = 32


class Halving:
    """`sign` turns a value into a loss, and `min_stages` places the first rung."""

    def __init__(self, space: Space, sign: int, min_stages: int | None) -> None:
        self._space, self.sign, self._min_stages = space, sign, min_stages
        self.expect(1)

    def expect(self, stages: int) -> None:
        """Suit the rungs to trials of so many stages."""
        self._first = self._min_stages or max(math.floor(stages * _FIRST_SHARE), 1)
        self._forecast: Forecast | None = None
        self._fitted_at = 0

    def informs(self, row: Row) -> bool:
        """Whether a trial has an outcome."""
        return is_final(row) or len(row.curve) >= self._first

    def outcomes(self, rows: Iterable[Row]) -> list[Outcome]:
        rows = list(rows)
        informing = [row for row in rows if row.outside is None and self.informs(row)]
        if all(map(is_final, informing)):
            return [outcome_of(row, self.sign) for row in informing]
        return self._fit(rows).outcomes(informing)

    def goes_on(self, row: Row, rows: dict[int, Row]) -> bool:
        """Judge a trial after its latest stage, which must be finite."""
        count = len(row.curve)
        if count not in self._rungs(count) or row.outside is not None:
            return True
        reached = (r for r in reversed(rows.values()) if len(r.curve) >= count and not r.outside)
        rivals = list(itertools.islice((r for r in reached if r.number != row.number), _RIVALS))
        field = len(rivals) + 1
        # A rival that later diverged must not keep out the trials that would not.
        sound = [r for r in rivals if r.state != "failed"]
        own, *losses = [self.sign * r.curve[count - 1] for r in (row, *sound)]
        if all(own < loss for loss in losses):
            return True
        passed = {r.number for r in rivals if _has_passed(r, count, row.number)}
        if len(passed) + 1 > _MOST_PASSES * field:
            return False
        mine, *theirs = self._standings([row, *sound], count, [own, *losses], rows)
        # Of equal trials, the earlier ones pass until the rung's share is full.
        ahead = sum(
            other < mine or (other == mine and rival.number in passed)
            for rival, other in zip(sound, theirs, strict=True)
        )
        return ahead < field / _REDUCTION

    def is_at_last_stage(self, row: Row, rows: dict[int, Row]) -> bool:
        """Guess that for ask and tell, where only other trials show how long a whole one is."""
        count = len(row.curve)
        if any(len(other.curve) > count for other in rows.values()):
            return False
        ended_here = (r.state == "done" and len(r.curve) == count for r in rows.values())
        return count not in self._rungs(count) or any(ended_here)

    def _standings(
        self, field: Sequence[Row], count: int, losses: list[float], rows: dict[int, Row]
    ) -> list[tuple[float, float]]:
        """Return what trials are ranked by."""
        forecast = self._forecast
        if forecast is None or len(rows) > self._fitted_at + _MOST_UNSEEN:
            forecast = self._fit(list(rows.values()))
        forecast.cover(row for row in rows.values() if row.outside is None)
        return list(zip(forecast.final(field, [count] * len(field), losses), losses, strict=True))

    def _fit(self, rows: Sequence[Row]) -> Forecast:
        inside = [row for row in rows if row.outside is None and self.informs(row)]
        rungs = self._rungs(max((len(row.curve) for row in inside), default=0))
        self._forecast = Forecast(self._space, inside, rungs, self.sign)
        self._fitted_at = len(rows)
        return self._forecast

    def _rungs(self, most: int) -> list[int]:
        """Return the counts of stages, up to `most`, after which trials are judged."""
        counts = (self._first * _REDUCTION**k for k in itertools.count())
        return list(itertools.takewhile(lambda count: count <= most, counts))


def _has_passed(rival: Row, count: int, judged: int) -> bool:
    """Trials that reach a rung together are judged in order of number."""
    return len(rival.curve) > count or (not rival.told and rival.number < judged)
