"""The step that follows people in a survival trial: when each enters, and what is known of them by a date."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch, Calendar
from ..trial import Model, Plan

#: Kept among the outcomes, where they follow their people. No formula can name a column so.
ENTRY = "`entry`"
SEEN_UNTIL = "`seen until`"
DATES = "`dates`"


def censored(batch: Batch, models: Iterable[Model], limits: Array) -> Batch:
    """With no one followed beyond their own limit."""
    outcomes = dict(batch.outcomes)
    for model in models:
        time = str(model.formula.outline.time)
        outcomes[model.outcome] = np.where(batch.outcomes[time] > limits, 0, batch.outcomes[model.outcome])
        outcomes[time] = np.minimum(batch.outcomes[time], limits)
    return replace(batch, outcomes=outcomes)


def followed(batch: Batch, models: Iterable[Model], calendar: Calendar, rng: Generator) -> Batch:
    entry = calendar.accrual * rng.random(batch.first_person[-1])
    dates = {ENTRY: entry, SEEN_UNTIL: np.full(len(entry), calendar.length)}
    return censored(replace(batch, outcomes=batch.outcomes | dates), models, calendar.length - entry)


def dates_of_looks(batch: Batch, plan: Plan, clusters: int, length: float) -> Array:
    """By data set and look. Events are the first endpoint's, and a look that lacks them comes at the end."""
    dates = np.tile(np.multiply(plan.looks, length), (batch.datasets, 1))
    if plan.looks_by != "events":
        return dates
    model = plan.first
    happened = batch.outcomes[model.outcome] == 1
    when = np.where(happened, batch.outcomes[ENTRY] + batch.outcomes[str(model.formula.outline.time)], length)
    targets = np.array(plan.events_at_looks(clusters)[:-1])
    for dataset, own in enumerate(np.split(when, batch.first_person[batch.first_row[1:-1]])):
        in_order = np.append(np.sort(own), length)
        # Rounding must not take the look's own event away again.
        dates[dataset, :-1] = in_order[np.minimum(targets - 1, len(own))] * (1 + 1e-12)
    return dates


def as_of(batch: Batch, plan: Plan, dates: Array) -> Batch:
    """What is known by each person's date."""
    limits = dates - batch.outcomes[ENTRY]
    dated = replace(batch, outcomes=batch.outcomes | {SEEN_UNTIL: dates})
    return censored(dated, plan.models.values(), limits).of_people(limits > 0)


def amounts_at_look(batch: Batch, plan: Plan) -> dict[str, float]:
    """A data set's people, events and person-time on average, for the first endpoint; and its date."""
    model = plan.first
    return {
        "people": batch.first_person[-1] / batch.datasets,
        "events": np.nansum(batch.outcomes[model.outcome]) / batch.datasets,
        "person-time": np.nansum(batch.outcomes[str(model.formula.outline.time)]) / batch.datasets,
        "date": batch.outcomes[SEEN_UNTIL][
            batch.first_person[batch.first_row[:-1]].clip(max=batch.first_person[-1] - 1)
        ].mean(),
    }
