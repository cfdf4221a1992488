"""Models with true parameters drawn from the whole box, and SciPy's fits of them."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import kl_div

import globopt_jax as go

# A fit is as good as another if its loss is no more than this share higher.
TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Case:
    """`formula(xp, x, *params)` runs in NumPy and in JAX. `slopes` gives its derivatives in NumPy.

    `noise` is a standard deviation, or None for Poisson counts.
    """

    formula: Callable[..., Any]
    slopes: Callable[..., list[np.ndarray]] | None
    x: Any
    bounds: dict[str, tuple[float, float]]
    noise: float | None

    def model(self, x: Any, **params: Any) -> Any:
        return self.formula(jnp, x, *(params[name] for name in self.bounds))

    def values(self, params: np.ndarray) -> np.ndarray:
        return self.formula(np, self.x, *params.T[..., None])

    def draw(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return true parameters, and a noisy curve for each."""
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*np.transpose([*self.bounds.values()]), (count, len(self.bounds)))
        means = self.values(truth)
        noisy = rng.poisson(means) if self.noise is None else rng.normal(means, self.noise)
        return truth, noisy.astype(float)

    def fit(self, y: np.ndarray, **options: Any) -> Any:
        loss = "poisson" if self.noise is None else "squared"
        return go.fit(self.model, self.x, y, self.bounds, **{"loss": loss, **options})

    def params_of(self, fit: Any) -> np.ndarray:
        return np.stack([fit.params[name] for name in self.bounds], axis=-1).astype(float)

    def loss(self, params: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = self.values(params)
        return np.nansum(2 * kl_div(y, means) if self.noise is None else (means - y) ** 2, axis=-1)

    def scipy(self, truth: np.ndarray, y: np.ndarray, *, exact: bool = True) -> np.ndarray:
        """Run `least_squares` once for each curve, from the truth."""
        box = np.transpose([*self.bounds.values()])
        jacobian = self._jacobian if exact and self.slopes else "2-point"
        solve = functools.partial(least_squares, self._residuals, jac=jacobian, bounds=box)
        return np.array([solve(p, args=(curve,)).x for p, curve in zip(truth, y, strict=True)])

    def is_as_good(self, params: np.ndarray, peer: np.ndarray, y: np.ndarray) -> np.ndarray:
        is_fitted = np.isfinite(params).all(axis=-1)
        return is_fitted & (self.loss(params, y) <= self.loss(peer, y) * (1 + TOLERANCE))

    def _residuals(self, params: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = self.formula(np, self.x, *params)
        if self.noise is None:
            return np.sign(means - y) * np.sqrt(2 * np.abs(kl_div(y, means)))
        return np.where(np.isnan(y), 0, means - y)

    def _jacobian(self, params: np.ndarray, y: np.ndarray) -> np.ndarray:
        assert self.slopes is not None
        rows = np.array([*self.slopes(self.x, *params), np.ones_like(y)][: len(params)])
        if self.noise is None:
            means, roots = self.formula(np, self.x, *params), self._residuals(params, y)
            # The quotient is 0 / 0 at a perfect fit, and this is its limit.
            factors = np.divide(1 - y / means, roots, out=means**-0.5, where=np.abs(roots) > 1e-4)
            return (rows * factors).T
        return np.where(np.isnan(y), 0, rows).T


def _peaks(xp: ModuleType, x: Any, *params: Any) -> Any:
    triples = zip(params[:-1:3], params[1::3], params[2::3], strict=True)
    return sum(a * xp.exp(-0.5 * ((x - mu) / s) ** 2) for a, mu, s in triples) + params[-1]


def _peak_slopes(x: np.ndarray, *params: float) -> list[np.ndarray]:
    rows = []
    for a, mu, s in zip(params[:-1:3], params[1::3], params[2::3], strict=True):
        z = (x - mu) / s
        shape = np.exp(-0.5 * z * z)
        rows += [shape, a / s * shape * z, a / s * shape * z * z]
    return rows


def _decay_slopes(x: np.ndarray, *params: float) -> list[np.ndarray]:
    shapes = [(a, tau, np.exp(-x / tau)) for a, tau in zip(params[::2], params[1::2], strict=True)]
    return [row for a, tau, shape in shapes for row in (shape, a / tau**2 * x * shape)]


def _cosine_slopes(x: np.ndarray, *params: float) -> list[np.ndarray]:
    a, tau, omega, phase, _ = params
    envelope, angle = np.exp(-x / tau), omega * x + phase
    shape, turned = envelope * np.cos(angle), -a * envelope * np.sin(angle)
    return [shape, a / tau**2 * x * shape, x * turned, turned]


def _sigmoid_slopes(x: np.ndarray, *params: float) -> list[np.ndarray]:
    a, rate, middle, _ = params
    shape = 1 / (1 + np.exp(-rate * (x - middle)))
    bend = a * shape * (1 - shape)
    return [shape, bend * (x - middle), -rate * bend]


def _spot(xp: ModuleType, x: Any, a: Any, u: Any, v: Any, s: Any, floor: Any) -> Any:
    return a * xp.exp(-((x[0] - u) ** 2 + (x[1] - v) ** 2) / (2 * s**2)) + floor


def _spot_slopes(x: Any, a: float, u: float, v: float, s: float, _: float) -> list[np.ndarray]:
    du, dv = (x[0] - u) / s, (x[1] - v) / s
    shape = np.exp(-0.5 * (square := du * du + dv * dv))
    return [shape, *(a / s * shape * factor for factor in (du, dv, square))]


def _overlapping(count: int) -> Case:
    one = {"a": (0.5, 3), "mu": (2, 8), "s": (0.2, 1.2)}
    bounds = {f"{name}{i}": box for i in range(count) for name, box in one.items()}
    return Case(_peaks, _peak_slopes, np.linspace(0, 10, 128), {**bounds, "c": (-1, 1)}, 0.05)


_SHORT, _LONG = np.linspace(0, 10, 64), np.linspace(0, 10, 128)

GAUSSIAN = Case(
    _peaks,
    _peak_slopes,
    _SHORT,
    {"a": (0.5, 5), "mu": (0, 10), "s": (0.15, 2.5), "c": (-1, 1)},
    0.1,
)
BIEXPONENTIAL = Case(
    lambda xp, x, a, t, b, u: a * xp.exp(-x / t) + b * xp.exp(-x / u),
    _decay_slopes,
    _SHORT,
    {"a": (0.2, 2), "t": (0.1, 10), "b": (0.2, 2), "u": (0.1, 10)},
    0.02,
)
COSINE = Case(
    lambda xp, x, a, tau, omega, phase, c: a * xp.exp(-x / tau) * xp.cos(omega * x + phase) + c,
    _cosine_slopes,
    _LONG,
    {"a": (0.5, 3), "tau": (1, 20), "omega": (0.5, 20), "phase": (-np.pi, np.pi), "c": (-1, 1)},
    0.1,
)
SIGMOID = Case(
    lambda xp, x, a, rate, middle, c: a / (1 + xp.exp(-rate * (x - middle))) + c,
    _sigmoid_slopes,
    _SHORT,
    {"a": (0.5, 5), "rate": (0.2, 10), "middle": (0, 10), "c": (-1, 1)},
    0.1,
)
SPOT = Case(
    _spot,
    _spot_slopes,
    tuple(np.indices((11, 11), float).reshape(2, -1)),
    {"a": (5, 200), "u": (1, 9), "v": (1, 9), "s": (0.7, 2.5), "floor": (0.1, 10)},
    None,
)

CASES = {
    "Gaussian with offset": GAUSSIAN,
    "Bi-exponential": BIEXPONENTIAL,
    "Sigmoid": SIGMOID,
    "Damped cosine": COSINE,
    "2-D spot, Poisson counts": SPOT,
    "Two peaks": _overlapping(2),
    "Three peaks": _overlapping(3),
}
