"""What local solvers share: a state machine that takes one evaluation at each step.

A line search inside an iteration would be a nested loop, in which every lane of a batch waits for
the slowest, and would compile the objective twice. So a local solver only names its next `trial`,
and `advance` takes in what was found there.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._backend import random
from ..._backend.control import when
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Solver
from ..._model.point import Point
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task

# How many points to try when the objective is undefined at the centre of the box.
_SEARCH_FOR_START = 256
# The `steps` of a phase that a run soon leaves: an audit, or one of a global solver's descents.
SHORT_PHASE = 4


class LocalState(Point):
    """The current iterate, and the point to evaluate next. `fun` is inf until there is one."""

    trial: Array
    status: Array
    nit: Array

    @staticmethod
    def at(x: Array) -> dict[str, Any]:
        """Return these fields for a run that is about to start at `x`."""
        return {
            "trial": x,
            "x": x,
            "fun": jnp.array(jnp.inf, x.dtype),
            "violation": jnp.zeros((), x.dtype),
            "status": jnp.int32(RUNNING),
            "nit": jnp.int32(0),
        }

    @property
    def started(self) -> Array:
        return self.fun < jnp.inf


class LocalSolver(Solver[Any]):
    """A method that global solvers can run from starts of their choosing."""

    _is_local: ClassVar = True

    @property
    def needs_box(self) -> bool:
        return False

    @abc.abstractmethod
    def need(self, task: Task) -> Need:
        """Return the derivatives that `advance` uses."""

    @abc.abstractmethod
    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> Any:
        """Return a `LocalState` at `x`. The first step should be about `reach` local scales."""

    @abc.abstractmethod
    def advance(self, task: Task, state: Any, found: Evaluation) -> Any:
        """Take in the evaluation at `state.trial`, and choose the next trial or stop."""

    def allowance(self, task: Task) -> int:
        """Return the iterations after which a global solver may give up on a run that trails."""
        return 50 + 10 * task.n

    def checked(self, task: Task, state: Any) -> Any:
        """Have a run from `start` test its last point, if the method has no option for that."""
        return state

    def waived(self, state: Any, needless: Callable[[Array], Array]) -> Any:
        """End a run whose last point is under test by perturbation, if that is `needless(x)`."""
        return state

    def init(self, task: Task, seed: Array) -> Any:
        return self.checked(task, self.start(task, task.x0, jnp.array(0.1, task.dtype), seed))

    def ask(self, task: Task, state: Any) -> Request:
        return Request(state.trial, self.need(task))

    def tell(self, task: Task, state: Any, found: Evaluation, progress: Progress) -> Any:
        return self.guarded(task, self.advance(task, state, found), progress)

    def guarded(self, task: Task, state: Any, progress: Progress) -> Any:
        """Amend the state of a run that stands alone, and is not one of a global solver's many."""
        if task.has_x0:
            return state
        # The start was our choice, so if the objective is undefined there, choose again.
        lost = (state.status == Status.NO_FINITE_VALUE) & (progress.nfev < _SEARCH_FOR_START)

        def elsewhere(_: Array) -> Array:
            seed = random.fold(jnp.arange(2, dtype=jnp.uint32), progress.nfev)
            offset = random.uniform(seed, (task.n,), task.dtype) - 0.5
            return task.clip(task.x0 + offset * jnp.where(task.width < jnp.inf, task.width, 8))

        status = jnp.where(lost, RUNNING, state.status)
        return state.replace(trial=when(lost, elsewhere, state.trial), status=status)


def is_outdone(task: Task, state: LocalState, progress: Progress, slack: ArrayLike = 0) -> Array:
    """Whether the best point seen is elsewhere, and lower by more than `slack` and rounding."""
    far = jnp.any(jnp.abs(progress.x - state.x) > 1e-2 * local_scale(task, state.x))
    rounding = task.eps**0.5 * (jnp.abs(state.fun) + task.eps**0.5)
    return far & (state.fun - progress.fun > slack + rounding)


