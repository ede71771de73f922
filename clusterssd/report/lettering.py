"""Users' names in figures, as they were written: whole, in a font that has them, and never as mathematics."""

import textwrap
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.axis
    import matplotlib.text

Axes: TypeAlias = "matplotlib.axes.Axes"
#: The letters that fit across a figure, and up its side.
ACROSS = 66
UPWARD = 32
#: More lines than this would leave no room for the plot.
MOST_LINES = 8


@cache
def _fonts_with(letter: str) -> list[str]:
    """The first installed font that has a letter, or none."""
    from matplotlib import font_manager, ft2font

    # A "last resort" font has a box for every letter.
    fonts = (font for font in font_manager.fontManager.ttflist if "Last" not in font.name)
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.style != "normal")):
        if ft2font.FT2Font(font.fname).get_char_index(ord(letter)):
            return [font.name]
    return []


def _wrapped(words: str, width: int) -> str:
    if any(unicodedata.east_asian_width(letter) == "W" for letter in words):
        width //= 2
    return textwrap.fill(words.strip(), max(width, 4), max_lines=MOST_LINES, placeholder="…")


def _literal(text: "matplotlib.text.Text") -> None:
    fonts = [font for letter in text.get_text() if not letter.isascii() for font in _fonts_with(letter)]
    text.set(parse_math=False, usetex=False, fontfamily=[*dict.fromkeys(text.get_fontfamily() + fonts)])


def key(name: str) -> str:
    """A label for the legend. Matplotlib would leave out one that began with an underscore."""
    return f" {name}" if name.startswith("_") else name


def name_ticks(axis: "matplotlib.axis.Axis", places: ArrayLike, names: Iterable[str], width: int) -> None:
    axis.set_ticks(places, [_wrapped(name, width) for name in names])
    for text in axis.get_ticklabels():
        _literal(text)


def lettered(ax: Axes, columns: int = 2) -> Axes:
    """Finish the labels, the title and a legend whose entries each have one of so many `columns`."""
    widths = {ax.xaxis.label: ACROSS, ax.title: ACROSS, ax.yaxis.label: UPWARD}
    if legend := ax.get_legend():
        widths |= dict.fromkeys(legend.get_texts(), 80 // columns - 6)
    for text, width in widths.items():
        text.set_text(_wrapped(text.get_text(), width))
        _literal(text)
    return ax
