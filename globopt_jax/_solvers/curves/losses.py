"""The five losses, sample by sample. Each is scaled to agree with the square near a perfect fit."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

LOSSES = ("squared", "poisson", "huber", "soft_l1", "cauchy")


def terms(loss: str, scale: ArrayLike, values: Array, y: Array, weights: Array) -> Array:
    """Return each sample's share of `chi2`."""
    if loss == "poisson":
        counted = y > 0
        ratio = jnp.where(counted, values, 1) / jnp.where(counted, y, 1)
        deviance = 2 * jnp.where(counted, y * (ratio - 1 - jnp.log(ratio)), values)
        return jnp.where(values < 0, jnp.inf, weights**2 * deviance)
    squares = (weights * (values - y)) ** 2
    if loss == "squared":
        return squares
    z = squares / scale**2
    if loss == "huber":
        return jnp.where(z <= 1, squares, scale**2 * (2 * jnp.sqrt(jnp.maximum(z, 1)) - 1))
    if loss == "soft_l1":
        return 2 * squares / (1 + jnp.sqrt(1 + z))
    return scale**2 * jnp.log1p(z)


def roots(loss: str, scale: ArrayLike, values: Array, y: Array, weights: Array) -> Array:
    """Return the signed square roots of `terms`, with finite derivatives at a perfect fit."""
    plain = weights * (values - y)
    if loss == "squared":
        return plain
    near = float(jnp.finfo(values.dtype).eps) ** 0.25
    if loss == "poisson":
        size = jnp.where(y > 0, y, 1)
        excess = (values - y) / size
        is_near = (y > 0) & (jnp.abs(excess) < near)
        close = plain / jnp.sqrt(size) * (1 - excess / 3 + 7 * excess**2 / 36)
    else:
        is_near, close = jnp.abs(plain) < near**2 * scale, plain
    squares = terms(loss, scale, values, y, weights)
    is_near |= squares == 0
    return jnp.where(is_near, close, jnp.sign(plain) * jnp.sqrt(jnp.where(is_near, 1, squares)))
