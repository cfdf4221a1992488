"""Runs that were stored when `BasinSearch` was the default for differential equations too."""

import contextlib
import os
from pathlib import Path

from .._engine.job import State
from .._engine.solver import Solver
from .._engine.storage import archive
from .._engine.storage.states import SavedState
from .._solvers.default.basin_search import BasinSearch
from .._solvers.multistart.trajectories import TrajectorySearch


def former_default(
    chosen: Solver, checkpoint: object, state: State | SavedState | None = None
) -> Solver | None:
    """Return the solver that is to resume a stored run, if it is not the `chosen` one."""
    if not isinstance(chosen, TrajectorySearch):
        return None
    # The oldest states name no solver.
    is_former = state is not None and TrajectorySearch.__name__ not in state.key
    if isinstance(checkpoint, str | os.PathLike):
        for file in Path(checkpoint).expanduser().glob("run-*.npz"):
            with contextlib.suppress(OSError, archive.Damaged):
                stored = archive.read(file)[0]["identity"].get("the solver")
                is_former |= stored == f"the default, {BasinSearch.__name__}"
    return BasinSearch() if is_former else None
