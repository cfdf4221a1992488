"""A test problem with its known answer."""

import dataclasses
from typing import Any

import numpy as np

from .._model.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem, the `args` to solve it with, its global minimum and its minimizers, one to a row.

    `standard_errors` are the certified ones of a regression, and otherwise None.
    """

    name: str
    problem: Problem
    minimum: float
    minimizers: np.ndarray
    args: tuple[Any, ...] = ()
    standard_errors: np.ndarray | None = None

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.problem.lower)
