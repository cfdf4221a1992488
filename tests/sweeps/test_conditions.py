import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import globopt_jax as go

from .test_study import drive

NESTED = {
    "momentum": go.Uniform(0, 1, when={"style": ["heavy", "nesterov"]}),
    "style": go.Choice(["plain", "heavy", "nesterov"], when={"optimizer": ["sgd"]}),
    "optimizer": go.Choice(["sgd", "adam"]),
    "dropout": go.Choice([0.0, 0.5]),
    "period": go.Integer(1, 9, when={"dropout": 0.5, "optimizer": "adam"}),
}


def expected_names(params):
    present = {
        "style": params["optimizer"] == "sgd",
        "momentum": params.get("style") in ("heavy", "nesterov"),
        "period": (params["dropout"], params["optimizer"]) == (0.5, "adam"),
    }
    return {"optimizer", "dropout", *(name for name in present if present[name])}


def nested_loss(params):
    assert set(params) == expected_names(params)
    heavy = params.get("style") == "heavy"
    return (params.get("momentum", 0) - 0.8) ** 2 + 0.1 * params.get("period", 1 - heavy)


@pytest.mark.parametrize("solver", [None, go.DifferentialEvolution()], ids=["default", "solver"])
def test_absent_parameters_are_left_out(solver):
    study = drive(go.Study(NESTED, solver), nested_loss, 20, 5)
    assert len({tuple(trial.params.items()) for trial in study.trials}) == len(study.trials)
    assert study.best.params["style"] == "heavy" and study.best.value < 1e-3
    absent = ["momentum" not in trial.params for trial in study.trials]
    assert study.to_dataframe()["momentum"].isna().tolist() == absent
    assert "heavy" in repr(study)


def test_each_branch_is_a_program_of_its_own():
    traced = []

    def loss(params):
        traced.append((params["optimizer"], params.get("style"), params["dropout"]))
        return nested_loss(params)

    study = go.sweep(loss, NESTED, max_evals=64)
    assert len(traced) == len(set(traced)) <= 8
    for trial in study.trials:
        assert trial.value == pytest.approx(nested_loss(trial.params))


def test_a_finite_conditional_space_runs_out():
    space = {"kind": go.Choice(["a", "b", None]), "k": go.Integer(1, 4, when={"kind": ["a", "b"]})}
    assert len(drive(go.Study(space), lambda params: params.get("k", 0), 5, 4).trials) == 9


def test_the_best_branch_is_found_though_it_is_hardest_to_tune():
    space = {
        "kind": go.Choice(["sgd", "adam", "rms"]),
        "rate": go.LogUniform(1e-5, 1),
        "momentum": go.Uniform(0, 0.99, when={"kind": ["sgd"]}),
    }

    def loss(p):
        if p["kind"] == "sgd":
            return (math.log10(p["rate"]) + 1) ** 2 + 8 * (p["momentum"] - 0.9) ** 2
        return 0.2 + 0.3 * (math.log10(p["rate"]) + 3) ** 2

    for key in map(jax.random.key, range(5)):
        assert drive(go.Study(space, key=key), loss, 20, 4).best.value < 0.05


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"m": go.Uniform(0, 1, when={"opt": ["sgd"]})}, "'m' names 'opt', which is not in the"),
        ({"m": go.Uniform(0, 1, when={"period": [1]})}, "'period', which is not a Choice"),
        ({"m": go.Uniform(0, 1, when={"optimizer": ["SGD"]})}, r"'m' lists \['SGD'\].*'adam'"),
        ({"m": go.Uniform(0, 1, when={"optimizer": []})}, "one or more"),
        ({"m": go.Choice([1], when={"m": [1]})}, "cycle: 'm' -> 'm'"),
        ({"optimizer": go.Choice(["sgd", "adam"], when={"style": "plain"})}, "cycle: .*'style'"),
        ({"m": go.Uniform(0, 1, when={"style": "plain", "optimizer": "adam"})}, "'m' can never"),
    ],
)
def test_a_space_that_cannot_be_valid_is_refused(space, message):
    with pytest.raises(ValueError, match=message):
        go.Study(NESTED | space)


def test_bad_calls_name_the_condition():
    with pytest.raises(TypeError, match="when maps the name"):
        go.Uniform(0, 1, when="sgd")
    study, adam = go.Study(NESTED), {"optimizer": "adam", "dropout": 0.0}
    assert study.enqueue(adam).params == adam
    for params in (adam | {"momentum": 0.5}, adam | {"dropout": 0.5}):
        with pytest.raises(ValueError, match="whose `when` holds"):
            study.enqueue(params)
    with pytest.raises(KeyError, match="'momentum' is absent"):
        study.run(lambda params: jnp.sin(params["momentum"]), max_evals=4)


def test_importance_matches_known_effects():
    space = {name: go.Uniform(0, 1) for name in "abc"} | {"kind": go.Choice(["u", "v"])}
    space["d"] = go.Uniform(0, 1, when={"kind": ["u"]})
    loss = lambda p: 2 * p["a"] + p["b"] + (p.get("d", 0.5) - 0.5)
    study, rng = go.Study(space), np.random.default_rng(0)
    with pytest.raises(ValueError, match="different values"):
        study.importance()
    for a, b, c, d, coin in rng.random((120, 5)):
        params = {"a": a, "b": b, "c": c} | ({"kind": "u", "d": d} if coin < 0.5 else {"kind": "v"})
        study.tell(study.enqueue(params), loss(params))
    # The variances are 4, 1 and, for half the trials, 1. Drawing the kind again changes d's too.
    exact = {"a": 4, "b": 1, "c": 0, "d": 0.5, "kind": 0.25}
    shares = {name: effect / sum(exact.values()) for name, effect in exact.items()}
    assert study.importance() == pytest.approx(shares, abs=0.04)
