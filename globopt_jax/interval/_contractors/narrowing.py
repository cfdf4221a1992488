"""Tools that shrink a box without losing a solution of equations or inequalities."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record
from .._arithmetic.arithmetic import Interval, as_interval, between, empty_where, extended_divide
from .._arithmetic.platforms import beside_inputs
from .._programs import operations as ops
from .._programs.code import Routine
from .._programs.graph import Graph, Node
from .._programs.program import assemble
from .._rules.function_graph import FunctionGraph, choose
from . import contractors, linear


class Contraction(Record):
    """A box that holds every solution of the box given.

    Attributes:
        lower, upper: The new box; inf and -inf if it is empty.
        empty: It was proved that there is no solution.
        unique: It was proved that there is exactly one. Only `newton` can prove that.
    """

    lower: Any
    upper: Any
    empty: Array
    unique: Array


def _contraction(traced: FunctionGraph, box: Sequence[Node], unique: Node) -> Contraction:
    defined = ops.all_of(traced.graph, (f.defined for f in traced.functions))
    narrowed, flags = traced.evaluate(contractors.void_if(box, ops.negate(defined)), [unique])
    empty = jnp.any(narrowed.is_empty)
    narrowed = empty_where(empty, narrowed)
    ends = map(traced.as_x, (narrowed.lower, narrowed.upper))
    return Contraction(*ends, empty=empty, unique=(flags.lower[0] > 0) & ~empty)  # type: ignore[misc]


def newton(fun: Callable[..., Any], *, method: str = "gauss_seidel") -> Callable[..., Contraction]:
    """One interval Newton step on the square system `fun(x, *args) == 0`.

    Returns a function of `(lower, upper, *args)`. Near a simple zero, repeated steps converge
    quadratically. A box on which `fun` is not proved continuous is left as it is.

    Args:
        method: How the preconditioned linear system is enclosed: "gauss_seidel" (Hansen and
            Sengupta 1981), or "krawczyk" (1969), which is never narrower.

    >>> from globopt_jax import interval
    >>> step = interval.newton(lambda x: x**2 - 2)(1.0, 2.0)
    >>> print(f"{step.lower:.4f} {step.upper:.4f} {step.unique}")
    1.3750 1.4375 True
    """
    operator = choose("method", method, linear.OPERATORS)

    @beside_inputs
    def step(lower: Any, upper: Any, *args: Any) -> Contraction:
        traced = FunctionGraph(fun, lower, upper, args)
        traced.require_square("newton")
        return _contraction(traced, *contractors.newton_on_system(traced.functions, operator))

    return step


def hull_consistency(
    fun: Callable[..., Any], *, relation: str = "=="
) -> Callable[..., Contraction]:
    """One forward and backward pass on `fun(x, *args) == 0`, or on `<= 0` if `relation` is "<=".

    Returns a function of `(lower, upper, *args)`. It inverts each operation in turn (Benhamou et
    al. 1999) and needs no derivative. It does best on wide boxes, where each variable occurs once.

    >>> from globopt_jax import interval
    >>> box = interval.hull_consistency(lambda x: x[0] ** 2 + x[1] ** 2 - 4)([1, 0], [4, 1])
    >>> print(f"{box.lower[0]:.4f} {box.upper[0]:.4f}")
    1.7321 2.0000
    """
    return _consistency(contractors.hull_consistency, fun, relation)


def box_consistency(fun: Callable[..., Any], *, relation: str = "==") -> Callable[..., Contraction]:
    """Like `hull_consistency`, by a Newton step from each end of each variable.

    It uses derivatives, and copes better with a variable that occurs many times (Hansen and
    Walster 2004).

    >>> from globopt_jax import interval
    >>> box = interval.box_consistency(lambda x: x[0] ** 2 + x[1] ** 2 - 4)([1, 0], [4, 1])
    >>> print(f"{box.lower[0]:.4f} {box.upper[0]:.4f}")
    1.2500 2.2188
    """
    return _consistency(contractors.box_consistency, fun, relation)


def _consistency(
    contract: Callable[[Sequence[contractors.Constraint]], contractors.Box],
    fun: Callable[..., Any],
    relation: str,
) -> Callable[..., Contraction]:
    is_equation = choose("relation", relation, {"==": True, "<=": False})

    @beside_inputs
    def step(lower: Any, upper: Any, *args: Any) -> Contraction:
        traced = FunctionGraph(fun, lower, upper, args)
        target = traced.graph.zero if is_equation else ops.UP_TO(traced.graph.zero)
        box = contract([(f, target) for f in traced.functions])
        return _contraction(traced, box, traced.graph.zero)

    return step


def solve_inequality(u: Interval, v: Interval) -> tuple[Interval, Interval]:
    """Two intervals that hold every `t` with `a + b * t <= 0` for some `a` in `u` and `b` in `v`.

    They are ordered as those of `extended_divide`.

    >>> from globopt_jax.interval import Interval, solve_inequality
    >>> left, right = solve_inequality(Interval(1.0, 3.0), Interval(-2.0, 4.0))
    >>> print(f"{left.upper:.3f} {right.lower:.3f}")
    -0.250 0.500
    """
    least = as_interval(u).lower
    return extended_divide(between(jnp.full_like(least, -jnp.inf), -least), v)


def krawczyk(a: Interval, b: Interval, x: Interval, *, sweeps: int = 1) -> Interval:
    """Narrow `x` around the solutions in it of every real system `A x = B` within `a` and `b`.

    The system is preconditioned by the inverse of its midpoint. Each pass is one product with a
    matrix (Krawczyk 1969). An empty result proves that `x` holds no solution.

    >>> from globopt_jax.interval import Interval, krawczyk
    >>> a, b = Interval([[3, -1], [0, 4]], [[5, 1], [2, 6]]), Interval([1, 2], [2, 3])
    >>> x = krawczyk(a, b, Interval([-2, -2], [2, 2]))
    >>> print(f"{x.lower[0]:.2f} {x.upper[0]:.2f}")
    -0.75 1.50
    """
    return _narrow_linear(linear.krawczyk, a, b, x, sweeps)


def gauss_seidel(a: Interval, b: Interval, x: Interval, *, sweeps: int = 1) -> Interval:
    """Like `krawczyk`, solving each row for one unknown. It is never wider, beyond rounding.

    >>> from globopt_jax.interval import Interval, gauss_seidel
    >>> a, b = Interval([[3, -1], [0, 4]], [[5, 1], [2, 6]]), Interval([1, 2], [2, 3])
    >>> x = gauss_seidel(a, b, Interval([-2, -2], [2, 2]))
    >>> print(f"{x.lower[0]:.2f} {x.upper[0]:.2f}")
    -0.33 1.33
    """
    return _narrow_linear(linear.gauss_seidel, a, b, x, sweeps)


@beside_inputs
def _narrow_linear(
    operator: linear.Operator, a: Interval, b: Interval, x: Interval, sweeps: int
) -> Interval:
    a, b, x = map(as_interval, (a, b, x))
    if len(b.shape) != 1 or not len(b) or a.shape != b.shape * 2 or x.shape != b.shape:
        raise ValueError(
            f"Expected shapes (n, n), (n,) and (n,), not {a.shape}, {b.shape} and {x.shape}."
        )
    graph, n = Graph(), len(b)

    def entries(array: Interval) -> list[Node]:
        return list(map(ops.HULL, graph.leaves(array.lower), graph.leaves(array.upper)))

    flat, box = entries(a), graph.inputs(n)
    system = linear.precondition([flat[i * n : (i + 1) * n] for i in range(n)], entries(b))
    narrowed, _ = operator(*system, box)
    (program,) = assemble(graph, Routine(box, narrowed))
    x = jax.lax.fori_loop(0, sweeps, lambda _, x: program.on_one_box(x).intersect(x), x)
    return empty_where(jnp.any(x.is_empty), x)
