"""What the integrators of diffrax and of JAX leave in a trace, and rules that rewrite it.

diffrax is written in Equinox, which is known here by the names in the trace and never imported.
What is not recognized stays as it is: it gives the same answers, more slowly.
"""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core as jex

from .._backend.jaxprs import apply, equations, replay
from .._backend.rewriting import Replacement

_SOLVES = frozenset({"diffeqsolve", "_odeint_wrapper"})
# These tell Equinox's loops how to behave under `vmap`, and are trivial outside it.
_FOR_VMAP = frozenset(
    """
    maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap unvmap_all
    unvmap_any unvmap_max
    """.split()
)
# The loop of `odeint` carries (i, y, f, t, dt, last_t, coefficients), of these ranks.
_ODEINT_RANKS, _ODEINT_STEP = [0, 1, 1, 0, 0, 0, 2], 4

_OF_TIMES = ("saveat.ts must", "Must have (t1 - t0) * dt0")

_ADVICE = (
    "A global search tries wild parameters, at which a solve may fail. If this is such a failure, "
    "pass throw=False to diffeqsolve, or to the solver that raised. The inf or NaN that it then "
    "returns counts as a point that cannot be evaluated."
)


def is_solve(equation: jex.JaxprEqn) -> bool:
    """Whether an equation is a whole call of an integrator."""
    return equation.primitive.name == "jit" and equation.params["name"] in _SOLVES


def as_plain_loop(equation: jex.JaxprEqn) -> Replacement | None:
    """Drop the reverse rule of an integrator's loop, so that forward mode follows its steps.

    That rule is there only because JAX cannot reverse a loop of unknown length.
    """
    if equation.primitive.name != "custom_vjp_call":
        return None
    body = equation.params["call_jaxpr"]
    loops = [e for e in body.jaxpr.eqns if e.primitive.name == "while"]
    if any("checkpointed-no-vjp" in str(loop.source_info.name_stack) for loop in loops):
        return lambda *inputs: replay(body.jaxpr, body.consts, inputs, apply)
    source = body.jaxpr.debug_info.func_src_info or ""
    if "jax/experimental/ode.py" in source.replace("\\", "/"):
        inner = (e for e in equations(body.jaxpr) if e.primitive.name == "while")
        if any(map(_is_odeint_loop, inner)):
            return lambda *inputs: replay(body.jaxpr, body.consts, inputs, _with_steps_held)
    return None


def _is_odeint_loop(equation: jex.JaxprEqn) -> bool:
    return [variable.aval.ndim for variable in equation.outvars] == _ODEINT_RANKS  # type: ignore[attr-defined]


