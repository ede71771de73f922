"""Fit one data set, as the trial's protocol says."""

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..layouts import PERIOD, PERSON, STAGE, TIME_ON_TREATMENT, Batch, Population
from ..trial import (
    Model,
    Trial,
    check_outcomes,
    check_rows,
    conflicts,
    ranges,
    warn_if_confounded,
    warn_of_conflicts,
)
from .base import Fit
from .choice import choose

CODES = dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0) | dict.fromkeys(
    ["1", "1.0", "true", "t", "yes", "y"], 1
)
#: The columns that a layout makes, and that real data must bring themselves.
MEANINGS = {
    PERIOD: "It numbers the trial's periods from 1.",
    PERSON: "It has a label for each person, the same in all their rows.",
    STAGE: "It is 1 for a cluster that was randomized before any late arm opened, and rises at each opening.",
    TIME_ON_TREATMENT: (
        "It is 0 under control, 1 in a cluster's first period on treatment, 2 in the next, and so on. If "
        "`start` holds that first period, it is `(data['period'] - data['start'] + 1).clip(lower=0)`."
    ),
}


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    """The column of this name or, failing that, the one that differs from it only in case."""
    exact = [at for at, column in enumerate(data.columns) if column == name]
    found = exact or [at for at, label in enumerate(data) if str(label).strip().lower() == name.lower()]
    if not found and name in MEANINGS:
        raise ValueError(
            f"`data` has no column {name!r}, which `formula` uses. {MEANINGS[name]} Add it, or rename "
            f"one of {list(data.columns)}."
        )
    if not found:
        raise ValueError(f"`data` has no column {name!r}. {arguments.suggestion(name, data.columns)}")
    if len(found) > 1:
        raise ValueError(
            f"`data` has several columns that could be {name!r}: {list(data.columns[found])}. Keep one."
        )
    column = data.iloc[:, found[0]]
    if pd.api.types.is_numeric_dtype(column):
        return column
    return column.astype(object).map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)


def _first(column: pd.Series) -> tuple[object, object]:
    """The first row's label and value."""
    return column.index[0], column.iloc[:1].tolist()[0]


def _binary(name: str, column: pd.Series) -> pd.Series:
    coded = column.astype(str).str.lower().map(CODES)
    if coded.isna().any():
        rule = f"Column {name!r} must be coded 0/1, TRUE/FALSE or yes/no"
        values = sorted(column.drop_duplicates().tolist(), key=str)
        if len(values) != 2:
            row, value = _first(column[coded.isna().to_numpy()])
            raise ValueError(f"{rule}, but the row at index {row} has {value!r}. It has {values[:6]}.")
        first, second = values
        raise ValueError(
            f"{rule}, but has {first!r} and {second!r}. Which value means 1? If it is {second!r}, recode "
            f"with `data[{name!r}].map({{{first!r}: 0, {second!r}: 1}})`; if not, swap the 0 and the 1."
        )
    return coded.astype(np.int64)


def _numeric(name: str, column: pd.Series) -> pd.Series:
    # Going by way of text keeps a date from passing for a count of nanoseconds.
    text = column if pd.api.types.is_numeric_dtype(column) else column.astype(str)
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    if numbers.isna().any() and column.astype(str).str.lower().isin(CODES).all():
        return _binary(name, column)
    if not np.isfinite(numbers).all():
        row, value = _first(column[~np.isfinite(numbers.to_numpy())])
        raise ValueError(
            f"Column {name!r} must hold finite numbers, but the row at index {row} has {value!r}."
        )
    return numbers


def _groups(name: str, labels: pd.Series) -> np.ndarray:
    """A number for each label, with a warning of labels that would split one group."""
    spellings = labels.drop_duplicates()
    if len(alike := spellings[spellings.astype(str).str.lower().duplicated(keep=False).to_numpy()]):
        warn(
            f"Column {name!r} has labels that look alike, which count as different groups: "
            f"{sorted(alike.tolist(), key=lambda label: str(label).lower())[:6]}."
        )
    return pd.factorize(labels)[0] + 1


def _warn_of_mixed_clusters(model: Model, labels: pd.Series, frame: pd.DataFrame) -> None:
    if model.treatment not in frame or not model.whole_clusters_treated:
        return
    arms = frame.groupby(model.cluster)[model.treatment].transform("nunique")
    if len(mixed := labels[arms.to_numpy() > 1]):
        warn(
            f"The layout treats whole clusters, but {model.cluster} {_first(mixed)[1]!r} is in both arms of "
            "`data`. If each arm numbers its own clusters, give them distinct labels."
        )


