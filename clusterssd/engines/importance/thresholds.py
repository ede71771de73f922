"""An ordinal outcome's likelihood: its binomial rows, and a factor from the gaps between its thresholds."""

import numpy as np
from scipy import special

from ..._common import Array
from ..._common.vector_math import softplus
from ...trial import KINDS, Model
from ..rows import Rows
from .likelihood import IntegratedLikelihood
from .scale import Scale


class OrdinalLikelihood(IntegratedLikelihood):
    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.ordered = self.model.outcome.thresholds
        counts = np.add.reduceat(
            rows.outcomes[:, None] == np.arange(self.ordered + 1) + 1, rows.bounds[1, :-1]
        )
        #: By data set, the outcomes in each gap.
        self.inner = counts[:, 1:-1]
        # Half an outcome more in each category stands for the Jacobian, which keeps an empty one open.
        below = np.cumsum(counts + 0.5, axis=1)
        shares = below[:, :-1] / below[:, -1:]
        #: Between the thresholds of the outcomes' own shares.
        self.gaps = np.diff(special.logit(shares))
        #: About the gap that one outcome makes.
        self.grains = 1 / (below[:, -1:] * shares[:, 1:] * (1 - shares[:, :-1]))[..., None]

    @staticmethod
    def declines(model: Model) -> str | None:
        priors = model.parameter_priors[: model.outcome.thresholds]
        is_unlimited = all(KINDS[prior.name].smooth or prior.name == "Flat" for prior in priors)
        return None if is_unlimited else "the thresholds' prior has a limited range"

    def _known(self, scale: Scale) -> tuple[Array, Array]:
        """With a normal approximation to the gaps' factor."""
        precision, pull = super()._known(scale)
        differences = np.diff(np.eye(self.ordered, self.count), axis=0)
        odds = 1 / np.expm1(self.gaps)
        slopes = (self.inner + 0.5) * odds
        curvatures = slopes * (1 + odds)
        return (
            precision + differences.T * curvatures[:, None] @ differences,
            pull + (slopes + curvatures * self.gaps) @ differences,
        )

    def straighten(self, which: Array, free: Array) -> Array:
        """Put the thresholds in order. Gaps of many grains stay as they are."""
        steps = np.diff(free[:, : self.ordered], axis=1) / self.grains[which]
        rises = softplus(steps)
        free[:, 1 : self.ordered] = free[:, :1] + np.cumsum(rises * self.grains[which], axis=1)
        return (steps - rises).sum(axis=1)

    def _remainder(self, which: Array, values: Array) -> Array:
        factors = -np.expm1(-np.diff(values[:, : self.ordered], axis=1))
        return special.xlogy(self.inner[which, :, None], factors).sum(axis=1)
