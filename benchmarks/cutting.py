"""The ellipsoid family on random minimax and mixed-integer problems, against SLSQP and SCIP."""

import jax
import numpy as np
import pyscipopt
import scipy.optimize

import globopt_jax as go

from .harness import Row, compare, measure

INSTANCES = 1024
VARIANT_INSTANCES = 32
SLSQP_INSTANCES = 256
SCIP_INSTANCES = 12
TOLERANCE = 1e-6


def instance(data, i):
    return {name: rows[i] for name, rows in data.items()}


def quadratics(x, centres, matrices):
    """Return the values and gradients of several quadratics."""
    offsets = x - centres
    halves = (matrices @ offsets[:, :, None])[:, :, 0]
    return (halves * offsets).sum(axis=1), 2 * halves


def with_slsqp(data, side=20):
    """Minimize t, with every piece below t and exact derivatives. Returns the value and calls."""
    centres, matrices = (
        np.concatenate([data[name], data.get(f"constraint_{name}", data[name][:0])])
        for name in ("centres", "matrices")
    )
    pieces, n = data["centres"].shape
    is_piece = (np.arange(len(centres)) < pieces).astype(float)
    limits, last, slopes = 1 - is_piece, np.eye(n + 1)[n], np.zeros((len(centres), n + 1))
    slopes[:, n] = is_piece

    def room(z):
        values, gradients = quadratics(z[:n], centres, matrices)
        slopes[:, :n] = -gradients
        return is_piece * z[n] + limits - values

    start = np.full(n, side / 2)
    result = scipy.optimize.minimize(
        lambda z: z[n],
        np.append(start, quadratics(start, centres, matrices)[0][:pieces].max()),
        jac=lambda z: last,
        method="SLSQP",
        bounds=[(0, side)] * n + [(None, None)],
        constraints={"type": "ineq", "fun": room, "jac": lambda z: slopes},
        tol=TOLERANCE,
    )
    values = quadratics(result.x[:n], centres, matrices)[0]
    return values[:pieces].max() if np.all(values[pieces:] <= 1 + 1e-6) else np.inf, result.nfev


def scip_model(data, integers, side=10):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/gap", TOLERANCE)
    n = data["centres"].shape[1]
    x = [model.addVar(lb=0, ub=side, vtype="I" if i < integers else "C") for i in range(n)]
    height = model.addVar(lb=None)
    for prefix, limit in (("", height), ("constraint_", 1)):
        for centre, matrix in zip(data[f"{prefix}centres"], data[f"{prefix}matrices"], strict=True):
            terms = (
                matrix[i, j] * (x[i] - centre[i]) * (x[j] - centre[j]) for i, j in np.ndindex(n, n)
            )
            model.addCons(pyscipopt.quicksum(terms) <= limit)
    model.setObjective(height)
    return model


def solve_with_scip(model):
    model.optimize()
    return model.getObjVal()


def timed(problem, solver, data):
    """Time `minimize` under `jit` and `vmap`. The output is the result."""
    solve = jax.jit(jax.vmap(lambda data: go.minimize(problem, solver, args=(data,))))
    return measure(lambda: solve(data), len(data["centres"]), compiles=True)


def timed_batch(problem, solver, data):
    solve = lambda: go.minimize_batch(problem, solver, args=(data,), progress=False)
    return measure(solve, INSTANCES, compiles=True)


def near(values, truth, tolerance=TOLERANCE):
    truth = truth[: len(values)]
    return np.abs(np.asarray(values) - truth) <= tolerance * np.maximum(1, np.abs(truth))


def row(name, timing, truth):
    result = timing.output
    return Row(name, timing, result.nfev, result.success & near(result.fun, truth))


def minima(problem, solver, data):
    """Return values proved to a gap of 1e-8, a hundred times finer than what is asked."""
    result = go.minimize_batch(problem, solver, args=(data,), progress=False)
    assert np.all(result.status == go.Status.OPTIMAL)
    return np.asarray(result.fun)


