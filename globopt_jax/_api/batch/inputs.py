"""Sort the inputs of a batch into those with a row for each instance and those shared by all."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..._backend.keys import is_key, rewrapped, unwrapped
from ..._backend.memory import aligned_zeros
from ..._backend.record import Record, static
from ..._engine.job import Job
from ..._engine.solver import Solver
from ..._engine.storage.identity import Identity, digest, identify
from ..._model.data import forms
from ..._model.data.arguments import Arguments, Untraced, as_tuple, cast
from ..._model.layout import as_arrays, float_dtype, is_traced
from ..._model.problem import Problem
from ..._model.scipy_forms import AnyLength
from ..._model.task import Task
from ..._model.tracing import Traced, trace
from ..._model.validation import abstract, is_function, with_arguments
from ..minimize import check_key, make_job


class Rows(Record):
    """The inputs that differ between instances. `data` holds None in place of a shared argument."""

    data: tuple[Any, ...]
    x0: Any
    key: Any

    def filled(self, shared: tuple[Any, ...]) -> Self:
        pairs = zip(self.data, shared, strict=True)
        return self.replace(data=tuple(b if a is None else a for a, b in pairs))


class Template(Record):
    """Makes the job of any instance from its row. Parts that no row affects stay plain leaves."""

    shared: tuple[Any, ...]
    varying: Traced
    fixed: list[Any]
    base_key: Array | None
    """The key from which each instance's is folded, unless the rows hold their own."""
    tree: Any = static()

    def with_keys(self, rows: Rows, index: Array | np.ndarray) -> Rows:
        """Complete rows whose places in the batch are `index`."""
        return rows if self.base_key is None else rows.replace(key=_keys_at(self.base_key, index))

    def job(self, row: Rows) -> Job:
        return self.completed(self.varying(row.filled(self.shared)))

    def completed(self, varying: Iterable[object]) -> Job:
        """Return the job that has these values for the outputs of `varying`."""
        given = iter(varying)
        leaves = [next(given) if leaf is None else leaf for leaf in self.fixed]
        return jax.tree.unflatten(self.tree, leaves)  # type: ignore[no-any-return]


@jax.jit
def _keys_at(key: Array, index: Array) -> Array:
    return jax.random.key_data(jax.vmap(lambda i: jax.random.fold_in(key, i))(index))


