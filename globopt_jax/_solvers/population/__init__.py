"""Methods that breed a population of points, and need no derivatives."""

from .annealing import SimulatedAnnealing
from .cmaes import CMAES
from .differential_evolution import DifferentialEvolution
from .genetic import BinaryGA, RealBiasedGA
from .simple_evolution import SimpleEvolution

__all__ = [
    "CMAES",
    "BinaryGA",
    "DifferentialEvolution",
    "RealBiasedGA",
    "SimpleEvolution",
    "SimulatedAnnealing",
]
