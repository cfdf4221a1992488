"""Local runs from many starts."""

from .multistart import Multistart
from .topographical import Topographical

__all__ = ["Multistart", "Topographical"]
