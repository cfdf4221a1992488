import jax
import pytest

from globopt_jax._engine import lanes

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture
def wide(monkeypatch):
    """Run the form of the solvers that an accelerator gets, with lanes that move in step."""
    monkeypatch.setattr(lanes, "runs_serially", lambda: False)


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    events = []

    def listen(name, seconds, **_):
        if name == "/jax/core/compile/backend_compile_duration":
            events.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
