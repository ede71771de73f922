"""From a text file to a grid of cells."""

import csv
import io
import json
import re
from itertools import dropwhile, islice, takewhile
from statistics import mode

from .._common import warn
from .cells import MAX_CELLS, MAX_COLUMNS, RESAVE, SPACES, Row, clean, limit
from .columns import holds_numbers, is_number, is_value

#: What is no table: binary files, SPSS's portable files, SAS's CPORT, R's objects, PDF, RTF, markup and JSON.
_OTHER_KIND = re.compile(
    r"[^\x01-\x08]*+[\x01-\x08]|(?s:.{0,200})ASCII SPSS PORT FILE|\*\*COMPRESSED\*\*|RDA\d\n|%PDF-|\{\\rtf"
    r'|\s*(?i:<\?xml|<!doctype|<html|<table)|\s*(\[\s*)?\{\s*"'
).match
_QUOTED = re.compile(r'(?<![^\s,;|])"((?:[^"]|"")*+)"')
#: The separator of a single column: no table holds this character.
_NONE = "\x01"
#: The code pages in which Excel saves text. Given every encoding that it knows, chardet garbles more labels.
_WINDOWS = [f"cp{n}" for n in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]


def read_text(raw: bytes, encoding: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator."""
    # A byte-order mark, or the nulls of UTF-16, leave no doubt.
    if (evident := json.detect_encoding(raw)) != "utf-8":
        encoding = evident
    elif encoding is None:
        encoding = _detect(raw)
    try:
        # A stray byte matters only inside the table, and is refused there.
        text = re.sub(r"\r\r?\n|\r", "\n", raw.decode(encoding, "surrogateescape")).lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"`encoding` must be a name such as 'cp1252', not {encoding!r}.") from None
    except UnicodeError:
        raise ValueError(
            f"expected text in {encoding}, but this is damaged or some other kind of file. {RESAVE}."
        ) from None
    if _OTHER_KIND(text):
        raise ValueError(
            "expected a table as text, a workbook, .dta, .sav, .sas7bdat or .xpt, but this is some other "
            f"kind of file. {RESAVE}."
        )
    # R's `write.table` quotes the names, and gives none to its column of row names.
    if re.match(r'".*\n"', text) and _is_spaced(_first_lines('"" ' + text)[:2]):
        text = '"" ' + text
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        text = text[declared.end() :]
    separator = declared[1] if declared else _separator(_first_lines(text), decimal)
    if separator == " ":
        text = re.sub(r'(?m)("[^"]*")|^ +| +$| +(?= )', r"\1", text)
    limit(text.count(separator) + text.count("\n"), MAX_CELLS, "cells")
    text = re.sub(f'" ++(?=[{re.escape(separator)}\n]|$)', '"', text)
    rows: list[Row] = []
    try:
        for row in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True):
            limit(len(row), MAX_COLUMNS, "columns")
            rows.append(list(map(clean, row)))
    except csv.Error:
        raise ValueError(
            f"row {len(rows) + 1} opens a quotation mark that does not close at the end of a cell. "
            "Close or remove it."
        ) from None
    return rows, separator


def _detect(raw: bytes) -> str:
    import chardet

    # In a table, plain letters and digits would drown the few words that tell code pages apart.
    spaced = raw.translate(bytes.maketrans(b'\0\x1a,;"', b"     "))
    words = dict.fromkeys(word for word in spaced.split() if not word.isascii())
    sample = b" ".join(words)
    # Windows's apostrophe is a letter in Mac Roman, which chardet would prefer.
    pages = _WINDOWS if b"\x92" in raw else [*_WINDOWS, "mac_roman"]
    found = chardet.detect(sample, include_encodings=["utf-8", *pages], compat_names=False)["encoding"]
    # Under any one code page, a label saved in UTF-8 as well would become two clusters.
    has_utf8 = any(len(word) > 4 and word.decode("utf-8", "ignore").encode() == word for word in words)
    if has_utf8 or not found or found == "utf-8":
        return "utf-8"
    warn(
        f"The file does not state its code page, and was read as {found}, which gives "
        f"{sample.decode(found, 'replace')[:40]!r}. Pass encoding={found!r} if that is right, or else "
        "name another."
    )
    return found


def _first_lines(text: str) -> list[str]:
    """The first lines that are not empty, without the separators that quotation marks hide."""
    head = "\n".join(islice(filter(str.strip, text.split("\n")), 200))
    bare = _QUOTED.sub(lambda cell: re.sub(r"[\s,;|]", "", cell[1]) or "NA", head)
    return [line.strip(SPACES) for line in bare.split("\n")]


def _is_spaced(lines: list[str]) -> bool:
    """Whether most lines have as many words as the names, and one of their words is always a number."""
    rows = [re.split(" +", line) for line in lines]
    width = mode(map(len, reversed(rows)))
    names, *below = dropwhile(lambda row: len(row) != width, rows)
    body = [row for row in below if len(row) == width]
    return (
        width > 1
        and len(body) >= len(rows) // 2
        and body[:1] == below[:1]
        and not re.search(r"[\t;|,]", "".join(names))
        and (names is rows[0] or not any(map(is_number, names)))
        and any(all(map(is_value, cells)) for cells in zip(*body, strict=True))
    )


def _separator(lines: list[str], decimal: str | None) -> str:
    if _is_spaced(lines):
        return " "
    sample = "\n".join(lines)
    # A single column with decimal commas splits as neatly as two columns do. Its name tells them apart,
    # or if it has none, that its numbers are probabilities.
    above = list(takewhile(lambda line: not is_value(line), lines))
    probabilities = re.search(r"0,\d\d", sample) and not re.search(r"(?m)^(?!0,|1,0+$|.*[eE]-).*,", sample)
    if holds_numbers(lines) and (decimal == "," or ("," not in above[-1] if above else probabilities)):
        return _NONE
    split = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    most = max(split.values())
    if most <= len(lines) / 4:
        return _NONE
    marks = [mark for mark in split if split[mark] > most / 2]
    # Commas also occur in numbers and names, so another mark that splits as many rows is the separator.
    if split[marks[0]] == most:
        return marks[0]

    from clevercsv import Detector

    dialect = Detector().detect(sample[:100_000], delimiters=marks, method="consistency")
    return (dialect and dialect.delimiter) or marks[0]
