"""The loop of every line-search method: choose a direction, search along it, move."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.control import when
from ..._backend.linalg import dot, max_abs
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._model.task import Evaluation, Task
from .base import LocalState, free_gradient, local_scale, resolution, shared_scale, verdict
from .line_search import SEARCHES, Bracket
from .verified import Verified, VerifiedState

_MOST_TRIES = 40
# A method has come to rest when its idle steps add up to this. A negligible one counts half.
_CALM = 12


class Outlook(Record):
    """What a rule may use to choose a direction. Vectors but `x` are in multiples of `unit`."""

    x: Array
    unit: Array
    free: Array
    gradient: Array
    """Zero where a bound holds the variable."""
    step: Array
    change: Array
    """The change of gradient over the last `step`."""
    softness: Array
    """The inverse of the curvature along that step, or a guess where it was not positive."""
    first: Array
    """There is no last step to learn from, so the memory must start afresh."""
    seed: Array

    @property
    def steepest(self) -> Array:
        return -self.softness * self.gradient

    def sized(self, direction: Array) -> Array:
        """Scale a direction, of either sign, to the minimum that the last curvature predicts."""
        direction = jnp.where(self.free, direction, 0)
        direction /= max_abs(direction)
        return direction * dot(direction, self.steepest) / dot(direction, direction)


class _Point(Record):
    x: Array
    fun: Array
    gradient: Array


class _State(VerifiedState):
    unit: Array
    direction: Array
    bracket: Bracket
    best: _Point
    """The lowest acceptable point of this search."""
    reach: Array
    calm: Array
    flattest: Array
    """The least size of the gradient since the value last fell by a real amount."""
    memory: Any
    seed: Array


class Directed(Verified):
    """A subclass gives `direct`, and `blank` if it remembers anything between steps.

    Trials are projected onto the box, and variables that a bound holds are left out of the
    direction. Where a rule gives no descent, the step is one of steepest descent.
    """

    search: str = static(default="armijo", kw_only=True)
    xtol: Any = dataclasses.field(default=None, kw_only=True)

    ranges: ClassVar = {"xtol": (0, 1)}
    choices: ClassVar = {"search": SEARCHES}
    trusts_length: ClassVar[bool] = False
    """Whether to try the whole direction, however much longer it is than the last step."""

    def blank(self, task: Task) -> Any:
        return None

    @abc.abstractmethod
    def direct(self, task: Task, memory: Any, outlook: Outlook) -> tuple[Array, Any]:
        """Return a direction whose length is worth a first trial, and the new memory."""

    @property
    def searches(self) -> bool:
        """If not, every step is taken that ends where the objective is defined."""
        return True

    def allowance(self, task: Task) -> int:
        return 10 * super().allowance(task)

    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        fields, vector, one = LocalState.at(x), jnp.zeros_like(x), jnp.ones((), x.dtype)
        return _State(
            **fields,
            check=None,
            gradient=vector,
            scale=local_scale(task, x),
            unit=shared_scale(task, x),
            direction=vector,
            bracket=Bracket.open(one, one, one),
            best=_Point(x, fields["fun"], vector),
            reach=reach,
            calm=jnp.int32(0),
            flattest=fields["fun"],
            memory=self.blank(task),
            seed=seed,
        )

    def descend(self, task: Task, state: _State, found: Evaluation) -> _State:
        bracket = state.bracket
        _, gradient = free_gradient(task, state.x, state.gradient)
        slope = _slope(task, found.x, found.gradient, state.direction)
        noise = 4 * task.eps * jnp.abs(state.fun)
        descends = bracket.descends(found.rank, slope, dot(gradient, state.x - found.x), noise)
        unconditional = ~state.started | (not self.searches)
        descends = (descends | unconditional) & (found.rank < jnp.inf)
        done = descends & (unconditional | bracket.suffices(self.search, slope, task.eps))
        keep = done | (descends & (found.fun <= state.best.fun))
        bracket = bracket.narrowed(self.search, found.rank, slope, descends, noise)
        state = state.replace(
            best=select(keep, _Point(found.x, found.fun, found.gradient), state.best),
            bracket=bracket,
        )

        grain = resolution(task, state.best.x, state.scale, 1e-3 * task.eps**0.7)
        spent = (bracket.tries >= _MOST_TRIES) | (
            bracket.width <= task.eps**0.4 * bracket.low.length
        )
        spent |= jnp.all(jnp.abs(bracket.width * state.direction) <= grain)
        over = (done | spent) & (state.best.fun < jnp.inf)
        state = when(over, lambda state: self._moved(task, state), state)

        trial = task.clip(state.x + state.bracket.length * state.direction)
        status = verdict(task, state, state.gradient, state.calm >= _CALM, jnp.array(False))
        return state.replace(trial=trial, status=status)

    def _moved(self, task: Task, state: _State) -> _State:
        """Move to the best point of the search, and open the next search."""
        new, unit = state.best, jnp.where(state.unit > 0, state.unit, 1)
        was_free, old = free_gradient(task, state.x, state.gradient * unit)
        free, gradient = free_gradient(task, new.x, new.gradient * unit)
        step = (new.x - state.x) / unit
        change = jnp.where(was_free & jnp.isfinite(new.gradient), new.gradient * unit - old, 0)
        size, length = max_abs(gradient), max_abs(step)

        first = ~state.started | (length == 0)
        reach = jnp.where(first, state.reach, 4 * length)
        softness = length * dot(step / length, step / length) / dot(step / length, change)
        softness = jnp.where(~first & (softness > 0) & (softness < jnp.inf), softness, reach / size)
        seed = random.fold(state.seed, state.nit + state.started)
        outlook = Outlook(new.x, unit, free, gradient, step, change, softness, first, seed)
        direction, memory = self.direct(task, state.memory, outlook)

        direction = jnp.where(free, direction, 0)
        if self.searches:
            direction = jnp.where(dot(direction, gradient) > 0, -direction, direction)
        slope = _slope(task, new.x, gradient, direction)
        usable = (max_abs(direction) < jnp.inf) & ((slope < 0) | (not self.searches))
        direction = jnp.where(usable, direction, outlook.steepest)
        limit = 1 if self.trusts_length else jnp.maximum(reach, 0.1) / max_abs(direction)
        bracket = Bracket.open(
            new.fun,
            _slope(task, new.x, gradient, direction),
            jnp.minimum(jnp.ones_like(size), limit),
        )

        short = jnp.all(jnp.abs(new.x - state.x) <= resolution(task, new.x, state.scale, self.xtol))
        idle = jnp.abs(state.fun - new.fun) <= 4 * task.eps * jnp.abs(new.fun)
        calm = jnp.where(idle & (size >= 0.9 * state.flattest), state.calm + 1, 0)
        calm = jnp.where(short & state.started, state.calm + _CALM // 2, calm)
        aimless = ~(max_abs(direction) < jnp.inf) | (size == 0) | (new.fun == -jnp.inf)
        return state.replace(
            **vars(new),
            direction=jnp.where(aimless, 0, direction * unit),
            bracket=bracket,
            reach=reach,
            calm=jnp.where(aimless, _CALM, calm),
            flattest=jnp.where(idle, jnp.minimum(size, state.flattest), size),
            memory=memory,
            nit=state.nit + state.started,
        )


def _slope(task: Task, x: Array, gradient: Array, direction: Array) -> Array:
    """Return the slope of the path that follows a direction from `x` and slides along the box."""
    stopped = jnp.where(direction > 0, x >= task.upper, x <= task.lower) | (direction == 0)
    return dot(jnp.where(stopped, 0, gradient), direction)
