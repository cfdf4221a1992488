"""Hyperparameter search: spaces, studies and sweeps."""

from .row import Trial
from .space import Choice, Integer, LogUniform, Uniform
from .staged import Staged
from .study import Study, sweep

__all__ = ["Choice", "Integer", "LogUniform", "Staged", "Study", "Trial", "Uniform", "sweep"]
