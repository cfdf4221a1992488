"""Global optimization in JAX, for thousands of problems at once."""

from . import evaluation, extend, interval, plot, problems
from ._api.batch import minimize_batch
from ._api.covariance import covariance
from ._api.fit import Fit, fit
from ._api.minimize import minimize
from ._api.pareto import Front, is_efficient, pareto, proves_infeasible
from ._api.search import Search
from ._api.sweep import Choice, Integer, LogUniform, Staged, Study, Trial, Uniform, sweep
from ._backend.sobol import sobol
from ._engine.storage.saving import load, save
from ._model.blackbox import blackbox
from ._model.problem import LeastSquares, Problem
from ._model.result import History, Minima, Multipliers, Result
from ._model.status import Status
from ._solvers.certified import IntervalSearch
from ._solvers.constrained import FDIPA, SQP
from ._solvers.cutting import Ellipsoid, IntegerEllipsoid, Kelley
from ._solvers.default.basin_search import BasinSearch
from ._solvers.local import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    Barrier,
    Bidirectional,
    Broyden,
    ConjugateGradient,
    GoldenSection,
    LevenbergMarquardt,
    Newton,
    Optax,
    Partan,
    Penalty,
    RandomDirections,
    SteepestDescent,
    max_composition,
)
from ._solvers.multistart import Multistart, Topographical
from ._solvers.partition import Direct, Shubert
from ._solvers.population import (
    CMAES,
    BinaryGA,
    DifferentialEvolution,
    RealBiasedGA,
    SimpleEvolution,
    SimulatedAnnealing,
)

__all__ = [
    "BFGS",
    "CMAES",
    "DFP",
    "FDIPA",
    "LBFGS",
    "SQP",
    "SR1",
    "Barrier",
    "BasinSearch",
    "Bidirectional",
    "BinaryGA",
    "Broyden",
    "Choice",
    "ConjugateGradient",
    "DifferentialEvolution",
    "Direct",
    "Ellipsoid",
    "Fit",
    "Front",
    "GoldenSection",
    "History",
    "Integer",
    "IntegerEllipsoid",
    "IntervalSearch",
    "Kelley",
    "LeastSquares",
    "LevenbergMarquardt",
    "LogUniform",
    "Minima",
    "Multipliers",
    "Multistart",
    "Newton",
    "Optax",
    "Partan",
    "Penalty",
    "Problem",
    "RandomDirections",
    "RealBiasedGA",
    "Result",
    "Search",
    "Shubert",
    "SimpleEvolution",
    "SimulatedAnnealing",
    "Staged",
    "Status",
    "SteepestDescent",
    "Study",
    "Topographical",
    "Trial",
    "Uniform",
    "blackbox",
    "covariance",
    "evaluation",
    "extend",
    "fit",
    "interval",
    "is_efficient",
    "load",
    "max_composition",
    "minimize",
    "minimize_batch",
    "pareto",
    "plot",
    "problems",
    "proves_infeasible",
    "save",
    "sobol",
    "sweep",
]
