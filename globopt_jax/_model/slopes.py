"""First derivatives of a problem's functions, with NaN at a finite value recovered or replaced.

Forward mode is guarded against the usual causes (see `singularities`). A NaN from reverse mode is
computed again in forward mode, and what is still NaN becomes a finite difference. Each remedy is
compiled only if the function's operations can need it, and runs only if a point does.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import prefers_no_branch, when
from .singularities import Risk, guarded, risk_of
from .tracing import Traced

T = TypeVar("T")

# Up to this many variables, lanes afford forward mode sooner than a test of reverse mode.
_FEW_VARIABLES = 8


class Slopes(NamedTuple):
    """A function at a point, or at each of a block of points."""

    value: Array
    columns: Array
    """The derivative of `value` along each variable, with the variable's axis before its own."""
    differenced: Array
    """Whether any of them is a finite difference."""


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

    def slopes(self, x: Array, differences: bool = True) -> Slopes:
        """Return the value and the derivatives, in the cheapest mode that the function allows."""
        primitives, risk = self.function.trace.primitives, risk_of(self.function)
        # A custom reverse rule has no forward mode, and a loop of unknown length no reverse one.
        has_forward, has_reverse = "custom_vjp_call" not in primitives, "while" not in primitives
        scalar = self.squared or self.function.shape == ()
        skip_test = risk > Risk.NONE and x.shape[-1] <= _FEW_VARIABLES and prefers_no_branch()
        if has_forward and (skip_test or not (scalar and has_reverse)):
            found, remedies = at_each(self._forward, x), []
        else:
            found = at_each(self._reverse, x)
            remedies = [self._forward_in_turn] if has_forward and risk > Risk.NONE else []
        if primitives & {"io_callback", "pure_callback"}:
            return found  # Its derivatives are differences already.
        if differences and risk == Risk.ANY:
            remedies.append(self._differences)
        return _remedied(found, remedies, x)

    def hessian(self, x: Array) -> Array:
        """Return the second derivatives of a scalar function. They have the guard but no remedy."""
        primitives = self.function.trace.primitives
        forward = "while" in primitives or risk_of(self.function) > Risk.NONE
        first = self._forward if forward and "custom_vjp_call" not in primitives else self._reverse
        return jax.jacfwd(lambda x: first(x).columns)(x)  # type: ignore[no-any-return]

    def _finish(self, output: Array) -> Array:
        return jnp.sum(jnp.square(output)) if self.squared else output

    def _along(self, x: Array, direction: Array) -> tuple[Array, Array]:
        safe = lambda x: self._finish(guarded(self.function, x, self.data))
        return jax.jvp(safe if risk_of(self.function) else self, (x,), (direction,))

    def _forward(self, x: Array) -> Slopes:
        along_each = jax.vmap(functools.partial(self._along, x), out_axes=(None, 0))
        return Slopes(*along_each(jnp.eye(len(x), dtype=x.dtype)), jnp.array(False))

    def _reverse(self, x: Array) -> Slopes:
        rows, value = jax.jacrev(lambda x: (self(x),) * 2, has_aux=True)(x)
        return Slopes(value, jnp.moveaxis(rows, -1, 0), jnp.array(False))

    def _forward_in_turn(self, x: Array, found: Slopes) -> Slopes:
        """One variable at a time, so that many variables need no more memory."""
        index = jnp.arange(len(x))
        columns = lax.map(lambda i: self._along(x, (index == i).astype(x.dtype))[1], index)
        return found._replace(columns=jnp.where(_is_lost(found), columns, found.columns))

    def _differences(self, x: Array, found: Slopes) -> Slopes:
        """Central differences, or one-sided ones at the edge of the box or of the domain."""
        eps, width = float(jnp.finfo(x.dtype).eps), self.upper - self.lower
        # The step is relative to x, but does not vanish with it.
        size = jnp.maximum(jnp.abs(x), eps ** (1 / 6) * jnp.minimum(width, 1))
        step = jnp.maximum(eps ** (1 / 3) * jnp.minimum(size, width), eps ** (2 / 3) * size)
        places = jnp.clip(jnp.stack([x - step, x + step]), self.lower, self.upper)
        index = jnp.arange(len(x))

        def value_at(moved: tuple[Array, Array]) -> Array:
            return self(jnp.where(index == moved[0], moved[1], x))

        values = lax.map(value_at, (jnp.tile(index, 2), places.ravel()))
        values = values.reshape(2, *found.columns.shape)
        defined = jnp.isfinite(values)
        offsets = jnp.expand_dims(places - x, range(2, values.ndim))
        offsets, values = jnp.where(defined, offsets, 0), jnp.where(defined, values, found.value)
        fixed = jnp.expand_dims(width == 0, range(1, found.columns.ndim))
        columns = jnp.where(fixed, 0, (values[1] - values[0]) / (offsets[1] - offsets[0]))
        lost = _is_lost(found)
        return Slopes(found.value, jnp.where(lost, columns, found.columns), jnp.any(lost))


def _is_lost(found: Slopes) -> Array:
    return jnp.isnan(found.columns) & jnp.all(jnp.isfinite(found.value))


def at_each(compute: Callable[..., T], x: Array, *rest: object) -> T:
    """Apply a function of one point to a point, or to each of a block."""
    for _ in range(x.ndim - 1):
        compute = jax.vmap(compute)
    return compute(x, *rest)


def _remedied(found: Slopes, remedies: Sequence[Callable[..., Slopes]], x: Array) -> Slopes:
    """Apply each remedy in turn, for as long as a derivative is lost."""
    if not remedies:
        return found
    lost = at_each(lambda _, found: _is_lost(found), x, found)
    remedy = lambda found: _remedied(at_each(remedies[0], x, found), remedies[1:], x)
    return when(jnp.any(lost), remedy, found, costly=True)
