import pytest

from globopt_jax._api.batch import plan, workers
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


@pytest.fixture(params=["serial", "accelerator"])
def form(request):
    """The options of a small batch in each form."""
    if request.param == "serial":
        return {}
    request.getfixturevalue("accelerator")
    return {"batch_size": 16}


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """These modules compile little, and share it."""
