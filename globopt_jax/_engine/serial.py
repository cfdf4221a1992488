"""The schedule for a CPU core: one instance at a time, with a loop for each phase."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .job import State
from .run import Run
from .solver import Phase

_Carry = tuple[State, Array]


def advance(run: Run, state: State, allowance: ArrayLike | None) -> tuple[State, Array]:
    """Take steps until the run ends or they have done `allowance` work. Also return that work.

    The work of a step is its count of evaluations, or 1 if it makes none.
    """

    def is_due(phase: Phase[Any], carry: _Carry) -> Array:
        due = run.is_due(phase, carry[0])
        return due if allowance is None else due & (carry[1] < allowance)

    def step(phase: Phase[Any], carry: _Carry) -> _Carry:
        before, work = carry
        # XLA would hoist work that is the same in every pass out of a loop that is seldom entered.
        live = True if phase.ask and phase.steps > 1 else run.is_due(phase, before)
        after = run.step(phase, before, live)
        return after, work + jnp.maximum(after.progress.nfev - before.progress.nfev, 1)

    # A loop updates the state in place, where a branch on the phase would copy it.
    def each_phase(carry: _Carry) -> _Carry:
        for phase in run.phases:
            test, body = functools.partial(is_due, phase), functools.partial(step, phase)
            carry = lax.while_loop(test, body, carry)
        return carry

    def any_due(carry: _Carry) -> Array:
        return functools.reduce(jnp.logical_or, (is_due(phase, carry) for phase in run.phases))

    start = state, jnp.int32(0)
    return each_phase(start) if len(run.phases) == 1 else lax.while_loop(any_due, each_phase, start)
