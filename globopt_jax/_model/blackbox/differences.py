"""Finite differences on the host, as the derivatives of a callback."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..tracing import VECTORIZED
from .calls import Call, RowsCall, as_numpy

_EPS = float(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True)
class Derivative:
    """The function, differenced along each of the inputs in `along`, for a batch of points."""

    call: Call
    shape: tuple[int, ...]
    input_shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    central: bool
    step: float | None
    along: tuple[int, ...] = ()

    vmap_method: ClassVar[str] = "broadcast_all"

    @property
    def output_shape(self) -> tuple[int, ...]:
        return sum((self.input_shapes[i] for i in self.along), self.shape)

    def __call__(self, inputs: list[Any], box: list[Any]) -> np.ndarray:
        inputs, box = ([np.asarray(a) for a in arrays] for arrays in (inputs, box))
        batch = inputs[0].shape[: inputs[0].ndim - len(self.input_shapes[0])]
        # A block of points is padded with repeats, and a stencil revisits its centre.
        seen: dict[bytes, np.ndarray] = {}

        def value(point: list[np.ndarray]) -> np.ndarray:
            key = b"".join(np.asarray(a).tobytes() for a in point)
            if key not in seen:
                seen[key] = self._checked(self.call(*point))
            return seen[key]

        output = np.empty(batch + self.output_shape, self.dtype)
        for row in np.ndindex(batch):
            point = [as_numpy(a[row]) for a in inputs]
            found = self._differenced(value, point, [b[row] for b in box], self.along)
            with np.errstate(over="ignore"):
                output[row] = found
        return output

    def _checked(self, value: np.ndarray) -> np.ndarray:
        if value.size != np.prod(self.shape):
            raise ValueError(
                f"A black box returned shape {value.shape} where {self.shape} was expected. "
                "Give its shape as blackbox(fun, shape=...); it must be the same at every point."
            )
        return value.reshape(self.shape).astype(float)

    def _differenced(
        self, value: Callable[..., Any], point: list[Any], box: list[Any], along: tuple[int, ...]
    ) -> Any:
        if not along:
            return value(point)
        which = along[-1]
        x, lower, upper = (np.asarray(a, float) for a in (point[which], *box[2 * which :][:2]))
        places, weights = self._stencil(x, lower, upper)
        slopes = []
        for i in np.ndindex(x.shape):
            terms = []
            for place, weight in zip(places[:, *i], weights[:, *i], strict=True):
                moved = x.copy()
                moved[i] = place
                nearby = [*point[:which], moved, *point[which + 1 :]]
                terms.append((weight, self._differenced(value, nearby, box, along[:-1])))
            with np.errstate(invalid="ignore", over="ignore"):
                slopes.append(sum(weight * (term - terms[0][1]) for weight, term in terms))
        return np.stack(slopes, axis=-1).reshape(np.shape(slopes[0]) + x.shape)

    @np.errstate(all="ignore")
    def _stencil(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return three places in the range of each entry of `x`, and their weights in its slope.

        A place that is not needed repeats the first.
        """
        relative = self.step or _EPS ** (1 / (len(self.along) + 1 + self.central))
        width = upper - lower
        step = np.maximum(relative * np.minimum(np.maximum(abs(x), 1), width), 64 * _EPS * abs(x))
        step = np.minimum(step, width / 4)
        near = np.where(x + 2 * step <= upper, x + step, x - step)
        side, zero = near - x, np.zeros_like(step)
        if self.central:
            weight = 1 / ((x + step) - (x - step))
            stencil = np.where(
                (lower <= x - step) & (x + step <= upper),
                [[x - step, x + step, x - step], [-weight, weight, zero]],
                [[x, near, near + side], [-1.5 / side, 2 / side, -0.5 / side]],
            )
        else:
            stencil = np.array([[x, near, x], [-1 / side, 1 / side, zero]])
        places, weights = np.where(x + step > x, stencil, [[x] * 3, [zero] * 3])
        return places, weights


