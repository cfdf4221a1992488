"""A solver as the source of a study's trials."""

from collections.abc import Mapping

import jax
import numpy as np

from ..._backend.compat import enable_x64
from ..._engine.solver import Solver
from ..search import Search
from .row import Row
from .space import Codes, Space, as_codes

# After this many batches of nothing but repeats, a solver has no more to offer.
_PATIENCE = 200
# Another processor, JAX or release may round a solver's points differently, by up to this share of
# each range.
_ROUNDING = 1e-6


class SolverSampler:
    """Hand out a solver's points, and tell it their values once a whole batch is known.

    A point that has been tried is answered from the table. That spares repeats, and it is also how
    a study that is opened again brings its solver up to date: the same key retraces the same path.
    """

    def __init__(self, space: Space, solver: Solver, seed: list[int], sign: int) -> None:
        lower, key = np.zeros(len(space)), jax.device_put(np.array(seed, np.uint32))
        # 64 bits whatever JAX's mode, so that close values differ and every process has one path.
        with enable_x64(True):
            self._search = Search.start(solver, lower, lower + 1, key=key)
            self.batch_size = len(self._search.ask()[0])
        self._space, self._sign = space, sign
        self._seen: set[Codes] = set()
        self._proposed: set[Codes] = set()
        self._idle = 0

    def propose(self, known: Mapping[Codes, Row], count: int) -> list[Codes] | None:
        """Return up to `count` new trials: none while the solver waits, None once it is spent."""
        while self._idle < _PATIENCE and (batch := self._batch()):
            batch = self._as_stored(batch, known)
            if not all(codes in known and known[codes].told for codes in batch):
                new = [codes for codes in dict.fromkeys(batch) if codes not in known][:count]
                self._proposed.update(new)
                return new
            with enable_x64(True):
                self._search = self._search.tell([self._sign * known[c].value for c in batch])
            self._idle = self._idle + 1 if self._seen.issuperset(batch) else 0
            self._seen.update(batch)
        return None

    def _as_stored(self, batch: list[Codes], known: Mapping[Codes, Row]) -> list[Codes]:
        """Replace points by the trials of an earlier process that differ from them by rounding."""
        unclaimed = list(known.keys() - self._seen - self._proposed - set(batch))
        if not unclaimed:
            return batch
        stored, matched = self._points(unclaimed), []
        for codes, point in zip(batch, self._points(batch), strict=True):
            gaps = np.abs(stored - point).max(axis=1)
            near = codes not in known and gaps.min() <= _ROUNDING
            matched.append(unclaimed[gaps.argmin()] if near else codes)
        return matched

    def _points(self, trials: list[Codes]) -> np.ndarray:
        return np.nan_to_num(self._space.to_unit(trials))

    def _batch(self) -> list[Codes]:
        with enable_x64(True):
            points, wanted = self._search.ask()
        return as_codes(self._space.from_unit(np.asarray(points)[: int(wanted)]))
