"""Several data sets held together, so that they can be generated and fitted at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._common import Array

Column: TypeAlias = Array | pd.Categorical


def at_rows(columns: Mapping[str, Column], rows: slice | Array) -> dict[str, Column]:
    return {name: column[rows] for name, column in columns.items()}


def combinations(numbers: Array, columns: list[Column]) -> Array:
    """A number for each row, which is the same where its `numbers` and all its `columns` are."""
    for column in columns:
        codes = pd.factorize(column)[0]
        numbers = pd.factorize(numbers * (codes.max(initial=0) + 1) + codes)[0]
    return numbers


@dataclass(frozen=True)
class Batch:
    """Rows in order of data set and cluster. A row stands for `copies` people who differ only in outcome."""

    datasets: int
    columns: dict[str, Column]
    dataset: Array
    #: Numbered from 0 within each data set, in order of recruitment.
    cluster: Array
    copies: Array
    #: One value a person, not a row.
    outcomes: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_frames(cls, frames: Sequence[pd.DataFrame], cluster: str) -> "Batch":
        """Take frames with a row per person and the clusters numbered from 1."""
        frame = pd.concat(frames, ignore_index=True)
        dataset = np.repeat(np.arange(len(frames)), [len(part) for part in frames])
        number = frame.pop(cluster).to_numpy(dtype=np.int64) - 1
        order = np.lexsort((number, dataset))
        columns = {
            name: (column.array if column.dtype == "category" else column.to_numpy())[order]
            for name, column in frame.items()
        }
        return cls(len(frames), columns, dataset, number[order], np.ones_like(number))

    @cached_property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=pd.RangeIndex(len(self.cluster)), copy=False)

    @cached_property
    def first_row(self) -> Array:
        """Where each data set starts, and the last one ends."""
        return np.searchsorted(self.dataset, np.arange(self.datasets + 1))

    @cached_property
    def first_person(self) -> Array:
        """Where each row's outcomes start, and the last one's end."""
        return np.concatenate([[0], np.cumsum(self.copies)])

    @cached_property
    def cluster_in_batch(self) -> Array:
        """Each row's cluster, numbered so that no two data sets share a number."""
        return self.dataset * (self.cluster.max(initial=0) + 1) + self.cluster

    @cached_property
    def totals(self) -> dict[str, Array]:
        """Each row's summed outcomes."""
        return {name: np.add.reduceat(each, self.first_person[:-1]) for name, each in self.outcomes.items()}

    def for_people(self, values: Array) -> Array:
        """The rows' values, once for each of their outcomes. One value for all the rows stays one."""
        return values if len(values) == 1 < len(self.copies) else np.repeat(values, self.copies)

    def groups(self, factor: Sequence[str], cluster: Array) -> Array:
        """Each row's level of a grouping factor, as a number. `cluster` stands for the cluster column."""
        return combinations(cluster, [self.columns[name] for name in factor if name in self.columns])

    def take(self, rows: slice | Array, people: slice | Array) -> "Batch":
        columns = at_rows(self.columns, rows)
        outcomes = {name: outcome[people] for name, outcome in self.outcomes.items()}
        return Batch(
            self.datasets, columns, self.dataset[rows], self.cluster[rows], self.copies[rows], outcomes
        )

    def one_row_each(self) -> "Batch":
        """The same people, each with a row of their own."""
        rows = np.arange(len(self.copies)).repeat(self.copies)
        return replace(self.take(rows, slice(None)), copies=np.ones_like(rows))

    def with_outcomes(self, names: Sequence[str]) -> "Batch":
        """A batch with a row per person, with these of its columns as the outcomes."""
        columns = dict(self.columns)
        outcomes = {name: np.asarray(columns.pop(name), float) for name in names}
        return replace(self, columns=columns, outcomes=outcomes)

    def merged(self) -> "Batch":
        """The same people, with neighbouring rows as one where they are numeric and equal."""
        keys = [self.dataset, self.cluster, *self.columns.values()]
        if any(key.dtype.kind not in "biuf" for key in keys):
            return self
        starts = np.flatnonzero(np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)])
        return replace(self.take(starts, slice(None)), copies=np.add.reduceat(self.copies, starts))

    def where(self, keep: Array) -> "Batch":
        """The rows for which `keep` is true."""
        return self if keep.all() else self.take(keep, np.repeat(keep, self.copies))

    def of_people(self, keep: Array) -> "Batch":
        """The people for whom `keep` is true."""
        copies = np.add.reduceat(keep, self.first_person[:-1], dtype=np.int64)
        return replace(self.take(copies > 0, keep), copies=copies[copies > 0])

    def only(self, datasets: Array) -> "Batch":
        """The data sets that are marked, numbered anew."""
        if datasets.all():
            return self
        kept = self.where(datasets[self.dataset])
        return replace(kept, datasets=int(datasets.sum()), dataset=(np.cumsum(datasets) - 1)[kept.dataset])

    def between(self, start: int, stop: int) -> "Batch":
        """The data sets from `start` up to `stop`."""
        if (start, stop) == (0, self.datasets):
            return self
        first, last = self.first_row[[start, stop]]
        part = self.take(slice(first, last), slice(self.first_person[first], self.first_person[last]))
        return replace(part, datasets=stop - start, dataset=part.dataset - start)

    def people(self, cluster: str) -> pd.DataFrame:
        """A frame with a row per person, and the clusters numbered from 1 in the column `cluster`."""
        each = self.one_row_each()
        return pd.DataFrame({cluster: each.cluster + 1, **each.columns, **each.outcomes})
