"""Affine enclosures of graph nodes: `f(x)` in `slopes . x + offset`, with an interval offset.

Each operation is written as `y = s . operands + r`, for any slopes `s`, and its remainder `r` is
enclosed. One backward pass substitutes these identities into each other. Linear parts cancel
exactly, so a repeated subexpression counts once, with its net weight. This is affine arithmetic
(Comba and Stolfi 1993) in reverse mode. Choosing each slope by the sign of its weight gives the
tangents, secants and planes of McCormick (1976).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from .._arithmetic.arithmetic import Interval, point
from . import derivatives, regularity
from . import operations as ops
from .graph import ADD, MULTIPLY, SQUARE, Node, Operation, ancestors, substitution

_CONVEX = frozenset({SQUARE, ops.ABS, ops.COSH, ops.EXP, ops.EXPM1, ops.XLOGX})
_CONCAVE = frozenset({ops.LOG, ops.SQRT})
_OF_NONNEGATIVES = frozenset({ops.LOG, ops.SQRT, ops.XLOGX})


def _moderate(x: Interval) -> Interval:
    size, middle = x.magnitude, 0.5 * (x.lower + x.upper)
    return point(jnp.where((size < 1e100) & (jnp.abs(middle) > 1e-200), middle, 0))


# A float near `x` to use as a slope, or 0 if products with it might overflow.
MODERATE = Operation("moderate", _moderate)


class Affine(NamedTuple):
    """A function that equals `slopes . operands + offset` for some number in `offset`."""

    slopes: Sequence[Node]
    offset: Node


def _either(condition: Node, a: Affine, b: Affine) -> Affine:
    """`a` where the condition surely holds, and else `b`."""
    sure = ops.SURELY(condition)
    slopes = [ops.select(sure, u, v) for u, v in zip(a.slopes, b.slopes, strict=True)]
    return Affine(slopes, ops.select(sure, a.offset, b.offset))


class Linearization:
    """Affine enclosures on a box, which hold wherever the function is defined.

    Args:
        ranges: Narrower enclosures of some nodes. The results then hold at the points of the box
            where these do.
        reference: A point at which the lower end of each enclosure is to be tight. Without one,
            both ends count equally.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        variables: Sequence[Node],
        ranges: Mapping[Node, Node] | None = None,
        reference: Sequence[Node] | None = None,
    ) -> None:
        self._graph, self._variables, self._ranges = variables[0].graph, variables, ranges or {}
        self._at_reference = reference and substitution(
            outputs, dict(zip(variables, reference, strict=True))
        )
        self._pieces: dict[tuple[Node, int], Affine] = {}

    def of(self, output: Node, sign: int = 1) -> Affine:
        """The enclosure of `sign * output`, whose slopes are floats."""
        graph = self._graph
        weights, offset = {output: graph.constant(sign)}, graph.zero
        for node in reversed(ancestors([output])):
            weight = weights.get(node, graph.zero)
            if weight.value == 0:
                continue
            if not node.varies:
                offset += weight * node
            elif node.operands:
                piece = self._piece_for(node, weight)
                offset += weight * piece.offset
                for operand, slope in zip(node.operands, piece.slopes, strict=True):
                    weights[operand] = weights.get(operand, graph.zero) + weight * slope
        slopes = []
        for x in self._variables:
            weight = weights.get(x, graph.zero)
            slopes.append(weight if weight.value == 0 else MODERATE(weight))
            offset += (weight - slopes[-1]) * x
        return Affine(slopes, offset)

    def _range(self, node: Node) -> Node:
        return self._ranges.get(node, node)

    def _reference(self, node: Node, within: Node) -> Node:
        there = self._at_reference[node] if self._at_reference else within
        return ops.CLAMP(there, within)

    def _piece_for(self, node: Node, weight: Node) -> Affine:
        if not self._at_reference:
            return self._piece(node, 0)
        if weight.value is not None:
            return self._piece(node, 1 if weight.value > 0 else -1)
        under, over = self._piece(node, 1), self._piece(node, -1)
        return under if under == over else _either(ops.STEP(weight, 0), under, over)

    def _piece(self, node: Node, side: int) -> Affine:
        """One operation in terms of its operands, tight below (1), above (-1) or on both sides."""
        if (node, side) not in self._pieces:
            self._pieces[node, side] = self._build(node, side)
        return self._pieces[node, side]

    def _build(self, node: Node, side: int) -> Affine:
        graph, operation, operands = self._graph, node.operation, node.operands
        varying = [k for k, operand in enumerate(operands) if operand.varies]
        if operation is ADD:
            return Affine([graph.one, graph.one], graph.zero)
        if operation is MULTIPLY and len(varying) == 1:
            slopes = [operands[1 - k] if k in varying else graph.zero for k in range(2)]
            return Affine(slopes, graph.zero)
        if operation is MULTIPLY:
            return self._product(operands[0], operands[1], side)
        if operation in (ops.MAX, ops.MIN):
            return self._extremum(operands[0], operands[1], 1 if operation is ops.MAX else -1, side)
        if operation is ops.SELECT:
            taken, left = ops.SURELY(operands[0]), ops.SURELY(ops.negate(operands[0]))
            offset = ops.select(ops.either(taken, left), 0, self._range(node))
            return Affine([graph.zero, taken, left], offset)
        if not derivatives.is_curved(node) and operation is not ops.ABS:
            return Affine([graph.zero] * len(operands), self._range(node))
        if len(varying) > 1:
            return self._mean_value(node)
        (k,) = varying
        curve = _Curve(node, k, self._range(operands[k]), self._range(node))
        (slope,), offset = curve.line(self._reference(operands[k], curve.domain), side)
        return Affine([slope if j == k else graph.zero for j in range(len(operands))], offset)

    def _product(self, a: Node, b: Node, side: int) -> Affine:
        """The tangent plane of `a * b` at a corner of their ranges, or at the middle."""
        u, v = self._range(a), self._range(b)
        u0, v0 = u, v
        if side:
            p, q = self._reference(a, u), self._reference(b, v)
            v_first, v_last = (ops.LOWER(v), ops.UPPER(v))[::side]
            errors = (p - ops.LOWER(u)) * (q - v_first), (p - ops.UPPER(u)) * (q - v_last)
            first = ops.SURELY(ops.STEP(side * errors[1], side * errors[0]))
            u0, v0 = (
                ops.select(first, ops.LOWER(u), ops.UPPER(u)),
                ops.select(first, v_first, v_last),
            )
        u0, v0 = MODERATE(u0), MODERATE(v0)
        return Affine([v0, u0], (u - u0) * (v - v0) - u0 * v0)

    def _extremum(self, a: Node, b: Node, sign: int, side: int) -> Affine:
        """`(a + b + sign * abs(a - b)) / 2`."""
        gap = self._range(a) - self._range(b)
        there = self._reference(a, self._range(a)) - self._reference(b, self._range(b))
        curve = _Curve(ops.ABS(gap), 0, gap, ops.ABS(gap))
        (slope,), offset = curve.line(ops.CLAMP(there, gap), sign * side)
        return Affine([0.5 + 0.5 * sign * slope, 0.5 - 0.5 * sign * slope], 0.5 * sign * offset)

    def _mean_value(self, node: Node) -> Affine:
        assert node.operation is not None
        graph, sides = self._graph, [self._range(operand) for operand in node.operands]
        on_box, centre = node.operation(*sides), list(map(ops.MIDPOINT, sides))
        partials = [ops.unrelated(graph.as_node(p)) for p in derivatives.partials(on_box)]
        slopes = list(map(MODERATE, partials))
        offset = node.operation(*centre) - graph.dot(slopes, centre)
        for partial, slope, x, c in zip(partials, slopes, sides, centre, strict=True):
            offset += (partial - slope) * (x - c)
        flat = Affine([graph.zero] * len(sides), self._range(node))
        return _either(regularity.operation_is_smooth(on_box), Affine(slopes, offset), flat)


