"""Kelley's cutting-plane method."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot
from ..._backend.record import Record, static
from ..._backend.simplex import Vertex, solve_lp
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._model.status import RUNNING, Status, first_that_holds
from ..._model.task import Evaluation, Task
from .domain_search import OPENING, DomainSearch, opening_point
from .equalities import drift
from .evidence import CuttingSolver, Evidence, slack
from .region import Region
from .tangents import tangents_at


class _State(Record):
    evidence: Evidence
    vertex: Array
    basis: Array
    domain: DomainSearch
    bound: Array
    status: Array
    nit: Array


class Kelley(CuttingSolver):
    """Kelley's cutting planes, for problems that you know to be convex.

    The tangents found so far make a linear program. Its value is a lower bound, and its solution
    is the next point. That ends in a few steps if the functions are piecewise linear or the
    minimum is a vertex. Otherwise the steps grow quickly with n, and `Ellipsoid` does better.

    Choosing this solver declares convexity. The statuses, the check of that declaration and the
    treatment of equalities are those of `Ellipsoid(convex=True)`.

    Args:
        capacity: How many tangents to keep; the slackest makes way for a new one. The default is
            `10 * n + 20`. A new value recompiles.
        atol, rtol: As for `Ellipsoid`.

    Reference: Moura (2008), chapter 2, after Kelley (1960).

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> t = jnp.linspace(0, 1, 11)
    >>> worst_error = lambda x: jnp.max(jnp.abs(x[0] + x[1] * t - t**2))
    >>> result = go.minimize(go.Problem(worst_error, [-5, -5], [5, 5]), go.Kelley())
    >>> [round(v, 3) for v in result.x.tolist()], round(float(result.lower_bound), 3)
    ([-0.125, 1.0], 0.125)
    """

    capacity: int | None = static(default=None)

    handles: ClassVar = frozenset({"ineq", "eq"})
    ranges: ClassVar = {**CuttingSolver.ranges, "capacity": (1, 100_000)}

    def default_max_evals(self, n: int) -> int:
        return 2_000 + 1_000 * n

    def prepare(self, task: Task, max_evals: int) -> Self:
        capacity, least = self.capacity or 10 * task.n + 20, 2 * task.n + 4
        if capacity < least:
            raise ValueError(
                f"Kelley needs a capacity of at least {least} for {task.n} variables, "
                f"not {capacity}."
            )
        return self.replace(capacity=capacity)

    def init(self, task: Task, seed: Array) -> _State:
        assert self.capacity is not None
        return _State(
            evidence=Evidence.none(task, self.capacity),
            vertex=task.x0,
            basis=jnp.full(task.n + 1, self.capacity, jnp.int32),
            domain=DomainSearch.start(task, seed),
            bound=jnp.array(-jnp.inf, task.dtype),
            status=jnp.int32(RUNNING),
            nit=jnp.int32(0),
        )

    def ask(self, task: Task, state: _State) -> Request:
        trial = state.domain.trial(state.vertex, Region.around(task.lower, task.upper), state.nit)
        trial = jnp.where(state.nit < OPENING, opening_point(task, state.nit), trial)
        return tangents_at(task, task.clip(trial))

    def tell(self, task: Task, state: _State, found: Evaluation, progress: Progress) -> _State:
        box, opening, trial = Region.around(task.lower, task.upper), state.nit < OPENING, found.x
        evidence, reading = state.evidence.read(task, found)
        gap = self.gap(evidence.fun)
        evidence = evidence.audited(task, reading, gap)

        faces = evidence.faces
        room = -faces.rise(state.vertex) - faces.lift(state.bound, slack(task))
        tight = jnp.any(jnp.arange(len(room))[:, None] == state.basis, axis=1)
        least = jnp.finfo(room.dtype).tiny
        staleness = jnp.where(tight, least, jnp.where(room > 0, room, 0) + least**0.5)
        urgency = reading.urgency(box, jnp.array(True))
        urgency = jnp.where((urgency > 0) & (reading.tangents.source == 0), jnp.inf, urgency)
        evidence = evidence.admit(reading, urgency, staleness, task.n + 1)

        solution, bound = _minimize_model(task, evidence, trial, state, gap)
        vertex = task.clip(trial + solution.x[:-1])
        moved = jnp.any(jnp.abs(vertex - state.vertex) > 4 * task.eps * jnp.abs(vertex))
        domain = state.domain.after(trial, reading.informative, opening | moved)
        closed = solution.infeasible | (evidence.feasible(task) & (evidence.fun - bound <= gap))
        status = first_that_holds(
            [
                (evidence.contradicted, Status.INVALID_INPUT),
                (state.nit < OPENING - 1, RUNNING),
                (closed, evidence.proved(task)),
                (domain.lost, Status.STALLED),
            ]
        )
        return _State(evidence, vertex, solution.basis, domain, bound, status, state.nit + 1)


def _minimize_model(
    task: Task, evidence: Evidence, origin: Array, state: _State, gap: Array
) -> tuple[Vertex, Array]:
    """Solve the program for a move from `origin` and a height over the best value."""
    faces, planes, bound = evidence.faces, evidence.equalities, state.bound
    normals = faces.normal.T
    known = evidence.fun < jnp.inf
    datum = jnp.where(known, evidence.fun, 0)
    limits = -faces.rise(origin) - faces.lift(datum, slack(task))
    lower, upper = task.lower - origin, task.upper - origin

    def highest(corner: Array) -> Array:
        heights = faces.scale * (dot(normals, corner) - limits)
        return jnp.max(jnp.where(faces.of_objective, heights, -jnp.inf))

    # The range of the height is kept small, as the bound loses a rounding of it.
    modelled = jnp.any(faces.of_objective)
    high = jnp.where(known, 0, highest(jnp.where(normals > 0, upper, lower)))
    low = highest(jnp.where(normals > 0, lower, upper))
    low = jnp.minimum(jnp.where(known, jnp.maximum(low, 2 * (bound - datum)), low), high)
    high += (high - low) + 1e3 * task.eps * jnp.abs(high)
    heights = jnp.where(faces.of_objective, -1 / faces.scale, 0)

    miss = dot(planes.normals, origin) - planes.offsets
    give = dot(jnp.abs(planes.normals), drift(task)) / 4
    level_rows = jnp.pad(jnp.concatenate([planes.normals, -planes.normals]), [(0, 0), (0, 1)])
    solution = solve_lp(
        jnp.eye(task.n + 1, dtype=task.dtype)[-1],
        jnp.concatenate([jnp.concatenate([normals, heights[:, None]], axis=1), level_rows]),
        jnp.concatenate([limits, give - miss, give + miss]),
        jnp.append(lower, jnp.where(modelled, low, 0)),
        jnp.append(upper, jnp.where(modelled, high, 0)),
        state.basis,
    )
    # The model can be exact, so a part of the gap is left for the rounding of the tangents.
    least = jnp.where(modelled | solution.infeasible, datum + solution.bound - gap / 10, -jnp.inf)
    return solution, jnp.minimum(jnp.maximum(bound, least), evidence.fun)