class RowsDerivative(Derivative):
    """The same for a vectorized function. An input with one row is the same at every point."""

    call: RowsCall
    vmap_method: ClassVar[str] = VECTORIZED

    def __call__(self, inputs: list[Any], box: list[Any]) -> np.ndarray:
        arrays = [np.asarray(a) for a in (*inputs, *box)]
        shapes = [*self.input_shapes, *(shape for shape in self.input_shapes for _ in "lu")]
        leading = [a.shape[: a.ndim - len(shape)] for a, shape in zip(arrays, shapes, strict=True)]
        batch = np.broadcast_shapes(*leading)
        flat = [
            a.reshape(math.prod(own), *shape)
            for a, own, shape in zip(arrays, leading, shapes, strict=True)
        ]

        # Free lanes and the padding of a block repeat other points.
        labels = [
            np.broadcast_to(_first_equal(a).reshape(own), batch)
            for a, own in zip(flat, leading, strict=True)
        ]
        distinct, inverse = np.unique(
            np.reshape(labels, (len(labels), -1)), axis=1, return_inverse=True
        )
        rows = [a if len(a) == 1 else a[own] for a, own in zip(flat, distinct, strict=True)]
        found = self._rows(rows[: len(inputs)], rows[len(inputs) :], distinct.shape[1], self.along)
        with np.errstate(over="ignore"):
            return found[inverse.ravel()].reshape(batch + self.output_shape).astype(self.dtype)

    def _rows(
        self, inputs: list[np.ndarray], box: list[np.ndarray], count: int, along: tuple[int, ...]
    ) -> np.ndarray:
        if not along:
            values = self.call.rows(inputs, count)
            self._checked(values[0])
            return values.reshape(count, *self.shape).astype(float)
        which, shape = along[-1], self.input_shapes[along[-1]]
        x, lower, upper = (
            np.broadcast_to(a, (count, *shape)).reshape(count, -1).astype(float)
            for a in (inputs[which], *box[2 * which :][:2])
        )
        places, weights = self._stencil(x, lower, upper)
        # The points to evaluate: those moved along one entry, and then each centre that is needed.
        is_moved = (weights != 0) & (places != x)
        _, rows, entries = np.nonzero(is_moved)
        needs_centre = np.any(places == x, axis=(0, 2))
        origins = np.concatenate([rows, np.flatnonzero(needs_centre)])
        points = x[origins]
        points[np.arange(len(rows)), entries] = places[is_moved]
        nearby, ranges = (
            [a if len(a) == 1 else a[origins] for a in part] for part in (inputs, box)
        )
        nearby[which] = points.reshape(-1, *shape)
        values = self._rows(nearby, ranges, len(origins), along[:-1])

        index = np.empty(places.shape, int)
        index[...] = (len(rows) + np.cumsum(needs_centre) - 1)[:, None]
        index[is_moved] = np.arange(len(rows))
        terms = values[np.where(weights != 0, index, index[0])]
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.einsum("pre,pre...->r...e", weights, terms - terms[0])
        return slopes.reshape(slopes.shape[:-1] + shape)  # type: ignore[no-any-return]


def _first_equal(rows: np.ndarray) -> np.ndarray:
    """Return for each row the index of the first that equals it."""
    first: dict[bytes, int] = {}
    return np.array([first.setdefault(row.tobytes(), i) for i, row in enumerate(rows)], int)


def on_host(derivative: Derivative, inputs: list[Array], box: list[Array]) -> Array:
    """Evaluate a derivative, such that differentiating it asks the host for the next."""

    @jax.custom_jvp
    def evaluate(inputs: list[Array], box: list[Array]) -> Array:
        output = jax.ShapeDtypeStruct(derivative.output_shape, derivative.dtype)
        return jax.pure_callback(
            derivative, output, inputs, box, vmap_method=derivative.vmap_method
        )  # type: ignore[no-any-return]

    def push_forward(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = evaluate(*primals)
        change = jnp.zeros_like(value)
        for i, tangent in enumerate(tangents[0]):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                deeper = dataclasses.replace(derivative, along=(*derivative.along, i))
                terms = on_host(deeper, *primals) * tangent
                change += jnp.sum(terms, axis=tuple(range(value.ndim, terms.ndim)))
        return value, change

    evaluate.defjvp(push_forward, symbolic_zeros=True)
    return evaluate(inputs, box)
