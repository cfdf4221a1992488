"""A fit as part of the caller's own program, with the derivatives of its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.status import Status
from ..._solvers.curves import Curves, fit_traced
from ..derivatives import solution
from .general import General
from .rows import Rows
from .statement import Statement


def all_curves(statement: Statement) -> Curves:
    """Read every curve. One that is masked is left without samples, so that it ends at once."""
    curves = statement.data.read(None)
    return curves.replace(y=jnp.where(statement.data.mask[:, None], curves.y, np.nan))


def fit_in_program(
    statement: Statement, curves: Curves, key: Array, general: General | None, seeded: bool
) -> Rows:
    """Fit by the fast path, or by a general solver, which starts from that if `seeded`."""
    parameters = statement.data.parameters
    still = lambda tree: jax.tree.map(lambda a: lax.stop_gradient(a) if _is_tracer(a) else a, tree)
    first = None
    if general is None or seeded:
        first = fit_traced(still(statement.model), still(curves), key)
    rows = general.fit(still(curves), first) if general else Rows.of(first, parameters)  # type: ignore[arg-type]
    rows = still(jax.tree.map(jnp.asarray, rows))

    def differentiable(curve: Curves, params: Array, chi2: Array) -> tuple[Array, Array]:
        return solution(statement.task(curve), params, chi2, jnp.isfinite(chi2))  # type: ignore[no-any-return]

    curves = curves.replace(guess=None)
    free, chi2 = jax.vmap(differentiable, (curves.axes, 0, 0))(
        curves, rows.params[:, parameters.free], rows.chi2
    )
    params = jnp.where(jnp.isnan(rows.params), np.nan, parameters.fixed_values)
    return rows.replace(
        params=params.at[:, parameters.free].set(free),
        chi2=chi2,
        status=jnp.where(statement.data.mask, rows.status, int(Status.MASKED)),
    )


def _is_tracer(leaf: object) -> bool:
    """Bounds that are plain numbers must stay so."""
    return isinstance(leaf, jax.core.Tracer)
