"""The schedule for many instances side by side: one flat loop, whatever the solver's phases.

Each pass serves the phase whose waiting lanes would fill most of its width.

- A phase that repeats takes several steps in all lanes, masked in those that do not wait for it.
- A phase that a run only passes through, such as screening a block of points, would leave most
  lanes idle. So the lanes that wait for it are gathered into a narrower array.
- Phases that evaluate nothing follow at the end of every pass.

No instance's path depends on the schedule.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.device import in_lanes
from .._backend.pool import is_pool, select, take
from .._backend.unroll import unrolled
from .._model.result import Result
from .job import Job, State
from .run import Run
from .solver import Solver
from .split.spread import PerLane, Spread
from .split.tables import TableSolver, alone

R = TypeVar("R")
T = TypeVar("T")

# A gathered phase is this many times narrower than the lanes.
_NARROWING = 4


class Lanes(Generic[R]):
    """The instances `job_of(row)`, one in each lane, for the rows of a pytree of arrays.

    Lanes that are not `occupied` take no step. `unroll` rewrites the code for fewer launches.
    Unless its states are `kept`, a single lane may take wider steps.
    """

    def __init__(
        self,
        job_of: Callable[[R], Job],
        rows: R,
        occupied: Array,
        unroll: bool = True,
        kept: bool = True,
    ) -> None:
        self._unroll, self._occupied = unroll, occupied
        bound, self._rows = _bound_once(job_of, rows, len(occupied))
        self._job_of = bound if kept or len(occupied) > 1 else lambda row: alone(bound(row))

    def start(self, resumed: Array | None = None, states: State | None = None) -> State:
        """Return the first states; in `resumed` lanes, those given."""
        if resumed is None:
            # Without the barrier XLA would compute what follows from constants, for every lane.
            first = self._each(lambda run, _: run.start(), self._rows, self._occupied)
            return lax.optimization_barrier(first)  # type: ignore[no-any-return]
        return self._each(Run.resume_or_start, self._rows, resumed, states)

    def unfinished(self, states: State) -> Array:
        return self._occupied & self._each(Run.unfinished, self._rows, states)

    def results(self, states: State) -> Result:
        """Return each lane's result so far."""
        return self._each(Run.result, self._rows, states)

    def advance(
        self,
        states: State,
        going: Callable[[Array, Array], Array] = lambda busy, steps: busy > 0,
        pause: ArrayLike | None = None,
    ) -> tuple[State, Array]:
        """Take steps while `going(busy lanes, steps so far)`, and also return how many.

        `pause` is a count of evaluations from which a lane takes no further step.
        """
        width = len(self._occupied)
        lengths: dict[int, int] = {}  # The steps of each phase that evaluates something.

        def is_due(which: int, run: Run, state: State, occupied: Array) -> Array:
            due = occupied & run.is_due(run.phases[which], state)
            return due if pause is None else due & (state.progress.nfev < pause)

        def dues(run: Run, state: State, occupied: Array) -> list[Array]:
            lengths.update((i, p.steps) for i, p in enumerate(run.phases) if p.ask is not None)
            return [is_due(i, run, state, occupied) for i in range(len(run.phases))]

        def survey(states: State) -> list[Array]:
            return self._each(dues, self._rows, states, self._occupied)

        def step(which: int, rows: R, occupied: Array, states: State) -> State:
            def one(run: Run, state: State, occupied: Array) -> State:
                return run.step(run.phases[which], state, is_due(which, run, state, occupied))

            return self._each(one, rows, states, occupied)

        waiting = survey(states)
        # Gathering would copy the pools.
        light = not any(map(is_pool, jax.tree.leaves(states, is_leaf=is_pool)))
        narrow = -(-width // _NARROWING) if light else width
        widths = np.array([width if lengths[i] > 1 else narrow for i in lengths], np.float32)
        changed: set[int] = set()

        def serve(which: int, states: State, waiting: list[Array]) -> tuple[State, Array]:
            everywhere = functools.partial(step, which, self._rows, self._occupied)
            if lengths[which] > 1:
                after = _repeat(everywhere, lengths[which], states, in_branch=len(lengths) > 1)
            elif narrow == width:
                after = everywhere(states)
            else:
                chosen = _first_set(waiting[which], narrow)
                part = take((self._rows, self._occupied, states), chosen)
                after = _put_back(states, chosen, part[2], step(which, *part))
            changed.update(_differences(states, after))
            return after, jnp.int32(lengths[which])

        def one_pass(carry: tuple[State, list[Array], Array]) -> tuple[State, list[Array], Array]:
            states, waiting, steps = carry
            counts = jnp.stack([jnp.sum(waiting[i], dtype=np.float32) for i in lengths])
            branches = [functools.partial(serve, which) for which in lengths]
            served, taken = lax.switch(jnp.argmax(counts / widths), branches, states, waiting)
            states = _copied(served, changed) if len(branches) > 1 else served
            for which in range(len(waiting)):
                if which not in lengths:
                    states = step(which, self._rows, self._occupied, states)
            return states, survey(states), steps + taken

        def test(carry: tuple[State, list[Array], Array]) -> Array:
            busy = functools.reduce(jnp.logical_or, carry[1])
            return going(jnp.sum(busy, dtype=jnp.int32), carry[2])

        states, _, steps = lax.while_loop(test, one_pass, (states, waiting, jnp.int32(0)))
        return states, steps

    def _each(self, fun: Callable[..., T], rows: R, *others: Any) -> T:
        """Apply `fun(run, ...)` in every lane."""
        one = lambda row, *own: fun(Run.open(self._job_of(row)), *own)
        with in_lanes():
            return jax.vmap(unrolled(one) if self._unroll else one)(rows, *others)


def _bound_once(
    job_of: Callable[[R], Job], rows: R, width: int
) -> tuple[Callable[[Any], Job], Any]:
    """Add a solver's tables to the rows. XLA would otherwise compute them again at every step."""

    def bound(row: R) -> Solver[Any] | None:
        job = job_of(row)
        return Run.open(job).solver if isinstance(job.solver, TableSolver) else None

    with in_lanes():
        solver = Spread.of(jax.tree.map(PerLane, rows), width).map(bound)
    if solver is None:
        return job_of, rows
    leaves, structure = jax.tree.flatten(solver, lambda node: isinstance(node, PerLane))

    def holding(row: tuple[R, dict[int, Array]]) -> Job:
        given, own = row
        filled = (own.get(i, leaf) for i, leaf in enumerate(leaves))
        return job_of(given).replace(solver=jax.tree.unflatten(structure, filled))

    return holding, (rows, {i: a.array for i, a in enumerate(leaves) if isinstance(a, PerLane)})


def _differences(before: State, after: State) -> list[int]:
    """Return the places, among its leaves, of the arrays of a state that a step has replaced."""
    pairs = zip(*map(jax.tree.leaves, (before, after)), strict=True)
    return [i for i, (old, new) in enumerate(pairs) if old is not new]


def _repeat(step: Callable[[State], State], count: int, states: State, in_branch: bool) -> State:
    """Take the steps of one pass, in a loop that carries only the arrays that they change."""
    closed = jax.make_jaxpr(step)(states)
    pairs = zip(closed.jaxpr.invars, closed.jaxpr.outvars, strict=True)
    changed = [i for i, (given, made) in enumerate(pairs) if given is not made]
    leaves, structure = jax.tree.flatten(states)

    def with_changes(own: list[Array]) -> State:
        replaced = dict(zip(changed, own, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])  # type: ignore[no-any-return]

    def own_part(states: State) -> list[Array]:
        return [jax.tree.leaves(states)[i] for i in changed]

    def body(_: Array, own: list[Array]) -> list[Array]:
        given = with_changes(
            lax.optimization_barrier(own_part(_copied(with_changes(own), changed)))
        )
        made = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(given))
        return [made[i] for i in changed]

    start = own_part(_copied(states, changed) if in_branch else states)
    return with_changes(lax.fori_loop(0, count, body, start))


