"""The one switch between the forms that code takes on different devices.

In the serial form an instance has a CPU core to itself, so branches and scalar loops are cheap. In
lanes, many instances take each step together, and a branch costs a read by the host. Accelerators
always run lanes. Only the back end and the driver ask which form is being traced.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_PLATFORMS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "rocm": "gpu", "tpu": "tpu"}

# These are part of the key of every `jit` cache, so no trace of one form is reused for another.
_platform = jax.make_user_context(None)
_in_lanes = jax.make_user_context(False)


@contextlib.contextmanager
def build_for(platform: str) -> Iterator[None]:
    """Make everything that is traced inside take the form that a platform would get.

    The code still runs where JAX would run it. So a CPU can test the accelerator's form, and
    lower or export it. Outside this context, the form follows the device that runs.

    Args:
        platform: "cpu", "gpu" or "tpu". "cuda" and "rocm" mean "gpu".

    >>> import globopt_jax as go
    >>> with go.extend.build_for("gpu"):
    ...     result = go.minimize(go.Problem(lambda x: (x - 1) ** 2, -2, 3), go.BFGS())
    >>> round(float(result.x), 3)
    1.0
    """
    if platform not in _PLATFORMS:
        raise ValueError(f"build_for takes one of {list(_PLATFORMS)}, not {platform!r}.")
    with _platform(_PLATFORMS[platform]):
        yield


def building_for(platform: str) -> contextlib.AbstractContextManager[None]:
    """Pin a platform that `target_platform` gave. One of a plugin's own gets a GPU's form."""
    return build_for(platform if platform in _PLATFORMS else "gpu")


def default_device() -> Any:
    """Return the device on which JAX will run code that names none."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def committed_device(inputs: object) -> Any:
    """Return a device to which one of the `inputs` is committed, or None."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices or leaf.devices()))
    return None


def target_platform(inputs: object = ()) -> str:
    """Return the platform of `build_for`, or else that of the device that will run on `inputs`."""
    if _platform.value is not None:
        return str(_platform.value)
    return str((committed_device(inputs) or default_device()).platform)


def in_lanes() -> contextlib.AbstractContextManager[None]:
    """Trace code for one of many lanes, whatever the platform."""
    return _in_lanes(True)  # type: ignore[no-any-return]


def is_serial() -> bool:
    """Whether the code being traced has a CPU core to itself."""
    return not _in_lanes.value and target_platform() == "cpu"
