"""What every solver promises. The tests of one solver share compiled code where they can."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solvers import ENTRIES

import globopt_jax as go
from globopt_jax._engine.solver import Solver

SHIFTS = np.array([[0.3, -0.6], [0.9, 0.1], [np.nan, 0.0], [-0.4, 1.7], [5.0, 0.2]])
LOWER, UPPER = np.array([-1.0, -2.0]), np.array([2.0, 3.0])
CEILING = 1.25


def residuals(x, shift):
    return jnp.append(jnp.array([1.0, 2.0], x.dtype)[: len(x)] * (x - shift[: len(x)]), 1.0)


def problem_for(entry, lower=LOWER, upper=UPPER, residuals=residuals):
    """A convex problem, so that local methods qualify, with a minimum known in closed form."""
    return go.LeastSquares(
        residuals,
        lower[: entry.n],
        upper[: entry.n],
        ineq=(lambda x, shift: x[-1] - CEILING) if entry.constrained else None,
        integer=np.arange(entry.n) == 0 if entry.integer else None,
    )


def value(x, shift):
    n = x.shape[-1]
    return 1 + np.sum(((x - shift[:n]) * [1, 2][:n]) ** 2, axis=-1)


def minimum(entry, shift):
    x = np.clip(shift, LOWER, UPPER)[: entry.n]
    if entry.constrained:
        x[-1] = min(x[-1], CEILING)
    if entry.integer:
        x[0] = np.round(x[0])
    return value(x, shift)


def solve(entry, shift=SHIFTS[0], problem=None, **options):
    options = {"max_evals": entry.budget, "keep_state": True, **options}
    result = go.minimize(problem or problem_for(entry), entry.solver, args=(shift,), **options)
    return result if isinstance(result.fun, jax.core.Tracer) else jax.device_get(result)


def assert_right(entry, shift, x, fun, lower_bound, accuracy=0.0):
    truth = minimum(entry, shift)
    assert fun == pytest.approx(truth, rel=max(entry.accuracy, accuracy))
    assert fun == pytest.approx(value(x, shift), rel=max(1e-12, accuracy))
    assert lower_bound <= truth * (1 + accuracy)
    assert np.all((LOWER[: entry.n] <= x) & (x <= UPPER[: entry.n]))


def assert_identical(a, b):
    jax.tree.map(np.testing.assert_array_equal, a.replace(state=None), b.replace(state=None))


def entries(compiles_again):
    """Run a test on every entry. One worker takes all of an entry's tests, to share their code."""

    def marks(entry):
        slow = [pytest.mark.slow] if compiles_again and entry.variant else []
        return [pytest.mark.xdist_group(entry.name), *slow]

    return pytest.mark.parametrize(
        "entry", [pytest.param(e, id=e.name, marks=marks(e)) for e in ENTRIES], scope="module"
    )


cheap, costly = entries(compiles_again=False), entries(compiles_again=True)


def test_every_public_solver_has_an_entry():
    public = [getattr(go, name) for name in go.__all__]
    solvers = {item for item in public if isinstance(item, type) and issubclass(item, Solver)}
    assert solvers <= {type(entry.solver) for entry in ENTRIES}


@cheap
def test_finds_the_minimum(entry):
    for shift in SHIFTS[[0, 3, 4]]:
        result = solve(entry, shift)
        assert_right(entry, shift, result.x, result.fun, result.lower_bound)
        assert result.success == (result.status <= go.Status.TARGET_REACHED)
        assert result.violation <= 1e-6
        assert 0 <= result.ngev <= result.nfev <= entry.budget
        assert result.status in (go.Status.OPTIMAL, go.Status.CONVERGED, go.Status.MAX_EVALS)
        assert np.all(result.minima.fun[: result.minima.count] >= result.fun - 1e-5)


@cheap
def test_undefined_objective_is_no_success(entry):
    result = solve(entry, SHIFTS[2])
    assert not result.success
    assert result.status in (go.Status.NO_FINITE_VALUE, go.Status.INFEASIBLE)


@cheap
def test_fixed_variable_keeps_its_value(entry):
    fixed = problem_for(entry, np.array([1.0, -2.0]), np.array([1.0, 3.0]))
    result = solve(entry, problem=fixed)
    assert result.x[0] == 1.0
    assert result.fun == pytest.approx(1.49, rel=entry.accuracy)
    point = solve(entry, problem=problem_for(entry, np.ones(2), np.ones(2)))
    assert point.success
    np.testing.assert_array_equal(point.x, np.ones(entry.n))


@cheap
def test_small_budgets_are_kept(entry):
    for budget in range(1, 31):
        result = solve(entry, max_evals=budget)
        assert result.nfev <= budget
        assert result.lower_bound <= minimum(entry, SHIFTS[0])
        if entry.evaluates_points:
            assert result.fun == pytest.approx(value(result.x, SHIFTS[0]))
        if result.success:
            assert result.fun == pytest.approx(minimum(entry, SHIFTS[0]), rel=entry.accuracy)


