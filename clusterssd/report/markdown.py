"""A document as Markdown: CommonMark with pipe tables, in one file."""

import re
from collections.abc import Iterable

from .content import Block, Heading, Paragraph, Table, labelled, writable

#: What is markup anywhere in a line, to CommonMark, GitHub, MyST or Pandoc.
_INLINE = re.compile(r"[\\`*_\[\]<>|#~$&{}^@]")
#: What begins a list, a rule, a comment or a directive.
_OPENING = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=%:]))(.)")


def _escaped(text: str) -> str:
    return _OPENING.sub(r"\1\\\2", _INLINE.sub(r"\\\g<0>", writable(text).strip()))


def _table(table: Table) -> str:
    names = [_escaped(name) if table.header else "" for name in table.names]
    rule = ["---:" if numeric else "---" for numeric in table.numeric]
    body = [[_INLINE.sub(r"\\\g<0>", cell) for cell in row] for row in table.cells]
    return "\n".join(f"| {' | '.join(row)} |" for row in (names, rule, *body))


def encoded(title: str, blocks: Iterable[Block]) -> bytes:
    parts = [f"# {_escaped(title)}"]
    # The pictures' data come last, where they do not interrupt a reader of the source.
    addresses: list[str] = []
    for block, label in labelled(blocks):
        if isinstance(block, Heading):
            parts.append(f"{'#' * (block.level + 1)} {_escaped(block.text)}")
        elif isinstance(block, Paragraph):
            mark = {"plain": "", "lead": "**", "blank": "*"}[block.kind]
            parts.append(f"{mark}{_escaped(block.text)}{mark}")
        else:
            caption = [f"**{label}.** {_escaped(block.caption)}"] if label else []
            if isinstance(block, Table):
                parts += [*caption, _table(block)]
            else:
                reference = f"picture-{len(addresses) + 1}"
                parts += [f"![{label}][{reference}]", *caption]
                addresses.append(f"[{reference}]: {block.address}")
    return ("\n\n".join([*parts, *addresses]) + "\n").encode()
