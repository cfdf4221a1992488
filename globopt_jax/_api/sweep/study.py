"""`Study` and `sweep`."""

import contextlib
import dataclasses
import math
import numbers
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..._backend.warning import warn
from ..._engine.solver import Solver
from ..._engine.watch import check_time_limit, progress_bar, watching
from ..minimize import check_key
from . import views
from .bayes import Bayes
from .solver_sampler import SolverSampler
from .space import Codes, Parameter, Space, as_number
from .store import Row, Store, is_alive
from .vectorized import Vectorized

_MAX_BATCH = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One setting of the parameters, as it stood when it was read from its study.

    Attributes:
        number: Its place in the study, from 0.
        params: A value for each name in the space.
        value: The result; NaN if it failed, and None until it is told.
        state: "queued", "pending", "done" or "failed".
    """

    number: int
    params: dict[str, Any]
    value: float | None
    state: str
    _codes: Codes = dataclasses.field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        # The NaN of a failure would not equal itself.
        return self.number, self._codes, self.state, self.state == "done" and self.value


class Study:
    """A search for the parameters with the least value, by ask and tell.

    Results may be told in any order, in part, or as failures. No setting is proposed twice.

    Args:
        space: A dict of `Uniform`, `LogUniform`, `Integer` and `Choice`.
        solver: None is Bayesian optimization, meant for 50 to 500 trials and up to about 20
            parameters. Any derivative-free solver also serves. It proposes a batch and then waits
            for all of it. While it waits, and once it has stopped, the default fills in.
        key: A JAX random key. None is a fixed key. A stored study keeps the key it began with.
        path: An SQLite file, which is made if need be. Each `tell` is on disk when it returns, and
            a new `Study` on the path carries on. Processes on one machine may share it.

    Raises:
        ValueError: If the file is damaged or holds another space. It is left as it is.

    >>> import globopt_jax as go
    >>> study = go.Study({"x": go.Uniform(-2, 2), "sign": go.Choice(["+", "-"])})
    >>> for _ in range(10):
    ...     trials = study.ask(4)
    ...     values = [(t.params["x"] - 1) ** 2 + (t.params["sign"] == "+") for t in trials]
    ...     study.tell(trials, values)
    >>> round(study.best.params["x"], 1), study.best.params["sign"]
    (1.0, '-')
    """

    def __init__(
        self,
        space: Mapping[str, Parameter],
        solver: Solver | None = None,
        *,
        key: Array | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        self._space = Space(space)
        seed = _words(key)
        # Made before the file, so that a solver that does not suit leaves no file behind.
        self._sampler = None if solver is None else SolverSampler(self._space, solver, seed)
        self._store = None if path is None else Store(path, self._space.describe(), seed)
        if self._store is not None and self._store.seed != seed:
            seed = self._store.seed
            self._sampler = None if solver is None else SolverSampler(self._space, solver, seed)
        self._bayes = Bayes(self._space, seed)
        self._rows: dict[int, Row] = {}
        self._known: dict[Codes, Row] = {}
        self._revision = 0
        self._lock = threading.RLock()
        self._read()

    def ask(self, n: int = 1) -> list[Trial]:
        """Return up to `n` trials to run: first the queued ones, and any whose asker has died.

        There are fewer when a finite space runs out, or at the end of a solver's batch.
        """
        rows = self._hand_out(_as_count("n", n, 0, _MAX_BATCH), lanes=1)
        return [self._trial(row) for row in rows]

    def tell(self, trials: Trial | int | Iterable[Trial | int], values: Any) -> None:
        """Record the values of trials, given as such or by number. One trial takes one value.

        None, NaN or an infinity is a failure, which later proposals steer away from. If anything
        is wrong with the call, none of it is recorded.
        """
        listed = list(trials) if isinstance(trials, Iterable) else [trials]
        results = _as_values(values, len(listed))
        with self._editing() as changes:
            for trial, value in zip(listed, results, strict=True):
                row = self._row_of(trial)
                row = changes.get(row.number, row)
                if not row.told:
                    changes[row.number] = row.with_result(value)
                elif not np.array_equal(row.value, value, equal_nan=True):
                    raise ValueError(
                        f"Trial {row.number} was already told {row.value}, and now {value}. "
                        "Nothing in this call was recorded. Leave that trial out."
                    )

    def enqueue(self, params: Mapping[str, Any]) -> Trial:
        """Put a setting ahead of all proposals, unless the study has it already, and return it.

        If its value is known, tell the trial at once. The default learns from it, but no solver.
        """
        codes = self._space.codes(params)
        with self._editing() as changes:
            if codes not in self._known:
                changes[len(self._rows)] = Row(len(self._rows), codes, "queued")
        return self._trial(self._known[codes])

    def run(
        self,
        fun: Callable[[dict[str, Any]], Any],
        *,
        max_evals: int,
        batch_size: int | None = None,
        progress: bool | None = None,
        time_limit: float | None = None,
    ) -> Self:
        """Evaluate trials as `sweep` does, until the study has `max_evals` results.

        If `fun` raises, the results so far stay, and the rest of the batch is queued again.
        """
        max_evals, batch_size, seconds = _check_run(fun, max_evals, batch_size, time_limit)
        if batch_size is None:
            batch_size = 16 if self._sampler is None else min(self._sampler.batch_size, 32)
        evaluate = Vectorized(fun, self._space, batch_size)
        told = self._count_told()
        showing = progress_bar(progress, max_evals, min(told, max_evals), "trial")
        with showing as bar, watching(seconds) as watch:
            while told < max_evals and not watch.stopped:
                rows = self._hand_out(min(batch_size, max_evals - told), evaluate.lanes)
                if not rows:
                    break
                self._evaluate(evaluate, rows)
                before, told = told, self._count_told()
                bar.update(told - before)
        if watch.interrupted and told < max_evals:
            warn(f"The sweep was interrupted after {told} trials. To carry on, call study.run.")
        return self

    @property
    def space(self) -> dict[str, Parameter]:
        """The parameters, as they were given."""
        return dict(self._space.given)

    @property
    def trials(self) -> list[Trial]:
        """The trials that have been told, failures included, in order of number."""
        return [self._trial(row) for row in self._read() if row.told]

    @property
    def pending(self) -> list[Trial]:
        """The trials that are queued, or were asked for and have not been told."""
        return [self._trial(row) for row in self._read() if not row.told]

    @property
    def best(self) -> Trial:
        """The trial with the least value. Raises ValueError if none has succeeded."""
        rows = self._read()
        done = [row for row in rows if row.state == "done"]
        if not done:
            raise ValueError(
                f"There is no best trial, as none has succeeded: {views.census(rows)}."
            )
        return self._trial(min(done, key=lambda row: row.value))

    def to_dataframe(self) -> Any:
        """Return `trials` as a pandas table: a column for each parameter, `value` and `state`.

        A parameter that has one of those two names gets the prefix `params.`.
        """
        return views.as_data_frame(self._space, [row for row in self._read() if row.told])

    def __repr__(self) -> str:
        return views.as_text(self._space, self._read_if_possible())

    def _repr_html_(self) -> str:
        return views.as_html(self._space, self._read_if_possible())

    def _hand_out(self, count: int, lanes: int) -> list[Row]:
        """Mark trials as pending. New ones come in runs of `lanes` with the same static values."""
        holder = None if self._store is None else self._store.name
        with self._editing() as changes:
            rows = list(self._rows.values())
            holders = {row.holder for row in rows if row.holder is not None}
            dead = {name for name in holders if not is_alive(name)}
            ready = [row for row in rows if row.state == "queued" or row.holder in dead][:count]
            wanted = count - len(ready)
            new = None if self._sampler is None else self._sampler.propose(self._known, wanted)
            if new is None or not (new or ready):
                new = self._bayes.propose(rows, self._known, wanted, lanes)
            ready += [Row(len(rows) + i, codes, "queued") for i, codes in enumerate(new)]
            changes.update({r.number: r._replace(state="pending", holder=holder) for r in ready})
        return list(changes.values())

    def _evaluate(self, evaluate: Vectorized, rows: list[Row]) -> None:
        try:
            for part, values in evaluate(rows):
                self._settle(map(Row.with_result, part, _as_values(values, len(part))))
        except BaseException:
            self._settle(Row(row.number, row.codes, "queued") for row in rows)
            raise

    def _settle(self, rows: Iterable[Row]) -> None:
        """Store rows, except where the trial has a result already."""
        with self._editing() as changes:
            changes.update({row.number: row for row in rows if not self._rows[row.number].told})

    @contextlib.contextmanager
    def _editing(self, write: bool = True) -> Iterator[dict[int, Row]]:
        """Catch up with the file, and apply the rows put in the dict: all of them, or none."""
        changes: dict[int, Row] = {}
        with self._lock:
            if self._store is None:
                yield changes
                self._apply(changes.values())
                return
            with self._store.transaction(write, self._revision) as transaction:
                self._apply(transaction.since(self._revision))
                self._revision = transaction.revision
                yield changes
                transaction.write(changes.values())
            # In this order, an interrupt can only make the next call read the changes again.
            self._apply(changes.values())
            self._revision = transaction.revision

    def _apply(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self._rows[row.number] = self._known[row.codes] = row

    def _read(self) -> list[Row]:
        with self._editing(write=False):
            return list(self._rows.values())

    def _read_if_possible(self) -> list[Row]:
        with contextlib.suppress(OSError, ValueError):
            return self._read()
        return list(self._rows.values())

    def _count_told(self) -> int:
        return sum(row.told for row in self._read())

    def _trial(self, row: Row) -> Trial:
        value = row.value if row.told else None
        return Trial(row.number, self._space.params(row.codes), value, row.state, row.codes)

    def _row_of(self, trial: Any) -> Row:
        if not isinstance(trial, Trial | numbers.Integral):
            raise TypeError(f"tell takes trials from ask, or their numbers, not {trial!r}.")
        row = self._rows.get(trial.number if isinstance(trial, Trial) else int(trial))
        if row is None or (isinstance(trial, Trial) and trial._codes != row.codes):
            raise ValueError(
                f"This study has no trial {trial!r}. To add a result from elsewhere, tell the "
                "trial that enqueue(params) returns."
            )
        return row


def sweep(
    fun: Callable[[dict[str, Any]], Any],
    space: Mapping[str, Parameter],
    solver: Solver | None = None,
    *,
    max_evals: int,
    batch_size: int | None = None,
    key: Array | None = None,
    path: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Study:
    """Minimize `fun(params)` over a space, evaluating a batch of trials at a time under `vmap`.

    This is `Study(space, solver, key=key, path=path).run(fun, ...)`. `fun` is written in JAX and
    returns one number; NaN marks a failed trial. A static parameter reaches it as a Python value,
    and trials are grouped so that each setting of those compiles once. The rest are traced scalars.

    Args:
        max_evals: The number of results at which to stop, counting those already at `path`. A
            finite space may run out sooner.
        batch_size: The trials proposed between looks at the results. The default is 16, or a
            solver's own batch up to 32. With static parameters they run in up to four groups.
            Larger batches use an accelerator better and learn less per trial. A new value
            recompiles.
        progress: Whether to show a bar. None shows one in a terminal or notebook, on a long run.
        time_limit: The seconds after which no further batch begins. Ctrl-C has the same effect,
            with a warning, and a second Ctrl-C raises.

    >>> import jax.numpy as jnp, globopt_jax as go
    >>> space = {"rate": go.LogUniform(1e-5, 1), "layers": go.Integer(1, 3, static=True)}
    >>> def loss(params):
    ...     return (jnp.log10(params["rate"]) + 2) ** 2 + abs(jnp.ones(params["layers"]).sum() - 2)
    >>> best = go.sweep(loss, space, max_evals=64).best.params
    >>> round(best["rate"], 3), best["layers"]
    (0.01, 2)
    """
    _check_run(fun, max_evals, batch_size, time_limit)  # Before a file is made.
    return Study(space, solver, key=key, path=path).run(
        fun, max_evals=max_evals, batch_size=batch_size, progress=progress, time_limit=time_limit
    )


def _check_run(
    fun: Any, max_evals: Any, batch_size: Any, time_limit: Any
) -> tuple[int, int | None, float]:
    if not callable(fun):
        raise TypeError(f"fun must be a function of a dict of parameters, not {fun!r}.")
    if batch_size is not None:
        batch_size = _as_count("batch_size", batch_size, 1, _MAX_BATCH)
    return _as_count("max_evals", max_evals, 1, math.inf), batch_size, check_time_limit(time_limit)


def _words(key: Any) -> list[int]:
    key = check_key(key)
    words = np.asarray(key if key.dtype == np.uint32 else jax.random.key_data(key))
    if words.ndim != 1:
        raise ValueError("A study takes one key, not an array of them.")
    return words[-2:].tolist()  # type: ignore[no-any-return]


def _as_count(name: str, value: Any, least: int, most: float) -> int:
    number = as_number(value)
    if number is None or not least <= number <= most or number % 1 != 0:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {limits}, not {value!r}.")
    return int(number)


def _as_values(values: Any, count: int) -> list[float]:
    """Return one float for each trial, with NaN for a failure."""
    try:
        array = np.asarray(list(values) if isinstance(values, Iterator) else values)
        if array.dtype.kind in "USc":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"values must be real numbers, or None for a failure: {values!r}."
        ) from None
    if array.size != count or array.squeeze().ndim > 1:
        raise ValueError(
            f"tell got {count} trials and values of shape {array.shape}. Give one value for each, "
            "with None for a failure. Nothing was recorded."
        )
    return np.where(np.isfinite(array), array, np.nan).ravel().tolist()  # type: ignore[no-any-return]
