"""The results of a fit as they are gathered: a row for each curve, with every parameter in it."""

from typing import Self

import jax
import numpy as np

from ..._backend.record import Record
from ..._model.status import Status
from ..._solvers.curves import Fits
from ..._solvers.curves.records import Values
from .arrays import default_float, module_for
from .parameters import Parameters


class Rows(Record):
    """The fields of a `Fit`, with the parameters along one axis. Checkpoints keep this order."""

    params: Values
    stderr: Values
    covariance: Values
    chi2: Values
    dof: Values
    at_bound: Values
    rival: Values
    status: Values
    lower_bound: Values
    certified: Values

    @classmethod
    def like_one(cls, n: int) -> Self:
        """Return the shapes of one row."""
        real = lambda *shape: jax.ShapeDtypeStruct(shape, default_float())
        count, flag = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), bool)
        flags = flag.update(shape=(n,))
        fields = real(n), real(n), real(n, n), real(), count, flags, real(), count, real(), flag
        return cls(*fields)  # type: ignore[arg-type]

    @classmethod
    def of(cls, fits: Fits, parameters: Parameters) -> Self:
        """Put the fixed parameters back, with no error. A curve with no fit has NaN for all."""
        xp, fixed = module_for(fits, parameters.lower), parameters.fixed
        params, covariance, at_bound = fits.params, fits.covariance, fits.at_bound
        if fixed.any():
            source = np.maximum(np.cumsum(~fixed) - 1, 0)
            nothing = xp.where(xp.isnan(params).any(-1), np.nan, 0).astype(params.dtype)[:, None]
            params = xp.where(fixed, parameters.fixed_values + nothing, params[:, source])
            covariance = covariance[:, source[:, None], source]
            covariance = xp.where(fixed | fixed[:, None], nothing[..., None], covariance)
            at_bound = at_bound[:, source] & ~fixed
        with np.errstate(invalid="ignore"):
            stderr = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
        return cls(
            params=params,
            stderr=stderr,
            covariance=covariance,
            chi2=fits.chi2,
            dof=xp.maximum(fits.dof, 0).astype(np.int32),
            at_bound=at_bound,
            rival=fits.rival,
            status=xp.where(fits.dof < 0, int(Status.TOO_FEW_SAMPLES), fits.status).astype(
                np.int32
            ),
            lower_bound=xp.full_like(fits.chi2, -np.inf),
            certified=xp.zeros(len(params), bool),
        )
