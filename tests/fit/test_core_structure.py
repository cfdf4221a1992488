"""What the fast path reads from a model's trace, and its small least-squares steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from globopt_jax._backend.least_squares import Limits, factor, limited_step
from globopt_jax._model.tracing import trace
from globopt_jax._solvers import curves
from globopt_jax._solvers.curves.profile import student_quantile
from globopt_jax._solvers.curves.structure import structure_of

X = np.linspace(0.1, 2, 9)


def model_of(formula, n, unbounded=(), **options):
    upper = np.where(np.isin(np.arange(n), unbounded), np.inf, 2.0)
    function = trace(lambda p, shared, own: formula(p, shared[0]), upper, (X,), ())
    return curves.CurveModel(function, np.zeros(n), upper, (False,) * n, **options)


def _relaxation(p, x):
    return jax.lax.scan(lambda y, dt: (y - dt * p[1] * y + p[2],) * 2, p[0], x)[1]


def _logistic_map(p, x):
    return p[2] * jax.lax.scan(lambda y, _: (p[1] * y * (1 - y),) * 2, p[0], x)[1]


LINEAR = {
    "peak": (lambda p, x: p[0] * jnp.exp(-((x - p[1]) ** 2)) + p[2], (0, 2)),
    "twice": (lambda p, x: p[0] * x + p[0] * p[1] * p[0] + p[2], (1, 2)),
    "in a denominator": (lambda p, x: p[0] / (1 + p[0] * x) + p[1] / x + p[2] ** 2, (1,)),
    "under abs": (lambda p, x: jnp.abs(p[0] * x - p[1]) + p[2], (2,)),
    "in a branch": (lambda p, x: jnp.where(x < p[0], p[1], p[2] * x), (1, 2)),
    "in its own test": (lambda p, x: jnp.where(p[0] > x, p[0], p[1]) + jnp.floor(p[2]), (1,)),
    "rounded": (lambda p, x: p[0].astype(int) * x + jax.lax.stop_gradient(p[1]) + p[2], (2,)),
    "a fraction": (lambda p, x: p[1] * (p[0] * jnp.exp(-p[2] * x) + 1 - p[0]), (1,)),
    "a matrix": (lambda p, x: p[:2] @ jnp.exp(-p[2] * jnp.stack([x, x**2])), (0, 1)),
    "polyval": (lambda p, x: jnp.polyval(p, x), (0, 1, 2)),
    "convolved": (lambda p, x: jnp.convolve(p[0] * jnp.exp(-p[1] * x), x, "same") + p[2], (0, 2)),
    "complex": (lambda p, x: p[0] + p[1] / (1 + 1j * x * p[2]), (0, 1)),
    "a linear scan": (_relaxation, (0, 2)),
    "a nonlinear scan": (_logistic_map, (2,)),
    "sorted": (lambda p, x: jnp.sort(p[:2])[0] * x + p[2], (2,)),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_parameters_are_found_and_no_others(name):
    formula, linear = LINEAR[name]
    assert curves.linear_parameters(model_of(formula, 3), None) == linear


def test_of_a_product_the_unbounded_factor_is_the_linear_one():
    formula = lambda p, x: p[0] * p[1] * x
    for index in range(2):
        assert curves.linear_parameters(model_of(formula, 2, [index]), None) == (index,)
    assert "infinite bound" in curves.refusal(model_of(formula, 2, [0, 1]), None)


def test_the_components_of_a_vector_sum_are_told_apart():
    def peaks(p, x):
        heights, centres, width = p[:3], p[3:6], p[6]
        return jnp.sum(heights * jnp.exp(-(((x[:, None] - centres) / width) ** 2)), axis=1)

    structure = structure_of(model_of(peaks, 7, ordered=((3, 4, 5),)))
    assert structure.components == tuple(((i,), (3 + i,), True) for i in range(3))
    assert structure.exchangeable.tolist() == [[3, 0], [4, 1], [5, 2]]
    assert not structure.kinked


@jax.jit
def _step(matrix, residuals, lower, upper):
    limits = Limits(lower, upper, jnp.zeros((0, 4)), jnp.zeros(0))
    triangle = factor(matrix.T, residuals[None])[0][:-1]
    return limited_step(triangle, jnp.full(4, 1e-14), limits, hold=True)


def test_limited_steps_never_rise_and_end_at_the_bounded_minimum():
    rng = np.random.default_rng(0)
    for _ in range(50):
        matrix = (rng.normal(size=(12, 4)) + 3 * rng.normal(size=(12, 1))) * [1, 1e3, 1, 1e-3]
        y, x = rng.normal(size=12), np.zeros(4)
        lower, upper = -rng.choice([0, 0.1, np.inf], 4), rng.choice([0.1, np.inf], 4)
        cost = lambda x: np.sum((matrix @ x - y) ** 2)  # noqa: B023
        for _ in range(8):
            x, before = x + _step(matrix, matrix @ x - y, lower - x, upper - x), cost(x)
            x = np.clip(x, lower, upper)
            assert cost(x) <= before * (1 + 1e-12)
        best = scipy.optimize.lsq_linear(matrix, y, (lower, upper), "bvls", tol=1e-14)
        assert cost(x) == pytest.approx(2 * best.cost, rel=1e-9)


@pytest.mark.parametrize("dof", [1, 2, 7, 60, 10**6])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_student_quantile(dof, level):
    expected = scipy.stats.t.ppf((1 + level) / 2, dof)
    assert student_quantile(level, dof) == pytest.approx(expected, rel=1e-4)