@dataclasses.dataclass(frozen=True)
class Batch:
    """A checked batch. Its rows are the user's own arrays, not copies."""

    template: Template
    rows: Rows
    size: int
    row: Rows
    """The shapes of one row, with its key."""
    names: list[str]
    """The place in `args` of each entry of the data."""
    start: Any
    """The `x0` that all instances share, if there is one."""

    @classmethod
    def gather(
        cls,
        problem: Problem,
        solver: Solver | None,
        args: Any,
        in_axes: Any,
        x0: Any,
        key: Any,
        max_evals: Any,
        target: Any,
    ) -> Self:
        key = check_key(key)
        key = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
        if key.ndim > 1:
            raise ValueError("key must be one key, or a vector with one for each instance.")

        def job_of(arguments: Arguments, x0: Any, key: Array) -> Job:
            return make_job(problem, solver, arguments, x0, key, max_evals, target)

        def build(arguments: Arguments) -> tuple[Self, Task]:
            first, *others = _Sorted.options(problem, arguments, in_axes, x0, key)
            try:
                return cls._of(first, job_of)
            except Exception:
                for other in others:
                    with contextlib.suppress(Exception):
                        return cls._of(other, job_of)
                raise

        return with_arguments(problem, _with_mapped_lists_stacked(args, in_axes), build)

    @classmethod
    def _of(
        cls, inputs: "_Sorted", job_of: Callable[[Arguments, Any, Array], Job]
    ) -> tuple[Self, Task]:
        """Return the batch, and the task of an instance for the sake of its traces."""
        arguments, mapped, key = inputs.arguments, inputs.mapped, inputs.key
        x0, start = (None, inputs.x0) if inputs.start_is_shared else (inputs.x0, None)
        lengths = dict(inputs.lengths)
        for path, leaf in jax.tree.leaves_with_path(x0):
            lengths["x0" + jax.tree_util.keystr(path)] = len(leaf)
        size = _common_length(lengths)

        # Random keys travel as their words, since NumPy cannot hold them.
        rows = jax.tree.map(unwrapped, Rows(mapped, x0, key if key.ndim else None))
        columns = list(zip(arguments.numbers, mapped, arguments.dtypes, strict=True))
        shared = tuple(cast(a, dtype) if b is None else None for a, b, dtype in columns)
        examples = tuple(
            a if b is None else _first_row(b, dtype)
            for a, (_, b, dtype) in zip(shared, columns, strict=True)
        )
        row = Rows(
            data=tuple(map(_row_like, rows.data, arguments.dtypes)),
            # Starts given as Python numbers must not decide the dtype.
            x0=jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], inputs.dtype), x0),
            key=jax.ShapeDtypeStruct(unwrapped(key).shape[key.ndim :], np.uint32),
        )
        parts: dict[str, Any] = {}
        tasks: list[Task] = []

        def build(row: Rows) -> list[Array]:
            data = tuple(map(rewrapped, row.data, mapped))
            known = tuple(a if b is None else b for a, b in zip(data, examples, strict=True))
            instance = arguments.of_instance(data, known, [a is not None for a in mapped])
            job = job_of(instance, row.x0 if start is None else start, row.key)
            tasks.append(job.task)
            leaves, parts["tree"] = jax.tree.flatten(job)
            parts["fixed"] = [None if is_traced(leaf) else leaf for leaf in leaves]
            return [leaf for leaf in leaves if is_traced(leaf)]

        varying = trace(build, row.filled(abstract(shared)))
        template = Template(shared, varying, base_key=None if key.ndim else key, **parts)
        return cls(template, rows, size, row, arguments.names, start), tasks[0]

    @property
    def on_disk(self) -> bool:
        return any(isinstance(leaf, np.memmap) for leaf in jax.tree.leaves(self.rows))

    @property
    def example(self) -> Job:
        """A job with None for every leaf that differs between instances."""
        return jax.tree.unflatten(self.template.tree, self.template.fixed)  # type: ignore[no-any-return]

    @property
    def stored_row(self) -> Rows:
        """The shapes of a row as it is read, before it is given a key."""
        return self.row.replace(key=None) if self.rows.key is None else self.row

    def identity(self, solver: Solver | None) -> Identity:
        """Describe the batch. This reads all of its data."""
        template, job = self.template, self.example
        data = self.rows.filled(template.shared).data
        return {
            "the call": "minimize_batch",
            "the number of instances": str(self.size),
            **{name: digest(array) for name, array in zip(self.names, data, strict=True)},
            "x0": digest(
                self.rows.x0 if self.start is None else ("shared", jax.tree.leaves(self.start))
            ),
            "key": digest((self.rows.key, template.base_key)),
            **identify(job, solver, template.varying),
            "max_evals": str(job.task.max_evals),
        }

    def task(self, instance: int) -> Task:
        index = np.array([instance], np.int32)
        rows = self.template.with_keys(self.read(index, index >= 0), jax.device_put(index))
        return self.template.job(jax.tree.map(lambda a: a[0], rows)).task

    def on_host(self) -> Self:
        """Return the batch with NumPy rows, which on a CPU are views of the user's arrays."""
        return dataclasses.replace(self, rows=jax.tree.map(np.asanyarray, self.rows))

    def read(self, index: np.ndarray, where: np.ndarray) -> Rows:
        """Copy the rows at `index` into new arrays, which hold zeros unless `where` holds."""
        places = np.nonzero(where)
        wanted = index[places]

        def read(array: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
            rows = aligned_zeros(index.shape + like.shape, like.dtype)
            with np.errstate(over="ignore"):
                rows[places] = array[wanted]
            return rows

        return jax.tree.map(read, self.rows, self.stored_row)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True)
class _Sorted:
    """The inputs of a batch, with a decision on each: whether it has a row for each instance."""

    arguments: Arguments
    mapped: tuple[Any, ...]
    lengths: dict[str, int]
    key: Array
    x0: Any = None
    dtype: np.dtype | None = None
    start_is_shared: bool = False

    @classmethod
    def options(
        cls, problem: Problem, arguments: Arguments, in_axes: Any, x0: Any, key: Array
    ) -> list[Self]:
        """Return the ways to sort the inputs, the likelier first. They differ in `x0` alone."""
        mapped, lengths = _mapped_arguments(arguments, in_axes)
        lengths |= {"key": len(key)} if key.ndim else {}
        if x0 is None:
            return [cls(arguments, mapped, lengths, key)]
        dtype, x0 = float_dtype(problem.lower, problem.upper, x0), as_arrays("x0", x0)
        rows = cls(arguments, mapped, lengths, key, x0, dtype)
        one = jax.tree.map(lambda a: a.astype(dtype), x0)
        shared = dataclasses.replace(rows, x0=one, start_is_shared=True)
        shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
        if () in shapes:
            return [shared]
        if not lengths:
            return [rows]
        for bound in _shapes_of_bounds(problem, arguments, mapped):
            if len(bound) == len(shapes) and any(bound):
                fits = all(a in ((), b) for a, b in zip(bound, shapes, strict=True))
                return [shared if fits else rows]
        if {shape[0] for shape in shapes} == {_common_length(lengths)}:
            return [rows, shared]
        # A matrix with another number of rows is more likely a mistake than one start.
        return [rows if len(shapes) == 1 and len(shapes[0]) > 1 else shared]


