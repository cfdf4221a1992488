"""Every zero of a square system in a box, by branching, propagation and Newton steps."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ..._backend.device import target_platform
from ..._backend.record import Record
from .._arithmetic.arithmetic import Interval, between, where
from .._arithmetic.platforms import beside_inputs
from .._programs import operations as ops
from .._programs.code import Routine
from .._programs.program import Program, assemble
from .._rules.function_graph import FunctionGraph
from .._rules.terms import is_traced
from . import contractors
from .clusters import Clusters
from .frontier import Boxes, Frontier, bisect, relative_widths

_WIDTH = 32
_MAX_ROWS = 10**7


class Roots(Record):
    """Boxes that together hold every zero, ordered by their first coordinate.

    Only the first `count` rows are filled; the rest hold NaN.

    Attributes:
        lower, upper: The boxes, one to a row.
        unique: The box is proved to hold exactly one zero. Otherwise it may hold none or several,
            as at a multiple zero, on the boundary, or where boxes had to be joined.
        complete: The search ended within its limits. If not, some boxes are wide. It is also false,
            with the whole box as the result, if the check against JAX fails under a transform.
    """

    lower: Any
    upper: Any
    unique: Array
    count: Array
    complete: Array


@beside_inputs
def roots(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    args: tuple = (),
    xtol: Any = None,
    max_roots: int = 64,
    max_evals: Any = 1_000_000,
    capacity: int = 2048,
) -> Roots:
    """Enclose every zero of `fun(x, *args)`, which has as many values as `x`, in a finite box.

    No zero is ever lost, whatever the limits, so a `count` of 0 proves that there is none. It
    works under `jit` and `vmap`. The method is that of Hansen and Sengupta (1981), with hull
    consistency.

    Args:
        xtol: Stop cutting a box at this share of the whole box's width. The default is 1e-9 in
            float64 and 1e-5 in float32.
        max_roots: The rows of the result. Beyond that, the nearest boxes are joined. Recompiles.
        max_evals: The most boxes to examine, rounded up to a multiple of 32.
        capacity: The most boxes that may wait to be examined. Recompiles.

    >>> import jax.numpy as jnp
    >>> from globopt_jax import interval
    >>> found = interval.roots(jnp.sin, -1.0, 7.0)
    >>> print(found.count, found.unique[:3], f"{found.lower[1]:.5f}")
    3 [ True  True  True] 3.14159
    """
    for name, size in {"max_roots": max_roots, "capacity": capacity}.items():
        if not isinstance(size, numbers.Integral) or not 1 <= size <= _MAX_ROWS:
            raise ValueError(f"{name} must be an integer from 1 to {_MAX_ROWS:,}, not {size!r}.")
    traced = FunctionGraph(fun, lower, upper, args if isinstance(args, tuple) else (args,))
    traced.require_square("roots")
    root = traced.box
    if not is_traced(root.lower) and not jnp.isfinite(root.upper - root.lower).all():
        raise ValueError("roots needs a finite box. Give finite bounds.")
    if xtol is None:
        xtol = 1e-9 if root.lower.dtype == jnp.float64 else 1e-5

    system, graph = traced.functions, traced.graph
    stepped, unique = contractors.newton_on_system(system)
    propagated = contractors.hull_consistency([(f, graph.zero) for f in system])
    nowhere = ops.negate(ops.all_of(graph, (f.defined for f in system)))
    box = contractors.void_if(contractors.intersection(stepped, propagated), nowhere)
    (program,) = assemble(graph, Routine(traced.variables, [*box, unique]))

    search = functools.partial(_search, max_roots=max_roots, capacity=capacity)
    run = sequential_vmap(search) if target_platform() == "cpu" else search
    found = run(program, root, jnp.asarray(xtol, root.lower.dtype), jnp.asarray(max_evals))
    if not traced.is_checked:
        found = _withdrawn_if(traced.contradicts_jax(), found, root)
    return found.replace(lower=traced.as_x(found.lower), upper=traced.as_x(found.upper))


def _withdrawn_if(faulty: Array, found: Roots, root: Interval) -> Roots:
    """Where nothing can be raised, a faulty enclosure gives the whole box, which loses no zero."""
    first = (jnp.arange(len(found.unique)) == 0)[:, None]
    ends = (jnp.where(first, end, jnp.nan) for end in (root.lower, root.upper))
    whole = Roots(*ends, unique=False, count=1, complete=False)  # type: ignore[misc, arg-type]
    return jax.tree.map(functools.partial(jnp.where, faulty), whole, found)  # type: ignore[no-any-return]


def _as_clusters(boxes: Boxes) -> Clusters:
    box = between(boxes.box.lower.T, boxes.box.upper.T)
    return Clusters(box, boxes.bound, box.lower, boxes.value)


@functools.partial(jax.jit, static_argnames=("max_roots", "capacity"))
def _search(
    program: Program, root: Interval, xtol: Array, max_evals: Array, max_roots: int, capacity: int
) -> Roots:
    reach = xtol * (root.upper - root.lower) + 16 * jnp.spacing(root.magnitude)
    bounded = jnp.all(jnp.isfinite(reach))

    def going(state: tuple[Frontier, Clusters, Array]) -> Array:
        frontier, _, spent = state
        return (frontier.count > 0) & (frontier.count <= capacity) & (spent < max_evals) & bounded

    def step(state: tuple[Frontier, Clusters, Array]) -> tuple[Frontier, Clusters, Array]:
        frontier, clusters, spent = state
        parents, frontier = frontier.pop(_WIDTH // 2, _WIDTH // 2)
        batch = bisect(parents, _WIDTH, jnp.int32(_WIDTH))
        # A Newton step may narrow a box that holds no zero, so only a box that was already
        # narrow when it was tested is kept.
        narrow = jnp.max(relative_widths(batch.box, root), axis=0) <= xtol
        box = program(batch.box)[:-1]
        gain = relative_widths(box, root)
        batch = batch.replace(box=box, gain=gain).only(~jnp.any(box.is_empty, axis=0))
        clusters = clusters.absorb(_as_clusters(batch.only(narrow)), reach)
        return frontier.push(batch.only(~narrow)), clusters, spent + _WIDTH

    zero = jnp.zeros(1, root.lower.dtype)
    whole = Boxes(root[:, None], relative_widths(root[:, None], root), zero, zero)
    frontier = Frontier.empty(root, capacity, _WIDTH).push(whole.only(~jnp.any(root.is_empty)))
    start = frontier, Clusters.empty(root, max_roots), jnp.zeros_like(max_evals)
    frontier, clusters, _ = lax.while_loop(going, step, start)
    clusters = frontier.fold(
        _WIDTH, lambda c, boxes, _: c.absorb(_as_clusters(boxes), reach), clusters
    )
    clusters = clusters.merged(reach)
    clusters = clusters.sorted_by(clusters.box.lower[:, 0])

    # Uniqueness needs room around the zero. A quarter of the reach keeps the boxes apart.
    box = clusters.box
    trial = between((box.lower - reach / 4).T, (box.upper + reach / 4).T)
    tested = program(where(clusters.used, trial, root[:, None]))
    narrowed = between(tested.lower[:-1].T, tested.upper[:-1].T)
    unique = clusters.used & (tested.lower[-1] > 0) & jnp.all(root.contains(narrowed), axis=1)
    box = where(unique[:, None], narrowed, box)
    return Roots(box.lower, box.upper, unique, jnp.sum(clusters.used), frontier.count == 0)
