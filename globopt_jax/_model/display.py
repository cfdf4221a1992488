"""Labelled values as text for a terminal, as HTML for a notebook, and as a data frame."""

import html
from typing import Any

import jax
import numpy as np


class _Verbatim(str):
    __repr__ = str.__str__


def show(tree: Any) -> str:
    """Spell a pytree of arrays, with the middle of long ones left out."""

    def spell(leaf: Any) -> _Verbatim:
        array = np.asarray(leaf)
        if array.ndim == 0 and array.dtype.kind == "f":
            return _Verbatim(f"{array:.{np.finfo(array.dtype).precision // 2 + 4}g}")
        return _Verbatim(np.array2string(array, threshold=12, edgeitems=2))

    return repr(jax.tree.map(spell, tree))


def as_text(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 2
    indent = "\n" + " " * (width + 2)
    lines = (f"{name:>{width}}: " + text.replace("\n", indent) for name, text in rows.items())
    return "\n".join([title, *lines])


def as_html(title: str, rows: dict[str, str]) -> str:
    cell = '<td style="text-align:left;white-space:pre-wrap;font-family:monospace">'
    body = "".join(
        f"<tr><th>{html.escape(name)}</th>{cell}{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def columns(name: str, tree: Any, batch: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return a column over the batch for each number in a pytree, named as one would index it."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[len(batch) :]):
            place = f"[{', '.join(map(str, index))}]" if index else ""
            found[name + jax.tree_util.keystr(path) + place] = array[(..., *index)].reshape(-1)
    return found


def data_frame(table: dict[str, Any]) -> Any:
    try:
        import pandas  # type: ignore[import-untyped]
    except ImportError as error:
        raise ImportError("to_dataframe needs pandas. Run `pip install pandas`.") from error
    return pandas.DataFrame(table)
