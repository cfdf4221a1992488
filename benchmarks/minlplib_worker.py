"""Prove instances in turn, and print a line of JSON for each.

`minlplib` runs this file as a script, with either release on the path, so it imports no neighbour.
It reads a list of instances from standard input. Given a gap as its argument, it times the search
alone, after a short call that compiles it.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import globopt_jax as go

GAP = 1e-6
SECONDS = 10
_WARM_UP = 100

_NAMES = {name: getattr(jnp, name) for name in ("abs", "cos", "exp", "log", "sin", "sqrt")}


def _function(source):
    return eval(f"lambda x: {source}", {"__builtins__": {}, **_NAMES})


def problem_of(instance):
    ineq, eq = (
        _function(f"[{', '.join(rows)}]") if (rows := instance[kind]) else None
        for kind in ("ineq", "eq")
    )
    integer = np.isin(np.arange(instance["n"]), instance["integer"])
    return go.Problem(
        _function(instance["objective"]),
        np.array(instance["lower"], float),
        np.array(instance["upper"], float),
        ineq=ineq,
        eq=eq,
        integer=integer if integer.any() else None,
    )


def prove(instance, gap=None):
    problem, solver = problem_of(instance), go.IntervalSearch(gap or GAP, gap or GAP)
    if gap:
        go.minimize(problem, solver, time_limit=SECONDS, max_evals=_WARM_UP)
    cpu, wall = time.process_time(), time.perf_counter()
    result = go.minimize(problem, solver, time_limit=SECONDS)
    proved, bound = bool(result.certified), float(result.lower_bound)
    return {
        "name": instance["name"],
        "cpu": time.process_time() - cpu,
        "wall": time.perf_counter() - wall,
        "proved": proved,
        "lower_bound": bound,
        "fun": float(result.fun),
        "boxes": int(result.nfev),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for instance in json.load(sys.stdin):
        print(json.dumps(prove(instance, *map(float, sys.argv[1:]))), flush=True)
