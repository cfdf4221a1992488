"""Derivatives of solutions, from the conditions of optimality and never from the iterations."""

from .rule import solution, solve

__all__ = ["solution", "solve"]
