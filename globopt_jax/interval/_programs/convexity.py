"""Expressions that are convex or concave only as a whole, with their tangent planes.

Relaxed one operation at a time, such an expression has an error that grows with its box. Its own
tangent plane has none at the point of contact, on a box of any size.

Whether an expression is recognized decides only what is tried. Each tangent comes with the
conditions under which it holds, and those are evaluated in intervals like any other node.
"""

import abc
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import operations as ops
from .expansion import Powers, Terms, add_term, estimate, terms_of
from .graph import MULTIPLY, SQUARE, Node

# A sum of exponents that is meant to be 1 may miss it by rounding.
_NEAR_ONE = 1e-9
# Shares of a form's diagonal: enough to factor a singular one, to absorb the factor's rounding, and
# as much shift as still counts as none.
_RIDGE, _MARGIN, _NEGLIGIBLE = 1e-13, 1e-9, 1e-6
# Factoring a form takes the cube of its size, unless it is diagonal.
MAX_FORM_SIZE, _MAX_SQUARES = 50, 300


class Tangent(NamedTuple):
    """A plane through `value` at `point`, which bounds its expression if all `conditions` hold."""

    point: Sequence[Node]
    value: Node
    gradient: Sequence[Node]
    conditions: list[Node]


class Whole(abc.ABC):
    """A function of its `operands`.

    Attributes:
        sides: 1 if it may be convex, and -1 if it may be concave.
    """

    operands: Sequence[Node]
    sides: tuple[int, ...] = (1,)

    @abc.abstractmethod
    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        """A plane below it (1) or above it (-1), given floats `near` the point of contact.

        `ranges` enclose the operands, and `image` the function.
        """


def _positive(near: Node, within: Node) -> Node:
    """The float `near`, or if that is not positive, one a little inside its range."""
    inside = ops.MIDPOINT(1e-3 * ops.MIN(ops.UPPER(within), 1e3))
    return ops.select(ops.SURELY(ops.ABOVE_POLE(near)), near, inside)


def not_negative(x: Node) -> Node:
    """Surely true if no number in `x` is negative."""
    # Unlike a comparison, a step does not make all that `x` comes from run on the exact rules.
    return x.graph.one if x.sign else ops.NOT(ops.SURELY(ops.STEP(0, ops.LOWER(x))))


def _raise(base: Node, exponent: Node) -> Node | None:
    """A small whole power, which needs no logarithm."""
    whole = exponent.value is not None and exponent.value.is_integer() and abs(exponent.value) < 4
    return ops.power(base, int(exponent.value or 0)) if whole else None


class Monomial(Whole):
    """`prod(u**a)` for `u >= 0`.

    It is convex if no exponent is positive, or if one is and they sum to 1 or more. It is concave
    if none is negative and they sum to 1 or less.
    """

    def __init__(self, powers: Powers) -> None:
        self._powers = powers
        self.operands = [base for base in powers.exponents if base.varies]
        self._exponents = [powers.exponents[base] for base in self.operands]
        a = np.array(list(map(estimate, self._exponents)))
        self._degree, rising = a.sum(), np.sum(a > 0)
        convex = rising == 0 or (rising == 1 and not self._degree < 1 - _NEAR_ONE)
        concave = not np.any(a < 0) and not self._degree > 1 + _NEAR_ONE
        self.sides = (1,) * bool(convex) + (-1,) * bool(concave) if np.sum(a != 0) > 1 else ()

    def _shape(self, side: int) -> tuple[Node, Node]:
        """A number `s` near 1, and whether the function's root of degree `s` has this side."""
        graph, exponents = self.operands[0].graph, self._exponents
        degree, s = graph.sum(exponents), graph.one
        is_doubtful = degree.value != 1 and not abs(self._degree - 1) > _NEAR_ONE
        if side < 0:
            s = ops.MAX(ops.UPPER(degree), 1) if is_doubtful else s
            fits = [ops.AT_MOST(degree, s), ops.AT_MOST(s, 1 + _NEAR_ONE)]
            return s, ops.all_of(graph, [*fits, *map(not_negative, exponents)])
        rising = graph.sum(ops.LESS(0, a) for a in exponents)
        falls = ops.SURELY(ops.AT_MOST(rising, 0))
        s = ops.select(falls, 1, ops.MIN(ops.LOWER(degree), 1)) if is_doubtful else s
        fits = [ops.AT_MOST(rising, 1), ops.AT_MOST(s, degree), ops.AT_MOST(1 - _NEAR_ONE, s)]
        return s, ops.either(falls, ops.all_of(graph, fits))

    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        graph, (s, has_side) = image.graph, self._shape(side)
        point = dict(zip(self.operands, map(_positive, near, ranges), strict=True))
        bases = {base: point.get(base, base) for base in self._powers.exponents}
        # y = y**(1 / s) * y**(1 - 1 / s), and the second factor is extreme where y is largest.
        value, logarithm = graph.one, graph.zero
        if s is not graph.one:
            logarithm = (s - 1) / s * ops.LOG(ops.MAX(ops.UPPER(image), 1))
        for base, exponent in self._powers.exponents.items():
            if power := _raise(bases[base], exponent / s):
                value *= power
            else:
                logarithm += exponent / s * ops.LOG(bases[base])
        value *= graph.one if logarithm is graph.zero else ops.EXP(logarithm)
        gradient = [
            value * (a / s / p) for a, p in zip(self._exponents, point.values(), strict=True)
        ]
        signs = [*map(ops.above_pole, bases.values()), *map(not_negative, ranges)]
        return Tangent([*point.values()], value, gradient, [has_side, *signs, *self._powers.guards])


