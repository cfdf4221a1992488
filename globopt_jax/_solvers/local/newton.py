"""Line-search methods that use the Hessian."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._backend.control import when
from ..._backend.elimination import invert, solve_repaired
from ..._backend.linalg import dot, max_abs, outer
from ..._backend.record import Record, static
from ..._model.task import Need, Task
from .directed import Directed, Outlook
from .first_order import Tangents, partan


class Newton(Directed):
    """Newton's method with the exact Hessian, projected onto the bounds.

    The modified method searches along the Newton direction, after making the Hessian positive
    definite where it is not. It finds a local minimum of a twice differentiable function. Each
    iteration takes one Hessian, at a point already counted in `nfev`, and n cubed operations.

    Args:
        pure: Take every full step with the Hessian as it is. That can diverge, cycle, or head for
            a saddle. It recompiles.
        search, xtol, verify: As for `SteepestDescent`.

    Reference: Takahashi (2007), section 6.4; the repair is that of Gill and Murray (1974).

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.Newton(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    pure: bool = static(default=False)

    dense: ClassVar = True
    trusts_length: ClassVar = True

    @property
    def searches(self) -> bool:
        return not self.pure

    def direct(self, task: Task, memory: None, outlook: Outlook) -> tuple[Array, None]:
        return _newton_step(task, outlook, self.pure), None


class _Plane(Record):
    axes: Array
    tangents: Tangents


class Bidirectional(Directed):
    """Minimize over the plane of the gradient and the Newton direction, again and again.

    Each plane gets one cycle of `Partan`, which is three searches and one Hessian. The options are
    those of `SteepestDescent`, with exact searches by default.

    Reference: Bauer (2004), with the projector onto the plane and not onto its complement.

    >>> import globopt_jax as go
    >>> problem = go.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    >>> [round(v, 3) for v in go.minimize(problem, go.Bidirectional(), x0=[-1.2, 1]).x.tolist()]
    [1.0, 1.0]
    """

    search: str = static(default="exact", kw_only=True)

    dense: ClassVar = True

    def blank(self, task: Task) -> _Plane:
        return _Plane(jnp.zeros((2, task.n), task.dtype), Tangents.at(task.x0))

    def direct(self, task: Task, memory: _Plane, outlook: Outlook) -> tuple[Array, _Plane]:
        def turn(_: Array) -> Array:
            down, newton = _normalized(outlook.gradient), _normalized(_newton_step(task, outlook))
            across = newton - down * dot(down, newton)
            distinct = max_abs(across) > task.eps**0.75
            return jnp.stack([down, jnp.where(distinct, _normalized(across), 0)])

        axes = when(outlook.first | (memory.tangents.count == 0), turn, memory.axes)
        downhill = dot(axes.T, dot(axes, outlook.steepest))
        direction, tangents = partan(memory.tangents, outlook, downhill, 2)
        return direction, _Plane(axes, tangents)


def _normalized(vector: Array) -> Array:
    vector /= max_abs(vector)
    return vector / jnp.sqrt(dot(vector, vector))


def _newton_step(task: Task, outlook: Outlook, pure: bool = False) -> Array:
    """Solve for the free variables, with the Hessian scaled to a diagonal of about 1."""
    hessian = task.evaluate(outlook.x, Need.HESSIAN).hessian * outer(outlook.unit, outlook.unit)
    hessian = jnp.where(outlook.free[:, None] & outlook.free, hessian, 0)
    identity = jnp.eye(task.n, dtype=task.dtype)
    diagonal = jnp.abs(dot(hessian, identity))
    # A variable with no curvature borrows what would make its step as long as the last.
    flat = diagonal <= task.eps * jnp.abs(outlook.gradient)
    borrowed = jnp.abs(outlook.gradient) / max_abs(outlook.steepest)
    root = jnp.sqrt(
        jnp.where(flat, jnp.where(borrowed > 0, borrowed, 1 / outlook.softness), diagonal)
    )
    matrix, rhs = hessian / root / root[:, None], -outlook.gradient / root
    if pure:
        return dot(invert(matrix + identity * ~outlook.free), rhs) / root
    return solve_repaired(matrix + identity * flat, rhs) / root
