"""The parameters of a study.

Inside a study a parameter's value is a code: the number itself, or the index of an option. A trial
is a tuple of codes, and proposals come from the unit cube. A parameter whose condition does not
hold is absent: None in a tuple, and NaN in an array.
"""

import abc
import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .conditions import When, as_when, resolve

Codes = tuple[float | None, ...]


class Parameter(abc.ABC):
    static: Any = False
    when: When | None = None

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]
        when = shown.pop("when")
        shown |= {"when": when} if when else {}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"

    @property
    def ordered(self) -> bool:
        """Whether near codes should give near results."""
        return True

    @property
    @abc.abstractmethod
    def codes(self) -> Sequence[float] | None:
        """Every code, or None for a continuum."""

    @abc.abstractmethod
    def from_unit(self, u: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def to_unit(self, codes: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def value(self, code: float) -> Any: ...

    @abc.abstractmethod
    def code(self, value: Any) -> float | None:
        """Return the code of a value, or None if the parameter cannot take it."""

    @abc.abstractmethod
    def describe(self) -> list[Any]:
        """Return the bounds, or the labels of the options, as JSON data."""


def as_number(value: Any) -> float | None:
    if getattr(value, "shape", None) == ():
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if real else None


def _from_unit(u: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
    if log:
        return np.exp(_from_unit(u, math.log(low), math.log(high), False))  # type: ignore[no-any-return]
    return (1 - u) * low + u * high


def _to_unit(x: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
    if log:
        return _to_unit(np.log(x), math.log(low), math.log(high), False)
    return (x / 2 - low / 2) / (high / 2 - low / 2 or 1)


@dataclasses.dataclass(frozen=True, repr=False)
class _Range(Parameter):
    low: Any
    high: Any
    when: When | None = dataclasses.field(default=None, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "when", as_when(self.when))
        low, high = as_number(self.low), as_number(self.high)
        if low is None or high is None or not math.isfinite(low) or not math.isfinite(high):
            raise ValueError(f"{self}: low and high must be finite numbers.")
        if low > high:
            raise ValueError(f"{self}: low is greater than high. Swap them.")
        if self._logarithmic and low <= 0:
            raise ValueError(f"{self}: on a log scale, low must be positive.")
        object.__setattr__(self, "low", self.value(low))
        object.__setattr__(self, "high", self.value(high))

    @property
    def _logarithmic(self) -> bool:
        return False

    @property
    def codes(self) -> Sequence[float] | None:
        return [self.low] if self.low == self.high else None

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return np.clip(_from_unit(u, self.low, self.high, self._logarithmic), self.low, self.high)  # type: ignore[no-any-return]

    def to_unit(self, codes: np.ndarray) -> np.ndarray:
        return _to_unit(codes, self.low, self.high, self._logarithmic)

    def value(self, code: float) -> Any:
        return float(code)

    def code(self, value: Any) -> float | None:
        number = as_number(value)
        inside = number is not None and self.low <= number <= self.high
        return number if inside and self.value(number) == number else None  # type: ignore[arg-type]

    def describe(self) -> list[Any]:
        return [self.low, self.high]


class Uniform(_Range):
    """A real number from `low` to `high`.

    Args:
        when: For a parameter that exists only with some options of a `Choice`, the name of that
            and the options, as in `{"optimizer": ["sgd"]}`. With several names, all must hold.
            In other trials the parameter is absent from `params`.
    """


class LogUniform(_Range):
    """A positive number from `low` to `high`, searched evenly by order of magnitude.

    Args:
        when: As for `Uniform`.
    """

    @property
    def _logarithmic(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True, repr=False)
class Integer(_Range):
    """A whole number from `low` to `high`, both included.

    Args:
        log: Whether to search evenly by order of magnitude.
        static: Whether `sweep` passes it as a Python int, so that it can set a shape or a loop's
            length. Each value then compiles once.
        when: As for `Uniform`.
    """

    _: dataclasses.KW_ONLY
    log: bool = False
    static: bool = False

    def __post_init__(self) -> None:
        for bound in map(as_number, (self.low, self.high)):
            if bound is None or bound % 1 != 0 or abs(bound) >= 2**31:
                raise ValueError(f"{self}: low and high must be whole numbers that fit in 32 bits.")
        super().__post_init__()

    @property
    def _logarithmic(self) -> bool:
        return self.log

    @property
    def codes(self) -> Sequence[float]:
        return range(self.low, self.high + 1)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        real = _from_unit(u, self.low - 0.5, self.high + 0.5, self.log)
        return np.clip(np.floor(real + 0.5), self.low, self.high)  # type: ignore[no-any-return]

    def to_unit(self, codes: np.ndarray) -> np.ndarray:
        return _to_unit(codes, self.low - 0.5, self.high + 0.5, self.log)

    def value(self, code: float) -> int:
        return int(code)


@dataclasses.dataclass(frozen=True, repr=False)
class Choice(Parameter):
    """One of several options: numbers, strings, functions or anything else.

    Numbers are taken to be ordered, and other options not. A stored study knows a function or other
    object by its name, and those of one name, such as lambdas, by their order in the list.

    Args:
        static: Whether `sweep` passes the option itself, and compiles once for each. Otherwise it
            passes a traced number. The default is to trace numbers if any is a float, and to treat
            all else, such as widths and activations, as static. A choice that a `when` names is
            always static.
        when: As for `Uniform`.
    """

    options: Sequence[Any]
    _: dataclasses.KW_ONLY
    static: Any = None
    when: When | None = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "when", as_when(self.when))
        given: Any = self.options
        if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
            raise TypeError(f"Choice takes its options as a list, not {given!r}.")
        options = tuple(o.item() if getattr(o, "shape", None) == () else o for o in given)
        object.__setattr__(self, "options", options)
        if not options:
            raise ValueError("Choice needs at least one option.")
        if any(self.code(option) != index for index, option in enumerate(options)):
            raise ValueError(f"Choice lists an option twice: {list(options)}. Remove the repeat.")
        if self.static is None:
            traced = self.ordered and any(isinstance(option, float) for option in options)
            object.__setattr__(self, "static", not traced)
        if not self.static and not all(isinstance(option, numbers.Real) for option in options):
            raise ValueError(f"Only numbers can be traced, so {list(options)} must be static.")

    @functools.cached_property
    def ordered(self) -> bool:  # type: ignore[override]
        return all(as_number(option) is not None for option in self.options)

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.options) if self.ordered else np.arange(len(self.options))

    @property
    def codes(self) -> Sequence[float]:
        return range(len(self.options))

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        size = len(self.options)
        return self._order[np.minimum(u * size, size - 1).astype(int)]  # type: ignore[no-any-return]

    def to_unit(self, codes: np.ndarray) -> np.ndarray:
        return (np.argsort(self._order)[codes.astype(int)] + 0.5) / len(self.options)  # type: ignore[no-any-return]

    def value(self, code: float) -> Any:
        return self.options[int(code)]

    def code(self, value: Any) -> float | None:
        value = value.item() if getattr(value, "shape", None) == () else value
        return next((i for i, option in enumerate(self.options) if _same(option, value)), None)

    def describe(self) -> list[Any]:
        return list(self.labels)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(label, self.options))


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    try:
        return isinstance(a, bool) == isinstance(b, bool) and (a == b) is True
    except ValueError:  # They hold arrays.
        return False


class Name(str):
    """Stands for an option, such as a function, of which a file holds only the `label`."""

    label: str

    @classmethod
    def of(cls, label: str, suffix: str = "") -> "Name":
        name = cls(label + suffix)
        name.label = label
        return name


def label(option: Any) -> str:
    """Name an option in a way that holds no address, and so is the same in every process."""
    if isinstance(option, Name):
        return option.label
    if option is None or isinstance(option, str | bytes | numbers.Number):
        return repr(option)
    if isinstance(option, Mapping):
        return "{" + ", ".join(f"{label(k)}: {label(v)}" for k, v in option.items()) + "}"
    if isinstance(option, tuple | list):
        return "(" + ", ".join(map(label, option)) + ")"
    if isinstance(option, set | frozenset):
        return "{" + ", ".join(sorted(map(label, option))) + "}"
    if isinstance(option, functools.partial):
        return label(option.func) + label([*option.args, option.keywords])
    if hasattr(option, "tolist") and not isinstance(option, type):
        return label(option.tolist())
    name = getattr(option, "__name__", None) or repr(option)
    return type(option).__name__ if " at 0x" in name else name


class Space:
    """Named parameters. Codes are in the order of the sorted names."""

    def __init__(self, given: Mapping[str, Parameter]) -> None:
        example = "{'rate': LogUniform(1e-5, 1)}"
        if not isinstance(given, Mapping) or not given:
            raise TypeError(f"space must be a dict of parameters such as {example}, not {given!r}.")
        for name, parameter in given.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise TypeError(
                    "A space maps each name, a string, to Uniform, LogUniform, Integer or Choice, "
                    f"as in {example}. It has {name!r}: {parameter!r}."
                )
        self.given = dict(given)
        self.names = sorted(given)
        self.parameters = [given[name] for name in self.names]
        choices = {name: p for name, p in given.items() if isinstance(p, Choice)}
        self.conditions = resolve({name: given[name].when for name in self.names}, choices)
        parents = {parent for needs in self.conditions.values() for parent in needs}
        self.deciding = np.array([i in parents for i in range(len(self))])
        self.static = np.array([p.static for p in self.parameters], bool) | self.deciding
        self.ordered = np.array([p.ordered for p in self.parameters], bool)
        self.sizes = [math.inf if p.codes is None else len(p.codes) for p in self.parameters]

    def __len__(self) -> int:
        return len(self.names)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        columns = [p.from_unit(c) for p, c in zip(self.parameters, u.T.astype(float), strict=True)]
        return self._without_absent(np.stack(columns, axis=1).astype(float))

    def to_unit(self, codes: Any) -> np.ndarray:
        unit = np.array(codes, float).reshape(-1, len(self))
        for parameter, column in zip(self.parameters, unit.T, strict=True):
            present = ~np.isnan(column)
            column[present] = parameter.to_unit(column[present])
        return unit

    def grid(self) -> list[Codes]:
        """Return every trial of a finite space."""
        product = itertools.product(*(p.codes or () for p in self.parameters))
        return list(dict.fromkeys(as_codes(self._without_absent(np.array(list(product), float)))))

    def setting(self, codes: Codes) -> Codes:
        """Return the static codes, which are the same for all trials of one compiled program."""
        return tuple(itertools.compress(codes, self.static))

    def branch(self, codes: Codes) -> Codes:
        """Return the codes of the choices that decide which parameters are present."""
        return tuple(itertools.compress(codes, self.deciding))

    def params(self, codes: Codes) -> dict[str, Any]:
        by_name = dict(zip(self.names, codes, strict=True))
        return {
            name: parameter.value(code)
            for name, parameter in self.given.items()
            if (code := by_name[name]) is not None
        }

    def labelled(self, codes: Codes) -> frozenset[tuple[str, str]]:
        """Return a trial in a form that stays the same when the space is widened."""
        return frozenset(
            (name, p.labels[int(code)] if isinstance(p, Choice) else label(p.value(code)))
            for name, p, code in zip(self.names, self.parameters, codes, strict=True)
            if code is not None
        )

    def codes(self, params: Mapping[str, Any]) -> Codes:
        if not isinstance(params, Mapping) or not set(params) <= set(self.names):
            raise ValueError(f"Expected a dict with the keys {list(self.given)}, not {params!r}.")
        codes = np.full((1, len(self)), np.inf)  # Those left out stay so, unless they are absent.
        for name, value in params.items():
            code = self.given[name].code(value)
            if code is None:
                raise ValueError(f"{name!r} is {value!r}, which is not in {self.given[name]}.")
            codes[0, self.names.index(name)] = code
        (found,) = as_codes(self._without_absent(codes))
        keys = [name for name in self.given if found[self.names.index(name)] is not None]
        if set(keys) != set(params):
            reason = " Those are the parameters whose `when` holds." if self.conditions else ""
            raise ValueError(f"Expected a dict with the keys {keys}, not {params!r}.{reason}")
        return found

    def _without_absent(self, codes: np.ndarray) -> np.ndarray:
        for child, needs in self.conditions.items():
            for parent, allowed in needs.items():
                codes[~np.isin(codes[:, parent], list(allowed)), child] = np.nan
        return codes


def as_codes(rows: np.ndarray) -> list[Codes]:
    absent = np.isnan(rows)
    return list(map(tuple, (np.where(absent, None, rows) if absent.any() else rows).tolist()))  # type: ignore[call-overload]
