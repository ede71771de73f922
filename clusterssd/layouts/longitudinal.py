"""The layout of people in parallel arms, each measured at several visits."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from .._common import Array, Tagged, arguments
from .batch import Column
from .built_in import BuiltInLayout
from .clusters import Clusters, Rows
from .groups import Groups, TwoArms, read_share
from .roles import TIME


@dataclass(frozen=True)
class Longitudinal(BuiltInLayout):
    """Two arms of people measured repeatedly. A cluster is a person, and the column ``time`` is added.

    Parameters
    ----------
    times
        The times of the visits, in increasing order.
    dropout
        The share of people lost by the last visit. Everyone attends the first. The chance of leaving
        is the same before each later visit, whatever the outcomes, and no one returns.
    allocation, randomization, covariates, cluster_covariates
        As in :class:`Parallel`. What stays the same for a person belongs in ``cluster_covariates``.

    Examples
    --------
    >>> Longitudinal(range(3), dropout=0.2).times
    (0.0, 1.0, 2.0)
    """

    times: Sequence[float]
    _: KW_ONLY
    allocation: float = 0.5
    randomization: str = "balanced"
    dropout: float = 0

    follows_people = True
    size_limits = 2, arguments.MAX_TIMES
    _sizes = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.choice("randomization", self.randomization, ("balanced", "coin"))
        arguments.settle(
            self,
            allocation=read_share(self.allocation),
            times=arguments.increasing("times", self.times, most=arguments.MAX_TIMES),
            dropout=arguments.proportion("dropout", self.dropout, zero=True),
        )
        arguments.whole("the number of times", len(self.times), least=2)

    @property
    def size(self) -> float:
        return len(self.times)

    def resized(self, size: int) -> "Longitudinal":
        """With this many visits over the same span, as dense as before in each part of it."""
        places = np.linspace(0, len(self.times) - 1, size)
        return replace(self, times=np.interp(places, range(len(self.times)), self.times).tolist())

    @property
    def _attendance(self) -> Array:
        return (1 - self.dropout) ** np.linspace(0, 1, len(self.times))

    @cached_property
    def groups(self) -> Groups:
        return TwoArms(self.allocation, coin=self.randomization == "coin")

    @property
    def schedule(self) -> Array:
        return np.outer([0, 1], np.ones(len(self.times)))

    def _part_columns(self, group: Array, part: Array) -> dict[str, Column]:
        return {TIME: np.array(self.times)[part]}

    def _people(self, clusters: Clusters, rng: Generator) -> Rows:
        return self._rows(clusters, rng.random((len(clusters), 1)) < self._attendance)

    def _cells(self, clusters: Clusters) -> Rows:
        visit = np.tile(np.arange(len(self.times)), len(clusters))
        # Someone whose last visit is the kth gives each of their visits a share of 1 / k.
        is_last = -np.diff(self._attendance, append=0)
        shares = np.cumsum((is_last / np.arange(1, len(self.times) + 1))[::-1])[::-1]
        return self._rows(clusters, self._attendance)._replace(first=visit == 0, shares=shares[visit])

    @property
    def rows_per_cluster(self) -> float:
        return float(self._attendance.sum())

    def digested(self) -> Tagged:
        # Released keys have `dropout` even where it is 0.
        return "Longitudinal", self._digested() | {"dropout": self.dropout}
