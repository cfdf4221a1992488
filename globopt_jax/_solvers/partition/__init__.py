"""Methods that divide the box and sample it."""

from .direct import Direct
from .shubert import Shubert

__all__ = ["Direct", "Shubert"]
