"""`minimize_batch`: many instances of one problem, a chunk at a time."""

from .run import minimize_batch

__all__ = ["minimize_batch"]
