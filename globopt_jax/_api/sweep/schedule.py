"""The loops of a sweep: over batches of whole trials, and over stages."""

import collections
import functools
import itertools
from collections.abc import Callable, Generator

from .devices import Constants
from .dispatch import Dispatcher, Report
from .lanes import Lanes
from .programs import Params, lanes_for
from .row import Row
from .space import Codes
from .staged import Staged
from .vectorized import Vectorized

# A group whose lanes are not full waits for more trials, but for no more than so many rounds.
_PATIENCE = 4
# No more trials are handed out while over this many lots of them are under way or waiting.
_MOST_LOTS = 2
# The next batch is chosen once the waiting trials would fill less than this share of the lanes.
_RESERVE = 0.25
# After so many batches, two are chosen at a time, which costs little more than one.
_EARLY_BATCHES = 8
# In a conditional space, results are looked at after each group, or after this many trials.
_LEAST_LOOK = 4


def count_told(dispatcher: Dispatcher) -> int:
    return sum(row.told for row in dispatcher.ledger.read())


def run_whole(
    dispatcher: Dispatcher,
    fun: Callable[[Params], object],
    max_evals: int,
    batch_size: int,
    stopped: Callable[[], bool],
) -> Generator[int, None, None]:
    """Evaluate batches, and yield the count of results that each adds."""
    evaluate = Vectorized(fun, dispatcher.space, batch_size)
    if dispatcher.space.conditions and dispatcher.sampler is None:
        batch_size = min(batch_size, max(evaluate.lanes, _LEAST_LOOK))
    told = count_told(dispatcher)
    while told < max_evals and not stopped():
        rows = dispatcher.hand_out(min(batch_size, max_evals - told), evaluate.lanes)
        if not rows:
            return
        try:
            for part, results in evaluate(rows):
                dispatcher.settle([row.number for row in part], results)
        except BaseException:
            dispatcher.hand_back(row.number for row in rows)
            raise
        before, told = told, count_told(dispatcher)
        yield told - before


class StagedRun:
    """Keeps the lanes of each static setting full, and advances them in rounds of one stage."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        staged: Staged,
        max_evals: int,
        batch_size: int,
        stopped: Callable[[], bool],
    ) -> None:
        self._dispatcher, self._staged, self._stopped = dispatcher, staged, stopped
        self._max_evals, self._batch_size = max_evals, batch_size
        self._width = lanes_for(dispatcher.space, batch_size)
        self._constants = Constants()
        self._lanes: dict[Codes, Lanes] = {}
        self._waiting: dict[Codes, collections.deque[Row]] = {}
        self._held: set[int] = set()
        self._begun, self._spent = 0, False
        dispatcher.halving.expect(staged.stages)

    def rounds(self) -> Generator[int, None, None]:
        """Yield the count of trials that end in each round."""
        try:
            for round_ in itertools.count(1):
                due = self._due(everyone=round_ % _PATIENCE == 0)
                if not due:
                    return
                yield self._advance(due, look_ahead=round_ > 1)
        finally:
            if self._held:
                self._dispatcher.hand_back(sorted(self._held))

    def _due(self, everyone: bool) -> list[Lanes]:
        """Fill the free lanes, and return the groups to advance."""
        while True:
            self._fill()
            busy = [lanes for lanes in self._lanes.values() if lanes.running]
            full = [lanes for lanes in busy if len(lanes.running) == self._width]
            if full and not self._spent:
                return busy if everyone else full
            if not self._fetch():
                return busy

    def _fill(self) -> None:
        for setting, rows in self._waiting.items():
            while rows and not self._stopped():
                if setting not in self._lanes:
                    space = self._dispatcher.space
                    lanes = Lanes(self._staged, space, rows[0], self._width, self._constants)
                    self._lanes[setting] = lanes
                if len(self._lanes[setting].running) == self._width:
                    break
                self._lanes[setting].start(rows.popleft())
        for lanes in self._lanes.values():
            lanes.release_if_idle()

    def _fetch(self) -> bool:
        """Take more trials if that is allowed, and say whether any came."""
        lot = self._batch_size * (1 if self._begun < _EARLY_BATCHES * self._batch_size else 2)
        crowded = len(self._held) > _MOST_LOTS * lot
        if self._spent or crowded or self._stopped():
            return False
        rows = self._dispatcher.hand_out(lot, self._width, self._max_evals)
        self._held.update(row.number for row in rows)
        self._begun += len(rows)
        for row in rows:
            setting = self._dispatcher.space.setting(row.codes)
            self._waiting.setdefault(setting, collections.deque()).append(row)
        self._spent = not rows
        return bool(rows)

    def _advance(self, due: list[Lanes], look_ahead: bool) -> int:
        under_way = [(lanes, lanes.advance()) for lanes in due]
        # The devices are at work, so proposals cost no time now.
        if look_ahead and sum(map(len, self._waiting.values())) < _RESERVE * self._width:
            self._fetch()
        reports = [
            Report(row.number, count - 1, value, metrics, functools.partial(lanes.state, lane))
            for lanes, results in under_way
            for (lane, (row, count)), (value, metrics) in zip(
                lanes.running.items(), results(), strict=True
            )
        ]
        going = self._dispatcher.record_stage(reports, self._staged.stages)
        for lanes in due:
            lanes.running = {k: v for k, v in lanes.running.items() if v[0].number in going}
        self._held -= {report.number for report in reports} - going
        return len(reports) - len(going)
