"""The first step of a data set: its clusters, with their sizes."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._common import Array
from .batch import Column, at_rows
from .roster import Roster
from .sizes import Size, draw_sizes, mean_size, size_chances


@dataclass(frozen=True)
class Clusters:
    """A row for each cluster, in order of data set and of recruitment."""

    datasets: int
    #: One column, or one for each subcluster or period.
    sizes: Array
    columns: dict[str, Column]
    #: The number of each one's arm or sequence, once it is assigned.
    group: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    #: Each one's place in the roster, if there is one.
    site: Array | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def count(self) -> int:
        """In one data set."""
        return len(self) // self.datasets

    def take(self, rows: Array) -> "Clusters":
        """These rows' sizes and columns. The groups stay with the places in the order of recruitment."""
        site = None if self.site is None else self.site[rows]
        return replace(self, sizes=self.sizes[rows], columns=at_rows(self.columns, rows), site=site)


class Rows(NamedTuple):
    """The people of some `Clusters`, before covariates. A row stands for `copies` of them."""

    cluster: Array
    copies: Array
    arm: Array
    columns: dict[str, Column]
    #: Where `copies` are expected numbers, the share of each kind of row that are a person's first.
    first: Array | float = 1.0
    #: There too, each kind's expected share of its cluster, if that is not its share of the `copies`.
    shares: Array | None = None

    def take(self, rows: Array) -> "Rows":
        """These rows, before any `first` or `shares` are set."""
        return Rows(self.cluster[rows], self.copies[rows], self.arm[rows], at_rows(self.columns, rows))


def recruit(size: Size, datasets: int, count: int, parts: int, rng: Generator) -> Clusters:
    """Clusters of `parts` subclusters each. A roster's come in random order."""
    if isinstance(size, Roster):
        size.check_count("clusters", count)
        picks = rng.permuted(np.tile(np.arange(len(size)), (datasets, 1)), axis=1)[:, :count]
        return Clusters(datasets, size.sizes, size.columns, site=np.arange(len(size))).take(picks.ravel())
    return Clusters(datasets, draw_sizes(size, datasets * count * parts, rng).reshape(-1, parts), {})


def typical(size: Size, *, every_size: bool) -> tuple[Clusters, Array]:
    """Clusters that stand for all, with their chances: a roster's, one of `every_size`, or a mean one."""
    if isinstance(size, Roster):
        return Clusters(1, size.sizes, size.columns), np.full(len(size), 1 / len(size))
    sizes, chances = size_chances(size) if every_size else (np.array([mean_size(size)]), np.ones(1))
    return Clusters(1, sizes[:, None], {}), chances
