"""Methods that descend from one point."""

from .barrier import Barrier, max_composition
from .bfgs import BFGS
from .first_order import ConjugateGradient, Partan, RandomDirections, SteepestDescent
from .golden_section import GoldenSection
from .levenberg_marquardt import LevenbergMarquardt
from .newton import Bidirectional, Newton
from .optax import Optax
from .penalty import Penalty
from .quasi_newton import DFP, LBFGS, SR1, Broyden

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "Barrier",
    "Bidirectional",
    "Broyden",
    "ConjugateGradient",
    "GoldenSection",
    "LevenbergMarquardt",
    "Newton",
    "Optax",
    "Partan",
    "Penalty",
    "RandomDirections",
    "SteepestDescent",
    "max_composition",
]
