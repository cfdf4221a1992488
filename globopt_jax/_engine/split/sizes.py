"""All that the host must know of a solver in order to drive it, found by tracing it once."""

import dataclasses
import functools

import jax

from ..._backend.packing import Packing
from ..._backend.programs import Programs
from ..._model.outline import NeedsModel, outline
from ..._model.result import Result
from ..job import Job, State
from ..request import BoxRequest, Request
from ..run import Run
from ..solver import Solver
from .tables import TableSolver, bound_shapes


@dataclasses.dataclass(frozen=True)
class PhaseSizes:
    request: Packing[Request] | None
    """None for a phase that evaluates no points."""
    rare: bool


@dataclasses.dataclass(frozen=True)
class Sizes:
    state: Packing[State]
    result: Packing[Result]
    phases: tuple[PhaseSizes, ...]


def sizes_of(job: Job) -> Sizes | None:
    """Return the sizes of one instance, or None if its solver is to be compiled with the model."""
    if job.solver._takes_many_steps:
        return None
    if isinstance(job.solver, TableSolver):
        if (solver := bound_shapes(job.solver, job.task)) is None:
            return None
        job = job.replace(solver=solver)
    elif type(job.solver).bind is not Solver.bind:
        return None
    job = outlined(job)
    return Programs.of(job, "sizes", stored=True).fact("sizes", lambda: _measure(job))


def outlined(job: Job) -> Job:
    task, state = outline(job.task), job.state
    # A state of another problem keeps its layout, and so is refused.
    if state is not None and state.layout == job.task.layout:
        state = state.replace(layout=task.layout)
    return job.replace(task=task, state=state)


def _measure(job: Job) -> Sizes | None:
    rare: list[bool] = []
    try:
        state = first_state.eval_shape(job)
        job = job.replace(state=None)
        jax.eval_shape(lambda job: rare.extend(p.rare for p in Run.open(job).phases), job)
        requests = [request_of.eval_shape(which, job, state) for which in range(len(rare))]
        result = result_of.eval_shape(job, state)
    except NeedsModel:
        return None
    packings = (None if request is None else Packing.of(request) for request in requests)
    return Sizes(Packing.of(state), Packing.of(result), tuple(map(PhaseSizes, packings, rare)))


# The programs use these three too, and the jit spares them a second trace.
@functools.partial(jax.jit, inline=True)
def first_state(job: Job) -> State:
    return Run.open(job).start().replace(x0=None)


@functools.partial(jax.jit, inline=True)
def result_of(job: Job, state: State) -> Result:
    return Run.open(job).result(state)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def request_of(which: int, job: Job, state: State) -> Request | None:
    run = Run.open(job)
    ask = run.phases[which].ask
    request = None if ask is None else ask(run.task, state.method)
    if request is None or isinstance(request, BoxRequest):
        return None
    if type(request) is not Request:  # It evaluates the model in a way of its own.
        raise NeedsModel
    return request
