"""Real sweeps of a small network, on data that ships with scikit-learn, against Optuna."""

import functools

import jax
import numpy as np
import optax
import optuna
from sklearn import datasets
from sklearn.preprocessing import StandardScaler

import globopt_jax as go
from globopt_jax._backend.compat import enable_x64

from .harness import duration, measure, table

TRIALS = 256
SEEDS = 10
STEPS, MINIBATCH = 100, 16
WIDTHS = [4, 8, 16, 32]
SPACE = {
    "rate": go.LogUniform(1e-4, 10),
    "decay": go.LogUniform(1e-6, 1),
    "momentum": go.Uniform(0, 0.99),
    "width": go.Choice(WIDTHS),
}


def training(x, y):
    """Return a compiled function from the four settings to the loss on a held-out third."""
    rng = np.random.default_rng(0)
    held, kept = np.split(rng.permutation(len(x)), [len(x) // 3])
    x = StandardScaler().fit(x[kept]).transform(x).astype(np.float32)
    batches = rng.choice(kept, (STEPS, MINIBATCH))
    inputs, classes = x.shape[1], y.max() + 1
    y = np.eye(classes, dtype=np.float32)[y]

    def loss(weights, x, y):
        (w1, b1), (w2, b2) = weights
        return optax.softmax_cross_entropy(jax.nn.relu(x @ w1 + b1) @ w2 + b2, y).mean()

    def layer(rows, columns):
        normal = np.random.default_rng(rows).standard_normal((rows, columns), np.float32)
        return normal / rows**0.5, np.zeros(columns, np.float32)

    @functools.partial(jax.jit, static_argnames="width")
    def train(rate, decay, momentum, width):
        optimizer = optax.chain(optax.add_decayed_weights(decay), optax.sgd(rate, momentum))

        def step(carry, batch):
            weights, state = carry
            updates, state = optimizer.update(jax.grad(loss)(weights, *batch), state, weights)
            return (optax.apply_updates(weights, updates), state), None

        weights = layer(inputs, width), layer(width, classes)
        start = weights, optimizer.init(weights)
        (weights, _), _ = jax.lax.scan(step, start, (x[batches], y[batches]))
        return loss(weights, x[held], y[held])

    return train


def with_sweep(train, seed):
    key = jax.random.key(seed)
    study = go.sweep(lambda p: train(**p), SPACE, max_evals=TRIALS, key=key, progress=False)
    return study.best.value


def with_optuna(sampler, train, seed):
    def objective(trial):
        value = train(
            rate=trial.suggest_float("rate", 1e-4, 10, log=True),
            decay=trial.suggest_float("decay", 1e-6, 1, log=True),
            momentum=trial.suggest_float("momentum", 0, 0.99),
            width=trial.suggest_categorical("width", WIDTHS),
        )
        # Optuna ignores a trial that returns NaN, but learns to avoid one that returns inf.
        return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))

    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(objective, n_trials=TRIALS)
    return study.best_value


def bare(train, seed):
    """The training alone, as `sweep` runs it: eight trials to a call."""
    rates = np.full(8, 0.1, np.float32)
    calls = range(TRIALS // len(rates))
    return np.min([_eight(train, WIDTHS[i % len(WIDTHS)], rates) for i in calls])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _eight(train, width, rates):
    return jax.vmap(lambda rate: train(rate, rate / 100, rate, width))(rates)


def compare_on(title, load):
    train = training(*load(return_X_y=True))
    contenders = {
        "`sweep`": with_sweep,
        "Optuna TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
        "Optuna random search": functools.partial(with_optuna, optuna.samplers.RandomSampler),
        "Bare training": bare,
    }
    rows, ours = [], None
    for name, search in contenders.items():
        jax.clear_caches()
        first = measure(lambda search=search: search(train, SEEDS), 1, compiles=False, repeats=1)
        work = lambda search=search: [search(train, seed) for seed in range(SEEDS)]
        timing = measure(work, SEEDS, compiles=False, repeats=1)
        ours = ours or timing
        low, median, high = np.percentile(timing.output, [25, 50, 75])
        losses = ["", ""] if search is bare else [f"{median:.4f}", f"{low:.4f} to {high:.4f}"]
        times = map(duration, [timing.cpu, timing.wall, first.wall])
        rows.append([name, *losses, *times, f"{timing.wall / ours.wall:.3g}"])
    header = ["", "Median best loss", "Quartiles", "CPU", "Wall", "First call", "Wall / ours"]
    table(f"A sweep of {TRIALS} trials on {title}, over {SEEDS} seeds, in float32", header, rows)


def run() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with enable_x64(False):
        compare_on("handwritten digits", datasets.load_digits)
        compare_on("the Wisconsin breast cancer data", datasets.load_breast_cancer)
