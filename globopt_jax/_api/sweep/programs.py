"""A user's functions of `params`, traced once for each setting of the static parameters."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.tracing import Trace, Traced, trace
from ..._model.validation import UNTRACEABLE
from .row import Metrics
from .space import Choice, Codes, Parameter, Space

Params = dict[str, Any]
Columns = dict[str, np.ndarray]
Results = list[tuple[float, Metrics]]


def groups_in_batch(space: Space) -> int:
    """Return the parts into which a batch is split, to try several static settings."""
    settings = math.prod(itertools.compress(space.sizes, space.static))
    return 1 if settings == 1 else 2 if settings <= 4 else 4


def lanes_for(space: Space, batch_size: int) -> int:
    """Return the width of one `vmap`."""
    others = math.prod(itertools.compress(space.sizes, ~space.static))
    return int(min(math.ceil(batch_size / groups_in_batch(space)), others))


class Signature:
    """How trials that share the static setting of `example` reach a function."""

    def __init__(self, space: Space, example: Codes) -> None:
        self._space, self._example = space, space.params(example)
        traced = itertools.compress(space.names, ~space.static)
        self._dtypes = {name: _dtype(space.given[name]) for name in traced if name in self._example}

    def columns(self, trials: Sequence[Codes]) -> Columns:
        params = list(map(self._space.params, trials))
        return {name: np.array([p[name] for p in params], t) for name, t in self._dtypes.items()}

    def trace(self, name: str, fun: Callable[..., object], *others: object) -> Traced:
        """Trace `fun(params, *others)` as a function of one trial's traced parameters."""

        def one(traced: dict[str, Array], *others: object) -> object:
            # As weak types, like Python numbers, they leave the dtype of the user's model alone.
            weak = {
                n: jax.lax.full_like(np.zeros((), a.dtype).item(), a) for n, a in traced.items()
            }
            return fun({**self._example, **weak}, *others)

        scalars = {n: jax.ShapeDtypeStruct((), dtype) for n, dtype in self._dtypes.items()}
        try:
            return trace(one, scalars, *others)
        except KeyError as error:
            absent = [key for key in self._space.names if key not in self._example]
            if len(error.args) == 1 and error.args[0] in absent:
                error.add_note(
                    f"{error.args[0]!r} is absent from this trial's params, since its `when` does "
                    f"not hold. In {name}, read it only in that branch, or use params.get."
                )
            raise
        except (TypeError, ValueError, *UNTRACEABLE) as error:
            if not isinstance(error, UNTRACEABLE) and "Tracer" not in str(error):
                raise
            raise TypeError(
                f"sweep traces {name}, with {list(scalars)} as JAX arrays, but {name} needs a "
                "Python value. If a parameter sets a shape or a branch, declare it with "
                "static=True. For code that cannot be traced, use Study.ask and Study.tell."
            ) from error


def replay(body: Trace, consts: Sequence[Array]) -> Callable[..., Any]:
    """Return a traced function as it was written, at the precision that the user chose."""

    def fun(*args: object) -> object:
        outputs = jax.core.eval_jaxpr(body.jaxpr, consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(body.out_tree, list(map(jnp.asarray, outputs)))

    return fun


def _dtype(parameter: Parameter) -> np.dtype:
    values = parameter.options if isinstance(parameter, Choice) else [parameter.value(0)]
    return jax.dtypes.canonicalize_dtype(np.result_type(*values))  # type: ignore[no-any-return]


class Scores:
    """Carries a value and its metrics out of a program as scalars, and keeps their names."""

    def __init__(self, expected: str) -> None:
        self._expected = expected
        # A metric that is not traced stays here, where no 32-bit type can round it.
        self._fixed: dict[str, float | None] = {}

    def pack(self, output: Any) -> list[Array]:
        has_metrics = isinstance(output, tuple | list) and len(output) == 2
        value, metrics = output if has_metrics else (output, {})
        if not _is_number(value) or not isinstance(metrics, Mapping):
            raise ValueError(f"{self._expected}, but it returned {outline(output)}.")
        for name, metric in metrics.items():
            if not isinstance(name, str) or not _is_number(metric):
                raise ValueError(
                    "Metrics map each name, a string, to one real number, but they have "
                    f"{name!r}: {outline(metric)}."
                )
        traced = {name: m for name, m in metrics.items() if isinstance(m, Array)}
        self._fixed = {n: None if n in traced else float(np.sum(m)) for n, m in metrics.items()}
        return [a.reshape(()) for a in (jnp.asarray(value, float), *traced.values())]

    def unpack(self, outputs: Sequence[Array], lanes: Sequence[int]) -> Results:
        """Return the value and the metrics in each of some lanes."""
        values, *traced = (np.asarray(a)[lanes].astype(float).tolist() for a in outputs)
        columns = {
            name: traced.pop(0) if fixed is None else [fixed] * len(lanes)
            for name, fixed in self._fixed.items()
        }
        return [(value, {n: c[i] for n, c in columns.items()}) for i, value in enumerate(values)]


def outputs_of(body: Trace) -> list[jax.ShapeDtypeStruct]:
    avals: list[Any] = [variable.aval for variable in body.jaxpr.outvars]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | int | float | complex)


def _is_number(output: Any) -> bool:
    return is_array(output) and np.size(output) == 1 and not np.iscomplexobj(output)


def outline(output: object) -> str:
    found = jax.tree.map(lambda a: str(jax.typeof(a)) if isinstance(a, Array) else a, output)
    return f"{found!r:.300}"
