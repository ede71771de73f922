"""`Report`: one description of a document, which displays in a notebook and saves in several formats."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from . import markdown, page, saving
from .content import Block, Paragraph, Table, labelled, writable


def _html(template: str, title: str, blocks: Iterable[Block]) -> str:
    parts = [(type(block).__name__, block, label) for block, label in labelled(blocks)]
    return page.render(template, title=title, parts=parts, writable=writable)


def _html_page(title: str, blocks: Iterable[Block]) -> bytes:
    return _html("report-page.html", title, blocks).encode()


def _word(title: str, blocks: Iterable[Block]) -> bytes:
    # python-docx is slow to import.
    from . import word

    return word.encoded(title, blocks)


_FORMATS = {".html": _html_page, ".htm": _html_page, ".docx": _word, ".md": markdown.encoded}


@dataclass(frozen=True, repr=False)
class Report:
    """A document to read, save or paste into a protocol. It displays in a notebook.

    Attributes
    ----------
    headline
        The answer, in a sentence.
    paragraphs
        The text for a protocol.
    """

    title: str
    headline: str
    paragraphs: list[str]
    #: All that follows the headline.
    blocks: list[Block]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables as data frames, by name, with their numbers unrounded."""
        return {block.name: block.frame.copy() for block in self.blocks if isinstance(block, Table)}

    @property
    def _content(self) -> list[Block]:
        return [Paragraph(self.headline, "lead"), *self.blocks]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one file that holds its own figures: ``.html``, ``.docx`` for Word, or ``.md`` for Markdown.

        If that fails, an existing file stays as it was. Returns the path.
        """
        file = saving.destination(path, _FORMATS)
        return saving.write(file, _FORMATS[file.suffix.lower()](self.title, self._content))

    def __repr__(self) -> str:
        return "\n\n".join([self.headline, *self.paragraphs])

    def _repr_html_(self) -> str:
        return _html("report.html", self.title, self._content)
