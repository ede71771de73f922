"""From a file of any format to a data frame."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from .._common import arguments
from .cells import MAX_FILE_BYTES, limit
from .columns import convert_all
from .statistical import FORMATS, read_columns
from .table import find_table
from .text import read_text
from .workbooks import read_workbook


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    text: str | Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read pilot data, or probabilities computed elsewhere, from a file.

    It may be delimited text, a workbook of Excel or LibreOffice, or a data set of Stata, SPSS or SAS.
    The options are for ambiguous files; the error says which one to pass.

    Parameters
    ----------
    path : str or path
        A file of at most 50 MB, 5 million cells and 16,384 columns. Its content decides the format.
    sheet : str, optional
        The name of the sheet, where several hold data.
    header_row : int, optional
        The row of column names, counted from 1 as in a spreadsheet, or 0 if there is none.
    text : str or list of str, optional
        Columns to keep as written. In these, only an empty cell is missing.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two then separates thousands.
    encoding : str, optional
        The code page of a file that does not declare its own, such as ``"cp1252"``.

    Returns
    -------
    pandas.DataFrame
        Columns of integers, floats, text or, from value labels, categories, with NaN for what is missing.
        ``attrs["codes"]`` has, for each of those categories, the code of each label.

    Raises
    ------
    ValueError
        If the file is too large, malformed or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pilot.csv")
    ...     _ = path.write_text("Pilot study\\n\\nhousehold;weight\\n01;61,5\\n1;NA\\n", "utf-8")
    ...     read_data(path)
      household  weight
    0        01    61.5
    1         1     NaN
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if header_row is not None:
        header_row = arguments.whole("header_row", header_row, least=0)
    file = Path(path).expanduser()
    kept = {str(name).casefold() for name in ([text] if isinstance(text, str) else text)}
    try:
        limit(file.stat().st_size, MAX_FILE_BYTES, "bytes")
        if not file.is_file():
            raise ValueError("expected a file of data, but this is a folder or a device.")
        raw = file.read_bytes()
        is_workbook = raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        if sheet is not None and not is_workbook:
            raise ValueError(f"`sheet` is {sheet!r}, but this is not a workbook. Leave `sheet` out.")
        if found := FORMATS.match(raw):
            if decimal or header_row is not None:
                raise ValueError("`decimal` or `header_row` is for text files and workbooks. Leave it out.")
            frame = read_columns(raw, str(found.lastgroup), kept, encoding)
        else:
            # A workbook's typed numbers are taken as those between commas are.
            grid, separator = (
                (read_workbook(raw, sheet), ",") if is_workbook else read_text(raw, encoding, decimal)
            )
            frame = pd.DataFrame(convert_all(*find_table(grid, header_row), kept, decimal, separator))
        arguments.known(kept, list(map(str.casefold, frame)), "`text` has the unknown column")
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    return frame
