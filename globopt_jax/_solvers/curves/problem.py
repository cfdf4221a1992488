"""A fit as the fast path holds it, and the steps that run on any set of its curves."""

from types import ModuleType
from typing import Self

import jax
import numpy as np

from ..._backend.record import Record
from ..._engine.blocks import Host, Runner, as_if_costly, block_width, rows_at
from ..._model.layout import is_traced
from .columns import Expansion, Separable, expand
from .descent import Descent, Goal, Outcome, Space, advance, begin
from .records import CurveModel, Curves, Values
from .samples import Batch, shared_weights
from .screening import refocus
from .structure import Form, Structure, structure_of
from .uncertainty import Appraisal, appraise

_Carry = tuple[Descent, Expansion]


class Problem(Record):
    """The model and its box, with the linear parameters first.

    Attributes:
        weights: Those that all curves share, over the real samples.
        lower, upper: The bounds, narrowed by what the order implies.
    """

    model: Separable
    space: Space
    weights: Values
    lower: Values
    upper: Values
    absolute_sigma: Values

    @classmethod
    def of(cls, run: Runner, model: CurveModel, example: Curves) -> Self:
        xp, structure = run.xp, structure_of(model)
        order = np.array(structure.order)
        # Bounds that are known stay so under `jit`, since the tables are laid out by the host.
        xp = xp if is_traced((model.lower, model.upper)) else np
        lower, upper = (list(bound[order]) for bound in (model.lower, model.upper))
        for first, second in structure.form.ties:
            lower[second] = xp.maximum(lower[first], lower[second])
        for first, second in reversed(structure.form.ties):
            upper[first] = xp.minimum(upper[first], upper[second])
        low, high = model.lower[order], model.upper[order]
        logarithmic = np.array(model.logarithmic)[order]
        logarithmic[: structure.form.linear] = False
        logs = [xp.log(xp.where(logarithmic, bound, 1)) for bound in (low, high)]
        spans = xp.where(logarithmic, logs[1] - logs[0], high - low)
        box = low[structure.form.linear :], high[structure.form.linear :]
        needed = None if model.function.trace.has_forward_mode else box
        return cls(
            Separable(
                model.function, example.shared, needed, structure, np.iscomplexobj(example.y)
            ),
            Space(logarithmic, spans, structure.form),
            shared_weights(run.xp, example),
            xp.stack(lower),
            xp.stack(upper),
            run.xp.asarray(model.absolute_sigma, bool),
        )

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def form(self) -> Form:
        return self.model.form

    @property
    def row_bytes(self) -> int:
        """The size that sets the width of a block."""
        size = self.expansion_bytes
        return as_if_costly(size) if self.form.integrates else size

    @property
    def expansion_bytes(self) -> int:
        """The size of one curve's expansion."""
        return (
            (self.form.columns + len(self.form.slopes))
            * self.weights.size
            * self.weights.dtype.itemsize
        )

    @property
    def centre(self) -> np.ndarray:
        """A point in the middle of the nonlinear parameters' ranges."""
        lower, upper = (np.asarray(a)[None, self.form.linear :] for a in (self.lower, self.upper))
        return self.completed(lower / 2 + upper / 2)[0]

    def completed(self, theta: np.ndarray) -> np.ndarray:
        """Put linear parameters, as near to 0 as they may be, before rows of nonlinear ones."""
        params = np.pad(theta, [(0, 0), (self.form.linear, 0)]).astype(self.weights.dtype)
        return np.clip(params, self.lower, self.upper)

    def coefficient_bounds(self, present: np.ndarray | bool = True) -> tuple[np.ndarray, ...]:
        """Return the bounds for each column. A parameter that is not `present` is held at 0."""
        rest = np.ones(int(self.form.has_rest), self.weights.dtype)
        linear = (np.where(present, a, 0)[: self.form.linear] for a in (self.lower, self.upper))
        return tuple(np.concatenate([bound, rest]) for bound in linear)

    def goals(self, xp: ModuleType, count: int, max_steps: int, **changes: Values | bool) -> Goal:
        """Return goals for plain descents, but for `changes` that broadcast to their rows."""
        dtype, n = self.weights.dtype, self.form.n
        plain = Goal(
            lower=self.lower,
            upper=self.upper,
            keeps_order=np.array(True),
            best=np.zeros(n, dtype),
            best_cost=np.array(np.inf, dtype),
            max_steps=np.array(max_steps, np.int32),
        )
        spread = lambda a, like: xp.broadcast_to(xp.asarray(a, like.dtype), (count, *like.shape))
        return jax.tree.map(spread, plain.replace(**changes), plain)

    def admit(self, xp: ModuleType, params: Values) -> Values:
        """Return points in the box and in order. Like components are exchanged whole."""
        structure = self.structure
        entries = [params[..., i] for i in range(self.form.n)]
        if (members := structure.exchangeable) is not None:
            ranks = xp.argsort(params[..., members[:, 0]], axis=-1)
            for indices in members.T:
                moved = xp.take_along_axis(params[..., indices], ranks, axis=-1)
                for rank, i in enumerate(indices):
                    entries[i] = moved[..., rank]
        for group in structure.ascending:
            ranked = xp.sort(xp.stack([entries[i] for i in group], axis=-1), axis=-1)
            for rank, i in enumerate(group):
                entries[i] = ranked[..., rank]
        return xp.clip(xp.stack(entries, axis=-1), self.lower, self.upper)

    def expand(
        self, run: Runner, params: Values, own: tuple[Values, ...], active: Values
    ) -> Expansion:
        """Return the columns and slopes for a block. The rows that are not active mean nothing."""
        return run.call(expand, self.model, params, own, active, self._room(run.xp, len(active)))

    def _room(self, xp: ModuleType, width: int) -> Expansion:
        zeros = lambda rows: xp.zeros((width, rows, len(self.weights)), self.weights.dtype)
        return zeros(self.form.columns), zeros(len(self.form.slopes))

    def begin_compiling(self, run: Host, batch: Batch, count: int) -> None:
        """Set the compilers to work on the steps for `count` curves, while the tables are built."""
        width = block_width(self.row_bytes, count)
        batch, active = rows_at(batch, np.zeros(width, int)), np.ones(width, bool)
        params, room = np.zeros((width, self.form.n), self.weights.dtype), self._room(np, width)
        state, goals = begin(np, self.form, params, active), self.goals(np, width, max_steps=0)
        run.compiled(advance, self.space, state, room, batch.samples, goals, active)
        run.compiled(expand, self.model, params, batch.own, active, room)
        data = self.absolute_sigma, params, room, batch.samples, batch.order, active
        run.compiled(appraise, *data, form=self.form)

    def descend(
        self, run: Runner, batch: Batch, curves: Values, starts: Values, goals: Goal, where: Values
    ) -> Descent:
        """Run a descent for each flagged row of `starts`, on the curve that `curves` names."""

        def block(rows: tuple[Values, Goal, Descent], active: Values) -> Descent:
            curves, goal, state = rows
            samples, own = rows_at((batch.samples, batch.own), curves)
            samples, own, goal = run.for_burst((samples, own, goal))
            room = run.borrow(len(active)) or self._room(run.xp, len(active))
            evaluate = run.compiled(expand, self.model, state.trial, own, active, room)
            judge = run.compiled(advance, self.space, state, room, samples, goal, active)

            def step(carry: _Carry, active: Values) -> tuple[_Carry, jax.Array]:
                state, room = carry
                expansion = evaluate(self.model, state.trial, own, active, room)
                state, going = judge(self.space, state, expansion, samples, goal, active)
                return (state, expansion), going

            state, room = run.burst(step, (state, room), active)
            run.lend(len(active), room)
            return state

        def stage(rows: tuple[Values, Goal], state: Descent, where: Values) -> Descent:
            return run.map(block, (*rows, state), where, self.row_bytes, into=state)

        going = lambda state: state.outcome == Outcome.RUNNING.value
        return run.repeat(stage, (curves, goals), begin(run.xp, self.form, starts, where), going)

    def appraise(self, run: Runner, batch: Batch, params: Values, where: Values) -> Appraisal:
        def block(rows: tuple[Batch, Values], active: Values) -> Appraisal:
            batch, params = rows
            expansion = self.expand(run, params, batch.own, active)
            data = self.absolute_sigma, params, expansion, batch.samples, batch.order, active
            return run.call(appraise, *data, form=self.form)

        return run.map(block, (batch, params), where, self.row_bytes)

    def refocused(self, run: Runner, batch: Batch, params: Values, where: Values) -> Batch:
        """Let the weights that guide the search of some curves be those of the loss at a fit."""

        def block(rows: tuple[Batch, Values], active: Values) -> Values:
            batch, params = rows
            columns, _ = self.expand(run, params, batch.own, active)
            return run.call(refocus, params, columns, batch.samples, form=self.form)

        def stage(rows: tuple[Batch, Values], focus: Values, where: Values) -> Values:
            return run.map(block, rows, where, self.row_bytes, into=focus.copy())

        focus = run.revise(stage, (batch, params), batch.samples.guiding_weights, where)
        return batch.replace(samples=batch.samples.replace(focus=focus))
