"""Interval arithmetic on plain `jax.numpy` code: bounds that hold whatever the rounding.

>>> import jax.numpy as jnp
>>> from globopt_jax import interval
>>> bounds = interval.enclose(lambda x: jnp.sin(x[0]) * x[1])([0.0, 1.0], [2.0, 3.0])
>>> print(bounds.lower, bounds.upper)
0.0 3.0
"""

from ._arithmetic.arithmetic import Interval, extended_divide, widen
from ._contractors.convex import Underestimator, underestimator
from ._contractors.narrowing import (
    Contraction,
    box_consistency,
    gauss_seidel,
    hull_consistency,
    krawczyk,
    newton,
    solve_inequality,
)
from ._contractors.zeros import Roots, roots
from ._rules.enclosure import Enclosure, enclose, enclose_gradient, enclose_hessian
from ._rules.scalar_rules import register
from ._rules.terms import UnsupportedPrimitiveError

__all__ = [
    "Contraction",
    "Enclosure",
    "Interval",
    "Roots",
    "Underestimator",
    "UnsupportedPrimitiveError",
    "box_consistency",
    "enclose",
    "enclose_gradient",
    "enclose_hessian",
    "extended_divide",
    "gauss_seidel",
    "hull_consistency",
    "krawczyk",
    "newton",
    "register",
    "roots",
    "solve_inequality",
    "underestimator",
    "widen",
]
