import pytest

from globopt_jax._api.batch import plan, split, workers
from globopt_jax._engine import watch as _watch


@pytest.fixture
def pace(monkeypatch):
    """Replace the clock: give each call so many segments, each of so much work."""

    def set_pace(work, segments=float("inf")):
        def allowance(watch, *_):
            watch.given = getattr(watch, "given", 0) + 1
            return work

        stopped = lambda watch: watch.interrupted or getattr(watch, "given", 0) >= segments
        monkeypatch.setattr(_watch.Watch, "allowance", allowance)
        monkeypatch.setattr(_watch.Watch, "stopped", property(stopped))

    monkeypatch.setattr(plan, "count_cores", lambda: 2)
    # Few lanes share so little work, or none would finish an instance.
    monkeypatch.setattr(split, "_LEAST_EVALS_PER_LANE", 50)
    return set_pace


@pytest.fixture
def solved(monkeypatch):
    """A list of the instances that workers finish."""
    finished, run = [], workers.Worker.run

    def recorded(*arguments):
        outcome = run(*arguments)
        finished.extend(outcome[0].tolist())
        return outcome

    monkeypatch.setattr(workers.Worker, "run", recorded)
    return finished


@pytest.fixture(params=["split", "serial", "accelerator"])
def form(request, monkeypatch):
    """The options of a small batch in the split form, and fused on each schedule."""
    if request.param != "split":
        monkeypatch.setattr(split, "_MOST_INSTANCES", 0)
    if request.param != "accelerator":
        return {}
    request.getfixturevalue("accelerator")
    return {"batch_size": 16}


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """These modules compile little, and share it."""
