"""The Broyden family of secant updates, which BFGS, DFP, SQP and FDIPA all use."""

from jax import Array
from jax.typing import ArrayLike

from ..._backend.linalg import dot, outer


def secant_correction(wanted: Array, given: Array, image: Array, phi: ArrayLike) -> Array:
    """Return what to add to a symmetric matrix that maps `given` to `image`, to get `wanted`.

    An inverse Hessian is to map a change of gradient to its step. Then `phi` = 1 is BFGS and 0 is
    DFP. For a Hessian the two vectors change places, and so do the two methods. The sum stays
    positive definite if `wanted @ given` is positive.
    """
    bend, modelled = dot(wanted, given), dot(image, given)
    shift = (0.5 * (1 + modelled / bend) * wanted - image) / bend
    at_one = outer(shift, wanted) + outer(wanted, shift)
    at_zero = outer(wanted, wanted / bend) - outer(image, image / modelled)
    if isinstance(phi, int):
        return at_one if phi else at_zero
    return phi * at_one + (1 - phi) * at_zero
