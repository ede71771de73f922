"""Looks at the first periods or people of every cluster, or at a share of each row of totals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._common import Array, Names
from ..._common.words import listed
from ...boundaries import Analysis
from ...layouts import PERIOD, Batch, Longitudinal, Population, Roles
from ..model import Model
from .clusters import Amounts, Together

if TYPE_CHECKING:
    from ..plan import Plan

FIRST_LOOK = "`first look`"
TRIALS = "`trials`"
#: For each arm, at the first look.
FEWEST_PEOPLE = 2


def periods_of(roles: Roles, population: Population) -> pd.Index:
    """The layout's periods or visits in order, under their column's name. A covariate so named will do."""
    if name := roles.clock or Roles.by_name(population.frame).clock:
        return pd.Index(population.frame[name].drop_duplicates().sort_values().tolist(), name=name)
    return pd.Index([])


def _noun(clock: object) -> str:
    return "period" if clock == PERIOD else "visit"


class ByPeriods(Together):
    by = "periods"
    whole = "the periods or visits"

    def __init__(self, plan: "Plan") -> None:
        super().__init__(plan)
        self.periods = periods_of(plan.layout.roles, plan.population())
        self.noun = _noun(self.periods.name)

    @classmethod
    def read(cls, looks: Sequence[float], periods: int) -> tuple[float, ...]:
        if not periods:
            raise ValueError(
                "`looks_by` is 'periods', but the layout has no periods or visits. Use a `MultiPeriod` or "
                "`Longitudinal` layout, or look by 'people' or 'clusters'."
            )
        if any(look % 1 for look in looks) or looks[-1] != periods:
            raise ValueError(
                "With `looks_by='periods'`, `looks` count whole periods or visits from 1, and end at the "
                f"last, which is period {periods}; not {listed(f'{look:g}' for look in looks)}."
            )
        return tuple(map(int, looks))

    @cached_property
    def _lengths(self) -> tuple[int, ...]:
        return tuple(round(share * len(self.periods)) for share in self.shares)

    def _is_within(self, length: int, population: Population) -> Array:
        """Which rows are in the first so many periods."""
        return self.periods.get_indexer(population.frame[self.periods.name]) < length

    def _check_kind(self) -> None:
        population = self.plan.population()
        for model in self.plan.models.values():
            for look, length in enumerate(self._lengths[:-1]):
                early = model.among(population.where(self._is_within(length, population)))
                self._check_early(model, early, f"Look {look + 1} of `looks`, after {self.noun} {length},")

    def _check_early(self, model: Model, early: Model, where: str) -> None:
        for own, final in zip(early.estimands, model.estimands, strict=True):
            if own.confounded and not final.confounded:
                raise ValueError(
                    f"{where} is too early: the data so far cannot estimate the {own} for "
                    f"{model.outcome.name!r}, so a decision would rest on the priors. Look after a later "
                    f"{self.noun}."
                )
        is_seen = np.any(early.coverage.rows, axis=0).tolist()
        for name, prior, seen in zip(model.coefficient_names, model.parameter_priors, is_seen, strict=False):
            if not seen and prior.name in ("Flat", "HalfFlat"):
                raise ValueError(
                    f"{where} has no data on {name!r}, whose prior is flat, so it has no posterior. Give "
                    "that term a proper prior."
                )

    def _per_cluster(self, count: int | None) -> Amounts:
        totals = [self.plan.per_cluster(count, partial(self._is_within, length)) for length in self._lengths]
        return pd.DataFrame(totals).to_dict("list")

    def seen(self, batch: Batch, analysis: Analysis, count: int) -> Batch:
        name = self.periods.name
        if name not in batch.columns:
            raise ValueError(f"Looks by periods need the column {name!r}, so `generate` must return it.")
        period = self.periods.get_indexer(batch.columns[name])
        if (period < 0).any():
            raise ValueError(
                f"Looks by periods need {name!r} to have only the values {self.periods.tolist()}."
            )
        return batch.where(period < np.take(self._lengths, self._reached(batch, analysis)))

    def length_in_words(self, length: float, names: Names) -> str:
        return f"{length:.1f} {self.noun}s"

    def in_words(self, count: int, names: Names) -> list[str]:
        return [f"{self.noun} {length}" for length in self._lengths]


class ByPeople(Together):
    by = "people"
    whole = "each cluster's people"
    _lengths = ()

    def _check_kind(self) -> None:
        layout = self.plan.layout
        if isinstance(layout, Longitudinal) or (layout.rows_per_cluster <= 1 and not layout.calendar):
            raise ValueError(
                "`looks_by` is 'people', which takes a share of every cluster, but here a cluster is one "
                "person. Look by 'clusters' for a share of the people, or by 'periods' for their first "
                "visits."
            )

    def check_count(self, name: str, clusters: int) -> None:
        people = self.recruited(clusters).get("people", [np.inf])[0]
        if people < FEWEST_PEOPLE * len(self.plan.first.labels):
            raise ValueError(
                f"`{name}` is {clusters}, at which look 1 of `looks` has about {people:.2g} people in all, "
                "too few to estimate the effect. Look later, or raise it."
            )

    def marked(self, batch: Batch, count: int, rng: Generator) -> Batch:
        """With each person's first look, by the share of their group that comes before them at random.

        A group is a cohort, or a cluster's people in one period or subcluster and on one arm. Where a look's
        share of a group is no whole number, it is rounded up or down at random.
        """
        layout = self.plan.layout
        parts = [] if layout.follows_people else [*layout.roles.cells, self.plan.first.treatment]
        person = layout.people(batch)
        group = np.zeros(person.max() + 1, dtype=np.int64)
        group[person] = batch.groups(parts, batch.cluster_in_batch).repeat(batch.copies)
        sizes = np.bincount(group)
        places = np.empty(len(group))
        places[np.argsort(group + rng.random(len(group)))] = np.arange(len(group))
        offsets = rng.random(len(sizes)) - (np.cumsum(sizes) - sizes)
        first = np.searchsorted(self.shares[:-1], (places + offsets[group]) / sizes[group], side="right")
        return replace(batch, outcomes=batch.outcomes | {FIRST_LOOK: first[person]})

    def seen(self, batch: Batch, analysis: Analysis, count: int) -> Batch:
        reached = self._reached(batch, analysis).repeat(batch.copies)
        return batch.of_people(batch.outcomes[FIRST_LOOK] <= reached)


def thinned(outcome: Array, before: Array, after: Array, rng: Generator, *, are_trials: bool) -> Array:
    """The events that are left when a row's trials or exposure fall, at random, from `before` to `after`."""
    events = np.nan_to_num(outcome).astype(np.int64)
    left = (
        rng.hypergeometric(events, before - events, after)
        if are_trials
        else rng.binomial(events, after / before)
    )
    return np.where(np.isnan(outcome), np.nan, left)


