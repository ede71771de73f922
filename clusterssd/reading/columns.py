"""From columns of cells to numbers or labels."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from itertools import filterfalse

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common import warn
from .cells import Cell, Cells, as_written

Column = ArrayLike | list[str | None]

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "#NULL!"}
# Among labels these can mean something: "None" is a grade of harm, and "Nan" a province.
_MISSING_NUMBER = {word.lower() for word in _MISSING} | {"none", "missing", "n.a.", "-", "--", "–", "—", "?"}
_OTHER = {".": ",", ",": "."}
# Thousands have one separator and no exponent, so 3,607E-03 and 2'814,153 have a decimal comma.
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d{{1,4}})?"
        rf"|[1-9]\d{{0,2}}([{other}\xa0\u202f'’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)(?:\s?%)?|inf(?:inity)?)",
        re.IGNORECASE,
    ).fullmatch
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}\s?%?").fullmatch
_GROUPED = re.compile(r"[.,].*[.,]").search
_IDENTIFIER = re.compile(r"0\d+|\d{16,}").fullmatch
# Programs write one digit before an exponent, and give the exponent a sign.
_CODE_OR_EXPONENT = re.compile(r"\d+[eE]\d+|\d{2,}[eE]-\d+").fullmatch
_NESTED_LABEL = re.compile(r"\d+(?:[.,](?:0|[1-9]\d*)|[eE]\d+)?").fullmatch


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_NUMBER["."](cell) or _NUMBER[","](cell))


def _is_missing(cell: Cell) -> bool:
    return str(cell).lower() in _MISSING_NUMBER


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number or stands for a missing one, and so is unlikely to be a column's name."""
    return is_number(cell) or _is_missing(cell)


def holds_numbers(cells: Cells) -> bool:
    """Whether a column has numbers, and no more words than numbers."""
    present = list(filterfalse(_is_missing, cells))
    return sum(map(cache(is_number), present)) >= max(len(present) / 2, 1)


def whole_if_all(values: NDArray[np.float64]) -> Column:
    whole = (abs(values) < 1e15) & (values.round() == values)
    return values.astype(np.int64) if whole.all() else values


def convert_all(
    columns: dict[str, Cells], rows: list[int], kept: set[str], decimal: str | None, separator: str
) -> dict[str, Column]:
    """`rows` numbers the cells of each column. `kept` has the case-folded names of those that stay text."""
    shown = {
        name: found
        for name, cells in columns.items()
        if not decimal and name.casefold() not in kept and (found := _marks_shown(cells))
    }
    numeric = [name for name in shown if all(map(is_value, set(columns[name])))]
    marks = {mark for name in numeric for mark in shown[name]}
    # Semicolons come from countries where 1.234 may be a whole number.
    usual = next(iter(marks), None if separator == ";" else ".")
    if len(marks) == 2:
        usual = {",": ".", ";": ","}.get(separator)
    if usual == separator:
        warn(
            f"The commas in {numeric} are read as decimal marks, so 1,2 is 1.2. Pass decimal=',' if "
            f"that is right, or text={numeric} if they separate the items of a list."
        )
    converted: dict[str, Column] = {}
    for name, cells in columns.items():
        if name.casefold() in kept:
            converted[name] = as_written(name, cells)
        # A column that mixes the marks is left for `_convert` to refuse.
        elif numeric and shown.get(name, usual) not in (usual, ".,"):
            converted[name] = _labels(cells)
            if name in numeric:
                warn(
                    f"Kept {name!r} as text, since a file has one decimal mark and this one seems to have "
                    "both. Name the columns that hold labels in `text`, or write all numbers with one mark."
                )
        else:
            converted[name] = _convert(name, cells, rows, decimal, usual)
            # Excel writes tabs in every country.
            if separator == "\t" and not (decimal or marks) and holds_numbers(cells):
                _warn_if_either(name, cells)
    return converted


