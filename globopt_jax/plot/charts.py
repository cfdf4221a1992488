"""Charts of results, fronts and profiles."""

import collections
from collections.abc import Sequence

import numpy as np

from .._api.fit import Fit
from .._api.pareto import Front
from .._model.result import Result
from .._model.status import Status
from ..evaluation import Profile
from .canvas import BLUE, ORANGE, Axes, axis, literal


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the best value and the lower bound of `minimize(..., history=True)` as the run went.

    The best value is dotted for as long as it is less feasible than it was at the end.
    """
    history = result.history
    if history is None:
        raise ValueError("This result has no history. Call minimize with history=True.")
    nfev, fun, bound = (np.asarray(a) for a in (history.nfev, history.fun, history.lower_bound))
    fun, bound = (np.where(np.isfinite(a), a, np.nan) for a in (fun, bound))
    # A solver may spend the tolerance on constraints, which is at most this by default.
    feasible = np.asarray(history.violation) <= max(float(result.violation), 1e-4)
    ax = axis(ax)
    if not feasible.all():
        ax.step(nfev, fun, ":", where="post", color=ORANGE, label="infeasible")
    best = np.where(feasible, fun, np.nan)
    ax.step(nfev, best, where="post", color=ORANGE, label="best value")
    if np.isfinite(bound).any():
        ax.step(nfev, bound, where="post", color=BLUE, label="lower bound")
        ax.fill_between(nfev, bound, best, step="post", color=BLUE, alpha=0.12, linewidth=0)
        _keep_in_view(ax, fun, bound)
    scale = "log" if nfev[-1] > 30 * max(nfev[0], 1) else "linear"
    ax.set(xscale=scale, xlabel="evaluations", ylabel="objective")
    ax.legend()
    return ax


def _keep_in_view(ax: Axes, fun: np.ndarray, bound: np.ndarray) -> None:
    """Cut off early bounds so loose that they would flatten all else."""
    if np.isfinite(fun).any():
        top, least = np.nanmax(fun), np.nanmin(fun)
        reach = 3 * max(top - least, least - np.nanmedian(bound))
        if reach > 0 and np.nanmin(bound) < least - reach:
            ax.set_ylim(least - reach, top + 0.05 * reach)


def statuses(result: Result | Fit, *, ax: Axes | None = None) -> Axes:
    """Draw how many instances of a batch ended with each status. Successes are blue."""
    counted = collections.Counter(np.ravel(result.status).tolist()).most_common()
    ax = axis(ax)
    bars = ax.barh(
        [Status(code).name for code, _ in counted],
        [count for _, count in counted],
        color=[BLUE if code <= Status.TARGET_REACHED else ORANGE for code, _ in counted],
    )
    ax.bar_label(bars, fmt="{:,.0f}", padding=3)
    ax.margins(x=0.18)
    ax.invert_yaxis()
    ax.set_xlabel("instances")
    return ax


def front(front: Front, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw a Pareto front.

    Two objectives give points in a plane, and a third is their colour. More give parallel
    coordinates: a line for each point, with each objective scaled to its range.
    """
    if np.ndim(front.fun) != 2:
        raise ValueError(
            "This is a batch of fronts. Pick one with jax.tree.map(lambda a: a[i], ...)."
        )
    fun = np.asarray(front.fun)[: int(front.count)]
    names = _names(labels, fun.shape[1], "objective")
    ax = axis(ax)
    if len(names) > 3:
        low, high = fun.min(axis=0, initial=np.inf), fun.max(axis=0, initial=-np.inf)
        ax.plot(((fun - low) / np.where(high > low, high - low, 1)).T, color=BLUE, alpha=0.4)
        ax.set_xticks(range(len(names)), names)
        ax.set_yticks([0, 1], ["least", "greatest"])
        return ax
    points = ax.scatter(fun[:, 0], fun[:, 1], c=BLUE if len(names) == 2 else fun[:, 2], s=20)
    if len(names) == 3:
        ax.figure.colorbar(points, ax=ax, label=names[2])
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def profile(
    profile: Profile, labels: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a performance profile from `evaluation.performance_profile`, a line for each solver."""
    names = _names(labels, len(profile.fraction), "solver")
    tau = np.append(profile.tau, 2 * profile.tau[-1])
    ax = axis(ax)
    lines = [ax.step(tau, fraction, where="post")[0] for fraction in profile.at(tau)]
    ax.set(xscale="log", xlim=(1, tau[-1]), ylim=(-0.02, 1.02))
    ax.set(xlabel="cost, as a multiple of the least", ylabel="share of problems solved")
    ax.legend(lines, names, loc="lower right")
    return ax


def _names(labels: Sequence[str] | None, count: int, kind: str) -> list[str]:
    if labels is None:
        return [f"{kind} {i}" for i in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels must be {count} names, one for each {kind}, not {labels!r}.")
    return [literal(label) for label in labels]
