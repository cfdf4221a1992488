"""A trial as a study keeps it, and as the user sees it."""

import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from .space import Codes, Space, label

Metrics = Mapping[str, float]
Setting = frozenset[tuple[str, str]]


class Outside(NamedTuple):
    """A setting beyond a study's space, from another study that has since widened their file."""

    stored: Mapping[str, float]
    params: dict[str, Any]


class Row(NamedTuple):
    """A trial as it is kept. `Trial` describes most of the fields.

    Attributes:
        codes: Its setting in the study's space; empty if that lies `outside`.
        holder: The `Store.name` of the study that a pending trial was handed to.
        stages: The caller's number for each entry of `curve`.
    """

    number: int
    codes: Codes
    state: str
    value: float = math.nan
    holder: str | None = None
    curve: tuple[float, ...] = ()
    stages: tuple[int, ...] = ()
    metrics: Metrics = MappingProxyType({})
    outside: Outside | None = None

    @property
    def told(self) -> bool:
        return self.state in ("done", "pruned", "failed")

    def ended(self, value: float, state: str = "done") -> "Row":
        """Return it with a result, which is a failure unless it is finite."""
        if not math.isfinite(value):
            state, value = "failed", math.nan
        return self._replace(state=state, value=value, holder=None)

    def with_metrics(self, metrics: Metrics) -> "Row":
        return self._replace(metrics={**self.metrics, **metrics}) if metrics else self

    def with_stage(self, stage: int, value: float) -> "Row":
        """Return it with one more stage, or with a new value for a stage that it runs again."""
        if not self.stages or stage > self.stages[-1]:
            return self._replace(curve=(*self.curve, value), stages=(*self.stages, stage))
        if stage not in self.stages:
            raise ValueError(
                f"Trial {self.number} has reported stage {self.stages[-1]}, and now stage {stage}. "
                "Report the stages in ascending order."
            )
        at = self.stages.index(stage)
        return self._replace(curve=(*self.curve[:at], value, *self.curve[at + 1 :]))


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One setting of the parameters, as it stood when it was read from its study.

    Attributes:
        number: Its place in the study, from 0.
        params: A value for each name in the space whose `when` holds.
        value: The result; NaN if it failed, its last stage's if it was pruned, and None until then.
        state: "queued", "pending", "done", "failed", or "pruned" if it was stopped early.
        metrics: The further numbers that came with its results, each at its latest value.
        curve: The value at each stage that it has run.
    """

    number: int
    params: dict[str, Any]
    value: float | None
    state: str
    _setting: Setting = dataclasses.field(repr=False)
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)
    curve: list[float] = dataclasses.field(default_factory=list, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        # The NaN of a failure would not equal itself.
        return self.number, self._setting, self.state, self.state != "failed" and self.value


def as_trial(row: Row, space: Space) -> Trial:
    if row.outside is None:
        params, setting = space.params(row.codes), space.labelled(row.codes)
    else:
        params = dict(row.outside.params)
        setting = frozenset((name, label(value)) for name, value in params.items())
    value = row.value if row.told else None
    return Trial(row.number, params, value, row.state, setting, {**row.metrics}, [*row.curve])
