"""Local search for the incumbent of a constrained problem: FDIPA, checked in intervals."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend import random
from ..._backend.control import when
from ..._backend.pool import row_at, select
from ..._backend.record import Record
from ..._engine.request import BoxRequest
from ..._model.status import RUNNING
from ..._model.task import Task
from ...interval._arithmetic.arithmetic import Interval
from ...interval._arithmetic.rounding import bits
from ..constrained.fdipa import FDIPA
from .bounding import Backoff, Examined
from .gradients import as_evaluation
from .incumbent import Incumbent, Tolerances, Trials
from .stages import Stage

_LOCAL = FDIPA()
_STRIDES = np.array([1.0, 1, 1, 2, 2, 4, 16, 64])
_TRIALS = len(_STRIDES)
_REPAIR_STEPS = 100
# With a feasible point in hand, a further start seldom pays, so it waits for so many steps.
_LEISURE = 16


class Probe(NamedTuple):
    """Trials, and the other outputs of a `gradient_plan` at the last of them."""

    trials: Trials
    derivatives: list[Interval]


class Descent(Record):
    """One run of FDIPA with the integer variables held, and then a repair if it needs one.

    Where inequalities leave no interior, as with `x <= y` and `y <= x`, only an exact tie can be
    proved feasible. The repair walks on a fine binary grid, on which ties occur and sums are exact,
    towards less violation.

    Attributes:
        anchor: The start of the run, and then the place of the walk.
        rank_before, rank_after: Those of the incumbent when the run began and ended.
    """

    run: Any
    anchor: Array
    steps_left: Array
    repairs_left: Array
    rank_before: Array
    rank_after: Array
    backoff: Backoff

    @classmethod
    def begun(cls, task: Task, x: Array, where: Array | bool) -> Self:
        run = _LOCAL.start(
            task.with_integers_fixed(x), x, jnp.float64(0.1), jnp.zeros(2, jnp.uint32)
        )
        steps = jnp.where(where, jnp.int32(_max_steps(task)), 0)
        inf = jnp.float64(jnp.inf)
        return cls(run, x, steps, jnp.int32(0), inf, inf, Backoff.after(0))

    @property
    def active(self) -> Array:
        return self.steps_left + self.repairs_left > 0

    def after_branching(self, task: Task, found: Examined, best: Incumbent, gained: Array) -> Self:
        """Start from a new incumbent, or now and then from the most promising box."""
        boxes, backoff = found.boxes, self.backoff.ticked()
        gained |= ~best.proved & (best.rank < self.rank_after)

        def restart(old: Self) -> Self:
            x = jnp.where(gained, best.x, row_at(found.points.T, jnp.argmin(boxes.bound)))
            paid = best.rank < self.rank_before - 1e-6 * jnp.abs(best.rank)
            return self.begun(task, x, True).replace(
                rank_before=best.rank, backoff=backoff.told(paid)
            )

        due = gained | (self.backoff.due & jnp.any(boxes.present))
        return when(due, restart, self.replace(backoff=backoff))

    def ask(self, task: Task, stage: Stage, best: Incumbent) -> BoxRequest[Probe]:
        running, first = self.steps_left > 0, self.steps_left == _max_steps(task)
        held, column = task.with_integers_fixed(self.anchor), jnp.arange(_TRIALS)
        # FDIPA moves its start off the bounds, so the start itself is tried first.
        x = jnp.where(first & (column == 0), self.anchor[:, None], self.run.trial[:, None])
        points = when(~running, lambda _: self._neighbours(held), x)
        points = jnp.where(points == points, held.clip(points.T).T, self.anchor[:, None])

        def enclose(granted: Array) -> Probe:
            values, *derivatives = stage(points)
            return Probe(Trials(points, values, column < granted), [d[:, -1] for d in derivatives])

        return BoxRequest(jnp.where(running, 1 + first, _TRIALS), enclose)

    def tell(
        self, task: Task, tolerances: Tolerances, best: Incumbent, probe: Probe
    ) -> tuple[Self, Incumbent]:
        (points, values, _), running = probe.trials, self.steps_left > 0
        best, held = (
            best.challenged(task, tolerances, *probe.trials),
            task.with_integers_fixed(self.anchor),
        )
        moved = when(running, lambda s: s._told(held, values[:, -1], probe.derivatives), self)
        split = 1 + task.constraint_counts[0]
        beyond = [values.upper[1:split], values[split:].magnitude - tolerances.eq_tol]
        excess = jnp.sum(jnp.maximum(jnp.concatenate(beyond), 0) ** 2, axis=0)
        walked = row_at(points.T, jnp.argmin(excess))
        ended = running & (moved.steps_left == 0)
        repairs = jnp.where(ended, _REPAIR_STEPS, jnp.maximum(self.repairs_left - 1, 0))
        needed = ~best.proved & (best.rank < jnp.inf)
        moved = moved.replace(
            anchor=select(ended, best.x, select(running, self.anchor, walked)),
            repairs_left=jnp.where(needed, repairs, 0),
            rank_after=best.rank,
            backoff=select(best.proved, Backoff.after(_LEISURE), self.backoff),
        )
        return moved, best

    def _told(self, task: Task, values: Interval, derivatives: list[Interval]) -> Self:
        """Take FDIPA's next step. What it takes for feasible is then what can be proved so."""
        if derivatives:
            found = as_evaluation(task, self.run.trial, values, *derivatives)
        else:
            found = task.evaluate(self.run.trial, _LOCAL.need(task))
        rows = values[1 : 1 + len(found.ineq)]
        proved = 2 * rows.upper - rows.lower
        found = found.replace(ineq=jnp.where(proved < jnp.inf, proved, found.ineq))
        run = _LOCAL.advance(task, self.run, found)
        return self.replace(
            run=run, steps_left=jnp.where(run.status == RUNNING, self.steps_left - 1, 0)
        )

    def _neighbours(self, task: Task) -> Array:
        """Grid points that differ from the anchor in a few coordinates."""
        # Clearing the significand leaves a power of two.
        size = lax.bitcast_convert_type(bits(task.width + 1e-200) >> 52 << 52, task.dtype)
        grid = 2.0**-32 * size[:, None]
        seed = random.fold(jnp.arange(2, dtype=jnp.uint32), self.repairs_left)
        draws = 2 * random.uniform(seed, (task.n, _TRIALS), task.dtype) - 1
        share = jnp.minimum(2.5 / (1 + jnp.sum(task.width > 0)), 0.7)
        moves = jnp.where(jnp.abs(draws) < share, jnp.sign(draws), 0)
        return (jnp.round(self.anchor[:, None] / grid) + moves * _STRIDES) * grid


def _max_steps(task: Task) -> int:
    return 60 + 10 * task.n
