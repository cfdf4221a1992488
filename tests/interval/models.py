"""Ordinary models from science and engineering, written as a user would write them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import ndimage, special, stats
from jax.scipy.interpolate import RegularGridInterpolator

import globopt_jax as go
from globopt_jax._backend.compat import enable_x64

MODELS: dict[str, go.Problem] = {}

rng = np.random.default_rng(0)


def model(lower, upper, **constraints):
    def add(fun):
        MODELS[fun.__name__] = go.Problem(fun, lower, upper, **constraints)
        return fun

    return add


def fit(truth, lower, upper, t, noise=0.01):
    """Least squares, on data that the model itself gives with some noise."""

    def add(curve):
        with enable_x64(True):
            y = np.asarray(curve(jnp.array(truth, float), t))
        y = y + noise * rng.standard_normal(y.shape)
        cost = lambda p: jnp.sum(jnp.abs(curve(p, t) - y) ** 2)
        MODELS[curve.__name__] = go.Problem(cost, lower, upper)
        return curve

    return add


# Tables.

RPM = np.linspace(1, 6, 21)
FUEL = 2.4 + 0.1 * (RPM - 3.1) ** 2 + 0.2 * np.sin(4 * RPM)
LIFT = np.array([0.0, 0.45, 0.85, 1.2, 1.35, 1.1, 0.9])
DRAG = np.array([0.012, 0.014, 0.022, 0.04, 0.08, 0.17, 0.3])
ATTACK = np.arange(0.0, 28, 4)
TERRAIN = rng.uniform(0, 1, (7, 6))


@model([0.5, 0.5], [7, 2])
def engine_map(x):
    speed, gear = x
    return jnp.interp(speed * gear, RPM, FUEL) + 0.1 * (gear - 1.2) ** 2 + 0.3 / speed


@model([0, 10], [24, 60], ineq=lambda x: 500 - jnp.interp(x[0], ATTACK, LIFT) * x[1] ** 2)
def wing_power(x):
    return jnp.interp(x[0], ATTACK, DRAG) * x[1] ** 3 / 1000


@fit([0.37, 1.4], [-1, 0.2], [1, 3], np.linspace(2, 5, 12))
def shifted_template(p, t):
    return p[1] * jnp.interp(t - p[0], RPM, FUEL - 2.4)


@fit([0.43, 1.0], [0.05, -2], [0.95, 2], np.linspace(0, 1, 10))
def broken_stick(p, t):
    return jnp.interp(t, jnp.array([0, p[0], 1]), jnp.array([0, p[1], 0.2]))


@model(0.0, 19.99)
def table_by_floor(x):
    i = jnp.floor(x).astype(int)
    table = jnp.asarray(FUEL)
    return table[i] + (x - i) * (table[i + 1] - table[i])


@model(1.0, 6.0)
def table_by_search(x):
    knots, table = jnp.asarray(RPM), jnp.asarray(FUEL)
    i = jnp.clip(jnp.searchsorted(knots, x) - 1, 0, len(RPM) - 2)
    share = (x - knots[i]) / (knots[i + 1] - knots[i])
    return (1 - share) * table[i] + share * table[i + 1]


@model([0, 0], [6, 5])
def terrain_by_grid(x):
    return RegularGridInterpolator((np.arange(7.0), np.arange(6.0)), TERRAIN)(x)[0]


@model([0, 0], [6, 5])
def terrain_by_pixels(x):
    return ndimage.map_coordinates(TERRAIN, [x[0], x[1]], order=1, mode="nearest")


@model(0.0, 24.0)
def daily_tariff(hour):
    return jnp.interp(hour + 5, ATTACK[:-1], DRAG[:-1] + LIFT[1:], period=24) + 0.01 * hour


# Complex numbers.

OMEGA = np.logspace(-1, 2, 10)


@fit([0.5, 2.0, 0.2], [0.1, 0.5, 0.01], [2, 5, 1], OMEGA)
def randles_cell(p, w):
    return p[0] + p[1] / (1 + 1j * w * p[1] * p[2])


@fit([0.3, 0.8], [0.05, 0.3], [2, 1], OMEGA)
def cole_cole(p, w):
    return 2 / (1 + (1j * w * p[0]) ** p[1])


@fit([1.5, 0.6], [0.5, 0.1], [3, 2], OMEGA)
def finite_warburg(p, w):
    root = jnp.sqrt(1j * w * p[1])
    return p[0] * jnp.tanh(root) / root


@fit([3.0, 0.2], [0.5, 0.05], [10, 1], OMEGA, noise=0.1)
def bode_magnitude(p, w):
    s = 1j * w
    return 20 * jnp.log10(
        jnp.abs(p[0] ** 2 / jnp.polyval(jnp.array([1, 2 * p[1] * p[0], p[0] ** 2]), s))
    )


@model(0.1, 10.0)
def sensitivity_peak(w):
    s = 1j * w
    return -jnp.abs(1 / (1 + 2 * jnp.exp(-0.3 * s) / (s * (s + 1))))


@model([0.1, 1.5], [10, 10])
def lead_compensator(x):
    s = 1j * x[0]
    return -jnp.angle((1 + x[1] * s) / (1 + s)) + 0.05 * x[1]


@model([0.1, 0.1], [3, 3])
def matching_network(x):
    load = 1j * x[0] + 1 / (1j * x[1] + 1 / (3 + 1j))
    reflection = (load - 1) / (load + 1)
    return jnp.real(reflection * jnp.conj(reflection))


@model([1.1, 50], [2.5, 250])
def antireflection_coating(x):
    n, depth = x
    first, second = (1 - n) / (1 + n), (n - 3.5) / (n + 3.5)
    phase = jnp.exp(-4j * jnp.pi * n * depth / np.array([500.0, 600, 700]))
    return jnp.mean(jnp.abs((first + second * phase) / (1 + first * second * phase)) ** 2)


@model([0.05, 0.02], [1, 0.6])
def tuned_mass_damper(x):
    def amplitude(w):
        link = 0.2 * (x[0] + 1j * w * x[1])
        stiffness = jnp.array([[1 - w * w + link, -link], [-link, link - 0.2 * w * w]])
        return jnp.abs(jnp.linalg.solve(stiffness, jnp.array([1.0, 0]))[0])

    return amplitude(0.8) ** 2 + amplitude(1.1) ** 2


@model([0, 0], [1, 1])
def window_sidelobes(x):
    window = jnp.array([x[0], x[1], 1, x[1], x[0]])
    return jnp.max(jnp.abs(jnp.fft.rfft(window, 16))[4:]) / jnp.sum(window)


# Likelihoods.

WAITS = rng.gamma(2.5, 1.5, 12)
SHARES = rng.beta(2, 5, 12)
COUNTS = rng.negative_binomial(3, 0.3, 12).astype(float)
RETURNS = rng.standard_t(3, 12)
HEADINGS = rng.vonmises(0.7, 3, 12)


def likelihood(name, log_density, lower, upper):
    MODELS[f"{name}_likelihood"] = go.Problem(lambda p: -jnp.sum(log_density(*p)), lower, upper)


likelihood("gamma", lambda a, s: stats.gamma.logpdf(WAITS, a, scale=s), [0.2, 0.2], [10, 10])
likelihood("beta", lambda a, b: stats.beta.logpdf(SHARES, a, b), [0.2, 0.2], [15, 15])
likelihood("t", lambda df, s: stats.t.logpdf(RETURNS, df, scale=s), [0.5, 0.2], [20, 5])
likelihood("chi2", lambda df: stats.chi2.logpdf(WAITS, df), [0.5], [20])
likelihood("nbinom", lambda n, p: stats.nbinom.logpmf(COUNTS, n, p), [0.5, 0.05], [15, 0.95])
likelihood("vonmises", lambda m, k: stats.vonmises.logpdf(HEADINGS - m, k), [-3, 0], [3, 100])
likelihood("gennorm", lambda b: stats.gennorm.logpdf(RETURNS, b), [0.3], [5])
likelihood("cauchy", lambda m, s: stats.cauchy.logpdf(RETURNS, m, s), [-3, 0.1], [3, 5])
likelihood("poisson", lambda a, b: stats.poisson.logpmf(COUNTS, a + b * SHARES), [0.1, 0], [20, 20])
likelihood("binom", lambda p: stats.binom.logpmf(COUNTS, 30, p), [0], [1])
likelihood("betabinom", lambda a, b: stats.betabinom.logpmf(COUNTS, 30, a, b), [0.5, 1], [9, 20])
likelihood(
    "truncnorm", lambda m: stats.truncnorm.logpdf(WAITS, -m / 2, (15 - m) / 2, m, 2), [0], [8]
)
likelihood(
    "dirichlet",
    lambda a, b: stats.dirichlet.logpdf(np.stack([SHARES, 1 - SHARES]), jnp.array([a, b])),
    [0.2, 0.2],
    [15, 15],
)
likelihood(
    "rice",
    lambda nu, s: (
        jnp.log(WAITS / s**2 * special.i0(WAITS * nu / s**2)) - (WAITS**2 + nu**2) / (2 * s**2)
    ),
    [0, 1],
    [6, 4],
)


@model(0.2, 30.0)
def gamma_shape_equation(a):
    return (jnp.log(a) - special.digamma(a) - 0.21) ** 2


@model(0.5, 6.0)
def weibull_variation(k):
    return (special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1.25) ** 2


@model(0.5, 1.0)
def service_level(p):
    return 3 * jnp.sqrt(2) * special.erfinv(2 * p - 1) + 80 * (1 - p)


@model(0.01, 0.99)
def value_at_risk(p):
    return stats.norm.ppf(p, 1, 2) ** 2 + p


@model(0.0, 20.0)
def catalyst_pellet(thiele):
    return -2 * special.i1e(thiele) / (thiele * special.i0e(thiele)) * jnp.log1p(thiele)


# Removable singularities.


@fit([1.3, 0.2], [0.2, -1], [3, 1], np.linspace(-2, 2, 11))
def single_slit(p, t):
    return jnp.sinc(p[0] * (t - p[1])) ** 2


@model([-10, -2], [12, 3])
def guarded_sine(x):
    safe = jnp.where(x[0] == 0, 1, x[0])
    return x[1] ** 2 - x[1] - jnp.where(x[0] == 0, 1, jnp.sin(safe) / safe)


@model(-100.0, 20.0)
def sodium_gate(v):
    opening = 0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10))
    return opening + 4 * jnp.exp(-(v + 65) / 18)


@model(0.0, 20.0)
def planck_peak(x):
    return -(x**3) / jnp.expm1(x)


@fit([1.2, 0.3], [0.05, 0.05], [3, 3], np.array([0, 0.5, 1, 2, 4, 8.0]))
def oral_dose(p, t):
    absorption, elimination = p
    return (
        absorption
        / (absorption - elimination)
        * (jnp.exp(-elimination * t) - jnp.exp(-absorption * t))
    )


@model([5, 5], [60, 60])
def heat_exchanger(x):
    mean_difference = (x[0] - x[1]) / jnp.log(x[0] / x[1])
    return 1000 / mean_difference + x[0] + 1.5 * x[1]


@model(-2.0, 2.0)
def box_cox(power):
    z = jnp.where(jnp.abs(power) < 1e-8, jnp.log(WAITS), (WAITS**power - 1) / power)
    return 6 * jnp.log(jnp.var(z)) - (power - 1) * jnp.sum(jnp.log(WAITS))


@model(-0.05, 0.3)
def annuity_rate(r):
    return (jnp.where(r == 0, 10, -jnp.expm1(-10 * r) / r) - 7.5) ** 2


# Powers of zero, angles, order and convolutions.


@fit([1.5, 0.6], [0.2, 0.2], [5, 2], np.linspace(0, 5, 9))
def stretched_exponential(p, t):
    return jnp.exp(-((t / p[0]) ** p[1]))


@fit([2.0, 1.7], [0.2, 0.5], [8, 4], np.array([0, 0.5, 1, 2, 4, 8.0]))
def hill_curve(p, dose):
    return dose ** p[1] / (p[0] ** p[1] + dose ** p[1])


@model(0.0, 2.0)
def self_power(x):
    return x**x


@model([0, 0], [2, 2])
def bearing(x):
    return jnp.arctan2(x[1], x[0]) + (x[0] - 1) ** 2 + 2 * (x[1] - 1) ** 2


@model(-2.5, 3.0)
def whole_part(x):
    return jnp.trunc(x) + 3 * (x - 0.1) ** 2


@fit([1.0, 0.7], [0.2, 0.1], [3, 3], np.linspace(0, 3, 10))
def blurred_decay(p, t):
    return jnp.convolve(p[0] * jnp.exp(-t / p[1]), np.array([0.2, 0.5, 0.3]), mode="same")


@model([-3, -3], [3, 3])
def worst_residuals(x):
    return jnp.mean(lax.top_k((x[0] + x[1] * SHARES - RETURNS) ** 2, 3)[0])


@model([-1, -1], [1, 1])
def optimal_design(x):
    rows = jnp.vander(jnp.concatenate([x, jnp.array([-1.0, 1])]))
    return -jnp.abs(jnp.linalg.det(rows))
