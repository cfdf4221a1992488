"""Graphs of scalar operations, and the machine that evaluates them on boxes."""
