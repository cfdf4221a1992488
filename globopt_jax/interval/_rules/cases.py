"""Enclosures of hand-written table look-ups that converge at the knots.

In `table[i] + (x - i) * slope[i]` with `i = floor(x)`, a box around a knot gives `i` two values.
Each use of `i` then ranges over both independently, and the excess stays however small the box. So
the expression is also enclosed for each value in turn. Either case is then a smooth piece, taken a
little beyond its knot, and the hull of the two converges.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from .._programs import operations as ops
from .._programs.graph import Node, ancestors
from .terms import Term

# An expression is copied for each combination of cases, so only so many indices are split.
_MAX_INDICES = 3
# The copies may be this many times as large as the function.
_MAX_GROWTH = 12


def _steps_behind_indices(nodes: Sequence[Node]) -> set[Node]:
    """The integers, nearest to the real numbers, from which the indices of tables are computed."""
    graph = nodes[0].graph
    # For each node that takes only separate values, the steps on which it depends.
    sources: dict[Node, frozenset[Node]] = {}
    for node in nodes:
        known = [sources.get(operand) for operand in node.operands]
        if not node.varies:
            sources[node] = frozenset()
        elif node in graph.counts:
            sources[node] = frozenset([node])
        elif known and None not in known:
            sources[node] = frozenset().union(*filter(None, known))
        elif node.operation in ops.STAIRCASES:
            sources[node] = frozenset([node])
        elif ops.is_truth_value(node):
            sources[node] = frozenset()
    return {step for index in graph.indices for step in sources.get(index, ())}


def _meetings(nodes: Sequence[Node]) -> dict[Node, Node]:
    """For each node, the first through which all of its uses pass: its immediate post-dominator."""
    meeting: dict[Node, Node] = {}
    for user in reversed(nodes):
        for operand in user.operands:
            a, b = user, meeting.get(operand, user)
            while operand.varies and a is not b:
                a, b = (meeting[a], b) if a.index < b.index else (a, meeting[b])
            meeting[operand] = a
    return meeting


def _rebuilt(node: Node, copies: Mapping[Node, Node]) -> Node:
    operands = tuple(copies.get(operand, operand) for operand in node.operands)
    if node.operation is None or operands == node.operands:
        return node
    if node.operation in ops.ROUNDINGS:  # Equal expressions need not round alike.
        return Node(node.graph, node.operation, operands)
    return node.graph.apply(node.operation, *operands)


def _between(steps: Iterable[Node], last: Node) -> list[Node]:
    """The ancestors of `last` that came after the first of the steps, operands first."""
    first, found, pending = min(step.index for step in steps), {last}, [last]
    while pending:
        for operand in pending.pop().operands:
            if operand.varies and operand.index > first and operand not in found:
                found.add(operand)
                pending.append(operand)
    return sorted(found, key=lambda node: node.index)


def by_cases(node: Node, steps: Sequence[Node], limit: float = math.inf) -> Node:
    """At each point, every step has the first of its values on the box or a later one."""
    between, cases = _between(steps, node), []
    if node.graph.size + 2 ** len(steps) * len(between) > limit:
        return node
    for choice in itertools.product((ops.FIRST_INTEGER, ops.LATER_INTEGERS), repeat=len(steps)):
        copies = {step: part(step) for step, part in zip(steps, choice, strict=True)}
        for inner in between:
            if inner not in copies:
                copies[inner] = _rebuilt(inner, copies)
        cases.append(copies[node])
    return ops.WITHIN(node, functools.reduce(ops.HULL, cases))


def split(term: Term) -> Term:
    """The same number, with each look-up enclosed case by case."""
    nodes, graph = ancestors([term.node]), term.node.graph
    steps = _steps_behind_indices(nodes) - {term.node}
    if not steps or not graph.refines():
        return term
    meeting, groups = _meetings(nodes), collections.defaultdict(list)
    for step in sorted(steps, key=lambda node: node.index):
        # Casts and clips come first. What matters is where the reads of the table meet.
        last = meeting[step]
        while last in meeting and not _reads_table(step, last):
            last = meeting[last]
        groups[last].append(step)
    limit, copies = graph.size + _MAX_GROWTH * len(nodes), dict[Node, Node]()
    for node in nodes:
        copies[node] = _rebuilt(node, copies)
        if 0 < len(groups.get(node, ())) <= _MAX_INDICES:
            copies[node] = by_cases(copies[node], [copies[s] for s in groups[node]], limit)
    return Term(copies[term.node], term.domain)


def _reads_table(step: Node, last: Node) -> bool:
    """Whether an index lies on the way from `step` to `last`, and is done with before `last`."""
    return any(node in step.graph.indices for node in [step, *_between([step], last)[:-1]])
