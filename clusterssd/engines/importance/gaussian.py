"""The likelihoods of a normal outcome, which are exact."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ..._common import Array
from ..._common.lanes import WIDTH
from ...trial import Model
from ..base import FitError
from ..rows import Rows
from . import normal
from .likelihood import Evaluated, Guess, Likelihood
from .scale import Scale

#: An effect with fewer observations in a group than this is hard to tell from the residual.
LONELY = 1.5


class NormalLikelihood(Likelihood):
    other_start = -0.6

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.sums = normal.summarize(rows)
        people = self.sums.people
        self.widths[:, -1] = 1 / np.sqrt(2 * people)
        self.noise = np.sqrt(self.sums.scatter / people)
        rounding = 1e-13 * np.maximum.reduceat(np.abs(rows.totals / rows.sizes), rows.first[:-1])
        if np.any((people > self.count) & (self.noise <= rounding)):
            raise FitError(
                f"the outcome {self.model.outcome.name!r} is constant, or the formula's terms fit it "
                "exactly, so there is no residual SD to estimate"
            )
        self.noise[people <= self.count] = 1
        priors = self.model.parameter_priors[self.count :]
        unlimited = np.array([prior.distribution.support()[1] == np.inf for prior in priors])
        is_lonely = (people[:, None] < LONELY * rows.group_counts) & unlimited[:-1] & unlimited[-1]
        #: By data set and effect, its mean square if most of its groups have one observation, or else 0.
        self.lonely = np.where(is_lonely, rows.mean_squares, 0)[..., None]

    def guess(self, scale: Scale) -> Guess:
        return self._newton(self.offset, scale)

    def integrate(
        self, dataset: int, blocks: Array, rng: Generator | None, groups: int
    ) -> tuple[Array, Array]:
        shape = self.columns, groups, len(blocks) * WIDTH
        effects = rng.standard_normal(shape) if rng and groups else np.empty((0, 0, 0))
        return normal.integrate(self.sums, dataset, blocks, effects), effects

    def straighten(self, which: Array, free: Array) -> float:
        """The data tell only the sum of the residual's variance and a `lonely` effect's: a bent ridge.

        So the last axis stands for that sum. This is a shear, whose Jacobian is 1.
        """
        lonely = self.lonely[which]
        if lonely.any():
            effects = free[:, -1 - lonely.shape[1] : -1]
            ratios = lonely * np.exp(2 * np.minimum(effects - free[:, -1:], 100))
            shifts = np.log1p(ratios.sum(axis=1, keepdims=True)) / 2
            effects -= np.where(lonely > 0, shifts, 0)
            free[:, -1:] -= shifts
        return 0

    def check(self, which: Array, likeliest: Array) -> None:
        # About a smaller residual SD, `MOST_VARIANCES` would cut off part of the posterior.
        if np.any(normal.MOST_VARIANCES * likeliest[:, -1] ** 2 < 10 * self.sums.scatter[which]):
            raise FitError("the residual SD is too small beside the outcome's own SD to be computed")


class ConjugateLikelihood(NormalLikelihood):
    """With normal priors on the coefficients, an estimand that is linear in them is normal given the SDs.

    Its probability is a weighted mean of tail areas, which is so smooth that a few even points will do.
    """

    is_conjugate = True

    @staticmethod
    def declines(model: Model) -> str | None:
        names = {prior.name for prior in model.parameter_priors[: len(model.coefficient_names)]}
        if model.family.normal and model.is_linear and names <= {"Normal", "NormalMixture", "Flat"}:
            return None
        return "the coefficients do not integrate out"

    def guess(self, scale: Scale) -> Guess:
        return np.empty((len(self.noise), 0)), np.empty((len(self.noise), 0, 0))

    def _given(self, which: Array, sds: Array, scale: Scale, contrasts: Array) -> Evaluated:
        is_flat = [prior.name == "Flat" for prior in self.model.parameter_priors]
        priors = np.column_stack([scale.medians, np.where(is_flat, 0, scale.sharpness)])
        heights, moments = normal.given_sds(self.sums, which, sds, priors, contrasts)
        return Evaluated(heights, *moments)

    def heights(self, which: Array, values: Array, scale: Scale) -> Array:
        return self._given(which, values, scale, np.empty((0, self.count))).heights

    def evaluate(self, which: Array, values: Array, scale: Scale, rngs: Sequence[Generator]) -> Evaluated:
        return self._given(which, values, scale, np.array([each.linear for each in self.model.estimands]))

    def parameters(self, which: Array, values: Array, scale: Scale) -> tuple[Array, Array]:
        _, means, variances = self._given(which, values, scale, np.eye(self.count))
        return np.hstack([means, values]), np.hstack([variances, np.zeros_like(values)])
