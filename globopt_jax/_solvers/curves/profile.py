"""Intervals by profile likelihood, for many curves at once.

An end is where the cost, minimized over the other parameters, has risen by the square of a
quantile. The root of the rise is nearly linear in the parameter, so secant steps soon find it
(Bates and Watts, 1988).
"""

import statistics

import numpy as np

from ..._backend.record import Record
from ..._engine.blocks import Host
from .problem import Problem
from .records import Values
from .samples import Batch

_MOST_ROUNDS, _STEPS = 60, 300
# An end is found once the root of the rise is within this share of the quantile.
_TOLERANCE = 1e-4
# Until the end is bracketed, the distance grows by at most this factor. Short steps keep to the
# basin of the fit, but an open range needs long ones.
_GROWTH, _LATE_GROWTH, _EARLY_ROUNDS = 2, 10, 12


class _Bracket(Record):
    """Distances from the fit on either side of an end, and the roots of the rise at them."""

    inner: np.ndarray
    inner_root: np.ndarray
    outer: np.ndarray
    outer_root: np.ndarray
    params: np.ndarray


def student_quantile(level: float, dof: int) -> float:
    """Return the t for which Student's distribution holds `level` between -t and t."""
    if dof < 1:
        return np.inf
    # With t = sqrt(dof) * tan(angle), the angle has the density cos(angle) ** (dof - 1).
    angles = np.linspace(0, min(np.pi / 2, 10 / dof**0.5), 4097)
    mass = np.cumsum([0, *np.cos((angles[1:] + angles[:-1]) / 2) ** (dof - 1)])
    return float(dof**0.5 * np.tan(np.interp(level * mass[-1], mass, angles)))


def profile(
    problem: Problem, batch: Batch, params: np.ndarray, where: np.ndarray, index: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends for one parameter. One that the data do not set is the bound."""
    appraisal = problem.appraise(Host(), batch, params, where)
    where = where & np.isfinite(appraisal.cost)
    loss = problem.form.loss
    if loss == "poisson" or (loss == "squared" and problem.absolute_sigma):
        quantiles = np.full(len(where), statistics.NormalDist().inv_cdf((1 + level) / 2))
    else:
        dofs, which = np.unique(batch.samples.used - problem.form.n, return_inverse=True)
        quantiles = np.array([student_quantile(level, int(dof)) for dof in dofs])[which]
    rise = quantiles**2 * appraisal.variance
    first = quantiles * np.sqrt(appraisal.covariance[:, index, index])
    low, high = (
        np.where(
            where,
            _end(problem, batch, params, where, index, side, appraisal.cost, rise, first),
            np.nan,
        )
        for side in (-1, 1)
    )
    return low.astype(params.dtype), high.astype(params.dtype)


def _end(
    problem: Problem,
    batch: Batch,
    params: np.ndarray,
    where: np.ndarray,
    index: int,
    side: int,
    cost: Values,
    rise: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    """Search on one side, from the distance `first`, for where the cost is higher by `rise`.

    Distances are on the parameter's own scale, since an end may lie decades below the fit.
    """
    run, fitted = Host(), params[:, index].astype(float)
    edge = float((problem.lower if side < 0 else problem.upper)[index])
    centre, bound, is_logarithmic = fitted, edge, problem.space.logarithmic[index]
    if is_logarithmic:
        centre, bound, first = np.log(fitted), np.log(edge), first / fitted

    def at(distance: np.ndarray) -> np.ndarray:
        place = centre + side * distance
        return np.where(distance < room, np.exp(place) if is_logarithmic else place, edge)

    room = np.abs(bound - centre)
    fallback = np.where(room < np.inf, room, np.abs(centre) + (centre == 0))
    distance = np.where(first < room, first / 2, fallback / 8)
    zeros = np.zeros(len(where))
    bracket = _Bracket(zeros, zeros, zeros + np.inf, zeros + np.inf, params)
    ends = np.where(rise > 0, edge, fitted)
    going = where & (rise > 0) & (rise < np.inf) & (room > 0)
    for round_ in range(_MOST_ROUNDS):
        if not going.any():
            break
        value = at(distance)
        lower, upper = _pinned(problem, index, value)
        goals = problem.goals(np, len(where), _STEPS, lower=lower, upper=upper)
        starts = np.clip(bracket.params, goals.lower, goals.upper)
        found = problem.descend(run, batch, np.arange(len(where)), starts, goals, going)
        root = np.sqrt(np.maximum(found.cost - cost, 0) / rise)
        if problem.form.integrates:
            # A failed solve does not rule a value out, so the interval goes on past it.
            failed = ~np.isfinite(found.cost)
            root = np.where(failed, bracket.inner_root, root)
            found = found.replace(params=np.where(failed[:, None], bracket.params, found.params))
        bracket = run.choose(
            root < 1,
            bracket.replace(inner=distance, inner_root=root, params=found.params),
            bracket.replace(outer=distance, outer_root=root),
        )
        width = bracket.outer - bracket.inner
        is_found = (np.abs(root - 1) < _TOLERANCE) | (width < _TOLERANCE * distance)
        ends = np.where(going & is_found, value, ends)
        going = going & ~is_found & (bracket.inner < room)

        share = (1 - bracket.inner_root) / (bracket.outer_root - bracket.inner_root)
        # Every third step halves the bracket, in case the secant creeps up from one side.
        share = np.where((share > 0) & (round_ % 3 < 2), share, 0.5)
        growth = np.minimum(1 / root, _GROWTH if round_ < _EARLY_ROUNDS else _LATE_GROWTH)
        beyond = np.minimum(distance * (growth + round_ * _TOLERANCE), room)
        distance = np.where(width < np.inf, bracket.inner + share * width, beyond)
    return np.where(going & (bracket.outer < np.inf), at(bracket.outer), ends)


def _pinned(problem: Problem, index: int, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve's box with one parameter fixed, and those ordered with it on its sides."""
    group = next((g for g in problem.structure.ascending if index in g), (index,))
    place, every = group.index(index), np.arange(problem.form.n)
    lower = np.where(
        np.isin(every, group[place:]), np.maximum(problem.lower, value[:, None]), problem.lower
    )
    upper = np.where(
        np.isin(every, group[: place + 1]), np.minimum(problem.upper, value[:, None]), problem.upper
    )
    return lower, upper
