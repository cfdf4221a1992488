"""One model and one cube for most tests of the interface, so that they share compiled code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import globopt_jax as go

T = np.arange(10.0, 250, 10)
BOUNDS = {"s0": (0, None), "tau": go.LogUniform(5, 500), "floor": (None, None)}
BOX = {"s0": (0, 500), "tau": (5, 500), "floor": (-50, 50)}


def decay(t, s0, tau, floor):
    return s0 * jnp.exp(-t / tau) + floor


def decays(shape, seed=0, noise=2.0):
    """Return whole-numbered curves, which every dtype from uint8 up holds exactly."""
    rng = np.random.default_rng(seed)
    s0, tau = rng.uniform(120, 200, (*shape, 1)), rng.uniform(30, 90, (*shape, 1))
    return np.round(s0 * np.exp(-T / tau) + 15 + rng.normal(0, noise, (*shape, len(T))))


CUBE = decays((3, 4))
CUBE.flags.writeable = False


def fit(y=CUBE, x=T, bounds=BOUNDS, **options):
    return go.fit(decay, x, y, bounds, **options)


@functools.cache
def clean():
    return fit()


def by_scipy(y, x=T, **options):
    """Return `curve_fit`'s parameters and covariance for one curve."""
    model = lambda t, s0, tau, floor: s0 * np.exp(-t / tau) + floor
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "method": "trf", "jac": "3-point"}
    return scipy.optimize.curve_fit(model, x, y, [150, 50, 10], **tight, **options)


def vector(by_name):
    return np.stack([np.asarray(by_name[name]) for name in BOUNDS], axis=-1)


def assert_same(found, wanted, rtol=0.0):
    for name in ("params", "stderr", "covariance", "chi2", "dof", "status", "at_bound"):
        pairs = (jax.tree.leaves(getattr(one, name)) for one in (found, wanted))
        for a, b in zip(*pairs, strict=True):
            np.testing.assert_allclose(np.ravel(a), np.ravel(b), rtol, err_msg=name)


def picked(result, index):
    return jax.tree.map(lambda a: a[index], result)
