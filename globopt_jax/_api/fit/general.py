"""Fits by a general solver: one that the user names, or the default where the fast path refuses."""

import dataclasses
import os

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend.warning import warn
from ..._engine.solver import Solver
from ..._model.layout import is_traced
from ..._model.result import Result
from ..._model.status import Status
from ..._solvers import curves
from ..._solvers.certified import IntervalSearch
from ..._solvers.curves import Curves, Fits
from ..._solvers.curves.records import Values
from ..._solvers.default.basin_search import BasinSearch
from ..._solvers.multistart import Multistart
from ..batch import minimize_batch
from .arrays import module_for
from .rows import Rows
from .statement import Point, Statement, centre

# Two minima are distinct if they differ by this share of the box, and of the noise variance.
_DISTINCT = 1e-3


@dataclasses.dataclass(frozen=True)
class General:
    """A general solver at work on a fit."""

    statement: Statement
    solver: Solver | None
    key: Array
    max_evals: ArrayLike | None
    batch_size: int | None

    @property
    def proves(self) -> bool:
        return isinstance(self.solver, IntervalSearch)

    @property
    def name(self) -> str:
        if self.solver is not None:
            return type(self.solver).__name__
        if self._is_local:
            return "a descent from the guess"
        integrates = self.statement.model.function.trace.integrates
        return "the default solver" if integrates else BasinSearch.__name__

    @property
    def _is_local(self) -> bool:
        return self.solver is None and bool(self.statement.data.parameters.unbounded.any())

    def screened(self, chunk: Curves) -> Rows:
        """Return rows whose status tells of the curves that no solver could fit."""
        model = self.statement.model
        middle = np.broadcast_to(centre(model.lower, model.upper), (len(chunk), model.n))
        return Rows.of(curves.assess(model, chunk, middle), self.statement.data.parameters)

    def fit(
        self,
        chunk: Curves,
        first: Fits | None,
        *,
        devices: object = None,
        progress: bool | None = None,
        checkpoint: os.PathLike[str] | None = None,
        time_limit: float | None = None,
    ) -> Rows:
        """Fit some curves, eagerly or under a transform. A proof starts from the `first` fits."""
        statement, model = self.statement, self.statement.model
        # The logarithm of a bound is rounded, and a proof must cover the box exactly.
        scaled = not self.proves
        start = chunk.guess if first is None else first.params
        chunk = chunk.replace(guess=None)
        result = minimize_batch(
            statement.problem(scaled, squares=not self.proves),
            self.solver,
            args=(chunk,),
            in_axes=(chunk.axes,),
            x0=None if start is None else self._completed(start, scaled),
            # With one key for all, a curve's result does not depend on its place.
            key=module_for(self.key).broadcast_to(self.key, (len(chunk), *self.key.shape)),
            max_evals=self.max_evals,
            batch_size=self.batch_size,
            devices=devices,
            progress=progress,
            checkpoint=checkpoint,
            time_limit=time_limit,
        )
        xp = module_for(result)
        result = jax.tree.map(xp.asarray, result)
        params = xp.clip(statement.from_point(result.x, scaled), model.lower, model.upper)
        found = xp.isfinite(result.fun)
        # A proof that the time limit left unbegun still has its start.
        params = xp.where(found[:, None], params, np.nan if first is None else first.params)
        fits = curves.assess(model, chunk, params)
        invalid = (fits.status == Status.INVALID_INPUT) & (found | (fits.dof < 0))
        fits = fits.replace(
            status=xp.where(invalid, fits.status, result.status),
            rival=self._rival(result, fits, first),
        )
        return Rows.of(fits, statement.data.parameters).replace(
            lower_bound=xp.where(invalid, -np.inf, result.lower_bound),
            certified=result.certified & ~invalid,
        )

    def _completed(self, start: Values, scaled: bool) -> Point:
        """Put the middle of the box where a start has NaN."""
        statement, model = self.statement, self.statement.model
        xp = module_for(start, model)
        given, lower, upper = (
            statement.to_point(a, scaled) for a in (start, model.lower, model.upper)
        )
        complete = lambda a, low, high: xp.where(xp.isfinite(a), a, centre(low, high))
        return jax.tree.map(complete, given, lower, upper)  # type: ignore[no-any-return]

    def _rival(self, result: Result, fits: Fits, first: Fits | None) -> Values:
        """Take the rival from the minima that the solver kept, if it is one that looks for more."""
        model, xp = self.statement.model, module_for(result)
        if first is not None:
            # It stands unless the proof found a better basin, which then has that one as a rival.
            with np.errstate(all="ignore"):
                gain = (first.chi2 - fits.chi2) / self._noise(fits)
                moved = xp.abs(first.params - fits.params) > _DISTINCT * (model.upper - model.lower)
            return xp.where(moved.any(-1) & (gain > _DISTINCT), gain, first.rival)  # type: ignore[no-any-return]
        searches = isinstance(self.solver, BasinSearch | Multistart | None) and not self._is_local
        if not searches or result.minima.fun.shape[-1] < 2:
            return xp.full_like(fits.chi2, np.nan)  # type: ignore[no-any-return]
        with np.errstate(all="ignore"):
            return xp.maximum(result.minima.fun[:, 1] - result.fun, 0) / self._noise(fits)  # type: ignore[no-any-return]

    def _noise(self, fits: Fits) -> Values:
        """The variance of a weighted residual."""
        model, xp = self.statement.model, module_for(fits, self.statement.model)
        is_known = model.absolute_sigma | (model.loss == "poisson")
        return xp.where(is_known, 1, fits.chi2 / fits.dof.astype(fits.chi2.dtype))  # type: ignore[no-any-return]


