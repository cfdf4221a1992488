"""Outward rounding that survives XLA.

XLA has no directed rounding. It also flushes subnormal numbers to zero, contracts products into
fused multiply-adds and reassociates chains of constants. So every inexact result is padded by a
few units in the last place, with a floor that covers flushed values, and a selection stands
between any two operations, which no rewrite looks through.

The same pads serve a GPU. In float64 its arithmetic is that of IEEE 754. In float32 a quotient errs
by up to 2 units and a square root by up to 3, and its other routines err by at most 5 in either
(CUDA C++ Programming Guide 13.0, section 17.1). The tests add those errors to the rules.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """The larger number, or `b` if either is NaN. One instruction, unlike `jnp.maximum`."""
    return jnp.where(jnp.greater(a, b), a, b)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """The smaller number, or `b` if either is NaN."""
    return jnp.where(jnp.less(a, b), a, b)


def _pad(x: Array, ulps: Array | float) -> Array:
    info = jnp.finfo(x.dtype)
    return jnp.abs(x) * (ulps * float(info.eps)) + 2 * ulps * float(info.tiny)


def round_up(x: Array, ulps: Array | float = 1) -> Array:
    """A number above every real that `x` approximates to `ulps`; never NaN and never -inf."""
    x = larger(-jnp.finfo(x.dtype).max, x)
    return smaller(x + _pad(x, ulps), np.inf)


def round_down(x: Array, ulps: Array | float = 1) -> Array:
    """A number below every real that `x` approximates to `ulps`; never NaN and never +inf."""
    x = smaller(jnp.finfo(x.dtype).max, x)
    return larger(x - _pad(x, ulps), -np.inf)


def sum_down(product: Array, term: Array) -> Array:
    """A number below `p + term` for every real `p` that rounds to `product`, with a single pad."""
    limit = jnp.finfo(product.dtype).max
    product = smaller(limit, product)
    total = smaller(limit, product + term)
    # The product, the sum and the padding each round by half a unit of the larger number.
    return larger(total - _pad(larger(jnp.abs(product), jnp.abs(total)), 2), -np.inf)


def bits(x: Array) -> Array:
    """The bit pattern of a float, as a signed integer."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


_as_python = np.frompyfunc(lambda x: x.item() if hasattr(x, "item") else x, 1, 1)


def bracket(value: ArrayLike) -> tuple[Array, Array]:
    """Floats of the working precision below and above `value`, equal to it wherever they can be.

    Neither is subnormal or NaN. NaN gives the whole line, and an infinity the reals beyond the
    largest float.
    """
    dtype = jnp.result_type(float)
    info = jnp.finfo(dtype)
    if isinstance(value, jax.core.Tracer):
        below, above = _bracket_traced(lax.stop_gradient(value), dtype)
        return (
            larger(smaller(info.max, below), -np.inf),
            smaller(larger(-info.max, above), np.inf),
        )
    exact = np.asarray(value)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if exact.dtype.kind in "iuO":
            # NumPy would round an integer to compare it with a float. Python compares exactly.
            exact = np.asarray(_as_python(exact), object)
            huge = np.asarray(np.abs(exact), object) > float(info.max)
            near = np.where(huge, np.where(exact > 0, np.inf, -np.inf), exact).astype(dtype)
            compared = near.astype(object)
        else:
            exact = exact.astype(np.promote_types(exact.dtype, np.float64))
            compared = near = exact.astype(dtype)
        low = np.where(compared > exact, np.nextafter(near, -np.inf), near)
        high = np.where(compared < exact, np.nextafter(near, np.inf), near)
    low = np.where(np.abs(low) < info.tiny, np.where(low < 0, -info.tiny, 0), low)
    high = np.where(np.abs(high) < info.tiny, np.where(high > 0, info.tiny, 0), high)
    low = np.where(np.isnan(low), -np.inf, np.minimum(low, info.max))
    high = np.where(np.isnan(high), np.inf, np.maximum(high, -info.max))
    return jnp.asarray(low, dtype), jnp.asarray(high, dtype)


def _bracket_traced(value: Array, dtype: np.dtype) -> tuple[Array, Array]:
    near = value.astype(dtype)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        exact = jnp.abs(near) < 2.0 ** jnp.finfo(dtype).nmant
        return jnp.where(exact, near, round_down(near)), jnp.where(exact, near, round_up(near))
    # A subnormal number compares equal to zero, so only its bits give it away. LLVM
    # would turn a test of those bits against zero back into that comparison.
    info, pattern = jnp.finfo(value.dtype), bits(value)
    tiny, size = jnp.asarray(info.tiny, dtype), pattern & jnp.iinfo(pattern.dtype).max
    flushed = (size - 1) >> info.nmant == 0
    return (
        jnp.where(flushed, jnp.where(pattern < 0, -tiny, 0), near),
        jnp.where(flushed, jnp.where(pattern < 0, 0, tiny), near),
    )