def _with_steps_held(equation: jex.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Take no derivative of the step sizes of `odeint`, whose control is erratic and often flat."""

    def traced(body: jex.ClosedJaxpr, held: int | None) -> jex.ClosedJaxpr:
        def run(*inputs: Array) -> list[Array]:
            operands = [lax.stop_gradient(a) if i == held else a for i, a in enumerate(inputs)]
            rule = _with_steps_held if held is None else apply
            return replay(body.jaxpr, body.consts, operands, rule)

        return jax.make_jaxpr(run)(*body.in_avals)

    params = dict(equation.params)
    if equation.primitive.name == "scan":
        params["jaxpr"] = traced(params["jaxpr"], None)
    elif equation.primitive.name == "while" and _is_odeint_loop(equation):
        params["body_jaxpr"] = traced(params["body_jaxpr"], params["body_nconsts"] + _ODEINT_STEP)
    return apply(equation, inputs, params)


def without_hints(equation: jex.JaxprEqn) -> Replacement | None:
    """Replace Equinox's primitives by what they compute. Only plain `vmap` can then batch them."""
    return _expanded(equation) if _name(equation) in _FOR_VMAP else None


def without_raising(equation: jex.JaxprEqn) -> Replacement | None:
    """Make the checks that derivative rules bring in give NaN, since `throw=False` misses them.

    The derivative of an implicit step has a linear solve that raises even if the step is refused.
    """
    if _name(equation) == "linear_solve":
        return _expanded(equation)
    if _is_equinox_error(equation):
        return lambda *_: [_undefined(variable.aval) for variable in equation.outvars]
    return None


def _name(equation: jex.JaxprEqn) -> str:
    """Name a primitive, or the one that Equinox's `vprim` maps over a batch."""
    name, params = equation.primitive.name, equation.params
    while name == "vprim":
        name, params = params["prim"].name, dict(params["params"])
    return name


def _expanded(equation: jex.JaxprEqn) -> Replacement:
    def expansion(*inputs: Array) -> Sequence[Array]:
        outputs = equation.primitive.impl(*inputs, **equation.params)
        return outputs if equation.primitive.multiple_results else [outputs]  # type: ignore[no-any-return]

    return expansion


def _undefined(like: jax.core.AbstractValue) -> Array:
    shape, dtype = like.shape, like.dtype  # type: ignore[attr-defined]
    return jnp.full(shape, jnp.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


@dataclasses.dataclass(frozen=True)
class _Failure:
    """Raises one of the messages of a check. Equal checks compare equal, and so share code."""

    messages: tuple[str, ...]

    def __call__(self, fails: Array, index: Array) -> np.ndarray:
        if fails:  # Under `vmap` a branch is computed whether or not it is taken.
            raise RuntimeError(
                f"The model raised an error: {self.messages[int(index)]}\n\n{_ADVICE}"
            )
        return np.zeros((), bool)


def _callback(equation: jex.JaxprEqn) -> object:
    return getattr(equation.params.get("callback"), "callback_func", None)


def _is_equinox_error(equation: jex.JaxprEqn) -> bool:
    return getattr(_callback(equation), "__module__", None) == "equinox._errors"


def is_check(equation: jex.JaxprEqn) -> bool:
    """Whether a callback is there only to raise an error, and so is no black box."""
    return _is_equinox_error(equation) or isinstance(_callback(equation), _Failure)


class Check(NamedTuple):
    """A call of `equinox.error_if`, which passes arrays through or raises one of its messages."""

    body: jex.ClosedJaxpr
    messages: tuple[str, ...]

    @classmethod
    def of(cls, equation: jex.JaxprEqn) -> Self | None:
        if equation.primitive.name != "custom_jvp_call":
            return None
        body = equation.params["call_jaxpr"]
        branches = [e.params["branches"][-1] for e in body.jaxpr.eqns if "branches" in e.params]
        calls = [_callback(e) for b in branches for e in b.jaxpr.eqns if _is_equinox_error(e)]
        messages = calls and inspect.getclosurevars(calls[0]).nonlocals.get("msgs")  # type: ignore[arg-type]
        return cls(body, tuple(map(str, messages))) if messages else None

    @property
    def is_of_times(self) -> bool:
        """Whether it is diffrax's check of the times of a solve, which no option turns off."""
        return all(message.startswith(_OF_TIMES) for message in self.messages)


def with_advice(equation: jex.JaxprEqn) -> Replacement | None:
    """Make the model's own checks say what to change.

    Bad times give NaN instead, and so a failed solve. They may be those of one instance or of one
    wild point, and without callbacks the whole solve is one kernel that JAX's cache can keep.
    """
    if (check := Check.of(equation)) is None:
        return None
    rule = functools.partial(_advised, None if check.is_of_times else _Failure(check.messages))
    return lambda *inputs: replay(check.body.jaxpr, check.body.consts, inputs, rule)


def _advised(failure: _Failure | None, equation: jex.JaxprEqn, inputs: list[Array]) -> list[Array]:
    if "branches" not in equation.params:
        return apply(equation, inputs)
    fails, *operands = inputs

    def rule(equation: jex.JaxprEqn, inputs: list[Array]) -> list[Array]:
        if not _is_equinox_error(equation):
            return apply(equation, inputs)
        likes = [variable.aval for variable in equation.outvars]
        if failure is None:
            return list(map(_undefined, likes))
        *given, index = inputs
        if given:  # A second call, which reads the first, is for a TPU and waits for a key press.
            return given
        flag = jax.ShapeDtypeStruct((), bool)
        done = jax.pure_callback(failure, flag, fails, index, vmap_method="sequential")
        return [jnp.full(like.shape, done, like.dtype) for like in likes]  # type: ignore[attr-defined]

    run = lambda body: lambda: replay(body.jaxpr, body.consts, operands, rule)
    return lax.switch(fails, list(map(run, equation.params["branches"])))  # type: ignore[no-any-return]