def _is_empty(model: Model, frame: pd.DataFrame) -> np.ndarray:
    """Which rows have no event and no one who could have had one. Those are left out, with a warning."""
    formula = model.formula
    empty = np.zeros(len(frame), dtype=bool)
    if model.family.has_trials:
        empty = formula.trials(frame) == 0
    elif model.exposures and not model.family.normal:
        empty = formula.matrices(frame).offset == -np.inf
    empty = empty & (frame[model.outcome] == 0).to_numpy()
    amount = repr(formula.outline.trials) if model.family.has_trials else "the exposure"
    if empty.all():
        raise ValueError(f"In every row of `data`, {amount} is 0.")
    if empty.any():
        warn(
            f"{empty.sum()} of {len(frame)} rows were left out, since {amount} is 0 in them. The first is at "
            f"index {frame.index[empty][0]}."
        )
    return empty


def _read(model: Model, data: pd.DataFrame) -> Batch:
    arguments.instance("data", data, pd.DataFrame)
    if len(data) > arguments.MAX_ROWS:
        raise ValueError(f"`data` has {len(data):,} rows, above the limit of {arguments.MAX_ROWS:,}.")
    names = [model.cluster, model.outcome, *model.formula.columns]
    frame = pd.concat([_column(data, name) for name in names], axis=1, keys=names)
    complete = frame.dropna()
    if complete.empty:
        empty = "".join(f" Column {name!r} is empty." for name in names if frame[name].isna().all())
        raise ValueError(f"`data` has no row with a value in each of {names}.{empty}")
    if len(complete) < len(frame):
        counts = ", ".join(f"{count} in {name!r}" for name, count in frame.isna().sum().items() if count)
        warn(
            f"{len(frame) - len(complete)} of {len(frame)} rows were left out for missing values ({counts})."
        )
    binary = {model.outcome} if model.family_name == "bernoulli" else set()
    if not model.named_arms:
        binary.add(model.treatment)
    grouping = model.formula.outline.grouping_columns
    columns = {
        name: (_binary if name in binary else _numeric)(name, complete[name]).to_numpy()
        for name in names[1:]
        if name in binary or name not in {*model.formula.levels, *grouping}
    }
    frame = model.formula.conform(complete.assign(**columns))
    filled = ~_is_empty(model, frame)
    labels = complete[filled]
    frame = frame[filled].assign(**{name: _groups(name, labels[name]) for name in grouping})
    frame = model.formula.conform(frame)
    check_rows(model, frame, "`data`", indexed=True)
    check_outcomes(model, frame, frame[model.outcome].to_numpy(float), "`data`", indexed=True)
    _warn_of_mixed_clusters(model, labels[model.cluster], frame)
    batch = Batch.from_frames([frame], model.cluster).with_outcomes([model.outcome])
    _warn_of_what_rests_on_priors(model, batch)
    return batch


def _warn_of_what_rests_on_priors(model: Model, batch: Batch) -> None:
    population = Population.of(batch)
    warn_if_confounded(model.among(population), population, "`data`")
    if not callable(model.engine):
        found = conflicts(model, *ranges(model, batch))
        warn_of_conflicts(found, "The data lie", "pull the result away from them")


def analyze(trial: Trial, data: pd.DataFrame, *, seed: arguments.Seed = None) -> Fit | dict[str, Fit]:
    """Fit one data set with the trial's model, priors and engine.

    Parameters
    ----------
    trial
        The protocol.
    data
        A row for each observation, in any order. Column names may differ from the formula's in case.
        A binary outcome and the treatment may be coded 0/1, TRUE/FALSE, T/F, yes/no or y/n. Named
        arms are read by name, in any case. Any labels will do for clusters and the groups in them. Rows
        with missing values, or with no people or exposure, are left out, with a warning.
    seed
        Fixes the result of an engine that samples.

    Warns
    -----
    UserWarning
        As a simulation does, if the data cannot tell the estimand, or lie far in the tail of a prior.

    Returns
    -------
    Fit
        With ``probability``, ``logit``, ``mean``, ``sd``, ``engine``, ``parameters`` and ``diagnostics``.
        With three or more arms, a dictionary has one for each arm against the control.

    Examples
    --------
    >>> data = ssd.simulate(trial, works, 200, reps=1, seed=1).dataset(0)
    >>> ssd.analyze(trial, data).probability > 0.975
    True
    """
    arguments.instance("trial", trial, Trial)
    batch = _read(trial.plan.first, data)
    engine, reason = choose(trial.plan.first, trial.plan.layout)
    if reason:
        warn(f"Fitting with NUTS, which takes some seconds. The importance engine declines: {reason}.")
    fits = engine.fit_one(batch, np.random.default_rng(arguments.seed(seed)))
    return fits[0] if len(fits) == 1 else dict(zip(trial.plan.columns.arms, fits, strict=True))
