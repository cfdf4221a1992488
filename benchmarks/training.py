"""Small networks to tune, on data sets that ship with scikit-learn."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets
from sklearn.preprocessing import StandardScaler

import globopt_jax as go

STAGES = 27
SPACE = {
    "rate": go.LogUniform(1e-4, 10),
    "momentum": go.Uniform(0, 0.99),
    "decay": go.LogUniform(1e-6, 1),
    "scale": go.LogUniform(1e-2, 10),
    "noise": go.Uniform(0, 1),
}
CONDITIONAL_SPACE = {
    "rate": go.LogUniform(1e-4, 10),
    "optimizer": go.Choice(["sgd", "adam", "rmsprop"]),
    "momentum": go.Uniform(0, 0.99, when={"optimizer": ["sgd"]}),
    "b1": go.Uniform(0, 0.99, when={"optimizer": ["adam"]}),
    "memory": go.LogUniform(2, 1000, when={"optimizer": ["adam", "rmsprop"]}),
    "regularizer": go.Choice(["none", "decay", "noise"]),
    "decay": go.LogUniform(1e-6, 1, when={"regularizer": ["decay"]}),
    "noise": go.Uniform(0, 1, when={"regularizer": ["noise"]}),
}


@dataclasses.dataclass(frozen=True)
class Task:
    """One hidden layer. A stage is an epoch, and its value is measured on a held-out third."""

    name: str
    init: Callable
    advance: Callable
    direction: str

    def whole(self, params, stages=STAGES):
        epoch = lambda state, _: self.advance(params, state)
        return jax.lax.scan(epoch, self.init(params), length=stages)[1][-1]


def _optimizer(params):
    kind, rate = params.get("optimizer", "sgd"), params["rate"]
    if kind == "sgd":
        rule = optax.sgd(rate, params["momentum"])
    elif kind == "adam":
        rule = optax.adam(rate, params["b1"], 1 - 1 / params["memory"])
    else:
        rule = optax.rmsprop(rate, 1 - 1 / params["memory"])
    return optax.chain(optax.add_decayed_weights(params.get("decay", 0.0)), rule)


def _task(name, load, score, width, minibatch):
    x, y = load(return_X_y=True)
    rng = np.random.default_rng(0)
    held, kept = np.split(rng.permutation(len(x)), [len(x) // 3])
    x = StandardScaler().fit(x[kept]).transform(x).astype(np.float32)
    batches = kept[: len(kept) // minibatch * minibatch].reshape(-1, minibatch)
    targets = np.eye(y.max() + 1, dtype=np.float32)[y]
    jitter = jnp.asarray(rng.standard_normal((61, minibatch, x.shape[1]), np.float32))
    shapes = (x.shape[1], width), (width, y.max() + 1)
    normals = [rng.standard_normal(shape, np.float32) / shape[0] ** 0.5 for shape in shapes]
    train, test = jax.device_put(((x[batches], targets[batches]), (x[held], targets[held])))

    def logits(weights, x):
        (w1, b1), (w2, b2) = weights
        return jax.nn.relu(x @ w1 + b1) @ w2 + b2

    def loss(weights, x, y):
        return optax.softmax_cross_entropy(logits(weights, x), y).mean()

    def init(params):
        scale = params.get("scale", 1.0)
        weights = [(scale * jnp.asarray(w), jnp.zeros(w.shape[1])) for w in normals]
        return weights, _optimizer(params).init(weights), 0

    def advance(params, state):
        def step(carry, batch):
            (weights, memory), (x, y, draw) = carry, batch
            noise = jitter[draw % len(jitter)]
            slope = jax.grad(loss)(weights, x + params.get("noise", 0.0) * noise, y)
            updates, memory = _optimizer(params).update(slope, memory, weights)
            return (optax.apply_updates(weights, updates), memory), None

        *carry, epoch = state
        data = (*train, jnp.arange(len(batches)) + epoch)
        (weights, memory), _ = jax.lax.scan(step, tuple(carry), data)
        value = loss(weights, *test)
        if score == "accuracy":
            right = logits(weights, test[0]).argmax(axis=1) == y[held]
            value = jnp.where(jnp.isfinite(value), right.mean(), jnp.nan)
        return (weights, memory, epoch + 1), value

    return Task(
        f"{name}, {score}", init, advance, "maximize" if score == "accuracy" else "minimize"
    )


def digits(score="loss"):
    """Handwritten digits of Alpaydin and Kaynak (1998)."""
    return _task("Digits", datasets.load_digits, score, width=16, minibatch=64)


def breast_cancer(score="loss"):
    """The Wisconsin diagnostic data of Wolberg, Street and Mangasarian (1995)."""
    return _task("Breast cancer", datasets.load_breast_cancer, score, width=16, minibatch=32)
