"""The rows that a layout can give, with their weights. They fix the categories and the true estimand."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common import Array, distributions
from .._common.distributions import Variable
from .batch import Batch

#: Evenly spread points stand for covariates that have too many values to list.
POINTS = 1024
#: Rows share these many points between them, since each one costs time under a design prior.
MOST_ROWS = 8192
FEWEST_POINTS = 8


@dataclass(frozen=True)
class Population:
    frame: pd.DataFrame
    #: Rows with the same number can belong to one cluster.
    cluster: Array
    #: Each row's weight if clusters count equally, and so do the rows of a cluster. They sum to 1.
    shares: Array
    #: The expected number of such rows for each cluster that is randomized.
    rows: Array
    #: The same, counting a person only at their first row.
    people: Array
    #: Whether the rows with one number are all of a cluster that was drawn, and not kinds of row.
    is_drawn: bool = False

    @classmethod
    def of(cls, batch: Batch, clusters: float | None = None) -> "Population":
        """The rows of one data set. Of the `clusters` that were randomized, some may have none."""
        sizes = np.bincount(batch.cluster, batch.copies)
        shares = batch.copies / sizes[batch.cluster]
        rows = batch.copies / (clusters or np.count_nonzero(sizes))
        return cls(batch.frame, batch.cluster, shares / shares.sum(), rows, rows, is_drawn=True)

    def shares_by(self, amounts: Array) -> Array:
        """The `shares`, if a cluster's rows count by their people or exposure.

        A built-in layout draws those apart from its other columns, so they change nothing there.
        """
        if not self.is_drawn or (amounts == 1).all():
            return self.shares
        weights = self.shares * amounts
        totals = np.bincount(self.cluster, weights)[self.cluster]
        return weights / totals * np.bincount(self.cluster, self.shares)[self.cluster]

    def where(self, keep: Array) -> "Population":
        """The rows for which `keep` is true."""
        shares = self.shares[keep] / self.shares[keep].sum()
        return Population(
            self.frame[keep], self.cluster[keep], shares, self.rows[keep], self.people[keep], self.is_drawn
        )

    def crossed(self, covariates: Mapping[str, Variable]) -> "Population":
        """Each row with every combination of covariates, which are independent of it and of one another."""
        if not covariates:
            return self
        room = max(MOST_ROWS // len(self.frame), FEWEST_POINTS)
        # A run of Sobol points is evenly spread only if its length is a power of 2.
        each = min(2 ** int(math.log2(room)), POINTS)
        combinations = math.prod(map(distributions.count_values, covariates.values()))
        if combinations <= room:
            each = int(combinations)
            values, by_value = zip(*map(distributions.chances, covariates.values()), strict=True)
            points = pd.MultiIndex.from_product(values, names=list(covariates)).to_frame()
            chances = functools.reduce(np.kron, by_value)
        else:
            levels = distributions.even_levels(POINTS, len(covariates))
            pairs = zip(covariates.items(), levels.T, strict=True)
            points = pd.DataFrame({name: distributions.quantiles(value, own) for (name, value), own in pairs})
            chances = np.full(POINTS, 1 / each)
        row = np.arange(len(self.frame)).repeat(each)
        point = np.arange(len(row)) % len(chances)
        frame = self.frame.iloc[row].reset_index(drop=True)
        frame = frame.assign(**points.iloc[point].reset_index(drop=True))
        weights = (own[row] * chances[point] for own in (self.shares, self.rows, self.people))
        return Population(frame, self.cluster[row], *weights)
