"""A space as its file describes it, and the translation between the two.

A file's space can only grow, and a new option joins the end of its list. So a stored code keeps its
meaning, whatever the order of the options in the space that a study was given.
"""

import ast
import collections
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

from .row import Outside
from .space import Choice, Codes, Integer, LogUniform, Name, Parameter, Space, Uniform, label


class Entry(TypedDict):
    """One parameter. The manual's section on the file format describes the fields."""

    kind: str
    values: list[Any]
    log: bool
    static: bool | None
    when: dict[str, list[int]]
    literals: NotRequired[list[str | None]]


Description = dict[str, Entry]

_INFINITIES = {"inf": "1e999", "-inf": "-1e999"}


class Mismatch(ValueError):
    """A given space does not contain the stored one."""


def describe(space: Space) -> Description:
    description: Description = {}
    for name, parameter in space.given.items():
        needs = space.conditions.get(space.names.index(name), {})
        entry = description[name] = Entry(
            kind=type(parameter).__name__,
            values=parameter.describe(),
            log=bool(getattr(parameter, "log", False)),
            static=bool(parameter.static),
            when={space.names[parent]: sorted(codes) for parent, codes in needs.items()},
        )
        if isinstance(parameter, Choice):
            entry["literals"] = [_literal(repr(o), label(o)) for o in parameter.options]
    return description


def from_format_1(space: Mapping[str, list[Any]]) -> Description:
    """Format 1 has a list for each parameter: its kind, its values, and perhaps "log"."""
    description: Description = {}
    for name, (kind, *values) in space.items():
        log = kind == "Integer" and values[2:] == ["log"]
        entry = Entry(
            kind=kind, values=values[:2] if log else values, log=log, static=None, when={}
        )
        if kind == "Choice":
            # The label of a tuple of one item lacks the comma.
            entry["literals"] = [_literal(v, v) or _literal(f"{v[:-1]},)", v) for v in values]
        description[name] = entry
    return description


def _literal(source: str, labelled: str) -> str | None:
    """Return `source` if it is a Python literal for the option with this label."""
    source = _INFINITIES.get(source, source)
    try:
        return source if label(ast.literal_eval(source)) == labelled else None
    except (SyntaxError, TypeError, ValueError):
        return None


def restore(description: Description) -> dict[str, Parameter]:
    """Return the parameters, with a `Name` for each option that is not plain data."""
    options = {name: _options(e) for name, e in description.items() if e["kind"] == "Choice"}
    space: dict[str, Parameter] = {}
    for name, entry in description.items():
        when = {p: [options[p][code] for code in codes] for p, codes in entry["when"].items()}
        if name in options:
            named = any(isinstance(option, Name) for option in options[name])
            space[name] = Choice(options[name], static=named or entry["static"], when=when)
        elif entry["kind"] == "Integer":
            static = bool(entry["static"])
            space[name] = Integer(*entry["values"], log=entry["log"], static=static, when=when)
        else:
            kind = LogUniform if entry["kind"] == "LogUniform" else Uniform
            space[name] = kind(*entry["values"], when=when)
    return space


def _options(entry: Entry) -> list[object]:
    options: list[object] = []
    for place, (text, source) in enumerate(zip(entry["values"], entry["literals"], strict=True)):
        shared = entry["values"].count(text) > 1 or repr(text) in entry["values"]
        name = Name.of(text, f" #{place}" if shared else "")
        options.append(name if source is None else ast.literal_eval(source))
    return options


def _numbered(labels: Iterable[str]) -> list[tuple[str, int]]:
    """Tell equal labels apart by how many came before."""
    seen: collections.Counter[str] = collections.Counter()
    numbered = []
    for text in labels:
        numbered.append((text, seen[text]))
        seen[text] += 1
    return numbered


def _places(labels: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {item: index for index, item in enumerate(_numbered(among))}
    return [place[item] for item in _numbered(labels)]


def widen(stored: Description, given: Description) -> Description:
    """Return the description of a file that is opened with a space, which must contain its own."""
    merged: Description = {}
    for name in {**given, **stored}:
        old, new = stored.get(name), given.get(name)
        if new is None or (old is not None and not _contains(new, old)):
            raise Mismatch(f"{name!r} is {_show(old)} there, but {_show(new)} here")
        merged[name] = new.copy()
        if old is not None and old["kind"] == "Choice":
            kept = _places(old["values"], new["values"])
            order = kept + [i for i in range(len(new["values"])) if i not in kept]
            merged[name]["values"] = [new["values"][i] for i in order]
            merged[name]["literals"] = [new["literals"][i] for i in order]
    for name, entry in merged.items():
        entry["when"] = {
            parent: sorted(
                _places(given[parent]["values"], merged[parent]["values"])[c] for c in codes
            )
            for parent, codes in entry["when"].items()
        }
        _require_same_presence(name, stored, entry)
    return merged


def _contains(new: Entry, old: Entry) -> bool:
    if (new["kind"], new["log"]) != (old["kind"], old["log"]):
        return False
    if new["kind"] == "Choice":
        return set(_numbered(old["values"])) <= set(_numbered(new["values"]))
    return bool(new["values"][0] <= old["values"][0] and old["values"][1] <= new["values"][1])


def _require_same_presence(name: str, stored: Description, entry: Entry) -> None:
    """Refuse a change to which of the stored space's trials have a parameter."""
    # A choice that is itself new has no stored options.
    among_stored = {
        parent: [c for c in codes if parent in stored and c < len(stored[parent]["values"])]
        for parent, codes in entry["when"].items()
    }
    if name not in stored:
        if all(among_stored.values()):
            raise Mismatch(f"{name!r} is absent there, but {_show(entry)} here")
        return

    def binding(when: dict[str, list[int]]) -> dict[str, list[int]]:
        """Drop what always held: that a choice which always exists has one of its options."""
        return {
            parent: codes
            for parent, codes in when.items()
            if not codes or stored[parent]["when"] or len(codes) < len(stored[parent]["values"])
        }

    if binding(among_stored) != binding(stored[name]["when"]):
        raise Mismatch(f"{name!r} has another `when` there")


def _show(entry: Entry | None) -> str:
    if entry is None:
        return "absent"
    return f"{entry['kind']}({', '.join(map(str, entry['values'] + ['log'] * entry['log']))})"


class Codec:
    """Translates between a study's codes and those of its file, whose space may be wider."""

    def __init__(self, space: Space, own: Description, stored: Description) -> None:
        self._space, self._own, self._stored = space, own, stored
        self._places = {
            name: _places(entry["values"], stored[name]["values"])
            for name, entry in own.items()
            if entry["kind"] == "Choice"
        }

    def encode(self, codes: Codes) -> dict[str, float]:
        return {
            name: self._places[name][int(code)] if name in self._places else code
            for name, code in zip(self._space.names, codes, strict=True)
            if code is not None
        }

    def decode(self, stored: Mapping[str, float]) -> tuple[Codes, Outside | None]:
        own = {name: self._own_code(name, code) for name, code in stored.items()}
        if None not in own.values():
            return tuple(map(own.get, self._space.names)), None
        params = {
            name: self._whole[name].value(stored[name])
            if code is None
            else self._space.given[name].value(code)
            for name, code in own.items()
        }
        return (), Outside(stored, params)

    @functools.cached_property
    def _whole(self) -> dict[str, Parameter]:
        return restore(self._stored)

    def _own_code(self, name: str, code: float) -> float | None:
        if name in self._places:
            places = self._places[name]
            return float(places.index(int(code))) if code in places else None
        if name not in self._own:
            return None
        low, high = self._own[name]["values"]
        return code if low <= code <= high else None
