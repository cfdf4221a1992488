"""Evaluation of graph nodes on many boxes at once, by a small register machine.

The nodes become rows of an instruction table, and one compiled loop steps through it, applying each
operation to a whole vector of boxes. Compile time then depends on which operations occur and not
on how many. Each result passes through memory, so XLA cannot rewrite across two operations.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.device import is_serial, target_platform
from ..._backend.native import one_kernel
from ..._backend.pool import put, row_at
from ..._backend.record import Record, static
from .._arithmetic import arithmetic
from .._arithmetic.arithmetic import Interval, between
from .._arithmetic.platforms import require_ieee_arithmetic
from .graph import ADD, MULTIPLY, Graph, Node, Operation, ancestors
from .operations import ALIAS

# Boxes per pass on a CPU: enough to hide the dispatch, few enough to keep registers in cache.
_TILE = 128

_NEGATE = Operation("negate", lambda x: -x)
_SUBTRACT = Operation(
    "subtract", lambda a, b: arithmetic.add(a, -b), lambda a, b: arithmetic.rough_add(a, -b)
)
_MULTIPLY_ADD = Operation("multiply_add", arithmetic.rough_multiply_add)


class Routine(NamedTuple):
    """Nodes to evaluate, and the inputs on which they depend."""

    inputs: Sequence[Node]
    outputs: Sequence[Node]


class _Rule(NamedTuple):
    """One kind of instruction."""

    operation: Operation
    arity: int
    rough: bool


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """Registers hold the fixed values, then the inputs, then temporaries."""

    rules: tuple[_Rule, ...]
    instructions: np.ndarray  # One row each: rule, three operand registers, result register.
    outputs: np.ndarray
    registers: int

    def _key(self) -> tuple:
        return self.rules, self.instructions.tobytes(), self.outputs.tobytes(), self.registers

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key() == other._key()


class Program(Record):
    """A routine, ready to run, with the values that are the same on every box."""

    code: _Code = static()
    fixed: Array  # Packed.
    in_kernel: bool = static()

    @property
    def cost(self) -> int:
        return len(self.code.instructions)

    def __call__(self, inputs: Interval) -> Interval:
        """Map inputs of shape [inputs, boxes] to outputs of shape [outputs, boxes]."""
        code = self.code
        loaded = _packed(inputs)
        fixed = jnp.broadcast_to(self.fixed[:, None], (len(self.fixed), loaded.shape[1]))
        operands = code.instructions, code.outputs, jnp.concatenate([fixed, loaded])
        if self.in_kernel:
            return between(*_execute(code.rules, code.registers, *map(jnp.asarray, operands)))
        return _unpacked(
            _machine(code.rules, code.registers, target_platform() == "cpu")(*operands)
        )

    def on_one_box(self, inputs: Interval) -> Interval:
        return self(inputs[:, None])[:, 0]


def assemble(
    graph: Graph, *routines: Routine, sharp: Iterable[Node] = (), in_driver: bool = False
) -> list[Program]:
    """Turn routines into programs, and evaluate now whatever does not vary with the box.

    `sharp` nodes and their ancestors keep exact results exact, at some cost in speed. So do the
    operands of every decision. `in_driver` says that the caller is a solver, which in the serial
    form is compiled as one native routine, and not under `vmap`.
    """
    in_kernel = in_driver and is_serial()
    sharp = list(sharp)
    compiled = [_compile(routine, sharp, lambda node: not node.varies) for routine in routines]
    wanted = list(dict.fromkeys(node for _, fixed in compiled for node in fixed))
    values = _evaluate_fixed(graph, wanted, in_kernel)
    place = {node: i for i, node in enumerate(wanted)}
    return [
        Program(code, values[np.array([place[node] for node in fixed], int)], in_kernel)
        for code, fixed in compiled
    ]


def evaluate(routine: Routine, box: Interval) -> Interval:
    """The outputs of a routine on one box, as tightly as the rules allow."""
    if not routine.outputs:
        return Interval(np.zeros(0))
    (program,) = assemble(routine.outputs[0].graph, routine, sharp=routine.outputs)
    return program.on_one_box(box)


def assemble_whole(routine: Routine, in_driver: bool = False) -> Program:
    """A program for a routine that runs once, and so gains nothing by a pass for what is fixed."""
    graph, in_kernel = routine.outputs[0].graph, in_driver and is_serial()
    return _from_leaves(graph, routine, routine.outputs, in_kernel)


def _evaluate_fixed(graph: Graph, nodes: Sequence[Node], in_kernel: bool) -> Array:
    program = _from_leaves(graph, Routine((), nodes), nodes, in_kernel)
    return _packed(program.on_one_box(Interval(np.zeros(0))))


def _from_leaves(graph: Graph, routine: Routine, sharp: Sequence[Node], in_kernel: bool) -> Program:
    """A program whose only fixed values are the constants and the data."""
    is_ieee = require_ieee_arithmetic()
    code, leaves = _compile(routine, sharp, lambda node: not (node.operation or node.varies))
    constants = [leaf for leaf in leaves if leaf.value is not None]
    needed = set(leaves)
    data = [(array, names) for array, names in graph.data if not needed.isdisjoint(names)]
    parts = [Interval(np.array([leaf.value for leaf in constants], float))]
    parts += [Interval(jnp.ravel(array)) for array, _ in data]
    table = jnp.where(is_ieee, jnp.concatenate(list(map(_packed, parts))), jnp.nan)
    order = constants + [name for _, names in data for name in names]
    place = {leaf: i for i, leaf in enumerate(order)}
    return Program(code, table[np.array([place[leaf] for leaf in leaves], int)], in_kernel)


def _packed(x: Interval) -> Array:
    """Hold both ends in one complex number, on which no arithmetic is ever done.

    One loop then computes both. LLVM would unroll two shorter ones instead of vectorizing them.
    """
    return lax.complex(x.lower, x.upper)


def _unpacked(packed: Array) -> Interval:
    return between(packed.real, packed.imag)


def _resolve(node: Node) -> Node:
    while node.operation is ALIAS:
        node = node.operands[0]
    return node


def _negated(node: Node) -> Node | None:
    """`x`, if the node is `-x`."""
    if node.operation is MULTIPLY:
        for factor, other in (node.operands, node.operands[::-1]):
            if factor.value == -1:
                return other
    return None


def _choose_instruction(
    node: Node, rough: bool, can_absorb: Callable[[Node], bool]
) -> tuple[Operation, tuple[Node, ...]]:
    """The operation and operands for a node. A sum may absorb one of its operands."""
    assert node.operation is not None
    if (operand := _negated(node)) is not None:
        return _NEGATE, (operand,)
    if node.operation is ADD:
        orders = (node.operands, node.operands[::-1])
        for a, b in orders:
            if (operand := _negated(b)) is not None and operand.varies == b.varies == node.varies:
                return _SUBTRACT, (a, operand)
        for a, b in orders:
            if rough and b.operation is MULTIPLY and can_absorb(b):
                return _MULTIPLY_ADD, (*b.operands, a)
    return node.operation, node.operands


def _schedule(
    outputs: Sequence[Node], sharp: Sequence[Node], is_given: Callable[[Node], bool]
) -> list[tuple[Node, _Rule, tuple[Node, ...]]]:
    """The instructions that compute `outputs`, in order."""
    nodes = ancestors(outputs)
    decisions = [node for node in nodes if node.operation and node.operation.decides]
    exact = set(ancestors([*sharp, *decisions]))
    uses = dict.fromkeys(nodes, 0)
    for operand in (*outputs, *(operand for node in nodes for operand in node.operands)):
        uses[operand] += 1

    def can_absorb(node: Node) -> bool:
        return uses[node] == 1 and not is_given(node)

    needed = set(map(_resolve, outputs))
    steps = []
    for node in reversed(nodes):
        if node in needed and node.operation is not None and not is_given(node):
            operation, operands = _choose_instruction(node, node not in exact, can_absorb)
            operands = tuple(map(_resolve, operands))
            needed.update(operands)
            rough = operation.rough is not None and node not in exact
            steps.append((node, _Rule(operation, len(operands), rough), operands))
    return steps[::-1]


def _compile(
    routine: Routine, sharp: Sequence[Node], is_given: Callable[[Node], bool]
) -> tuple[_Code, list[Node]]:
    """The code of a routine, and the given nodes that it reads from its first registers."""
    steps = _schedule(routine.outputs, sharp, is_given)
    outputs = [_resolve(node) for node in routine.outputs]
    last_use = {operand: i for i, (_, _, operands) in enumerate(steps) for operand in operands}
    last_use.update(dict.fromkeys(outputs, len(steps)))
    given = [node for node in last_use if is_given(node)]
    register = {node: i for i, node in enumerate([*given, *routine.inputs])}
    count, free = len(register), list[int]()
    rules = sorted({rule for _, rule, _ in steps}, key=lambda r: (r.operation.name, r.rough))
    opcodes = {rule: i for i, rule in enumerate(rules)}
    instructions = np.zeros((len(steps), 5), np.int32)
    for i, (node, rule, operands) in enumerate(steps):
        instructions[i, : 1 + rule.arity] = opcodes[rule], *(register[x] for x in operands)
        free.extend(register[x] for x in dict.fromkeys(operands) if last_use[x] == i)
        if not free:
            free.append(count)
            count += 1
        instructions[i, 4] = register[node] = free.pop()
    results = np.array([register[node] for node in outputs], np.int32)
    # With one register, XLA would see that no address matters. See `one_kernel`.
    return _Code(tuple(rules), instructions, results, max(count, 2)), given


def _execute(
    rules: tuple[_Rule, ...], size: int, instructions: Array, outputs: Array, loaded: Array
) -> tuple[Array, Array]:
    """Run code on `size` registers, the first of which are `loaded`, each a packed row of boxes."""

    def step(counter: Array, registers: Array) -> Array:
        opcode, a, b, c, result = row_at(instructions, counter)
        value = lax.switch(opcode, list(map(_branch, rules)), registers, a, b, c)
        return put(registers, result, value[None])

    registers = jnp.pad(loaded, ((0, size - len(loaded)), (0, 0)))
    if rules:
        registers = lax.fori_loop(np.int32(0), np.int32(len(instructions)), step, registers)
    found = registers.at[outputs].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found.real, found.imag


@functools.lru_cache(maxsize=256)
def _machine(rules: tuple[_Rule, ...], size: int, on_cpu: bool) -> Callable[..., Array]:
    """`_execute`, made fast on any number of boxes and under `vmap`."""
    execute = functools.partial(_execute, rules, size)
    native = on_cpu and rules and not any(rule.operation.foreign for rule in rules)
    kernel = one_kernel(execute) if native else execute

    def run(*operands: Array) -> Array:
        return lax.complex(*kernel(*operands))

    @jax.custom_batching.custom_vmap
    def machine(instructions: Array, outputs: Array, loaded: Array) -> Array:
        boxes = loaded.shape[-1]
        if boxes <= _TILE or not on_cpu:
            return run(instructions, outputs, loaded)
        padded = jnp.pad(loaded, ((0, 0), (0, -boxes % _TILE)))
        tiles = jnp.swapaxes(padded.reshape(len(loaded), -1, _TILE), 0, 1)
        results = lax.map(lambda tile: run(instructions, outputs, tile), tiles)
        return jnp.swapaxes(results, 0, 1).reshape(len(outputs), -1)[:, :boxes]

    @machine.def_vmap
    def _(lanes: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        # The lanes of a `vmap` are only more boxes. The code is the same in each.
        instructions, outputs = (
            x[0] if b else x for x, b in zip(operands[:2], batched, strict=False)
        )
        loaded = operands[2]
        if not batched[2]:
            return machine(instructions, outputs, loaded), False
        boxes = loaded.shape[-1]
        merged = jnp.swapaxes(loaded, 0, 1).reshape(loaded.shape[1], lanes * boxes)
        result = machine(instructions, outputs, merged)
        return jnp.swapaxes(result.reshape(outputs.shape[0], lanes, boxes), 0, 1), True

    return jax.jit(machine)


@functools.cache
def _branch(rule: _Rule) -> Callable[..., Array]:
    enclose = rule.operation.rough if rule.rough else rule.operation.enclose
    assert enclose is not None

    def branch(registers: Array, *addresses: Array) -> Array:
        operands = (row_at(registers, address) for address in addresses[: rule.arity])
        return _packed(enclose(*map(_unpacked, operands)))

    return branch
