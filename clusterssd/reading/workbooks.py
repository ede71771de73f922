"""From a workbook to rows of cells.

Calamine allocates the whole rectangle of a sheet, so one cell in a far corner would exhaust memory. Each
sheet's extent is therefore measured first.
"""

import io
import re
import zipfile
import zlib
from xml.parsers import expat

from .cells import MAX_CELLS, MAX_FILE_BYTES, RESAVE, clean, limit
from .columns import Cell


def _xlsx_extent(part: bytes) -> tuple[int, int]:
    height = 0
    last = b""
    for cell in re.finditer(rb'[<:]c [^<>]*?\br="([A-Z]+)(\d+)"[^<>/]*>', part):
        height = max(height, int(cell[2]))
        last = max(last, cell[1].rjust(3))
    return height, sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last.strip())))


def _xlsb_extent(part: bytes) -> tuple[int, int]:
    """A record is its type and length, in seven bits a byte. Type 0 starts a row, and 2 to 11 hold values."""
    stream = io.BytesIO(part)
    row = height = width = 0

    def number() -> int:
        value = 0
        for shift in range(0, 28, 7):
            byte = int.from_bytes(stream.read(1))
            value |= (byte & 127) << shift
            if byte < 128:
                break
        return value

    while stream.tell() < len(part):
        kind = number()
        place = int.from_bytes(stream.read(number())[:4], "little") + 1
        if kind == 0:
            row = place
        elif 2 <= kind <= 11:
            height = max(height, row)
            width = max(width, place)
    return height, width


def _ods_extent(part: bytes) -> tuple[int, int]:
    """Of all sheets together, since all are read at once. A row or a cell may stand for many like it."""
    row = column = height = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, height, width
        if tag == "table:table":
            row = height
        elif tag == "table:table-row":
            row += int(attributes.get("table:number-rows-repeated", 1))
            column = 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if attributes.keys() & {"office:value-type", "office:value", "table:formula"}:
                height = row
                width = max(width, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(part, True)
    return height, width


def _check_unpacked(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limit(sum(part.file_size for part in archive.infolist()), MAX_FILE_BYTES, "bytes once unpacked")
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            extents = [_xlsx_extent(archive.read(name)) for name in names]
        elif "xl/workbook.bin" in names:
            extents = [
                _xlsb_extent(archive.read(name)) for name in names if re.search(r"sheets/[^/]*\.bin$", name)
            ]
        elif {"content.xml", "mimetype"} <= {*names} and b"spreadsheet" in archive.read("mimetype"):
            extents = [_ods_extent(archive.read("content.xml"))]
        else:
            raise ValueError(f"expected a workbook, but this is another kind of archive. {RESAVE}.")
    for height, width in extents:
        limit(
            height * width,
            MAX_CELLS,
            "cells",
            f"Look for stray cells, as far as column {width} and row {height}.",
        )


def _unescaped(cell: object) -> object:
    """Excel's escape for a carriage return, which some programs leave in the text."""
    return cell.replace("_x000D_", "\r") if isinstance(cell, str) else cell


def read_workbook(raw: bytes, sheet: str | None) -> list[list[Cell]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if raw.startswith(b"PK"):
            _check_unpacked(raw)
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
            if sheet is None:
                visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
                filled = [name for name in visible if book.get_sheet_by_name(name).height]
                if len(filled) > 1:
                    raise ValueError(f"the sheets {filled} all hold data. Name one with `sheet`.")
                if not filled:
                    return []
                sheet = filled[0]
            if sheet not in book.sheet_names:
                raise ValueError(f"`sheet` must be one of {book.sheet_names}, not {sheet!r}.")
            rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, RuntimeError) as error:
        raise ValueError(f"the workbook is damaged or has a password ({error}). {RESAVE}.") from error
    return [[clean(_unescaped(cell)) for cell in row] for row in rows]
