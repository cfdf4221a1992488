"""Eighteen of NIST's Statistical Reference Datasets for nonlinear regression.

The data and certified values are NIST's, and in the public domain. The boxes are ours: the range of
NIST's two starts and its solution, widened fourfold each way. The `args` are `(t, y)`, and the
residuals are `model(x, t) - y`. In `nelson`, `y` is the logarithm of the measurement.
"""

import json
from collections.abc import Callable
from importlib import resources

import numpy as np
from jax import Array
from jax.numpy import cos, exp, pi, sin

from .._model.problem import LeastSquares
from .case import Case

Model = Callable[[Array, Array], Array]


def _enso(x: Array, t: Array) -> Array:
    def cycle(period: Array | float, a: Array, b: Array) -> Array:
        return a * cos(2 * pi * t / period) + b * sin(2 * pi * t / period)

    return x[0] + cycle(12, x[1], x[2]) + cycle(x[3], x[4], x[5]) + cycle(x[6], x[7], x[8])


def _gauss(x: Array, t: Array) -> Array:
    first = x[2] * exp(-((t - x[3]) ** 2) / x[4] ** 2)
    second = x[5] * exp(-((t - x[6]) ** 2) / x[7] ** 2)
    return x[0] * exp(-x[1] * t) + first + second


def _lanczos(x: Array, t: Array) -> Array:
    return x[0] * exp(-x[1] * t) + x[2] * exp(-x[3] * t) + x[4] * exp(-x[5] * t)


def _saturation(x: Array, t: Array) -> Array:
    return x[0] * (1 - exp(-x[1] * t))


def _thurber(x: Array, t: Array) -> Array:
    numerator = x[0] + x[1] * t + x[2] * t**2 + x[3] * t**3
    return numerator / (1 + x[4] * t + x[5] * t**2 + x[6] * t**3)


_MODELS: dict[str, Model] = {
    "bennett5": lambda x, t: x[0] * (x[1] + t) ** (-1 / x[2]),
    "boxbod": _saturation,
    "chwirut2": lambda x, t: exp(-x[0] * t) / (x[1] + x[2] * t),
    "danwood": lambda x, t: x[0] * t ** x[1],
    "enso": _enso,
    "eckerle4": lambda x, t: x[0] / x[1] * exp(-0.5 * ((t - x[2]) / x[1]) ** 2),
    "gauss1": _gauss,
    "gauss2": _gauss,
    "lanczos1": _lanczos,
    "lanczos2": _lanczos,
    "mgh09": lambda x, t: x[0] * (t**2 + t * x[1]) / (t**2 + t * x[2] + x[3]),
    "mgh17": lambda x, t: x[0] + x[1] * exp(-t * x[3]) + x[2] * exp(-t * x[4]),
    "misra1a": _saturation,
    "misra1b": lambda x, t: x[0] * (1 - (1 + x[1] * t / 2) ** -2),
    "misra1d": lambda x, t: x[0] * x[1] * t / (1 + x[1] * t),
    "nelson": lambda x, t: x[0] - x[1] * t[0] * exp(-x[2] * t[1]),
    "rat43": lambda x, t: x[0] / (1 + exp(x[1] - x[2] * t)) ** (1 / x[3]),
    "thurber": _thurber,
}


def _case(name: str, record: dict[str, list[float]]) -> Case:
    data = {key: np.array(value, float) for key, value in record.items()}
    model = _MODELS[name]

    def residuals(x: Array, t: Array, y: Array) -> Array:
        return model(x, t) - y

    return Case(
        name,
        LeastSquares(residuals, data["lower"], data["upper"]),
        minimum=float(data["residual_sum_of_squares"]),
        minimizers=data["minimizer"][None],
        args=(data["t"], data["y"]),
        standard_errors=data["standard_errors"],
    )


_SETS = json.loads(resources.files(__package__).joinpath("data/nist.json").read_text())["sets"]
CASES = tuple(_case(name, record) for name, record in _SETS.items())
