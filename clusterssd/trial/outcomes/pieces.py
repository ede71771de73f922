"""Times to an event as Poisson counts, under a hazard that is constant in each piece of time.

References
----------
Holford (1980). The analysis of rates and of survivorship using log-linear models. Biometrics 36, 299-305.
"""

from dataclasses import dataclass

import numpy as np

from ..._common import Array

MOST_PIECES = 50
#: A time of 0 counts as this long, so that its log is finite.
INSTANT = 1e-12


@dataclass(frozen=True)
class Pieces:
    #: Where one piece ends and the next begins.
    cuts: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.cuts) + 1

    @property
    def starts(self) -> Array:
        return np.array([0, *self.cuts], dtype=float)

    def durations(self, times: Array | float) -> Array:
        """The time that is spent in each piece up to each of the `times`, on a new last axis."""
        reached = np.maximum(times, INSTANT)[..., None] - self.starts
        return np.clip(reached, 0, np.diff(self.starts, append=np.inf))

    def events(self, times: Array, status: Array) -> Array:
        """By person and piece. An event at a cut belongs to the piece that ends there."""
        return status[:, None] * (np.searchsorted(self.cuts, times)[:, None] == np.arange(len(self)))

    def time_of(self, cumulative: Array, hazards: Array) -> Array:
        """When each `cumulative` hazard is reached. `hazards` has the pieces on its last axis."""
        left = cumulative
        times = np.zeros(len(cumulative))
        for piece, length in enumerate(np.diff(self.starts, append=np.inf)):
            hazard = np.maximum(hazards[..., piece], 1e-300)
            spent = np.clip(left / hazard, 0, length)
            times += spent
            left = np.where(spent < length, 0, left - spent * hazard)
        return times
