"""The step from outcomes to the rows of a simpler likelihood: Poisson for times, and binomial for categories.

With thresholds t and a predictor x, the chance of category k is a difference of two logistic functions. That
equals expit(x - t[k-1]) · expit(t[k] - x) · (1 - exp(t[k-1] - t[k])): a success at the threshold below, a
failure at the one above, and a factor that depends on the gap between them alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common import Array
from ..layouts import Batch
from .formula import Matrices
from .model import Model
from .survival import PIECE

EXPOSURE = "time_at_risk"


class Split(NamedTuple):
    matrices: Matrices
    totals: Array
    sizes: Array
    #: The row that each one is a part of. These are in order.
    row: Array


def _by_row(values: Array, owner: Array) -> Array:
    return np.column_stack([np.bincount(owner, column) for column in values.T])


def cut_counts(model: Model, categories: Array) -> Array:
    """The outcomes in each category."""
    return np.bincount(categories.astype(np.intp) - 1, minlength=model.layers + 1)


def split(model: Model, batch: Batch, stacked: Matrices, owner: Array) -> Split:
    """`stacked` has the matrices of some distinct rows, and `owner` gives each outcome's row."""
    outcomes = batch.outcomes[model.outcome]
    if model.pieces:
        times = batch.outcomes[str(model.formula.outline.time)]
        totals = _by_row(model.pieces.events(times, outcomes), owner)
        # A data set that failed keeps its rows.
        amounts = _by_row(model.pieces.durations(np.nan_to_num(times)), owner)
    else:
        counts = _by_row(np.nan_to_num(outcomes, nan=1)[:, None] == np.arange(1, model.layers + 2), owner)
        totals = counts[:, 1:]
        amounts = counts[:, :-1] + totals
    row, layer = np.nonzero(amounts)
    matrices = stacked[layer * len(amounts) + row]
    if not model.pieces:
        return Split(matrices, totals[row, layer], amounts[row, layer], row)
    offset = matrices.offset + np.log(amounts[row, layer])
    return Split(replace(matrices, offset=offset), totals[row, layer], np.ones(len(row)), row)


def poisson_frame(model: Model, people: pd.DataFrame) -> pd.DataFrame:
    """The events and the `EXPOSURE` in each piece, of the people who are alike to the model."""
    assert model.pieces is not None
    times = people[model.formula.outline.time].to_numpy(float)
    keys = [model.cluster, *model.formula.data_columns, *([PIECE] if model.pieces.cuts else [])]
    rows = model.stacked(people)[keys]
    rows[model.outcome] = model.pieces.events(times, people[model.outcome].to_numpy(np.int64)).T.ravel()
    rows[EXPOSURE] = model.pieces.durations(times).T.ravel()
    return rows[rows[EXPOSURE] > 0].groupby(keys, observed=True, as_index=False).sum()
