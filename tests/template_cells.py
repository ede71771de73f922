"""A template's cells, and the lines that its last section offers for other designs."""

import re
from pathlib import Path

import nbformat

FOLDER = Path(__file__).resolve().parents[1] / "notebooks" / "templates"


def read(template):
    return nbformat.read(FOLDER / f"{template}.ipynb", as_version=4)


def other_designs(template):
    """The code under each heading of the last section."""
    _, _, text = read(template).cells[-1].source.partition("## Other designs")
    found = dict(re.findall(r"^### ([^\n]+)\n.*?^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert len(found) == text.count("### ") == text.count("```python")
    return found


def first_cell(template, design=None):
    """What the first cell defines, with one design's lines pasted at its end; and the other cells."""
    first, *others = (cell for cell in read(template).cells if cell.cell_type == "code")
    names = {}
    exec(first.source, names)
    if design:
        inputs = set(names)
        exec(other_designs(template)[design], names)
        assert set(names) == inputs, "these lines set something that the template does not take"
    return names, others
