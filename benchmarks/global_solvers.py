"""MAiNGO and SCIP on the same problems as ours, translated operation by operation."""

import contextlib
import dataclasses
import math
import operator
import time
from collections.abc import Callable
from typing import Any

import jax
import maingopy
import numpy as np
import pyscipopt

import globopt_jax as go
from globopt_jax._model.validation import make_task
from globopt_jax._solvers.certified.problem_graph import traced_functions
from globopt_jax.interval._programs import operations as ops
from globopt_jax.interval._programs.graph import Graph, ancestors
from globopt_jax.interval._rules.interpreter import Interpreter

from .harness import Timing, break_even, duration, measure, table

# The time limit of a peer on one instance.
SECONDS = 3


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`cpu` is the seconds in the solver, without those spent on building its model."""

    cpu: float
    proved: bool
    fun: float


class Instance:
    """A problem as scalar expressions, with shared subexpressions shared and squares as squares."""

    def __init__(self, problem: Any, args: tuple = ()) -> None:
        task = make_task(problem, args, None)
        self.lower, self.upper = np.asarray(task.lower), np.asarray(task.upper)
        self.integer = task.integer or (False,) * task.n
        self.variables = Graph().inputs(task.n)

        interpreter = Interpreter(self.variables[0].graph)
        groups = interpreter.flatten(traced_functions(task), self.variables)
        self.groups = [[term.node for term in group] for group in groups]

    def expressions(self, x: list, rules: dict[str, Callable]) -> list[list]:
        """The objective, the inequalities and the equalities in a solver's own types."""
        values = dict(zip(self.variables, x, strict=True))
        for node in ancestors(node for group in self.groups for node in group):
            operands = [values[operand] for operand in node.operands]
            if node.value is not None:
                values[node] = node.value
            elif node.operation in ops.EXPONENTS:
                values[node] = operands[0] ** ops.EXPONENTS[node.operation]
            elif node.operation:
                values[node] = (rules if node.varies else _ON_FLOATS)[node.operation.name](
                    *operands
                )
        return [[values[node] for node in group] for group in self.groups]


def _rules(library: Any, **others: Callable) -> dict[str, Callable]:
    named = {name: getattr(library, name) for name in ("cos", "exp", "log", "sin", "sqrt")}
    return {
        "add": operator.add,
        "multiply": operator.mul,
        "pow": operator.pow,
        "reciprocal": lambda x: 1 / x,
        "square": lambda x: x**2,
        **named,
        **others,
    }


_ON_FLOATS = _rules(math)
_IN_SCIP = _rules(
    pyscipopt,
    abs=abs,
    max=lambda a, b: (a + b + abs(a - b)) / 2,
    xlogx=lambda x: x * pyscipopt.log(x),
)
_IN_MAINGO = _rules(
    maingopy,
    abs=maingopy.fabs,
    max=maingopy.max,
    pow=maingopy.pow,
    square=maingopy.sqr,
    xlogx=maingopy.xlog,
)


class _MaingoModel(maingopy.MAiNGOmodel):
    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.instance = instance

    def get_variables(self):
        sides = zip(self.instance.lower, self.instance.upper, self.instance.integer, strict=True)
        return [
            maingopy.OptimizationVariable(
                maingopy.Bounds(low, high), maingopy.VT_INTEGER if whole else maingopy.VT_CONTINUOUS
            )
            for low, high, whole in sides
        ]

    def evaluate(self, x):
        (objective,), ineq, eq = self.instance.expressions(list(x), _IN_MAINGO)
        result = maingopy.EvaluationContainer()
        result.objective = x[0] * 0 + objective if isinstance(objective, float) else objective
        result.ineq, result.eq = ineq, eq
        return result


def _timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    start, outcome = time.process_time(), None
    # A solver that gives up on a model has not proved it.
    with contextlib.suppress(Exception):
        outcome = solve()
    return time.process_time() - start, outcome


def maingo(instance: Instance, atol: float, rtol: float) -> Outcome:
    model = _MaingoModel(instance)
    solver = maingopy.MAiNGO(model)
    options = {"epsilonA": atol, "epsilonR": max(rtol, 1e-9), "maxTime": SECONDS}
    quiet = dict.fromkeys(["loggingDestination", "writeResultFile", "writeCsv", "writeJson"], 0)
    for name, value in (quiet | options).items():
        solver.set_option(name, value)
    cpu, status = _timed(solver.solve)
    found = status in (maingopy.GLOBALLY_OPTIMAL, maingopy.FEASIBLE_POINT)
    proved = status == maingopy.GLOBALLY_OPTIMAL
    return Outcome(cpu, proved, solver.get_objective_value() if found else np.inf)


