"""`Study` and `sweep`."""

import contextlib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
from jax import Array

from ..._backend.warning import warn
from ..._engine.solver import Solver
from ..._engine.storage.archive import as_path
from ..._engine.watch import check_time_limit, progress_bar, watching
from . import views
from .checks import as_count, as_metrics, as_seed, as_values, check_direction
from .devices import local_devices
from .dispatch import Dispatcher, Report
from .halving import Halving
from .importance import total_effects
from .kept_state import PyTree, unpack
from .ledger import Ledger, StoredLedger, admit
from .programs import Params, Signature, groups_in_batch
from .row import Row, Trial, as_trial
from .schedule import StagedRun, count_told, run_whole
from .solver_sampler import SolverSampler
from .space import Name, Parameter, Space
from .staged import Staged, TracedStages
from .store import Header, Store
from .stored_space import describe, restore

Direction = Literal["minimize", "maximize"]

_MAX_BATCH = 2**16
_USUAL_BATCH = 16
# With fewer lanes, fewer trials have begun by the time that the first ones show how curves end.
_STAGED_BATCH = 8
_LEAST_LANES = 4
_MAX_SOLVER_BATCH = 32


class Study:
    """A search for the parameters with the best value, by ask and tell.

    Results may be told in any order, in part, or as failures. No setting is proposed twice.

    Args:
        space: A dict of `Uniform`, `LogUniform`, `Integer` and `Choice`.
        solver: None is Bayesian optimization, meant for 50 to 500 trials and up to about 20
            parameters. Any derivative-free solver also serves. It proposes a batch and then waits
            for all of it. While it waits, and once it has stopped, the default fills in.
        direction: "minimize" or "maximize". None is that of a stored study, or else "minimize".
        min_stages: The stages that every trial runs before it can be pruned. It is judged again
            after 3, 9, ... times as many. None is 1, or a 27th of the stages of a `Staged` if that
            is more. The count of all stages turns pruning off.
        key: A JAX random key. None is a fixed key. A stored study keeps the key it began with.
        path: An SQLite file, which is made if need be. Each `tell` is on disk when it returns, and
            a new `Study` on the path carries on. Processes on one machine may share it. The space
            may have wider ranges and more options than the stored one.

    Raises:
        ValueError: If the file is damaged or its space or direction does not suit. It is left
            as it is.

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
        direction: Direction | None = None,
        min_stages: int | None = None,
        key: Array | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        checked, seed = Space(space), as_seed(key)
        check_direction(direction)
        min_stages = _as_min_stages(min_stages)
        if path is None:
            self._begin(checked, Ledger(), solver, seed, direction or "minimize", min_stages)
            return
        if solver is not None:  # One that does not suit must leave no file behind.
            SolverSampler(checked, solver, seed, 1)
        store = Store(path)
        header = admit(store, describe(checked), seed, direction)
        self._resume(checked, store, header, solver, min_stages)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        solver: Solver | None = None,
        *,
        min_stages: int | None = None,
    ) -> Self:
        """Open a stored study with the space, direction and key that its file holds.

        A file holds no code. So an option that is not plain data, such as a function, comes back
        as its name, and `run` then needs `Study(space, path=path)`.

        Raises:
            FileNotFoundError: If there is no file. None is made.
        """
        min_stages = _as_min_stages(min_stages)
        study, store = cls.__new__(cls), Store(path)
        header = store.check()
        study._resume(Space(restore(header["space"])), store, header, solver, min_stages)
        return study

    def _resume(
        self,
        space: Space,
        store: Store,
        header: Header,
        solver: Solver | None,
        min_stages: int | None,
    ) -> None:
        ledger = StoredLedger(store, header, space, describe(space))
        self._begin(space, ledger, solver, header["seed"], header["direction"], min_stages)
        ledger.read()

    def _begin(
        self,
        space: Space,
        ledger: Ledger,
        solver: Solver | None,
        seed: list[int],
        direction: str,
        min_stages: int | None,
    ) -> None:
        halving = Halving(space, 1 if direction == "minimize" else -1, min_stages)
        self._space, self._ledger, self._direction = space, ledger, direction
        self._dispatcher = Dispatcher(space, ledger, solver, seed, halving)
        self._staged: Staged | None = None

    def ask(self, n: int = 1) -> list[Trial]:
        """Return up to `n` trials to run: first the queued ones, and any whose asker has died.

        There are fewer when a finite space runs out, or at the end of a solver's batch.
        """
        return self._as_trials(self._dispatcher.hand_out(as_count("n", n, 0, _MAX_BATCH), lanes=1))

    def tell(
        self, trials: Trial | int | Iterable[Trial | int], values: Any, metrics: Any = None
    ) -> None:
        """Record the values of trials, given as such or by number. One trial takes one value.

        None, NaN or an infinity is a failure, which later proposals steer away from. A trial that
        `report` has pruned stays so, unless it ran to the end all the same. If anything is wrong
        with the call, none of it is recorded.

        Args:
            metrics: Further numbers to keep: a dict for each trial, or one dict with a number for
                each trial under each name.
        """
        listed = list(trials) if isinstance(trials, Iterable) else [trials]
        results = as_values(values, len(listed)), as_metrics(metrics, len(listed))
        with self._ledger.editing() as changes:
            for trial, value, extra in zip(listed, *results, strict=True):
                row = self._row_of(trial)
                row = changes.get(row.number, row)
                if not row.told:
                    row = row.ended(value)
                elif row.state == "pruned":
                    if math.isfinite(value):
                        whole = self._dispatcher.halving.is_at_last_stage(row, self._ledger.rows)
                        row = row.ended(value, "done" if whole else "pruned")
                elif not np.array_equal(row.value, value, equal_nan=True):
                    raise ValueError(
                        f"Trial {row.number} was already told {row.value}, and now {value}. "
                        "Nothing in this call was recorded. Leave that trial out."
                    )
                changes[row.number] = row.with_metrics(extra)

    def report(
        self, trial: Trial | int, stage: int, value: Any, metrics: Mapping[str, Any] | None = None
    ) -> bool:
        """Record a trial's value after a stage, and return whether it should go on.

        The rule is that of `Staged`. After False the trial is pruned, or has failed if the value
        was None, NaN or infinite, and it needs no `tell`. Otherwise `tell` its final value.

        Args:
            stage: Any count that ascends, such as the epoch or the step. Trials are compared after
                equal numbers of reports. A trial that starts again may repeat its stages.

        >>> import globopt_jax as go
        >>> study = go.Study({"rate": go.Uniform(0, 1)})
        >>> for _ in range(30):
        ...     (trial,) = study.ask()
        ...     for stage in range(20):
        ...         loss = abs(trial.params["rate"] - 0.3) + 1 / (1 + stage)
        ...         if not study.report(trial, stage, loss):
        ...             break
        ...     else:
        ...         study.tell(trial, loss)
        >>> round(study.best.params["rate"], 1), len(study.best.curve)
        (0.3, 20)
        """
        if isinstance(trial, Iterable):
            raise TypeError("report takes one trial at a time. Call it for each.")
        stage = as_count("stage", stage, 0, math.inf)
        (value,), (extra,) = as_values(value, 1), as_metrics(metrics, 1)
        with self._ledger.editing() as changes:
            row = self._row_of(trial)
            if row.state in ("done", "failed"):
                return False
            self._dispatcher.judge([Report(row.number, stage, value, extra)], changes, None)
        return not changes[row.number].told

    def enqueue(self, params: Mapping[str, Any]) -> Trial:
        """Put a setting ahead of all proposals, unless the study has it already, and return it.

        If its value is known, tell the trial at once. The default learns from it, but no solver.
        """
        codes = self._space.codes(params)
        with self._ledger.editing() as changes:
            row = self._ledger.known.get(codes)
            if row is None:
                number = len(self._ledger.rows)
                row = changes[number] = Row(number, codes, "queued")
        return as_trial(row, self._space)

    def run(
        self,
        fun: Callable[[Params], Any] | Staged,
        *,
        max_evals: int,
        batch_size: int | None = None,
        progress: bool | None = None,
        time_limit: float | None = None,
    ) -> Self:
        """Evaluate trials as `sweep` does, until the study has `max_evals` results.

        If `fun` raises, the results so far stay, and the unfinished trials are queued again.
        """
        max_evals, batch_size, seconds = _check_run(fun, max_evals, batch_size, time_limit)
        self._require_real_options()
        batch_size = batch_size or self._usual_batch(isinstance(fun, Staged))
        told = min(count_told(self._dispatcher), max_evals)
        with progress_bar(progress, max_evals, told, "trial") as bar, watching(seconds) as watch:
            limits = max_evals, batch_size, lambda: watch.stopped
            if isinstance(fun, Staged):
                self._staged, counts = fun, StagedRun(self._dispatcher, fun, *limits).rounds()
            else:
                counts = run_whole(self._dispatcher, fun, *limits)
            with contextlib.closing(counts):
                for count in counts:
                    bar.update(count)
        if watch.interrupted and (told := count_told(self._dispatcher)) < max_evals:
            warn(f"The sweep was interrupted after {told} trials. To carry on, call study.run.")
        return self

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Write a consistent copy of the study's file, replacing `path` all at once.

        SQLite does not run on the copy, so it may be on a network or in Google Drive.
        """
        if not isinstance(self._ledger, StoredLedger):
            raise ValueError("This study has no file to copy. Give it one with Study(..., path=).")
        self._ledger.store.copy_to(as_path("path", path))

    @property
    def space(self) -> dict[str, Parameter]:
        """The parameters, as they were given."""
        return dict(self._space.given)

    @property
    def direction(self) -> str:
        """Either "minimize" or "maximize"."""
        return self._direction

    @property
    def trials(self) -> list[Trial]:
        """The trials that have ended, failed and pruned ones included, in order of number."""
        return self._as_trials(row for row in self._ledger.read() if row.told)

    @property
    def pending(self) -> list[Trial]:
        """The trials that are queued, or were asked for and have not ended."""
        return self._as_trials(row for row in self._ledger.read() if not row.told)

    @property
    def best(self) -> Trial:
        """The best of the trials that ran to the end. Raises ValueError if there is none."""
        rows = self._ledger.read()
        if (best := self._dispatcher.best(rows)) is None:
            raise ValueError(
                f"There is no best trial, as none has succeeded: {views.census(rows)}."
            )
        return as_trial(best, self._space)

    @property
    def best_state(self) -> PyTree:
        """The final state of the best trial of a `Staged` sweep, such as its trained weights.

        A study's file keeps it too, up to 256 MiB, but none of its classes. Those come from the
        `Staged` that was last given to `run`. Without one, as after `Study.open`, a named tuple is
        of a new class, and any other class becomes an `OrderedDict` of its fields.
        """
        best, held = self.best, self._ledger.best
        if held is not None and held[0] == best.number:
            return held[1]
        if (packed := self._ledger.stored_state(best.number)) is None:
            raise ValueError(
                f"The study does not have the state of its best trial, number {best.number}. "
                "It keeps one only from a sweep of a Staged, and in a file only up to 256 MiB. "
                "Train again with study.best.params."
            )
        row = self._ledger.rows[best.number]
        if self._staged is None or row.outside is not None:
            return unpack(packed)
        return TracedStages(self._staged, Signature(self._space, row.codes)).adopt(unpack(packed))

    def importance(self) -> dict[str, float]:
        """Return how much each parameter matters, as shares that sum to 1, greatest first.

        They are total Sobol indices, over the whole space, of the model that guides the search.
        """
        rows = self._ledger.read()
        model = self._dispatcher.bayes.model(self._dispatcher.halving.outcomes(rows))
        if model is None:
            raise ValueError(
                f"Importance needs trials with different values, not {views.census(rows)}."
            )
        return total_effects(model, self._space)

    def to_dataframe(self) -> Any:
        """Return `trials` as a pandas table: the parameters, `value`, `state` and the metrics.

        If trials have curves, `stages` holds their lengths. An absent entry is missing data. A name
        that is already taken gets the prefix `params.` or `metrics.`.
        """
        return views.as_data_frame(list(self._space.given), self.trials)

    def __repr__(self) -> str:
        return views.as_text(self._summary())

    def _repr_html_(self) -> str:
        return views.as_html(self._summary())

    def _summary(self) -> views.Summary:
        with contextlib.suppress(OSError, ValueError):
            self._ledger.read()
        rows = list(self._ledger.rows.values())
        return views.summarize(self._space, rows, self._dispatcher.ranked(rows))

    def _usual_batch(self, staged: bool) -> int:
        sampler = self._dispatcher.sampler
        if sampler is not None:
            return min(sampler.batch_size, _MAX_SOLVER_BATCH)
        least = max(len(local_devices()), _LEAST_LANES) * groups_in_batch(self._space)
        return max(_STAGED_BATCH if staged else _USUAL_BATCH, least)

    def _require_real_options(self) -> None:
        for name, parameter in self._space.given.items():
            if named := [o for o in getattr(parameter, "options", ()) if isinstance(o, Name)]:
                raise ValueError(
                    f"The study's file holds only the names of the options {named} of {name!r}. To "
                    "run trials, open it with Study(space, path=...)."
                )

    def _as_trials(self, rows: Iterable[Row]) -> list[Trial]:
        return [as_trial(row, self._space) for row in rows]

    def _row_of(self, trial: object) -> Row:
        if not isinstance(trial, Trial | numbers.Integral):
            raise TypeError(f"A study takes trials from ask, or their numbers, not {trial!r}.")
        row = self._ledger.rows.get(trial.number if isinstance(trial, Trial) else int(trial))
        if row is None or (
            isinstance(trial, Trial) and trial._setting != as_trial(row, self._space)._setting
        ):
            raise ValueError(
                f"This study has no trial {trial!r}. To add a result from elsewhere, tell the "
                "trial that enqueue(params) returns."
            )
        return row