class _Curve:
    """An operation as a function of its operand `k`, on `domain`, where its values are `image`."""

    def __init__(self, node: Node, k: int, domain: Node, image: Node) -> None:
        self._node, self._k, self._image = node, k, image
        operation, graph = node.operation, node.graph
        half_line = ops.HULL(graph.zero, jnp.inf)
        self.domain = ops.MAX(domain, 0) if operation in _OF_NONNEGATIVES else domain
        whole = self._at(self.domain)
        # Both remainders below need two derivatives inside the domain only, or else convexity.
        smooth = regularity.operation_is_smooth(whole)
        if operation is ops.ABS:
            self._bend = ops.select(smooth, 0, half_line)
        else:
            self._bend = ops.unrelated(graph.as_node(derivatives.second_partials(whole)[k, k]))
        if operation is ops.ABS or operation in _OF_NONNEGATIVES:
            smooth = graph.one
        elif operation is ops.POW and k == 0:
            smooth = ops.either(
                smooth, ops.both(ops.STEP(domain, 0), ops.above_pole(node.operands[1]))
            )
        self._valid = ops.both(smooth, ops.IS_FINITE(self.domain))

    def _at(self, x: Node) -> Node:
        assert self._node.operation is not None
        operands = list(self._node.operands)
        operands[self._k] = x
        return self._node.operation(*operands)

    def _with(self, slope: Node, remainder: Node) -> Affine:
        natural = self._image - slope * self.domain
        return Affine([slope], ops.select(self._valid, ops.INTERSECT(natural, remainder), natural))

    def _tangent(self, at: Node) -> Affine:
        value, step = self._at(at), self.domain - at
        first = at.graph.as_node(derivatives.partials(value)[self._k])
        slope = MODERATE(first)
        taylor = (first - slope) * step + 0.5 * self._bend * (step * step)
        return self._with(slope, value - slope * at + taylor)

    def _secant(self) -> Affine:
        a, b = ops.LOWER(self.domain), ops.UPPER(self.domain)
        slope = MODERATE((self._at(b) - self._at(a)) / (b - a))
        ends = ops.HULL(self._at(a) - slope * a, self._at(b) - slope * b)
        # The error of linear interpolation.
        return self._with(slope, ends - self._bend * ops.HULL(0, 0.125 * ((b - a) * (b - a))))

    def line(self, reference: Node, side: int) -> Affine:
        """The line that is nearest at `reference` from the given side, or the narrowest band."""
        operation = self._node.operation
        if side and operation in _CONVEX | _CONCAVE:
            return (
                self._tangent(reference) if (side > 0) == (operation in _CONVEX) else self._secant()
            )

        def merit(line: Affine) -> Node:
            if side:
                return ops.LOWER(side * (line.slopes[0] * reference + line.offset))
            return ops.LOWER(line.offset) - ops.UPPER(line.offset)

        best = Affine([reference.graph.zero], self._image)
        for line in (self._secant(), *([self._tangent(reference)] if side else [])):
            best = _either(ops.negate(ops.STEP(merit(best), merit(line))), line, best)
        return best
