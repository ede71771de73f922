"""Quantities that a layout or a scenario draws: constants, lists, labels and SciPy distributions."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from scipy import stats

from . import arguments
from .caller import warn

MOST_LISTED = 12


#: A frozen `scipy.stats` distribution.
Distribution: TypeAlias = stats.distributions.rv_frozen
#: A constant, values to draw from, labels with their probabilities, or a distribution.
Variable = float | Sequence[float] | Sequence[str] | Mapping[str, float] | Distribution


def is_distribution(value: object) -> TypeGuard[Distribution]:
    return isinstance(value, stats.distributions.rv_frozen)


def check(name: str, value: Distribution) -> Distribution:
    """Refuse a frozen distribution with impossible or several values of a parameter."""
    median = value.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"`{name}` is {show(value)}, whose parameters are not valid single numbers.")
    return value


def _from_pandas(name: str, column: pd.Series) -> object:
    """Shares by label, if that is what the Series holds, and otherwise its values."""
    if column.dtype == "category":
        if column.isna().any():
            raise ValueError(f"`{name}` has missing values. Drop them, or make them a level.")
        shares = column.cat.remove_unused_categories().value_counts(normalize=True, sort=False).to_dict()
        if column.cat.ordered and list(shares) != sorted(shares):
            warn(f"The levels of `{name}` are taken in sorted order, so its reference is {min(shares)!r}.")
        return shares
    is_counted = column.name == "proportion" or not column.index.equals(pd.RangeIndex(len(column)))
    if not (is_counted and column.index.is_unique and pd.api.types.is_numeric_dtype(column)):
        return column
    if column.between(0, 1, inclusive="left").all() and np.isclose(column.sum(), 1):
        return column[column > 0].to_dict()
    if not pd.api.types.is_numeric_dtype(column.index):
        warn(
            f"`{name}` adds up to {column.sum():g}, not 1, so it is read as values to draw from, and its "
            "labels are ignored. If it holds the labels' shares, divide it by its sum; if not, give a list."
        )
    return column


def covariate(name: str, value: object) -> Variable:
    """Check a covariate. Labels come back as a dictionary of their probabilities."""
    if is_distribution(value):
        return check(name, value)
    if isinstance(value, pd.Series | pd.Categorical):
        value = _from_pandas(name, pd.Series(value))
    if isinstance(value, Mapping):
        shares = {label: arguments.number(f"{name}[{label!r}]", p, above=0) for label, p in value.items()}
        if abs(sum(shares.values()) - 1) > 1e-6:
            raise ValueError(f"The probabilities of `{name}` add up to {sum(shares.values()):g}, not 1.")
        return dict(sorted(shares.items()))
    if arguments.is_list(value):
        entries = arguments.items(name, value)
        if all(isinstance(entry, str) for entry in entries):
            return {label: entries.count(label) / len(entries) for label in sorted(set(entries))}
        return tuple(arguments.number(name, int(e) if isinstance(e, bool) else e) for e in entries)
    if callable(value) or isinstance(value, str):
        raise TypeError(
            f"`{name}` must be a number, a list to draw from, a dictionary of labels and probabilities, "
            f"or a frozen distribution such as `scipy.stats.norm(0, 1)`, not {value!r}."
        )
    return arguments.number(name, value)


def draw(value: Variable, count: int, rng: np.random.Generator) -> np.ndarray | pd.Categorical:
    """`count` draws of a checked covariate."""
    if is_distribution(value):
        return np.asarray(value.rvs(size=count, random_state=rng), dtype=float)
    if isinstance(value, Mapping | tuple):
        return quantiles(value, rng.random(count))
    return np.full(count, value)


def quantiles(value: Variable, levels: np.ndarray) -> np.ndarray | pd.Categorical:
    """A checked covariate's values at these `levels` between 0 and 1."""
    if is_distribution(value):
        return value.ppf(levels)
    if isinstance(value, Mapping):
        codes = np.searchsorted(np.cumsum(list(value.values()))[:-1], levels, side="right")
        return pd.Categorical.from_codes(codes, list(value), ordered=True)
    values = np.ravel(value)
    return values[(levels * len(values)).astype(np.intp)]


def even_levels(count: int, dimensions: int) -> np.ndarray:
    """Scrambled Sobol points, moved to the middles of equal parts of each axis. `count` is a power of 2."""
    points = stats.qmc.Sobol(dimensions, rng=0).random(count)
    return (np.floor(points * count) + 0.5) / count


def count_values(value: Variable) -> float:
    return np.inf if is_distribution(value) else len(chances(value)[1])


def chances(value: Variable) -> tuple[np.ndarray | pd.Categorical, np.ndarray]:
    """The values of a checked covariate that is no distribution, and their chances."""
    if isinstance(value, Mapping):
        return pd.Categorical(list(value), list(value), ordered=True), np.array(list(value.values()))
    values, counts = np.unique(value, return_counts=True)
    return values, counts / counts.sum()


def show(value: object) -> str:
    """A short description for a summary."""
    if is_distribution(value):
        given = [*map(show, value.args), *(f"{k}={show(v)}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(given)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{show(key)}: {show(entry)}" for key, entry in value.items()) + "}"
    if arguments.is_list(value):
        entries = [show(entry) for entry in value]
        return "[" + ", ".join(entries if len(entries) <= MOST_LISTED else [*entries[:10], "…"]) + "]"
    return f"{value:g}" if isinstance(value, float) else str(value)
