"""The machines that a search is compiled with when it is to serve any model of some sizes.

Each rule adds about 25 ms to a cold start wherever it occurs, so a machine has the common rules of
its stage alone. A model that needs another, such as `erf`, compiles a search that has it too.
"""

from collections.abc import Iterable

import numpy as np

from ..._model.task import Task
from ...interval._contractors import contractors
from ...interval._programs import contact
from ...interval._programs import operations as ops
from ...interval._programs.code import MULTIPLY_ADD, NEGATE, SUBTRACT, Rule
from ...interval._programs.graph import ADD, MULTIPLY, RECIPROCAL, SQUARE, Operation
from ...interval._programs.padding import Machine
from .problem_graph import JOINED_UNLESS_SLACK, WHOLE_NUMBERS
from .pruning import BEST_CENTRE, DOWNHILL


def _rules(*by_arity: Iterable[Operation], rough: bool = False) -> frozenset[Rule]:
    """The rules for operations of one operand, then for those of two, and of three."""
    return frozenset(
        Rule(operation, arity, rough)
        for arity, operations in enumerate(by_arity, 1)
        for operation in operations
    )


# What formulas are commonly made of, with the conditions under which they are defined.
_VALUES = _rules(
    (
        *(NEGATE, SQUARE, RECIPROCAL, ops.integer_power(3), ops.ABS, ops.SQRT),
        *(ops.EXP, ops.LOG, ops.XLOGX, ops.SIN, ops.COS, ops.TANH),
        *(ops.NOT, ops.OFF_POLE, ops.ABOVE_POLE, ops.IS_INTEGER),
    ),
    (
        *(ADD, SUBTRACT, MULTIPLY, ops.ANY_POWER, ops.POW, ops.MIN, ops.MAX),
        *(ops.BOTH, ops.EITHER, ops.LESS, ops.AT_MOST, ops.EQUAL),
    ),
    (ops.SELECT,),
)
_SLOPES = (
    _VALUES
    | _rules((), (ops.STEP,), (MULTIPLY_ADD,))
    | _rules((SQUARE,), (ADD, SUBTRACT, MULTIPLY), rough=True)
)
_ON_SETS = _rules(
    (ops.LOWER, ops.UPPER, ops.MIDPOINT, ops.MAGNITUDE, ops.SURELY, ops.UP_TO, contact.MODERATE),
    (ops.HULL, ops.INTERSECT, ops.CLAMP, ops.STEP),
)
_ANY_TEST = (
    _SLOPES
    | _ON_SETS
    | _rules((ops.IS_FINITE, ops.IS_POINT, WHOLE_NUMBERS), (ops.APART, contractors.VOID_IF))
    | _rules((), (contact.EXCEEDS,))
)

_SETUP = _VALUES | _ON_SETS | _rules((), (ops.rounding(np.dtype(float)),))
_FIRST_ORDER = _ANY_TEST | _rules(
    (ops.ROUND_TO_EVEN, ops.integer_power(4)), (BEST_CENTRE,), (DOWNHILL,)
)
_LINES = _rules(
    (),
    (contact.POSITION, contact.BESIDE_LINE),
    (contact.CORNER, contact.END, contact.CONTACT, contact.BESIDE_PLANE, contact.WITH_REST),
)
_PROPAGATION = _rules(
    (ops.IS_EMPTY, ops.ATANH),
    (contractors.WITH_MAGNITUDE, contractors.with_power(2)),
    (ops.SOLVE_PRODUCT, contractors.WITH_SUM, contractors.WITH_ANY_POWER),
)
_RELAXATION = _ANY_TEST | _LINES | _PROPAGATION | _rules((), (), (DOWNHILL, JOINED_UNLESS_SLACK))


def machines_for(task: Task) -> dict[str, Machine]:
    """The machine of each stage. The least class holds most models that are written out by hand.

    Registers are filled at each call, so they are few beside the rest of a step's work.
    """
    n, rows = task.n, sum(task.constraint_counts)
    if task.constrained:
        size = 64 + 24 * n + (n + 4) * rows
        stages = {
            "first": Machine(_RELAXATION, 2 * size),
            "values": Machine(_VALUES, size),
            "local": Machine(_SLOPES, size),
        }
    else:
        size = 16 * (n + 1)
        stages = {
            "first": Machine(_FIRST_ORDER, size),
            "local": Machine(_SLOPES | _ON_SETS, 4 * size),
        }
    return stages | {"second": Machine(_ANY_TEST, 2 * size), "setup": Machine(_SETUP, 8 * size)}
