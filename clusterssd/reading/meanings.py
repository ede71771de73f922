"""What a column of a user's data means. It is read by one vocabulary, or refused with its values and rows."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._common import Array, warn
from .._common.words import listed

#: From a value, as `spelt` gives it, to the number of its meaning.
Vocabulary = Mapping[str, int]
Label = TypeVar("Label")

YES_NO = dict.fromkeys(["0", "false", "f", "no", "n", "none"], 0) | dict.fromkeys(
    ["1", "true", "t", "yes", "y"], 1
)
AS_YES_NO = "be coded 0/1, TRUE/FALSE or yes/no"
#: The key of a frame's `attrs` that has, by column, the code of each value label in its file.
CODES = "codes"
#: A message names this many of the rows that are at fault.
NAMED_ROWS = 6
_NINES = 10 ** np.arange(2, 10) - 1
_CODES = np.concatenate([_NINES, _NINES - 1, _NINES - 2, _NINES // 9 * 8, _NINES // 9 * 7])
#: The numbers that often stand for a missing one.
STAND_INS = [-9, 99.9, 999.9, *_CODES[_CODES > 90], *-_CODES]
#: With fewer other values than this, none stands out.
FEWEST_OTHERS = 10
#: A value is far out at this many times the range of the middle 90%, which is 33 SDs of a normal.
FAR = 10
#: A real trial may well last this many times as long as was planned.
OVERRUN = 1.5


class Reading(NamedTuple):
    values: pd.Series | pd.Categorical | Array
    #: How they were read, in a clause to follow "In the column,", unless that goes without saying.
    text: str = ""


def spelt(value: object) -> str:
    """Without case or padding, or the decimals that a gap in its column gives a whole number."""
    return re.sub(r"(?<=\d)\.0+$", "", str(value).strip().casefold())


def in_natural_order(labels: Iterable[Label]) -> list[Label]:
    """By the numbers in them too, so that "Phase 10" comes after "Phase 9"."""
    return sorted(labels, key=lambda label: re.sub(r"\d+", lambda digits: digits[0].zfill(30), str(label)))


def distinct(column: pd.Series) -> list[Hashable]:
    return column.dropna().drop_duplicates().tolist()


def order_of(column: pd.Series) -> list[Hashable]:
    """An ordered category's levels. Digits that were merely sorted as text take their numbers' order."""
    if not (column.dtype == "category" and column.cat.ordered):
        return []
    levels = column.cat.categories.tolist()
    are_digits = all(isinstance(level, str) and level.isdecimal() for level in levels)
    return in_natural_order(levels) if are_digits and levels == sorted(levels) else levels


def codes_of(column: pd.Series) -> Mapping[Hashable, float | str]:
    """The code of each label, if the column still has those of its file."""
    by_column = {spelt(name): codes for name, codes in column.attrs.get(CODES, {}).items()}
    codes = by_column.get(spelt(column.name), {})
    return codes if {*distinct(column)} <= codes.keys() else {}


def located(column: pd.Series, wrong: pd.Series) -> str:
    """The `wrong` values, with their rows."""
    (row, value), *others = column[wrong].iloc[:NAMED_ROWS].astype(object).items()
    named = [f"{value!r} at index {row}" for row, value in others]
    if (more := wrong.sum() - NAMED_ROWS) > 0:
        named.append(f"{more:,} more")
    return f"the row at index {row} has {value!r}" + (f" (others are {listed(named)})" if named else "")


def require(column: pd.Series, valid: pd.Series, rule: str, advice: str = "") -> None:
    if not valid.all():
        raise ValueError(f"Column {column.name!r} must {rule}, but {located(column, ~valid)}.{advice}")


def warn_if_alike(column: pd.Series) -> None:
    labels = pd.Series(distinct(column), dtype=object)
    plain = labels.map(spelt).str.normalize("NFKC").str.rstrip(".")
    if len(alike := labels[plain.duplicated(keep=False)]):
        warn(
            f"Column {column.name!r} has labels that look alike, which count as different groups: "
            f"{sorted(alike, key=spelt)[:6]}."
        )


def translated(column: pd.Series, vocabulary: Vocabulary) -> pd.Series:
    """With NaN for what the vocabulary lacks."""
    known = {value: vocabulary.get(spelt(value)) for value in distinct(column)}
    return column.astype(object).map(known.get).astype(float)


def fitting(column: pd.Series, vocabularies: Sequence[Vocabulary]) -> list[Vocabulary]:
    """Those that have all the column's values. If none has its labels, the first may have their codes.

    Codes do not serve where a label is known to mean something else.
    """
    words = set(map(spelt, distinct(column)))
    first = vocabularies[0]
    codes = codes_of(column).items()
    by_code = {spelt(label): first[spelt(code)] for label, code in codes if spelt(code) in first}
    found = [each for each in vocabularies if words <= each.keys()]
    agrees = all(each.get(word, code) == code for each in vocabularies for word, code in by_code.items())
    return found or ([by_code] if agrees and words <= by_code.keys() else [])


def vocabulary_of(
    column: pd.Series, vocabularies: Sequence[Vocabulary], rule: str, labels: Sequence[Hashable] = (0, 1)
) -> Vocabulary:
    """The one that reads the column, with no two values made one. `labels` is how to spell its meanings."""
    values = sorted({spelt(value): value for value in distinct(column)}.values(), key=str)
    found = fitting(column, vocabularies)
    readings = {tuple(each[spelt(value)] for value in values) for each in found}
    start = f"Column {column.name!r} must {rule}, but has"
    if len(readings) > 1:
        raise ValueError(f"{start} only {values}, which could mean either. Recode it as {listed(labels)}.")
    if readings and len({*readings.pop()}) >= min(len(values), 2):
        return found[0]
    if len(values) == 2 == len(labels):
        first, second = values
        raise ValueError(
            f"{start} {first!r} and {second!r}. Which value means {labels[1]!r}? If it is {second!r}, recode "
            f"with `data[{column.name!r}].map({dict(zip(values, labels, strict=True))})`; if not, swap them."
        )
    known = max((translated(column, each).notna() for each in vocabularies), key=sum)
    require(column, known, rule, f" It has {values[:NAMED_ROWS]}.")
    raise ValueError(f"{start} {values}, which all mean the same. Recode it as {listed(labels)}.")


def read_by(column: pd.Series, vocabulary: Vocabulary, meanings: Sequence[str]) -> Reading:
    """The number of each value's meaning."""
    parts = []
    for number, meaning in enumerate(meanings):
        if own := [value for value in distinct(column) if vocabulary[spelt(value)] == number]:
            texts = (repr(value).removesuffix(".0") for value in own)
            parts.append(f"{listed(texts, 'or')} is read as {meaning}")
    return Reading(translated(column, vocabulary), listed(parts))


