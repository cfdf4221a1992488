"""The scalars of a traced function, and how arrays become them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._programs import operations as ops
from .._programs.graph import Graph, Node
from .._programs.regularity import Conditions, join


class UnsupportedPrimitiveError(NotImplementedError):
    """The function uses an operation for which there is no interval rule."""


class Term:
    """One scalar of the user's function.

    Attributes:
        node: Its value, simplified.
        domain: The conditions under which it is a number, not NaN. They are kept apart from the
            value, so that `log(x) - log(x)` may become 0 and still be undefined below zero.
        origin: The primitive and the terms that it came from, for recognizing compound functions.
    """

    __slots__ = ("domain", "node", "origin")

    def __init__(self, node: Node, domain: Conditions = frozenset(), origin: tuple = ()) -> None:
        self.node = node
        self.domain = domain
        self.origin = origin

    @property
    def defined(self) -> Node:
        return ops.all_of(self.node.graph, self.domain)


def derived(node: Node, operands: Iterable[Term], *conditions: Node) -> Term:
    """A term that is defined where all of `operands` are, and `conditions` hold."""
    return Term(node, join(node.graph, [conditions, *(term.domain for term in operands)]))


def is_symbolic(value: Any) -> bool:
    """Whether `value` is an array of terms, rather than of numbers."""
    return isinstance(value, np.ndarray) and value.dtype == object


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def term_array(terms: Iterable[Term], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(terms, object, math.prod(shape)).reshape(shape)


def map_terms(function: Callable[..., Term], *arrays: np.ndarray) -> np.ndarray:
    broadcast = np.broadcast_arrays(*arrays)
    return term_array(map(function, *(array.flat for array in broadcast)), broadcast[0].shape)


def constant(graph: Graph, value: Any) -> Term:
    if value != value:
        return Term(graph.zero, frozenset([graph.zero]))
    nearest = float(value)
    if nearest == value:
        return Term(graph.constant(nearest))
    # An integer too long for a float. The next integer must be another node.
    return Term(graph.constant(nearest) + float(value - int(nearest)))


def lift(graph: Graph, value: Any) -> np.ndarray:
    """An array of terms for an array of numbers. Known numbers become constants."""
    if is_symbolic(value):
        return value
    if jnp.iscomplexobj(value):
        raise UnsupportedPrimitiveError("Intervals hold real numbers, not complex ones.")
    shape = np.shape(value)
    graph.require_room(math.prod(shape))
    if not is_traced(value):
        return term_array((constant(graph, x) for x in np.asarray(value).ravel().tolist()), shape)
    leaves = graph.leaves(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return term_array(map(Term, leaves), shape)
    are_numbers = (frozenset([leaf]) for leaf in graph.leaves(~jnp.isnan(value)))
    return term_array(map(Term, leaves, are_numbers), shape)
