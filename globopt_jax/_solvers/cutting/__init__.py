"""Cutting-plane and ellipsoid methods, for kinks and for integers."""

from .ellipsoid import Ellipsoid
from .integer import IntegerEllipsoid
from .kelley import Kelley

__all__ = ["Ellipsoid", "IntegerEllipsoid", "Kelley"]
