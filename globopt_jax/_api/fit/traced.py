"""A fit as part of the caller's own program, with the derivatives of its parameters."""

import dataclasses
import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._engine.watch import is_tracing
from ..._model.layout import is_traced
from ..._model.status import Status
from ..._solvers.curves import CurveModel, Curves, Fits, Fitter, fit_traced
from ..derivatives import solution
from .general import General, choose
from .rows import Rows
from .statement import Statement

T = TypeVar("T")

_solution = jax.jit(solution)


def fit_in_program(general: General) -> tuple[Rows, str | None]:
    """Return the rows, and a description of the general solver if one was used."""
    statement, data = general.statement, general.statement.data
    curves = data.read(None)
    # A masked curve is left without samples, so that it ends at once.
    curves = curves.replace(y=jnp.where(data.mask[:, None], curves.y, np.nan))
    general = dataclasses.replace(general, statement=_held_still(statement))
    model, parameters = general.statement.model, general.statement.data.parameters
    constants = _still(curves)
    method, seeded = choose(general, constants)
    first = _fit_fast(model, constants, general.key) if seeded or not method else None
    rows = Rows.of(first, parameters) if first and not method else general.fit(constants, first)
    rows = jax.tree.map(jnp.asarray, _still(rows))

    def differentiable(curve: Curves, params: Array, chi2: Array) -> tuple[Array, Array]:
        return _solution(statement.task(curve), params, chi2, jnp.isfinite(chi2))  # type: ignore[no-any-return]

    free, chi2 = jax.vmap(differentiable, (curves.axes, 0, 0))(
        curves.replace(guess=None), rows.params[:, parameters.free], rows.chi2
    )
    params = jnp.where(jnp.isnan(rows.params), np.nan, data.parameters.fixed_values)
    status = jnp.where(data.mask, rows.status, int(Status.MASKED))
    params = params.at[:, parameters.free].set(free)
    return rows.replace(params=params, chi2=chi2, status=status), method


def _still(tree: T) -> T:
    """Stop all derivatives. Under `grad` alone, what is left is not traced at all."""

    def stop(leaf: Array) -> Array | np.ndarray:
        if not is_traced(leaf):
            return leaf
        value = lax.stop_gradient(leaf)
        return value if is_traced(value) else np.asarray(value)

    return jax.tree.map(stop, tree)  # type: ignore[no-any-return]


def _held_still(statement: Statement) -> Statement:
    parameters = statement.data.parameters
    box = _still({"lower": parameters.lower, "upper": parameters.upper})
    data = dataclasses.replace(statement.data, parameters=dataclasses.replace(parameters, **box))  # type: ignore[arg-type]
    return Statement(_still(statement.model), data)


def _fit_fast(model: CurveModel, curves: Curves, key: Array) -> Fits:
    if not is_tracing((model, curves)):
        return Fitter(model, curves, key).fit(curves)
    box = tuple(model.lower.tolist()), tuple(model.upper.tolist())
    return _fit_traced(model, curves, box, () if is_traced(key) else tuple(key.tolist()))  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnames=("box", "key"))
def _fit_traced(
    model: CurveModel, curves: Curves, box: tuple[tuple[float, ...], ...], key: tuple[int, ...]
) -> Fits:
    """The tables are laid out while tracing, so the box and the key are part of the code."""
    lower, upper = np.array(box, model.lower.dtype)
    words = np.array(key, np.uint32) if key else None
    return fit_traced(model.replace(lower=lower, upper=upper), curves, words)  # type: ignore[arg-type]
