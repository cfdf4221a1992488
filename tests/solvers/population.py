import functools

import globopt_jax as go

from .entry import Entry

_search = functools.partial(Entry, is_global=True, budget=200_000)

ENTRIES = [
    _search("differential_evolution", go.DifferentialEvolution(), integer=True),
    _search("cmaes", go.CMAES(polish=False), constrained=True, accuracy=1e-5),
    _search("simple_evolution", go.SimpleEvolution()),
    _search("annealing", go.SimulatedAnnealing()),
    _search("binary_ga", go.BinaryGA(polish=False), accuracy=1e-3),
    _search("real_ga", go.RealBiasedGA(polish=False), accuracy=1e-3),
]
