"""Evaluation of graph nodes on many boxes at once, by a small register machine.

The nodes become rows of an instruction table, and one compiled loop steps through it, applying each
operation to a whole vector of boxes. Compile time then depends on which operations occur and not
on how many. Each result passes through memory, so XLA cannot rewrite across two operations.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.device import is_serial, target_platform
from ..._backend.native import one_kernel
from ..._backend.pool import put, row_at
from ..._backend.record import Record, static
from .._arithmetic.arithmetic import Interval, between
from .._arithmetic.platforms import require_ieee_arithmetic
from .code import Code, Routine, Rule, RuleSet, is_fixed, is_fixed_leaf, translate
from .graph import Graph, Node

# Boxes per pass on a CPU: enough to hide the dispatch, few enough to keep registers in cache.
_TILE = 128


class Table(Record):
    """The arrays of a `Code`. If there is a `count`, the instructions after it are padding."""

    instructions: Array | np.ndarray
    outputs: Array | np.ndarray
    count: Array | np.ndarray | None = None


class Program(Record):
    """A routine, ready to run, with the packed values that are the same on every box."""

    table: Table
    fixed: Array
    rules: RuleSet = static()
    registers: int = static()
    in_kernel: bool = static()

    @classmethod
    def of(cls, code: Code, fixed: Array, in_driver: bool) -> Self:
        """`in_driver` says that the caller is a solver.

        In the serial form that is compiled as native routines, and not under `vmap`.
        """
        table = Table(code.instructions, code.outputs)
        return cls(table, fixed, code.rules, code.registers, in_driver and is_serial())

    def __call__(self, inputs: Interval) -> Interval:
        """Map inputs of shape [inputs, boxes] to outputs of shape [outputs, boxes]."""
        table, given = jax.tree.map(jnp.asarray, self.table), packed(inputs)
        rows = self.registers if self.in_kernel else len(given) + len(self.fixed)
        column = jnp.pad(self.fixed, (len(given), rows - len(given) - len(self.fixed)))
        loaded = put(jnp.broadcast_to(column[:, None], (rows, given.shape[1])), 0, given)
        if self.in_kernel:
            return between(*_execute(self.rules, self.registers, table, loaded))
        machine = _machine(self.rules, self.registers, target_platform() == "cpu")
        return _unpacked(machine(table, loaded))

    def on_one_box(self, inputs: Interval) -> Interval:
        return self(inputs[:, None])[:, 0]


def assemble(
    graph: Graph, *routines: Routine, sharp: Iterable[Node] = (), in_driver: bool = False
) -> list[Program]:
    """Turn routines into programs, and evaluate now whatever does not vary with the box.

    `sharp` nodes and their ancestors keep exact results exact, at some cost in speed. So do the
    operands of every decision.
    """
    sharp = list(sharp)
    codes = [translate(routine, sharp, is_fixed) for routine in routines]
    wanted = list(dict.fromkeys(node for code in codes for node in code.given))
    setup = _from_leaves(graph, Routine((), wanted), in_driver)
    values = packed(setup.on_one_box(Interval(np.zeros(0))))
    return [Program.of(code, values[_places(code.given, wanted)], in_driver) for code in codes]


def evaluate(routine: Routine, box: Interval) -> Interval:
    """The outputs of a routine on one box, as tightly as the rules allow."""
    if not routine.outputs:
        return Interval(np.zeros(0))
    (program,) = assemble(routine.outputs[0].graph, routine, sharp=routine.outputs)
    return program.on_one_box(box)


def assemble_whole(routine: Routine, in_driver: bool = False) -> Program:
    """A program for a routine that runs once, and so gains nothing by a pass for what is fixed."""
    return _from_leaves(routine.outputs[0].graph, routine, in_driver)


def _from_leaves(graph: Graph, routine: Routine, in_driver: bool) -> Program:
    """A program whose only fixed values are the constants and the data."""
    code = translate(routine, routine.outputs, is_fixed_leaf)
    return Program.of(code, leaf_values(graph, code.given), in_driver)


def leaf_values(graph: Graph, leaves: Sequence[Node]) -> Array:
    """The packed intervals of constants and data."""
    is_ieee = require_ieee_arithmetic()
    constants = [leaf for leaf in leaves if leaf.value is not None]
    needed = set(leaves)
    data = [(array, names) for array, names in graph.data if not needed.isdisjoint(names)]
    parts = [Interval(np.array([leaf.value for leaf in constants], float))]
    parts += [Interval(jnp.ravel(array)) for array, _ in data]
    values = jnp.where(is_ieee, jnp.concatenate(list(map(packed, parts))), jnp.nan)
    return values[_places(leaves, constants + [name for _, names in data for name in names])]


def _places(nodes: Sequence[Node], among: Sequence[Node]) -> np.ndarray:
    place = {node: i for i, node in enumerate(among)}
    return np.array([place[node] for node in nodes], int)


def packed(x: Interval) -> Array:
    """Hold both ends in one complex number, on which no arithmetic is ever done.

    One loop then computes both. LLVM would unroll two shorter ones instead of vectorizing them.
    """
    return lax.complex(x.lower, x.upper)


def _unpacked(packed: Array) -> Interval:
    return between(packed.real, packed.imag)


def _execute(rules: RuleSet, size: int, table: Table, loaded: Array) -> tuple[Array, Array]:
    """Run code on `size` registers, the first of which are `loaded`, each a packed row of boxes."""
    instructions = jnp.asarray(table.instructions)

    def step(counter: Array, registers: Array) -> Array:
        opcode, a, b, c, result = row_at(instructions, counter)
        value = lax.switch(opcode, list(map(_branch, rules)), registers, a, b, c)
        return put(registers, result, value[None])

    registers = jnp.pad(loaded, ((0, size - len(loaded)), (0, 0)))
    if rules.names:
        count = np.int32(len(instructions)) if table.count is None else table.count
        registers = lax.fori_loop(np.int32(0), count, step, registers)
    found = registers.at[table.outputs].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found.real, found.imag


@functools.lru_cache(maxsize=256)
def _machine(rules: RuleSet, size: int, on_cpu: bool) -> Callable[..., Array]:
    """`_execute`, made fast on any number of boxes and under `vmap`."""
    execute = functools.partial(_execute, rules, size)
    native = on_cpu and rules.names and rules.is_built_in
    kernel = one_kernel(execute) if native else execute

    def run(table: Table, loaded: Array) -> Array:
        return lax.complex(*kernel(table, loaded))

    @jax.custom_batching.custom_vmap
    def machine(table: Table, loaded: Array) -> Array:
        boxes = loaded.shape[-1]
        if boxes <= _TILE or not on_cpu:
            return run(table, loaded)
        padded = jnp.pad(loaded, ((0, 0), (0, -boxes % _TILE)))
        tiles = jnp.swapaxes(padded.reshape(len(loaded), -1, _TILE), 0, 1)
        results = lax.map(lambda tile: run(table, tile), tiles)
        return jnp.swapaxes(results, 0, 1).reshape(len(table.outputs), -1)[:, :boxes]

    @machine.def_vmap
    def _(
        lanes: int, batched: tuple[Table, bool], table: Table, loaded: Array
    ) -> tuple[Array, bool]:
        # The lanes of a `vmap` are only more boxes. The code is the same in each.
        table = jax.tree.map(lambda x, mapped: x[0] if mapped else x, table, batched[0])
        if not batched[1]:
            return machine(table, loaded), False
        boxes = loaded.shape[-1]
        merged = jnp.swapaxes(loaded, 0, 1).reshape(loaded.shape[1], lanes * boxes)
        result = machine(table, merged)
        return jnp.swapaxes(result.reshape(len(table.outputs), lanes, boxes), 0, 1), True

    return jax.jit(machine)


@functools.cache
def _branch(rule: Rule) -> Callable[..., Array]:
    enclose = rule.operation.rough if rule.rough else rule.operation.enclose
    assert enclose is not None

    # The jit traces and lowers a rule once for all machines with as many boxes.
    on_rows = jax.jit(lambda *rows: packed(enclose(*map(_unpacked, rows))))

    def branch(registers: Array, *addresses: Array) -> Array:
        return on_rows(*(row_at(registers, address) for address in addresses[: rule.arity]))  # type: ignore[no-any-return]

    return branch