class Thinned(Together):
    """A look has a share of each row's trials or exposure, and a random part of the next look's events."""

    def marked(self, batch: Batch, count: int, rng: Generator) -> Batch:
        """With a column of outcomes for each look."""
        are_trials = self.plan.first.family.has_trials
        amounts = np.array(self.shares)
        found = {}
        if are_trials:
            batch = batch.one_row_each()
            planned = np.outer(amounts, batch.columns[self.plan.pooled_column])
            amounts = np.ceil(planned - rng.random(len(batch.copies))).astype(np.int64)
            found[TRIALS] = amounts.T
        for name, outcome in batch.outcomes.items():
            backward = [outcome]
            for later, earlier in pairwise(amounts[::-1]):
                backward.append(thinned(backward[-1], later, earlier, rng, are_trials=are_trials))
            found[name] = np.column_stack(backward[::-1])
        return replace(batch, outcomes=found)

    def seen(self, batch: Batch, analysis: Analysis, count: int) -> Batch:
        reached = self._reached(batch, analysis)
        each = reached.repeat(batch.copies)
        outcomes = {name: by_look[np.arange(len(each)), each] for name, by_look in batch.outcomes.items()}
        column = self.plan.pooled_column
        if TRIALS in outcomes:
            amount = outcomes.pop(TRIALS).astype(float)
        else:
            amount = batch.columns[column] * np.array(self.shares)[reached]
        return replace(batch, columns=batch.columns | {column: amount}, outcomes=outcomes).where(amount > 0)


class ByPooledPeople(Thinned, ByPeople):
    def _check_kind(self) -> None:
        self.plan.require_pooled_column(
            f"With `looks_by='people'`, a look takes a share of {self.plan.pooled_by}"
        )


class ByExposure(Thinned):
    by = "time"
    whole = "the exposure or the trial's length"
    noun = "person-time"
    #: Everyone is there from the start.
    growing = ("person-time",)

    def _check_kind(self) -> None:
        layout = self.plan.layout
        if layout.follows_people or PERIOD in layout.roles:
            raise ValueError(
                f"`looks_by` is 'time', but this layout's time runs in {_noun(layout.roles.clock)}s. Use "
                "`looks_by='periods'`."
            )
        for model in self.plan.models.values():
            if not (model.family.is_count and model.exposures):
                raise ValueError(
                    f"`looks_by` is 'time', which takes a share of the exposure, but {model.outcome.name!r} "
                    "is no count with a term such as `offset(log(person_time))`. Look by 'people' or "
                    "'clusters'."
                )
        self.plan.require_pooled_column("With `looks_by='time'`, a look takes a share of the exposure")
