"""Simulated trials. The data of a repetition depend on the seed, scenario and count, and on nothing else.

The layout gives the rows. The steps that follow are each in their own file: who gets the treatment
(`receipt`), the `outcomes` or a user's function for them (`asking`), the `losses`, and what has happened by
each of the `looks`. An analysis then takes its own rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, digest
from ..boundaries import Analysis, Columns
from ..layouts import Batch
from ..trial import Plan
from .asking import ask
from .candidates import Candidates
from .follow_up import amounts_at_look, followed
from .looks import at_look, timed
from .losses import with_losses
from .outcomes import draw_outcomes
from .receipt import receipt
from .scenario import FromFunction, Joint, Scenario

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
        scenario.check_conduct(plan)
        plan = with_expected_events(plan, scenario)
        self.plan = plan
        self.scenario = scenario
        self.clusters = clusters
        self.seed = seed
        self.models = list(plan.models.values())
        self.stages = plan.stages(clusters)
        arms_stop = len(plan.columns.analyses) > len(plan.looks)
        self.candidates = Candidates(plan, clusters) if arms_stop and not plan.timed else None
        #: The clusters that are drawn for a repetition.
        self.drawn = len(self.candidates) if self.candidates else clusters
        self.size = int(np.clip(2**19 // (self.drawn * plan.layout.rows_per_cluster), 1, 250))
        single = isinstance(scenario, Joint) and len(scenario.order) == 1
        self.key = int(digest(scenario.by_endpoint(plan)[0] if single else scenario, clusters, stream), 16)
        self.mixing = np.eye(len(self.models))
        if isinstance(scenario, Joint):
            self._read_correlation(scenario)
        self.fixed_truth = scenario.true_estimands(plan) if scenario.fixed else None
        self.fixed_values = None
        if scenario.fixed and not isinstance(scenario, FromFunction):
            self.fixed_values = scenario.typical(plan)

    def _read_correlation(self, scenario: Joint) -> None:
        scenario.by_endpoint(self.plan)
        names = [name for model in self.models for name in model.formula.outline.outcomes]
        if len({*names}) < len(names):
            raise ValueError(
                "`Scenario.joint` needs each endpoint's formula to name a different outcome column."
            )
        order = [scenario.order.index(name) for name in self.plan.models]
        matrix = scenario.correlation[np.ix_(order, order)]
        # The small ridge admits a correlation of exactly 1.
        self.mixing = np.linalg.cholesky(matrix + 1e-12 * np.eye(len(order))) if len(order) > 1 else matrix
        for (name, model), row in zip(self.plan.models.items(), matrix, strict=True):
            terms = [term.name for term in model.formula.random]
            if np.count_nonzero(row) > 1 and f"1|{model.cluster}" not in terms:
                raise ValueError(f"`correlation` ties random intercepts together, but {name!r} has none.")

    def rng(self, *purpose: int) -> Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(self.key, *purpose)))

    def chunks(self, start: int, stop: int) -> Iterator[Chunk]:
        """The repetitions from `start` up to `stop`."""
        for index in range(start // self.size, -(-stop // self.size)):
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
        if self.plan.timed:
            return at_look(batch, self.plan, analysis)
        if self.candidates:
            batch = self.candidates.recruited(batch, chunk.tosses, analysis.history)
        return batch.where(batch.cluster < self.stages[analysis.look])

    def at_looks(self) -> dict[str, tuple[float, ...]]:
        """For a time to an event, the average of `amounts_at_look` at each look, if no arm stops."""
        unstopped = [each for each in self.plan.columns.analyses if set(each.history) == {None}]
        count = min(SAMPLE, SAMPLE_PEOPLE / (self.drawn * self.plan.layout.rows_per_cluster))
        chunks = map(self._draw, range(math.ceil(count / self.size)))
        rows = [
            {"look": each.look, **amounts_at_look(self.seen(chunk, each), self.plan)}
            for chunk in chunks
            for each in unstopped
        ]
        means = pd.DataFrame(rows).groupby("look").mean().round(3)
        return {str(name): tuple(column.tolist()) for name, column in means.items()}

    @cached_property
    def columns(self) -> Columns:
        """The plan's, with what a trial has used by each look where that depends on the scenario."""
        columns = self.plan.columns
        if columns.timing is None or not self.plan.layout.calendar:
            return columns
        found = self.at_looks()
        amounts = {
            noun: tuple(total / self.clusters for total in found[noun]) for noun in columns.timing.amounts
        }
        lengths = found["date"] if columns.timing.lengths else ()
        return replace(columns, timing=replace(columns.timing, amounts=amounts, lengths=lengths))

    # Small blocks read one chunk in turn. It is one for all sources, since a surface has a thousand.
    @lru_cache(maxsize=1)  # noqa: B019
    def _draw(self, index: int) -> Chunk:
        rng = self.rng(0, index)
        first = self.plan.first
        conduct = self.scenario.conduct
        batch = self.plan.layout.draw(self.size, self.stages, rng, first.cluster, first.treatment)
        tosses = np.empty((self.size, 0))
        if self.candidates:
            batch = self.candidates.offered(batch)
            tosses = rng.random((self.size, self.clusters))
        truth = np.empty((self.size, len(self.plan.comparisons)))
        if self.fixed_truth is not None:
            truth[:] = self.fixed_truth
        if isinstance(self.scenario, FromFunction):
            batch = self._conform(ask(batch, self.models, self.scenario.generate, self.drawn, rng))
        else:
            batch = self._with_outcomes(self._conform(batch), truth, rng)
        if calendar := self.plan.layout.calendar:
            batch = followed(batch, self.models, calendar, rng)
        if conduct.loses:
            batch = with_losses(batch, self.plan, conduct, rng)
        if self.plan.timed:
            batch = timed(batch, self.plan, self.clusters, rng)
        return Chunk(index * self.size, batch, truth, tosses)

    def _with_outcomes(self, batch: Batch, truth: Array, rng: Generator) -> Batch:
        """Under a design prior, this also fills in each repetition's `truth`."""
        conduct = self.scenario.conduct
        got = receipt(batch, self.plan, conduct, rng) if conduct.dilutes else None
        intercepts = self.mixing @ rng.standard_normal((len(self.models), self.size * self.drawn))
        parts = self.scenario.by_endpoint(self.plan)
        outcomes = {}
        for column, model in enumerate(self.models):
            if self.fixed_values is not None:
                parameters = model.split(self.fixed_values[column])
            else:
                parameters = model.split(parts[column].draw(model, self.size, rng))
                truth[:, column :: len(self.models)] = self.scenario.truths(model, parameters)
            own = intercepts[column].reshape(self.size, self.drawn)
            drawn = draw_outcomes(batch, model, parameters, own, got, rng)
            if time := model.formula.outline.time:
                outcomes[time] = parts[column].retimed(model, drawn)
                drawn = np.where(np.isnan(drawn), np.nan, 1)
            outcomes[model.outcome] = drawn
        columns = {name: column for name, column in batch.columns.items() if name not in outcomes}
        return replace(batch, columns=columns, outcomes=outcomes)

    def _conform(self, batch: Batch) -> Batch:
        for formula in (model.formula for model in self.models if model.formula.levels):
            frame = formula.conform(batch.frame)
            categories = {name: frame[name].array for name in formula.levels}
            batch = replace(batch, columns=batch.columns | categories)
        return batch


def with_expected_events(plan: Plan, scenario: Scenario) -> Plan:
    """A plan that looks by events, with their expected number fixed from a scenario, unless it is already."""
    if plan.looks_by != "events" or plan.event_chance is not None:
        return plan
    whole = replace(plan.truth, looks=(1.0,), looks_by="clusters")
    clusters = min(max(100, plan.layout.least_clusters), plan.layout.most_clusters)
    events = Source(whole, scenario, clusters, 0, "events").at_looks()["events"][0]
    return replace(plan, event_chance=max(round(events / plan.layout.participants(clusters), 4), 1e-4))
