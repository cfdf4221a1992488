"""Charts of a study: its trials, their learning curves, and which parameters matter."""

import numpy as np

from .._api.sweep import Choice, LogUniform, Study
from .._api.sweep.space import Parameter
from .canvas import BLUE, GREY, ORANGE, Axes, axis, literal, mark_best

# Losses that span more than this factor get a log scale.
_WIDE = 20
# Values further above the least than this many times the median's distance are out of view.
_OUTLYING = 100


def sweep(study: Study, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the value of each trial in order, with the best so far, or against one `parameter`.

    Pruned trials are grey, at their last values, and failed ones are marks along the top.
    """
    if parameter is not None and parameter not in study.space:
        raise ValueError(f"The study has no parameter {parameter!r}. It has {list(study.space)}.")
    trials = [t for t in study.trials if parameter is None or parameter in t.params]
    values = np.array([trial.value for trial in trials], float)
    states = np.array([trial.state for trial in trials], str)
    failed, pruned = states == "failed", states == "pruned"
    sign = 1 if study.direction == "minimize" else -1
    ax, losses = axis(ax), np.where(pruned, np.nan, sign * values)
    if parameter is None:
        place = np.array([trial.number for trial in trials])
        best = sign * np.fmin.accumulate(losses)
        ax.step(place, best, where="post", color=ORANGE, label="best so far")
    else:
        place = _places(ax, study.space[parameter], [trial.params[parameter] for trial in trials])
    if pruned.any():
        ax.plot(place[pruned], values[pruned], "o", color=GREY, ms=2, alpha=0.6, label="pruned")
    ax.plot(place, sign * losses, "o", color=BLUE, ms=3, alpha=0.6)
    if failed.any():
        top = np.full(failed.sum(), 0.98)
        ax.plot(
            place[failed], top, "x", color=GREY, transform=ax.get_xaxis_transform(), label="failed"
        )
    if not np.isnan(losses).all():
        mark_best(ax, place[np.nanargmin(losses)], sign * np.nanmin(losses))
    _scale_values(ax, values, sign)
    ax.set(xlabel="trial" if parameter is None else literal(parameter), ylabel="value")
    _legend(ax)
    return ax


def learning_curves(study: Study, *, ax: Axes | None = None) -> Axes:
    """Draw each trial's value against the stages that it has run. A dot ends a pruned one."""
    trials = [trial for trial in study.trials + study.pending if trial.curve]
    if not trials:
        raise ValueError("The study has no curves. They come from Staged, or from study.report.")
    best = study.best if any(trial.state == "done" for trial in trials) else None
    ax, labels = axis(ax), set[str]()
    for trial in trials:
        kind = "best" if trial == best else trial.state
        colour, width, layer = {"best": (ORANGE, 2, 4), "done": (BLUE, 0.8, 3)}.get(
            kind, (GREY, 0.6, 2)
        )
        stages = np.arange(1, len(trial.curve) + 1)
        label = kind if kind in {"best", "done", "pruned"} - labels else None
        style = {"marker": ".", "markevery": [-1], "ms": 4, "alpha": 1 if kind == "best" else 0.6}
        ax.plot(stages, trial.curve, color=colour, lw=width, zorder=layer, label=label, **style)  # type: ignore[arg-type]
        labels.add(kind)
    values = np.concatenate([trial.curve for trial in trials])
    _scale_values(ax, values, 1 if study.direction == "minimize" else -1)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="stages run", ylabel="value")
    _legend(ax)
    return ax


def importance(study: Study, *, ax: Axes | None = None) -> Axes:
    """Draw `study.importance()`: how much each parameter matters."""
    shares = study.importance()
    ax = axis(ax)
    bars = ax.barh(range(len(shares)), list(shares.values()), color=BLUE)
    ax.set_yticks(range(len(shares)), list(map(literal, shares)))
    ax.bar_label(bars, fmt="{:.0%}", padding=3)
    ax.margins(x=0.15)
    ax.invert_yaxis()
    ax.set_xlabel("share of the total effects")
    return ax


def _scale_values(ax: Axes, values: np.ndarray, sign: int) -> None:
    """Keep trials that diverged from flattening all the others."""
    values = values[np.isfinite(values)]
    if not len(values):
        return
    if 0 < _WIDE * values.min() < values.max():
        ax.set_yscale("log")
    losses = sign * values
    reach = _OUTLYING * (np.median(losses) - losses.min())
    shown = values[losses <= losses.min() + reach]
    if reach > 0 and len(shown) < len(values):
        low, high = ax.yaxis.get_transform().transform(np.array([shown.min(), shown.max()]))
        padded = np.array([low, high]) + np.array([-0.05, 0.05]) * (high - low)
        ax.set_ylim(*ax.yaxis.get_transform().inverted().transform(padded))


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small")


def _places(ax: Axes, kind: Parameter, settings: list[object]) -> np.ndarray:
    """Set up the horizontal axis for a parameter, and return where its settings lie."""
    if isinstance(kind, Choice):
        ax.set_xticks(
            range(len(kind.options)), [literal(getattr(o, "__name__", o)) for o in kind.options]
        )
        ax.set_xlim(-0.5, len(kind.options) - 0.5)
        return np.array([kind.code(setting) for setting in settings], float)
    if isinstance(kind, LogUniform) or getattr(kind, "log", False):
        ax.set_xscale("log")
    return np.array(settings, float)
