"""All that is needed to write a solver. The manual's page on adding one shows a whole example."""

from ._backend import random
from ._backend.control import repeat_while, when
from ._backend.device import build_for
from ._backend.pool import Pool, put, row_at, select
from ._backend.record import Record, static
from ._engine.progress import Progress
from ._engine.request import BoxRequest, Request
from ._engine.solver import Phase, Report, Solver
from ._model.point import Point
from ._model.status import RUNNING, first_that_holds
from ._model.task import Evaluation, Need, Task

__all__ = [
    "RUNNING",
    "BoxRequest",
    "Evaluation",
    "Need",
    "Phase",
    "Point",
    "Pool",
    "Progress",
    "Record",
    "Report",
    "Request",
    "Solver",
    "Task",
    "build_for",
    "first_that_holds",
    "put",
    "random",
    "repeat_while",
    "row_at",
    "select",
    "static",
    "when",
]
