"""A survival trial's calendar: when each person enters, and what is known of them at a look's date."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from ..._common import Array, Names
from ..._common.words import counted, number, percent, rounded
from ...boundaries import Analysis
from ...layouts import Batch
from .clusters import Amounts, Together

if TYPE_CHECKING:
    from ..plan import Plan

ENTRY = "`entry`"
DATES = "`dates`"


def censored(batch: Batch, plan: "Plan", limits: Array) -> Batch:
    """With no one followed beyond their own limit."""
    outcomes = dict(batch.outcomes)
    for outcome in plan.times_to_events:
        times = batch.outcomes[outcome.time]
        outcomes[outcome.time] = np.minimum(times, limits)
        outcomes[outcome.name] = np.where(times > limits, 0, batch.outcomes[outcome.name])
    return replace(batch, outcomes=outcomes)


def followed(batch: Batch, plan: "Plan", rng: Generator) -> Batch:
    """With each person's date of entry, and censored at the trial's end, if it has a calendar."""
    if not (calendar := plan.layout.calendar):
        return batch
    entry = calendar.accrual * rng.random(batch.first_person[-1])
    return censored(replace(batch, outcomes=batch.outcomes | {ENTRY: entry}), plan, calendar.length - entry)


class ByDate(Together):
    by = "time"
    #: A look counts everyone who will enter. How many have by then follows from its `dates`.
    growing = ()

    @property
    def _length(self) -> float:
        return self.plan.times_to_events[0].calendar.length

    def _check_kind(self) -> None:
        date = self.shares[0] * self._length
        for outcome in self.plan.times_to_events:
            if piece := outcome.unseen_piece(date):
                raise ValueError(
                    f"Look 1 of `looks`, at time {date:g}, is too early: the {outcome.estimand} needs the "
                    f"hazard in piece {piece}, which no one has reached, so a decision would rest on the "
                    "priors. Look later."
                )

    def planned(self, count: int) -> Amounts:
        found = super().planned(count)
        entered = self.plan.times_to_events[0].calendar.entered(np.multiply(self.shares, self._length))
        return found | {"people": (entered * found["people"]).tolist()}

    def dates(self, batch: Batch, count: int) -> Array:
        return np.tile(np.multiply(self.shares, self._length), (batch.datasets, 1))

    def marked(self, batch: Batch, count: int, rng: Generator) -> Batch:
        dates = self.dates(batch, count)[batch.dataset.repeat(batch.copies)]
        return replace(batch, outcomes=batch.outcomes | {DATES: dates})

    def seen(self, batch: Batch, analysis: Analysis, count: int) -> Batch:
        outcomes = dict(batch.outcomes)
        reached = self._reached(batch, analysis).repeat(batch.copies)
        limits = outcomes.pop(DATES)[np.arange(len(reached)), reached] - outcomes[ENTRY]
        return censored(replace(batch, outcomes=outcomes), self.plan, limits).of_people(limits > 0)

    def length_in_words(self, length: float, names: Names) -> str:
        return names.duration(rounded(length))

    def in_words(self, count: int, names: Names) -> list[str]:
        return [names.moment(number(share * self._length)) for share in self.shares]


class ByEvents(ByDate):
    """Events are the first endpoint's. The last look, and one that lacks its events, come at the end."""

    by = "events"
    whole = "the expected events"

    @property
    def awaits_events(self) -> bool:
        return self.plan.event_chance is None

    def _check_kind(self) -> None:
        if not self.plan.times_to_events:
            raise ValueError(
                "`looks_by` is 'events', which needs their dates, so `family` must be 'hazard'. Look by "
                "'people', or for a count by 'time'."
            )

    def _events(self, count: int) -> list[int]:
        """At each look but the last."""
        assert self.plan.event_chance is not None
        expected = self.plan.event_chance * self.plan.totals(count)["people"]
        return [max(round(share * expected), 1) for share in self.shares[:-1]]

    def planned(self, count: int) -> Amounts:
        """How many have entered by an early look depends on when its events come."""
        found = super().planned(count)
        people = [np.nan] * (len(self) - 1) + found["people"][-1:]
        return found | {"people": people, "events": [*self._events(count), np.nan]}

    def dates(self, batch: Batch, count: int) -> Array:
        dates = super().dates(batch, count)
        outcome = self.plan.times_to_events[0]
        happened = batch.outcomes[outcome.name] == 1
        when = np.where(happened, batch.outcomes[ENTRY] + batch.outcomes[outcome.time], self._length)
        targets = np.array(self._events(count))
        for dataset, own in enumerate(np.split(when, batch.first_person[batch.first_row[1:-1]])):
            in_order = np.append(np.sort(own), self._length)
            # Rounding must not take the look's own event away again.
            dates[dataset, :-1] = in_order[np.minimum(targets - 1, len(own))] * (1 + 1e-12)
        return dates

    def in_words(self, count: int, names: Names) -> list[str]:
        early = [f"{percent(share)} of the expected events" for share in self.shares[:-1]]
        if count and self.plan.event_chance:
            early = [counted(f"{events:,}", "events") for events in self._events(count)]
        return [*early, super().in_words(count, names)[-1]]
