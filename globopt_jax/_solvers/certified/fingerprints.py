"""A hash of a problem's functions, data and box, by which a search knows its own states."""

import contextlib
import zlib
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.task import Task
from ...interval._arithmetic.rounding import bits
from ...interval._programs.forms import Function
from ...interval._programs.graph import MAX_NODES, TooLargeError, ancestors
from ...interval._rules.terms import UnsupportedPrimitiveError
from .problem_graph import ProblemGraph
from .size import unrolled_nodes
from .sum_plans import SumDesign


def of_problem(task: Task, model: ProblemGraph) -> Array:
    # Stored states of format 1 hold the fingerprint of a graph in the first release's spelling.
    plain = ProblemGraph(task, special_powers=False) if model.graph.is_respelled else model
    return _hash(plain.functions, [array for array, _ in plain.graph.data])


def of_sum(task: Task, design: SumDesign) -> Array:
    """Stored states hold the hash of the unrolled sum, if it was short enough to be unrolled."""
    if not design.graph.is_new and unrolled_nodes(task) <= MAX_NODES:
        with contextlib.suppress(TooLargeError, UnsupportedPrimitiveError):
            return of_problem(task, ProblemGraph(task))
    summand = design.summand
    return _hash([summand.term], [*(array for array, _ in design.graph.data), *summand.rows])


def _hash(functions: Iterable[Function], arrays: Sequence[Array]) -> Array:
    nodes = ancestors(node for f in functions for node in (f.value, f.defined))
    code = sorted(node.operation.name if node.operation else repr(node.value) for node in nodes)
    data = bits(jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays]))
    multipliers = np.random.default_rng(0).integers(2**62, size=len(data)) | 1
    return jnp.sum((data ^ (data >> 32)) * multipliers) + zlib.crc32(" ".join(code).encode())
