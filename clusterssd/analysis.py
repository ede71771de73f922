"""Fit one data set, as the trial's protocol says."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from . import checks, engines
from .batch import Batch
from .engines.base import Fit
from .model import Model
from .trial import Trial

CODES = {"0": 0, "0.0": 0, "false": 0, "no": 0, "1": 1, "1.0": 1, "true": 1, "yes": 1}


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    """The column of this name or, failing that, the one that differs from it only in case."""
    exact = [at for at, column in enumerate(data.columns) if column == name]
    found = exact or [
        at for at, column in enumerate(data.columns) if str(column).strip().lower() == name.lower()
    ]
    if not found:
        raise ValueError(f"`data` has no column {name!r}. {checks.suggestion(name, data.columns)}")
    if len(found) > 1:
        raise ValueError(
            f"`data` has several columns that could be {name!r}: {list(data.columns[found])}. Keep one."
        )
    column = data.iloc[:, found[0]]
    if pd.api.types.is_numeric_dtype(column):
        return column
    return column.astype(object).map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)


def _binary(name: str, column: pd.Series) -> pd.Series:
    coded = column.astype(str).str.lower().map(CODES)
    if coded.isna().any():
        values = sorted(column.drop_duplicates().tolist(), key=str)
        raise ValueError(
            f"Column {name!r} must be coded 0/1, TRUE/FALSE or yes/no, but has {values[:6]}. Which value means 1? "
            f"Recode it first, as in `data[{name!r}].map({{{values[0]!r}: 0, {values[-1]!r}: 1}})`."
        )
    return coded.astype(np.int64)


def _numeric(name: str, column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if numbers.isna().any() and column.astype(str).str.lower().isin(CODES).all():
        return _binary(name, column)
    if not np.isfinite(numbers).all():
        row = int(np.argmin(np.isfinite(numbers)))
        raise ValueError(
            f"Column {name!r} must hold finite numbers, as in the trial's layout, but row {column.index[row]} "
            f"has {column.iloc[row]!r}."
        )
    return numbers


def _read(model: Model, data: pd.DataFrame) -> Batch:
    checks.instance("data", data, pd.DataFrame)
    if len(data) > checks.MAX_ROWS:
        raise ValueError(f"`data` has {len(data):,} rows, above the limit of {checks.MAX_ROWS:,}.")
    names = [model.cluster, model.outcome, *model.formula.columns]
    frame = pd.concat([_column(data, name) for name in names], axis=1, keys=names)
    complete = frame.dropna()
    if complete.empty:
        raise ValueError(f"`data` has no row with a value in each of {names}.")
    if len(complete) < len(frame):
        counts = ", ".join(f"{count} in {name!r}" for name, count in frame.isna().sum().items() if count)
        checks.warn(
            f"{len(frame) - len(complete)} of {len(frame)} rows were left out for missing values ({counts})."
        )
    binary = {model.treatment, *([model.outcome] if model.family_name == "bernoulli" else [])}
    columns = {
        name: (_binary if name in binary else _numeric)(name, complete[name])
        for name in names[1:]
        if name in binary or name not in model.formula.levels
    }
    clusters = pd.factorize(complete[model.cluster])[0] + 1
    frame = model.formula.conform(complete.assign(**columns, **{model.cluster: clusters}))
    model.check_rows(frame, "`data`")
    if model.treatment in frame and frame[model.treatment].nunique() == 1:
        checks.warn(
            f"`data` has only one arm in {model.treatment!r}, so the effect rests on its prior alone."
        )
    batch = Batch.from_frames([frame], model.cluster)
    predictors = dict(batch.columns)
    batch = replace(
        batch, outcomes={model.outcome: predictors.pop(model.outcome).astype(float)}, columns=predictors
    )
    model.check_outcomes(batch, "`data`")
    return batch


def analyze(trial: Trial, data: pd.DataFrame, *, seed: Any = None) -> Fit:
    """Fit one data set with the trial's model, priors and engine.

    Parameters
    ----------
    trial
        The protocol.
    data
        A row for each observation, in any order. Column names may differ from the formula's in case.
        A binary outcome and the treatment may be coded 0/1, TRUE/FALSE or yes/no. Rows with missing
        values are left out, with a warning.
    seed
        Fixes the result of an engine that samples.

    Returns
    -------
    Fit
        With ``probability``, ``logit``, ``mean``, ``sd``, ``engine``, ``parameters`` and ``diagnostics``.
    """
    checks.instance("trial", trial, Trial)
    batch, (engine, reason) = _read(trial._model, data), engines.choose(trial)
    if engine.name == "bambi" and reason:
        checks.warn(f"Fitting with NUTS, which takes some seconds. The importance engine declines: {reason}.")
    return engine.fit_one(batch, np.random.default_rng(checks.seed(seed)))
