"""Counter-based random numbers that are cheap to compile and to run inside a solver's loop.

A seed is two 32-bit words, and a draw is a hash of the seed and a position. The mixer is the
finalizer of MurmurHash3 (Appleby, 2011). It serves search heuristics, not statistics.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def seed_from(key: Array) -> Array:
    """Turn a JAX key, or its words, into a seed."""
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    return _mix(words[-2:] + _mix(words[-2:][::-1] + _GOLDEN) + np.array([1, 2], np.uint32))


def fold(seed: Array, counter: ArrayLike) -> Array:
    """Derive the seed of an independent stream."""
    return _mix(seed + (jnp.asarray(counter).astype(jnp.uint32) + np.uint32(1)) * _GOLDEN)


def bits(seed: Array, shape: tuple[int, ...]) -> Array:
    """Draw 32-bit words."""
    position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return _mix(_mix(position * _GOLDEN + seed[0]) ^ seed[1])


def to_unit(words: Array, dtype: DTypeLike) -> Array:
    """Map words to the centres of equal cells of (0, 1), so that rounding never gives 0 or 1."""
    kept = min(jnp.finfo(dtype).nmant, 31)
    return ((words >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def uniform(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw from the open interval (0, 1)."""
    return to_unit(bits(seed, shape), dtype)


def log_uniform(
    seed: Array, shape: tuple[int, ...], low: ArrayLike, high: ArrayLike, dtype: DTypeLike
) -> Array:
    """Draw from (low, high), evenly by order of magnitude."""
    low, high = jnp.asarray(low, dtype), jnp.asarray(high, dtype)
    return low * jnp.exp(uniform(seed, shape, dtype) * jnp.log(high / low))


def below(seed: Array, shape: tuple[int, ...], count: int) -> Array:
    """Draw integers from 0 to `count - 1`."""
    return (bits(seed, shape) % np.uint32(count)).astype(jnp.int32)


def normal(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw standard normal numbers, to within 0.05%, at a fifth of the cost of `erf_inv`."""
    u = 2 * uniform(seed, shape, jnp.float32) - 1
    w = -jnp.log((1 - u) * (1 + u))
    # A least-squares fit to the square of the quantile over u.
    top = math.pi / 2 + w * (1.19962929 + w * (0.39392631 + w * 0.10299729))
    return (u * jnp.sqrt(top / (1 + w * (0.23231781 + w * 0.05363054)))).astype(dtype)
