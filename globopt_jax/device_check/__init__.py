"""Check and time the library on the device that JAX finds: `python -m globopt_jax.device_check`."""

from ._report import run

__all__ = ["run"]
