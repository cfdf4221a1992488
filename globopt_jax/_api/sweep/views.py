"""A study's trials as text, as HTML and as a data frame."""

import html
from collections.abc import Sequence
from typing import Any

from ..._model.display import data_frame
from .space import Space, label
from .store import Row

_LEADERS = 5
_CELL_WIDTH = 32


def census(rows: Sequence[Row]) -> str:
    states = [row.state for row in rows]
    counts = {state: states.count(state) for state in ("done", "failed", "pending", "queued")}
    return ", ".join(f"{n} {state}" for state, n in counts.items() if n or state == "done")


def as_text(space: Space, rows: Sequence[Row]) -> str:
    table = _leaderboard(space, rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  " + "  ".join(map(str.rjust, cells, widths)) for cells in table]
    return "\n".join([_title(rows), *lines])


def as_html(space: Space, rows: Sequence[Row]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td" if i else "th", c) for i, c in enumerate(_leaderboard(space, rows)))
    # The classes keep a notebook from reading dollar signs as mathematics.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<caption>{_title(rows)}</caption>{body}</table>"


def as_data_frame(space: Space, rows: Sequence[Row]) -> Any:
    params, columns = [space.params(row.codes) for row in rows], {}
    for name in space.given:
        title = name
        while title in ("value", "state") or (title != name and title in space.given):
            title = f"params.{title}"
        columns[title] = [setting[name] for setting in params]
    columns |= {"value": [row.value for row in rows], "state": [row.state for row in rows]}
    frame = data_frame(columns)
    frame.index = [row.number for row in rows]
    return frame.rename_axis("trial")


def _title(rows: Sequence[Row]) -> str:
    done = sum(row.state == "done" for row in rows)
    return f"Study: {census(rows)}" + (f". The best {_LEADERS}:" if done > _LEADERS else "")


def _leaderboard(space: Space, rows: Sequence[Row]) -> list[list[str]]:
    """Return a header and the best trials, or nothing if none has succeeded."""
    best = sorted((row for row in rows if row.state == "done"), key=lambda row: row.value)
    table = [
        [row.number, f"{row.value:.8g}", *space.params(row.codes).values()]
        for row in best[:_LEADERS]
    ]
    header = [["trial", "value", *space.given]] if table else []
    return [list(map(_cell, cells)) for cells in header + table]


def _cell(item: Any) -> str:
    text = f"{item:.5g}" if isinstance(item, float) else item
    text = text if isinstance(text, str) else label(text)
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= _CELL_WIDTH else text[: _CELL_WIDTH - 1] + "…"
