"""Depth-first branch and bound, as the local solver of a problem with integer variables.

Without convexity a relaxed local minimum bounds nothing, so this proves nothing either. It is a
short search of the integer points near a start, which `BasinSearch` repeats from many starts.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend import random
from ..._backend.control import when
from ..._backend.pool import Rows, row_at, select
from ..._engine.progress import Progress
from ..._engine.request import Request
from ..._engine.solver import Report
from ..._model.status import RUNNING, Status
from ..._model.task import Evaluation, Need, Task
from ..constrained.solution import report_run
from ..local.base import LocalSolver, LocalState, local_scale
from ..local.descents import choose_local, coincide, worth_going_on
from ..tree import Stack, Subproblem, is_whole, to_lattice
from . import tuning


class _Relaxation(Subproblem):
    """`x` is where its run starts, and `bound` the relaxed value of its parent."""

    x: Array


class _State(LocalState):
    """`x` is the best integer point of this search, and `run` the relaxation of `node`."""

    run: Any
    node: _Relaxation
    stack: Stack[_Relaxation]
    nodes_left: Array
    cutoff: Array
    settled: Array
    """Whether a relaxation converged at `x`."""
    multipliers: Array
    seed: Array


def _relaxed(task: Task, node: _Relaxation) -> Task:
    return task.replace(lower=node.lower, upper=node.upper, integer=None)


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
        return self.search(
            task, x, reach, seed, jnp.zeros(task.n, bool), jnp.inf, tuning.NODES_ALONE
        )

    def search(
        self, task: Task, x: Array, reach: Array, seed: Array, held: Array, cutoff: Any, nodes: Any
    ) -> _State:
        """Start at `x`, keep the `held` integers as they are, and look only below `cutoff`."""
        x = to_lattice(task, x)
        lower, upper = (jnp.where(held, x, to_lattice(task, b)) for b in (task.lower, task.upper))
        root = _Relaxation(lower, upper, jnp.array(-jnp.inf, task.dtype), x)
        run = self.inner.start(_relaxed(task, root), x, reach, seed)
        return _State(
            **{**LocalState.at(x), "trial": run.trial},
            run=run,
            node=root,
            stack=Stack.empty(Rows.like(root, tuning.WAITING_NODES)),
            nodes_left=jnp.asarray(nodes, jnp.int32),
            cutoff=jnp.asarray(cutoff, task.dtype),
            settled=jnp.array(False),
            multipliers=jnp.full(sum(task.constraint_counts), jnp.nan, task.dtype),
            seed=seed,
        )

    def checked(self, task: Task, state: _State) -> _State:
        return state.replace(run=self.inner.checked(_relaxed(task, state.node), state.run))

    def ask(self, task: Task, state: _State) -> Request:
        # A fractional point is paid for, but cannot be the answer.
        return Request(state.trial, self.need(task), eligible=is_whole(task, state.trial))

    def advance(self, task: Task, state: _State, found: Evaluation) -> _State:
        run = self.inner.advance(_relaxed(task, state.node), state.run, found)
        excess, own = task.excess(found.violation), task.excess(state.violation)
        better = ~state.started | (excess < own) | ((excess == own) & (found.fun < state.fun))
        better &= is_whole(task, found.x) & (found.fun < jnp.inf)
        moved = state.replace(
            x=found.x, fun=found.fun, violation=found.violation, settled=jnp.array(False)
        )
        over = ~worth_going_on(_relaxed(task, state.node), self.inner, run, -jnp.inf)
        over |= _will_split(task, state.run, run, _goal(task, state))
        state = select(better, moved, state).replace(run=run)
        state = when(over, lambda state: self._next_node(task, state), state)
        return state.replace(trial=state.run.trial)

    def _next_node(self, task: Task, state: _State) -> _State:
        """Go down into a child of the node just solved, or else back to one that waits."""
        run, node = state.run, state.node
        goal, feasible, whole = _goal(task, state), _is_feasible(task, run), is_whole(task, run.x)
        splits = feasible & (run.fun < goal) & ~whole
        seed = random.fold(state.seed, state.nodes_left)
        near, far = _children(task, node, run, seed)

        waiting = state.stack.pruned(goal)
        deeper, _ = state.stack.push(far, splits & (far.bound < jnp.inf))
        node, stack = select(splits, (near, deeper), (waiting.top, waiting.without(1)))

        arrived = whole & feasible & (run.status == Status.CONVERGED)
        # The end of a run stands for its trials, which may have gained by using up the tolerance.
        arrived &= (run.fun <= state.fun) | (~state.settled & coincide(task, run.x, state.x))
        duals = getattr(run, "multipliers", state.multipliers)
        end = {"x": run.x, "fun": run.fun, "violation": run.violation, "multipliers": duals}
        state = select(arrived, state.replace(**end, settled=jnp.array(True)), state)
        status = jnp.where(state.settled, Status.CONVERGED, Status.STALLED)
        status = jnp.where(state.started, status, Status.NO_FINITE_VALUE)
        # The limit never interrupts a dive, as only its end gives an integer point.
        going = splits | ((waiting.depth > 0) & (state.nodes_left > 0))
        reach = jnp.array(tuning.GLOBAL_REACH, task.dtype)
        following = self.inner.start(_relaxed(task, node), node.x, reach, seed)
        if getattr(run, "check", None) is not None:
            following = self.inner.checked(_relaxed(task, node), following)
        return state.replace(
            run=following,
            node=node,
            stack=stack,
            nodes_left=state.nodes_left - 1,
            status=jnp.where(going, RUNNING, status).astype(jnp.int32),
        )

    def report(self, task: Task, state: _State, progress: Progress) -> Report:
        return report_run(task, state, progress)


def _is_feasible(task: Task, at: LocalState) -> Array:
    return at.started & at.feasible(task)


def _goal(task: Task, state: _State) -> Array:
    """Return the value that a node must be below to be of use."""
    cutoff = jnp.minimum(state.cutoff, jnp.where(_is_feasible(task, state), state.fun, jnp.inf))
    return jnp.where(cutoff < jnp.inf, cutoff - task.eps**0.6 * jnp.abs(cutoff), jnp.inf)


def _will_split(task: Task, before: LocalState, run: LocalState, goal: Array) -> Array:
    """Whether a relaxation has all but come to rest between integers, so that more is wasted."""
    step = jnp.abs(run.x - before.x) / jnp.where(task.width > 0, local_scale(task, run.x), 1)
    resting = (run.nit > before.nit) & (before.nit > 0) & (jnp.max(step) < tuning.RESTING_STEP)
    fractional = jnp.max(jnp.abs(run.x - to_lattice(task, run.x))) > tuning.CLEARLY_FRACTIONAL
    return resting & fractional & _is_feasible(task, run) & (run.fun < goal)


def _children(
    task: Task, node: _Relaxation, run: Any, seed: Array
) -> tuple[_Relaxation, _Relaxation]:
    """Split on a variable that is far from whole. The first child is usually the nearer side."""
    distance = jnp.abs(run.x - to_lattice(task, run.x))
    draws = random.uniform(seed, (task.n + 1,), task.dtype)
    k = jnp.argmax(distance * (0.5 + draws[1:]))
    rises = row_at(run.x - jnp.floor(run.x), k) > 0.3 + 0.4 * draws[0]
    solved = node.replace(x=run.x, bound=run.fun)
    near, far = solved.split(k, run.x, down_first=~rises)

    # A point that is whole but for the solver's error needs one more run, with the integers fixed.
    almost = jnp.max(distance) < task.eps**0.4
    near = select(almost, solved.leaf(task, run.x), near)
    far = far.replace(bound=jnp.where(almost, jnp.inf, far.bound))
    inside = lambda child: child.replace(x=jnp.clip(child.x, child.lower, child.upper))
    return inside(near), inside(far)


def choose_branching(task: Task, local: LocalSolver | None, max_evals: int) -> LocalSolver:
    """Prepare a local solver as `choose_local` does, and make it respect any integers."""
    if task.integer is None:
        return choose_local(task, local, max_evals)
    return (local if isinstance(local, _Branching) else _Branching(local)).prepare(task, max_evals)
