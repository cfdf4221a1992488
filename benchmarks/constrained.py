"""Batches of perturbed constrained problems, each solved globally."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.stats import qmc

import globopt_jax as go

from .harness import Row, compare, measure

FAMILIES = ("hs71", "rego2", "spring", "welded_beam")
INSTANCES = 1024
STARTS = 32
BUDGET = 600
EVOLUTION_BUDGET = 20_000
# The peers take so long that they get only the first instances.
SLSQP_INSTANCES = 24
SHGO_INSTANCES = 2
EVOLUTION_INSTANCES = 1


def perturbed(case):
    """Stretch each variable by a few per cent, differently in the objective and the constraints."""
    own = case.problem
    stretch = lambda fun, row: fun and (lambda x, factors: fun(x * factors[row]))
    return go.Problem(
        stretch(own.fun, 0), own.lower, own.upper, ineq=stretch(own.ineq, 1), eq=stretch(own.eq, 1)
    )


class Peer:
    """SciPy on a problem: one compiled call gives all values and exact derivatives at a point."""

    def __init__(self, problem, args):
        def flat(fun):
            return lambda x, *args: jnp.hstack([x[:0], *jax.tree.leaves(fun and fun(x, *args))])

        self.fit = isinstance(problem, go.LeastSquares)
        objective = problem.residuals if self.fit else problem.fun
        functions = [flat(fun) for fun in (objective, problem.ineq, problem.eq)]
        self.split = 1 + jax.eval_shape(functions[1], np.array(problem.lower, float), *args).size
        self.equalities, self.integer = problem.eq is not None, problem.integer
        self.bounds = optimize.Bounds(problem.lower, problem.upper)
        self.starts = qmc.scale(
            qmc.Sobol(len(problem.lower), seed=0).random(STARTS), problem.lower, problem.upper
        )
        rows = lambda x, *args: jnp.hstack([f(x, *args) for f in functions])
        self.table = jax.jit(lambda *a: jnp.column_stack([rows(*a), jax.jacfwd(rows)(*a)]))
        self.table(self.starts[0], *args)

    def solve(self, method, args):
        """Return the least feasible value that a method finds, and its evaluations."""
        args, last, count = jax.device_put(args), [None, None], 0

        def at(x):
            nonlocal count
            if (name := x.tobytes()) != last[0]:
                last[:] = name, np.asarray(self.table(x, *args))
                count += 1
            return last[1]

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            ends = [at(x)[:, 0] for x in method(self, at) if x is not None]
        if self.fit:
            return min(r @ r for r in ends), count
        worst = lambda r: np.max([*r[1 : self.split], *np.abs(r[self.split :]), 0])
        return min((r[0] for r in ends if worst(r) <= 1e-6), default=np.inf), count

    def constraints(self, at):
        kinds = [("ineq", slice(1, self.split))] * (self.split > 1)
        kinds += [("eq", slice(self.split, None))] * self.equalities
        return [
            {"type": kind, "fun": lambda x, r=r: -at(x)[r, 0], "jac": lambda x, r=r: -at(x)[r, 1:]}
            for kind, r in kinds
        ]

    def descend(self, at, start, bounds):
        fun, jac = lambda x: at(x)[0, 0], lambda x: at(x)[0, 1:].copy()
        options = {"bounds": bounds, "constraints": self.constraints(at), "tol": 1e-8}
        return optimize.minimize(fun, start, method="SLSQP", jac=jac, **options).x

    def slsqp(self, at):
        return [self.descend(at, start, self.bounds) for start in self.starts]

    def shgo(self, at):
        # In many variables, triangulating more points would take minutes.
        points = 128 if len(self.bounds.lb) <= 6 else 24
        options = {"constraints": self.constraints(at), "n": points, "sampling_method": "halton"}
        return [optimize.shgo(lambda x: at(x)[0, 0], self.bounds, **options).x]

    def evolution(self, at):
        generations = EVOLUTION_BUDGET // (15 * len(self.bounds.lb))
        size = len(at(self.starts[0])) - 1
        lower = np.where(np.arange(1, size + 1) < self.split, -np.inf, 0)
        constraint = optimize.NonlinearConstraint(lambda x: at(x)[1:, 0], lower, 0)
        x = optimize.differential_evolution(
            lambda x: at(x)[0, 0],
            self.bounds,
            constraints=[constraint] * (size > 0),
            integrality=self.integer,
            maxiter=generations,
            polish=False,  # Its own polishing raises on some of these, so SLSQP does that.
            seed=0,
        ).x
        held = np.asarray(self.integer, bool)
        box = optimize.Bounds(np.where(held, x, self.bounds.lb), np.where(held, x, self.bounds.ub))
        return [x] if held.all() else [x, self.descend(at, x, box)]


def family(name):
    case = go.problems.get(name)
    problem = perturbed(case)
    factors = np.random.default_rng(0).uniform(0.97, 1.03, (INSTANCES, 2, case.n))
    peer = Peer(problem, (factors[0],))

    def ours(**options):
        work = lambda: go.minimize_batch(problem, args=(factors,), progress=False, **options)
        timing = measure(work, INSTANCES, compiles=True, repeats=1)
        result = timing.output
        return timing, np.where(result.violation <= 1e-6, result.fun, np.inf), result.nfev

    def theirs(method, count):
        work = lambda: np.array([peer.solve(method, (f,)) for f in factors[:count]]).T
        timing = measure(work, count, compiles=False, repeats=1)
        return timing, *timing.output

    runs = {
        "Default solver": ours(),
        f"Tuned: `max_evals={BUDGET}`": ours(max_evals=BUDGET),
        f"SciPy SLSQP, {STARTS} starts": theirs(Peer.slsqp, SLSQP_INSTANCES),
        "SciPy `shgo`": theirs(Peer.shgo, SHGO_INSTANCES),
        "SciPy `differential_evolution`, then SLSQP": theirs(Peer.evolution, EVOLUTION_INSTANCES),
    }
    best = np.full(INSTANCES, np.inf)
    for _, values, _ in runs.values():
        best[: len(values)] = np.minimum(best[: len(values)], values)
    goal = best + 1e-4 * np.abs(best)
    right = lambda values: (values <= goal[: len(values)]) & (values < np.inf)
    compare(
        f"{INSTANCES:,} perturbed `{name}`, right to 0.01% of the best value that any run found",
        *(
            Row(label, timing, evaluations, right(values), peer=label.startswith("SciPy"))
            for label, (timing, values, evaluations) in runs.items()
        ),
    )


def run() -> None:
    for name in FAMILIES:
        family(name)
