"""`fit`: check the call, choose the method, and gather the maps."""

import os
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend.keys import unwrapped
from ..._engine.solver import Solver
from ..._engine.table import Table
from ..._engine.watch import check_time_limit, is_tracing, refuse_when_tracing
from ..._model.layout import is_traced
from ..._model.status import Status
from ..batch.plan import check_batch_size
from ..batch.run import without_mesh
from ..minimize import check_key
from . import eager, traced
from .arrays import is_data_array
from .data import Data
from .form import Form
from .general import General, choose
from .labels import Labels
from .model import Model, check_names, name_of
from .parameters import Parameters
from .result import Fit, Origin
from .retry import earlier_rows, keep_earlier, unfinished
from .rows import Rows
from .statement import Statement


@without_mesh()
def fit(
    model: Model,
    x: object,
    y: object,
    bounds: Mapping[str, object],
    *,
    sigma: object = None,
    absolute_sigma: bool = False,
    loss: str = "squared",
    loss_scale: float = 1.0,
    mask: object = None,
    axis: Hashable | Sequence[Hashable] = -1,
    known: Mapping[str, object] | None = None,
    guess: Mapping[str, object] | None = None,
    ordered: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
    solver: Solver | None = None,
    key: Array | None = None,
    max_evals: ArrayLike | None = None,
    batch_size: int | None = None,
    devices: object = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    retry: Fit | None = None,
) -> Fit:
    """Fit a model to every curve of an array, globally and with no guess, and give error bars.

    Parameters that enter linearly are projected out (Golub and Pereyra, 1973). Every curve is
    scored against one table of the model's values over the box, and descends from the best
    basins. That is a search and no proof, which `solver=IntervalSearch()` gives. A model that this
    fast path cannot take falls back on the default solver of `minimize`.

    The data are read a chunk at a time, so only the results must fit in memory. A bad or empty
    curve gets a status and harms no other. The fit is made in JAX's default float. It compiles
    again for a new model, number of samples, loss or choice of free parameters.

    Under `jit`, `vmap` or `grad` the fit becomes part of your program, and `params` and `chi2` have
    derivatives. Then `devices`, `checkpoint`, `time_limit` and `retry` are refused.

    Args:
        model: `model(x, **params)`, written with `jax.numpy`. It may return complex values.
        x: An array that all curves share, or one shaped like `y`; or a tuple of such. If `y` is a
            DataArray, the name of a coordinate will do.
        y: One curve, or an array of them: NumPy, memory-mapped, HDF5, pandas or xarray. NaN and
            masked entries are missing samples.
        bounds: For each parameter a pair with None for no bound, a `Uniform` or `LogUniform`, or
            a number that fixes it. A pair of arrays, or a list of `Uniform` and `LogUniform`, makes
            a vector. Only a parameter that enters linearly can do without finite bounds.
        sigma: The standard deviations of the samples. It broadcasts against `y`.
        absolute_sigma: Whether `sigma` is the true noise. If not, it only weights the samples, and
            the errors are scaled by the residuals.
        loss: "squared"; "poisson" for counts; or SciPy's "huber", "soft_l1" or "cauchy".
        loss_scale: SciPy's `f_scale`: the residual, in units of `sigma`, where outliers begin.
        mask: A map of the curves to fit. The others cost nothing, and get NaN and `MASKED`.
        axis: The axis of the samples, a tuple of axes for images, or the name of a dimension.
        known: Numbers or maps for arguments of the model that are not fitted.
        guess: Numbers or maps at which to start as well. NaN is no guess.
        ordered: Names, or one vector, that must ascend, so that like components keep their labels.
            For several such groups, a list of lists.
        solver: A solver of `minimize`, to use instead of the fast path.
        key: A JAX random key, the same for every curve. None is a fixed key.
        max_evals: The budget of a `solver` for each curve.
        batch_size: The curves in a chunk. The result does not depend on it.
        devices, progress, checkpoint, time_limit: As for `minimize_batch`.
        retry: An earlier fit of the same curves. Only those that it left unfinished or masked are
            fitted; the other results are kept.

    Raises:
        ValueError, TypeError: If a name, a shape or a bound is wrong. The message names it.

    >>> import jax.numpy as jnp, numpy as np, globopt_jax as go
    >>> def decay(t, height, tau):
    ...     return height * jnp.exp(-t / tau)
    >>> t = np.linspace(0, 5, 32)
    >>> y = 3 * np.exp(-t / np.array([[0.5], [2.0]]))
    >>> fit = go.fit(decay, t, y, {"height": (0, None), "tau": go.LogUniform(0.01, 100)})
    >>> [round(tau, 3) for tau in fit.params["tau"].tolist()]
    [0.5, 2.0]
    """
    check_batch_size(batch_size)
    run = eager.Run(batch_size, devices, progress, checkpoint, check_time_limit(time_limit))
    key = _one_key(key)
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be a solver, such as IntervalSearch(), not {solver!r:.80}.")
    known, guess = _as_dict("known", known), _as_dict("guess", guess)
    parameters = Parameters.of(bounds, ordered)
    check_names(model, list(bounds), list(known))
    data = Data.of(x, y, axis, parameters, sigma=sigma, mask=mask, known=known, guess=guess)
    statement = Statement.of(model, data, loss, loss_scale, absolute_sigma)
    data, grid = statement.data, data.grid
    data.inspect()
    general = General(statement, solver, key, max_evals, batch_size)

    in_program = is_tracing((statement.model, key, max_evals)) or data.is_traced
    if in_program and grid.size:
        options = {"checkpoint": checkpoint, "time_limit": time_limit, "retry": retry}
        refuse_when_tracing("fit", devices=devices, **options)
        rows, method = traced.fit_in_program(general)
    else:
        rows, method = _fit_eagerly(general, run, retry)

    axes = tuple(axis - len(grid.shape) for axis in grid.axes)
    form = Form(model, name_of(model), parameters.shapes, axes)
    maps = {name: field.whole() for name, field in data.inputs.named.items()}
    result, labels = Fit._of(rows, grid.batch, maps, form), Labels.of(y, grid.curve_axes)
    if is_data_array(y) and not in_program:
        result = result._as_data_arrays(labels)
    return result._with(labels, Origin(statement, x, y, method))


