"""Depth-first branch and bound, as the local solver of a problem with integer variables.

Without convexity a relaxed local minimum bounds nothing, so this proves nothing either. It is a
short search of the integer points near a start, which `BasinSearch` repeats from many starts.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend import random
from ..._backend.pool import put, row_at, select
from ..._backend.record import Record
from ..._engine.loop import when
from ..._engine.progress import Progress
from ..._engine.solver import Report
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from ..constrained.solution import report_run
from ..local.base import LocalSolver, LocalState
from ..local.descents import choose_local, coincide, worth_going_on

# The most nodes that wait their turn. Any more are dropped.
_STACK = 24


class _Subproblem(Record):
    """A part of the box, the start of its relaxation, and the relaxed value of its parent."""

    lower: Array
    upper: Array
    x: Array
    bound: Array


class _State(LocalState):
    """`x` is the best integer point of this search, and `run` the relaxation of `node`."""

    run: Any
    node: _Subproblem
    stack: _Subproblem
    height: Array
    nodes_left: Array
    cutoff: Array
    settled: Array
    """Whether a relaxation converged at `x`."""
    multipliers: Array
    seed: Array


def to_lattice(task: Task, x: Array) -> Array:
    """Round the integer variables of some points of the box."""
    if task.integer is None:
        return x
    whole = jnp.round(x)
    return jnp.where(np.array(task.integer), jnp.where(whole == 0, 0, whole), x)  # Never -0.0.


def _relaxed(task: Task, node: _Subproblem) -> Task:
    return task.replace(lower=node.lower, upper=node.upper, integer=None)


def _is_whole(task: Task, x: Array) -> Array:
    return jnp.all(to_lattice(task, x) == x)


class _Branching(LocalSolver):
    """Solve relaxations with `inner`, and split the range of a variable that ends fractional."""

    inner: Any = None

    def supports(self, feature: str) -> bool:
        return True

    def prepare(self, task: Task, max_evals: int) -> Self:
        return self.replace(inner=choose_local(task.replace(integer=None), self.inner, max_evals))

    def need(self, task: Task) -> Need:
        return self.inner.need(task)  # type: ignore[no-any-return]

    def start(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        return self.search(task, x, reach, seed, jnp.zeros(task.n, bool), jnp.inf, 10_000)

    def search(
        self, task: Task, x: Array, reach: Array, seed: Array, held: Array, cutoff: Any, nodes: Any
    ) -> _State:
        """Start at `x`, keep the `held` integers as they are, and look only below `cutoff`."""
        x = to_lattice(task, x)
        lower, upper = (jnp.where(held, x, to_lattice(task, b)) for b in (task.lower, task.upper))
        root = _Subproblem(lower, upper, x, jnp.array(-jnp.inf, task.dtype))
        run = self.inner.start(_relaxed(task, root), x, reach, seed)
        return _State(
            **{**LocalState.at(x), "trial": run.trial},
            run=run,
            node=root,
            stack=jax.tree.map(lambda a: jnp.zeros((_STACK, *a.shape), a.dtype), root),
            height=jnp.int32(0),
            nodes_left=jnp.asarray(nodes, jnp.int32),
            cutoff=jnp.asarray(cutoff, task.dtype),
            settled=jnp.array(False),
            multipliers=jnp.full(sum(task.constraint_counts), jnp.nan, task.dtype),
            seed=seed,
        )

    def advance(self, task: Task, state: _State, progress: Progress) -> tuple[_State, Progress]:
        found, offered = progress.evaluate(task, state.trial, self.need(task))
        # A fractional point is paid for, but cannot be the answer.
        paid = offered.replace(x=progress.x, fun=progress.fun, violation=progress.violation)
        return self.tell(task, state, found), select(_is_whole(task, found.x), offered, paid)

    def tell(self, task: Task, state: _State, found: Evaluation) -> _State:
        run = self.inner.tell(_relaxed(task, state.node), state.run, found)
        excess, own = task.excess(found.violation), task.excess(state.violation)
        better = ~state.started | (excess < own) | ((excess == own) & (found.fun < state.fun))
        better &= _is_whole(task, found.x) & (found.fun < jnp.inf)
        moved = state.replace(
            x=found.x, fun=found.fun, violation=found.violation, settled=jnp.array(False)
        )
        state = select(better, moved, state).replace(run=run)
        over = ~worth_going_on(_relaxed(task, state.node), self.inner, run, -jnp.inf)
        state = when(task, over, lambda state: self._next_node(task, state), state)
        return state.replace(trial=state.run.trial)

    def _next_node(self, task: Task, state: _State) -> _State:
        """Go down into a child of the node just solved, or else back to one that waits."""
        run, node = state.run, state.node
        feasible = lambda at: at.started & (at.violation <= task.constraint_tol)
        cutoff = jnp.where(feasible(state), jnp.minimum(state.cutoff, state.fun), state.cutoff)
        goal = jnp.where(cutoff < jnp.inf, cutoff - task.eps**0.6 * jnp.abs(cutoff), jnp.inf)
        whole = _is_whole(task, run.x)
        splits = feasible(run) & (run.fun < goal) & ~whole
        seed = random.fold(state.seed, state.nodes_left)
        near, far = _children(task, node, run, seed)

        pushed = splits & (state.height < _STACK) & (far.bound < jnp.inf)
        stack = jax.tree.map(lambda a, row: put(a, state.height, row[None]), state.stack, far)
        index = jnp.arange(_STACK, dtype=jnp.int32)
        top = jnp.max(jnp.where((index < state.height) & (state.stack.bound < goal), index, -1))
        waiting = jax.tree.map(lambda a: row_at(a, jnp.maximum(top, 0)), state.stack)
        node = select(splits, near, waiting)

        arrived = whole & feasible(run) & (run.status == Status.CONVERGED)
        # The end of a run stands for its trials, which may have gained by using up the tolerance.
        arrived &= (run.fun <= state.fun) | (~state.settled & coincide(task, run.x, state.x))
        duals = getattr(run, "multipliers", state.multipliers)
        end = {"x": run.x, "fun": run.fun, "violation": run.violation, "multipliers": duals}
        state = select(arrived, state.replace(**end, settled=jnp.array(True)), state)
        status = jnp.where(state.settled, Status.CONVERGED, Status.STALLED)
        status = jnp.where(state.started, status, Status.NO_FINITE_VALUE)
        # The limit never interrupts a dive, as only its end gives an integer point.
        going = splits | ((top >= 0) & (state.nodes_left > 0))
        reach = jnp.array(0.1, task.dtype)
        return state.replace(
            run=self.inner.start(_relaxed(task, node), node.x, reach, seed),
            node=node,
            stack=select(pushed, stack, state.stack),
            height=jnp.where(splits, state.height + pushed, jnp.maximum(top, 0)),
            nodes_left=state.nodes_left - 1,
            status=jnp.where(going, RUNNING, status).astype(jnp.int32),
        )

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        return report_run(task, state, progress)


def _children(
    task: Task, node: _Subproblem, run: Any, seed: Array
) -> tuple[_Subproblem, _Subproblem]:
    """Split on a variable that is far from whole. The first child is usually the nearer side."""
    rounded = to_lattice(task, run.x)
    distance = jnp.abs(run.x - rounded)
    draws = random.uniform(seed, (task.n + 1,), task.dtype)
    chosen = jnp.arange(task.n) == jnp.argmax(distance * (0.5 + draws[1:]))
    below, above = jnp.floor(run.x), jnp.floor(run.x) + 1
    down = _Subproblem(node.lower, jnp.where(chosen, below, node.upper), run.x, run.fun)
    up = _Subproblem(jnp.where(chosen, above, node.lower), node.upper, run.x, run.fun)
    rises = jnp.sum(jnp.where(chosen, run.x - below, 0)) > 0.3 + 0.4 * draws[0]
    near, far = select(rises, up, down), select(rises, down, up)

    # A point that is whole but for the solver's error needs one more run, with the integers fixed.
    almost = jnp.max(distance) < task.eps**0.4
    lower, upper = (jnp.where(np.array(task.integer), rounded, b) for b in (node.lower, node.upper))
    near = select(almost, _Subproblem(lower, upper, rounded, run.fun), near)
    far = far.replace(bound=jnp.where(almost, jnp.inf, far.bound))
    inside = lambda child: child.replace(x=jnp.clip(child.x, child.lower, child.upper))
    return inside(near), inside(far)


def choose_branching(task: Task, local: LocalSolver | None, max_evals: int) -> LocalSolver:
    """Prepare a local solver as `choose_local` does, and make it respect any integers."""
    if task.integer is None:
        return choose_local(task, local, max_evals)
    return (local if isinstance(local, _Branching) else _Branching(local)).prepare(task, max_evals)
