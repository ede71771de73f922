"""What the report of an analysis words and draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from .._common import Array
from ..engines import Draws, Fit
from ..trial import Model


@dataclass(frozen=True, kw_only=True)
class Results:
    model: Model
    #: One for each of the model's comparisons, and the place of the one that the report is about.
    fits: Sequence[Fit]
    place: int
    draws: Draws
    #: Draws of the ICC and its kin, and the name of the arm that they are for.
    clustering: Mapping[str, Array]
    clustered_arm: str
    #: Counts and outcomes by arm. The last row is for all, and the first column counts clusters.
    arms: pd.DataFrame
    #: Each `cluster`'s `mean` outcome and its `amount`, by `arm`, and by any `period` or `time`.
    clusters: pd.DataFrame
    #: Numbers of rows, by reason and arm.
    left_out: pd.DataFrame
    #: The clusters of which every row was left out.
    lost_clusters: int
    cautions: Sequence[str]
    has_looks: bool
    seed: int
    threshold: float | None
    units: str

    @property
    def fit(self) -> Fit:
        return self.fits[self.place]

    @property
    def comparison(self) -> Model:
        return self.model.comparisons[self.place]
