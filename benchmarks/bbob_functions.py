"""The 24 noiseless functions of BBOB (Hansen et al. 2009), each with a minimum of 0.

They follow the published definitions, with instances drawn here and not by COCO.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

import globopt_jax as go

HALF_WIDTH = 5.0
_PEAKS = 101


class Instance(NamedTuple):
    """`peaks` and `widths` are those of Gallagher's functions."""

    which: np.ndarray
    optimum: np.ndarray
    r: np.ndarray
    q: np.ndarray
    peaks: np.ndarray
    widths: np.ndarray


def _ramp(x):
    return np.linspace(0, 1, x.shape[-1])


def _turn(matrix, x):
    return jnp.sum(matrix * x, axis=-1)


def _stretch(condition, x):
    return condition ** (_ramp(x) / 2) * x


def _oscillate(x):
    log = jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))
    waves = jnp.sin(jnp.where(x > 0, 10, 5.5) * log) + jnp.sin(jnp.where(x > 0, 7.9, 3.1) * log)
    return x * jnp.exp(0.049 * waves)


def _skew(beta, x):
    positive = jnp.where(x > 0, x, 1)
    return jnp.where(x > 0, positive ** (1 + beta * _ramp(x) * jnp.sqrt(positive)), x)


def _outside(x):
    return jnp.sum(jnp.maximum(jnp.abs(x) - HALF_WIDTH, 0) ** 2)


def _rotated(x, p):
    return _turn(p.r, x - p.optimum)


def _ripples(z):
    return 10 * jnp.sum(1 - jnp.cos(2 * np.pi * z))


def _valleys(z):
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def _valley_scale(x):
    return max(1, len(x) ** 0.5 / 8)


def sphere(x, p):
    return jnp.sum((x - p.optimum) ** 2)


def separable_ellipsoid(x, p):
    return jnp.sum(1e6 ** _ramp(x) * _oscillate(x - p.optimum) ** 2)


def separable_rastrigin(x, p):
    z = _stretch(10, _skew(0.2, _oscillate(x - p.optimum)))
    return _ripples(z) + jnp.sum(z**2)


def bueche_rastrigin(x, p):
    even = np.arange(len(x)) % 2 == 0
    z = _oscillate(x - jnp.where(even, jnp.abs(p.optimum), p.optimum))
    z = _stretch(10, z) * jnp.where(even & (z > 0), 10, 1)
    return _ripples(z) + jnp.sum(z**2)


def linear_slope(x, p):
    return jnp.sum(10 ** _ramp(x) * (HALF_WIDTH - jnp.sign(p.optimum) * x))


def attractive_sector(x, p):
    z = _turn(p.q, _stretch(10, _rotated(x, p)))
    return _oscillate(jnp.sum((jnp.where(z * p.optimum > 0, 100, 1) * z) ** 2)) ** 0.9


def step_ellipsoid(x, p):
    smooth = _stretch(10, _rotated(x, p))
    z = _turn(p.q, jnp.where(jnp.abs(smooth) > 0.5, jnp.round(smooth), jnp.round(10 * smooth) / 10))
    return 0.1 * jnp.maximum(jnp.abs(smooth[0]) / 1e4, jnp.sum(100 ** _ramp(x) * z**2))


def rosenbrock(x, p):
    return jnp.sum(_valleys(_valley_scale(x) * (x - 0.75 * p.optimum) + 1))


def rotated_rosenbrock(x, p):
    return jnp.sum(_valleys(_valley_scale(x) * _turn(p.r, x) + 0.5))


def ellipsoid(x, p):
    return jnp.sum(1e6 ** _ramp(x) * _oscillate(_rotated(x, p)) ** 2)


def discus(x, p):
    z = _oscillate(_rotated(x, p))
    return 1e6 * z[0] ** 2 + jnp.sum(z[1:] ** 2)


def bent_cigar(x, p):
    z = _turn(p.r, _skew(0.5, _rotated(x, p)))
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def sharp_ridge(x, p):
    z = _turn(p.q, _stretch(10, _rotated(x, p)))
    return z[0] ** 2 + 100 * jnp.sqrt(jnp.sum(z[1:] ** 2))


def different_powers(x, p):
    return jnp.sqrt(jnp.sum(jnp.abs(_rotated(x, p)) ** (2 + 4 * _ramp(x))))


def rastrigin(x, p):
    z = _turn(p.r, _stretch(10, _turn(p.q, _skew(0.2, _oscillate(_rotated(x, p))))))
    return _ripples(z) + jnp.sum(z**2)


