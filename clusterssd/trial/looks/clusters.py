"""Looks at the first clusters, each complete; and what all the looks at part of every cluster share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._common import Array, Names
from ..._common.words import percent
from ...boundaries import Analysis, Timing
from ...layouts import STAGE, Batch, MultiPeriod

if TYPE_CHECKING:
    from ..plan import Plan

#: By noun, such as "people": an amount at each look.
Amounts = dict[str, list[float]]


class Looks:
    #: Its value of `looks_by`, and what its looks are shares of.
    by = "clusters"
    whole = "the final count"
    #: Whether all the clusters start together, so that a look has part of each.
    together = False

    def __init__(self, plan: "Plan") -> None:
        self.plan = plan
        self.shares = plan.look_shares

    def __len__(self) -> int:
        return len(self.shares)

    @classmethod
    def read(cls, looks: Sequence[float], periods: int) -> tuple[float, ...]:
        """The user's increasing numbers, in a trial of so many `periods`."""
        if abs(looks[-1] - 1) > 1e-9:
            hint = " To count whole periods, set `looks_by='periods'`." if looks[-1] == periods else ""
            raise ValueError(
                f"`looks` are fractions of {cls.whole}, so they must end at 1, not {looks[-1]:g}.{hint}"
            )
        return (*looks[:-1], 1.0)

    @property
    def awaits_events(self) -> bool:
        """Whether the looks cannot be placed until a scenario says how many events to expect."""
        return False

    def check(self) -> None:
        """Refuse looks that the trial cannot make."""

    def check_count(self, name: str, clusters: int) -> None:
        if min(np.diff([0, *self.stages(clusters)])) < 1:
            raise ValueError(f"`{name}` is {clusters}, too few for every look to add a cluster. Raise it.")

    def clusters(self, count: int) -> list[int]:
        """Those that each look has."""
        return [round(share * count) for share in self.shares]

    def stages(self, count: int) -> list[int]:
        """The clusters by the end of each stage of their recruitment."""
        return self.clusters(count)

    def recruited(self, count: int) -> Amounts:
        """The plan's totals by each look, if no arm stops."""
        totals = [self.plan.totals(clusters) for clusters in self.clusters(count)]
        return pd.DataFrame(totals).to_dict("list")

    def planned(self, count: int) -> Amounts:
        """What a real trial's data are held against at each look. NaN is an amount that is not known."""
        return {"clusters": [*self.clusters(count)], **self.recruited(count)}

    def timing(self, count: int | None = None) -> Timing | None:
        """What a cluster has given by each look, at this count or in a very large trial."""
        return None

    def dates(self, batch: Batch, count: int) -> Array:
        """For a time to an event, how long people have been followed from the start, by data set and look."""
        assert self.plan.layout.calendar
        return np.full((batch.datasets, len(self)), self.plan.layout.calendar.length)

    def marked(self, batch: Batch, count: int, rng: Generator) -> Batch:
        """With what has happened by each look, drawn once so that a later look holds an earlier one's.

        That is kept among the outcomes, where it follows its people, under names that no formula can have.
        """
        return batch

    def seen(self, batch: Batch, analysis: Analysis, count: int) -> Batch:
        """The data that an analysis has, of a `marked` batch."""
        return batch.where(batch.cluster < self.clusters(count)[analysis.look])

    def length_in_words(self, length: float, names: Names) -> str:
        """A length that its `timing` gives, to follow "over". It is empty if that has no unit."""
        return ""

    def in_words(self, count: int, names: Names) -> list[str]:
        """What each look has, to follow "after"."""
        complete = " with all their periods" if isinstance(self.plan.layout, MultiPeriod) else ""
        return [f"{clusters} {names.units}{complete}" for clusters in self.clusters(count)]

    def __str__(self) -> str:
        return ", ".join(f"{share:.3g}" for share in self.shares)


class Together(Looks):
    together = True
    #: What a look has a share of, in each cluster.
    noun = "people"
    #: The amounts that grow with a look's share. The others are whole from the start.
    growing: tuple[str, ...] = ("people", "visits", "person-time")

    def check(self) -> None:
        plan = self.plan
        in_turn = {"delay": plan.delay, "reallocate": plan.reallocate, "opens": STAGE in plan.layout.roles}
        for name, used in in_turn.items():
            if used:
                raise ValueError(
                    f"With `looks_by={self.by!r}` all the clusters start together, but `{name}` needs "
                    "them to be recruited in turn. Leave it out, or look by 'clusters'."
                )
        self._check_kind()

    def _check_kind(self) -> None:
        """Refuse a trial that this kind of look does not suit."""

    def clusters(self, count: int) -> list[int]:
        return [count] * len(self)

    def stages(self, count: int) -> list[int]:
        return [count]

    def _per_cluster(self, count: int | None) -> Amounts:
        amounts = {}
        for noun, total in self.plan.per_cluster(count).items():
            amounts[noun] = [share * total if noun in self.growing else total for share in self.shares]
        return amounts

    @property
    def _lengths(self) -> tuple[float, ...]:
        """The trial's length at each look, in the unit of its `looks`."""
        return self.shares

    def recruited(self, count: int) -> Amounts:
        return {noun: [count * each for each in own] for noun, own in self._per_cluster(count).items()}

    def timing(self, count: int | None = None) -> Timing:
        amounts = {noun: tuple(own) for noun, own in self._per_cluster(count).items()}
        if self.plan.layout.calendar:
            # These depend on the scenario, so a simulation measures them.
            amounts["events"] = (0.0,) * len(self)
        ratios = tuple(name for name, model in self.plan.models.items() if model.is_ratio)
        return Timing(self.by, amounts, self._lengths, ratios)

    def _reached(self, batch: Batch, analysis: Analysis) -> Array:
        """Each row's look: the analysis's own, or the one at which its arm stopped."""
        if not self.plan.columns.has_arms:
            return np.full(len(batch.copies), analysis.look)
        return self.plan.columns.reached(analysis)[self.plan.first.arm_numbers(batch)]

    def in_words(self, count: int, names: Names) -> list[str]:
        return [
            f"{'all' if share == 1 else f'{percent(share)} of'} the {self.noun} in each of the {names.units}"
            for share in self.shares
        ]

    def __str__(self) -> str:
        return f"after {'; '.join(self.in_words(0, Names()))}"
