"""The numbers that Stata, SPSS and SAS keep for dates and durations, as text."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

import pandas as pd

from .._common import warn
from .cells import duration

_STATA_AND_SAS = datetime(1960, 1, 1)
_SPSS = datetime(1582, 10, 14)


def _moment(origin: datetime, unit: str, count: float) -> str:
    return str(origin + timedelta(**{unit: count}))


def _day(origin: datetime, unit: str, count: float) -> str:
    return _moment(origin, unit, count).removesuffix(" 00:00:00")


def _part_of_year(parts: int, form: str, count: float) -> str:
    years, part = divmod(int(count // 1), parts)
    year = _STATA_AND_SAS.replace(year=_STATA_AND_SAS.year + years).year
    return f"{year}-{form.format(part + 1)}"


def _unknown_calendar(count: float) -> str:
    raise ValueError("Leap seconds and business days need tables that the file lacks.")


#: For each program, a pattern for the names of display formats, and how to write their numbers.
_WRITERS: dict[str, dict[str, Callable[[float], str]]] = {
    "Stata": {
        r"%-?t?d.*": partial(_day, _STATA_AND_SAS, "days"),
        r"%-?tc.*": partial(_moment, _STATA_AND_SAS, "milliseconds"),
        r"%-?tw.*": partial(_part_of_year, 52, "W{:02}"),
        r"%-?tm.*": partial(_part_of_year, 12, "{:02}"),
        r"%-?tq.*": partial(_part_of_year, 4, "Q{}"),
        r"%-?th.*": partial(_part_of_year, 2, "H{}"),
        r"%-?t[Cb].*": _unknown_calendar,
    },
    "SPSS": {
        r"[AEJS]?DATE|MOYR|QYR|WKYR": partial(_day, _SPSS, "seconds"),
        r"DATETIME|YMDHMS": partial(_moment, _SPSS, "seconds"),
        r"[DM]?TIME": duration,
    },
    "SAS": {
        r"DATE|NLDATE|JULIAN|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON"
        r"|YEAR|QTR|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|(B|E|IS)8601DA": partial(_day, _STATA_AND_SAS, "days"),
        r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|DTMONYY|(B|E|IS)8601D[NTXZ]": partial(
            _moment, _STATA_AND_SAS, "seconds"
        ),
        r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601TM": duration,
    },
}


def dated(name: str, column: pd.Series, program: str, display: str) -> pd.Series:
    """The column as text if its `display` format is that of a date or a duration, and otherwise as it is."""
    stem = display if program == "Stata" else display.upper().rstrip("0123456789.")
    write = next((each for pattern, each in _WRITERS[program].items() if re.fullmatch(pattern, stem)), None)
    if write is None:
        return column
    texts = {}
    for value in column.dropna().unique().tolist():
        try:
            texts[value] = write(value)
        except (OverflowError, ValueError):
            warn(
                f"Column {name!r} keeps {program}'s numbers, since {value:.15g} cannot be written as a date "
                f"in the format {display}. If it is a code for missing, recode it there and export again."
            )
            return column
    return pd.Series([texts.get(value) for value in column])