def choose(general: General, example: Curves) -> tuple[str | None, bool]:
    """Describe the general solver, if one is needed, and say if the fast path gives it a start."""
    solver, model = general.solver, general.statement.model
    refusal = curves.refusal(model, example)
    if model.function.has_black_box:
        refusal = "the model is a black box"
    if solver is None and refusal is None:
        if general.max_evals is not None:
            warn("max_evals is ignored: it is for a solver, and the fast path sets its own effort.")
        return None, False
    _check_box(general.statement, example, solver, refusal or "")
    reason = f", because {refusal}" if solver is None else ""
    return general.name + reason, general.proves and refusal is None


def _check_box(statement: Statement, example: Curves, solver: Solver | None, refusal: str) -> None:
    """Refuse a box that a general solver cannot search, by the names of its open parameters."""
    model, names = statement.model, statement.data.parameters.free_names
    parameters, guess = statement.data.parameters, example.guess
    unbounded = parameters.unbounded[parameters.free]
    listed = lambda flags: ", ".join(repr(n) for n, flag in zip(names, flags, strict=True) if flag)
    if isinstance(solver, IntervalSearch) and unbounded.any():
        raise ValueError(
            f"A proof holds within a finite box, so it needs bounds on {listed(unbounded)}, even "
            "for a parameter that enters linearly. Give generous ones."
        )
    if solver is not None or not unbounded.any():
        return
    unguessed = unbounded.copy()
    if guess is not None:
        unguessed &= False if is_traced(guess) else np.isnan(guess).all(axis=0)
    linear = np.zeros(model.n, bool)
    if not model.function.has_black_box:
        linear[list(curves.linear_parameters(model, example))] = True
    if (unguessed & ~linear).any():
        raise ValueError(
            f"The fit needs finite bounds on {listed(unguessed & ~linear)}: only a parameter in "
            "which the model is seen to be linear can do without. Give a range, however generous, "
            "such as LogUniform(1e-3, 1e3). With a guess instead, the fit is a local one."
        )
    if not (unbounded & ~linear).any():
        is_box_traced = is_traced((model.lower, model.upper))
        advice = " Or give the bounds as Python or NumPy numbers." if is_box_traced else ""
        raise ValueError(
            f"This fit falls back on the general solver, because {refusal}. That solver needs "
            f"finite bounds on {listed(unbounded)}.{advice}"
        )
