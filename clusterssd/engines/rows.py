"""Data sets with equal rows merged, as their likelihoods see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._common import Array
from ..layouts import Batch
from ..trial import Matrices, Model
from .averages import People


@dataclass(frozen=True)
class Rows:
    """The distinct rows of some data sets, in order of cluster. Times and categories are `split`."""

    model: Model
    matrices: Matrices
    dataset: Array
    #: Numbered from 0 without gaps.
    cluster: Array
    #: For each column of effects, the row's group, numbered from 0 in order of appearance.
    groups: Array
    #: The observations or binomial trials behind each row, and their summed outcome.
    sizes: Array
    totals: Array
    #: One for each person, and that person's row among the `people`.
    outcomes: Array
    owners: Array
    people: People
    #: Where each data set starts, and the last one ends: among the rows, the `outcomes` and the `people`.
    bounds: Array

    @property
    def first(self) -> Array:
        return self.bounds[0]

    def summed(self, values: Array) -> Array:
        """Over each data set's rows."""
        return np.add.reduceat(values, self.first[:-1])

    @cached_property
    def starts(self) -> Array:
        """Where each cluster's rows start, and the last one's end."""
        return np.searchsorted(self.cluster, np.arange(self.cluster[-1] + 2))

    @cached_property
    def cluster_starts(self) -> Array:
        """The same for each data set's clusters."""
        return np.searchsorted(self.starts, self.first)

    @cached_property
    def group_starts(self) -> Array:
        """The same for each cluster's groups, by column of effects."""
        return np.vstack([self.groups[self.starts[:-1]], self.groups.max(axis=0) + 1])

    @cached_property
    def group_counts(self) -> Array:
        """By data set and column of effects."""
        return np.diff(self.group_starts[self.cluster_starts], axis=0)

    @property
    def leaves(self) -> Array:
        """Each data set's column of effects with the most groups."""
        return self.group_counts.argmax(axis=1)

    @cached_property
    def mean_squares(self) -> Array:
        """By data set and column of effects."""
        return self.summed(self.matrices.random**2) / np.diff(self.first)[:, None]

    def people_of(self, dataset: int) -> People:
        return self.people[slice(*self.bounds[2, dataset : dataset + 2])]


def _distinct(frame: pd.DataFrame, groups: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows within `groups`, in order of group, and each row's set.

    Sorting by one hash is several times as fast as by each column. A collision only leaves rows unmerged.
    """
    keys = [
        (column.cat.codes if column.dtype == "category" else column).to_numpy() for _, column in frame.items()
    ]
    hashes = np.zeros(len(frame), np.uint64)
    for key in keys:
        hashes = pd.util.hash_array(hashes ^ key.astype(float).view(np.uint64))
    order = np.argsort(groups << 32 | (hashes >> 32).astype(np.int64), kind="stable")
    changes = np.any([np.diff(key[order]) != 0 for key in (groups, *keys)], axis=0)
    is_first = np.append(True, changes)
    sets = np.empty_like(order)
    sets[order] = is_first.cumsum() - 1
    return order[is_first], sets


def merged(model: Model, batch: Batch) -> Rows:
    """The formula is evaluated once for all the data sets."""
    formula = model.formula
    outcome = model.outcome
    # Another model may have drawn the data, with other pieces of time.
    conformed = formula.conform(batch.frame[formula.data_columns])[formula.columns]
    numbers = pd.factorize(batch.cluster_in_batch)[0]
    levels = {term.factor: batch.groups(term.factor, numbers) for term in formula.random}
    # The rows of a nested effect's group come together.
    nested = next((own for factor, own in levels.items() if len(factor) > 1), numbers)
    origin, distinct = _distinct(conformed, nested)
    frame = conformed.iloc[origin]
    owners = distinct.repeat(batch.copies)
    renumbered = {factor: pd.factorize(own[origin])[0] for factor, own in levels.items()}
    groups = np.column_stack([renumbered[term.factor] for term in formula.effects])
    stacked = outcome.stacked(frame)

    places = sorted({at for each in model.estimands for at in each.comparison.arms})
    arms = {at: model.in_arm(stacked, at) for at in places if not model.is_linear}
    arm = model.arm_numbers(batch)[origin] if model.compares_own_clusters else None
    weights = np.bincount(distinct, batch.copies) * model.amounts(frame)
    people = People(model, arms, numbers[origin], arm, groups, weights)

    matrices, totals, copies, row = outcome.split(batch, formula.matrices(stacked), owners)
    first = np.searchsorted(batch.dataset[origin], np.arange(batch.datasets + 1))
    return Rows(
        model,
        matrices,
        dataset=batch.dataset[origin[row]],
        cluster=people.cluster[row],
        groups=groups.take(row, axis=0),
        sizes=copies * matrices.trials,
        totals=totals,
        outcomes=batch.outcomes[outcome.name],
        owners=owners,
        people=people,
        bounds=np.array([np.searchsorted(row, first), batch.first_person[batch.first_row], first]),
    )
