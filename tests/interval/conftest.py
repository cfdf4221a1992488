import jax.numpy as jnp
import pytest

from globopt_jax.interval._arithmetic import rounding
from globopt_jax.interval._programs import program


@pytest.fixture
def no_outward_rounding(monkeypatch):
    """Remove the padding, to show that a test of soundness can fail."""

    def forget_compiled_rules():
        program._machine.cache_clear()
        program._branch.cache_clear()

    forget_compiled_rules()
    monkeypatch.setattr(rounding, "_pad", lambda x, ulps: jnp.zeros_like(x))
    yield
    forget_compiled_rules()
