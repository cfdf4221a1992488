"""Hyperparameter search: spaces, studies and sweeps."""

from .space import Choice, Integer, LogUniform, Uniform
from .study import Study, Trial, sweep

__all__ = ["Choice", "Integer", "LogUniform", "Study", "Trial", "Uniform", "sweep"]
