"""Walking and replaying jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import core as jex

from . import compat


def equations(jaxpr: jex.Jaxpr) -> Iterator[jex.JaxprEqn]:
    """Yield every equation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in compat.inner_jaxprs(equation):
            yield from equations(inner)


def dependent_outputs(jaxpr: jex.Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Return which outputs may depend on the flagged inputs."""
    reached = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    depends = lambda atom: not isinstance(atom, jex.Literal) and atom in reached
    for equation in jaxpr.eqns:
        if any(map(depends, equation.invars)):
            reached.update(equation.outvars)
    return list(map(depends, jaxpr.outvars))


def read(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, jex.Literal) else values[atom]


def apply(
    equation: jex.JaxprEqn, inputs: Sequence[Any], params: dict[str, Any] | None = None
) -> list[Any]:
    """Return the outputs of an equation's primitive on other inputs, or with other parameters."""
    primitive, params = equation.primitive, equation.params if params is None else params
    outputs = compat.bind(primitive, inputs, params)
    return list(outputs) if primitive.multiple_results else [outputs]


def bind(equation: jex.JaxprEqn, values: dict[Any, Any], params: dict[str, Any]) -> None:
    """Evaluate an equation, and add its outputs to `values`."""
    outputs = apply(equation, [read(atom, values) for atom in equation.invars], params)
    values.update(zip(equation.outvars, outputs, strict=True))


def replay(
    jaxpr: jex.Jaxpr,
    consts: Sequence[Any],
    inputs: Sequence[Any],
    rule: Callable[[jex.JaxprEqn, list[Any]], Sequence[Any]],
) -> list[Any]:
    """Evaluate a jaxpr, with `rule` giving the outputs of each equation from its inputs."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(atom, values) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom, values) for atom in jaxpr.outvars]
