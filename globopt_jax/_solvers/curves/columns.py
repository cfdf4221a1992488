"""The model's columns and their derivatives: the only compiled code that depends on its formula."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.record import Record, static
from ..._model.singularities import Risk, guarded, risk_of
from ..._model.tracing import Traced
from .batches import each
from .records import Values, as_real
from .structure import Form, Structure


class Separable(Record):
    """A model with the inputs that its curves share."""

    function: Traced
    shared: tuple[Values, ...]
    structure: Structure = static()
    is_complex: bool = static()

    @property
    def form(self) -> Form:
        return self.structure.form

    def values(self, linear: Array, theta: Array, own: tuple[Array, ...], guard: bool) -> Array:
        params = jnp.concatenate([linear, theta])[self.structure.places]
        if guard and risk_of(self.function) != Risk.NONE:
            # A sample at which the chain rule meets 0 * inf, such as a dose of 0, gets no slope.
            values = guarded(self.function, params, params, (self.shared, own))
        else:
            values = self.function(params, self.shared, own)
        dtype = jnp.result_type(params.dtype, jnp.complex64) if self.is_complex else params.dtype
        return as_real(values.astype(dtype))

    def column(self, pick: Array, theta: Array, own: tuple[Array, ...], guard: bool) -> Array:
        """Return the column that the unit vector `pick` selects."""
        linear = pick[: self.form.linear]
        values = lambda linear: self.values(linear, theta, own, guard)
        if not self.form.has_rest or not self.form.linear:
            return values(linear)
        # A difference of two values would lose a column that is far smaller than the rest.
        rest, column = jax.jvp(values, (jnp.zeros_like(linear),), (linear,))
        return jnp.where(pick[-1] > 0, rest, column)

    def columns(self, theta: Array, own: tuple[Array, ...]) -> Array:
        picks = jnp.eye(self.form.columns, dtype=theta.dtype)
        return jax.vmap(lambda pick: self.column(pick, theta, own, False))(picks)

    def slopes(self, theta: Array, own: tuple[Array, ...]) -> Array:
        def slope(pick: Array, move: Array) -> Array:
            return jax.jvp(lambda theta: self.column(pick, theta, own, True), (theta,), (move,))[1]  # type: ignore[no-any-return]

        parameter, column = np.array(self.form.slopes, int).reshape(-1, 2).T
        picks = np.eye(self.form.columns, dtype=theta.dtype)[column]
        moves = np.eye(self.form.n, dtype=theta.dtype)[parameter, self.form.linear :]
        slopes = jax.vmap(slope)(picks, moves)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)


Expansion = tuple[Array, Array]


@jax.jit
def expand(model: Separable, params: Array, own: tuple[Array, ...], active: Array) -> Expansion:
    """Return the columns and their slopes at the nonlinear part of each row of `params`."""

    def one(row: tuple[Array, tuple[Array, ...]]) -> Expansion:
        theta = row[0][model.form.linear :]
        return model.columns(theta, row[1]), model.slopes(theta, row[1])

    return each(one, (params, own), active)


def coefficients(form: Form, params: Array) -> Array:
    linear = params[: form.linear]
    return jnp.append(linear, 1) if form.has_rest else linear


def jacobian(form: Form, expansion: Expansion, params: Array) -> Array:
    """Return the derivative of the samples by each parameter, as rows."""
    columns, slopes = expansion
    parameter, column = np.array(form.slopes, int).reshape(-1, 2).T
    rows = coefficients(form, params)[column][:, None] * slopes
    if parameter.tolist() != list(form.nonlinear):
        ends = np.searchsorted(parameter, [(i, i + 1) for i in form.nonlinear])
        rows = jnp.stack([jnp.sum(rows[start:stop], axis=0) for start, stop in ends])
    return jnp.concatenate([columns[: form.linear], rows])
