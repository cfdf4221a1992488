"""Functions traced into pytrees, so that compiled code is keyed on what they compute.

`jit` keys its cache on a function's identity. A notebook user who changes a global would get a
stale answer, and each new lambda would compile again. Tracing on every call, and comparing the
traces, avoids both.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as jex

from .._backend.compat import plain_constant
from .._backend.jaxprs import equations
from .._backend.precision import at_full_precision, full_precision
from .._backend.record import Record, static

# The `vmap_method` of a callback that takes a whole batch, and needs no shared input repeated.
VECTORIZED = "expand_dims"

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Trace:
    """A jaxpr that equals any other of the same structure."""

    def __init__(self, jaxpr: jex.Jaxpr, out_tree: Any, derivative: Hashable = None) -> None:
        self.jaxpr = jaxpr
        self.out_tree = out_tree
        self.primitives = frozenset(e.primitive.name for e in equations(jaxpr))
        self._key = (_describe_jaxpr(jaxpr), out_tree, derivative)
        self._hash = hash(self._key)

    @functools.cached_property
    def runnable(self) -> jex.Jaxpr:
        """The jaxpr as a problem's function is run: with its matrix products at full precision."""
        return at_full_precision(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._key == other._key


class Traced(Record):
    """A traced function. The arrays that it closed over are its leaves."""

    consts: tuple[Array, ...]
    trace: Trace = static()

    def __call__(self, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.trace.runnable, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.trace.out_tree, [jnp.asarray(a) for a in outputs])

    @property
    def has_black_box(self) -> bool:
        """Whether it takes a value from the host, where each further call is a real cost."""
        return bool(self.trace.primitives & {"io_callback", "pure_callback"})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the first output."""
        return tuple(self.trace.jaxpr.outvars[0].aval.shape)  # type: ignore[attr-defined]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def callback_rules(self) -> frozenset[str | None]:
        """How each call to the host behaves under `vmap`, as `jax.pure_callback` names it."""
        calls = (e for e in equations(self.trace.jaxpr) if "callback" in e.primitive.name)
        return frozenset(call.params.get("vmap_method") for call in calls)


def trace(fun: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `fun` afresh at arguments shaped like `examples`."""
    # The new lambda defeats JAX's own cache of traces.
    closed, outputs = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    consts: tuple[Any, ...] = tuple(map(plain_constant, closed.consts))
    return Traced(consts, Trace(closed.jaxpr, jax.tree.structure(outputs)))


def trace_differentiable(fun: Callable[..., Array], x: Any, data: Any) -> Traced:
    """Trace `fun(x, data)`, telling apart functions that differ only in a custom derivative."""
    traced = trace(fun, x, data)
    body = traced.trace
    if not body.primitives & _CUSTOM_RULES:
        return traced
    # A custom rule is an opaque closure until it is used, so use it.
    differentiate = jax.jacrev if "custom_vjp_call" in body.primitives else jax.jacfwd
    try:
        with full_precision():  # JAX may keep this trace of the rule for the solver.
            slope = trace(
                lambda f, x, data: differentiate(lambda x: jnp.sum(f(x, data)))(x), traced, x, data
            )
        derivative: Hashable = (slope.trace, _describe(slope.consts))
    except Exception:
        # Only a solver that needs the derivative should fail for lack of one.
        derivative = None
    return traced.replace(trace=Trace(body.jaxpr, body.out_tree, derivative))


def _describe_jaxpr(jaxpr: jex.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variable: Any) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def use(atom: Any) -> Hashable:
        return (atom.aval, _describe(atom.val)) if isinstance(atom, jex.Literal) else numbers[atom]

    def parameters(equation: jex.JaxprEqn) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            return _describe(params["call_jaxpr"])
        return tuple((name, _describe(value)) for name, value in params.items())

    inputs = tuple(map(define, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (e.primitive, tuple(map(use, e.invars)), parameters(e), tuple(map(define, e.outvars)))
        for e in jaxpr.eqns
    )
    return inputs, body, tuple(map(use, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if isinstance(value, jex.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), _describe(value.consts)
    if isinstance(value, jex.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, float):
        return value.hex()  # Unlike ==, this matches NaN and keeps the sign of zero.
    try:
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        hash(value)
    except TypeError:
        return id(value)  # The program keeps the value alive, so the id stays its own.
    return value
