"""Global fits of one model to many curves, and their uncertainty."""

from .fitter import Fitter, assess, fit_traced, linear_parameters, profile_interval, refusal
from .losses import LOSSES
from .objective import loss, residuals
from .records import CurveModel, Curves, Fits

__all__ = [
    "LOSSES",
    "CurveModel",
    "Curves",
    "Fits",
    "Fitter",
    "assess",
    "fit_traced",
    "linear_parameters",
    "loss",
    "profile_interval",
    "refusal",
    "residuals",
]
