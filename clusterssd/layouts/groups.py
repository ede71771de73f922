"""The groups to which clusters are randomized, by their places in the order of recruitment.

A layout's schedule then says which arm a group is on, in each of its periods, visits or subclusters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments, warn
from .allocation import Allocation, chances
from .batch import Column
from .roles import STAGE

#: The places that stand for a very large trial's order of recruitment.
MANY_PLACES = 1000


class Groups:
    """Clusters join `step` groups in turn, unless a kind says otherwise."""

    #: A search tries the counts that are multiples of this.
    step = 1
    #: The smallest count that leaves no group without a cluster.
    least_clusters = 2
    #: What one is called in a real trial's list, and each one's name there, if it is not an arm's.
    noun = "arm"
    names: Sequence[int] = ()

    def counts(self, clusters: int) -> Array:
        """The expected clusters in each group."""
        return np.bincount(np.arange(clusters) % self.step, minlength=self.step)

    def assign(self, datasets: int, clusters: int, rng: Generator) -> tuple[Array, dict[str, Column]]:
        """Each place's group, and any columns that go with it, for one data set after another.

        Clusters come in random order, so taking turns is a randomization, and it balances every interim look.
        """
        return np.tile(np.arange(clusters) % self.step, datasets), {}

    def expected(self, clusters: int | None) -> tuple[Array, Array, dict[str, Column]]:
        """What `assign` comes to at this count, or in a very large trial: groups, chances and columns."""
        counts = self.counts(clusters or self.step)
        return np.arange(self.step), counts / counts.sum(), {}

    def check_count(self, name: str, looks: Sequence[int]) -> None:
        """Refuse a count that leaves an arm empty, and warn of other gaps. `looks` has the count at each."""


class ByArm(Groups):
    """Each arm is a group."""

    def __init__(self, allocation: Allocation) -> None:
        self.allocation = allocation
        self.step = allocation.step
        self.least_clusters = allocation.least_clusters(1)

    def _chances(self, allocation: Allocation, clusters: int) -> Array:
        """By place and arm."""
        return chances(allocation, clusters)

    def counts(self, clusters: int) -> Array:
        return self._chances(self.allocation, clusters).sum(axis=0)

    def _stages(self, clusters: int, places: Array) -> dict[str, Column]:
        if not any(self.allocation.opens):
            return {}
        levels = range(1, len(set(self.allocation.opens)) + 1)
        codes = self.allocation.stages(clusters)[places]
        return {STAGE: pd.Categorical.from_codes(codes, levels, ordered=True)}

    def assign(self, datasets: int, clusters: int, rng: Generator) -> tuple[Array, dict[str, Column]]:
        stages = self._stages(clusters, np.arange(datasets * clusters) % clusters)
        by_place = self._chances(self.allocation, clusters)
        if not self.allocation.coin:
            return np.tile(by_place.argmax(axis=1), datasets), stages
        tosses = 1 - rng.random((datasets, clusters, 1))
        return (by_place.cumsum(axis=1)[:, :-1] < tosses).sum(axis=2).ravel(), stages

    def expected(self, clusters: int | None) -> tuple[Array, Array, dict[str, Column]]:
        count = clusters or MANY_PLACES
        allocation = self.allocation if clusters else replace(self.allocation, coin=True)
        starts = np.unique(allocation.stages(count), return_index=True)[1]
        by_stage = np.add.reduceat(self._chances(allocation, count), starts) / count
        stage, arm = np.nonzero(by_stage)
        return arm, by_stage[stage, arm], self._stages(count, starts[stage])

    @property
    def _remedy(self) -> str:
        return f"Every arm has one from {self.least_clusters} clusters on."

    def check_count(self, name: str, looks: Sequence[int]) -> None:
        """A plan checks the earlier looks, since it knows which arms are open at each."""
        counts = self.allocation.counts(looks[-1])
        if counts.min() < 1 - 1e-9:
            empty = int(counts.argmin())
            cause = "opens too late to get a cluster" if self.allocation.opens[empty] else "gets no cluster"
            raise ValueError(
                f"`{name}` is {looks[-1]}, which leaves an arm empty: arm {self.allocation.arms[empty]!r} "
                f"{cause}. {self._remedy}"
            )


def read_share(given: object) -> float:
    """The `allocation` of two arms that have no names."""
    if arguments.is_list(given) or isinstance(given, Mapping):
        raise TypeError("`allocation` must be a number, the share that is treated. Weights go with `arms`.")
    if 1 <= (ratio := arguments.number("allocation", given)) < 10:
        raise ValueError(
            f"`allocation` is the share that is treated, so it must be below 1, not {ratio:g}. For "
            f"{ratio:g}:1 in favour of treatment, write {ratio:g}/{ratio + 1:g}."
        )
    return arguments.proportion("allocation", given)


class TwoArms(ByArm):
    """Its allocation has the treated arm first, so that this takes an odd cluster. A coin takes any count."""

    def __init__(self, share: float, *, coin: bool) -> None:
        super().__init__(Allocation(("treated", "control"), (share, 1 - share), (0.0, 0.0), coin))
        if coin:
            self.least_clusters = 2

    def _chances(self, allocation: Allocation, clusters: int) -> Array:
        return chances(allocation, clusters)[:, ::-1]

    def check_count(self, name: str, looks: Sequence[int]) -> None:
        if self.allocation.coin:
            return
        super().check_count(name, looks)
        if looks[0] < self.least_clusters:
            warn(
                f"The first look, at {looks[0]} clusters, has an empty arm, so it rests on the priors. "
                f"{self._remedy}"
            )


class Sequences(Groups):
    """Clusters take the rows of a `schedule` in turn."""

    noun = "sequence"

    def __init__(self, schedule: Array) -> None:
        self.schedule = schedule
        self.names = range(1, len(schedule) + 1)
        self.step = len(schedule)
        self.least_clusters = len(schedule)

    def check_count(self, name: str, looks: Sequence[int]) -> None:
        remedy = f"Every sequence has a cluster from {self.step} clusters on."
        if not np.isin(np.arange(np.nanmax(self.schedule) + 1), self.schedule[: looks[-1]]).all():
            raise ValueError(f"`{name}` is {looks[-1]}, which leaves an arm empty. {remedy}")
        for when, used in (("The trial", looks[-1]), ("The first look", looks[0])):
            if used < self.step:
                warn(f"{when} has {used} clusters, so only the first {used} sequences are used. {remedy}")
                return


@dataclass
class Within(Groups):
    """One group of clusters, each of which treats a `share` of its `parts`: subclusters, or else people."""

    share: float
    subclusters: int | None
    parts: object
