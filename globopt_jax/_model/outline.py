"""A task without its model, so that a solver's compiled code serves every model of its sizes."""

from typing import NoReturn

import jax
import numpy as np
from jax.typing import ArrayLike

from .._backend.record import Record, static
from .layout import Layout
from .task import Task
from .tracing import Traced


class NeedsModel(Exception):
    """A solver looks into the problem's functions, so it must be compiled together with them."""


class StandIn(Record):
    """In the place of a `Traced` function: how many outputs it has, and no more."""

    size: ArrayLike
    fixed_shape: tuple[int, ...] | None = static()
    """None for residuals, whose number is no part of a solver's compiled code."""

    @property
    def shape(self) -> tuple[int, ...]:
        if self.fixed_shape is None:
            raise NeedsModel
        return self.fixed_shape

    def _refuse(self, *_: object) -> NoReturn:
        raise NeedsModel

    __call__ = _refuse
    consts = trace = has_black_box = has_loop = property(_refuse)


def outline(task: Task) -> Task:
    """Return the task with stand-ins for its functions, no data, and a flat vector for `x`."""

    def stand_in(function: Traced | None, residuals: bool = False) -> StandIn | None:
        if function is None:
            return None
        return StandIn(np.int32(function.size), None if residuals else function.shape)

    return task.replace(
        objective=stand_in(task.objective, task.least_squares),
        ineq=stand_in(task.ineq),
        eq=stand_in(task.eq),
        data=(),
        layout=flat_layout(task.n),
    )


def model_of(task: Task) -> Task:
    """Return the task without what only its solver reads."""
    return task.replace(x0=None, max_evals=None, target=None, constraint_tol=None)


def flat_layout(size: int) -> Layout:
    return Layout(jax.tree.structure(0), ((size,),))