def _shapes_of_bounds(
    problem: Problem, arguments: Arguments, mapped: tuple[Any, ...]
) -> Iterator[list[tuple[int, ...]]]:
    """Yield the shapes of the leaves of each bound."""

    def of_instance(bound: Callable[..., Any], data: tuple[Any, ...]) -> Any:
        return as_arrays("A bound", bound(*arguments.rebuild(tuple(map(rewrapped, data, mapped)))))

    for name, bound in {"lower": problem.lower, "upper": problem.upper}.items():
        if is_function(bound):
            data = tuple(
                cast(a, dtype) if b is None else _row_like(unwrapped(b), dtype)
                for a, b, dtype in zip(arguments.numbers, mapped, arguments.dtypes, strict=True)
            )
            arrays = jax.eval_shape(functools.partial(of_instance, bound), data)
        else:
            arrays = None if isinstance(bound, AnyLength) else as_arrays(name, bound)
        yield [leaf.shape for leaf in jax.tree.leaves(arrays)]


def _row_like(array: Any, cast_to: np.dtype | None) -> jax.ShapeDtypeStruct | None:
    if array is None:
        return None
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if cast_to is None else cast_to)
    return jax.ShapeDtypeStruct(array.shape[1:], dtype)


def _first_row(array: Any, cast_to: np.dtype | None) -> Any:
    """Return the data of the first instance, or None if it has no plain value."""
    if is_traced(array) or is_key(array) or not len(array):
        return None
    if isinstance(array, jax.Array) and len(array.sharding.device_set) > 1:
        array = np.asarray(array)  # JAX refuses to index along an explicitly sharded axis.
    with jax.core.eval_context():
        return cast(np.asarray(array[0]), cast_to)


def _for_each_axis(apply: Callable[[Any, Any], Any], in_axes: Any, args: tuple[Any, ...]) -> Any:
    """Apply a function to each entry of `in_axes` and the part of `args` that it stands for."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        return jax.tree.map(apply, prefix, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an int, None, or a tuple with an entry for each of the {len(args)} "
            f"args, but it is {in_axes!r}."
        ) from error


def _with_mapped_lists_stacked(args: Any, in_axes: Any) -> tuple[Any, ...]:
    """A number has no axis to map over, so a mapped list of numbers can only be an array."""
    args = as_tuple(args)

    def is_array(node: object) -> bool:
        return node is not args and forms.is_list_of_numbers(node)

    def stack(axis: Any, part: Any) -> Any:
        convert = lambda node: forms.stacked(node) if is_array(node) else node
        return part if axis is None else jax.tree.map(convert, part, is_leaf=is_array)

    return _for_each_axis(stack, in_axes, args)  # type: ignore[no-any-return]


def _mapped_arguments(arguments: Arguments, in_axes: Any) -> tuple[tuple[Any, ...], dict[str, int]]:
    """Return the mapped arguments with the batch axis first, and the length of each by name."""
    places = jax.tree.unflatten(arguments.tree, range(len(arguments.leaves)))
    axes: dict[int, Any] = {}
    note = lambda axis, part: axes.update(dict.fromkeys(jax.tree.leaves(part), axis))
    _for_each_axis(note, in_axes, places)
    numeric = set(arguments.numeric)
    for i, leaf in enumerate(arguments.leaves):
        leaf = leaf.value if isinstance(leaf, Untraced) else leaf
        if axes[i] is not None and i not in numeric and len(getattr(leaf, "shape", ())):
            raise ValueError(
                f"Only numbers can differ between instances, but args holds {leaf!r:.60}. Convert "
                "it, or set its entry of in_axes to None."
            )
    data, lengths = [], {}
    for i, name in zip(arguments.numeric, arguments.names, strict=True):
        leaf, axis = arguments.leaves[i], axes[i]
        if axis is not None and not (
            isinstance(axis, int) and -np.ndim(leaf) <= axis < np.ndim(leaf)
        ):
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}, so it has no axis {axis!r} to map over. "
                "Pass an array with a row for each instance, all of one length, or set its entry "
                "of in_axes to None."
            )
        if axis is not None:
            if axis:
                leaf = leaf.transpose(
                    axis % leaf.ndim, *np.delete(np.arange(leaf.ndim), axis).tolist()
                )
            lengths[name] = len(leaf)
        data.append(None if axis is None else leaf)
    return tuple(data), lengths


def _common_length(lengths: dict[str, int]) -> int:
    if not lengths:
        raise ValueError(
            "Nothing differs between the instances. Map over an entry of args, or give x0 or key "
            "a row for each instance."
        )
    (first, size), *others = lengths.items()
    for name, length in others:
        if length != size:
            raise ValueError(
                f"{name} has {length} instances, but {first} has {size}. Make them equal; for an "
                "argument that all instances share, set its entry of in_axes to None."
            )
    return size
