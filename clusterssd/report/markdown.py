"""A document as CommonMark with pipe tables. GitHub shows no picture inside the text, so each is a file."""

import hashlib
import re
from pathlib import Path
from urllib.parse import quote

from . import saving
from .content import Numbered, Paragraph, Table, writable

#: What is markup anywhere in a line, to CommonMark, GitHub, MyST or Pandoc.
_INLINE = re.compile(r"[\\`*_\[\]<>|#~$&{}^@]")
#: What begins a list, a rule, a comment or a directive.
_OPENING = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=%:]))(.)")
_MARKED = {"heading": "## {}", "lead": "**{}**", "blank": "*{}*"}


def _escaped(text: str) -> str:
    return _OPENING.sub(r"\1\\\2", _INLINE.sub(r"\\\g<0>", writable(text).strip()))


def _table(table: Table) -> str:
    rule = ["---:" if numeric else "---" for numeric in table.numeric]
    rows = [[_INLINE.sub(r"\\\g<0>", cell) for cell in row] for row in table.cells]
    header = rows.pop(0) if table.header else [""] * len(rule)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def encoded(title: str, blocks: Numbered, file: Path) -> bytes:
    """What goes in the `file`. Its figures are saved beside it."""
    parts = [f"# {_escaped(title)}"]
    for block, number in blocks:
        if isinstance(block, Paragraph):
            parts.append(_MARKED.get(block.kind, "{}").format(_escaped(block.written)))
        elif isinstance(block, Table):
            parts += [f"**Table {number}.** {_escaped(block.caption)}", _table(block)]
        else:
            # Named by its content, so that an earlier file keeps its own if this one cannot be written.
            picture = f"{file.stem}-figures/{hashlib.sha256(block.png).hexdigest()[:12]}.png"
            saving.write(file.parent / picture, block.png)
            parts += [
                f"![Figure {number}]({quote(picture)})",
                f"**Figure {number}.** {_escaped(block.caption)}",
            ]
    return ("\n\n".join(parts) + "\n").encode()
