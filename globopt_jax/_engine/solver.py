"""The protocol that every solver follows."""

import abc
import numbers
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.record import Record
from .._model.layout import is_traced
from .._model.result import Minima
from .._model.task import Task
from .progress import Progress


class Report(Record):
    """What a solver knows beyond the incumbent. Points in `minima` are flat."""

    lower_bound: Any = -jnp.inf
    certified: Any = False
    minima: Minima | None = None
    multipliers: Any = jnp.nan
    """Those of the inequalities and then of the equalities, at the incumbent."""
    progress: Any = None
    """The progress with another evaluated point as incumbent, where that is the better answer."""


class Solver(Record, abc.ABC):
    """A method and its options. Sizes are static; every other number is traced.

    A solver's state is a `Record` with a `status`, which is `RUNNING` until the method stops, and
    an iteration count `nit`. Its path must not depend on `task.max_evals`: a budget only cuts a
    run short, so that resuming it gives the result of an unbroken run.
    """

    handles: ClassVar[frozenset[str]] = frozenset()
    """Which of "ineq", "eq" and "integer" the method respects."""
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The closed range of each numeric option. None is always allowed, for "choose for me"."""
    choices: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The names that each option of that kind may take."""

    def __post_init__(self) -> None:
        for name, allowed in self.choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(
                    f"{type(self).__name__}: {name} must be one of {list(allowed)}, "
                    f"not {getattr(self, name)!r}."
                )
        for name, (low, high) in self.ranges.items():
            value = getattr(self, name)
            if value is None or is_traced(value):
                continue
            is_size = self.__dataclass_fields__[name].metadata.get("static")
            if is_size:
                typed = isinstance(value, numbers.Integral)
            else:
                typed = np.asarray(value).dtype.kind in "iuf"
            if not (typed and np.all((low <= np.asarray(value)) & (np.asarray(value) <= high))):
                kind = "an integer" if is_size else "a number"
                raise ValueError(
                    f"{type(self).__name__}: {name} must be {kind}"
                    f" from {low:g} to {high:g}, not {value!r}."
                )

    @property
    def needs_box(self) -> bool:
        """Whether every bound must be finite."""
        return True

    def supports(self, feature: str) -> bool:
        """Whether this solver, with its options, respects a kind of constraint."""
        return feature in self.handles

    def default_max_evals(self, n: int) -> int:
        return 20_000

    def prepare(self, task: Task, max_evals: int) -> Self:
        """Settle the options that follow from the problem, and refuse one that does not suit.

        `max_evals` is for sizing pools. If the real budget is traced, it is the default one.
        """
        return self

    def bind(self, task: Task) -> Self:
        """Attach traced values that every step needs, but that do not belong in a saved state."""
        return self

    @abc.abstractmethod
    def init(self, task: Task, seed: Array) -> Any:
        """Return the first state, without evaluating anything."""

    @abc.abstractmethod
    def step(self, task: Task, state: Any, progress: Progress) -> tuple[Any, Progress]:
        """Advance the state, by the rules of `loop.repeat`."""

    def status(self, task: Task, state: Any) -> Array:
        """Return the reason to stop, or `RUNNING`."""
        return state.status  # type: ignore[no-any-return]

    def report(self, task: Task, state: Any, progress: Progress) -> Report:
        return Report()


def pool_size(max_evals: int) -> int:
    """Round a budget up to one of a few sizes, so that most new budgets compile nothing."""
    return max(2048, 1 << (max_evals - 1).bit_length())
