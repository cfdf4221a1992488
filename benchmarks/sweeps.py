"""Sweeps of small networks against Optuna: early stopping, and a conditional space."""

import functools
import math
import time
from typing import NamedTuple

import jax
import numpy as np
import optuna

import globopt_jax as go
from globopt_jax._backend.compat import enable_x64

from . import training
from .harness import duration, ratio, table
from .training import CONDITIONAL_SPACE, SPACE, STAGES

SEEDS = range(5)
TRIALS = 200
CONDITIONAL_TRIALS, CONDITIONAL_STAGES, CONDITIONAL_SEEDS = 96, 5, range(20)


class Run(NamedTuple):
    best: float
    stages: int
    cpu: float
    wall: float


def timed(search, *arguments) -> Run:
    cpu, wall = time.process_time(), time.perf_counter()
    best, stages = search(*arguments)
    return Run(best, stages, time.process_time() - cpu, time.perf_counter() - wall)


def median(search, count, seeds=SEEDS) -> Run:
    return Run(*np.median([timed(search, count, seed) for seed in seeds], axis=0))


def compile_time(search) -> float:
    """Return how much more CPU time a short search takes the first time."""
    jax.clear_caches()
    return timed(search, 16, 0).cpu - timed(search, 16, 0).cpu


def with_sweep(fun, space, direction, count, seed):
    key = jax.random.key(seed)
    study = go.sweep(fun, space, max_evals=count, direction=direction, key=key, progress=False)
    return study.best.value, sum(len(trial.curve) for trial in study.trials)


def suggest(trial, space):
    """Return a trial's options, and its numbers on the device, where they are quickest to pass."""
    options, numbers = {}, {}
    for name, kind in space.items():
        if any(options[parent] not in allowed for parent, allowed in (kind.when or {}).items()):
            continue
        if isinstance(kind, go.Choice):
            options[name] = trial.suggest_categorical(name, kind.options)
        else:
            log = isinstance(kind, go.LogUniform)
            numbers[name] = np.float32(trial.suggest_float(name, kind.low, kind.high, log=log))
    return tuple(options.items()), jax.device_put(numbers)


def with_optuna(objective, direction, count, seed):
    study = optuna.create_study(
        study_name=str(seed),  # Hyperband draws its brackets from the name.
        direction=direction,
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(min_resource=1, max_resource=STAGES),
    )
    study.optimize(objective, n_trials=count)
    trials = study.get_trials(deepcopy=False)
    return study.best_value, sum(len(trial.intermediate_values) for trial in trials)


def pruned_objective(task):
    init, advance = jax.jit(task.init), jax.jit(task.advance)

    def objective(trial):
        _, params = suggest(trial, SPACE)
        state = init(params)
        for stage in range(1, STAGES + 1):
            state, value = advance(params, state)
            if not math.isfinite(value := float(value)):
                # Optuna ignores a trial that returns NaN, but learns to avoid the worst value.
                return math.inf if task.direction == "minimize" else 0.0
            trial.report(value, stage)
            if stage < STAGES and trial.should_prune():
                raise optuna.TrialPruned
        return value

    return objective


def early_stopping(tasks) -> None:
    rows, waits, wholes = [], [], []
    for task in tasks:
        staged = go.Staged(task.init, task.advance, STAGES)
        ours = functools.partial(with_sweep, staged, SPACE, task.direction)
        theirs = functools.partial(with_optuna, pruned_objective(task), task.direction)
        our_wait, their_wait = compile_time(ours), compile_time(theirs)
        peer = median(theirs, TRIALS)
        runs = {count: median(ours, count) for count in (TRIALS // 2, TRIALS)}
        contenders = [("Optuna", TRIALS, peer), *(("`sweep`", *item) for item in runs.items())]
        for name, count, run in contenders:
            share, times = run.stages / count / STAGES, map(duration, (run.cpu, run.wall))
            row = [name, count, f"{run.best:.4f}", f"{share:.0%}", *times]
            ratios = ratio(peer.cpu / run.cpu), ratio(peer.wall / run.wall)
            rows.append([task.name if run is peer else "", *row, *ratios])
        saving = (peer.cpu - runs[TRIALS].cpu) / TRIALS
        even = max(math.ceil((our_wait - their_wait) / saving), 1) if saving > 0 else "never"
        waits.append([task.name, duration(our_wait), duration(their_wait), even])
        count = math.ceil(runs[TRIALS].stages / STAGES)
        whole = median(functools.partial(with_sweep, task.whole, SPACE, task.direction), count)
        wholes.append([task.name, f"{runs[TRIALS].best:.4f}", count, f"{whole.best:.4f}"])
    header = ["Task", "", "Trials", "Best", "Stages run", "CPU", "Wall", "CPU gain", "Wall gain"]
    table(f"Against TPE with Hyperband: medians of {len(SEEDS)} seeds, in float32", header, rows)
    header = ["Task", "`sweep` compiles for", "Optuna's step compiles for", "Break-even trials"]
    table("The first call, in CPU time", header, waits)
    header = ["Task", f"Best of {TRIALS} staged trials", "Whole trials at that cost", "Their best"]
    table("Against whole trials", header, wholes)


def conditional(task) -> None:
    whole = functools.partial(task.whole, stages=CONDITIONAL_STAGES)
    train = jax.jit(lambda options, numbers: whole(dict(options) | numbers), static_argnums=0)

    def objective(trial):
        value = float(train(*suggest(trial, CONDITIONAL_SPACE)))
        return value if math.isfinite(value) else math.inf

    def fun(params):
        options = {name: value for name, value in params.items() if isinstance(value, str)}
        return train(tuple(options.items()), {n: params[n] for n in params.keys() - options})

    contenders = {
        "`sweep`": functools.partial(with_sweep, fun, CONDITIONAL_SPACE, task.direction),
        "Optuna TPE": functools.partial(with_optuna, objective, task.direction),
    }
    rows = []
    for name, search in contenders.items():
        bests = [search(CONDITIONAL_TRIALS, seed)[0] for seed in CONDITIONAL_SEEDS]
        low, middle, high = np.percentile(bests, [25, 50, 75])
        rows.append([name, f"{middle:.4f}", f"{low:.4f} to {high:.4f}"])
    title = f"A conditional space: {CONDITIONAL_TRIALS} trials, {len(CONDITIONAL_SEEDS)} seeds"
    table(f"{title}. {task.name}", ["", "Median best", "Quartiles"], rows)


def run() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with enable_x64(False):
        makers = training.digits, training.breast_cancer
        early_stopping([make(score) for score in ("accuracy", "loss") for make in makers])
        conditional(training.digits("loss"))