class RelativeEntropy(Whole):
    """`u * log(u / v)` for `u >= 0` and `v > 0`, the perspective of `u * log(u)`."""

    def __init__(self, u: Node, v: Node) -> None:
        self.operands = u, v

    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        u, v = map(_positive, near, ranges)
        ratio, zero = u / v, image.graph.zero
        conditions = [*map(ops.ABOVE_POLE, (u, v, ranges[1])), not_negative(ranges[0])]
        # It is linear along rays, so each of its tangent planes passes through the origin.
        return Tangent([zero, zero], zero, [ops.LOG(ratio) + 1, -ratio], conditions)


class LogSumExp(Whole):
    """`log(sum(w * exp(u)))` for `w >= 0`. Some `u` may be fixed."""

    def __init__(self, weights: Terms) -> None:
        self._weights = weights
        self.operands = [u for u in weights if u.varies]

    @classmethod
    def of(cls, node: Node) -> "LogSumExp | None":
        graph, weights = node.graph, Terms()
        if node.operation is ops.LOGADDEXP:
            rest = node
            while rest.operation is ops.LOGADDEXP and rest.varies:
                rest, last = rest.operands
                add_term(weights, last, graph.one)
            add_term(weights, rest, graph.one)
        elif node.operation in (ops.LOG, ops.LOG1P):
            for term, weight in terms_of(node.operands[0] + (node.operation is ops.LOG1P)).items():
                if term.varies and term.operation is not ops.EXP:
                    return None
                add_term(weights, term.operands[0] if term.varies else graph.zero, weight)
        whole = cls(weights)
        # With one operand, `logaddexp` is relaxed as well as it can be.
        return whole if len(whole.operands) > (node.operation is ops.LOGADDEXP) else None

    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        there = {u: u for u in self._weights} | dict(zip(self.operands, near, strict=True))
        *_, top = itertools.accumulate(there.values(), ops.MAX)
        parts = {u: weight * ops.EXP(there[u] - top) for u, weight in self._weights.items()}
        total = image.graph.sum(parts.values())
        conditions = [ops.ABOVE_POLE(total), *map(not_negative, self._weights.values())]
        gradient = [parts[u] / total for u in self.operands]
        return Tangent(near, top + ops.LOG(total), gradient, conditions)


def factors_of(term: Node) -> tuple[Terms, Terms] | None:
    """The two factors of a product or a square, if both are affine in the variables."""
    if not term.varies or term.operation not in (MULTIPLY, SQUARE):
        return None
    factors = terms_of(term.operands[0]), terms_of(term.operands[-1])
    return None if any(part.operands for side in factors for part in side) else factors


