"""The default solver for least squares on the solution of a differential equation.

Such a sum has wide, poor minima where the solution is flat or far too fast, and the good one has a
narrow basin. So a low value says little about a start, and frequent returns to a minimum do not
show that it is the best. What does show it is that the residuals look like noise.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.linalg import dot
from ..._backend.record import Record
from ..._backend.sobol import Sobol
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Phase, Report, Solver
from ..._model.point import Point
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from ..local.descents import Descents, free_count
from ..local.levenberg_marquardt import LevenbergMarquardt

# The descents without a gain, for each variable, that end the search: after a fit that explains the
# data, and after any other. In 4 variables the long wait has 128 whole starts, which miss a basin
# of 5% of the box once in 700 searches.
_SHORT_WAIT, _LONG_WAIT = 3, 48
# One of so many starts is the best point with about two variables drawn anew. It frees a rate that
# has run off to where it has no effect.
_PARTIAL_EVERY = 3
# Residuals have a pattern if they are so many standard deviations of chance from uncorrelated, at
# one of these lags. Those of several components may be interleaved.
_PATTERN, _LAGS = 3, range(1, 9)
# A fit explains the data if other descents end this many times higher and it leaves no pattern, or
# if its sum is this share of the least at any start.
_CONTRAST, _EXACT = 2, 1e-6
# Ends within this share of one another are at one level. It allows for the integrator's error.
_SAME_LEVEL = 1e-3
# A descent that trails is ended after so many steps in a row that gain less than these shares: of
# what it lacks to be the best, or of its sum.
_SLOW_STEPS, _OF_THE_LAG, _OF_THE_SUM = 2, 1e-2, 1e-3
# A range that ends at 0 is logarithmic down to this share of its width.
_DEPTH_AT_ZERO = 1e-3
_FIRST_REACH, _MINIMA = 0.1, 16


class _Scales(Record):
    """The map x = knee * sinh(middle + radius * u) from the cube [-1, 1]^n onto the box.

    It is logarithmic on a range of one sign, and nearly linear on one with 0 inside.
    """

    knee: Array
    middle: Array
    radius: Array

    @classmethod
    def of(cls, task: Task) -> Self:
        near = jnp.minimum(jnp.abs(task.lower), jnp.abs(task.upper))
        knee = jnp.where(near > 0, near, _DEPTH_AT_ZERO * task.width)
        knee = jnp.where((task.lower < 0) & (task.upper > 0), task.width, knee)
        knee = jnp.where(knee > 0, knee, 1)
        low, high = jnp.arcsinh(task.lower / knee), jnp.arcsinh(task.upper / knee)
        return cls(knee, (high + low) / 2, (high - low) / 2)

    def to_box(self, task: Task, u: Array) -> Array:
        x = task.clip(self.knee * jnp.sinh(self.middle + self.radius * u))
        return jnp.where(u <= -1, task.lower, jnp.where(u >= 1, task.upper, x))

    def to_cube(self, x: Array) -> Array:
        u = (jnp.arcsinh(x / self.knee) - self.middle) / self.radius
        return jnp.where(self.radius > 0, jnp.clip(u, -1, 1), 0)

    def slopes(self, x: Array) -> Array:
        """Return dx/du."""
        return self.radius * jnp.hypot(x, self.knee)


class _Evidence(Record):
    """What the descents have shown.

    Attributes:
        best, converged, pattern: Of the lowest end.
        rival: The lowest end at another level.
        opening: The least value at any start.
        idle: The descents since `best` last fell to a new level.
    """

    best: Array
    converged: Array
    pattern: Array
    rival: Array
    opening: Array
    idle: Array

    def after(self, fun: Array, converged: Array, pattern: Array) -> Self:
        leads, best = fun < self.best, jnp.minimum(fun, self.best)
        higher = jnp.maximum(fun, self.best)
        is_level = higher <= best * (1 + _SAME_LEVEL) + _SAME_LEVEL * _EXACT * self.opening
        is_level &= best < jnp.inf
        return self.replace(
            best=best,
            converged=jnp.where(leads, converged, self.converged) | (is_level & converged),
            pattern=jnp.where(leads, pattern, self.pattern),
            rival=jnp.where(is_level, self.rival, jnp.minimum(self.rival, higher)),
            idle=jnp.where(leads & ~is_level, 0, self.idle + 1),
        )

    @property
    def explains(self) -> Array:
        is_noise = (self.pattern < _PATTERN) & (self.rival > _CONTRAST * self.best)
        return is_noise | (self.best < _EXACT * self.opening)


class _State(Record):
    """`descents` are in the cube. `pattern` and `slow` belong to the one under way."""

    descents: Descents
    scales: _Scales
    evidence: _Evidence
    pattern: Array
    slow: Array
    sequence: Sobol
    seed: Array
    status: Array
    nit: Array


class TrajectorySearch(Solver[_State]):
    """Levenberg-Marquardt descents from Sobol points, by order of magnitude. `x0` is the first."""

    local: LevenbergMarquardt | None = None

    # A step by the host would cost more than the solve of a small system.
    _takes_many_steps: ClassVar = True

    def default_max_evals(self, n: int) -> int:
        return 20_000 + 5_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(local=LevenbergMarquardt(verify=False).prepare(task, max_evals))

    def init(self, task: Task, seed: Array) -> _State:
        assert self.local is not None
        high, zero = jnp.array(jnp.inf, task.dtype), jnp.int32(0)
        return _State(
            descents=Descents.idle(_cube(task), self.local, _MINIMA, seed),
            scales=_Scales.of(task),
            evidence=_Evidence(high, jnp.array(False), high, high, high, zero),
            pattern=high,
            slow=zero,
            sequence=Sobol.shifted(task.n, seed),
            seed=seed,
            status=jnp.int32(RUNNING),
            nit=zero,
        )

    def phases(self, task: Task) -> Sequence[Phase[_State]]:
        def descends(task: Task, state: _State) -> Array:
            assert self.local is not None
            return state.descents.is_running(_cube(task), self.local)

        def ask(task: Task, state: _State) -> Request:
            return Request(state.scales.to_box(task, state.descents.run.trial), Need.JACOBIAN)

        between = lambda task, state: ~descends(task, state)
        return [Phase(between, None, self._next_descent), Phase(descends, ask, self._descend)]

    def _descend(self, task: Task, state: _State, found: Evaluation, _: Progress) -> _State:
        assert self.local is not None
        before, evidence, slopes = state.descents.run, state.evidence, state.scales.slopes(found.x)
        found = found.replace(
            x=before.trial, gradient=found.gradient * slopes, jacobian=found.jacobian * slopes
        )
        run = self.local.advance(_cube(task), before, found)
        gain, lag = before.fun - run.fun, run.fun - evidence.best
        is_slow = (lag > 0) & (gain < jnp.maximum(_OF_THE_LAG * lag, _OF_THE_SUM * run.fun))
        slow = jnp.where(gain > 0, jnp.where(is_slow, state.slow + 1, 0), state.slow)
        is_hopeless = (run.status == RUNNING) & (slow >= _SLOW_STEPS)
        run = run.replace(status=jnp.where(is_hopeless, jnp.int32(Status.STALLED), run.status))
        opening = jnp.minimum(evidence.opening, jnp.where(before.started, jnp.inf, found.rank))
        return state.replace(
            descents=state.descents.replace(run=run),
            evidence=evidence.replace(opening=opening),
            pattern=jnp.where(gain > 0, _pattern(task, found), state.pattern),
            slow=slow,
        )

    def _next_descent(self, task: Task, state: _State, _: None, progress: Progress) -> _State:
        assert self.local is not None
        cube, run = _cube(task), state.descents.run
        descents, _outcome = state.descents.close(cube, self.local, progress)
        evidence = state.evidence.after(run.fun, run.status == Status.CONVERGED, state.pattern)
        # A start at which the solve fails tells nothing of the minima.
        evidence = evidence.replace(idle=jnp.where(run.started, evidence.idle, state.evidence.idle))
        wait = free_count(task) * jnp.where(evidence.explains, _SHORT_WAIT, _LONG_WAIT)
        done = (evidence.best < jnp.inf) & (evidence.idle >= wait)
        u = 2 * random.to_unit(state.sequence.words(state.nit, 1)[0], task.dtype) - 1
        u = jnp.where(_is_drawn(task, state), u, state.scales.to_cube(progress.x))
        u = jnp.where(task.has_x0 & (state.nit == 0), state.scales.to_cube(task.x0), u)
        verdict = jnp.where(evidence.converged, Status.CONVERGED, Status.STALLED)
        return state.replace(
            descents=descents.begin(
                cube, self.local, cube.clip(u), _FIRST_REACH, state.seed, ~done
            ),
            evidence=evidence,
            slow=jnp.int32(0),
            status=jnp.where(done, verdict, RUNNING).astype(jnp.int32),
            nit=state.nit + ~done,
        )

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        in_cube = Point(state.scales.to_cube(progress.x), progress.fun, progress.violation)
        report = state.descents.report(_cube(task), progress.moved_to(in_cube))
        assert report.minima is not None
        minima = report.minima.replace(x=state.scales.to_box(task, report.minima.x))
        return report.replace(minima=minima)


def suits(task: Task) -> bool:
    return task.least_squares and not task.features and task.objective.trace.integrates


def _is_drawn(task: Task, state: _State) -> Array:
    """Flag the variables that a start takes from the sequence, and not from the best point."""
    turn, place = jnp.divmod(state.nit, _PARTIAL_EVERY)
    draws = random.uniform(random.fold(state.seed, state.nit), (task.n,), task.dtype)
    is_whole = (place < _PARTIAL_EVERY - 1) | ~(state.evidence.best < jnp.inf)
    return is_whole | (jnp.arange(task.n) == turn % task.n) | (draws < 1 / task.n)


def _cube(task: Task) -> Task:
    edge = (task.width > 0).astype(task.dtype)
    return task.replace(lower=-edge, upper=edge, x0=jnp.zeros_like(edge))


def _pattern(task: Task, found: Evaluation) -> Array:
    """Return the largest autocorrelation of the residuals, in standard deviations of chance."""
    residuals = found.residuals
    lags = [lag for lag in _LAGS if lag < len(residuals)]
    products = jnp.array([0, *(dot(residuals[lag:], residuals[:-lag]) for lag in lags)])
    return (jnp.max(products) / found.fun * task.objective.size**0.5).astype(task.dtype)  # type: ignore[no-any-return]
