"""One curve of a fit, with all that a picture of it shows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from ..._model.status import Status
from .arrays import Shape
from .model import call
from .result import Fit
from .views import with_error

_LINE_POINTS = 512
_CAPTION_WIDTH = 70
# Samples are taken as geometric if the steps grow this much, and those of their logarithm do not.
_UNEVEN = 20


def position_in(shape: Shape, index: object) -> tuple[int, ...]:
    """Check an index into the leading axes of the maps, and make it count from the start."""
    given = tuple(index) if isinstance(index, tuple | list) else (index,)
    pairs = list(zip(given, shape, strict=False))
    is_inside = lambda i, length: isinstance(i, numbers.Integral) and -length <= i < length
    if len(given) > len(shape) or not all(is_inside(*pair) for pair in pairs):
        raise IndexError(f"index must be a position in maps of shape {shape}, not {index!r}.")
    return tuple(int(i) % length for i, length in pairs)


@dataclasses.dataclass(frozen=True)
class OneCurve:
    """`y`, `sigma`, `model` and `residuals` have the shape of a curve.

    Attributes:
        x: The samples' places, if `x` is one real vector.
        evaluate: The fitted model as a function of such a vector.
    """

    y: np.ndarray
    sigma: np.ndarray | None
    model: np.ndarray
    residuals: np.ndarray
    x: np.ndarray | None
    evaluate: Callable[[np.ndarray], np.ndarray]
    x_name: str
    y_name: str
    residual_name: str
    caption: str

    @classmethod
    def of(cls, fit: Fit, index: object) -> Self:
        origin = fit._require_data("plot.fit")
        statement, data, function = origin.statement, origin.statement.data, fit._form.model
        position = position_in(fit.shape, index)
        if len(position) < len(fit.shape):
            raise IndexError(f"The fit has maps of shape {fit.shape}. Pick one curve with index=.")
        flat = np.array([np.ravel_multi_index(position, fit.shape) if position else 0])
        rows = jax.tree.map(lambda column: column[flat[0]], fit._rows())
        curve, shape = data.read(flat).take(0), data.grid.samples
        free = rows.params[data.parameters.free]
        model = np.asarray(statement.model.function(free, curve.shared, curve.own)).reshape(shape)
        x, known = data.inputs.arguments(curve.shared, curve.own)
        keywords = {name: np.asarray(a)[position] for name, a in fit.params.items()} | known
        y = np.reshape(curve.y, shape)
        sigma = None if data.sigma is None else data.sigma.rows(flat)[0]
        if sigma is not None:
            usable = np.isfinite(sigma) & (sigma > 0)
            y, sigma = np.where(usable, y, np.nan), np.where(usable, sigma, np.nan)
        counts = statement.model.loss == "poisson"
        with np.errstate(all="ignore"):
            unit = (np.sqrt(model) if counts else 1) * (1 if sigma is None else sigma)
            residuals = (y - model) / unit
        is_vector = isinstance(x, np.ndarray) and x.shape == shape == (y.size,) and np.isrealobj(x)
        x_name = origin.x if isinstance(origin.x, str) else _name_of(origin.x, "x")
        parts = [
            f"{n} = {with_error(*a)}"
            for n, *a in zip(fit.names, rows.params, rows.stderr, strict=True)
        ]
        status = Status(int(rows.status))
        return cls(
            y=y,
            sigma=sigma,
            model=model,
            residuals=residuals,
            x=x if is_vector else None,  # type: ignore[arg-type]
            evaluate=lambda x: np.asarray(call(function, x, keywords, None)),  # type: ignore[arg-type]
            x_name=x_name if is_vector else "sample",
            y_name=_name_of(origin.y, "y"),
            residual_name="residual" if sigma is None and not counts else "residual / sigma",
            caption=_wrapped(parts if status <= Status.TARGET_REACHED else [status.name, *parts]),
        )

    @property
    def abscissa(self) -> np.ndarray:
        return np.arange(self.y.size) if self.x is None else self.x

    @property
    def is_geometric(self) -> bool:
        x = np.unique(self.abscissa)
        if len(x) < 3 or not x[0] > 0:
            return False
        spread = lambda steps: steps.max() / steps.min()
        return bool(spread(np.diff(x)) > _UNEVEN * spread(np.diff(np.log(x))))

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points on the model: many, if it is a function of each `x` alone."""
        x, order = self.abscissa, np.argsort(self.abscissa)
        samples = x[order], self.model.ravel()[order]
        if self.x is None or x.dtype.kind != "f" or not np.isfinite(self.model).all():
            return samples
        space = np.geomspace if self.is_geometric else np.linspace
        fine = np.union1d(x, space(x.min(), x.max(), _LINE_POINTS).astype(x.dtype))
        try:
            values = self.evaluate(fine)
            again = values[np.searchsorted(fine, x)]
        except (TypeError, ValueError, IndexError):  # It closes over an array as long as x.
            return samples
        is_pointwise = np.allclose(again, self.model, 1e-3, 1e-4 * abs(self.model).max())
        return (fine, values) if is_pointwise and values.shape == fine.shape else samples


def _name_of(value: object, default: str) -> str:
    name = getattr(value, "name", None) if hasattr(value, "dtype") else None
    return name if isinstance(name, str) else default


def _wrapped(parts: list[str]) -> str:
    lines = parts[:1]
    for part in parts[1:]:
        if len(lines[-1]) + len(part) < _CAPTION_WIDTH:
            lines[-1] += f",  {part}"
        else:
            lines.append(part)
    return "\n".join(lines)
