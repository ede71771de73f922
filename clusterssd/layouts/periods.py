"""Clusters that are followed over periods."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, Tagged, arguments
from .._common.words import listed
from .allocation import Allocation
from .arms import Arms, NamedArms
from .batch import Column
from .built_in import BuiltInLayout
from .clusters import Clusters, Rows
from .groups import Sequences
from .restriction import Restriction
from .roles import PERIOD, PERSON, TIME_ON_TREATMENT
from .sizes import Size, check_size, scaled

Schedule = tuple[tuple[int | str | None, ...], ...]


def _schedule(sequences: object, labels: Sequence[Hashable]) -> Schedule:
    given = sequences.to_numpy(object) if isinstance(sequences, pd.DataFrame) else sequences
    lists = arguments.items("sequences", given, most=arguments.MAX_CLUSTERS)
    rows = [arguments.items("sequences", row, most=arguments.MAX_TIMES) for row in lists]
    observed = {entry for row in rows for entry in row if not pd.isna(entry)}
    if len({len(row) for row in rows}) > 1 or observed != {*labels}:
        raise ValueError(
            f"`sequences` must be equally long lists of {listed(map(repr, labels))}, with some of each, and "
            f"None for a period that is not observed; not {rows}. Arms that have names go in `arms` too."
        )
    unseen = pd.isna(np.array(rows, dtype=object))
    for period in np.flatnonzero(unseen.all(axis=0)):
        raise ValueError(f"No sequence observes period {period + 1}. Leave it out of `sequences`.")
    for sequence in np.flatnonzero(unseen.all(axis=1)):
        raise ValueError(f"Sequence {sequence + 1} is never observed. Leave it out of `sequences`.")
    spelt: dict = {label: label for label in labels}
    return tuple(tuple(map(spelt.get, row)) for row in rows)


def _times_on_treatment(sequence: Sequence[int | str | None]) -> list[int]:
    times = [0]
    for entry in sequence:
        times.append(times[-1] + 1 if entry == 1 or (entry is None and times[-1]) else 0)
    return times[1:]


@dataclass(frozen=True)
class MultiPeriod(BuiltInLayout):
    """Clusters followed over periods: stepped wedge, crossover and baseline designs.

    Clusters take the sequences in turn. Two categorical columns are added. ``period`` counts from 1.
    ``time_on_treatment`` is 0 under control, 1 in the first period marked as treated, and counts on from
    there, through any period that is not observed; a layout with ``arms`` does not have it.

    Parameters
    ----------
    sequences
        Lists of 0 (control) and 1 (treated), with an entry for each period; or a data frame or array
        with a row for each sequence. ``None`` or NaN is a period that is not observed, such as a transition.
    cluster_size
        The people in each period of a cluster, given as in :class:`Parallel`. It is drawn once a cluster.
        A :class:`Roster` may give a size for each period, except in a cohort.
    cohort
        Whether the same people, numbered in the column ``person``, are measured in every period. Otherwise
        each period has new ones.
    churn
        In an open cohort, the chance that a person leaves after each period, and is replaced by a new one.
    arms
        The arms' names, with the control first. ``sequences`` and the treatment column then hold these, and
        each other arm is compared with the control. No effect carries over into a later period. With
        looks, the clusters keep to their sequences until every comparison has stopped.
    stratify, balance
        As in :class:`Parallel`, with the sequences in place of the arms.
    covariates, cluster_covariates
        As in :class:`Parallel`. In a cohort, a person's ``covariates`` are drawn once.

    Examples
    --------
    >>> MultiPeriod([[0, None, 1], [0, 0, 1], [0, 1, 1]], 20).sequences
    ((0, None, 1), (0, 0, 1), (0, 1, 1))
    >>> crossover = MultiPeriod([["a", "b", "c"], ["b", "c", "a"], ["c", "a", "b"]], 20, arms=["a", "b", "c"])
    """

    sequences: Sequence[Sequence[int | str | None]]
    cluster_size: Size
    _: KW_ONLY
    cohort: bool = False
    churn: float = 0
    arms: Sequence[str] | None = None
    stratify: str | Sequence[str] | None = None
    balance: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        arguments.instance("cohort", self.cohort, bool, np.bool_)
        labels = self.treatments.labels
        arguments.settle(
            self,
            sequences=_schedule(self.sequences, labels),
            cohort=bool(self.cohort),
            arms=None if self.arms is None else labels,
            cluster_size=check_size(self.cluster_size),
            churn=arguments.proportion("churn", self.churn, zero=True, one=True),
        )
        if self.churn and not self.cohort:
            raise ValueError(
                "`churn` replaces the members of a cohort, so it needs `cohort=True`. Without that, each "
                "period has new people already."
            )
        if self.roster and self.roster.by_period:
            if self.cohort:
                raise ValueError(
                    "A cohort has the same size in every period, so the roster's `size` must be one column. "
                    "For people who leave, use `churn`, or a `Conduct` with `dropout`."
                )
            columns = len(self.roster.size_columns)
            periods = len(self.sequences[0])
            if columns != periods:
                raise ValueError(
                    f"The roster's `size` has {columns} columns, but `sequences` has {periods} periods. Give "
                    "one column, or one for each period."
                )
        super().__post_init__()

    @cached_property
    def restriction(self) -> Restriction | None:
        drawn = self.cluster_covariates or {}
        return Restriction.read(self.stratify, self.balance, self.roster, drawn, self.step, "sequence")

    @property
    def _sizes(self) -> Size:
        return self.cluster_size

    @cached_property
    def treatments(self) -> Arms:
        if self.arms is None:
            return Arms()
        return NamedArms(replace(Allocation.read(self.arms, 0.5, None, coin=True), shared=True))

    @cached_property
    def schedule(self) -> Array:
        numbers = {label: number for number, label in enumerate(self.treatments.labels)}
        return np.array([list(map(numbers.get, row)) for row in self.sequences], dtype=float)

    @cached_property
    def groups(self) -> Sequences:
        return Sequences(self.schedule)

    def _part_columns(self, group: Array, part: Array) -> dict[str, Column]:
        periods = range(1, self.schedule.shape[1] + 1)
        columns: dict[str, Column] = {PERIOD: pd.Categorical.from_codes(part, periods, ordered=True)}
        if not self.arms and TIME_ON_TREATMENT not in self._all_covariates:
            times = np.array([_times_on_treatment(row) for row in self.sequences])
            levels = np.unique(times[np.isfinite(self.schedule)])
            columns[TIME_ON_TREATMENT] = pd.Categorical(times[group, part], levels, ordered=True)
        return columns

    def _people(self, clusters: Clusters, rng: Generator) -> Rows:
        """A cohort has a row for each person and period.

        It has so many seats. After each period, each passes to a new person with the chance `churn`.
        """
        periods = self._rows(clusters)
        if not self.cohort:
            return periods
        row = np.arange(len(periods.copies)).repeat(periods.copies)
        rows = periods.take(row)
        seat = np.arange(len(row)) - (np.cumsum(periods.copies) - periods.copies)[row]
        person = seat + 1
        if self.churn:
            sizes = clusters.sizes[:, 0]
            period = pd.Categorical(rows.columns[PERIOD]).codes
            replaced = rng.random((sizes.sum(), period.max() + 1)) < self.churn
            replaced[:, 0] = False
            predecessors = replaced.cumsum(axis=1)[seat + (np.cumsum(sizes) - sizes)[rows.cluster], period]
            person += predecessors * sizes[rows.cluster]
        return rows._replace(copies=np.ones_like(row), columns={PERSON: person, **rows.columns})

    def _cells(self, clusters: Clusters) -> Rows:
        rows = self._rows(clusters)
        if not self.cohort:
            return rows
        gaps = np.diff(pd.Categorical(rows.columns[PERIOD]).codes, prepend=0).clip(0)
        starts = np.diff(rows.cluster, prepend=-1) > 0
        newcomers = np.where(starts, 1, 1 - (1.0 - self.churn) ** gaps)
        return rows._replace(columns={PERSON: np.ones_like(rows.cluster), **rows.columns}, first=newcomers)

    def resized(self, size: int) -> "MultiPeriod":
        return replace(self, cluster_size=scaled(self.cluster_size, size))

    @cached_property
    def rows_per_cluster(self) -> float:
        sizes = self.roster.sizes.mean(axis=0) if self.roster else self.size
        return float((sizes * np.isfinite(self.schedule)).sum(axis=1).mean())

    @property
    def follows_people(self) -> bool:
        return self.cohort

    def digested(self) -> Tagged:
        return "MultiPeriod", self._digested()