def _warn_if_either(name: str, cells: Cells) -> None:
    if cell := next(filter(_EITHER, map(str, cells)), None):
        warn(
            f"Column {name!r} has {cell!r}, which could be a fraction or a thousand. Check how it was read, "
            "and name the decimal mark with decimal=',' or decimal='.'."
        )


def _marks_shown(cells: Cells) -> str:
    """The decimal marks that these cells leave no doubt about."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return "".join(m for m in ".," if any(m in t and _NUMBER[m](t) and not _EITHER(t) for t in texts))


def _labels(cells: Cells) -> Column:
    return [None if cell in _MISSING else str(cell) for cell in cells]


def _convert(name: str, cells: Cells, rows: list[int], decimal: str | None, usual: str | None) -> Column:
    """Read a column. `usual` is the decimal mark of the rest of the file, for cells such as 1,234."""
    advice = f"If the column holds labels, pass text=[{name!r}]."

    def refuse_any(faulty: Iterable[Cell], problem: str) -> None:
        for cell in faulty:
            raise ValueError(
                f"column {name!r}, row {rows[cells.index(cell)]} has {cell!r:.60}, {problem} {advice}"
            )

    present = list(filterfalse(_is_missing, dict.fromkeys(cells)))
    texts = [cell for cell in present if isinstance(cell, str)]
    if any(map(_IDENTIFIER, texts)) or not (holds_numbers(cells) or _MISSING.issuperset(cells)):
        return _labels(cells)
    refuse_any(
        filterfalse(is_number, texts),
        "among numbers. Correct or empty the cell; if the names are in that row, pass `header_row`.",
    )
    known = decimal or next((m for text in texts for m in ".," if not _NUMBER[_OTHER[m]](text)), usual)
    # A thousands separator is believed only where the column itself proves it, as 1,234,567 does.
    if not decimal and not any(map(_GROUPED, texts)):
        refuse_any(
            (text for text in filter(_EITHER, texts) if not known or known not in text),
            "which could be a fraction or a thousand. Name the decimal mark with decimal=',' or decimal='.'.",
        )
    mark = known or "."
    refuse_any(
        (text for text in texts if not _NUMBER[mark](text)),
        f"but the decimal mark is {mark!r}. Use one mark throughout.",
    )
    percent = "%" in "".join(texts)
    refuse_any(
        (cell for cell in present if percent and "%" not in str(cell)),
        "among percentages. Give every cell a percent sign, or none.",
    )
    digits = str.maketrans(mark + "−", ".-", _OTHER[mark] + "\xa0\u202f'’ %")
    values = {}
    for cell in present:
        plain = cell.translate(digits) if isinstance(cell, str) else cell
        values[cell] = float(Decimal(plain) / 100 if percent else plain)

    # 1.1 and 1.10 may be two labels, but 1 and 1.0 are one number, and 0.5 and 0.50 one probability.
    found = [values[cell] for cell in present if not str(cell).endswith((".0", ",0"))]
    if len(set(found)) < len(found) and max(found) > 1 and all(map(_NESTED_LABEL, map(str, present))):
        warn(
            f"Column {name!r} is kept as text, since labels such as 1.1 and 1.10 would merge as numbers. "
            f"{advice} Otherwise write equal numbers alike."
        )
        return _labels(cells)
    if all(map(float.is_integer, values.values())):
        refuse_any(
            (cell for cell in present if values[cell] >= 1e11 and (isinstance(cell, float) or "E+" in cell)),
            "which looks like an identifier that Excel has rounded. Export it as text.",
        )
    if code := next(filter(_CODE_OR_EXPONENT, texts), None):
        warn(f"Column {name!r} has {code!r}, read as {values[code]:g}. {advice}")
    if zeros := [cell for cell in cells if str(cell).lower() == "none"]:
        warn(
            f"Column {name!r} has {zeros[0]!r} in {len(zeros):,} of its rows, from row "
            f"{rows[cells.index(zeros[0])]}, and that is read as missing. If it means 0, write 0."
        )
    return whole_if_all(np.array([values.get(cell, np.nan) for cell in cells]))
