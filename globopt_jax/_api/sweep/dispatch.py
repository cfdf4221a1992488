"""The life of a trial: handed out, advanced by stages, and ended."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..._engine.solver import Solver
from .bayes import Bayes
from .halving import Halving
from .kept_state import PyTree
from .ledger import Changes, Ledger
from .row import Metrics, Row
from .solver_sampler import SolverSampler
from .space import Space


class Report(NamedTuple):
    """The result of one stage. `state` fetches the trial's state, in case it is the best."""

    number: int
    stage: int
    value: float
    metrics: Metrics
    state: Callable[[], PyTree] | None = None


class Dispatcher:
    """What `ask`, `tell` and the sweeps share. Each method is one transaction."""

    def __init__(
        self, space: Space, ledger: Ledger, solver: Solver | None, seed: list[int], halving: Halving
    ) -> None:
        self.space, self.ledger, self.halving = space, ledger, halving
        self.sampler = None if solver is None else SolverSampler(space, solver, seed, halving.sign)
        self.bayes = Bayes(space, seed)

    def hand_out(self, count: int, lanes: int, most_begun: float = math.inf) -> list[Row]:
        """Mark trials as pending. New ones come in runs of `lanes` with the same static values."""
        ledger = self.ledger
        with ledger.editing() as changes:
            unclaimed = ledger.unclaimed()
            count = int(max(min(count, most_begun - len(ledger.rows) + len(unclaimed)), 0))
            ready = unclaimed[:count]
            wanted = count - len(ready)
            new = None if self.sampler is None else self.sampler.propose(ledger.known, wanted)
            if wanted and (new is None or not (new or ready)):
                rows = ledger.inside()
                waiting = [r.codes for r in rows if not r.told and not self.halving.informs(r)]
                new = self.bayes.propose(
                    self.halving.outcomes(rows), waiting, ledger.known, wanted, lanes
                )
            ready += [
                Row(len(ledger.rows) + i, codes, "queued") for i, codes in enumerate(new or ())
            ]
            for row in ready:
                changes[row.number] = row._replace(state="pending", holder=ledger.holder)
        return list(changes.values())

    def settle(self, numbers: Iterable[int], results: Iterable[tuple[float, Metrics]]) -> None:
        """Store the results of whole trials, except where a trial has one already."""
        with self.ledger.editing() as changes:
            for number, (value, metrics) in zip(numbers, results, strict=True):
                if not (row := self.ledger.rows[number]).told:
                    changes[number] = row.ended(value).with_metrics(metrics)

    def hand_back(self, numbers: Iterable[int]) -> None:
        """Queue trials again, with the stages that they have reported."""
        with self.ledger.editing() as changes:
            for number in numbers:
                if not (row := self.ledger.rows[number]).told:
                    changes[number] = row._replace(state="queued", holder=None)

    def record_stage(self, reports: Sequence[Report], stages: int) -> set[int]:
        """Store one stage of some trials, and return the numbers of those that go on."""
        with self.ledger.editing() as changes:
            reports = [report for report in reports if not self.ledger.rows[report.number].told]
            self.judge(reports, changes, stages)
            ended = [r for r in reports if changes[r.number].state == "done"]
            best = self.best({**self.ledger.rows, **changes}.values()) if ended else None
            for report in ended:
                if best and best.number == report.number and report.state:
                    changes.best = report.number, report.state()
        return {number for number, row in changes.items() if not row.told}

    def judge(self, reports: Sequence[Report], changes: Changes, stages: int | None) -> None:
        """Put the reported trials in `changes`. All are on their rungs before any is judged."""
        rows = dict(self.ledger.rows)
        for number, stage, value, metrics, _ in reports:
            row = rows[number]
            if stages and not stage:  # It may have begun under `report`, with other numbers.
                row = row._replace(stages=tuple(range(len(row.curve))))
            rows[number] = row.with_stage(stage, value).with_metrics(metrics)
        for number, stage, value, *_ in sorted(reports, key=lambda report: report.number):
            row = rows[number]
            if not math.isfinite(value) or stage + 1 == stages:
                row = row.ended(value)
            elif row.state == "pruned" or (
                stage == row.stages[-1] and self._prunes(row, rows, stages)
            ):
                row = row.ended(value, "pruned")
            rows[number] = changes[number] = row

    def _prunes(self, row: Row, rows: dict[int, Row], stages: int | None) -> bool:
        if self.halving.goes_on(row, rows):
            return False
        return stages is not None or not self.halving.is_at_last_stage(row, rows)

    def best(self, rows: Iterable[Row]) -> Row | None:
        return next(iter(self.ranked(rows)), None)

    def ranked(self, rows: Iterable[Row]) -> list[Row]:
        """Return the trials that ran to the end, best first."""
        done = (row for row in rows if row.state == "done")
        return sorted(done, key=lambda row: self.halving.sign * row.value)
