"""Run the default solver with no budget given, and print a line of JSON for each group of runs.

`stopping` runs this file as a script, with either release on the path.
"""

import json
import runpy
from pathlib import Path

import jax
import numpy as np

import globopt_jax as go
from globopt_jax.problems.stack import stack

KEYS = 8
HELD_OUT_SIZES = (2, 5)
HELD_OUT_GOAL = 1e-3
# The relative and absolute tolerances of each family.
TOLERANCES = {
    "box": (0, 1e-6),
    "regression": (1e-6, 1e-18),
    "constrained": (1e-4, 1e-7),
    "convex": (1e-4, 1e-7),
    "convex_integer": (1e-4, 1e-13),
    "nonconvex_integer": (1e-4, 1e-13),
}
# Box problems of fewer variables get no CMA-ES, which padding must not change.
_EVOLVING = 4


def _report(group, problem, args, goals, names):
    keys = jax.random.split(jax.random.key(0), len(goals))
    solve = lambda args, key: go.minimize(problem, args=args, key=key)
    found = jax.device_get(jax.jit(jax.vmap(solve))(args, keys))
    solved = (found.fun <= goals) & (found.violation <= 1e-6)
    columns = {"name": names, "solved": solved, "nfev": found.nfev, "success": found.success}
    print(json.dumps([group, {k: np.asarray(v).tolist() for k, v in columns.items()}]), flush=True)


def catalogue():
    for family, (rtol, atol) in TOLERANCES.items():
        cases = [go.problems.get(name) for name in go.problems.names(family)]
        cases = [case for case in cases if case.minimum < np.inf]
        small = [case for case in cases if family == "box" and case.n < _EVOLVING]
        for part in filter(None, (small, [case for case in cases if case not in small])):
            which = np.repeat(np.arange(len(part)), KEYS)
            minima = np.array([case.minimum for case in part])[which]
            goals, names = minima + atol + rtol * abs(minima), [part[i].name for i in which]
            _report(family, stack(part)[0], (which,), goals, names)


def held_out():
    landscapes = runpy.run_path(str(Path(__file__).with_name("landscapes.py")))
    for n in HELD_OUT_SIZES:
        args, half = landscapes["instances"](n, KEYS), np.full(n, landscapes["HALF_WIDTH"])
        names = [f"{landscapes['FUNCTIONS'][i].__name__}_{n}" for i in args[0]]
        problem = go.Problem(landscapes["in_jax"], -half, half)
        _report("held out", problem, args, np.full(len(names), HELD_OUT_GOAL), names)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    catalogue()
    held_out()
