"""A problem as solvers see it: a flat vector, a box, and functions with their derivatives."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.linalg import dot, max_abs
from .._backend.record import Record, static
from .layout import Layout
from .tracing import Traced


class Need(enum.Flag):
    """The derivatives that an evaluation is to include."""

    VALUE = 0
    GRADIENT = enum.auto()
    """The gradient of the objective, and the Jacobians of the constraints."""
    JACOBIAN = enum.auto()
    """The Jacobian of the residuals, and the gradient that follows from it."""
    HESSIAN = enum.auto()


class Evaluation(Record):
    """All that was computed at one point; what was not asked for is None.

    A Jacobian has a row for each output. `ineq` and `eq` are empty without such constraints.
    `violation` is inf where a constraint is NaN.
    """

    x: Array
    fun: Array
    violation: Array
    ineq: Array
    eq: Array
    residuals: Any = None
    gradient: Any = None
    jacobian: Any = None
    ineq_jacobian: Any = None
    eq_jacobian: Any = None
    hessian: Any = None
    notes: Any = None
    """What the solver attached to its request."""

    @property
    def rank(self) -> Array:
        """The value, with NaN ranked last."""
        return jnp.where(jnp.isnan(self.fun), jnp.inf, self.fun)


class Task(Record):
    """One instance, ready to solve. Its functions take `(x, data)`.

    `objective` gives the residuals of a least-squares problem, and otherwise the value. `x0` is
    inside the box: the user's start if `has_x0`, or else the centre. It and the bounds are whole
    numbers for an integer variable. `target` is -inf when there is none.
    """

    objective: Traced
    ineq: Traced | None
    eq: Traced | None
    data: tuple[Any, ...]
    lower: Array
    upper: Array
    x0: Array
    constraint_tol: Array
    layout: Layout = static()
    least_squares: bool = static()
    has_x0: bool = static()
    integer: tuple[bool, ...] | None = static()
    max_evals: Any = None
    target: Any = None

    @property
    def n(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def features(self) -> frozenset[str]:
        """What the problem has beyond a box: any of "ineq", "eq" and "integer"."""
        names = ("ineq", "eq", "integer")
        return frozenset(name for name in names if getattr(self, name) is not None)

    @property
    def constrained(self) -> bool:
        return self.ineq is not None or self.eq is not None

    @property
    def constraint_counts(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        ineq, eq = (0 if rows is None else rows.shape[0] for rows in (self.ineq, self.eq))
        return ineq, eq

    @property
    def integer_mask(self) -> np.ndarray:
        return np.array(self.integer or (False,) * self.n)

    @property
    def calls_host(self) -> bool:
        """Whether the problem holds a black box, or another call back to Python."""
        functions = (self.objective, self.ineq, self.eq)
        return any("callback" in name for f in functions if f for name in f.trace.primitives)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def from_unit(self, u: Array) -> Array:
        """Map points of the unit cube into the box."""
        return self.clip(self.lower + u * self.width)

    def with_integers_fixed(self, x: Array) -> "Task":
        """Return the continuous problem that is left when the integers keep their values in `x`."""
        if self.integer is None:
            return self
        lower, upper = (jnp.where(self.integer_mask, x, end) for end in (self.lower, self.upper))
        return self.replace(lower=lower, upper=upper, integer=None)

    def excess(self, violation: Array) -> Array:
        """Return a violation, or 0 if it is within tolerance."""
        return jnp.where(violation <= self.constraint_tol, 0, violation)

    def fun(self, x: Array) -> Array:
        value = self.objective(x, self.data)
        return jnp.sum(jnp.square(value)) if self.least_squares else value

    def evaluate(self, x: Array, need: Need = Need.VALUE) -> Evaluation:
        """Evaluate a point, or each row of a block, without counting. Solvers ask the driver."""
        if x.ndim > 1:
            return jax.vmap(lambda x: self.evaluate(x, need))(x)
        found: dict[str, Any] = {}
        if Need.JACOBIAN in need:
            residuals, jacobian = self._linearize(self.objective, x)
            found.update(residuals=residuals, jacobian=jacobian)
            found.update(fun=dot(residuals, residuals), gradient=2 * dot(jacobian.T, residuals))
        elif Need.GRADIENT in need:
            found["fun"], found["gradient"] = self._value_and_gradient(x)
        else:
            found["fun"] = self.fun(x)
        if Need.HESSIAN in need:
            found["hessian"] = jax.jacfwd(lambda x: self._value_and_gradient(x)[1])(x)

        for name, constraint in {"ineq": self.ineq, "eq": self.eq}.items():
            if constraint is None:
                rows, slopes = jnp.zeros(0, x.dtype), jnp.zeros((0, self.n), x.dtype)
            elif need:
                rows, slopes = self._linearize(constraint, x)
            else:
                rows = constraint(x, self.data)
            found[name] = rows
            if need:
                found[f"{name}_jacobian"] = slopes
        violation = jnp.zeros((), x.dtype)
        if self.constrained:
            rows = jnp.concatenate([jnp.maximum(found["ineq"], 0), found["eq"]])
            violation = max_abs(jnp.where(jnp.isnan(rows), jnp.inf, rows))
        return Evaluation(x=x, violation=violation, **found)

    def _value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        # A loop of unknown length has no reverse derivative.
        if "while" in self.objective.trace.primitives:
            return _push_forward(self.fun, x)
        return jax.value_and_grad(self.fun)(x)

    def _linearize(self, function: Traced, x: Array) -> tuple[Array, Array]:
        # A custom reverse rule has no forward derivative.
        if "custom_vjp_call" in function.trace.primitives:
            jacobian, value = jax.jacrev(lambda x: (function(x, self.data),) * 2, has_aux=True)(x)
            return value, jacobian
        value, columns = _push_forward(lambda x: function(x, self.data), x)
        return value, columns.T


def _push_forward(fun: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return a value and its derivative along each coordinate, stacked in front."""
    basis = jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda v: jax.jvp(fun, (x,), (v,)), out_axes=(None, 0))(basis)