def _copied(states: State, places: Collection[int]) -> State:
    """Copy some arrays of the states in a few launches.

    XLA copies each small array that enters or leaves a branch, or that a step still reads after
    it has computed the next value, in a launch of its own. These selects take the place of those
    copies, and fuse with each other. Pools it leaves in place.
    """
    always = states.progress.nfev >= 0
    leaves, structure = jax.tree.flatten(states)
    zeros = (jnp.zeros_like(a) if i in places else a for i, a in enumerate(leaves))
    return select(always, states, jax.tree.unflatten(structure, zeros))


def _first_set(flags: Array, size: int) -> Array:
    """Return the first `size` indices at which a flag is set, padded with the first of all."""
    place = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, size)
    padding = jnp.full(size, jnp.argmax(flags), jnp.int32)
    return padding.at[place].set(jnp.arange(len(flags), dtype=jnp.int32), mode="drop")


def _put_back(states: State, index: Array, before: State, after: State) -> State:
    """Write the arrays that a step has changed in the lanes at `index` into all the states."""
    place = jnp.full(len(states.progress.nfev), -1, jnp.int32)
    place = place.at[index].set(jnp.arange(len(index), dtype=jnp.int32))

    # As gathers these fuse with each other, where each scatter would be a launch of its own.
    def merge(whole: Array, old: Array, new: Array) -> Array:
        return whole if new is old else select(place >= 0, take(new, jnp.maximum(place, 0)), whole)

    return jax.tree.map(merge, states, before, after)  # type: ignore[no-any-return]