def _fit_eagerly(general: General, run: eager.Run, retry: Fit | None) -> tuple[Rows, str | None]:
    statement, data = general.statement, general.statement.data
    earlier = None if retry is None else earlier_rows(retry, data)
    wanted = np.asarray(data.mask if earlier is None else data.mask & unfinished(earlier))
    table, method = Table(Rows.like_one(len(data.parameters.names)), data.grid.size), None
    if wanted.any():
        method, seeded = choose(general, data.example)
        if method:
            eager.fit_general(general, seeded, table, wanted, run)
        else:
            eager.fit_fast(statement, general.key, table, wanted, run)
    table.results.status[~data.mask] = Status.MASKED
    if earlier is not None:
        keep_earlier(earlier, table, wanted)
    return table.results, method


def _one_key(key: Array | None) -> Array:
    """Return the words of a key, on the host unless it is traced."""
    key = check_key(key)
    if is_traced(key):
        words = unwrapped(key)
    else:
        with jax.core.eval_context():
            words = np.asarray(unwrapped(key))
    if words.ndim != 1:
        raise ValueError("fit takes one key, which all curves share.")
    return words  # type: ignore[no-any-return]


def _as_dict(name: str, values: object) -> dict[str, object]:
    """Return a dict of any table of named values, such as a DataFrame or a Dataset."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise TypeError(
            f"{name} must be a dict from the names of parameters to numbers or maps, not "
            f"{values!r:.80}."
        )
    return dict(values.items())
