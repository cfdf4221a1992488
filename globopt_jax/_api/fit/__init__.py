"""`fit`: one model, fitted globally to every curve of an array."""

from .entry import fit
from .result import Fit

__all__ = ["Fit", "fit"]
