"""Further tests for an objective without constraints, if it has a structure that the forms miss.

An interval gradient or Hessian grows too wide in many variables. That leaves open a term that is
convex only as a whole, and a polynomial in many integers.
"""

from collections.abc import Sequence

from ...interval._contractors import contractors
from ...interval._programs import derivatives, forms, polynomial
from ...interval._programs import operations as ops
from ...interval._programs.affine import Affine, Linearization
from ...interval._programs.contact import MODERATE
from ...interval._programs.convexity import QuadraticForm
from ...interval._programs.expansion import estimate, terms_of
from ...interval._programs.graph import Node, ancestors, substitute
from .problem_graph import ProblemGraph
from .pruning import DOWNHILL
from .quadratic import Elimination
from .stages import Plan

# With fewer variables than these, the usual tests are quicker.
_FEWEST_IN_A_WHOLE, _FEWEST_INTEGERS = 4, 8
# Newton's steps are unrolled, so variables times operations must stay below this.
_MAX_WORK = 15_000
# How much of the way to a face each step may go. Slopes are often infinite there.
_REACHES = (0.9, 0.9, 1, 1, 1)


def strengthened(model: ProblemGraph, plan: Plan) -> Plan:
    """A `first_order_plan` with the test that suits its objective, if there is one."""
    value = model.f.value
    if sum(model.integer) >= _FEWEST_INTEGERS:
        terms = polynomial.polynomial_of(value, model.x)
        if terms and any(len(set(monomial)) > 1 for monomial in terms):
            return _with_centred_polynomial(model, plan, terms)
    n = len(model.x)
    is_affordable = n >= _FEWEST_IN_A_WHOLE and n * len(ancestors([value])) <= _MAX_WORK
    return _with_tangent(model, plan) if is_affordable and _has_convex_term(model) else plan


def _has_convex_term(model: ProblemGraph) -> bool:
    """Whether a term in many variables is convex as a whole. `convex_bound` sees to quadratics."""
    structure = model.structure
    for term, weight in terms_of(structure.simplest(model.f.value), structure.wholes).items():
        whole = structure.wholes.get(term)
        if (
            whole is not None
            and not isinstance(whole, QuadraticForm)
            and any(not side * estimate(weight) < 0 for side in whole.sides)
            and len(set(ancestors([term])).intersection(model.x)) >= _FEWEST_IN_A_WHOLE
        ):
            return True
    return False


def _below_cutoff(line: Affine, box: Sequence[Node], cutoff: Node) -> tuple[list[Node], Node]:
    """What is left of a box where a function with float slopes is at most the cutoff, and its
    enclosure on the box given."""
    terms = [slope * x for slope, x in zip(line.slopes, box, strict=True)]
    total = sum(terms, line.offset)
    slack = cutoff - ops.LOWER(total)
    sides = zip(box, line.slopes, terms, strict=True)
    return [
        x if slope.value == 0 else ops.INTERSECT(x, ops.UP_TO(ops.LOWER(term) + slack) / slope)
        for x, slope, term in sides
    ], total


def _with_tangent(model: ProblemGraph, plan: Plan) -> Plan:
    """Bound the objective by its relaxation at the box's minimizer, with the integers relaxed.

    For a convex objective that is the least value on the box. The minimizer, rounded, is the
    box's trial point. Where little but that rounding keeps the box open, integers are cut.
    """
    (box, (value,), _, _, slopes), f, least = plan.outputs, model.f, _minimizer(model)
    line = Linearization([f.value], model.x, None, least, model.structure).of(f.value)
    kept, enclosure = _below_cutoff(line, model.x, model.cutoff)
    point = model.nearest(least)
    values = model.values_at(point)
    if any(model.integer):
        gap = ops.MIN(model.cutoff, values[0]) - ops.LOWER(enclosure)
        is_tight = ops.SURELY(ops.STEP(gap, 2 * (f.value_at(least) - ops.LOWER(enclosure))))
        fractions = (a - b for a, b in zip(point, least, strict=True))
        slopes = [ops.select(is_tight, *pair) for pair in zip(fractions, slopes, strict=True)]
    box = contractors.intersection(box, model.rounded(kept))
    return plan._replace(outputs=[box, [ops.INTERSECT(value, enclosure)], point, values, slopes])


def _minimizer(model: ProblemGraph) -> list[Node]:
    """Projected Newton steps from the middle of the box."""
    f, box, n = model.f, model.x, len(model.x)
    x, formulas = forms.midpoint(box), [*f.gradient, *(h for row in f.hessian for h in row)]
    for reach in _REACHES:
        there = substitute(formulas, box, x)
        gradient, hessian = there[:n], [there[k : k + n] for k in range(n, len(there), n)]
        steps = [reach * step for step in forms.offsets(box, x)]
        room = [
            ops.select(ops.SURELY(ops.STEP(g, 0)), -ops.LOWER(d), ops.UPPER(d))
            for g, d in zip(gradient, steps, strict=True)
        ]
        moves = Elimination(gradient, hessian, steps, room).minimizer()
        x = [ops.CLAMP(u + d, side) for u, d, side in zip(x, moves, box, strict=True)]
    return x


def _with_centred_polynomial(model: ProblemGraph, plan: Plan, terms: polynomial.Polynomial) -> Plan:
    """Bound the objective and its slopes by its expansion about the middle of the box.

    For binaries that is the polynomial in spins of -1 and 1, with the fixed ones summed out.
    """
    (box, (value,), point, values, _), zero = plan.outputs, model.graph.zero
    sides = model.rounded(model.x)
    centre = forms.midpoint(sides)
    steps, terms = forms.offsets(sides, centre), polynomial.shifted(terms, centre)
    plain = polynomial.value_of(terms, lambda i, k: ops.power(steps[i], k), zero)
    slopes = derivatives.gradient(plain, steps)

    def power(i: int, k: int) -> Node:
        if k % 2 or not model.integer[i]:
            return ops.power(steps[i], k)
        # An integer that has two values left is at an end of its side.
        ends = ops.LOWER(sides[i]), ops.UPPER(sides[i])
        at_ends = ops.HULL(*(ops.power(end - centre[i], k) for end in ends))
        is_binary = ops.SURELY(ops.STEP(1.5, ends[1] - ends[0]))
        return ops.select(is_binary, at_ends, ops.power(steps[i], k))

    linear = [terms.pop((i,), zero) for i in range(len(steps))]
    floats = [g if g is zero else MODERATE(g) for g in linear]
    rest = polynomial.value_of(terms, power, zero)
    rest += model.graph.dot((g - s for g, s in zip(linear, floats, strict=True)), steps)
    kept, enclosure = _below_cutoff(Affine(floats, rest), steps, model.cutoff)
    faces = zip(slopes, sides, strict=True)
    box = contractors.intersection(
        box,
        model.rounded([c + d for c, d in zip(centre, kept, strict=True)]),
        [ops.select(model.f.continuous, DOWNHILL(g, x, x), x) for g, x in faces],
    )
    return plan._replace(outputs=[box, [ops.INTERSECT(value, enclosure)], point, values, slopes])
