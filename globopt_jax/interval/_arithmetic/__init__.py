"""Intervals, outward rounding and the elementary functions."""
