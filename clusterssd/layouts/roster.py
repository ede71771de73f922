"""`Roster`: a trial's real clusters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._common import Array, Tagged, arguments, warn
from ..reading.meanings import require, warn_if_alike
from .batch import Column


def _warn_of_doubtful_text(column: pd.Series) -> None:
    """Any text makes a category, so a slip of the pen would make a level of its own."""
    warn_if_alike(column)
    labels = column.dropna().astype(str).str.strip()
    if labels.str.fullmatch(r"\(?-?[\d.,]+\)?-?").all() and (odd := labels.str.contains(r"\(|-$")).any():
        warn(
            f"The roster's {column.name!r} is text, so it is a category, but it looks like numbers with "
            f"{labels[odd].iloc[0]!r} among them. Write a negative number with a minus sign in front."
        )


def _read_sizes(column: pd.Series, least: int) -> pd.Series:
    sizes = pd.to_numeric(column.astype(str), errors="coerce")
    valid = sizes.between(least, arguments.MAX_ROWS) & (sizes % 1 == 0)
    rule = f"give the roster's sizes, as whole numbers from {least} to {arguments.MAX_ROWS:,}"
    require(column, valid, rule, " Correct it, or leave that cluster out.")
    return sizes


def _as_column(column: pd.Series) -> Column:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype != "category":
        return pd.Categorical(column.astype(str).where(column.notna()), ordered=True)
    levels = column.cat.remove_unused_categories().cat.categories
    return column.cat.set_categories(levels if column.cat.ordered else sorted(levels), ordered=True).array


@dataclass(frozen=True, eq=False, repr=False)
class Roster:
    """The real clusters of a trial, to give a layout in place of its ``cluster_size``.

    Each is used once, and only the allocation is random. A smaller count takes a random subset of them,
    and a larger one is refused.

    Parameters
    ----------
    frame
        A row for each cluster, as :func:`read_data` returns it. Every column may be used in the formula,
        and in the layout's ``stratify`` and ``balance``. Text makes a category, whose reference level is
        the first in sorted order. A column named as the formula's cluster column is taken for labels.
    size
        The column with each cluster's size. For a :class:`MultiPeriod` it may be a list, with a column for
        each period. There, a size of 0 is a period in which that cluster has no one.

    Examples
    --------
    >>> import pandas as pd
    >>> Roster(pd.DataFrame({"beds": [20, 35, 50, 75], "region": list("nnss")}), size="beds")
    Roster(4 clusters, size='beds')
    """

    frame: pd.DataFrame
    _: KW_ONLY
    size: str | Sequence[str]

    def __post_init__(self) -> None:
        arguments.instance("frame", self.frame, pd.DataFrame)
        frame = self.frame.rename(columns=str).copy()
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise ValueError(f"The roster has two columns named {twice!r}. Keep one.")
        if not 2 <= len(frame) <= arguments.MAX_CLUSTERS:
            raise ValueError(
                f"A roster has a row for each cluster, from 2 to {arguments.MAX_CLUSTERS:,} of them, not "
                f"{len(frame):,}."
            )
        if arguments.is_list(self.size):
            arguments.settle(self, size=tuple(map(str, arguments.items("size", self.size))))
        arguments.settle(self, frame=frame)
        arguments.known(self.size_columns, frame.columns, "`size` must name a column of the roster, not")
        for name in self.size_columns:
            frame[name] = _read_sizes(frame[name], least=0 if self.by_period else 1)
        for name in frame.select_dtypes(exclude=["number", "bool"]):
            _warn_of_doubtful_text(frame[name])
        for row in frame.index[~self.sizes.any(axis=1)]:
            raise ValueError(
                f"The roster's row at index {row} has a size of 0 in every period. Leave that cluster out."
            )

    @property
    def size_columns(self) -> tuple[str, ...]:
        return self.size if isinstance(self.size, tuple) else (str(self.size),)

    @property
    def by_period(self) -> bool:
        return len(self.size_columns) > 1

    @cached_property
    def sizes(self) -> Array:
        """A row for each cluster, and a column for each of `size_columns`."""
        return self.frame[list(self.size_columns)].to_numpy(np.int64)

    @cached_property
    def columns(self) -> dict[str, Column]:
        return {str(name): _as_column(column) for name, column in self.frame.items()}

    def check_count(self, name: str, clusters: int) -> None:
        if clusters > len(self):
            raise ValueError(
                f"`{name}` is {clusters}, but the roster has only {len(self)} clusters, and each is used "
                "once. To plan for more clusters like these, give their sizes as a list to draw from."
            )

    def check_labels(self, cluster: str) -> None:
        """Refuse a roster that lists a cluster twice, if it has a column of their labels."""
        labels = self.frame.get(cluster, pd.Series()).dropna()
        for label in labels[labels.duplicated()].tolist():
            raise ValueError(
                f"The roster has {cluster} {label!r} twice. It takes one row for each cluster; for sizes "
                "that change over periods, give `size` a list of columns."
            )

    def digested(self) -> Tagged:
        # The order of a category's levels sets its reference, and is not among the frame's values.
        levels = {name: list(getattr(column, "categories", ())) for name, column in self.columns.items()}
        return "Roster", {
            "frame": self.frame.reset_index(drop=True),
            "size": self.size_columns,
            "levels": levels,
        }

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return f"Roster({len(self)} clusters, size={self.size!r})"
