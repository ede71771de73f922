"""Simulated trials. The data of a repetition depend on the seed, scenario and count, and on nothing else.

The layout gives the rows, and the `Truth` their outcomes. Then come the `losses`, and what has happened by
each of the looks. An analysis then takes its own rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.random import Generator

from .._common import Array, digest
from ..boundaries import Analysis, Columns
from ..layouts import Batch
from ..trial import Plan, followed
from .candidates import Candidates
from .losses import with_losses
from .scenario import Scenario

#: Expected events come from this many data sets, or from fewer that have this many people.
SAMPLE = 1000
SAMPLE_PEOPLE = 1e6


@dataclass(frozen=True)
class Chunk:
    """Consecutive repetitions, from number `start`."""

    start: int
    batch: Batch
    #: A row for each repetition and a column for each comparison.
    truth: Array
    #: Where arms can stop, the random numbers that pick among `Candidates`, a row for each repetition.
    tosses: Array


class Source:
    """All the repetitions of one trial under one scenario at one count.

    They are drawn in chunks of a fixed size, each from its own stream, so that any repetition can be
    drawn again without the others. `stream` separates runs that would otherwise be the same.
    """

    def __init__(self, plan: Plan, scenario: Scenario, clusters: int, seed: int, stream: str) -> None:
        self.truth = scenario.against(with_expected_events(plan, scenario))
        self.truth.check()
        self.plan = self.truth.plan
        self.clusters = clusters
        self.seed = seed
        columns = self.plan.columns
        #: The analysis at each look, if no arm stops.
        self.unstopped = [each for each in columns.analyses if set(each.history) == {None}]
        arms_stop = columns.analyses != self.unstopped and columns.arms_stop_apart
        self.candidates = (
            Candidates(self.plan, clusters) if arms_stop and not self.plan.looks.together else None
        )
        #: The clusters and rows that are drawn for a repetition.
        self.drawn = len(self.candidates.place) if self.candidates else clusters
        self.rows = self.drawn * plan.layout.rows_per_cluster
        self.size = int(np.clip(2**19 // self.rows, 1, 250))
        # One endpoint has the same data whether or not it is named in a joint scenario.
        first, *others = self.truth.parts.values()
        self.key = int(digest(scenario if others else first, clusters, stream), 16)

    def rng(self, *purpose: int) -> Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(self.key, *purpose)))

    def chunks(self, start: int, stop: int) -> Iterator[Chunk]:
        """The repetitions from `start` up to `stop`."""
        for index in range(start // self.size, math.ceil(stop / self.size)):
            whole = self._draw(index)
            first = max(start - whole.start, 0)
            last = min(stop - whole.start, self.size)
            own = slice(first, last)
            yield Chunk(
                whole.start + first, whole.batch.between(first, last), whole.truth[own], whole.tosses[own]
            )

    def seen(self, chunk: Chunk, analysis: Analysis) -> Batch:
        """The data that an analysis has."""
        batch = chunk.batch
        if self.candidates:
            batch = self.candidates.recruited(batch, chunk.tosses, analysis.history)
        return self.plan.looks.seen(batch, analysis, self.clusters) if len(batch.copies) else batch

    def at_looks(self) -> dict[str, tuple[float, ...]]:
        """For a time to an event, each look's mean "date", first endpoint's "events", and "people"."""
        plan = self.plan
        outcome = plan.times_to_events[0]
        count = min(SAMPLE, SAMPLE_PEOPLE / self.rows)
        chunks = list(map(self._draw, range(math.ceil(count / self.size))))
        dates = np.vstack([plan.looks.dates(chunk.batch, self.clusters) for chunk in chunks])
        events = [
            [np.nansum(self.seen(chunk, each).outcomes[outcome.name]) for each in self.unstopped]
            for chunk in chunks
        ]
        entered = outcome.calendar.entered(dates).mean(axis=0)
        means = {
            "people": entered * plan.looks.recruited(self.clusters)["people"],
            "events": np.mean(events, axis=0) / self.size,
            "date": dates.mean(axis=0),
        }
        return {name: tuple(own.round(3).tolist()) for name, own in means.items()}

    @cached_property
    def columns(self) -> Columns:
        """The plan's, with what a trial of this count has used by each look under this scenario."""
        timing = self.plan.looks.timing(self.clusters)
        if timing and self.plan.times_to_events:
            found = self.at_looks()
            amounts = {noun: tuple(total / self.clusters for total in found[noun]) for noun in timing.amounts}
            timing = replace(timing, amounts=amounts, lengths=found["date"] if timing.lengths else ())
        return replace(self.plan.columns, timing=timing) if timing else self.plan.columns

    # Small blocks read one chunk in turn. It is one for all sources, since a surface has a thousand.
    @lru_cache(maxsize=1)  # noqa: B019
    def _draw(self, index: int) -> Chunk:
        rng = self.rng(0, index)
        plan = self.plan
        batch = plan.draw(self.size, plan.looks.stages(self.clusters), rng)
        tosses = np.empty((self.size, 0))
        if self.candidates:
            batch = self.candidates.offered(batch)
            tosses = rng.random((self.size, self.clusters))
        batch, estimands = self.truth.draw(batch, self.drawn, rng)
        batch = followed(batch, plan, rng)
        if self.truth.conduct.loses:
            batch = with_losses(batch, plan, self.truth.conduct, rng)
        if len(batch.copies):
            batch = plan.looks.marked(batch, self.clusters, rng)
        truth = np.broadcast_to(estimands.reshape(len(estimands), -1), (self.size, len(plan.estimands)))
        return Chunk(index * self.size, batch, truth, tosses)


def with_expected_events(plan: Plan, scenario: Scenario) -> Plan:
    """A plan that looks by events, with their expected number fixed from a scenario, unless it is already."""
    if not plan.looks.awaits_events:
        return plan
    whole = plan.as_generated.without_interim_looks()
    clusters = min(max(100, plan.layout.least_clusters), plan.layout.most_clusters)
    events = Source(whole, scenario, clusters, 0, "events").at_looks()["events"][0]
    return replace(plan, event_chance=max(round(events / plan.totals(clusters)["people"], 4), 1e-4))
