"""Finding a formula's columns in a user's data, and reading those that are not the outcome."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._common import arguments, warn
from .._common.words import listed
from ..layouts import CLUSTER_SIZE, PERIOD, PERSON, STAGE, TIME_ON_TREATMENT
from ..reading.meanings import (
    Reading,
    distinct,
    in_natural_order,
    order_of,
    read_numbers,
    spelt,
    warn_if_alike,
)
from ..trial import Draft, levels_of

#: The columns that a layout makes, and that real data must bring themselves.
MEANINGS = {
    CLUSTER_SIZE: (
        "It is the number of people recruited in the row's cluster, or in one of its periods. If each has "
        "one row, it is `data.groupby(cluster)[cluster].transform('size')`."
    ),
    PERIOD: "It numbers the trial's periods from 1.",
    PERSON: "It has a label for each person, the same in all their rows.",
    STAGE: "It is 1 for a cluster that was randomized before any late arm opened, and rises at each opening.",
    TIME_ON_TREATMENT: (
        "It is 0 under control, 1 in a cluster's first period on treatment, 2 in the next, and so on. If "
        "`start` holds that first period, it is `(data['period'] - data['start'] + 1).clip(lower=0)`."
    ),
}
#: Built-in layouts make categories of these, and a formula means the same without its layout.
CATEGORIES = (PERIOD, STAGE, TIME_ON_TREATMENT)


def matching(data: pd.DataFrame, name: str) -> list[Hashable]:
    """The columns with this name or, failing that, those that differ from it only in case."""
    exact = [label for label in data if label == name]
    return exact or [label for label in data if spelt(label) == spelt(name)]


def column_of(data: pd.DataFrame, name: str) -> pd.Series:
    """With text stripped of its padding, every kind of space as a plain one, and blanks as gaps."""
    found = matching(data, name)
    if not found:
        hint = arguments.suggestion(name, data.columns)
        raise ValueError(f"`data` has no column {name!r}. {hint} {MEANINGS.get(name, '')}".strip())
    if len(found) > 1:
        raise ValueError(f"`data` has several columns that could be {name!r}: {found}. Keep one.")
    column = data[found[0]].rename(name)
    if is_numeric_dtype(column):
        return column
    stripped = column.astype(object).map(_stripped)
    if column.dtype != "category":
        return stripped
    levels = pd.Index(map(_stripped, column.cat.categories)).dropna().unique()
    return stripped.astype(pd.CategoricalDtype(levels, column.cat.ordered))


def _stripped(cell: Hashable) -> Hashable:
    return " ".join(cell.split()) or None if isinstance(cell, str) else cell


def _warn_of_new(name: Hashable, found: list[Hashable], planned: list[Hashable]) -> None:
    if planned and (new := [level for level in found if level not in planned]):
        warn(
            f"Column {name!r} departs from the layout: it has {arguments.brief(new)}, which is not among "
            f"{arguments.brief(planned)}. The model takes its levels from the data."
        )


def _category(column: pd.Series, planned: list[Hashable]) -> Reading:
    """With the `planned` levels, if it has no others. Otherwise those of them that it has come first."""
    spellings = {spelt(level): level for level in planned}
    present = distinct(column)
    order = [level for level in order_of(column) if level in present] or in_natural_order(present)
    as_planned = {value: value if value in planned else spellings.get(spelt(value), value) for value in order}
    found = [*dict.fromkeys(as_planned.values())]
    _warn_of_new(column.name, found, planned)
    values = column.astype(object).map(as_planned.get)
    if {*found} <= {*planned}:
        absent = [level for level in planned if level not in found]
        text = f"no row has the layout's level {listed(absent, 'or')}" if absent else ""
        return Reading(values.astype(pd.CategoricalDtype(planned, ordered=True)), text)
    warn_if_alike(values)
    levels = pd.Index([level for level in planned if level in found] + found).unique()
    if not is_numeric_dtype(levels):
        values = values.astype(str)
        levels = levels.astype(str).unique()
    elif not order_of(column):
        levels = levels.sort_values()
    return Reading(values.astype(pd.CategoricalDtype(levels, ordered=True)))


def _unplanned(column: pd.Series) -> Reading:
    """Numbers are numbers, and text is a category."""
    if column.name in CATEGORIES or column.dtype == "category":
        return _category(column, [])
    if is_numeric_dtype(column):
        return read_numbers(column)
    numerals = pd.to_numeric(pd.Series(distinct(column)).astype(str), errors="coerce")
    if numerals.notna().mean() > 0.5:
        warn(
            f"Column {column.name!r} looks like numbers, but it is text, and so a category with "
            f"{len(numerals)} levels. Say which it is, by `pd.to_numeric` or `astype('category')`."
        )
    return _category(column, [])


def read_predictor(draft: Draft, column: pd.Series) -> Reading:
    """As the layout has it, if it does. Whatever departs from the layout is analysed, with a warning."""
    name = column.name
    outline = draft.outcome.outline
    column = column.infer_objects()
    if is_numeric_dtype(column) and name in CATEGORIES and (column.astype(float) % 1 == 0).all():
        column = column.astype(np.int64)
    planned = draft.population.frame.get(name)
    if planned is None:
        if len(draft.population.frame):
            warn(f"The layout has no column {name!r}, so the trial was not planned with it.")
        return read_numbers(column) if name == outline.trials else _unplanned(column)
    if (levels := levels_of(planned)) or name in outline.grouping_columns:
        return _category(column, levels)
    reading = read_numbers(column)
    if name in outline.categories:
        _warn_of_new(name, distinct(reading.values), distinct(planned))
    return reading