class QuadraticForm(Whole):
    """`u . Q . u + b . u + c`, from a weighted sum of products of two sums."""

    def __init__(self, products: Sequence[tuple[Node, Terms, Terms]]) -> None:
        graph = products[0][0].graph
        # The constant 1 counts as one more operand.
        self._rows: dict[Node, Terms] = {graph.one: {}}
        for weight, first, second in products:
            for (u, a), (v, b) in itertools.product(first.items(), second.items()):
                for row, column in ((u, v), (v, u)):
                    add_term(self._rows.setdefault(row, {}), column, 0.5 * weight * (a * b))
        self.operands = [u for u in self._rows if u.varies]
        self._shifts: dict[tuple[int, float], list[Node]] = {}
        self.sides = tuple(filter(self._may_have, (1, -1)))

    def _may_have(self, side: int) -> bool:
        if not all(u in self._rows[u] for u in self.operands):
            return False
        rows = [self._rows[u] for u in self.operands]
        q = np.array([[estimate(row[v]) if v in row else 0 for v in self.operands] for row in rows])
        if not np.isfinite(q).all():
            return not np.any(side * q.diagonal() < 0)
        return bool(np.linalg.eigvalsh(side * q)[0] >= -_MARGIN * np.abs(q).max())

    def shifts(self, side: int, ridge: float) -> list[Node]:
        """Numbers `alpha >= 0` for which `side * Q + diag(alpha)` is positive semidefinite.

        With any `L`, it is enough that they make the residual `side * Q - L . L'` diagonally
        dominant. This takes the Cholesky factor, with the diagonal changed by the share `ridge`.
        """
        if (side, ridge) in self._shifts:
            return self._shifts[side, ridge]
        operands, zero = self.operands, self.operands[0].graph.zero
        rest = {u: {v: side * q for v, q in self._rows[u].items()} for u in operands}
        alpha = dict.fromkeys(operands, zero)
        for i, u in enumerate(operands):
            row, later = rest[u], [v for v in operands[i + 1 :] if v in rest[u]]
            if later:
                raised = ops.MAX(row[u] + ridge * side * self._rows[u][u], 0)
                pivot = ops.MIDPOINT(ops.SQRT(raised))
                column = {v: ops.MIDPOINT(row[v] / pivot) for v in later}
                add_term(row, u, -(pivot * pivot))
                for k, v in enumerate(later):
                    size = ops.MAGNITUDE(row[v] - pivot * column[v])
                    alpha[u], alpha[v] = alpha[u] + size, alpha[v] + size
                    for w in later[k:]:
                        add_term(rest[v], w, -(column[v] * column[w]))
            alpha[u] = ops.UPPER(ops.MAX(alpha[u] - row[u], 0))
        return self._shifts.setdefault((side, ridge), list(alpha.values()))

    def at(self, point: Sequence[Node]) -> tuple[Node, list[Node]]:
        """The value, and half the gradient."""
        graph = point[0].graph
        there = {graph.one: graph.one} | dict(zip(self.operands, point, strict=True))
        halves = {u: graph.dot(row.values(), map(there.get, row)) for u, row in self._rows.items()}  # type: ignore[arg-type]
        value = graph.sum(half * there[u] for u, half in halves.items())
        return value, [halves[u] for u in self.operands]

    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        (value, halves), shifts = self.at(near), self.shifts(side, _RIDGE)
        steps = [within - p for within, p in zip(ranges, near, strict=True)]
        value -= side * image.graph.dot(shifts, (step * step for step in steps))
        diagonal = (side * self._rows[u][u] for u in self.operands)
        small = [ops.AT_MOST(a, _NEGLIGIBLE * q) for a, q in zip(shifts, diagonal, strict=True)]
        return Tangent(near, value, [2 * half for half in halves], small)


class Norm(Whole):
    """`sqrt(u . Q . u + c)` for `c >= 0` and a positive semidefinite `Q`."""

    def __init__(self, form: QuadraticForm, constant: Node) -> None:
        self._form, self._constant, self.operands = form, constant, form.operands

    @classmethod
    def of(cls, node: Node) -> "Norm | None":
        if node.operation is not ops.SQRT:
            return None
        one, terms = node.graph.one, terms_of(node.operands[0])
        constant, products = terms.pop(one, node.graph.zero), []
        for term, weight in terms.items():
            factors = (
                ({term.operands[0]: one},) * 2 if term.operation is SQUARE else factors_of(term)
            )
            if not factors or any(one in side for side in factors):
                return None
            products.append((weight, *factors))
        size = len({u for _, *factors in products for side in factors for u in side})
        most = _MAX_SQUARES if all(t.operation is SQUARE for t in terms) else MAX_FORM_SIZE
        if not 0 < size <= most or estimate(constant) < 0:
            return None
        form = QuadraticForm(products)
        return cls(form, constant) if 1 in form.sides else None

    def tangent(
        self, near: Sequence[Node], ranges: Sequence[Node], image: Node, side: int
    ) -> Tangent:
        square, halves = self._form.at(near)
        value = ops.SQRT(square + self._constant)
        definite = [ops.AT_MOST(alpha, 0) for alpha in self._form.shifts(1, -_MARGIN)]
        conditions = [ops.ABOVE_POLE(value), not_negative(self._constant), *definite]
        return Tangent(near, value, [half / value for half in halves], conditions)


def whole_of(node: Node, powers: Powers) -> Whole | None:
    """The node as a monomial, a norm or a log-sum-exp, if it may be convex or concave as such."""
    found: Whole | None = Norm.of(node) or LogSumExp.of(node)
    if found is None and len(powers.exponents) > 1:
        found = Monomial(powers)
    return found if found and found.sides else None