def sweep(
    fun: Callable[[Params], Any] | Staged,
    space: Mapping[str, Parameter],
    solver: Solver | None = None,
    *,
    max_evals: int,
    direction: Direction | None = None,
    min_stages: int | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    path: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Study:
    """Optimize `fun(params)` over a space, evaluating a batch of trials at a time under `vmap`.

    This is `Study(space, solver, ...).run(fun, ...)`, and `Study` describes its own options. `fun`
    is written in JAX and returns one number, or `(value, metrics)` with a dict of numbers; NaN
    marks a failed trial. A `Staged` in its place lets poor trials stop early. A static parameter
    reaches it as a Python value, and trials are grouped so that each setting of those compiles
    once. The rest are traced scalars. Each group is sharded over the local devices.

    Args:
        max_evals: The number of trials, counting pruned ones and those already at `path`. A
            finite space may run out sooner.
        batch_size: The trials proposed between looks at the results. With static parameters they
            run in up to four groups. The default is 16, or 8 for a `Staged`, and more if a group
            would have under 4 lanes or leave a device idle. With a solver it is that one's own
            batch, up to 32. Larger batches use an accelerator better and learn less per trial. A
            new value recompiles.
        progress: Whether to show a bar. None shows one in a terminal or notebook, on a long run.
        time_limit: The seconds after which no further trial begins. Ctrl-C has the same effect,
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
    study = Study(space, solver, direction=direction, min_stages=min_stages, key=key, path=path)
    return study.run(
        fun, max_evals=max_evals, batch_size=batch_size, progress=progress, time_limit=time_limit
    )


def _check_run(
    fun: Any, max_evals: Any, batch_size: Any, time_limit: Any
) -> tuple[int, int | None, float]:
    if not callable(fun) and not isinstance(fun, Staged):
        raise TypeError(
            f"fun must be a function of a dict of parameters, or a Staged, not {fun!r}."
        )
    if batch_size is not None:
        batch_size = as_count("batch_size", batch_size, 1, _MAX_BATCH)
    return as_count("max_evals", max_evals, 1, math.inf), batch_size, check_time_limit(time_limit)


def _as_min_stages(min_stages: object) -> int | None:
    return None if min_stages is None else as_count("min_stages", min_stages, 1, math.inf)
