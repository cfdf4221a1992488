"""The tests of `pruning`, gathered into programs and run on a batch of boxes."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.control import when
from ..._backend.record import Record
from ...interval._arithmetic.arithmetic import Interval
from ...interval._arithmetic.rounding import larger
from ...interval._contractors import contractors
from ...interval._contractors.frontier import Boxes
from ...interval._programs import forms
from ...interval._programs import operations as ops
from ...interval._programs.graph import ADD, MULTIPLY, SQUARE, Node, ancestors
from . import pruning
from .problem_graph import ProblemGraph
from .pruning import Scope
from .stages import Plan, Stage

# The second-order tests keep running while they discard this share of the boxes that reach them.
_WORTHWHILE = 0.15
_LONGEST_PAUSE = 16

_TAME = frozenset({None, ADD, MULTIPLY, SQUARE, ops.ABS, ops.COS, ops.SIN})


class Examined(Record):
    """What was found on a batch of boxes, along the last axis.

    Attributes:
        boxes: What is left of them.
        points, values: A point of each box given, and `ProblemGraph.values_at` there.
        ceiling: An upper bound on the objective in a box that is wholly feasible; otherwise inf.
    """

    boxes: Boxes
    points: Array
    values: Interval
    ceiling: Array


def combine(scope: Scope, tests: Sequence[pruning.Test]) -> list[list[Node]]:
    """The box and the enclosure of the objective that all the tests agree on."""
    model = scope.model
    verdicts = [test(scope) for test in tests]
    box = contractors.intersection(*([v.box for v in verdicts if v.box] or [model.x]))
    values = [[v.value] for v in verdicts if v.value] or [[model.f.value]]
    broken = ops.any_of(model.graph, (ops.APART(f.value, goal) for f, goal in model.demands[1:]))
    box = contractors.void_if(model.rounded(box), ops.either(ops.negate(model.defined), broken))
    return [box, contractors.intersection(*values)]


def narrowed(boxes: Boxes, box: Interval, value: Interval, cutoff: Array) -> Boxes:
    """The boxes after a verdict. Those with no point of interest left are absent."""
    bound = larger(value.lower[0], boxes.bound)
    gone = jnp.any(box.is_empty, axis=0) | value.is_empty[0] | (bound > cutoff)
    return boxes.replace(box=box, bound=bound).only(~gone)


def first_order_plan(model: ProblemGraph, tests: Sequence[pruning.Test]) -> Plan:
    f = model.f
    centre = model.nearest(list(map(pruning.BEST_CENTRE, f.gradient, model.x)))
    slopes = [ops.select(f.continuous, g, ops.whole_line(model.graph)) for g in f.gradient]
    outputs = [*combine(Scope(model, centre), tests), centre, model.values_at(centre), slopes]
    return Plan([model.x, [model.cutoff]], outputs, [] if is_tame(f.value) else [f.value])


def is_tame(value: Node) -> bool:
    """Padding past zero does harm only where it meets a pole or an infinite factor."""
    return all(
        not node.varies or node.operation in _TAME or node.operation in ops.EXPONENTS
        for node in ancestors([value])
    )


def examine(stage: Stage, boxes: Boxes, cutoff: Array) -> Examined:
    """Run a `first_order_plan`. A side's gain is its share in the objective's range."""
    box, value, centre, values, slopes = stage(boxes.box, cutoff)
    gain = slopes.magnitude * (box.upper - box.lower)
    boxes = narrowed(boxes, box, value, cutoff).replace(gain=gain, value=values.upper[0])
    return Examined(boxes, centre.lower, values, value.upper[0])


def second_order_plan(model: ProblemGraph, tests: Sequence[pruning.Test]) -> Plan:
    return Plan([model.x, [model.cutoff]], combine(Scope(model, forms.midpoint(model.x)), tests))


class Backoff(Record):
    """When to try something costly again: at once if it paid, and else after ever longer pauses."""

    wait: Array
    pause: Array

    @classmethod
    def after(cls, steps: int) -> Self:
        return cls(jnp.int32(steps), jnp.int32(1))

    @property
    def due(self) -> Array:
        return self.wait <= 0

    def ticked(self) -> Self:
        return self.replace(wait=jnp.maximum(self.wait - 1, 0))

    def told(self, paid: Array) -> Self:
        longer = jnp.minimum(2 * self.pause, _LONGEST_PAUSE)
        return self.replace(wait=jnp.where(paid, 0, self.pause), pause=jnp.where(paid, 1, longer))


def examine_curvature(
    stage: Stage, boxes: Boxes, cutoff: Array, backoff: Backoff
) -> tuple[Boxes, Backoff]:
    """Run a `second_order_plan`, if it is due."""

    def run(carry: tuple[Boxes, Backoff]) -> tuple[Boxes, Backoff]:
        box, value = stage(boxes.box, cutoff)
        left = narrowed(boxes, box, value, cutoff)
        paid = jnp.sum(left.present) <= (1 - _WORTHWHILE) * jnp.sum(boxes.present)
        return left, backoff.told(paid)

    return when(backoff.due & jnp.any(boxes.present), run, (boxes, backoff.ticked()), costly=True)
