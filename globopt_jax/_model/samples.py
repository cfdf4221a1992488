"""Concrete values for a function's traced inputs, so that it can also be called for real."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.keys import is_key
from .data.arguments import Arguments
from .layout import Layout, is_traced

# Every third point lies this much closer to the start, where a local run stays.
_NEAR = 0.03


class Box(NamedTuple):
    """The flat start and bounds of a problem, any of which may be traced."""

    start: Any
    lower: Any
    upper: Any
    integer: tuple[bool, ...] | None

    def points(self, count: int) -> np.ndarray:
        """Return the start and then points that are spread over the box, or around the start."""
        known = lambda a, default: np.full(a.shape, default) if is_traced(a) else np.asarray(a)
        lower, upper = known(self.lower, -np.inf), known(self.upper, np.inf)
        start = np.clip(known(self.start, 1.0), lower, upper).astype(float)
        reach = np.maximum(abs(start), 1)
        low = np.where(np.isfinite(lower), lower, start - reach)
        high = np.where(np.isfinite(upper), upper, start + reach)
        # Checkpoints store values at these points, so the sequence must not change.
        row, column = np.ogrid[:count, : len(start)]
        share = row * np.sqrt(2 + np.pi * column) % 1
        weight = np.where(row % 3, 1, _NEAR) * (row > 0)
        points = (1 - weight) * start + weight * ((1 - share) * low + share * high)
        points = np.where(np.array(self.integer or False), np.round(points), points)
        return np.clip(points.astype(self.start.dtype), lower, upper).astype(self.start.dtype)


@dataclasses.dataclass(frozen=True)
class Known:
    """What is known of a traced input: values that it may take, and the range that it stays in."""

    examples: Sequence[Any]
    made_up: bool = False
    lower: Any = -np.inf
    upper: Any = np.inf

    def example(self, turn: int) -> Any:
        return self.examples[turn % len(self.examples)]


class _Context(NamedTuple):
    layout: Layout
    box: Box
    arguments: Arguments
    inputs: tuple[Any, ...]
    """The traced `(x, *args)`."""
    data: tuple[Any, ...]


_context: contextvars.ContextVar[_Context] = contextvars.ContextVar("context")


@contextlib.contextmanager
def knowing(
    layout: Layout, box: Box, arguments: Arguments, inputs: tuple[Any, ...], data: tuple[Any, ...]
) -> Iterator[None]:
    """Tell any black box that is called on these very `inputs` or `data` what they stand for."""
    token = _context.set(_Context(layout, box, arguments, inputs, data))
    try:
        yield
    finally:
        _context.reset(token)


def facts(traced: list[Array], count: int) -> list[Known]:
    """Return what is known of each input, with up to `count` examples."""
    known: dict[int, Known] = {}
    if context := _context.get(None):
        box = context.box
        flat = (box.points(count), box.lower, box.upper)
        parts = (jax.tree.leaves(context.layout.unravel(a)) for a in flat)
        for x, points, lower, upper in zip(jax.tree.leaves(context.inputs[0]), *parts, strict=True):
            known[id(x)] = Known(points, is_traced(box.start), lower, upper)
        for data, example in zip(context.data, context.arguments.examples, strict=True):
            if not is_traced(example):
                known[id(data)] = Known([example])
    return [known.get(id(leaf)) or _made_up(leaf, count) for leaf in traced]


def _made_up(leaf: Array, count: int) -> Known:
    if is_key(leaf):
        with jax.core.eval_context():
            return Known([jnp.zeros(leaf.shape, leaf.dtype)], made_up=True)
    varied = np.arange(count if leaf.dtype.kind == "f" else 1) / count
    return Known([np.full(leaf.shape, 1 + a, leaf.dtype) for a in varied], made_up=True)


def arguments_of(inputs: tuple[Any, ...]) -> Arguments | None:
    """Return the problem's arguments, if `inputs` are the very `(x, *args)` being traced."""
    context = _context.get(None)
    same = context is not None and list(map(id, inputs)) == list(map(id, context.inputs))
    return context.arguments if context and same else None


def is_tentative() -> bool:
    """Whether a failure would lead to another reading of `args`."""
    context = _context.get(None)
    return context is not None and context.arguments.tentative
