"""A fit as the fast path holds it, and the steps that run on any set of its curves."""

from typing import Self

import jax
import numpy as np

from ..._backend.record import Record
from ..._model.layout import is_traced
from .batches import Runner, rows_at
from .columns import Expansion, Separable, expand
from .descent import Descent, Goal, Outcome, Space, advance, begin
from .records import CurveModel, Curves, Values
from .samples import Batch, shared_weights
from .screening import refocus
from .structure import Form, Structure, structure_of
from .uncertainty import Appraisal, appraise

MAX_STEPS = 40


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
        return cls(
            Separable(model.function, example.shared, structure, np.iscomplexobj(example.y)),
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
        """The size of one curve's expansion."""
        return (
            (self.form.columns + len(self.form.slopes))
            * self.weights.size
            * self.weights.dtype.itemsize
        )

    def goals(self, run: Runner, count: int, **changes: Values | float) -> Goal:
        """Return goals for plain descents, but for `changes` that broadcast to their rows."""
        dtype, n = self.weights.dtype, self.form.n
        plain = Goal(
            lower=self.lower,
            upper=self.upper,
            keeps_order=np.array(True),
            best=np.zeros(n, dtype),
            best_cost=np.array(np.inf, dtype),
            max_steps=np.array(MAX_STEPS, np.int32),
        )
        spread = lambda a, like: run.xp.broadcast_to(
            run.xp.asarray(a, like.dtype), (count, *like.shape)
        )
        return jax.tree.map(spread, plain.replace(**changes), plain)  # type: ignore[no-any-return]

    def admit(self, run: Runner, params: Values) -> Values:
        """Return points in the box and in order. Like components are exchanged whole."""
        xp, structure = run.xp, self.structure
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
        return xp.clip(xp.stack(entries, axis=-1), self.lower, self.upper)  # type: ignore[no-any-return]

    def expand(
        self,
        run: Runner,
        params: Values,
        own: tuple[Values, ...],
        active: Values,
        spare: Expansion | None = None,
    ) -> Expansion:
        """Return the columns and slopes for a block. The rows that are not active mean nothing."""
        if spare is None:
            shapes = [
                (len(active), rows, len(self.weights))
                for rows in (self.form.columns, len(self.form.slopes))
            ]
            spare = tuple(run.xp.zeros(shape, self.weights.dtype) for shape in shapes)
        return expand(self.model, params, own, active, spare)  # type: ignore[no-any-return]

    def descend(
        self, run: Runner, batch: Batch, curves: Values, starts: Values, goals: Goal, where: Values
    ) -> Descent:
        """Run a descent for each flagged row of `starts`, on the curve that `curves` names."""

        def block(rows: tuple[Values, Goal, Descent], active: Values) -> Descent:
            curves, goal, state = rows
            samples, own = rows_at((batch.samples, batch.own), curves)
            samples, own, goal = run.resident((samples, own, goal))

            def step(carry: tuple[Descent, Expansion | None], active: Values) -> tuple:
                state, spare = carry
                expansion = self.expand(run, state.trial, own, active, spare)
                state, active = advance(self.space, state, expansion, samples, goal, active)
                return (state, expansion), active

            return run.burst(step, (state, None), active)[0]

        def stage(rows: tuple[Values, Goal], state: Descent, where: Values) -> Descent:
            return run.choose(where, run.map(block, (*rows, state), where, self.row_bytes), state)

        going = lambda state: state.outcome == Outcome.RUNNING.value
        return run.repeat(stage, (curves, goals), begin(run.xp, self.form, starts, where), going)

    def appraise(self, run: Runner, batch: Batch, params: Values, where: Values) -> Appraisal:
        def block(rows: tuple[Batch, Values], active: Values) -> Appraisal:
            batch, params = rows
            expansion = self.expand(run, params, batch.own, active)
            data = batch.samples, batch.order
            return appraise(self.form, self.absolute_sigma, params, expansion, *data, active)  # type: ignore[no-any-return]

        return run.map(block, (batch, params), where, self.row_bytes)

    def refocused(self, run: Runner, batch: Batch, params: Values, where: Values) -> Batch:
        """Let the weights that guide a search be those of the loss at a fit."""

        def block(rows: tuple[Batch, Values], active: Values) -> Values:
            batch, params = rows
            columns, _ = self.expand(run, params, batch.own, active)
            return refocus(self.form, params, columns, batch.samples)  # type: ignore[no-any-return]

        focus = run.map(block, (batch, params), where, self.row_bytes)
        return batch.replace(samples=batch.samples.replace(focus=focus))
