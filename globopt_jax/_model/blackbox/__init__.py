"""Functions that JAX cannot trace: called on the host, and differentiated by differences."""

from .wrapper import Blackbox, blackbox

__all__ = ["Blackbox", "blackbox"]
