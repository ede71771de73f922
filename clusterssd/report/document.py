"""`Report`: one description of a document, which displays in a notebook and saves in several formats."""

import os
from collections import Counter
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd

from . import markdown, page, saving
from .content import Block, Numbered, Paragraph, Table, writable
from .naming import text_of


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
    subtitle: str = ""

    @classmethod
    def dated(
        cls, kind: str, title: str | None, headline: str, paragraphs: list[str], blocks: list[Block]
    ) -> "Report":
        """Without a `title` it is called by its `kind`."""
        today = date.today()
        when = f"{today.day} {today:%B %Y}"
        if title is None:
            return cls(kind, headline, paragraphs, blocks, when)
        return cls(text_of("title", title), headline, paragraphs, blocks, f"{kind}, {when}")

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Its tables as data frames, by name. Numbers are unrounded, and a log ratio stays one.

        Rows and arms go by the report's own words, so they follow `labels`.
        """
        return {block.name: block.frame.copy() for block in self.blocks if isinstance(block, Table)}

    @property
    def _parts(self) -> Numbered:
        subtitle = [Paragraph(self.subtitle, "subtitle")] if self.subtitle else []
        counts: Counter[type] = Counter()
        for block in *subtitle, Paragraph(self.headline, "lead"), *self.blocks:
            counts[type(block)] += 1
            yield block, counts[type(block)]

    def _html(self, template: str) -> str:
        return page.render(template, title=self.title, parts=self._parts, writable=writable)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write ``.html`` or ``.docx`` for Word, which hold their own figures, or ``.md`` for Markdown.

        Markdown's figures go in a folder beside it: ``report-figures`` for ``report.md``. If saving fails, an
        existing file stays as it was. Returns the path.
        """
        file = saving.destination(path, (".html", ".htm", ".docx", ".md"))
        match file.suffix.lower():
            case ".md":
                content = markdown.encoded(self.title, self._parts, file)
            case ".docx":
                # python-docx is slow to import.
                from . import word

                content = word.encoded(self.title, self._parts)
            case _:
                content = self._html("report-page.html").encode()
        return saving.write(file, content)

    def __repr__(self) -> str:
        return "\n\n".join([self.headline, *self.paragraphs])

    def _repr_html_(self) -> str:
        return self._html("report.html")
