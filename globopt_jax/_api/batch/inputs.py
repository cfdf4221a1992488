"""Sort the inputs of a batch into those with a row for each instance and those shared by all."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..._backend.memory import aligned_zeros
from ..._backend.record import Record, static
from ..._engine.job import Job
from ..._engine.solver import Solver
from ..._engine.storage.identity import Identity, digest, identify, name_data, probe
from ..._model.layout import as_arrays, float_dtype, is_traced
from ..._model.problem import Problem
from ..._model.tracing import Traced, trace
from ..._model.validation import Arguments, abstract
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

    def with_keys(self, rows: Rows, index: Array) -> Rows:
        """Complete rows whose places in the batch are `index`."""
        if (key := self.base_key) is None:
            return rows
        keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(index)
        return rows.replace(key=jax.random.key_data(keys))

    def job(self, row: Rows) -> Job:
        varying = iter(self.varying(row.filled(self.shared)))
        leaves = [next(varying) if leaf is None else leaf for leaf in self.fixed]
        return jax.tree.unflatten(self.tree, leaves)  # type: ignore[no-any-return]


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
        arguments = Arguments(args)
        mapped, lengths = _mapped_arguments(arguments, in_axes)
        if x0 is not None:
            dtype = float_dtype(problem.lower, problem.upper, x0)
            x0 = as_arrays("x0", x0)
            for path, leaf in jax.tree.leaves_with_path(x0):
                if leaf.ndim == 0:
                    raise ValueError("x0 must have one row for each instance, but it is a scalar.")
                lengths["x0" + jax.tree_util.keystr(path)] = len(leaf)
        key = check_key(key)
        key = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
        if key.ndim > 1:
            raise ValueError("key must be one key, or a vector with one for each instance.")
        if key.ndim:
            lengths["key"] = len(key)
        size = _common_length(lengths)

        # Random keys travel as their words, since NumPy cannot hold them.
        rows = jax.tree.map(_unwrapped, Rows(mapped, x0, key if key.ndim else None))
        shared = tuple(
            a if b is None else None for a, b in zip(arguments.data, mapped, strict=True)
        )
        row = jax.tree.map(_row_like, rows).replace(
            key=jax.ShapeDtypeStruct(_unwrapped(key).shape[key.ndim :], np.uint32),
            # Starts given as Python numbers must not decide the dtype.
            x0=jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], dtype), x0),
        )
        parts: dict[str, Any] = {}

        def build(row: Rows) -> list[Array]:
            given = arguments.rebuild(tuple(map(_rewrapped, row.data, mapped)))
            job = make_job(problem, solver, given, row.x0, row.key, max_evals, target)
            leaves, parts["tree"] = jax.tree.flatten(job)
            parts["fixed"] = [None if is_traced(leaf) else leaf for leaf in leaves]
            return [leaf for leaf in leaves if is_traced(leaf)]

        varying = trace(build, row.filled(abstract(shared)))
        template = Template(shared, varying, base_key=None if key.ndim else key, **parts)
        return cls(template, rows, size, row, name_data(arguments))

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
            "x0": digest(self.rows.x0),
            "key": digest((self.rows.key, template.base_key)),
            **identify(job, solver, template.varying),
            "max_evals": str(job.task.max_evals),
        }

    def probe(self) -> list[float]:
        """Describe the first instance by its values."""
        if not self.size:
            return []
        first = np.zeros(1, np.int32)
        rows = self.template.with_keys(self.read(first, first == 0), jax.device_put(first))
        return probe(self.template.job(jax.tree.map(lambda a: a[0], rows)).task)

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


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _unwrapped(array: Any) -> Any:
    return jax.random.key_data(array) if _is_key(array) else array


def _rewrapped(row: Array, original: Any) -> Array:
    if _is_key(original):
        return jax.random.wrap_key_data(row, impl=jax.random.key_impl(original))
    return row


def _row_like(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(array.shape[1:], dtype)


def _mapped_arguments(arguments: Arguments, in_axes: Any) -> tuple[tuple[Any, ...], dict[str, int]]:
    """Return the mapped arguments with the batch axis first, and the length of each by name."""
    args = jax.tree.unflatten(arguments.tree, range(len(arguments.leaves)))
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: dict[int, Any] = {}
    try:
        jax.tree.map(
            lambda axis, part: axes.update(dict.fromkeys(jax.tree.leaves(part), axis)),
            prefix,
            args,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an int, None, or a tuple with an entry for each of the {len(args)} "
            f"args, but it is {in_axes!r}."
        ) from error
    for i, leaf in enumerate(arguments.leaves):
        if isinstance(leaf, np.ma.MaskedArray):
            raise ValueError("args holds a masked array. Pass its data and its mask separately.")
        if axes[i] is not None and i not in arguments.numeric and np.ndim(leaf):
            raise ValueError(
                f"Only numbers can differ between instances, but args holds {leaf!r:.60}. Convert "
                "it, or set its entry of in_axes to None."
            )
    data, lengths = [], {}
    for i, name in zip(arguments.numeric, name_data(arguments), strict=True):
        leaf, axis = arguments.leaves[i], axes[i]
        if axis is not None and not (
            isinstance(axis, int) and -np.ndim(leaf) <= axis < np.ndim(leaf)
        ):
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}, so it has no axis {axis!r} to map over. "
                "Pass an array with a row for each instance, or set its entry of in_axes to None."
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
