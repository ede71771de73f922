"""An outcome that a latent value decides, and that is fitted as simpler rows in several layers."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from ..._common import Array
from ..levels import Levels
from .plain import Outcome


def by_row(values: Array, owner: Array) -> Array:
    return np.column_stack([np.bincount(owner, column) for column in values.T])


class Layered(Outcome, ABC):
    is_split = True
    is_collapsible = False
    icc_in_words = "ICC on the latent scale"
    #: What its `mean` is called in a table.
    mean_name = "mean"
    #: That of the latent value, given the effects.
    latent_variance: float

    @abstractmethod
    def _in_layer(self, frame: pd.DataFrame, layer: Array) -> pd.DataFrame: ...

    def stacked(self, frame: pd.DataFrame) -> pd.DataFrame:
        layer, row = np.divmod(np.arange(self.layers * len(frame)), len(frame))
        return self._in_layer(frame.iloc[row], layer)

    def summary(self, levels: Levels) -> dict[str, Array]:
        mean = levels.model.mean(levels.arm, levels.model.shares, levels.parameters)
        return {self.mean_name: mean, "latent ICC": levels.latent_icc(self.latent_variance)}

    def clustering(self, levels: Levels) -> dict[str, Array]:
        found = {"icc": levels.latent_icc(self.latent_variance)}
        if levels.cell.any():
            found["cac"] = levels.cluster @ levels.model.shares / levels.shared
        return found
