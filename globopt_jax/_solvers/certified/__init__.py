"""Methods that prove their answer, in interval arithmetic."""

from .search import IntervalSearch

__all__ = ["IntervalSearch"]
