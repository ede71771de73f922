"""What a trial's arms and periods each add to its model, and so what a data set without some can tell."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._common import Array
from ..layouts import Batch


def are_told(sums: Array, rows: Array) -> Array:
    """Whether data bear on each of these sums of coefficients: it must combine `rows` that occur."""
    scales = np.linalg.norm(rows, axis=0)
    scales[scales == 0] = 1
    span = (rows / scales).T
    wanted = (sums / scales).T
    unseen = wanted - span @ np.linalg.lstsq(span, wanted, rcond=1e-10)[0]
    return np.linalg.norm(unseen, axis=0) <= 1e-6 * np.linalg.norm(wanted, axis=0)


class Coverage:
    """A *cell* is a combination of the `levels` of some columns, such as an arm in a period."""

    def __init__(self, levels: Mapping[str, Sequence[Hashable]], frame: pd.DataFrame, fixed: Array) -> None:
        self.levels = {name: pd.Index(own) for name, own in levels.items()}
        rows_in = frame.groupby(self._cells(frame)).indices
        self.cells = pd.Index(rows_in)
        spans = [np.linalg.qr(fixed[rows], mode="r") for rows in rows_in.values()]
        #: A few rows for each cell, with the same span as its rows of the `fixed` effects' matrix.
        self.rows = np.vstack(spans)
        self._rows_per_cell = list(map(len, spans))

    def _cells(self, frame: pd.DataFrame) -> Array:
        cells = np.zeros(len(frame), np.int64)
        for name, levels in self.levels.items():
            cells = cells * (len(levels) + 1) + levels.get_indexer(pd.Index(frame[name])) + 1
        return cells

    def lacking(self, batch: Batch, sums: Sequence[Array]) -> Array:
        """By data set and sum of coefficients: whether a whole trial tells it, and this data set cannot."""
        lacks = np.zeros((batch.datasets, len(sums)), dtype=bool)
        places = self.cells.get_indexer(self._cells(batch.frame))
        present = np.zeros((batch.datasets, len(self.cells)), dtype=bool)
        present[batch.dataset, places] = True
        # A user's function may make rows that the layout has not, and nothing is known of those.
        present[batch.dataset[places < 0]] = True
        partial = present.any(axis=1) & ~present.all(axis=1)
        if not partial.any():
            return lacks
        weights = np.array(sums)
        for pattern in np.unique(present[partial], axis=0):
            rows = self.rows[pattern.repeat(self._rows_per_cell)]
            lacks[(present == pattern).all(axis=1)] = ~are_told(weights, rows)
        return lacks & are_told(weights, self.rows)
