"""The step that gives a look its rows, where looks see part of every cluster.

`timed` draws, once for a data set, what has happened by each look, so that a later look holds all that an
earlier one did. It keeps that among the outcomes, where it follows its people. `at_look` reads it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..boundaries import Analysis
from ..layouts import PERIOD, Batch
from ..trial import Plan
from .follow_up import DATES, as_of, dates_of_looks

#: No formula can name a column so.
FIRST_LOOK = "`first look`"
TRIALS = "`trials`"


def _by_period(batch: Batch, plan: Plan) -> Array:
    """For each outcome, the share of the periods that is over when it is seen."""
    name = plan.periods.name
    if name not in batch.columns:
        raise ValueError(f"Looks by periods need the column {name!r}, so `generate` must return it.")
    period = plan.periods.get_indexer(pd.Index(batch.columns[str(name)]))
    if (period < 0).any():
        raise ValueError(f"Looks by periods need {name!r} to have only the values {plan.periods.tolist()}.")
    return ((period + 0.5) / len(plan.periods)).repeat(batch.copies)


def _by_person(batch: Batch, plan: Plan, rng: Generator) -> Array:
    """For each outcome, the share of its group that comes before its person, in a random order.

    A group is a cohort, or a cluster's people in one period or subcluster and on one arm. Where a look's
    share of a group is no whole number, it is rounded up or down at random.
    """
    parts = [] if plan.follows_people else [PERIOD, "subcluster", plan.first.treatment]
    person = plan.people(batch)
    group = np.zeros(person.max() + 1, dtype=np.int64)
    group[person] = batch.groups(parts, batch.cluster_in_batch).repeat(batch.copies)
    sizes = np.bincount(group)
    places = np.empty(len(group))
    places[np.argsort(group + rng.random(len(group)))] = np.arange(len(group))
    offsets = rng.random(len(sizes)) - (np.cumsum(sizes) - sizes)
    return ((places + offsets[group]) / sizes[group])[person]


def _thinned(batch: Batch, plan: Plan, rng: Generator) -> Batch:
    """With a column of outcomes for each look. Each look's events are a random part of the next one's."""
    looks = np.array(plan.looks)
    binomial = plan.first.family.has_trials
    found = {}
    if binomial:
        batch = batch.one_row_each()
        planned = np.outer(batch.columns[plan.pooled_column], looks)
        trials = np.ceil(planned - rng.random((len(planned), 1))).astype(np.int64)
        found[TRIALS] = trials
    for name, outcome in batch.outcomes.items():
        events = np.tile(np.nan_to_num(outcome).astype(np.int64)[:, None], len(looks))
        for look in reversed(range(len(looks) - 1)):
            later = events[:, look + 1]
            if binomial:
                events[:, look] = rng.hypergeometric(later, trials[:, look + 1] - later, trials[:, look])
            else:
                events[:, look] = rng.binomial(later, looks[look] / looks[look + 1])
        found[name] = np.where(np.isnan(outcome)[:, None], np.nan, events)
    return replace(batch, outcomes=found)


def timed(batch: Batch, plan: Plan, clusters: int, rng: Generator) -> Batch:
    if not len(batch.copies):
        return batch
    if plan.layout.calendar and plan.looks_by != "people":
        dates = dates_of_looks(batch, plan, clusters, plan.layout.calendar.length)
        return replace(batch, outcomes=batch.outcomes | {DATES: dates[batch.dataset.repeat(batch.copies)]})
    if plan.looks_divide_rows:
        return _thinned(batch, plan, rng)
    shares = _by_period(batch, plan) if plan.looks_by == "periods" else _by_person(batch, plan, rng)
    first = np.searchsorted(plan.looks[:-1], shares, side="right")
    return replace(batch, outcomes=batch.outcomes | {FIRST_LOOK: first})


def _reached(batch: Batch, plan: Plan, analysis: Analysis) -> Array:
    """Each row's look: the analysis's own, or the one at which its arm stopped."""
    if len(plan.columns.arms) == 1:
        return np.full(len(batch.copies), analysis.look)
    return plan.columns.reached(analysis)[plan.first.arm_numbers(batch)]


def at_look(batch: Batch, plan: Plan, analysis: Analysis) -> Batch:
    """The data that an analysis has, of a `timed` batch."""
    if not len(batch.copies):
        return batch
    reached = _reached(batch, plan, analysis)
    outcomes = dict(batch.outcomes)
    each = reached.repeat(batch.copies)
    if DATES in outcomes:
        dates = outcomes.pop(DATES)[np.arange(len(each)), each]
        return as_of(replace(batch, outcomes=outcomes), plan, dates)
    if not plan.looks_divide_rows:
        first = outcomes.pop(FIRST_LOOK)
        return replace(batch, outcomes=outcomes).of_people(first <= each)
    outcomes = {name: by_look[np.arange(len(each)), each] for name, by_look in outcomes.items()}
    if TRIALS in outcomes:
        amount = outcomes.pop(TRIALS).astype(float)
    else:
        amount = batch.columns[plan.pooled_column] * np.array(plan.looks)[reached]
    return replace(batch, columns=batch.columns | {plan.pooled_column: amount}, outcomes=outcomes).where(
        amount > 0
    )
