"""The solver that the manual shows how to write, taken from the page itself."""

import re
from pathlib import Path

from .entry import Entry

PAGE = Path(__file__).parents[2] / "docs" / "adding-a-solver.md"
SOURCE = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[0]
exec(SOURCE)  # It defines Compass here, where pickle can find it.

ENTRIES = [Entry("manual_example", globals()["Compass"](), since_format=2)]
