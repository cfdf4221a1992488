"""`save` and `load`, for results, states and fits."""

import collections
import dataclasses
import os
import re
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ..._model.layout import Layout, is_traced
from ..._model.result import History, Minima, Multipliers, Result
from ..job import State
from . import archive, migration
from .archive import Arrays
from .states import SavedState

_KIND = "value"
_RECORDS = {record.__name__: record for record in (History, Minima, Multipliers, Result)}
_SEQUENCES = {"list": list, "tuple": tuple}
# JAX keeps the order of an OrderedDict, so one can stand in for any container of the user's.
_MAPPINGS = {"dict": dict, "fields": collections.OrderedDict}


class Storable:
    """Base of a value from a higher layer that `save` takes. Files know it by its class's name."""

    kinds: ClassVar[dict[str, type["Storable"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Storable.kinds[cls.__name__] = cls

    def _stored(self) -> tuple[object, Arrays]:
        """Return JSON data and arrays of numbers."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, about: Any, arrays: Arrays) -> Self:
        raise NotImplementedError


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a `Result`, of one run or a batch, the `state` of one, or a `Fit`, to a file.

    The file is replaced all at once, so a failure leaves what was there. It holds numbers and JSON,
    and no pickle; `numpy.load` reads it too. A missing folder is made.

    >>> import tempfile, globopt_jax as go
    >>> problem = go.Problem(lambda x: (x - 1) ** 4, -2, 3)
    >>> early = go.minimize(problem, go.BFGS(), max_evals=3, keep_state=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     go.save(f"{folder}/early.npz", early)
    ...     int(go.load(f"{folder}/early.npz").nfev)
    3
    """
    if not isinstance(value, Result | State | SavedState | Storable):
        raise TypeError(
            f"save(path, value) takes a Fit, a Result or its state, not a "
            f"{type(value).__name__}. A result has a state only if keep_state=True asked for one."
        )
    if is_traced(value):
        raise ValueError(
            "save cannot run under jit, vmap or grad. Return the result, then save it."
        )
    file = archive.as_path("path", path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder. Name a file in it.")
    arrays: Arrays = {}
    if isinstance(value, Storable):
        kind, (tree, arrays) = type(value).__name__, value._stored()
    else:
        kind, tree = _KIND, _encode(value, "", arrays)
    file.parent.mkdir(parents=True, exist_ok=True)
    archive.write(file, {"kind": kind, "tree": tree}, arrays)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote, as NumPy arrays. Pass a state to `minimize(..., state=)` to resume.

    Loading runs no code from the file, and refuses sizes that the file does not hold before it
    allocates them. So a file from anywhere is safe to open. For the same reason a `Fit` comes back
    without its model.

    Args:
        path: The file.
        like: A value with the structure of `x`. Dicts, lists and tuples need none. Without it, a
            named tuple or a class of your own comes back as an `OrderedDict` of its fields.

    Raises:
        ValueError: If the file is damaged, or from a newer release.
    """
    file = archive.as_path("path", path)
    if file.is_dir():
        raise IsADirectoryError(
            f"{file} is a folder. To read a checkpoint, repeat the call that wrote it; with "
            "time_limit=0 that solves nothing more."
        )
    header, arrays = archive.read(file)
    try:
        if header["kind"] in Storable.kinds:
            return Storable.kinds[header["kind"]]._restored(header["tree"], arrays)
        value = _decode(header["tree"], arrays)
        if header["kind"] != _KIND or not isinstance(value, Result | SavedState):
            raise TypeError(header["kind"])
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise archive.damaged(file, "it holds no result or state") from error
    return value if like is None else _with_structure(value, jax.tree.structure(like))


def _encode(node: Any, name: str, arrays: Arrays) -> Any:
    """Describe a pytree in JSON, with the name of an entry of `arrays` for each leaf."""

    def within(key: Any, child: Any) -> Any:
        return _encode(child, f"{name}.{key}" if name else str(key), arrays)

    if node is None:
        return None
    if isinstance(node, State | SavedState):
        state = SavedState.of(node) if isinstance(node, State) else node
        places = jax.tree.unflatten(state.layout.tree, range(len(state.layout.shapes)))
        parts = {
            "arrays": within("arrays", state.arrays),
            "x0": within("x0", state.x0),
            "x": _encode(places, "", {}),
            "shapes": state.layout.shapes,
            "key": state.key,
            "outline": state.outline,
        }
        return ["state", parts]
    kind = type(node).__name__
    if _RECORDS.get(kind) is type(node):
        fields = (field.name for field in dataclasses.fields(node))
        return [kind, {field: within(field, getattr(node, field)) for field in fields}]
    if type(node) in _SEQUENCES.values():
        return [kind, [within(i, child) for i, child in enumerate(node)]]
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return ["dict", [[key, within(key, child)] for key, child in node.items()]]
    if not jax.tree_util.all_leaves([node]):
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        keyed = [(jax.tree_util.keystr(path, simple=True), child) for path, child in children]
        return ["fields", [[key, within(key, child)] for key, child in keyed]]
    name = re.sub(r"[^\w.]", "_", name, flags=re.ASCII)[:200]
    while name in arrays:
        name += "_"
    arrays[name] = np.asarray(node)
    return name


def _decode(node: Any, arrays: Any) -> Any:
    if node is None:
        return None
    if isinstance(node, str):
        return arrays[node]
    kind, parts = node
    if kind == "state":
        structure = jax.tree.structure(_decode(parts["x"], collections.defaultdict(int)))
        layout = Layout(structure, tuple(tuple(map(int, shape)) for shape in parts["shapes"]))
        leaves, x0 = _decode(parts["arrays"], arrays), _decode(parts["x0"], arrays)
        return SavedState(
            tuple(leaves), x0, layout, str(parts.get("key", "")), str(parts["outline"])
        )
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_decode(child, arrays) for child in parts)
    if kind in _MAPPINGS:
        return _MAPPINGS[kind]((key, _decode(child, arrays)) for key, child in parts)
    fields = {field: _decode(child, arrays) for field, child in parts.items()}
    if kind == "Result":
        fields = migration.added_fields(fields["fun"]) | fields
    return _RECORDS[kind](**fields)


def _with_structure(value: Any, structure: Any) -> Any:
    def rebuilt(x: Any) -> Any:
        leaves = jax.tree.leaves(x)
        if x is not None and len(leaves) != structure.num_leaves:
            raise ValueError(
                f"like has {structure.num_leaves} leaves, but the saved x has {len(leaves)}."
            )
        return None if x is None else jax.tree.unflatten(structure, leaves)

    if isinstance(value, SavedState):
        rebuilt(list(range(len(value.layout.shapes))))
        return value.replace(layout=Layout(structure, value.layout.shapes))
    points = {name: rebuilt(getattr(value.minima, name)) for name in ("x", "lower", "upper")}
    state = value.state and _with_structure(value.state, structure)
    return value.replace(x=rebuilt(value.x), minima=value.minima.replace(**points), state=state)
