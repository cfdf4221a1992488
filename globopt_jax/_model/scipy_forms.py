"""SciPy's forms of bounds, constraints and integrality, recognized by their attributes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .blackbox import Blackbox


class AnyLength(np.ndarray):
    """SciPy's bound of length one, which stands for every variable of `x0` if there is an `x0`."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Range:
    """The constraint `low <= fun(x) <= high`. `columns` is the number of variables, if it shows."""

    fun: Callable[[Array], Any]
    low: np.ndarray
    high: np.ndarray
    columns: int = 0

    def sides(self, kind: str) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """Return the rows of a kind that there are: each a mask, the limits and a sign."""
        equal = self.low == self.high
        sides = [(equal, self.low, 1)]
        if kind == "ineq":
            sides = [
                (~equal & (self.low > -np.inf), self.low, -1),
                (~equal & (self.high < np.inf), self.high, 1),
            ]
        return [side for side in sides if side[0].any()]

    def rows(self, kind: str, x: Array) -> list[Array]:
        if self.columns not in (0, np.size(x)):
            raise ValueError(
                f"A LinearConstraint has {self.columns} columns, but x has size {np.size(x)}."
            )
        values = jnp.ravel(jnp.asarray(self.fun(x)))
        if self.low.size not in (1, values.size):
            raise ValueError(
                f"A constraint returned {values.size} values but has {self.low.size} limits."
            )
        return [
            sign * (values - limits)[np.broadcast_to(mask, values.shape)]
            for mask, limits, sign in self.sides(kind)
        ]


def traced_if_possible(fun: Any) -> Any:
    wrap = callable(fun) and not isinstance(fun, Blackbox)
    return Blackbox(fun, if_needed=True) if wrap else fun


def translate(bounds: Any, constraints: Any, integrality: Any) -> dict[str, Any]:
    """Return the arguments of `Problem` that say the same."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]
    options: dict[str, Any] = {kind: _joined(kind, ranges) for kind in ("ineq", "eq")}
    if integrality is not None:
        if not np.isin(integrality, (0, 1)).all():
            raise ValueError(
                "integrality must hold 0 for a continuous variable and 1 for an integer. "
                "Semi-continuous variables are not supported."
            )
        options["integer"] = np.squeeze(np.asarray(integrality, bool))
    if bounds is not None:
        size = max([np.size(integrality), *(r.columns for r in ranges)])
        for name, bound in zip(("lower", "upper"), _as_box(bounds), strict=True):
            if bound.size == 1:
                bound = np.repeat(bound, size) if size > 1 else bound.view(AnyLength)
            options[name] = bound
    return options


def _as_box(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _limits(bounds.lb, bounds.ub)
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or one (min, max) pair for each variable, not {bounds!r}."
        ) from error
    return _limits([a for a, _ in pairs], [b for _, b in pairs])


def _limits(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.broadcast_arrays(*(np.asarray(a, float).ravel() for a in (low, high)))
    return low, high


def _as_range(constraint: Any) -> _Range:
    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(
                f"A constraint needs a 'type' of 'eq' or 'ineq', and a 'fun': got {constraint!r}."
            )
        fun, args = traced_if_possible(constraint["fun"]), tuple(constraint.get("args", ()))
        return _Range(lambda x: fun(x, *args), *_limits(0, 0 if kind == "eq" else np.inf))
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            "A constraint must be a dict, a LinearConstraint, a NonlinearConstraint or a Bounds, "
            f"not a {type(constraint).__name__}."
        )
    low, high = _limits(constraint.lb, constraint.ub)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"A constraint's limits leave no value: lb is {low} and ub is {high}.")
    if hasattr(constraint, "A"):
        dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(np.asarray(dense, float))
        return _Range(
            lambda x: jnp.matmul(matrix, x, precision="highest"), low, high, len(matrix.T)
        )
    return _Range(traced_if_possible(getattr(constraint, "fun", lambda x: x)), low, high)


def _joined(kind: str, ranges: list[_Range]) -> Callable[..., Array] | None:
    present = [r for r in ranges if r.sides(kind)]

    def constraints(x: Array, *args: Any) -> Array:
        return jnp.concatenate([rows for r in present for rows in r.rows(kind, x)])

    return constraints if present else None
