"""The Gauss-Newton model of a sum of squares, and its damped step within bounds."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from ..._backend.control import either, repeat_while, when
from ..._backend.elimination import solve_with_variances
from ..._backend.gram_schmidt import gram_root, solve_squares
from ..._backend.linalg import combine, diagonal, dot, gram, max_abs
from ..._backend.record import Record
from ..._model.task import Evaluation, Task
from .base import free_gradient

T = TypeVar("T")

# How often a step is solved for, each time with more variables pinned to their bounds.
_SOLVES = 3
# The normal equations serve while their rounding is this many times below the least curvature.
_MARGIN = 1000
# Damping matters once it supplies this share of the curvature along some direction.
_FELT_SHARE = 0.1


class Proposal(Record):
    """A trial in the box, and what is known of the step that ignores the bounds."""

    trial: Array
    step: Array
    hoped: Array
    """The gain that the model predicts for `step`."""
    promised: Array
    """The gain that it predicts for `trial`."""
    felt: Array
    """The reach whose damping equals the curvature on the way to `trial`."""
    steepness: Array
    """The size of the gradient, which is the damping times the reach."""
    damped: Array
    ill_conditioned: Array


class _Pinning(Record):
    """`step` ignores all bounds but those that hold `x`. `variances` are the first pass's."""

    passes: Array
    again: Array
    free: Array
    trial: Array
    step: Array
    variances: Array


class Model(Record):
    """Near `x` the sum is `fun + 2 * gradient @ d + d @ curvature @ d`, for `d` in local scales.

    `curvature` has the square of the Jacobian's condition number. If the model is `factored`,
    `root @ root.T` stands in for it wherever that matters; otherwise `root` means nothing.
    """

    x: Array
    fun: Array
    gradient: Array
    curvature: Array
    root: Array
    factored: Array

    @classmethod
    def of(cls, found: Evaluation, scale: Array, factored: Array) -> "Model":
        slopes = found.jacobian.T * scale[:, None]

        def model(with_root: bool) -> "Model":
            curvature = gram(slopes)
            root = gram_root(slopes, curvature) if with_root else jnp.zeros_like(curvature)
            return cls(found.x, found.fun, 0.5 * found.gradient * scale, curvature, root, factored)

        # The sums are inside the branch, or XLA would compute the Jacobian anew for each of them.
        return _with_root_if(factored, model)

    def times(self, step: Array) -> Array:
        """Return `curvature @ step`."""
        by_root = lambda _: dot(self.root, combine(step, self.root))
        return when(self.factored, by_root, dot(self.curvature, step))

    def rounding(self, task: Task, scale: Array) -> Array:
        """Estimate the rounding in `fun`, if each residual adds up a term for each variable."""
        terms = diagonal(self.curvature) * (self.x / unit(scale)) ** 2
        mean_square = jnp.sum(jnp.where(terms < jnp.inf, terms, 0)) / task.objective.size
        return task.eps * jnp.sqrt(self.fun) * jnp.sqrt(mean_square)

    def propose(
        self, task: Task, hidden: Array, scale: Array, reach: Array, measurable: Array
    ) -> Proposal:
        """Minimize the model, with `hidden` curvature added, by a step of at most about `reach`."""
        propose = functools.partial(self._propose, task, hidden, scale, reach, measurable)
        return _with_root_if(self.factored, propose)

    def _propose(
        self,
        task: Task,
        hidden: Array,
        scale: Array,
        reach: Array,
        measurable: Array,
        with_root: bool,
    ) -> Proposal:
        squares, unheld = diagonal(self.curvature), free_gradient(task, self.x, self.gradient)[0]
        # Beside a narrow valley, the sign of so slight a slope says nothing of where the valley
        # leads. Only the step can tell whether a bound holds.
        movable = unheld | ((self.gradient**2 < 4 * measurable * squares) & (squares < jnp.inf))
        gradient, squares = (jnp.where(movable, a, 0) for a in (self.gradient, squares))
        steepness = max_abs(gradient)
        # All the curvature that the root does not hold.
        rest = _within(movable, jnp.where(self.factored, 0, self.curvature) + hidden)
        # The floor keeps the system positive definite in spite of rounding.
        damping = steepness / reach + 2 * task.eps * rest
        damping = jnp.where(jnp.eye(task.n, dtype=bool), jnp.where(damping > 0, damping, 1), 0)
        # Along a direction that changes no residual, the slope is only this rounding.
        blur = task.eps * jnp.sqrt(jnp.where(self.factored, self.fun, 0)) * jnp.sqrt(squares)

        def solve(carry: _Pinning) -> _Pinning:
            """Solve for the coordinates still free, then pin those that leave the box."""
            free = carry.free
            pinned = jnp.where(free, 0, (carry.trial - self.x) / unit(scale))
            matrix = _within(free, rest) + damping
            slopes = jnp.where(free, gradient + dot(rest, pinned), 0)
            if with_root:
                offset = combine(pinned, self._rows(movable))
                solved = solve_squares(self._rows(free), offset, matrix, slopes, blur)
            else:
                solved = solve_with_variances(matrix, -slopes)
            wanted = jnp.where(free, self.x + solved[0] * scale, carry.trial)
            outside = (wanted < task.lower) | (wanted > task.upper)
            step = jnp.where(jnp.all(free | ~unheld) & ~jnp.any(pinned), solved[0], carry.step)
            variances = jnp.where(carry.passes == 0, solved[1], carry.variances)
            again = outside.any() & (carry.passes + 1 < _SOLVES)
            trial = task.clip(wanted)
            return _Pinning(carry.passes + 1, again, free & ~outside, trial, step, variances)

        zeros = jnp.zeros_like(self.x)
        start = _Pinning(jnp.int32(0), jnp.array(True), movable, self.x, zeros, zeros)
        end = repeat_while(lambda carry: carry.again, solve, start, most=_SOLVES)

        move = (end.trial - self.x) / unit(scale)
        bend = dot(move, dot(rest, move))
        if with_root:
            bend += jnp.sum(combine(move, self._rows(movable)) ** 2)
        felt = steepness * dot(move, move) / bend
        variances = jnp.where(squares > 0, end.variances, 0)
        return Proposal(
            trial=end.trial,
            step=end.step,
            hoped=dot(end.step, dot(damping, end.step) - gradient),
            promised=-2 * dot(gradient, move) - bend,
            felt=jnp.where(felt > 0, felt, jnp.inf),
            steepness=steepness,
            damped=jnp.any(variances * steepness > _FELT_SHARE * reach),
            ill_conditioned=~jnp.all(jnp.abs(variances) * squares < 1 / (_MARGIN * task.eps)),
        )

    def _rows(self, free: Array) -> Array:
        return jnp.where(free[:, None] & self.factored, self.root, 0)


def _with_root_if(factored: Array, compute: Callable[[bool], T]) -> T:
    """Spare `compute` its work on a root that is not needed, unless a branch would cost more."""
    return either(factored, lambda: compute(True), lambda: compute(False))


def _within(free: Array, matrix: Array) -> Array:
    return jnp.where(free[:, None] & free, matrix, 0)


def unit(scale: Array) -> Array:
    """Return the scales as divisors, with 1 for a variable that is fixed."""
    return jnp.where(scale > 0, scale, 1)
