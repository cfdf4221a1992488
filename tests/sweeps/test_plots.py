import matplotlib.figure
import numpy as np
import pytest

import globopt_jax as go

from .test_study import drive


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().add_subplot()


@pytest.fixture
def study():
    space = {"$k^$": go.Choice(["a", "b"]), "r": go.Uniform(0, 1, when={"$k^$": ["a"]})}
    study = go.Study(space, direction="maximize")
    curves = [(0.1, [1, 2]), (0.2, [2, 3]), (0.3, [0.5]), (0.4, [9, None]), (None, [-1e30])]
    for r, curve in curves:
        trial = study.enqueue({"$k^$": "b"} if r is None else {"$k^$": "a", "r": r})
        if all(study.report(trial, stage, value) for stage, value in enumerate(curve)):
            study.tell(trial, curve[-1])
    return study


def drawn(ax, label):
    ax.figure.draw_without_rendering()
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().tolist()


def test_learning_curves(study, ax):
    go.plot.learning_curves(study, ax=ax)
    assert len(ax.lines) == 5 and drawn(ax, "best") == [[1, 2], [2, 3]]
    assert ax.get_ylim()[0] > -1
    with pytest.raises(ValueError, match="no curves"):
        go.plot.learning_curves(go.Study(study.space), ax=ax)


def test_trials_follow_the_direction_and_the_conditions(study, ax):
    go.plot.sweep(study, ax=ax)
    assert [value for _, value in drawn(ax, "best so far")] == [2, 3, 3, 3, 3]
    ax.clear()
    go.plot.sweep(study, "r", ax=ax)
    assert drawn(ax, "best") == [[0.2, 3]] and drawn(ax, "pruned") == [[0.3, 0.5]]


def test_importance(ax):
    space = {"idle": go.Uniform(0, 1), "$x^$": go.Uniform(0, 1)}
    go.plot.importance(drive(go.Study(space), lambda p: p["$x^$"], 2, 12), ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[1].get_text() == "idle"
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [1, 0], atol=0.05)
