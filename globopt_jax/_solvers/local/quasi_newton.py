"""Line-search methods that learn the inverse Hessian from the changes of the gradient."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import dot, max_abs, outer
from ..._backend.pool import select
from ..._backend.record import Record, static
from ..._model.task import Task
from .directed import Directed, Outlook
from .secant import secant_correction


class _Inverse(Record):
    matrix: Array
    fresh: Array


class _Dense(Directed):
    """A subclass gives the update of an n by n matrix."""

    dense: ClassVar = True

    @abc.abstractmethod
    def correction(self, task: Task, step: Array, change: Array, image: Array) -> Array:
        """Return what makes the matrix map `change` to `step`, not `image`; NaN to skip it."""

    def blank(self, task: Task) -> _Inverse:
        return _Inverse(jnp.zeros((task.n, task.n), task.dtype), jnp.array(True))

    def direct(self, task: Task, memory: _Inverse, outlook: Outlook) -> tuple[Array, _Inverse]:
        # The first step tells the scale of the matrix.
        plain = outlook.softness * jnp.eye(task.n, dtype=task.dtype)
        matrix = jnp.where(memory.fresh, plain, memory.matrix)
        size = max_abs(outlook.step)
        step, change = outlook.step / size, outlook.change / size
        correction = self.correction(task, step, change, dot(matrix, change))
        matrix += jnp.where(max_abs(correction) < jnp.inf, correction, 0)
        direction = -dot(matrix, outlook.gradient)
        lost = outlook.first | ~(jnp.abs(dot(direction, outlook.gradient)) > 0)
        return jnp.where(lost, outlook.steepest, direction), _Inverse(matrix, lost)


def _broyden(step: Array, change: Array, image: Array, phi: Any) -> Array:
    return jnp.where(dot(step, change) > 0, secant_correction(step, change, image, phi), jnp.nan)


class Broyden(_Dense):
    """The Broyden family of quasi-Newton methods, from DFP to BFGS, projected onto the bounds.

    It finds a local minimum of a smooth function, and with exact searches that of a convex
    quadratic in n steps. It stores an n by n matrix, and skips an update that would not keep it
    positive definite.

    Args:
        phi: The weight of the BFGS update: 0 is DFP and 1 is BFGS.
        search, xtol, verify: As for `SteepestDescent`, with Wolfe searches by default.

    Reference: Broyden (1967); Takahashi (2007), chapter 6.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.Broyden(0.8), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    phi: Any = 0.5
    search: str = static(default="wolfe", kw_only=True)

    ranges: ClassVar = {**Directed.ranges, "phi": (0, 1)}

    def correction(self, task: Task, step: Array, change: Array, image: Array) -> Array:
        return _broyden(step, change, image, 0.5 if self.phi is None else self.phi)


class DFP(_Dense):
    """The Davidon-Fletcher-Powell method, which is `Broyden(phi=0)`.

    The options are those of `SteepestDescent`. Searches are exact by default, since the update is
    slow to recover from rough ones.

    Reference: Fletcher and Powell (1963).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.DFP(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="exact", kw_only=True)

    def correction(self, task: Task, step: Array, change: Array, image: Array) -> Array:
        return _broyden(step, change, image, 0)


class SR1(_Dense):
    """The symmetric rank-one quasi-Newton method, projected onto the bounds.

    Its n by n matrix may be indefinite, so a direction that leads up is searched backwards. An
    update whose denominator is lost in rounding is skipped. The options are those of
    `SteepestDescent`, with Wolfe searches by default.

    Reference: Takahashi (2007), chapter 6.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.SR1(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="wolfe", kw_only=True)

    def correction(self, task: Task, step: Array, change: Array, image: Array) -> Array:
        miss = step - image
        bend = dot(miss, change)
        sound = jnp.abs(bend) > task.eps**0.5 * dot(jnp.abs(miss), jnp.abs(change))
        return jnp.where(sound, outer(miss, miss / bend), jnp.nan)


class _Pairs(Record):
    """The latest steps and their changes of gradient, newest first. Unused rows are zero."""

    steps: Array
    changes: Array


class LBFGS(Directed):
    """Limited-memory BFGS, projected onto the bounds, for problems with many variables.

    It finds a local minimum of a smooth function. In place of a matrix it keeps the last few
    steps, so time and memory grow in proportion to n.

    Args:
        memory: How many steps to keep. A new value recompiles.
        search, xtol, verify: As for `SteepestDescent`, with Wolfe searches by default.

    Reference: Nocedal (1980).

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> problem = go.Problem(lambda x: jnp.sum(jnp.arange(1, 501) * (x - 2) ** 2))
    >>> round(float(go.minimize(problem, go.LBFGS(), x0=jnp.zeros(500)).x.min()), 3)
    2.0
    """

    memory: int = static(default=10)
    search: str = static(default="wolfe", kw_only=True)

    ranges: ClassVar = {**Directed.ranges, "memory": (1, 1000)}

    def blank(self, task: Task) -> _Pairs:
        rows = jnp.zeros((self.memory, task.n), task.dtype)
        return _Pairs(rows, rows)

    def direct(self, task: Task, memory: _Pairs, outlook: Outlook) -> tuple[Array, _Pairs]:
        size = max_abs(outlook.step)
        pushed = _Pairs(
            jnp.concatenate([outlook.step[None] / size, memory.steps[:-1]]),
            jnp.concatenate([outlook.change[None] / size, memory.changes[:-1]]),
        )
        memory = select(dot(outlook.step, outlook.change) > 0, pushed, memory)
        memory = select(outlook.first, self.blank(task), memory)

        steps, changes = (jnp.where(outlook.free, a, 0) for a in (memory.steps, memory.changes))
        bends = dot(steps, changes)
        weights = jnp.where(bends > 0, 1 / bends, 0)

        def strip(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            step, change, weight = pair
            share = weight * dot(step, vector)
            return vector - share * change, share

        def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            step, change, weight, share = pair
            return vector + (share - weight * dot(change, vector)) * step, None

        vector, shares = lax.scan(strip, -outlook.gradient, (steps, changes, weights))
        softness = 1 / dot(changes[0] * weights[0], changes[0])
        vector *= jnp.where(bends[0] > 0, softness, outlook.softness)
        return lax.scan(restore, vector, (steps, changes, weights, shares), reverse=True)[0], memory
