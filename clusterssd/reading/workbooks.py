"""From a workbook to a grid of cells."""

import io
import re
import zipfile
import zlib

from .cells import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, RESAVE, Row, clean, limit


def read_workbook(raw: bytes, sheet: str | None) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if raw.startswith(b"PK"):
            _check_unpacked(zipfile.ZipFile(io.BytesIO(raw)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        # A chart's sheet holds a copy of the numbers that it draws.
        sheets = {s.name: s.visible for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
        filled = [
            name
            for name, state in sheets.items()
            if name == sheet
            or (sheet is None and state == SheetVisibleEnum.Visible and book.get_sheet_by_name(name).height)
        ]
        if len(filled) != 1:
            raise ValueError(
                f"expected one sheet of data, but found {len(filled)}. `sheet` must be one of {list(sheets)}."
            )
        chosen = book.get_sheet_by_name(filled[0])
        last_row, last_column = chosen.end or (0, 0)
        _check_extent(last_row + 1, last_column + 1)
        rows = chosen.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, RuntimeError) as error:
        raise ValueError(
            "expected a workbook, but this is damaged, has a password or stray cells far from its table, or "
            f"is another kind of archive ({error}). {RESAVE}."
        ) from error
    return [list(map(clean, row)) for row in rows]


def _check_unpacked(archive: zipfile.ZipFile) -> None:
    """Calamine allocates a sheet's whole rectangle, so one cell in a far corner would exhaust memory."""
    limit(sum(part.file_size for part in archive.filelist), MAX_FILE_BYTES, "bytes once unpacked")
    for part in archive.filelist:
        height = 0
        last = b""
        for cell in re.finditer(rb'[<:]c [^<>]*?\br="([A-Z]+)(\d+)"[^<>/]*>', archive.read(part)):
            height = max(height, int(cell[2]))
            last = max(last, cell[1].rjust(3))
        _check_extent(height, sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last.strip()))))


def _check_extent(height: int, width: int) -> None:
    remedy = f"Look for stray cells, as far as column {width} and row {height}."
    limit(width, MAX_COLUMNS, "columns", remedy)
    limit(height * width, MAX_CELLS, "cells", remedy)
    # Calamine cuts a longer sheet short at this row, without a word.
    limit(height, 2**20 - 1, "rows", remedy)
