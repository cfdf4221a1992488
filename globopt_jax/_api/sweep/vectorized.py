"""Evaluate whole trials under `vmap`, compiling once for each setting of the static parameters."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
from jax import Array

from ..._model.tracing import Trace
from .devices import Constants, Spread
from .programs import Columns, Params, Results, Scores, Signature, lanes_for, replay
from .row import Row
from .space import Codes, Space

_EXPECTED = "fun must return one real number, or (value, metrics) with a dict of numbers"


@functools.lru_cache(maxsize=256)
def _compiled(body: Trace, spread: Spread) -> Callable[[Sequence[Array], Columns], list[Array]]:
    """Look a program up once, as comparing it with another walks the whole of both."""

    def evaluate(consts: Sequence[Array], columns: Columns) -> list[Array]:
        return jax.vmap(replay(body, consts), axis_size=spread.share)(columns)  # type: ignore[no-any-return]

    return jax.jit(spread.on_each(evaluate))


class Vectorized:
    """`fun` at a fixed number of lanes. A group that does not fill them is padded with repeats."""

    def __init__(self, fun: Callable[[Params], object], space: Space, batch_size: int) -> None:
        self._fun, self._space = fun, space
        self.lanes = lanes_for(space, batch_size)
        self._ready: dict[Codes, Callable[[list[Codes]], Results]] = {}
        self._constants = Constants()

    def __call__(self, rows: Sequence[Row]) -> Iterator[tuple[list[Row], Results]]:
        """Yield the trials in groups, each with its results."""
        groups: dict[Codes, list[Row]] = {}
        for row in rows:
            groups.setdefault(self._space.setting(row.codes), []).append(row)
        for setting, group in groups.items():
            if setting not in self._ready:
                self._ready[setting] = self._prepare(group[0].codes)
            for start in range(0, len(group), self.lanes):
                part = group[start : start + self.lanes]
                yield part, self._ready[setting]([row.codes for row in part])

    def _prepare(self, example: Codes) -> Callable[[list[Codes]], Results]:
        signature, scores = Signature(self._space, example), Scores(_EXPECTED)
        traced = signature.trace("fun", lambda params: scores.pack(self._fun(params)))
        spread = Spread.of(self.lanes, [traced])
        program = _compiled(traced.trace, spread)
        consts = self._constants.put(traced.consts, spread)

        def evaluate(trials: list[Codes]) -> Results:
            columns = signature.columns(trials + trials[-1:] * (spread.width - len(trials)))
            return scores.unpack(program(consts, columns), range(len(trials)))

        return evaluate