def scip(instance: Instance, atol: float, rtol: float, seconds: float = SECONDS) -> Outcome:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/absgap": atol, "limits/gap": rtol, "limits/time": seconds})
    model.setParam("timing/clocktype", 1)  # CPU time, as for MAiNGO.
    sides = zip(instance.lower, instance.upper, instance.integer, strict=True)
    x = [model.addVar(lb=low, ub=high, vtype="I" if whole else "C") for low, high, whole in sides]
    (objective,), ineq, eq = instance.expressions(x, _IN_SCIP)
    level = model.addVar(lb=None)
    model.setObjective(level)
    for constraint in [objective - level <= 0, *(g <= 0 for g in ineq), *(h == 0 for h in eq)]:
        model.addCons(constraint)
    cpu, _ = _timed(model.optimize)
    proved = model.getStatus() in ("optimal", "gaplimit")
    return Outcome(cpu, proved, model.getObjVal() if model.getNSols() else np.inf)


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def shown(outcomes: list[Outcome]) -> str:
    """The mean time. A run that ends without a proof counts with the time that it took."""
    open_count = sum(not outcome.proved for outcome in outcomes)
    note = f" ({open_count} of {len(outcomes)} not proved)" if open_count else ""
    return duration(np.mean([outcome.cpu for outcome in outcomes])) + note


def _first_few(solve: Callable[[int], Outcome]) -> list[Outcome]:
    """Up to eight instances, until a second has been spent."""
    outcomes: list[Outcome] = []
    while len(outcomes) < 8 and sum(outcome.cpu for outcome in outcomes) < 1:
        outcomes.append(solve(len(outcomes)))
    return outcomes


def _bare_cost(problem: Any, data: np.ndarray) -> float:
    """The seconds for one natural enclosure of the objective."""
    lower = np.broadcast_to(np.asarray(problem.lower, float), (4096, len(problem.lower)))
    bound = lambda lower: go.interval.enclose(problem.fun)(lower, problem.upper, data).lower
    many = jax.jit(jax.vmap(bound))
    return measure(lambda: many(lower), len(lower), compiles=True).cpu


def _batch_row(problem: Any, data: np.ndarray, atol: float, rtol: float) -> tuple[list, list]:
    solver = go.IntervalSearch(atol, rtol)
    solve = lambda: go.minimize_batch(problem, solver, args=(data,), progress=False)
    ours = measure(solve, len(data), compiles=True)
    found = jax.device_get(ours.output)
    proved = found.certified | (found.status == go.Status.INFEASIBLE)
    cells = [f"{proved.sum()} of {len(data)}", duration(ours.cpu), duration(ours.wall)]
    cells += [duration(ours.first_call), f"{found.nfev.mean():,.0f}"]
    cells += [duration(ours.cpu / found.nfev.mean()), duration(_bare_cost(problem, data[0]))]
    ratios = []
    for peer in (maingo, scip):
        outcomes = _first_few(lambda i, peer=peer: peer(Instance(problem, (data[i],)), atol, rtol))
        values = np.array([o.fun if o.proved else np.nan for o in outcomes])
        differ = np.sum(np.abs(values - found.fun[: len(values)]) > 1e-4 * (1 + np.abs(values)))
        mean = np.mean([outcome.cpu for outcome in outcomes])
        ratios.append(mean / ours.cpu)
        cells += [shown(outcomes) + (f" ({differ} differ)" if differ else ""), f"{ratios[-1]:,.0f}"]
        cells.append(break_even(ours, Timing(mean, mean, None, None)))
    return cells, ratios


def compare_batches(title: str, families: dict[str, tuple], atol: float, rtol: float) -> None:
    """Print a row for each family, which is a problem and its one argument for each instance."""
    results = {name: _batch_row(*family, atol, rtol) for name, family in families.items()}
    rows = [[name, *cells] for name, (cells, _) in results.items()]
    means = [geometric_mean(ratios) for ratios in np.transpose([r for _, r in results.values()])]
    rows.append(["Geometric mean", *[""] * 8, f"{means[0]:,.0f}", "", "", f"{means[1]:,.0f}", ""])
    header = ["", "Proved", "CPU", "Wall", "First call", "Boxes", "Per box", "Bare, per box"]
    for peer in ("MAiNGO", "SCIP"):
        header += [peer, f"{peer} / ours", "Break-even"]
    table(title, header, rows)
    print(
        "\nTimes are per instance. Peers solve the first eight instances, or as many as they begin "
        f"in a second, with a limit of {SECONDS} s each."
    )
