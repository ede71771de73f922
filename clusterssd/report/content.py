"""The parts of a document, whatever its format. Their text is plain: no format reads markup in it."""

import base64
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import pandas as pd
from pandas.api.types import is_numeric_dtype

from .lettering import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: In inches: the text's width on a page of Word.
WIDTH = 6.3
#: Control characters and halves of surrogate pairs, which XML or UTF-8 cannot hold.
_UNWRITABLE = re.compile("[\0-\x08\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: How every picture is drawn, whatever a user's own settings of Matplotlib.
_SETTINGS = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "savefig.bbox": "standard",
}


#: A format specification such as ".3f", or a function that writes a number.
Form = str | Callable[[float], str]
#: A "lead" stands out, and a "blank" is a place for the authors to fill in. Code and the authors' own
#: text are "verbatim".
Kind = Literal["plain", "heading", "subtitle", "lead", "blank", "verbatim"]


def writable(text: object) -> str:
    """Text on one line, which every format can hold."""
    return _UNWRITABLE.sub("\ufffd", re.sub(r"[\t-\r]+", " ", str(text)))


def typeset(text: str) -> str:
    """With true minus signs, after which no line breaks."""
    return re.sub(r"(?<![^\s(])-(?=\d)", "−", writable(text))


def to_show(width: float) -> str:
    """A format with the decimals that show a difference of this size to three digits."""
    return f"z,.{2 - math.floor(math.log10(min(width, 100))) if width > 0 else 3}f"


@dataclass(frozen=True)
class Paragraph:
    text: str
    kind: Kind = "plain"

    @property
    def written(self) -> str:
        return writable(self.text) if self.kind in ("verbatim", "heading") else typeset(self.text)


@dataclass(frozen=True)
class Heading(Paragraph):
    kind: Kind = "heading"


@dataclass(frozen=True, eq=False)
class Table:
    """A data frame, whose index heads the rows."""

    #: Its key in `Report.tables`.
    name: str
    frame: pd.DataFrame
    caption: str
    #: By column.
    formats: Mapping[str, Form] = field(default_factory=dict)
    #: For the other columns. Without one, numbers get four digits, or all before the point.
    form: Form = ""
    header: bool = True
    verbatim: bool = False

    @classmethod
    def of_rows(cls, name: str, rows: Mapping[str, str], caption: str) -> "Table":
        """Names and their values in words, with no header."""
        return cls(name, pd.DataFrame({"value": rows}), caption, header=False)

    @property
    def row_heads(self) -> int:
        """How many columns of `cells` come from the index."""
        index = self.frame.index
        return 0 if index.name is None and index.equals(pd.RangeIndex(len(index))) else index.nlevels

    @property
    def numeric(self) -> list[bool]:
        """For each column of `cells`, whether it holds numbers."""
        return [False] * self.row_heads + list(map(is_numeric_dtype, self.frame.dtypes))

    @property
    def cells(self) -> list[list[str]]:
        """By row, beginning with the `header` if it has one."""
        heads = [name or "" for name in self.frame.index.names]
        frame = self.frame.astype(object).rename(index=str)
        frame = frame.reset_index(drop=not self.row_heads, names=heads, allow_duplicates=True)
        names = [
            ", ".join(filter(None, map(str, name))) if isinstance(name, tuple) else name for name in frame
        ]
        rows = [list(map(self._cell, row, names)) for row in frame.to_numpy()]
        return [list(map(writable, names)), *rows] if self.header else rows

    def _cell(self, value: object, column: str) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, int | float) and not isinstance(value, bool):
            usual = ",.0f" if abs(value) >= 1000 else ".4g"
            form = self.formats.get(column, self.form or usual)
            return typeset(form(value) if callable(form) else format(value, form))
        return writable(value) if self.verbatim else typeset(str(value))


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes = field(repr=False)

    @classmethod
    def drawn(cls, caption: str, draw: Callable[[Axes], object], height: float = 3.4) -> "Picture":
        """What `draw` puts on a pair of axes, `height` inches high. No text in it is read as mathematics."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        with rc_context(_SETTINGS):
            figure = Figure(figsize=(WIDTH, height), layout="constrained")
            draw(figure.subplots())
            return cls.of(caption, figure)

    @classmethod
    def of(cls, caption: str, figure: "Figure") -> "Picture":
        file = io.BytesIO()
        figure.savefig(file, format="png", dpi=150)
        return cls(caption, file.getvalue())

    @property
    def address(self) -> str:
        """A URL that holds the picture itself."""
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


Block = Paragraph | Table | Picture
#: Each block, with its number among those of its class.
Numbered = Iterator[tuple[Block, int]]


def blank(prompt: str) -> Paragraph:
    return Paragraph(f"For the authors to give. {prompt}", "blank")


def section(heading: str, texts: list[str], kind: Kind = "plain") -> list[Block]:
    """Paragraphs under a heading, or nothing if there are none."""
    return [Heading(heading), *(Paragraph(text, kind) for text in texts)] if texts else []