@cheap
def test_target_stops_the_run(entry):
    target = minimum(entry, SHIFTS[0]) + 0.05
    result = solve(entry, target=target)
    assert result.success
    assert result.fun <= target
    assert result.status in (go.Status.TARGET_REACHED, go.Status.OPTIMAL)
    assert result.nfev <= solve(entry).nfev


@cheap
def test_new_numbers_compile_nothing(entry, compilations):
    keys = [jax.random.key(i) for i in range(3)]
    jax.random.key_data(keys[0])
    solve(entry)
    compilations.clear()
    for i, key in enumerate(keys):
        solver = jax.tree.map(lambda v: v * 0.99 if isinstance(v, float) else v, entry.solver)
        go.minimize(
            problem_for(entry, LOWER - i, UPPER + i, lambda x, shift: residuals(x, shift)),
            solver,
            args=(SHIFTS[0] + i,),
            key=key,
            max_evals=entry.budget - i,
            target=-1.0 * i,
            keep_state=True,
        )
    assert not compilations


@costly
def test_resumed_equals_unbroken(entry):
    unbroken = solve(entry, key=jax.random.key(3))
    for cuts in ([1], [2, 3, 7], [33, 34, 50], [130, 141, 400]):
        state = None
        for budget in cuts:
            partial = solve(entry, key=jax.random.key(3), max_evals=budget, state=state)
            state = pickle.loads(pickle.dumps(partial.state))
        assert_identical(solve(entry, state=state), unbroken)


@pytest.mark.parametrize("form", ["serial", "wide"])
@costly
def test_jit_of_vmap_equals_a_loop(entry, form, request):
    """One instance is undefined and one has crossed bounds; neither may harm the others."""
    shifts = np.concatenate([SHIFTS, SHIFTS[:1]])
    lowers = np.array([LOWER] * len(SHIFTS) + [UPPER + 1])
    loop = [solve(entry, shift) for shift in SHIFTS]
    if form == "wide":
        request.getfixturevalue("wide")

    def one(shift, lower):
        return solve(entry, shift, problem_for(entry, lower), keep_state=False)

    batch = jax.device_get(jax.jit(jax.vmap(one))(shifts, lowers))
    assert batch.status[-1] == go.Status.INVALID_INPUT
    assert not batch.success[-1]
    for i, alone in enumerate(loop):
        assert batch.success[i] == alone.success
        if i != 2:
            assert_right(entry, SHIFTS[i], batch.x[i], batch.fun[i], batch.lower_bound[i])
        # The two forms may round differently, and so take a few steps more or less.
        assert batch.nfev[i] == pytest.approx(alone.nfev, rel=0.3, abs=5)


@costly
def test_float32(entry):
    with jax.enable_x64(False):
        if entry.needs_float64:
            with pytest.raises(ValueError, match="float64"):
                solve(entry)
            return
        result = solve(entry)
    leaves = jax.tree.leaves(result)
    assert all(leaf.dtype == np.float32 for leaf in leaves if leaf.dtype.kind == "f")
    assert result.success or result.status == go.Status.MAX_EVALS
    assert_right(entry, SHIFTS[0], result.x, result.fun, result.lower_bound, accuracy=1e-4)


@costly
def test_counts_are_true_and_calls_stay_in_the_box(entry):
    if not entry.evaluates_points:
        pytest.skip("This solver bounds boxes, which a callback cannot record.")
    seen = []

    def recorded(x, shift):
        jax.debug.callback(lambda x: seen.append(tuple(np.asarray(x).tolist())), x)
        return residuals(x, shift)

    problem = problem_for(entry, residuals=recorded)
    traced = jax.jit(lambda shift, budget: solve(entry, shift, problem, max_evals=budget))
    for shift, budget in [(SHIFTS[4], 5), (SHIFTS[4], 47), (SHIFTS[0], 200)]:
        seen.clear()
        result = jax.device_get(traced(shift, budget))
        jax.effects_barrier()
        points = np.array(seen)
        assert np.all((LOWER[: entry.n] <= points) & (points <= UPPER[: entry.n]))
        # A batch of points is padded with repeats, and a method may revisit a point.
        assert len(set(seen)) <= result.nfev <= min(len(seen), budget)
        assert tuple(result.x.tolist()) in seen
        if not entry.constrained and not entry.integer:
            assert result.fun == pytest.approx(value(points, shift).min(), rel=1e-14)


@costly
def test_lowers_for_accelerators(entry, wide):
    batch = jax.jit(jax.vmap(lambda shift: solve(entry, shift, keep_state=False).fun))
    platforms = ["cuda"] if entry.needs_float64 else ["cuda", "tpu"]
    with jax.enable_x64(entry.needs_float64):
        text = jax.export.export(batch, platforms=platforms)(SHIFTS).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
