"""The main jobs. An instance is a shift of the optimum, whose value is the same in all."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.sobol import sobol
from .._engine.solver import Solver
from .._model.problem import LeastSquares, Problem
from .._solvers.certified import IntervalSearch
from .._solvers.local import BFGS
from .._solvers.partition import Direct
from .._solvers.population import DifferentialEvolution

_PEER_STARTS = 32
_CAMEL_MINIMUM = -1.0316284535


@dataclasses.dataclass(frozen=True)
class Job:
    """`peer(shift)` gives the least value that Optimistix finds, where it has a method."""

    name: str
    problem: Problem
    solver: Solver | None = None
    minimum: float | None = None
    peer: Callable[[Array], Array] | None = None
    max_evals: int | None = None

    def shifts(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(-0.3, 0.3, (count, len(self.problem.lower)))


def _peak(x: Array, shift: Array) -> Array:
    t = jnp.linspace(0, 10, 32)
    height, centre, width = x
    truth = (2 + shift[0]) * jnp.exp(-((t - 5 - 10 * shift[1]) ** 2) / (0.7 + shift[2]) ** 2)
    return height * jnp.exp(-((t - centre) ** 2) / width**2) - truth


def _rosenbrock(x: Array, shift: Array) -> Array:
    z = x - shift
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def _camel(x: Array, shift: Array) -> Array:
    a, b = x - shift
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def _outside_disc(x: Array, shift: Array) -> Array:
    return 0.9 - jnp.sum((x - shift) ** 2)


_PEAKS = LeastSquares(_peak, [0, 0, 0.1], [5, 10, 3])
_HUMPS = Problem(_camel, [-3, -3], [3, 3])


def _tolerance() -> float:
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-4


def _peer_fit(shift: Array) -> Array:
    import optimistix

    def fit(start: Array) -> Array:
        solver = optimistix.LevenbergMarquardt(_tolerance(), _tolerance())
        x = optimistix.least_squares(_peak, solver, start, shift, max_steps=50, throw=False).value
        return _PEAKS.fun(x, shift)  # type: ignore[no-any-return]

    lower, upper = np.array([_PEAKS.lower, _PEAKS.upper])
    return jnp.nanmin(jax.vmap(fit)(lower + (upper - lower) * sobol(_PEER_STARTS, len(lower))))


def _peer_descent(shift: Array) -> Array:
    import optimistix

    solver, start = optimistix.BFGS(_tolerance(), _tolerance()), jnp.zeros_like(shift)
    found = optimistix.minimise(_rosenbrock, solver, start, shift, max_steps=1000, throw=False)
    return _rosenbrock(found.value, shift)


JOBS = [
    Job("Global fit", _PEAKS, minimum=0, peer=_peer_fit),
    Job("BFGS", Problem(_rosenbrock, [-3] * 4, [3] * 4), BFGS(), 0, _peer_descent),
    Job("Constrained", Problem(_camel, [-3, -3], [3, 3], ineq=_outside_disc)),
    Job("Proof", _HUMPS, IntervalSearch(), _CAMEL_MINIMUM),
    Job("Differential evolution", _HUMPS, DifferentialEvolution(), _CAMEL_MINIMUM),
    Job("DIRECT, 500 evaluations", _HUMPS, Direct(), _CAMEL_MINIMUM, max_evals=500),
]
