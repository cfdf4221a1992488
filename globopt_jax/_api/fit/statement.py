"""A checked fit, and the same as an ordinary problem for the general solvers."""

import collections
import dataclasses
import functools
from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.storage.identity import Identity, digest, identify_model
from ..._model.layout import is_traced
from ..._model.problem import LeastSquares, Problem
from ..._model.task import Task
from ..._model.validation import make_task
from ..._solvers import curves
from ..._solvers.curves import LOSSES, CurveModel, Curves
from ..._solvers.curves.records import Values
from ..sweep.space import as_number
from .arrays import default_float, module_for
from .data import Data
from .model import Model, trace_model
from .parameters import suggestion

Point = Mapping[str, Values]


@dataclasses.dataclass(frozen=True)
class Statement:
    """The traced model, in its free parameters, and the data."""

    model: CurveModel
    data: Data

    @classmethod
    def of(
        cls, model: Model, data: Data, loss: str, loss_scale: object, absolute_sigma: object
    ) -> Self:
        loss = "squared" if loss == "linear" else loss  # SciPy's name.
        if loss not in LOSSES:
            raise ValueError(
                f"loss must be one of {LOSSES}, not {loss!r:.60}.{suggestion(loss, LOSSES)}"
            )
        is_complex = data.y.dtype.kind == "c"
        if loss == "poisson" and is_complex:
            raise ValueError("loss='poisson' is for counts, but y is complex.")
        if not is_traced(loss_scale) and not 0 < (as_number(loss_scale) or 0) < np.inf:
            raise ValueError(f"loss_scale must be a positive number, not {loss_scale!r:.60}.")
        function, data = trace_model(model, data)
        parameters, free = data.parameters, data.parameters.free
        if function.shape[0] * (1 + is_complex) < len(free):
            raise ValueError(
                f"A curve has {function.shape[0]} samples, which cannot determine {len(free)} "
                f"parameters. Check axis: y has shape {data.grid.shape}."
            )
        rank = free.tolist().index
        curve_model = CurveModel(
            function,
            parameters.lower[free],
            parameters.upper[free],
            logarithmic=tuple(parameters.logarithmic[free].tolist()),
            ordered=tuple(tuple(map(rank, group)) for group in parameters.ordered),
            loss=loss,
            loss_scale=module_for(loss_scale).asarray(loss_scale, default_float()),
            absolute_sigma=module_for(absolute_sigma).asarray(absolute_sigma, bool),
        )
        return cls(curve_model, data)

    def problem(self, scaled: bool, squares: bool) -> Problem:
        """Return one curve's fit as a problem, whose one argument is the curve.

        Args:
            scaled: Whether the variable of a log-uniform parameter is its logarithm.
            squares: Whether to state any loss by residuals. Near a perfect fit those of the
                other losses are a series, so a proof needs the loss itself.
        """
        model = self.model

        def of_point(function: object, point: Point, curve: Curves) -> Array:
            return function(model, self.from_point(point, scaled), curve)  # type: ignore[operator, no-any-return]

        def disorder(point: Point, curve: Curves) -> Array:
            params = self.from_point(point, scaled)
            return jnp.concatenate([-jnp.diff(params[np.array(g)]) for g in model.ordered])

        box = (self.to_point(bound, scaled) for bound in (model.lower, model.upper))
        ineq = disorder if model.ordered else None
        if squares or model.loss == "squared":
            return LeastSquares(functools.partial(of_point, curves.residuals), *box, ineq=ineq)
        return Problem(functools.partial(of_point, curves.loss), *box, ineq=ineq)

    def to_point(self, params: Values, scaled: bool) -> Point:
        """Name the free parameters along the last axis, so that a solver's errors name them."""
        xp, names = module_for(params), self.data.parameters.free_names
        return collections.OrderedDict(
            (name, xp.log(params[..., i]) if scaled and logarithmic else params[..., i])
            for i, (name, logarithmic) in enumerate(zip(names, self.model.logarithmic, strict=True))
        )

    def from_point(self, point: Point, scaled: bool) -> Values:
        xp = module_for(point)
        pairs = zip(point.values(), self.model.logarithmic, strict=True)
        return xp.stack([xp.exp(a) if scaled and log else a for a, log in pairs], axis=-1)  # type: ignore[no-any-return]

    def task(self, curve: Curves) -> Task:
        return make_task(self.problem(scaled=False, squares=False), (curve,), None)

    def identity(self) -> Identity:
        """Describe the fit. This reads all of its data."""
        model, parameters = self.model, self.data.parameters
        box = (parameters.lower, parameters.upper, parameters.logarithmic)
        return {
            "the call": "fit",
            "the dtype": str(model.lower.dtype),
            "the list of parameters": ", ".join(parameters.names),
            "bounds": digest(box),
            "ordered": str(model.ordered),
            "loss": model.loss,
            "loss_scale": str(model.loss_scale),
            "absolute_sigma": str(model.absolute_sigma),
            **self.data.identity(),
            **identify_model(model.function),
        }


def centre(lower: Values, upper: Values) -> Values:
    """Return the middle of a box; where it is infinite, the point nearest to 1, as in SciPy."""
    xp = module_for(lower, upper)
    finite = xp.isfinite(lower) & xp.isfinite(upper)
    middle = xp.where(finite, lower, 0) / 2 + xp.where(finite, upper, 0) / 2
    return xp.where(finite, middle, xp.clip(1, lower, upper))  # type: ignore[no-any-return]