def outdone(task: Task, state: Any, progress: Progress) -> Any:
    """Withdraw a claim of convergence if the point to be reported, the best seen, is elsewhere."""

    def review(status: Array) -> Array:
        return jnp.where(is_outdone(task, state, progress), jnp.int32(Status.STALLED), status)

    return state.replace(status=when(state.status == Status.CONVERGED, review, state.status))


def local_scale(task: Task, x: Array) -> Array:
    """Return the size of a large move from `x` along each coordinate; 0 where it is fixed.

    That is the width of the box, unless the bounds have one sign and span orders of magnitude:
    such a variable is a scale itself, and moves in proportion to its value.
    """
    near = jnp.minimum(jnp.abs(task.lower), jnp.abs(task.upper))
    one_sign = (task.lower > 0) | (task.upper < 0)
    proportional = jnp.abs(x) * jnp.log1p(task.width / jnp.where(one_sign, near, 1))
    scale = jnp.where(one_sign, jnp.minimum(task.width, proportional), task.width)
    return jnp.where(task.width < jnp.inf, scale, jnp.where(x == 0, 1, jnp.abs(x) + 1e-3))


def shared_scale(task: Task, x: Array) -> Array:
    """Return `local_scale` with one size for all unbounded variables, which a start cannot rank."""
    scale, boxed = local_scale(task, x), task.width < jnp.inf
    return jnp.where(boxed, scale, jnp.max(jnp.where(boxed, 0, scale)))


def extent(task: Task, x: Array, scale: Array) -> Array:
    """Return what an error in `x` is relative to. A wide box or a far start does not inflate it."""
    return jnp.minimum(jnp.abs(x) + 0.03 * jnp.minimum(scale, 1), task.width)


def free_gradient(task: Task, x: Array, gradient: Array) -> tuple[Array, Array]:
    """Find the coordinates along which descent can move, and the gradient along those."""
    held = ((x <= task.lower) & ~(gradient < 0)) | ((x >= task.upper) & ~(gradient > 0))
    free = ~held & jnp.isfinite(gradient)
    return free, jnp.where(free, gradient, 0)


def inward(task: Task, x: Array, share: float) -> Array:
    """Move a point off the bounds by a share of the local scale."""
    margin = share * local_scale(task, x)
    return jnp.clip(x, task.lower + margin, task.upper - margin)


def inward_sign(task: Task, x: Array) -> Array:
    """Return 1 or -1 for each coordinate: the way that leads off its nearer bound."""
    return jnp.where(task.upper - x < x - task.lower, -1, 1).astype(task.dtype)


def resolution(task: Task, x: Array, scale: Array, xtol: Array | None) -> Array:
    """Return the largest move along each coordinate that counts as no move."""
    tolerance = (1e-10 if task.dtype == jnp.float64 else 2e-6) if xtol is None else xtol
    return tolerance * jnp.minimum(jnp.abs(x) + 1e-3 * scale, scale) + 2 * task.eps * jnp.abs(x)


def is_blind(task: Task, x: Array, gradient: Array) -> Array:
    return jnp.any(~jnp.isfinite(gradient) & (x > task.lower) & (x < task.upper))


def has_diverged(task: Task, x: Array) -> Array:
    return jnp.any((task.width == jnp.inf) & (jnp.abs(x) > 1e-4 * jnp.finfo(x.dtype).max))


def verdict(
    task: Task, state: LocalState, gradient: Array, converged: Array, stuck: Array
) -> Array:
    """Return the status of an iterate.

    One whose gradient is unknown, or that has run off towards infinity, is no minimum.
    """
    x = state.x
    blind = is_blind(task, x, gradient)
    diverged = has_diverged(task, x)
    status = jnp.where(converged & ~blind & ~diverged, Status.CONVERGED, Status.STALLED)
    status = jnp.where(converged | stuck | diverged, status, RUNNING)
    return jnp.where(state.started, status, Status.NO_FINITE_VALUE).astype(jnp.int32)
