"""Line-search methods that keep a few vectors and no model of the curvature."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.linalg import dot, max_abs
from ..._backend.record import Record, static
from ..._model.task import Task
from .directed import Directed, Outlook


class SteepestDescent(Directed):
    """Search along the negative gradient, projected onto the bounds.

    It finds a local minimum of a smooth function, slowly if the problem is ill-conditioned. The
    first trial of each search has the length of Barzilai and Borwein (1988).

    Args:
        search: "armijo" backtracks until the value falls enough; "wolfe" also lengthens a step
            whose slope has hardly changed; "exact" finds the minimum of the line. It recompiles.
        xtol: The relative change in `x` that counts as none. The default is 1e-10 in float64 and
            2e-6 in float32.
        verify: Whether to probe around the last point before claiming a minimum, for about n more
            evaluations. Without it, any point where the method rests passes. It recompiles.

    Reference: Cauchy (1847); Takahashi (2007), section 6.3.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: (x[0] - 1) ** 2 + 4 * (x[1] - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.SteepestDescent(), x0=[3, 0]).x.tolist()]
    [1.0, 1.0]
    """

    def direct(self, task: Task, memory: None, outlook: Outlook) -> tuple[Array, None]:
        return outlook.steepest, None


class RandomDirections(Directed):
    """Search along normally distributed directions, drawn from the run's key.

    A baseline for smooth functions. The gradient only tells which way a line leads down, and when
    to stop. The options are those of `SteepestDescent`, with exact searches by default.

    Reference: Takahashi (2007), chapter 6.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: (x[0] - 1) ** 2 + 4 * (x[1] - x[0]) ** 2)
    >>> [round(v, 2) for v in go.minimize(problem, go.RandomDirections(), x0=[3, 0]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="exact", kw_only=True)

    def direct(self, task: Task, memory: None, outlook: Outlook) -> tuple[Array, None]:
        return outlook.sized(random.normal(outlook.seed, (task.n,), task.dtype)), None


class _Conjugate(Record):
    direction: Array
    gradient: Array
    free: Array


class ConjugateGradient(Directed):
    """Nonlinear conjugate gradients, which minimize a convex quadratic in n exact searches.

    It needs memory for a few vectors only. It starts afresh when a bound takes or releases a
    variable, and when Polak and Ribière's factor is negative. The options are those of
    `SteepestDescent`, with exact searches by default.

    Reference: Polak and Ribière (1969).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.ConjugateGradient(), x0=[-1, 1]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="exact", kw_only=True)

    def blank(self, task: Task) -> _Conjugate:
        vector = jnp.zeros(task.n, task.dtype)
        return _Conjugate(vector, vector, jnp.zeros(task.n, bool))

    def direct(self, task: Task, memory: _Conjugate, outlook: Outlook) -> tuple[Array, _Conjugate]:
        size = max_abs(memory.gradient)
        old, new = memory.gradient / size, outlook.gradient / size
        factor = dot(new, new - old) / dot(old, old)
        carries = ~outlook.first & jnp.all(outlook.free == memory.free) & (factor > 0)
        direction = jnp.where(carries, factor * memory.direction, 0) - outlook.gradient
        return outlook.sized(direction), _Conjugate(direction, outlook.gradient, outlook.free)


class Tangents(Record):
    count: Array
    """The searches made in this cycle."""
    behind: Array
    """The point before the one from which the last gradient step began."""
    base: Array

    @classmethod
    def at(cls, x: Array) -> Self:
        return cls(jnp.int32(0), x, x)


class Partan(Directed):
    """The method of parallel tangents: gradient steps, each followed by a search along the valley.

    After a gradient step from one point to z, it searches the line from the point before through
    z. It starts afresh after n gradient steps, by when it has minimized a convex quadratic. The
    options are those of `SteepestDescent`, with exact searches by default.

    Reference: Shah, Buehler and Kempthorne (1964); Bauer (2004).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.Partan(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="exact", kw_only=True)

    def blank(self, task: Task) -> Tangents:
        return Tangents.at(task.x0)

    def direct(self, task: Task, memory: Tangents, outlook: Outlook) -> tuple[Array, Tangents]:
        return partan(memory, outlook, outlook.steepest, task.n)


def partan(memory: Tangents, outlook: Outlook, downhill: Array, n: int) -> tuple[Array, Tangents]:
    """Return the next direction of a cycle with n steps along `downhill`, and the new memory."""
    count = jnp.where(outlook.first, 0, memory.count)
    accelerates = (count > 0) & (count % 2 == 0)
    valley = outlook.sized((outlook.x - memory.behind) / outlook.unit)
    return jnp.where(accelerates, valley, downhill), Tangents(
        count=(count + 1) % (2 * n - 1),
        behind=jnp.where(accelerates, memory.behind, memory.base),
        base=jnp.where(accelerates, memory.base, outlook.x),
    )