def minimax(constraints):
    problem, (data,) = go.problems.draw("pcecn", 5, INSTANCES, constraints=constraints)
    truth = minima(problem, go.Ellipsoid(convex=True), data)
    solver = go.Ellipsoid(convex=True, rtol=TOLERANCE)
    each = [instance(data, i) for i in range(SLSQP_INSTANCES)]
    slsqp = measure(lambda: np.array([with_slsqp(d) for d in each]).T, len(each), compiles=False)
    compare(
        f"The largest of 5 quadratics, n = 5, {constraints} constraints, to a relative 1e-6",
        row("`Ellipsoid(convex=True)` under `vmap`", timed(problem, solver, data), truth),
        row("The same by `minimize_batch`", timed_batch(problem, solver, data), truth),
        Row(
            "SciPy SLSQP, epigraph form, first instances, no bound",
            slsqp,
            slsqp.output[1],
            near(slsqp.output[0], truth),
            peer=True,
        ),
    )


def mixed_integer(n, integers):
    problem, (data,) = go.problems.draw("pmec", n, INSTANCES, integers=integers)
    truth = minima(problem, go.IntegerEllipsoid(), data)
    ours = timed_batch(problem, go.IntegerEllipsoid(rtol=TOLERANCE), data)
    # A model can be solved only once, and these take long enough to be timed in one go.
    models = [scip_model(instance(data, i), integers) for i in range(SCIP_INSTANCES)]
    solve = lambda: [solve_with_scip(model) for model in models]
    scip = measure(solve, SCIP_INSTANCES, compiles=False, repeats=1)
    compare(
        f"The largest of {n} quadratics, n = {n} with {integers} integers, to a relative 1e-6",
        row("`IntegerEllipsoid()` by `minimize_batch`", ours, truth),
        # SCIP's value uses up its feasibility tolerance, so it is held to 1e-5.
        Row(
            "SCIP, first instances, built beforehand",
            scip,
            None,
            near(scip.output, truth, 1e-5),
            peer=True,
        ),
    )


def variants(title, problem, data, solvers):
    """Compare named solvers at their default tolerances. The first must prove its answers."""
    timings = {name: timed(problem, solver, data) for name, solver in solvers.items()}
    first = next(iter(timings.values())).output
    assert np.all(first.status == go.Status.OPTIMAL)
    compare(title, *(row(name, timing, np.asarray(first.fun)) for name, timing in timings.items()))


def continuous_variants(n, methods, count):
    problem, (data,) = go.problems.draw("pcecn", n, count)
    solvers = {f'"{m}", convex': go.Ellipsoid(m, convex=True) for m in methods}
    solvers |= {f'"{m}", not declared convex': go.Ellipsoid(m) for m in ("hispe", "shor")}
    if n < 10:  # Beyond that it takes thousands of linear programs.
        solvers["`Kelley`"] = go.Kelley()
    title = f"Each method on the largest of {n} quadratics, n = {n}, {n + 1} constraints"
    variants(title, problem, data, solvers)


def integer_variants():
    problem, (data,) = go.problems.draw("pmec", 4, VARIANT_INSTANCES)
    relaxing = ["branch_and_bound", "mbce", "meebb", "meebc"]
    methods = ["single_loop", "medr", "meee", "mehc", *relaxing]
    solvers = {f'"{m}"': go.IntegerEllipsoid(m) for m in methods}
    solvers |= {f'"{m}", Land-Doig': go.IntegerEllipsoid(m, "land_doig") for m in relaxing[:2]}
    variants("Each method on the largest of 4 quadratics, 4 integers", problem, data, solvers)


def run() -> None:
    minimax(0)
    minimax(6)
    mixed_integer(4, 2)
    others = ["shor", "deep", "parallel", "wedge", "kim", "cone", "mpeh", "mpesc"]
    continuous_variants(5, ["hispe", *others], VARIANT_INSTANCES)
    continuous_variants(15, ["hispe", "shor"], 4)
    integer_variants()
