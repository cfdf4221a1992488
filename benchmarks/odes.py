"""Rates of differential equations from noisy data, against SciPy's least_squares from 32 starts.

The models use diffrax's default adjoint and `throw=False`. SciPy calls the same function under
`jit`, in the logarithms of the rates, with its own differences: they are quicker than `jacrev`.
"""

import dataclasses
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import least_squares
from scipy.stats import qmc

import globopt_jax as go

from .harness import duration, measure, ratio, table

_INSTANCES, _STARTS = 12, 32
_LOWER, _UPPER = 0.01, 100.0
_NOISE = 0.05
# A fit counts as the optimum within this share of the least sum of squares known.
_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True)
class System:
    """The true rates are drawn by order of magnitude between `least` and `most`."""

    name: str
    field: Callable[[Array, Array, Array], Array]
    names: tuple[str, ...]
    start: tuple[float, ...]
    times: np.ndarray
    least: tuple[float, ...]
    most: tuple[float, ...]

    def solve(self, times: Array, rates: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(self.field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=self.times[-1],
            dt0=None,
            y0=jnp.array(self.start),
            args=rates,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            throw=False,
        ).ys.ravel()

    def residuals(self, rates: Array, y: Array) -> Array:
        return self.solve(self.times, rates) - y

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(self.least), _LOWER), np.full(len(self.least), _UPPER)

    def draw(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        truth = np.exp(rng.uniform(*np.log([self.least, self.most]), (count, len(self.least))))
        exact = np.array([self.solve(self.times, rates) for rates in truth])
        return truth, rng.normal(exact, _NOISE * exact.std(axis=1, keepdims=True))

    def fit(self, y: np.ndarray) -> go.Fit:
        model = lambda _, **rates: self.solve(self.times, jnp.array([rates[n] for n in self.names]))
        return go.fit(model, None, y, dict.fromkeys(self.names, go.LogUniform(_LOWER, _UPPER)))


def _lotka_volterra(t: Array, y: Array, rates: Array) -> Array:
    (prey, predators), (birth, predation, death, growth) = y, rates
    return jnp.array([prey * (birth - predation * predators), predators * (growth * prey - death)])


def _fitzhugh_nagumo(t: Array, y: Array, rates: Array) -> Array:
    (voltage, recovery), (a, b, c) = y, rates
    return jnp.array([c * (voltage - voltage**3 / 3 + recovery), -(voltage - a + b * recovery) / c])


def _times(end: float, count: int = 40) -> np.ndarray:
    """At even times, an oscillation of a far higher frequency would fit as well as the true one."""
    return (np.arange(count) + np.random.default_rng(0).random(count)) * end / count


SYSTEMS = [
    System(
        "Lotka-Volterra",
        _lotka_volterra,
        ("birth", "predation", "death", "growth"),
        (1.0, 0.5),
        _times(10),
        (0.5,) * 4,
        (3,) * 4,
    ),
    System(
        "FitzHugh-Nagumo",
        _fitzhugh_nagumo,
        ("a", "b", "c"),
        (-1.0, 1.0),
        _times(20),
        (0.1, 0.1, 1.5),
        (0.5, 0.6, 5),
    ),
]


def descend(
    residuals: Callable[..., Array], y: np.ndarray, starts: np.ndarray
) -> tuple[float, int]:
    """Return the least sum of squares that SciPy reaches, and its calls of the model."""
    best, calls = np.inf, 0

    def in_logarithms(logs: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return np.asarray(residuals(np.exp(logs), y))

    for start in np.log(starts):
        try:
            with np.errstate(all="ignore"):
                found = least_squares(in_logarithms, start, bounds=np.log([_LOWER, _UPPER]))
        except ValueError:  # A solve failed at the start, or in a difference.
            continue
        best = min(best, 2 * found.cost)
    return best, calls


def _compare(system: System) -> None:
    truth, data = system.draw(_INSTANCES)
    compiled, problem = jax.jit(system.residuals), go.LeastSquares(system.residuals, *system.box)
    starts = _LOWER * (_UPPER / _LOWER) ** qmc.Sobol(truth.shape[1], seed=0).random(_STARTS)
    near = [descend(compiled, y, rates[None])[0] for rates, y in zip(truth, data, strict=True)]

    def singly() -> np.ndarray:
        results = (go.minimize(problem, args=(y,)) for y in data)
        return np.array([(result.fun, result.nfev) for result in results]).T

    def together() -> tuple[Array, Array]:
        result = go.minimize_batch(problem, args=(data,))
        return result.fun, result.nfev

    contenders = {
        "`fit`, all curves": lambda: (system.fit(data).chi2, None),
        "`fit`, one at a time": lambda: (np.array([system.fit(y).chi2 for y in data]), None),
        "`minimize_batch`": together,
        "`minimize`, one at a time": singly,
    }
    timings = {}
    for name, work in contenders.items():
        jax.clear_caches()
        timings[name] = measure(work, _INSTANCES, compiles=True, repeats=1)
    compiled(truth[0], data[0])
    scipy = lambda: np.array([descend(compiled, y, starts) for y in data]).T
    timings[f"SciPy, {_STARTS} starts"] = measure(scipy, _INSTANCES, compiles=False, repeats=1)
    least = np.min([near, *(timing.output[0] for timing in timings.values())], axis=0)
    peer = timings[f"SciPy, {_STARTS} starts"].cpu
    rows = [
        [
            name,
            f"{np.sum(timing.output[0] <= least * (1 + _TOLERANCE))} of {_INSTANCES}",
            "" if timing.output[1] is None else f"{np.mean(timing.output[1]):,.0f}",
            duration(timing.cpu),
            ratio(peer / timing.cpu),
            duration(timing.setup) if timing.first_call else "",
        ]
        for name, timing in timings.items()
    ]
    table(system.name, ["", "Optimum", "Evaluations", "CPU", "SciPy / ours", "Compiling"], rows)


def run() -> None:
    for system in SYSTEMS:
        _compare(system)
