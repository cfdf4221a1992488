"""A process that works on a stored study, and prints what it has stored once the call returns."""

import os
import signal
import sqlite3
import sys

import jax

import globopt_jax as go

SPACE = {"x": go.Uniform(-2, 2), "k": go.Integer(1, 8)}
PLANE = {"x": go.Uniform(-2, 2), "y": go.Uniform(-2, 2)}


def loss(params):
    return (params["x"] - 1) ** 2 + abs(params["k"] - 3)


def bowl(params):
    return (params["x"] - 0.7) ** 2 + (params["y"] + 1.1) ** 2


def _advance(params, state):
    stage = state["stage"] + 1
    value = bowl(params | {"x": state["x"]}) + 1 / stage.astype(float)
    return state | {"stage": stage}, (value, {"stage": stage})


STAGED = go.Staged(lambda params: {"stage": 0, "x": params["x"]}, _advance, 27)


def work(path, rounds, report):
    study = go.Study(SPACE, path=path)
    for _ in range(int(rounds)):
        trials = study.ask(2)
        study.tell(trials, [loss(trial.params) for trial in trials])
        report(*(trial.number for trial in trials))


def sweep(path, max_evals, report):
    jax.config.update("jax_enable_x64", True)
    go.sweep(STAGED, PLANE, max_evals=int(max_evals), path=path)


def migrate(folder, sample, report):
    """For each n, fork a process that is killed at the nth statement of a migration."""
    connect = sqlite3.connect
    for n in range(1000):
        path = os.path.join(folder, f"{n}.db")
        with open(sample, "rb") as source, open(path, "wb") as copy:
            copy.write(source.read())
        study, left = go.Study.open(path), iter(range(n))

        def count(statement, left=left):
            if next(left, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)

        def doomed(*args, count=count, **options):
            db = connect(*args, **options)
            # With no cache, changes reach the file before the commit.
            db.execute("PRAGMA cache_size = 0")
            db.set_trace_callback(count)
            return db

        if (child := os.fork()) == 0:
            sqlite3.connect = doomed
            study.tell(2, 0.5)
            os._exit(0)
        report(n)
        if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
            return


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:], lambda *numbers: print(*numbers, flush=True))