def weierstrass(x, p):
    z = _turn(p.r, _stretch(0.01, _turn(p.q, _oscillate(_rotated(x, p)))))
    k = np.arange(12)[:, None]
    waves = jnp.sum(0.5**k * (1 + jnp.cos(2 * np.pi * 3.0**k * (z + 0.5))))
    return 10 * (waves / len(x)) ** 3


def _schaffer(condition, x, p):
    z = _stretch(condition, _turn(p.q, _skew(0.5, _rotated(x, p))))
    s = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(jnp.sqrt(s) * (1 + jnp.sin(50 * s**0.2) ** 2)) ** 2


def schaffer(x, p):
    return _schaffer(10, x, p)


def ill_conditioned_schaffer(x, p):
    return _schaffer(1000, x, p)


def griewank_rosenbrock(x, p):
    s = _valleys(_valley_scale(x) * _turn(p.r, x) + 0.5)
    return 10 * jnp.mean(s / 4000 - jnp.cos(s)) + 10


def schwefel(x, p):
    best, depth = 4.2096874633, 4.189828872724339
    y = 2 * jnp.sign(p.optimum) * x - best
    z = _stretch(10, y + 0.25 * jnp.pad(y[:-1], (1, 0))) + best
    return depth - jnp.mean(z * jnp.sin(jnp.sqrt(100 * jnp.abs(z)))) + 100 * _outside(z)


def _gallagher(count, x, p):
    heights = np.append(10, np.linspace(1.1, 9.1, count - 1))
    distances = jnp.sum(p.widths[:count] * (_turn(p.r, x) - p.peaks[:count]) ** 2, axis=1)
    return _oscillate(10 - jnp.max(heights * jnp.exp(-distances / (2 * len(x))))) ** 2


def gallagher_101(x, p):
    return _gallagher(101, x, p)


def gallagher_21(x, p):
    return _gallagher(21, x, p)


def katsuura(x, p):
    n, scales = len(x), 2.0 ** np.arange(1, 33)[:, None]
    z = scales * _turn(p.q, _stretch(100, _rotated(x, p)))
    teeth = jnp.sum(jnp.abs(z - jnp.round(z)) / scales, axis=0)
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * jnp.sum(jnp.log1p(np.arange(1, n + 1) * teeth)))


def lunacek(x, p):
    n, near = len(x), 2.5
    slope = 1 - 1 / (2 * (n + 20) ** 0.5 - 8.2)
    far = -(((near**2 - 1) / slope) ** 0.5)
    y = 2 * jnp.sign(p.optimum) * x
    funnels = jnp.minimum(jnp.sum((y - near) ** 2), n + slope * jnp.sum((y - far) ** 2))
    return funnels + _ripples(_turn(p.q, _stretch(100, _turn(p.r, y - near))))


FUNCTIONS = [
    *(sphere, separable_ellipsoid, separable_rastrigin, bueche_rastrigin, linear_slope),
    *(attractive_sector, step_ellipsoid, rosenbrock, rotated_rosenbrock),
    *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
    *(rastrigin, weierstrass, schaffer, ill_conditioned_schaffer, griewank_rosenbrock),
    *(schwefel, gallagher_101, gallagher_21, katsuura, lunacek),
]


def value(x, p):
    return lax.switch(p.which, FUNCTIONS, x, p)


def problem(n):
    return go.Problem(value, np.full(n, -HALF_WIDTH), np.full(n, HALF_WIDTH))


def _instance(which, n, rng):
    r, q = np.linalg.qr(rng.standard_normal((2, n, n)))[0]
    few = FUNCTIONS[which] is gallagher_21
    count, shrink = (21, 0.98) if few else (_PEAKS, 1)
    peaks = shrink * rng.uniform(-HALF_WIDTH, HALF_WIDTH, (_PEAKS, n))
    peaks[0] *= 0.8
    others = np.resize(rng.permutation(1e6 ** np.linspace(0, 1, count - 1)), _PEAKS - 1)
    conditions = np.append(1e6 if few else 1e3, others)[:, None]
    widths = rng.permuted(conditions ** (np.linspace(0, 1, n) / 2 - 0.25), axis=1)
    return Instance(which, rng.uniform(-4, 4, n), r, q, peaks @ r.T, widths)


def instances(n, repeats, seed=0):
    """Return `repeats` instances of each function in turn, stacked along a first axis."""
    rng = np.random.default_rng([seed, n])
    drawn = [_instance(which, n, rng) for which in range(len(FUNCTIONS)) for _ in range(repeats)]
    return Instance(*map(np.array, zip(*drawn, strict=True)))
