"""The entry points of the fast path."""

from jax import Array

from .records import CurveModel, Curves, Fits, Values


def refusal(model: CurveModel, example: Curves) -> str | None:
    """Say why the fast path cannot take a model, or return None."""
    raise NotImplementedError


def linear_parameters(model: CurveModel, example: Curves) -> tuple[int, ...]:
    """Return the indices of the parameters that are projected out, and so need no finite bounds."""
    raise NotImplementedError


class Fitter:
    """The table and the programs of one fit. `example` is any chunk of its curves."""

    def __init__(self, model: CurveModel, example: Curves, key: Array | None = None) -> None:
        raise NotImplementedError

    def fit(self, curves: Curves) -> Fits:
        """Fit any number of curves, NumPy in and out, on the default device. Threads may share it."""
        raise NotImplementedError


def fit_traced(model: CurveModel, curves: Curves, key: Array | None = None) -> Fits:
    """Fit curves under `jit` or `vmap`. The result has no derivatives."""
    raise NotImplementedError


def assess(model: CurveModel, curves: Curves, params: Values) -> Fits:
    """Return the results at `params`, (curves, n), that any solver found. It can be traced."""
    raise NotImplementedError


def profile_interval(
    model: CurveModel, curves: Curves, params: Values, index: int, level: float
) -> tuple[Values, Values]:
    """Return the lower and the upper ends of the profile-likelihood interval of a parameter."""
    raise NotImplementedError
