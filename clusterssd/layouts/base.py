"""What the rest of the package asks of a layout."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments
from .arms import Arms
from .batch import Batch
from .population import Population
from .roles import Roles


class Calendar(NamedTuple):
    """People enter evenly over the `accrual`, and the trial ends `follow_up` after that."""

    accrual: float
    follow_up: float

    @property
    def length(self) -> float:
        return self.accrual + self.follow_up

    @property
    def mean_follow_up(self) -> float:
        return self.follow_up + self.accrual / 2

    def entered(self, dates: Array) -> Array:
        """The share of people who have entered by each date."""
        return np.clip(dates / self.accrual, 0, 1) if self.accrual else np.ones_like(dates)

    def rate_of_leaving(self, dropout: Array) -> Array:
        """The constant rate that would take this share of people in a time of `follow_up`."""
        return -np.log1p(-dropout) / self.follow_up


class Layout(ABC):
    @abstractmethod
    def draw(
        self, datasets: int, looks: Sequence[int], rng: Generator, cluster: str, treatment: str
    ) -> Batch:
        """Data sets without outcomes. `looks` has the number of clusters at each analysis."""

    @abstractmethod
    def population(self, cluster: str, treatment: str, clusters: int | None = None) -> Population:
        """The rows that a trial of this many `clusters` can have, or a very large one."""

    @property
    @abstractmethod
    def roles(self) -> Roles: ...

    @property
    @abstractmethod
    def rows_per_cluster(self) -> float:
        """The expected number of observations in a cluster."""

    @property
    @abstractmethod
    def step(self) -> int:
        """A search tries the counts that are multiples of this."""

    @property
    def in_digest(self) -> object:
        """What stands for it in a trial's digest."""
        return self

    @property
    def treatments(self) -> Arms:
        return Arms()

    @property
    def calendar(self) -> Calendar | None:
        """When people are followed, for a time to an event."""
        return None

    @property
    def cluster_columns(self) -> set[str]:
        """The columns that are known to describe a cluster before it is assigned."""
        return set()

    @property
    def size(self) -> float:
        """The mean cluster size, as the layout states it."""
        return self.rows_per_cluster

    @property
    def size_limits(self) -> tuple[int, int]:
        return 1, arguments.MAX_ROWS

    def resized(self, size: int) -> "Layout":
        """The same layout with another `size`."""
        raise ValueError(
            "A layout function cannot be resized, since its sizes are inside it. Use a built-in layout, or "
            "write a function for each size and call `simulate` or `find_clusters` with each."
        )

    @property
    def least_clusters(self) -> int:
        """The smallest count that leaves no arm or sequence without a cluster."""
        return 2

    @property
    def most_clusters(self) -> int:
        return arguments.MAX_CLUSTERS

    def check_count(self, name: str, looks: Sequence[int]) -> None:  # noqa: B027
        """Refuse a count that cannot be allocated, and warn of other gaps. `looks` has the count at each."""

    def caution(self, clusters: int) -> str:
        """What is wrong with the randomization at this count, if anything."""
        return ""

    @property
    def follows_people(self) -> bool:
        """Whether a person has several rows."""
        return False

    @property
    def visit_columns(self) -> list[str]:
        """Those that tell a cluster's rows apart, if a person has one row a visit."""
        return [*self.roles.person, self.roles.clock] if self.follows_people and self.roles.clock else []

    def having(self, treatment: pd.Series) -> "Layout":
        """The layout of real data that have this column of arms."""
        return self

    def people(self, batch: Batch) -> Array:
        """For each outcome, a number for the person whose it is."""
        if not self.follows_people:
            return np.arange(batch.first_person[-1])
        return batch.groups(self.roles.person, batch.cluster_in_batch).repeat(batch.copies)

    def tosses(self, batch: Batch, rng: Generator) -> Array:
        """For each outcome, a uniform draw, which one person's outcomes share."""
        person = self.people(batch)
        return rng.random(person.max(initial=-1) + 1)[person]
