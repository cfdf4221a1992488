"""Enclosures computed on the device, against values in higher precision from the host."""

import decimal
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..interval import enclose

_POINTS = 20_000
# The error functions are summed in decimal arithmetic, which is slow.
_DECIMAL_POINTS = 200
_DECIMAL_DIGITS = 400

_Truth = Callable[..., np.ndarray]


class Finding(NamedTuple):
    """`used` is the largest error at a point, as a share of its enclosure's half width."""

    name: str
    missed: int
    used: float


@functools.cache
def _root_of_pi() -> decimal.Decimal:
    """By the iteration of Gauss and Legendre, which doubles the digits at each step."""
    a, b, t = decimal.Decimal(1), decimal.Decimal("0.5").sqrt(), decimal.Decimal("0.25")
    for k in range(_DECIMAL_DIGITS.bit_length()):
        a, b, t = (a + b) / 2, (a * b).sqrt(), t - 2**k * ((a - b) / 2) ** 2
    return ((a + b) ** 2 / (4 * t)).sqrt()


def _erf(points: np.ndarray, complement: bool = False) -> np.ndarray:
    values = []
    with decimal.localcontext(prec=_DECIMAL_DIGITS):
        for x in map(decimal.Decimal, points.astype(float).tolist()):
            total, term, k = decimal.Decimal(0), x, 1
            while total + term != total:
                total, k = total + term, k + 2
                term *= 2 * x * x / k
            value = 2 * total * (-x * x).exp() / _root_of_pi()
            values.append(f"{1 - value if complement else value:.30e}")
    return np.array(values, np.longdouble)


def _wave(xp: ModuleType) -> Callable[..., Any]:
    return lambda x, y: (
        xp.exp(-x * x / 9) * xp.sin(3 * x + y) + xp.log1p(y * y) / (1 + xp.cosh(x - y))
    )


# Each function with its truth, and the range of each argument.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], _Truth, *tuple[tuple[float, float], ...]]] = {
    "add": (jnp.add, np.add, (-1e9, 1e9), (-1e9, 1e9)),
    "multiply": (jnp.multiply, np.multiply, (-1e9, 1e9), (-1e9, 1e9)),
    "divide": (jnp.divide, np.divide, (-1e9, 1e9), (-1e9, 1e9)),
    "x * y + x": (lambda x, y: x * y + x, lambda x, y: x * (y + 1), (-1e9, 1e9), (-2, 2)),
    "pow": (jnp.power, np.power, (0, 100), (-4, 4)),
    "atan2": (jnp.arctan2, np.arctan2, (-1e3, 1e3), (-1e3, 1e3)),
    **{
        name: (getattr(jnp, name), getattr(np, name), span)
        for span, names in {
            (-80, 80): "exp exp2 expm1 sinh cosh tanh",
            (0, 1e30): "log sqrt cbrt",
            (-1, 1): "log1p arcsin arccos arctanh",
            (-1e5, 1e5): "sin cos tan arctan arcsinh",
            (1, 1e6): "arccosh",
        }.items()
        for name in names.split()
    },
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x), (0, 1e30)),
    "sigmoid": (jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x)), (-80, 80)),
    "erf": (lax.erf, _erf, (-6, 6)),
    "erfc": (lax.erfc, functools.partial(_erf, complement=True), (-6, 26)),
    "a composite": (_wave(jnp), _wave(np), (-9, 9), (-9, 9)),
}


def has_higher_precision(dtype: np.dtype) -> bool:
    return bool(np.finfo(np.longdouble).eps < np.finfo(dtype).eps / 1000)


def _draw(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    """Draw half of the points evenly, and half by order of magnitude from the range's anchor."""
    anchor, even = np.clip(0, low, high), rng.uniform(low, high, count)
    decades = 6 + np.log10(high - low)
    return anchor + (even - anchor) * 10 ** -(
        rng.uniform(0, decades, count) * (np.arange(count) % 2)
    )  # type: ignore[no-any-return]


def check_enclosures(dtype: np.dtype) -> Iterator[Finding]:
    """Enclose each function at points, and on boxes around them, in the precision in force."""
    rng = np.random.default_rng(0)
    for name, (fun, truth, *spans) in _FUNCTIONS.items():
        count = _DECIMAL_POINTS if name.startswith("erf") else _POINTS
        points = np.stack([_draw(rng, *span, count) for span in spans], axis=1).astype(dtype)
        reach = (np.abs(points) * 10 ** rng.uniform(-8, 0, (2, *points.shape))).astype(dtype)
        lower, upper = (
            np.vstack([points, points - reach[0]]),
            np.vstack([points, points + reach[1]]),
        )
        found = jax.jit(jax.vmap(enclose(lambda x, fun=fun: fun(*x))))(lower, upper)
        low, high = (np.array(a, np.longdouble).reshape(2, -1) for a in (found.lower, found.upper))
        with np.errstate(all="ignore"):
            exact = truth(*points.astype(np.longdouble).T)
            used = np.abs(exact - (low[0] + high[0]) / 2) / ((high[0] - low[0]) / 2)
        missed = ~((low <= exact) & (exact <= high)) & np.isfinite(exact)
        # An enclosure that was cut to the function's range is not centred on what was computed.
        centred = np.isfinite(used) & ~np.isin(np.abs([low[0], high[0]]), (0, 1, 2)).any(axis=0)
        yield Finding(name, int(missed.sum()), float(used.max(where=centred, initial=0)))
