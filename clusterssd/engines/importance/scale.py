"""Parameters on an unbounded scale, with their prior density there."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._common import Array
from ...trial import Prior

LEVELS = special.ndtr([-3, -1, 0, 1, 3])


class Scale:
    """Maps the real line to each prior's support: by exp if it has one end, by expit if it has two."""

    def __init__(self, priors: Sequence[Prior], integrated: int = 0) -> None:
        """It leaves out the first priors, whose parameters are `integrated` out."""
        quantiles = np.array([prior.distribution.ppf(LEVELS) for prior in priors]).T
        #: A normal approximation to each prior, those that are left out included. It is exact for a normal.
        self.medians = quantiles[2]
        self.sharpness = (2 / np.maximum(quantiles[3] - quantiles[1], 1e-100)) ** 2
        self.priors = priors[integrated:]
        self.low, self.high = np.array([prior.distribution.support() for prior in self.priors]).T
        self.is_bounded = np.isfinite(self.low) | np.isfinite(self.high)
        self.unbounded = np.flatnonzero(~self.is_bounded)
        #: The priors' ends and spreads, on the unbounded scale.
        self.least, below, _, above, self.most = self.free(quantiles[:, integrated:])
        # A prior such as Gamma(0.001, 0.001) has both quantiles below the smallest number.
        self.spread = np.where(above > below, (above - below) / 2, np.inf)

    def free(self, values: Array) -> Array:
        """Values, a column for each parameter, on the unbounded scale. One out of range is moved inside."""
        distances = np.maximum([values - self.low, self.high - values], 1e-30)
        above, below = np.nan_to_num(np.log(distances), posinf=0)
        return np.where(self.is_bounded, above - below, values)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The parameters, by posterior, parameter and point, and the log Jacobian at each point."""
        values = free.copy()
        jacobian = np.zeros_like(free[:, 0])
        for at in np.flatnonzero(self.is_bounded):
            x = free[:, at]
            low = self.low[at]
            high = self.high[at]
            if high - low < np.inf:
                values[:, at] = low + (high - low) * special.expit(x)
                jacobian -= 2 * np.logaddexp(x / 2, -x / 2)
            elif low > -np.inf:
                values[:, at] = low + np.exp(x)
                jacobian += x
            else:
                values[:, at] = high - np.exp(-x)
                jacobian -= x
        return values, jacobian

    def log_prior(self, values: Array) -> Array:
        return np.sum([prior.log_kernel(values[:, at]) for at, prior in enumerate(self.priors)], axis=0)
