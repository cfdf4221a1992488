"""Code as a graph of values, from which an accelerator's forms choose their own order."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from .._arithmetic.arithmetic import Interval, between
from .code import Code, Rule, RuleSet


class Step(NamedTuple):
    opcode: int
    operands: tuple[int, ...]


class Dataflow(NamedTuple):
    """Value `v` is what register `v` was loaded with if `v < first`, and else a step's result."""

    rules: RuleSet
    first: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, code: Code) -> "Dataflow":
        arities = [rule.arity for rule in code.rules]
        held, steps = list(range(code.registers)), list[Step]()
        for opcode, *addresses, result in code.instructions.tolist():
            steps.append(Step(opcode, tuple(held[a] for a in addresses[: arities[opcode]])))
            held[result] = code.registers + len(steps) - 1
        return cls(code.rules, code.registers, tuple(steps), tuple(held[a] for a in code.outputs))

    @property
    def numbered(self) -> dict[int, Step]:
        """The steps by the values that they give, operands first."""
        return dict(enumerate(self.steps, self.first))


def packed(x: Interval) -> Array:
    """Hold both ends in one complex number, on which no arithmetic is ever done.

    One loop then computes both. LLVM would unroll two shorter ones instead of vectorizing them.
    """
    return lax.complex(x.lower, x.upper)


def unpacked(packed: Array) -> Interval:
    return between(packed.real, packed.imag)


@functools.cache
def on_rows(rule: Rule) -> Callable[..., Array]:
    """A rule as a function of packed vectors. The jit traces and lowers it once for each length."""
    enclose = rule.operation.rough if rule.rough else rule.operation.enclose
    assert enclose is not None
    return jax.jit(lambda *rows: packed(enclose(*map(unpacked, rows))))
