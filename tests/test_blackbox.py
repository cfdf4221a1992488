"""NumPy code as an objective, and problems stated in SciPy's forms."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from numpy.testing import assert_allclose

import globopt_jax as go
from globopt_jax._backend.compat import enable_x64
from globopt_jax._model.validation import make_task


@pytest.mark.parametrize(("differences", "accuracy"), [("central", 1e-6), ("forward", 1e-3)])
def test_derivatives_against_exact_ones(differences, accuracy):
    fun, x = go.blackbox(so.rosen, differences=differences), np.array([0.5, -1.2, 2.0])
    assert_allclose(jax.jit(jax.grad(fun))(x), so.rosen_der(x), rtol=accuracy / 100)
    assert_allclose(jax.jit(jax.hessian(fun))(x), so.rosen_hess(x), atol=1000 * accuracy)


def test_vector_output_pytree_input_and_other_arguments():
    fun = go.blackbox(lambda p, name, k: np.array([getattr(math, name)(p["a"]), p["b"][k]]))
    point = {"a": 0.5, "b": np.array([1.0, 2.0])}
    slopes = jax.jit(jax.jacrev(lambda p, k: fun(p, "sin", k)))(point, 1)
    assert_allclose(slopes["a"], [math.cos(0.5), 0], atol=1e-9)
    assert_allclose(slopes["b"], [[0, 0], [0, 1]], atol=1e-9)


def test_differences_stay_in_the_box_and_a_new_problem_compiles_nothing(compilations):
    seen = []

    def fun(x):
        seen.append(x.copy())
        value = math.sqrt(x[0]) ** 3 + x[0] + math.sqrt(1 - x[1]) ** 3 - x[1] + (x[2] - 0.3) ** 2
        x[:] = np.nan  # The function owns its argument.
        return value

    solve = lambda top: go.minimize(go.Problem(go.blackbox(fun), 0, [top, 1, 1]), go.BFGS())
    result = jax.device_get(solve(1.0))
    assert result.success
    assert_allclose(result.x, [0, 1, 0.3], atol=1e-7)
    assert np.all((np.array(seen) >= 0) & (np.array(seen) <= 1))
    assert len(seen) <= 1 + result.nfev + 7 * result.ngev
    compilations.clear()
    solve(2.0)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "solver", [None, go.Newton(), go.DifferentialEvolution()], ids=lambda s: type(s).__name__
)
def test_a_batch_of_fits(solver, dtype):
    t, rates = np.linspace(0, 1, 9), np.array([0.5, np.nan, 2.0])
    residuals = go.blackbox(lambda x, y: x[0] * np.exp(-x[1] * t) - y)
    problem = go.LeastSquares(residuals, [0, 0], [5, 4])
    with enable_x64(dtype == np.float64):
        data = 3 * np.exp(-rates[:, None] * t)
        result = go.minimize_batch(problem, solver, args=(data,), max_evals=2000, progress=False)
    assert result.status[1] == go.Status.NO_FINITE_VALUE
    assert_allclose(result.x[::2], [[3, 0.5], [3, 2]], atol=1e-3)


def test_bad_black_boxes_name_their_cause():
    with pytest.raises(TypeError, match="needs a function"):
        go.blackbox(3)
    with pytest.raises(ValueError, match="differences"):
        go.blackbox(sum, differences="backward")
    with pytest.raises(ValueError, match="step"):
        go.blackbox(sum, step=0)
    with pytest.raises(ValueError, match="real numbers"):
        go.minimize(go.Problem(go.blackbox(lambda x: None), 0, 1))
    with pytest.raises(ZeroDivisionError):
        go.minimize(go.Problem(go.blackbox(lambda x: 1 / 0), 0, 1))
    with pytest.raises(Exception, match=r"shape \(2,\) where \(\)"):
        jax.block_until_ready(jax.jit(go.blackbox(lambda x: x, shape=()))(np.ones(2)))


def test_every_form_of_constraint_becomes_the_right_rows():
    constraints = [
        {"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (5,)},
        {"type": "eq", "fun": lambda x: math.fsum(x)},
        so.LinearConstraint([[1, 1], [1, -1], [0, 1]], [-np.inf, 2, 0], [1, 2, 7]),
        so.LinearConstraint(scipy.sparse.csr_array([[2.0, 0]]), ub=9),
        so.NonlinearConstraint(lambda x: [x[0] * x[1], x[1]], 1, np.inf),
        so.Bounds([0, -np.inf], np.inf),
    ]
    problem = go.Problem.from_scipy(lambda x, c: c, [(None, 4), (0, None)], constraints)
    task = make_task(problem, (1.5,), None)
    found = jax.jit(task.evaluate)(np.array([2.0, 3.0]))
    assert (task.lower.tolist(), task.upper.tolist()) == ([-np.inf, 0], [4, np.inf])
    assert found.ineq.tolist() == [3, -3, 4, -4, -5, -5, -2, -2]
    assert found.eq.tolist() == [5, -3]


def test_bounds_of_length_one_fit_the_start_or_the_constraints():
    shape = lambda x0=None, **options: (
        make_task(go.Problem.from_scipy(np.sum, so.Bounds(0, 1), **options), (), x0).layout.shapes
    )
    assert shape() == ((1,),)
    assert shape([1, 2, 3]) == shape(integrality=[0, 1, 0]) == ((3,),)
    assert shape(constraints=so.LinearConstraint([1, 1], 0, 1)) == ((2,),)


def test_integrality_and_tracing():
    traced = make_task(go.Problem.from_scipy(np.sum, [(0, 3)] * 2, integrality=[1, 0]), (), None)
    assert traced.integer == (True, False)
    assert "pure_callback" not in traced.objective.trace.primitives
    opaque = make_task(go.Problem.from_scipy(math.fsum, [(0, 3)] * 2, integrality=1), (), None)
    assert opaque.integer == (True, True)
    assert "pure_callback" in opaque.objective.trace.primitives


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [None, go.FDIPA(), go.Penalty(go.BFGS())], ids=lambda s: type(s).__name__
)
def test_the_answer_is_that_of_scipy(solver):
    bounds = so.Bounds([0, -0.5], [1, 2])
    constraints = [
        so.LinearConstraint([1, 2], ub=1),
        so.LinearConstraint([2, 1], 1, 1),
        so.NonlinearConstraint(
            lambda x: np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]]), -np.inf, 1
        ),
    ]
    peer = so.minimize(so.rosen, [0.5, 0], bounds=bounds, constraints=constraints, tol=1e-12)
    result = go.minimize(go.Problem.from_scipy(so.rosen, bounds, constraints), solver, x0=[0.5, 0])
    assert result.success
    assert_allclose(result.x, peer.x, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": [0, 1]}, "pair for each variable"),
        ({"constraints": {"type": "le", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": [sum]}, "must be a dict"),
        ({"constraints": so.NonlinearConstraint(sum, 2, 1)}, "leave no value"),
        ({"constraints": so.NonlinearConstraint(jnp.sum, [0, 0, 0], 1)}, "1 values but has 3"),
        ({"constraints": so.LinearConstraint([1, 1, 1], 0, 1)}, "3 columns"),
        ({"integrality": [2, 0]}, "Semi-continuous"),
    ],
)
def test_bad_scipy_forms_name_their_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make_task(go.Problem.from_scipy(jnp.sum, **options), (), [0, 0])


@pytest.mark.slow
def test_neither_scipy_optimize_nor_optax_is_imported():
    code = (
        "import sys, globopt_jax as go; go.Problem.from_scipy(sum, [(0, 1)]);"
        "assert not {'scipy.optimize', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
