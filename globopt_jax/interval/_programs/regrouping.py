"""Sums regrouped so that their convex parts show, and the wholes that an expression holds."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from . import operations as ops
from .convexity import MAX_FORM_SIZE, QuadraticForm, RelativeEntropy, Whole, factors_of, whole_of
from .expansion import Terms, add_term, estimate, is_linear, powers_of, sum_of, terms_of
from .graph import MULTIPLY, SQUARE, Node

# Reading stops after so many nodes have been visited or made.
_MAX_WORK = 100_000


class Regrouped(NamedTuple):
    """A sum in another form. The two are equal where the sum is defined, the `guards` hold, and
    the other nodes have the signs that they are listed under."""

    node: Node
    guards: Sequence[Node] = ()
    positive: Sequence[Node] = ()
    nonnegative: Sequence[Node] = ()


class Structure:
    """What is worth knowing about some expressions in order to relax them.

    Attributes:
        wholes: The nodes that may be convex or concave as a whole. They may be of a regrouped sum.
        sums: The sums that relax better in another form.
    """

    def __init__(self, outputs: Sequence[Node] = ()) -> None:
        self.wholes: dict[Node, Whole] = {}
        self.sums: dict[Node, Regrouped] = {}
        self._work, pending, seen = 0, list(outputs), set()
        while pending and self._work < _MAX_WORK:
            node = pending.pop()
            if node.varies and node.operands and node not in seen:
                seen.add(node)
                size = node.graph.size
                pending += self._read(node)
                self._work += node.graph.size - size

    def simplest(self, node: Node) -> Node:
        """The regrouped form, whatever its conditions. This is for heuristics alone."""
        return self.sums[node].node if node in self.sums else node

    def _read(self, node: Node) -> Sequence[Node]:
        """Note what the node is, and return the nodes that it is made of."""
        if not is_linear(node):
            powers = powers_of(node)
            self._work += len(powers.exponents)
            if whole := whole_of(node, powers):
                self.wholes[node] = whole
                return whole.operands
        terms = terms_of(node)
        self._work += len(terms)
        found = _Entropies(terms).regrouped(self.wholes)
        found = found or _with_quadratic_forms(terms, self.wholes)
        if found and found.node is not node:
            self.sums[node] = found
        return list(terms) if is_linear(node) else node.operands


def _with_quadratic_forms(terms: Terms, wholes: dict[Node, Whole]) -> Regrouped | None:
    """The sum with each convex or concave block of its quadratic part as one whole."""
    if not any(term.operation is MULTIPLY for term in terms):
        return None
    zero, rest, blocks = next(iter(terms)).graph.zero, dict(terms), []
    for products in _connected({t: pair for t in terms if (pair := factors_of(t))}):
        if all(term.operation is SQUARE for term in products):
            continue
        form = QuadraticForm([(terms[term], *pair) for term, pair in products.items()])
        if form.sides:
            blocks.append(sum_of({term: rest.pop(term) for term in products}, zero))
            wholes[blocks[-1]] = form
    return Regrouped(sum(blocks, sum_of(rest, zero))) if blocks else None


def _connected(
    products: dict[Node, tuple[Terms, Terms]],
) -> Iterator[dict[Node, tuple[Terms, Terms]]]:
    """The groups of products that share no variable, less those that are too large to factor."""
    groups: list[set[Node]] = []
    variables = {t: {x for side in pair for x in side if x.varies} for t, pair in products.items()}
    for own in variables.values():
        joined = own.union(*(group for group in groups if group & own))
        groups = [*(group for group in groups if not group & own), joined]
    for group in groups:
        members = {term: pair for term, pair in products.items() if variables[term] & group}
        work = sum(len(first) * len(second) for first, second in members.values())
        if len(group) <= MAX_FORM_SIZE and 4 * work <= _MAX_WORK:
            yield members


class _Entropies:
    """The terms `u * log(v)` of a sum, with the logarithms of products and quotients taken apart.

    Models of mixtures hold many such terms, which mostly cancel.
    """

    def __init__(self, terms: Terms) -> None:
        self._rest, self._guards = Terms(), list[Node]()
        # For each v, the sum that multiplies log(v).
        self._factors: dict[Node, Terms] = {}
        for term, weight in terms.items():
            if term.operation is ops.XLOGX:
                add_term(self._factors.setdefault(term.operands[0], {}), term.operands[0], weight)
            elif not (term.operation is MULTIPLY and self._took(term, weight)):
                add_term(self._rest, term, weight)

    def _took(self, product: Node, weight: Node) -> bool:
        """Take a product apart, if one of its factors is a sum of logarithms."""
        a, b = product.operands
        for factor, logs in ((a, terms_of(b)), (b, terms_of(a))):
            if any(log.varies and log.operation is not ops.LOG for log in logs):
                continue
            scale, core = factor.factors()
            for log, coefficient in logs.items():
                if log.varies:
                    self._take(core, log.operands[0], weight * scale * coefficient)
                else:
                    add_term(self._rest, core, weight * scale * coefficient)
            return True
        return False

    def _take(self, u: Node, argument: Node, weight: Node) -> None:
        # `xlogy` keeps its argument from being negative, which a product of such bases is not.
        if argument.operation is ops.MAX and argument.operands[1].value == 0:
            argument = argument.operands[0]
        powers = powers_of(argument)
        self._guards += powers.guards
        for base, exponent in powers.exponents.items():
            if base.varies:
                parts = {u: u.graph.one} if u in powers.exponents else terms_of(u)
                for part, share in parts.items():
                    add_term(self._factors.setdefault(base, {}), part, weight * exponent * share)
            else:
                self._guards.append(ops.above_pole(base))
                add_term(self._rest, u, weight * exponent * ops.LOG(base))

    def regrouped(self, wholes: dict[Node, Whole]) -> Regrouped | None:
        """The sum with each logarithm once. None unless it has both entropies and other terms."""
        factors = {v: dict(factor) for v, factor in self._factors.items()}
        entropies = {v: factor.pop(v) for v, factor in factors.items() if v in factor}
        mixed = [v for v, factor in factors.items() if factor]
        if not entropies or not mixed:
            return None
        zero, terms = mixed[0].graph.zero, dict(self._rest)
        for u in entropies:
            # u * log(u) - u * log(v) is convex, so pair them if there is enough of the first.
            debts = {v: -factors[v][u] for v in mixed if u in factors[v]}
            debts = {v: debt for v, debt in debts.items() if not estimate(debt) <= 0}
            if sum(map(estimate, debts.values())) > (1 + 1e-9) * estimate(entropies[u]):
                continue
            for v, debt in debts.items():
                pair = ops.XLOGX(u) - u * ops.LOG(v)
                wholes[pair], terms[pair] = RelativeEntropy(u, v), debt
                entropies[u] -= debt
                del factors[v][u]
        for v in mixed:
            # The part of the factor that is a multiple of v gives a function of v alone.
            if share := _share_of(terms_of(v), factors[v]):
                add_term(entropies, v, share)
                for part, coefficient in terms_of(v).items():
                    add_term(factors[v], part, -(share * coefficient))
            add_term(terms, sum_of(factors[v], zero) * ops.LOG(v), zero + 1)
        for u, weight in entropies.items():
            add_term(terms, ops.XLOGX(u), weight)
        alone = [v for v in factors if v not in mixed]
        return Regrouped(sum_of(terms, zero), self._guards, mixed, alone)


def _share_of(v: Terms, factor: Terms) -> Node | None:
    """The float `c` for which `factor - c * v` has the least coefficients, if they share terms."""
    if len(v) < 2 or any(part.varies and part not in factor for part in v):
        return None
    graph, shared = next(iter(v)).graph, [part for part in v if part.varies]
    own = [v[part] for part in shared]
    share = graph.dot(own, (factor[part] for part in shared)) / graph.dot(own, own)
    return graph.constant(c) if math.isfinite(c := estimate(share)) else ops.MIDPOINT(share)
