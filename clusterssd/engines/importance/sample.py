"""Weighted points from several posteriors: what they say of H1, and where the next ones should fall."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ..._common import Array
from ..._common.vector_math import mills
from ...boundaries import from_z, to_z
from ..base import FitError, moments, normal_masses, working_scale
from ..quantiles import weighted_quantiles
from .proposal import Students, draw_mixture, effective_size, normalized, pareto_k, spread
from .target import Targets

#: A tail that rests on fewer effective draws than this has not been found, however small they say it is.
#: A large sample is drawn for a hard tail, and so must have more: this share of the root of its size.
FOUND = 10
FOUND_SHARE = 0.3
#: No decision lies beyond this z, so a rough answer will do there. The last try settles for the second.
REMOTE = 5.0
LAST_REMOTE = 3.0
#: An estimand is nearly linear in the parameters if they explain this share of its variance.
LINEAR = 0.8
#: Consecutive draws that are taken as one replicate when the error is estimated.
REPLICATE = 4


class Working(NamedTuple):
    """The estimands on their working scale, and their regression on the points."""

    values: Array
    #: The lower and the upper, on a last axis.
    margins: Array
    means: Array
    sds: Array
    centres: Array
    #: By posterior, comparison and axis.
    slopes: Array
    is_linear: Array


@dataclass(frozen=True)
class Sample:
    """All arrays are by posterior first, and by point last."""

    targets: Targets
    #: The posteriors' numbers among the `targets`.
    which: Array
    #: By axis.
    points: Array
    #: Up to a constant.
    log_weights: Array
    #: They sum to 1.
    weights: Array
    #: By comparison, as in `Evaluated`.
    estimands: Array
    variances: Array
    #: The log of each posterior's integral, up to a constant that is the same under any prior.
    evidence: Array

    @classmethod
    def draw(
        cls, targets: Targets, which: Array, parts: Sequence[Students], count: int, rngs: Sequence[Generator]
    ) -> "Sample":
        """`count` points from each of the `parts`, for the posteriors `which`. Each has one of the `rngs`."""
        points, proposal = draw_mixture(parts, count, rngs)
        density, estimands, variances = targets.sample(which, points, rngs)
        log_weights = density - proposal
        weights, evidence = normalized(log_weights)
        unknown = np.isnan(estimands + variances).any(axis=1) | ~np.isfinite(log_weights)
        if not np.all((weights * unknown).sum(axis=1) < 1e-4):
            raise FitError("the posterior or the estimand could not be evaluated")
        log_weights[unknown] = -np.inf
        weights[unknown | (weights < 1e-200)] = 0
        # A point with no weight may have no estimand either, and takes the likeliest one's.
        at, point = np.nonzero(unknown)
        estimands[at, :, point] = estimands[at, :, weights.argmax(axis=1)[at]]
        variances[at, :, point] = 1
        return cls(
            targets, which, points, log_weights, weights, estimands.clip(-1e150, 1e150), variances, evidence
        )

    def __getitem__(self, own: Array) -> "Sample":
        """The posteriors that are marked."""
        if own.all():
            return self
        targets, *arrays = (getattr(self, name) for name in self.__dataclass_fields__)
        return Sample(targets, *(array[own] for array in arrays))

    def is_sound(self, draws: int) -> Array:
        """Whether the weights of so many `draws` for each comparison can be trusted."""
        found = effective_size(self.weights) >= min(2.5 * np.sqrt(draws), 100)
        # A large k among weights that are all small is noise in its estimate, not a heavy tail.
        doubtful = found & (self.weights.max(axis=1) > 0.06)
        found[doubtful] = [pareto_k(weights) < 0.7 for weights in self.weights[doubtful]]
        return found

    def _on_scale(self, sign_weights: Array | None) -> Working:
        """With `sign_weights`, the values are the sums that have the estimands' signs."""
        model = self.targets.model
        if sign_weights is None:
            rescale = np.vectorize(working_scale, "ddd", excluded={0}, signature="(n)->(n),(),()")
            values, *ends = rescale(model, self.estimands)
            margins = np.dstack(ends)
        else:
            values = sign_weights @ self.points
            ends = [model.hypothesis.lower, model.hypothesis.upper]
            margins = np.full((*values.shape[:2], 2), np.where(np.isfinite(ends), 0, ends))
        means, sds = moments(self.weights[:, None], values)
        centres, covariances = spread(self.points, self.weights)
        joint = ((self.points - centres[..., None]) * self.weights[:, None]) @ (values - means[..., None]).mT
        ridge = (1e-9 * covariances + 1e-200) * np.eye(centres.shape[1])
        slopes = np.linalg.solve(covariances + ridge, joint)
        return Working(
            values, margins, means, sds, centres, slopes.mT, (slopes * joint).sum(axis=1) > LINEAR * sds**2
        )

    @cached_property
    def _working(self) -> Working:
        return self._on_scale(self.targets.sign_weights)

    @cached_property
    def _tails(self) -> tuple[Array, Array]:
        """By comparison, the logit, and the points' shares of the less likely side of the margins."""
        if self.targets.likelihood.is_conjugate:
            hypothesis = self.targets.model.hypothesis
            masses = normal_masses(
                self.estimands, np.sqrt(self.variances), hypothesis.lower, hypothesis.upper
            )
        else:
            values, margins, *_ = self._working
            is_inside = (margins[..., :1] < values) & (values < margins[..., 1:])
            masses = np.where(is_inside, 0, -np.inf), np.where(is_inside, -np.inf, 0)
        shares, (log_inside, log_outside) = normalized(self.log_weights[:, None] + masses)
        logits = log_inside - log_outside
        return logits, np.where(logits[..., None] > 0, shares[1], shares[0])

    def logits(self, parts: int, *, is_thorough: bool, is_last: bool) -> tuple[Array, Array]:
        """The logit of H1's probability for each comparison, and the largest error of z as far as it matters.

        The error is the delta method's for a ratio, over replicates that keep the `parts`' shared draws and
        their neighbours together. That credits some of the points' evenness (Owen 2013, Monte Carlo theory,
        methods and examples, chapters 9 and 17).

        A tail that was not found is extrapolated. That stands if it is remote, and the estimand is nearly
        linear or the sample `is_thorough`. In a sample that `is_last`, a tail that cannot be extrapolated may
        stand on `FOUND` draws.
        """
        logits, shares = self._tails
        z = np.abs(to_z(logits))
        residuals = (shares - self.weights[:, None]).reshape(*z.shape, parts, -1, REPLICATE)
        # An error counts in full from 1 to 4, where thresholds lie, and for less on either side.
        importance = 1 / (np.maximum(1, z - 3) ** 2 * (1 + np.maximum(0, 1 - z)))
        errors = np.linalg.norm(residuals.sum(axis=(2, 4)), axis=2) * mills(z) * importance
        if self.targets.likelihood.is_conjugate:
            return logits, errors.max(axis=1)
        effective = np.where(np.isinf(z), 0, effective_size(shares))
        is_lost = ~(effective > max(FOUND, FOUND_SHARE * np.sqrt(shares.shape[2])))
        errors[~(effective > FOUND) if is_last else is_lost] = np.inf
        least = np.where(self._working.is_linear | is_thorough, LAST_REMOTE if is_last else REMOTE, np.inf)
        logits = logits.copy()
        for at in zip(*np.nonzero(is_lost & (z > least)), strict=True):
            # A tail is no smaller than the few draws in it show.
            score = np.clip(self._extrapolated(at), -z[at], z[at])
            if abs(score) > least[at]:
                logits[at] = from_z(np.array(score))
                errors[at] = 0
        return logits, errors.max(axis=1)

    def _extrapolated(self, at: tuple[int, ...]) -> float:
        """The z of H1, by carrying on the line of the estimand's outermost quantiles against normal scores.

        No part can reach a tail that comes from the cluster effects or the bootstrap weights.
        """
        weights = self.weights[at[0]]
        last = min(-special.ndtri(4 / len(weights)), 3)
        levels = special.ndtr([-last, 1 - last, last - 1, last])
        lowest, low, high, highest = weighted_quantiles(self._working.values[at], weights, levels)
        ends = self._working.margins[at]
        beyond = np.where(ends > high, (ends - highest) / (highest - high), (lowest - ends) / (low - lowest))
        return float(min(last + beyond.min(), 1000)) * (1 if ends[0] < high < ends[1] else -1)

    def _toward(self, bulk: Students, working: Working, goals: Array) -> list[Students]:
        """The bulk, and a copy of it at each of every comparison's `goals` on the working scale."""
        at_centre = working.means[..., None] + working.slopes @ (bulk.centres - working.centres)[..., None]
        return self.targets.aimed(self.which, bulk, working.slopes, goals - at_centre, working.sds)

    def toward_margins(self, bulk: Students) -> list[Students]:
        """The bulk as these points show it, and a copy at each margin."""
        whole = bulk.refit(self.points, self.weights)
        if self.targets.likelihood.is_conjugate:
            return [whole]
        hypothesis = self.targets.model.hypothesis
        is_finite = np.isfinite([hypothesis.lower, hypothesis.upper])
        return self._toward(whole, self._working, self._working.margins[..., is_finite])

    def toward_ends(self, bulk: Students) -> list[Students]:
        """For quantiles: the bulk, a copy near each end of every 95% interval, and a broad one."""
        working = self._on_scale(None)
        whole = bulk.refit(self.points, self.weights)
        ends = working.means[..., None] + working.sds[..., None] * [-1.8, 1.8]
        return [*self._toward(whole, working, ends), whole.widened(2)]

    def refit(self, bulk: Students) -> list[Students]:
        """A better mixture, with two parts more for each comparison's tail as these points show it.

        With few clusters a tail is a funnel: the coefficients are far less certain where the SDs are large.
        Without the broad part, that would be left to heavy weights that most samples miss.
        """
        mixture = self.toward_margins(bulk)
        aimed = mixture[1 :: len(self.targets.model.hypothesis.margins)] or mixture[:1]
        for part, shares in zip(cycle(aimed), self._tails[1].swapaxes(0, 1)):
            tail = part.refit(self.points, shares)
            mixture += [tail, tail.widened(2)]
        return mixture
