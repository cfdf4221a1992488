"""First derivatives of a problem's functions, with NaN at a finite value recovered or replaced.

A NaN is computed again in forward mode, guarded against the usual causes (see `singularities`), and
what is still NaN becomes a finite difference. Each remedy is compiled only if the function's
operations can need it, and runs only if a point does.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.control import prefers_no_branch, when
from .._backend.linalg import dot
from .singularities import Risk, guarded, risk_of
from .tracing import Traced

T = TypeVar("T")

# Up to this many variables, lanes take a gradient in guarded forward mode, which needs no test.
_FEW_VARIABLES = 8


class Slopes(NamedTuple):
    """A function at a point, or at each of a block of points."""

    value: Array
    columns: Array
    """The derivative of `value` along each variable, with the variable's axis before its own."""
    differenced: Array
    """Whether any of them is a finite difference."""
    fun: Array
    gradient: Array
    """With `fun`: that of a scalar function, or of the sum of the squares of a vector one."""

    @classmethod
    def of(cls, value: Array, columns: Array, differenced: ArrayLike = False) -> Self:
        flag = jnp.asarray(differenced)
        if value.ndim == 0:
            return cls(value, columns, flag, value, columns)
        return cls(value, columns, flag, dot(value, value), 2 * dot(columns, value))


@dataclasses.dataclass(frozen=True)
class Differentiable:
    """A function of a flat `x` in a box. With `squared`, it is the sum of its outputs' squares."""

    function: Traced
    data: tuple[Array, ...]
    lower: Array
    upper: Array
    squared: bool = False

    def __call__(self, x: Array) -> Array:
        return self._finish(self.function(x, self.data))

    def slopes(self, x: Array, differences: bool = True, remedy: bool = True) -> Slopes:
        """Return the value and the derivatives, in the cheapest mode that the function allows."""
        primitives, risk = self.function.trace.primitives, risk_of(self.function)
        # A custom reverse rule has no forward mode, and a loop of unknown length no reverse one.
        has_forward, has_reverse = "custom_vjp_call" not in primitives, "while" not in primitives
        scalar = self.squared or self.function.shape == ()
        reverse = not has_forward or (scalar and has_reverse)
        can_recover = has_forward and risk > Risk.NONE
        if can_recover and prefers_no_branch() and (not reverse or x.shape[-1] <= _FEW_VARIABLES):
            found, remedies = at_each(functools.partial(self._forward, guard=True), x), []
        else:
            found = at_each(self._reverse if reverse else self._forward, x)
            remedies = [self._recovered] if can_recover else []
        # The derivatives of a black box are differences already.
        if self.function.has_black_box or not remedy:
            return found
        if differences and risk == Risk.ANY:
            remedies.append(self._differences)
        return _remedied(found, remedies, x)

    def hessian(self, x: Array) -> Array:
        """Return the second derivatives of a scalar function. They have the guard but no remedy."""
        first = jax.jacfwd if "while" in self.function.trace.primitives else jax.grad
        return jax.jacfwd(first(self.guarded))(x)  # type: ignore[no-any-return, operator]

    def _finish(self, output: Array) -> Array:
        return jnp.sum(jnp.square(output)) if self.squared else output

    def guarded(self, x: Array) -> Array:
        """Return the same value, in a form whose derivatives avoid the usual causes of NaN."""
        if risk_of(self.function) == Risk.NONE or self.function.has_black_box:
            return self(x)
        # The steps differ between the variables, so that they cannot cancel.
        step = self._step(x) * (0.75 + 0.25 * np.sin(np.arange(len(x)))).astype(x.dtype)
        nearby = jnp.where(x + step <= self.upper, x + step, x - step)
        return self._finish(guarded(self.function, x, nearby, self.data))

    def _step(self, x: Array) -> Array:
        """Return a small step that is relative to `x`, but does not vanish with it."""
        eps, width = float(jnp.finfo(x.dtype).eps), self.upper - self.lower
        size = jnp.maximum(jnp.abs(x), eps ** (1 / 6) * jnp.minimum(width, 1))
        step = jnp.maximum(eps ** (1 / 3) * jnp.minimum(size, width), eps ** (2 / 3) * size)
        return jnp.minimum(step, width / 2)

    def _forward(self, x: Array, guard: bool = False) -> Slopes:
        along = lambda v: jax.jvp(self.guarded if guard else self, (x,), (v,))
        along_each = jax.vmap(along, out_axes=(None, 0))
        return Slopes.of(*along_each(jnp.eye(len(x), dtype=x.dtype)))

    def _reverse(self, x: Array) -> Slopes:
        rows, value = jax.jacrev(lambda x: (self(x),) * 2, has_aux=True)(x)
        return Slopes.of(value, jnp.moveaxis(rows, -1, 0))

    def _recovered(self, x: Array, found: Slopes) -> Slopes:
        """Guarded forward mode, a variable at a time so that many need no more memory."""
        index = jnp.arange(len(x))
        along = lambda i: jax.jvp(self.guarded, (x,), ((index == i).astype(x.dtype),))[1]
        columns = lax.map(along, index)
        return Slopes.of(found.value, jnp.where(_is_lost(found), columns, found.columns))

    def _differences(self, x: Array, found: Slopes) -> Slopes:
        """Central differences, or one-sided ones at the edge of the box or of the domain."""
        step = self._step(x)
        places = jnp.clip(jnp.stack([x - step, x + step]), self.lower, self.upper)
        index = jnp.arange(len(x))

        def value_at(moved: tuple[Array, Array]) -> Array:
            return self(jnp.where(index == moved[0], moved[1], x))

        values = lax.map(value_at, (jnp.tile(index, 2), places.ravel()))
        values = values.reshape(2, *found.columns.shape)
        defined = jnp.isfinite(values)
        offsets = jnp.expand_dims(places - x, range(2, values.ndim))
        offsets, values = jnp.where(defined, offsets, 0), jnp.where(defined, values, found.value)
        fixed = jnp.expand_dims(step == 0, range(1, found.columns.ndim))
        columns = jnp.where(fixed, 0, (values[1] - values[0]) / (offsets[1] - offsets[0]))
        lost = _is_lost(found)
        return Slopes.of(found.value, jnp.where(lost, columns, found.columns), jnp.any(lost))


def _is_lost(found: Slopes) -> Array:
    return jnp.isnan(found.columns) & jnp.isfinite(found.fun)


def at_each(compute: Callable[..., T], x: Array, *rest: object) -> T:
    """Apply a function of one point to a point, or to each of a block."""
    for _ in range(x.ndim - 1):
        compute = jax.vmap(compute)
    return compute(x, *rest)


def _remedied(found: Slopes, remedies: Sequence[Callable[..., Slopes]], x: Array) -> Slopes:
    """Apply each remedy in turn, for as long as a derivative is lost."""
    if not remedies:
        return found
    # Any NaN reaches the gradient, which is quicker to test than a whole Jacobian.
    lost = jnp.isnan(found.gradient) & jnp.isfinite(found.fun)[..., None]
    remedy = lambda found: _remedied(at_each(remedies[0], x, found), remedies[1:], x)
    return when(jnp.any(lost), remedy, found, costly=True)
