"""From a grid of cells to named columns."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain, compress, islice, zip_longest
from operator import contains
from statistics import mode

from .._common import warn
from .cells import Cell, Cells, Row
from .columns import holds_numbers, is_number, is_value

Rows = dict[int, Row]

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE).fullmatch
#: A comment, or a row with a date, as in "Exported, 2024-03-01".
_NOTE = re.compile(r"^# |\d+[-/.]\d+[-/.]\d+").search
#: What stands for a byte that the encoding has no letter for.
_UNDECODED = re.compile("[\udc80-\udcff]").search


def find_table(grid: list[Row], header_row: int | None) -> tuple[dict[str, Cells], list[int]]:
    """The columns by their names, and the numbers of their rows."""
    rows = {number: row for number, row in enumerate(grid, 1) if not _is_blank(row)}
    if not rows:
        raise ValueError("expected a table, but the file is empty.")
    if header_row is None:
        header_row = _find_header(dict(islice(rows.items(), 200)))
    body = {number: row for number, row in rows.items() if number >= header_row}
    for number, row in body.items():
        if _UNDECODED("".join(map(str, row))):
            raise ValueError(
                f"row {number} has a byte that is no letter in the file's encoding: {row!s:.200}. "
                "Retype the cell, or check `encoding`."
            )
    header = body.pop(header_row, [])
    if not body or (header_row and not header):
        raise ValueError(f"expected column names in row {header_row} and data below; one is missing.")
    columns = _columns(header, body)
    name, cells = next((name, cells) for name, cells in columns.items() if cells[-1])
    last = str(cells[-1])
    if _SUMMARY(last) and cells.count(last) == 1:
        raise ValueError(
            f"column {name!r}, row {max(body)} has {last!r}, which looks like a summary of the rows "
            "above. Remove the row, or move it up if it is data."
        )
    if len(columns) == 1:
        if " " in name and any(map(is_number, last.split()[1:])):
            warn(
                f"Read one column, {name!r}. If spaces separate several, give each row a value for every "
                "one, and put quotation marks around any that holds a space."
            )
        if empty := set(range(min(body), max(body))).difference(body):
            warn(
                f"Skipped {len(empty)} empty row(s) in column {name!r}, the first at row {min(empty)}. "
                "Write NA in any that stands for a missing value."
            )
    return columns, list(body)


def _columns(header: Row, body: Rows) -> dict[str, Cells]:
    width = mode(map(len, body.values()))
    if any(header[width:]) or len(header) in map(len, body.values()):
        width = len(header)
    for number, row in body.items():
        if len(row) != width:
            raise ValueError(
                f"expected {width} cells in row {number}, but it ends at column {len(row)}. Fill in or "
                "remove the row, and put quotation marks around any cell that holds the separator."
            )
        if row == header and not all(map(is_value, row)):
            raise ValueError(f"row {number} repeats the column names. Remove it.")
    columns: dict[str, Cells] = {}
    for place, (label, *cells) in enumerate(zip_longest(header, *body.values(), fillvalue=""), 1):
        name = " ".join(str(label).split())
        if not name and not any(cells):
            continue
        if not name and header and columns:
            raise ValueError(
                f"column {place} has no name, but a value in row {next(compress(body, cells))}. "
                "Name or empty the column, or pass `header_row` if the names are in another row."
            )
        name = name or f"column_{len(columns) + 1}"
        if name in columns:
            raise ValueError(f"column {place} repeats the name {name!r} in the header row. Rename it.")
        columns[name] = cells
    return columns


def _is_blank(row: Row) -> bool:
    """Empty, or only dashes, as a row of units is typed. In a single column a dash is a missing value."""
    return not any(row) or (len(row) > 1 and not any(str(cell).strip("-–—−") for cell in row))


def _is_figure(cell: Cell) -> bool:
    """A number, a date or NA, which is no name."""
    return is_number(cell) or bool(re.fullmatch(r"[\W\d]+|NA", str(cell)))


def _stands_out(rows: Rows, number: int) -> bool:
    """Whether a row without numbers below it is still no data.

    None of its cells recurs in its column, though one column has only dates, or only labels that recur.
    """
    below = [Counter(filter(None, cells)) for cells in _columns_from(rows, number + 1)]
    recurs = any(map(contains, below, rows[number]))
    return not recurs and any(
        len(cells) > 1 and (min(cells.values()) > 1 or all(map(_is_figure, cells))) for cells in below
    )


def _columns_from(rows: Rows, first: int) -> Iterable[Cells]:
    return zip_longest(*(rows[n] for n in rows if n >= first), fillvalue="")


def _find_header(rows: Rows) -> int:
    """The first row that fills the table's columns and is no title, or 0 for a bare column of numbers."""
    filled = {number: {i for i, cell in enumerate(row) if cell} for number, row in rows.items()}
    counts = Counter(chain(*filled.values()))
    most = max(counts.values())
    dense = sorted(i for i in counts if counts[i] > most / 2)
    single = len(counts) == 1
    # R and pandas leave the first column, of row names, without a name.
    full = [n for n in rows if filled[n].issuperset(dense[1:] or dense)] or list(rows)
    header = full[0]
    data = next((n for n in full if any(map(is_value, filter(None, rows[n])))), 0)
    numeric = any(map(holds_numbers, _columns_from(rows, data)))
    plain = [n for n in rows if filled[n] != {0} or not str(rows[n][0]).startswith("# ")]
    # A comment, or above numbers an empty row, sets the names apart from a title that fills as many cells.
    set_apart = data - 2 not in plain and (numeric or data - 2 in rows)
    if set_apart and data - 1 in (full if single else full[:2]):
        header = data - 1
    # The row right above holds the names, some of them lacking, unless it is short enough for a title.
    told = numeric or _NOTE(" ".join(map(str, rows.get(header - 1, [])))) or _stands_out(rows, header)
    while len(filled.get(header - 1, ())) > (2 if told else 1):
        header -= 1
    names = list(filter(None, rows[header]))
    suspect = next(filter(_is_figure, names), None)
    # pandas gives an unnamed column the name 0.
    if single and (suspect or is_value(names[0])) and suspect != "0":
        return 0
    if suspect:
        raise ValueError(
            f"expected column names in row {header}, but it has {suspect!r}. Pass header_row={header} if "
            "these are the names, their row if they are elsewhere, or header_row=0 if there are none. "
            "For a single column with decimal commas, pass decimal=','."
        )
    rivals = [n for n in plain if n < header and (n in full or not numeric)]
    if rivals or (not numeric and header + 1 not in rows and header < max(rows)):
        warn(
            f"Took the names {names[:5]} from row {header}, and left out any rows above as a title. "
            f"Pass header_row={header} if that is right, or else the row of the names."
        )
    return header
