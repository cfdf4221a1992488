"""Whether the trace of a function that was written for NumPy computes what the function does.

Tracing can succeed and still be wrong: a handler may catch JAX's refusal to give a value, an index
out of range is clamped, and code may test the type of its input.
"""

import contextlib
import re
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.jaxprs import equations
from .layout import is_traced
from .tracing import Traced, trace

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# Libraries ask for the value of a tracer in order to find out whether it is one.
_LIBRARY_FOLDERS = ("site-packages", "dist-packages")

_evaluate = jax.jit(Traced.__call__)


@contextlib.contextmanager
def for_real() -> Iterator[None]:
    """Let `jax.numpy` give values while a trace is under way, and keep trial calls quiet."""
    with jax.core.eval_context(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def is_faithful(
    fun: Callable[..., Any],
    inputs: list[Array],
    points: Sequence[list[Any]],
    on_host: Callable[..., np.ndarray],
) -> bool:
    """Whether `fun` can be traced at `inputs`, and then gives what `on_host` does at the points."""
    try:
        with _refusals() as caught:
            traced = trace(fun, *inputs)
    except Exception:  # A real fault in the function is raised again when the host calls it.
        return False
    if caught:
        return False
    if is_traced(traced.consts):  # It closes over a tracer, so no real call is possible.
        return True
    real, found = [], []
    with for_real():
        for point in points:
            arrays = [jnp.asarray(a, like.dtype) for a, like in zip(point, inputs, strict=True)]
            try:
                try:
                    real.append(on_host(*arrays).ravel())
                except (AttributeError, TypeError):  # It is written for JAX's arrays.
                    real.append(flat(fun(*arrays)))
                found.append(flat(_evaluate(traced, *arrays)))
            except Exception:
                return False
    return agree(found, real, _narrowest_float(traced))


def agree(found: Sequence[np.ndarray], real: Sequence[np.ndarray], dtype: Any) -> bool:
    """Whether two functions have half the digits of `dtype` in common, at the same points."""
    if len({a.shape for a in (*found, *real)}) > 1:
        return False
    with np.errstate(over="ignore"):
        ours, theirs = np.array(found), np.array(real)
        theirs = np.where(np.isinf(theirs.astype(dtype)), theirs.astype(dtype), theirs)
    # A value that cancels to nearly 0 is judged by the size of its output at the other points.
    sizes = np.sort(np.where(np.isfinite(theirs), abs(theirs), 0), axis=0)
    tolerance = float(jnp.finfo(dtype).eps) ** 0.5
    typical = tolerance * sizes[len(sizes) // 2] + float(jnp.finfo(dtype).tiny)
    return bool(np.isclose(ours, theirs, tolerance, typical, equal_nan=True).all())


def flat(output: Any) -> np.ndarray:
    """Return a pytree of outputs as one vector."""
    return np.concatenate([np.zeros(0), *map(np.ravel, map(np.asarray, jax.tree.leaves(output)))])


def _narrowest_float(traced: Traced) -> Any:
    outputs = (variable for e in equations(traced.trace.jaxpr) for variable in e.outvars)
    dtypes = {getattr(variable.aval, "dtype", None) for variable in outputs}
    floats = [
        dtype for dtype in dtypes if dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    ]
    return min([jnp.result_type(float), *floats], key=lambda dtype: dtype.itemsize)


@contextlib.contextmanager
def _refusals() -> Iterator[list[BaseException]]:
    """Collect JAX's refusals that reach the user's code, even if a handler there catches them."""
    caught: list[BaseException] = []

    def watch(frame: types.FrameType, event: str, detail: Any) -> Any:
        if event == "call":
            library = any(folder in frame.f_code.co_filename for folder in _LIBRARY_FOLDERS)
            if library or not frame.f_code.co_exceptiontable:
                return None
            frame.f_trace_lines = False
        elif event == "exception" and _is_refusal(detail[1]):
            caught.append(detail[1])
        return watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        yield caught
    finally:
        sys.settrace(before)


def _is_refusal(error: BaseException) -> bool:
    # NumPy wraps some refusals in errors of its own, and JAX makes others with a plain TypeError.
    cause = error.__cause__ or error.__context__
    words = isinstance(error, TypeError | AttributeError) and re.search("JAX|Tracer", str(error))
    return isinstance(error, UNTRACEABLE) or isinstance(cause, UNTRACEABLE) or bool(words)
