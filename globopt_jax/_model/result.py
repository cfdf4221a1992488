"""What every solver returns."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend.record import Record
from . import display
from .status import Status

_DETAILS = (
    "violation",
    "lower_bound",
    "certified",
    "nfev",
    "ngev",
    "nit",
    "at_minimum",
    "unexplored",
)
_DIFFERENCED = (
    "Some derivatives were replaced by finite differences, which are less accurate, since they "
    "were NaN at finite values or the model has only a reverse rule; ndiff counts them."
)


class Minima(Record):
    """Distinct minima, best first.

    Only the first `count` rows are filled; the rest hold NaN in `x` and inf in `fun`. `lower` and
    `upper` are boxes around the minima, from the solvers that enclose them.
    """

    x: Any
    fun: Array
    count: Array
    lower: Any = None
    upper: Any = None


class Multipliers(Record):
    """Lagrange multipliers: how fast the minimum falls as each constraint's 0 is raised.

    They make `fun + ineq @ g + eq @ h` stationary along every variable that is not on a bound. They
    are NaN unless a method that estimates them converged at `x`.
    """

    ineq: Array
    eq: Array


class History(Record):
    """How a run went: a row for about every 4% more evaluations, and one for its end.

    The minimum lies between `lower_bound` and `fun` in every row that is feasible. `seconds` is the
    time spent solving, without compilation.
    """

    nfev: Array
    fun: Array
    violation: Array
    lower_bound: Array
    seconds: Array


class Result(Record):
    """The outcome of a run. In a batch, every field has one more leading axis.

    Attributes:
        x, fun: The best point evaluated and its value. Feasible beats infeasible; NaN ranks last.
        violation: The largest constraint violation at `x`; 0 without constraints.
        status: A code of `Status`, which `message` explains.
        success: The status is OPTIMAL, CONVERGED or TARGET_REACHED, and `x` is feasible with a
            finite value.
        lower_bound: A bound on the global minimum, valid whatever the status, or -inf.
        certified: The gap was closed in outward-rounded arithmetic, with nothing assumed.
        nfev, ngev, nit: Points or boxes evaluated; those with derivatives; iterations.
        minima: The distinct minima found.
        multipliers: The `Multipliers` at `x`, or None without constraints.
        state: What `minimize(..., state=)` needs to resume, if `keep_state` asked for it.
        history: The `History`, if `minimize(..., history=True)` asked for it.
        ndiff: How many of the `ngev` evaluations used finite differences, because automatic
            differentiation gave NaN at a finite value, or has only a reverse rule for a Jacobian.
        at_minimum: A local run converged at `x`, or `x` is OPTIMAL, whatever ended the search.
            Where a budget cut the runs short, it says which rows are minima, though perhaps local.
        unexplored: The default solver's estimate of the share of the box from which a descent ends
            in a minimum that it has not seen. NaN for other solvers.
    """

    x: Any
    fun: Array
    violation: Array
    status: Array
    success: Array
    lower_bound: Array
    certified: Array
    nfev: Array
    ngev: Array
    nit: Array
    minima: Minima
    multipliers: Multipliers | None = None
    state: Any = None
    history: History | None = None
    ndiff: ArrayLike = 0
    at_minimum: ArrayLike = False
    unexplored: ArrayLike = np.nan

    @property
    def message(self) -> str:
        """The status in words. For a batch, a line for each status with its count."""
        codes = np.asarray(self.status)
        differenced = np.count_nonzero(self.ndiff)
        if codes.ndim == 0:
            return Status(int(codes)).message + (f" {_DIFFERENCED}" if differenced else "")
        lines = [f"{n} {s.name}: {s.message}" for s, n in _count_statuses(codes)]
        lines += [f"{differenced} of them: {_DIFFERENCED}"] if differenced else []
        return "\n".join(lines)

    def to_dataframe(self) -> Any:
        """Return a pandas table with a row for each instance, and a column for each variable."""
        batch = np.shape(self.status)
        table = display.columns("x", self.x, batch)
        for name in ("fun", "status", "success", *_DETAILS):
            table[name] = np.ravel(np.broadcast_to(getattr(self, name), batch))
        table["status"] = np.array([status.name for status in Status])[table["status"]]
        return display.data_frame(table).astype({"status": "category"})

    def _summary(self) -> tuple[str, dict[str, str]] | None:
        """Return a title and labelled lines, or None if the fields are not concrete."""
        if isinstance(self.status, jax.core.Tracer) or not hasattr(self.status, "__array__"):
            return None
        codes = np.asarray(self.status)
        names = ["x", "fun"] if codes.ndim else ["success", "x", "fun"]
        names += ["violation"] if self.multipliers is not None else []
        names += ["lower_bound", "certified"] if np.any(self.lower_bound > -np.inf) else []
        names += ["at_minimum"] if not np.all(self.success) else []
        names += ["unexplored"] if not np.all(np.isnan(self.unexplored)) else []
        rows = {name: display.show(getattr(self, name)) for name in names}
        counts: dict[str, ArrayLike] = {"nfev": self.nfev, "ngev": self.ngev, "nit": self.nit}
        counts |= {"ndiff": self.ndiff} if np.any(self.ndiff) else {}
        counts["minima"] = self.minima.count
        if codes.ndim == 0:
            status = {"status": f"{Status(int(codes)).name}. {self.message}"}
            return "Result", status | rows | {
                name: f"{np.asarray(n).item():,}" for name, n in counts.items()
            }
        title = f"Result of {codes.size:,} instances, {np.sum(self.success):,} successful"
        for name in rows.keys() & {"certified", "at_minimum"}:
            rows[name] = f"{np.sum(getattr(self, name)):,} of {codes.size:,}"
        for name, n in counts.items() if codes.size else ():
            rows[name] = f"mean {np.mean(np.asarray(n)):,.1f}, most {np.max(n):,}"
        statuses = {s.name: f"{n:,}. {s.message}" for s, n in _count_statuses(codes)}
        if differenced := np.count_nonzero(self.ndiff):
            statuses["differences"] = f"{differenced:,}. {_DIFFERENCED}"
        return title, statuses | rows

    def __repr__(self) -> str:
        if summary := self._summary():
            return display.as_text(*summary)
        return f"Result({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return display.as_html(*summary) if summary else None


def _count_statuses(codes: np.ndarray) -> list[tuple[Status, int]]:
    """Count each status that occurs, the most common first."""
    counts = np.bincount(codes.ravel())
    return [(Status(c), int(counts[c])) for c in np.argsort(-counts, kind="stable") if counts[c]]
