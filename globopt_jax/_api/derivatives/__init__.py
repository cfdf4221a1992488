"""Derivatives of solutions, from the conditions of optimality and never from the iterations."""

from .rule import solve

__all__ = ["solve"]
