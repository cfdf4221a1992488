"""Devices, compilation, and the small numerics that all layers share."""
