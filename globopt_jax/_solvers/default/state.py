"""The state of `BasinSearch`."""

import jax.numpy as jnp
from jax import Array

from ..._backend.record import Record
from ..._backend.sobol import Sobol
from ..local.descents import Descents
from .coverage import Coverage
from .evolution import Evolution
from .hop_origin import HopOrigin
from .moves import Schedule
from .stopping import Returns
from .trend import Trend


class SearchState(Record):
    """A round screens candidates, descends from one, and is reviewed. `nit` counts the rounds.

    Attributes:
        radius: The length of a hop around the origin, in local scales.
        blocks: How many blocks of the Sobol sequence have been used.
        due: When each axis is next to be scanned.
        barren: The screening of this round gave no start.
        closing: The incumbent has had its last descent, from just inside the bounds it lies on.
    """

    descents: Descents
    evolution: Evolution | None
    returns: Returns
    coverage: Coverage
    schedule: Schedule
    trend: Trend
    origin: HopOrigin
    sequence: Sobol
    seed: Array
    radius: Array
    blocks: Array
    due: Array
    barren: Array
    closing: Array
    status: Array
    nit: Array

    @property
    def evolving(self) -> Array:
        return jnp.array(False) if self.evolution is None else self.evolution.active

    @property
    def axis(self) -> Array:
        """The axis to scan next, one-hot."""
        return jnp.arange(len(self.due)) == jnp.argmin(self.due)
