"""State feedback that trades the H2 norm against the H-infinity norm (Moura, 2008, chapter 7)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.problem import Problem

Plant = dict[str, np.ndarray]

# The poles must lie this far left of the imaginary axis, on which both norms are infinite.
_MARGIN = 1e-3


def controller() -> tuple[Problem, tuple[Plant]]:
    """Return the design of a gain `u = K v` for two coupled masses: a problem and its `args`.

    The plant is `v' = A v + B1 w + B2 u`. The two objectives are the H2 norm from the disturbance
    `w` to `C2 v + D22 u`, and the H-infinity norm from `w` to `C1 v + D12 u`. They are infinite
    unless the loop is stable, which is the constraint. Neither is convex in K, and the second has
    kinks. Each entry of K is between -5 and 5.

    `args` holds a dict of those seven matrices. Replace them to design for a plant of any size.
    Moura prints no plant, so this one is ours. It needs `jnp.linalg.eigvals`, which a TPU lacks.

    >>> import numpy as np, globopt_jax as go
    >>> problem, args = go.problems.controller()
    >>> [round(norm, 3) for norm in problem.fun(np.zeros((2, 4)), *args).tolist()]
    [5.384, 5.506]
    """
    plant = {
        "A": np.array([[0, 1, 0, 0], [-2, -0.2, 1, 0.1], [0, 0, 0, 1], [1, 0.1, -2, -0.2]]),
        "B1": np.eye(4),
        "B2": np.eye(4)[:, [1, 3]],
        "C1": np.array([[1.0, 0, -1, 0], [0, 0, 0, 0], [0, 0, 0, 0]]),
        "D12": np.eye(3, 2, -1),
        "C2": np.eye(6, 4),
        "D22": np.eye(6, 2, -4),
    }
    upper = lambda plant: np.full(plant["B2"].shape[::-1], 5)
    return Problem(_norms, lambda plant: -upper(plant), upper, ineq=_instability), (plant,)


def _instability(gain: Array, plant: Plant) -> Array:
    return jnp.max(jnp.linalg.eigvals(plant["A"] + plant["B2"] @ gain).real) + _MARGIN


@jax.jit
def _norms(gain: Array, plant: Plant) -> Array:
    a, b = plant["A"] + plant["B2"] @ gain, jnp.asarray(plant["B1"])
    poles = jnp.linalg.eigvals(lax.stop_gradient(a))
    h2 = _h2(a, b, plant["C2"] + plant["D22"] @ gain)
    h_infinity = _h_infinity(a, b, plant["C1"] + plant["D12"] @ gain, poles)
    return jnp.where(jnp.max(poles.real) < 0, jnp.stack([h2, h_infinity]), jnp.inf)


def _h2(a: Array, b: Array, c: Array) -> Array:
    identity = jnp.eye(len(a), dtype=a.dtype)
    lyapunov = jnp.kron(a, identity) + jnp.kron(identity, a)
    gramian = jnp.linalg.solve(lyapunov, -(b @ b.T).ravel()).reshape(a.shape)
    return jnp.sqrt(jnp.trace(c @ gramian @ c.T))


def _h_infinity(a: Array, b: Array, c: Array, poles: Array) -> Array:
    """The peak of the gain. Its frequency is stationary, so it needs no derivative."""
    peak = _peak_frequency(*lax.stop_gradient((a, b, c)), poles)
    return _gains(a, b, c, peak[None])[0]


def _gains(a: Array, b: Array, c: Array, frequencies: Array) -> Array:
    shifted = 1j * frequencies[:, None, None] * jnp.eye(len(a), dtype=a.dtype) - a
    inputs = jnp.broadcast_to(b, (len(frequencies), *b.shape)).astype(shifted.dtype)
    return jnp.linalg.svd(c @ jnp.linalg.solve(shifted, inputs), compute_uv=False)[:, 0]


def _peak_frequency(a: Array, b: Array, c: Array, poles: Array) -> Array:
    """Climb by the method of Bruinsma and Steinbuch (1990), which converges quadratically.

    The gain crosses a level at the imaginary eigenvalues of a Hamiltonian matrix. Trying the
    midpoints of all its eigenvalues saves deciding which of them are imaginary.
    """
    tolerance = jnp.finfo(a.dtype).eps ** 0.75

    def highest(frequencies: Array) -> tuple[Array, Array]:
        gains = _gains(a, b, c, frequencies)
        return frequencies[jnp.argmax(gains)], jnp.max(gains)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frequency, gain, _ = carry
        level = gain * (1 + tolerance)
        hamiltonian = jnp.block([[a, b @ b.T / level], [-c.T @ c / level, -a.T]])
        crossings = jnp.sort(jnp.linalg.eigvals(hamiltonian).imag)[len(a) - 1 :]
        trial, higher = highest((crossings[1:] + crossings[:-1]) / 2)
        return jnp.where(higher > gain, trial, frequency), higher, higher > level

    start = highest(jnp.append(jnp.abs(poles), 0))
    return lax.while_loop(lambda carry: carry[2], climb, (*start, jnp.array(True)))[0]
