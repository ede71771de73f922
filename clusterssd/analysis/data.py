"""A user's data as the rows that the engines fit, with an account of how they were read."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._common import Array, arguments, noted_warnings, warn
from ..layouts import PERIOD, TIME_ON_TREATMENT, Batch, Population
from ..posterior import UNKNOWN, Observed
from ..reading.meanings import Reading, Vocabulary, read_by, translated, warn_if_alike
from ..trial import (
    Model,
    Plan,
    Trial,
    check_rows,
    check_terms,
    conflicts,
    ranges,
    warn_if_confounded,
    warn_of_conflicts,
)
from .columns import column_of, matching, read_predictor
from .doubts import against_roster, warn_of_departures, warn_of_repeats


def _selected(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return pd.concat([column_of(data, name) for name in names], axis=1)


def _gaps(given: pd.DataFrame) -> pd.Series:
    """For each row that lacks a value, the first column in which it does."""
    gaps = given.isna()
    incomplete = gaps.any(axis=1)
    if incomplete.all():
        blank = "".join(f" Column {name!r} is empty." for name in given if gaps[name].all())
        raise ValueError(f"`data` has no row with a value in each of {list(given)}.{blank}")
    if incomplete.any():
        counts = ", ".join(f"{count} in {name!r}" for name, count in gaps.sum().items() if count)
        warn(f"{incomplete.sum()} of {len(given)} rows were left out for missing values ({counts}).")
    return gaps.idxmax(axis=1).where(incomplete)


def _is_empty(model: Model, frame: pd.DataFrame) -> Array:
    """Which rows have no event and no one who could have had one. Those are left out, with a warning."""
    no_event = (frame[model.outcome.name].to_numpy() == 0) & (not model.family.is_continuous)
    empty = no_event & (model.amounts(frame) == 0)
    amount = "the exposure" if model.exposures else repr(model.outline.trials)
    if empty.all():
        raise ValueError(f"In every row of `data`, {amount} is 0.")
    if empty.any():
        warn(
            f"{empty.sum()} of {len(frame)} rows were left out, since {amount} is 0 in them. The first is at "
            f"index {frame.index[empty][0]}."
        )
    return empty


def _labels(column: pd.Series) -> Array:
    """The distinct labels, all of one type so that they sort."""
    labels = column.astype(object).drop_duplicates().infer_objects()
    if is_numeric_dtype(labels):
        return np.array(labels.tolist())
    texts = labels.astype(str)
    return (texts if texts.is_unique else labels.map(repr)).to_numpy()


def _numbered(frame: pd.DataFrame, cluster: str, groups: list[str]) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The frame with its `groups` numbered from 1, and the labels that those numbers stand for."""
    numbers = {name: pd.factorize(frame[name])[0] + 1 for name in groups}
    labels = {cluster: _labels(frame[cluster])}
    for name in {*groups} - {cluster}:
        within = pd.Series(numbers[name]).groupby(numbers[cluster]).rank(method="dense").to_numpy(np.int64)
        if within.max() == numbers[name].max():
            labels[name] = _labels(frame[name])
        else:
            # Bambi has an effect for every label in every cluster, so they must not run through the trial.
            numbers[name] = within
    return frame.assign(**numbers), labels


def _records(model: Model, given: pd.DataFrame, arms: Vocabulary) -> pd.DataFrame:
    """What `Observed.records` says of every row, as far as it can be read."""
    numbers = given.astype(object).apply(pd.to_numeric, errors="coerce")
    names = model.arm_names
    if model.treatment in given:
        arm = translated(given[model.treatment], arms)
    elif TIME_ON_TREATMENT in model.treatment_columns.intersection(given):
        arm = np.sign(numbers[TIME_ON_TREATMENT]).clip(0)
    else:
        names = ("all",)
        arm = pd.Series(0, given.index)
    records = given.filter(model.roles.person).assign(
        cluster=given[model.cluster],
        arm=pd.Categorical.from_codes(arm.fillna(len(names)).astype(int), [*names, UNKNOWN], ordered=True),
        size=model.outline.trials_in(numbers),
    )
    return records.reset_index(drop=True)


def read(trial: Trial, data: pd.DataFrame) -> tuple[Plan, Observed]:
    """The trial with the data's own levels, and the rows."""
    arguments.instance("data", data, pd.DataFrame)
    if len(data) > arguments.MAX_ROWS:
        raise ValueError(f"`data` has {len(data):,} rows, above the limit of {arguments.MAX_ROWS:,}.")
    draft = trial.draft
    cluster = draft.cluster
    treatment = trial.treatment
    outline = draft.outcome.outline
    predictors = sorted(outline.columns - {cluster, *draft.outcome.derived})
    groups = [cluster, *sorted(outline.grouping_columns - {cluster, PERIOD})]
    given = _selected(data, [cluster, *draft.outcome.columns, *predictors])
    reasons = _gaps(given).to_numpy(object, copy=True)
    complete = given.dropna()

    with noted_warnings() as cautions:
        outcome, readings = draft.outcome.read(complete)
        layout = draft.layout
        arms: Vocabulary = {}
        if treatment in given:
            layout = layout.having(given[treatment])
            arms = layout.treatments.vocabulary_of(complete[treatment])
            numbers, text = read_by(complete[treatment], arms, layout.treatments.meanings)
            readings[treatment] = Reading(layout.treatments.column(np.asarray(numbers)), text)
        for name in predictors:
            if name not in (treatment, *groups):
                readings[name] = read_predictor(draft, complete[name])
        readings[cluster] = Reading(complete[cluster], against_roster(draft, given[cluster]))
        frame = complete.assign(**{name: reading.values for name, reading in readings.items()})
        for name in groups:
            warn_if_alike(frame[name])
        warn_of_departures(draft, treatment, frame)
        visit = layout.visit_columns
        can_tell = visit and all(len(matching(data, name)) == 1 for name in visit)
        warn_of_repeats(
            frame, outcome.name, _selected(data, [cluster, *visit]) if can_tell else pd.DataFrame()
        )

    # Rows that cannot be fitted are named below.
    with np.errstate(all="ignore"):
        plan = trial.plan_of(layout, _numbered(frame, cluster, groups)[0])
        model = plan.first
        empty = _is_empty(model, model.formula.conform(frame))
    reasons[np.flatnonzero(pd.isna(reasons))[empty]] = ""
    kept, labels = _numbered(frame[~empty], cluster, groups)
    with noted_warnings() as of_the_model:
        batch = _checked(model, model.formula.conform(kept), is_new=bool(draft.lack))
    records = _records(model, given, arms).assign(reason=reasons)
    texts = {name: reading.text for name, reading in readings.items() if reading.text}
    return plan, Observed(batch, labels, outcome, records, texts, cautions + of_the_model)


def _checked(model: Model, frame: pd.DataFrame, *, is_new: bool) -> Batch:
    """A model `is_new` if no layout has had it checked."""
    outcome = model.outcome
    check_rows(model, frame, "`data`", indexed=True)
    outcome.check(frame, "`data`", indexed=True)
    outcome.warn_of_unseen("`data`", frame)
    batch = Batch.from_frames([frame], model.cluster).with_outcomes(outcome.columns)
    population = Population.of(batch)
    own = model.among(population)
    if is_new:
        check_terms(own, frame)
    warn_if_confounded(own, population, "`data`")
    if not model.has_own_engine:
        found = conflicts(model, *ranges(model, batch))
        warn_of_conflicts(found, "The data lie", "pull the result away from them")
    return batch
