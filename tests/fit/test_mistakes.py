"""A wrong name, shape or bound gets an error that names it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import globopt_jax as go

from .common import BOUNDS, CUBE, T, decay

LABELLED = xr.DataArray(CUBE.T, {"time": T}, ("time", "column", "row"))
PAIR = {"s0": (0, 1), "floor": (0, 1)}


def with_bound(**entries):
    return {"bounds": BOUNDS | entries}


MISTAKES = [
    ({"bounds": ([0, 0, 0], [1, 1, 1])}, "bounds must be a dict"),
    ({"bounds": PAIR | {"tao": (1, 2)}}, "names 'tao'.*Did you mean 'tau'"),
    ({"bounds": PAIR}, r"takes \['tau'\], which neither bounds nor known"),
    ({"bounds": {"s0": 1, "tau": (2, 2), "floor": 0}}, "fixes every parameter"),
    (with_bound(tau=(5, 1)), r"bounds\['tau'\] = \(5, 1\) is crossed"),
    (with_bound(tau=(np.nan, 1)), r"bounds\['tau'\].*holds NaN"),
    (with_bound(tau=np.inf), r"bounds\['tau'\] fixes it at inf"),
    (with_bound(tau=(1, 2, 3)), r"bounds\['tau'\] must be a pair"),
    (with_bound(tau=go.Integer(1, 3)), r"bounds\['tau'\] must be a pair"),
    (with_bound(tau="12"), r"bounds\['tau'\] must be a pair"),
    (with_bound(tau=("a", 2)), r"bounds\['tau'\] must hold numbers"),
    (with_bound(tau=([1, 1], [2, 2, 2])), r"ends of bounds\['tau'\] have the shapes"),
    (with_bound(tau=(np.ones((30, 30)), 5)), "at most 256"),
    (with_bound(tau=(1, None)), "finite bounds on 'tau'"),
    ({"solver": go.IntervalSearch()}, "A proof .* needs bounds on 's0', 'floor'"),
    ({"solver": go.BasinSearch()}, r"x\['s0'\]"),
    ({"solver": "lm"}, "solver must be a solver"),
    ({"known": {"tau": 3}}, "'tau' is both in bounds and in known"),
    ({"known": {"b1": 3}}, "known names 'b1'"),
    ({"bounds": PAIR, "known": {"tau": np.ones(5)}}, r"known\['tau'\] has shape \(5,\).*\(3, 4\)"),
    ({"guess": {"tao": 3}}, "guess names 'tao'.*Did you mean 'tau'"),
    ({"guess": {"tau": np.ones((4, 3))}}, r"guess\['tau'\] has shape \(4, 3\)"),
    ({"guess": [1, 2, 3]}, "guess must be a dict"),
    ({"ordered": ["tau", "tao"]}, "ordered names 'tao'"),
    ({"ordered": "tau"}, "two or more names"),
    (with_bound(floor=(0, 1)) | {"ordered": ["tau", "floor"]}, "puts 'tau' below 'floor'"),
    ({"loss": "hubert"}, "Did you mean 'huber'"),
    ({"loss_scale": 0}, "loss_scale must be a positive number"),
    ({"axis": 3}, r"no axis 3. It has shape \(3, 4, 24\)"),
    ({"axis": "time"}, "no axis 'time'"),
    ({"axis": (2, -1)}, "distinct axes"),
    ({"y": CUBE.T}, r"returns shape \(24,\).*pass axis=0"),
    ({"y": LABELLED, "x": "time"}, "Pass axis='time'"),
    ({"y": LABELLED, "x": "t", "axis": "time"}, "no coordinate 't'"),
    ({"y": LABELLED.to_dataset(name="a")}, "y is a Dataset"),
    ({"x": T[:-1]}, r"given x of shape \(23,\).*a curve has shape \(24,\)"),
    ({"x": T[:2], "y": CUBE[..., :2]}, "2 samples, which cannot determine 3"),
    ({"y": 3.0}, "y is a single number"),
    ({"y": [[1, 2], [3]]}, "y has rows of unequal length"),
    ({"y": pd.DataFrame({"a": [1.0], "site": ["north"]})}, "y must hold numbers.*'north'"),
    ({"y": CUBE + 0j}, "y is complex, but the model returns real"),
    ({"sigma": np.ones((3, 4))}, r"sigma has shape \(3, 4\).*expand_dims"),
    ({"sigma": np.eye(24)}, "covariance matrix"),
    ({"sigma": np.arange(24)}, "sigma must be positive, but it is 0 at sample 0"),
    ({"mask": CUBE > 0}, "mask has shape .* set them to NaN"),
    ({"mask": np.ones((4, 3), bool)}, r"mask has shape \(4, 3\)"),
    ({"model": lambda t, s0, tau, floor: s0 * np.exp(-t / tau)}, "jnp.exp for np.exp"),
    ({"model": lambda t, s0, tau, floor: jnp.exp(1j * t)}, "complex values, but y is real"),
    ({"model": lambda t, s0, tau, floor: None}, "returned None"),
    ({"model": lambda t, *p: t}, r"names 's0', but the model takes \[\] by name"),
    ({"model": T}, "model must be a function"),
    ({"batch_size": 0}, "batch_size"),
    ({"key": 3}, "key must come from"),
    ({"retry": 3}, "retry must be the Fit"),
]


@pytest.mark.parametrize(("changes", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_a_mistake_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        go.fit(**{"model": decay, "x": T, "y": CUBE, "bounds": BOUNDS} | changes)