def read_numbers(column: pd.Series, *, symmetric: bool = False) -> Reading:
    """With a warning of any that may stand for a missing one and, if they should be `symmetric`, far out."""
    # Going by way of text keeps a date from passing for a count of nanoseconds.
    text = column if is_numeric_dtype(column) else column.astype(str)
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    if numbers.hasnans and fitting(column, [YES_NO]):
        return read_by(column, vocabulary_of(column, [YES_NO], AS_YES_NO), ["0", "1"])
    require(column, np.isfinite(numbers), "hold finite numbers")
    if (strays := _strays(numbers, symmetric)).any():
        warn(
            f"Column {column.name!r} lies between {numbers[~strays].min():g} and {numbers[~strays].max():g}, "
            f"but {located(column, strays)}. That is analysed as it stands. If it is a slip or a code for a "
            "missing value, empty the cell."
        )
    return Reading(numbers)


def _strays(numbers: pd.Series, symmetric: bool) -> pd.Series:
    """Honest counts and costs have long tails, so there only the usual codes are suspect."""
    is_code = numbers.isin(STAND_INS)
    others = numbers[~is_code]
    gaps = (numbers - numbers.clip(others.min(), others.max())).abs()
    is_apart = (gaps > others.max() - others.min()) & (gaps > numbers.abs() / 2)
    strays = is_code & (is_apart | ((numbers < 0) & (others.min() >= 0)))
    low, median, high = others.quantile([0.05, 0.5, 0.95], interpolation="nearest")
    if symmetric and high > low:
        strays |= (numbers - median).abs() > FAR * (high - low)
    return strays & (len(others) >= FEWEST_OTHERS)


def warn_if_beyond(times: pd.Series, end: float) -> None:
    """Of times long after the layout's `end`."""
    if end > 0 and (late := times > OVERRUN * end).any():
        warn(
            f"The layout ends at time {end:g}, but in column {times.name!r} {located(times, late)}. Check "
            "that the data have the layout's unit of time, and no code for a missing one."
        )
