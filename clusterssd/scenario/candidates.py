"""The clusters that a trial could recruit as its arms stop, and which of them each analysis sees."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common import Array
from ..boundaries import History
from ..layouts import Batch
from ..trial import Plan


class Candidates:
    """One candidate for each place in the order of recruitment, and each arm that might fill it.

    A repetition draws them all once. Patterns of stopping then share what came before they parted.
    """

    def __init__(self, plan: Plan, clusters: int) -> None:
        self.columns = plan.columns
        self.clusters = clusters
        self.treatment = plan.first.treatment
        chances = [self.columns.chances(clusters, each.history) for each in self.columns.analyses]
        #: By place and arm.
        self.possible = np.any(chances, axis=0)
        self.place, self.arm = np.nonzero(self.possible)

    def offered(self, batch: Batch) -> Batch:
        """Each place's cluster once for each of its candidates, which number the clusters from here on."""
        numbers = self.possible.cumsum().reshape(self.possible.shape) - 1
        row, arm = np.nonzero(self.possible[batch.cluster])
        candidate = numbers[batch.cluster[row], arm]
        order = np.lexsort((candidate, batch.dataset[row]))
        batch = replace(batch.take(row[order], slice(None)), cluster=candidate[order])
        arms = pd.Categorical.from_codes(self.arm[batch.cluster], dtype=batch.columns[self.treatment].dtype)
        return replace(batch, columns=batch.columns | {self.treatment: arms})

    def recruited(self, batch: Batch, tosses: Array, history: History) -> Batch:
        """The clusters that fill the places after a `history` of stops, numbered by place again.

        `tosses` has a uniform number for each data set and place, to pick its arm.
        """
        bounds = self.columns.chances(self.clusters, history).cumsum(axis=1)
        picked = np.count_nonzero(bounds <= tosses[..., None], axis=2)
        kept = batch.where((picked[:, self.place] == self.arm)[batch.dataset, batch.cluster])
        return replace(kept, cluster=self.place[kept.cluster])
