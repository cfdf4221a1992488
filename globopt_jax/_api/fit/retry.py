"""Fit again only the curves that an earlier fit left unfinished."""

import jax
import numpy as np

from ..._engine.table import Table
from ..._model.status import Status
from ..batch.retry import UNFINISHED
from .data import Data
from .result import Fit
from .rows import Rows


def earlier_rows(earlier: object, data: Data) -> Rows:
    """Check that a fit is one of these curves, and return its rows."""
    if not isinstance(earlier, Fit):
        raise TypeError(f"retry must be the Fit of an earlier call, not {earlier!r:.80}.")
    there, here = (earlier.names, earlier.shape), (data.parameters.names, data.grid.batch)
    if there != here:
        raise ValueError(
            f"retry must be a fit of the same curves, but it has the parameters {there[0]} in maps "
            f"of shape {there[1]}, where this call has {here[0]} and {here[1]}."
        )
    return earlier._rows()


def unfinished(earlier: Rows) -> np.ndarray:
    return np.isin(earlier.status, (*UNFINISHED, Status.MASKED))


def keep_earlier(earlier: Rows, table: Table, wanted: np.ndarray) -> None:
    """Fill in the earlier rows, also where a second try was stopped short of the first."""
    was_begun = ~np.isnan(earlier.chi2)
    kept = ~wanted | (~table.finished & was_begun & ~(table.results.chi2 < earlier.chi2))
    table.write(kept, [column[kept] for column in jax.tree.leaves(earlier)])
