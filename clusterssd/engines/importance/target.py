"""Several data sets' posteriors on an unbounded scale, as the sampler sees them.

Points are by posterior, axis and point, and `which` gives those posteriors' numbers.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ..._common import Array
from ..._common.lanes import WIDTH
from ..._common.vector_math import softplus
from .likelihood import Evaluated, Likelihood
from .modes import find_modes
from .proposal import MANY, Students
from .scale import Scale

#: Where the first guess at an SD sits on the warped scale, how much of a log that scale keeps above it, and
#: how sharply it bends at zero. They were tuned for the effective sample size.
WARPED_START = 0.8
LOG_SHARE = 0.35
SHARPNESS = 8
#: The longest step of Newton's method along an SD's or the family's own axis.
LONGEST_STEP = 3.0
#: The logs of the multiples of the guessed SDs that are tried first.
LADDER = np.linspace(-3.5, 1, WIDTH)
#: With more parameters than this, differences for every pair of them cost more than they gain.
FEW = 6
#: The most rounds of Newton's method: for the mode, and from there for the highest point of a plane.
MOST_ROUNDS = 50
PLANE_ROUNDS = 4
#: A tail is wider than the plane at which it starts.
PLANE_WIDTH = 1.15


def _root(precision: Array) -> Array:
    """Of the covariance."""
    return np.linalg.inv(np.linalg.cholesky(precision)).mT


def _unwarp(warped: Array) -> tuple[Array, Array]:
    """An SD's distance from its knee on the unbounded scale, and the derivative of that."""
    sharp = np.maximum(SHARPNESS * warped, -300)
    rise = softplus(sharp)
    return np.log(rise) / 2 + LOG_SHARE * warped, SHARPNESS / 2 * np.exp(sharp - rise) / rise + LOG_SHARE


class Targets:
    """The sampler's coordinates are the unbounded scale's, with two changes that straighten the posterior.

    On the log scale an SD has a long left tail, since the likelihood is flat toward zero. So above a *knee*
    the scale is nearly that of the variance, and far above it a log again. And a binary outcome's
    coefficients grow with the cluster SD, in a funnel, so they are divided by that growth.
    """

    def __init__(self, likelihood: Likelihood, scale: Scale) -> None:
        self.likelihood = likelihood
        self.scale = scale
        model = likelihood.model
        self.model = model
        coefficients, self.hessians = likelihood.guess(scale)
        noise = likelihood.noise
        self.everyone = np.arange(len(noise))
        squares = likelihood.rows.mean_squares
        count = coefficients.shape[1]
        self.sds = slice(count, count + squares.shape[1])
        self.longest = np.where(np.arange(len(scale.priors)) < count, np.inf, LONGEST_STEP)

        # Each effect's SD starts at one that would match the noise of an observation.
        sds = noise[:, None] / np.sqrt(np.maximum(squares, 1e-12))
        guesses = np.column_stack([coefficients, sds, noise])
        self.starts = self._best_on_ladder(guesses[:, : len(scale.priors)])
        self.knees = self.starts[:, self.sds] - _unwarp(np.array(WARPED_START))[0]
        # A logit is attenuated by 1 + 0.346 σ² (Zeger, Liang and Albert 1988); 0.346 is 1.14 / (π² / 3).
        self.attenuations = 1.14 * squares / (model.link.latent_variance or np.inf)
        self.first_growths = self._growths(self.everyone, scale.constrain(self.starts[..., None])[0])
        self.starts[:, self.sds] = WARPED_START

    @cached_property
    def sign_weights(self) -> Array | None:
        """By comparison and axis. The coordinates keep the sign of a sum of unbounded coefficients."""
        found = np.zeros((len(self.model.compared), len(self.scale.priors)))
        for row, comparison in zip(found, self.model.estimands, strict=True):
            if comparison.sign_weights is None:
                return None
            row[: self.sds.start] = comparison.sign_weights
        is_bent = found[:, self.scale.is_bounded].any() or found[:, : self.model.outcome.thresholds].any()
        return None if is_bent else found

    def _best_on_ladder(self, guesses: Array) -> Array:
        """The likeliest of a ladder of SDs, with two values of the family's own parameter, if it has one."""
        scale = self.scale
        rungs = scale.free(guesses)[:, None].repeat(WIDTH, axis=1)
        rungs[..., self.sds] += LADDER[:, None]
        if self.model.family.extra:
            rungs[:, ::2, -1] += self.likelihood.other_start
        rungs = np.where(scale.is_bounded, rungs.clip(scale.least, scale.most), rungs)
        heights = self._log_posterior(self.everyone, *self._from_free(self.everyone, rungs.mT.copy()))
        return rungs[self.everyone, heights.argmax(axis=1)]

    def _growths(self, which: Array, values: Array) -> Array:
        return np.sqrt(1 + (self.attenuations[which, :, None] * values[:, self.sds] ** 2).sum(axis=1))

    def _from_free(self, which: Array, free: Array) -> tuple[Array, Array]:
        straightened = self.likelihood.straighten(which, free)
        values, jacobian = self.scale.constrain(free)
        return values, jacobian + straightened

    def constrain(self, which: Array, points: Array) -> tuple[Array, Array]:
        """The parameters at each point, and the log Jacobian there."""
        free = points.copy()
        distances, slopes = _unwarp(points[:, self.sds])
        free[:, self.sds] = self.knees[which, :, None] + distances
        values, jacobian = self._from_free(which, free)
        if self.model.link.latent_variance:
            growth = self._growths(which, values) / self.first_growths[which]
            values[:, self.scale.unbounded] *= growth[:, None]
            jacobian += len(self.scale.unbounded) * np.log(growth)
        return values, jacobian + np.log(slopes.prod(axis=1))

    def _with_prior(self, values: Array, heights: Array) -> Array:
        density = heights + self.scale.log_prior(values)
        return np.where(np.isfinite(density), density, -np.inf)

    def _log_posterior(self, which: Array, values: Array, jacobian: Array) -> Array:
        return self._with_prior(values, jacobian + self.likelihood.heights(which, values, self.scale))

    def sample(self, which: Array, points: Array, rngs: Sequence[Generator]) -> Evaluated:
        """With the log posterior density for each point's height."""
        values, jacobian = self.constrain(which, points)
        found = self.likelihood.evaluate(which, values, self.scale, rngs)
        density = self._with_prior(values, jacobian + found.heights)
        self.likelihood.check(which, values[np.arange(len(which)), :, density.argmax(axis=1)])
        return found._replace(heights=density)

    def _climb(self, which: Array, centres: Array, roots: Array, coupled: int, rounds: int) -> None:
        def log_density(going: Array, points: Array) -> Array:
            return self._log_posterior(which[going], *self.constrain(which[going], points))

        find_modes(log_density, centres, roots, self.longest, coupled, rounds)

    def first_proposal(self) -> Students:
        """Laplace's approximation. Many coefficients get their correlations from a normal working model."""
        centres = self.starts
        dimensions = centres.shape[1]
        count = self.sds.start
        widths = np.minimum(self.scale.spread, self.likelihood.widths[:, -dimensions:])
        widths[:, self.sds] *= 2 / np.sqrt(self.sds.stop - count)
        roots = widths[..., None] * np.eye(dimensions)
        free = self.scale.unbounded
        block = np.ix_(self.everyone, free, free)
        roots[block] = 1.3 * _root(self.hessians[block])
        if dimensions <= FEW or not count or len(free) < count:
            self._climb(self.everyone, centres, roots, dimensions, MOST_ROUNDS)
        else:
            for _ in range(1 if dimensions <= MANY else 2):
                values = self.constrain(self.everyone, centres[..., None])[0][..., 0]
                roots[block] = _root(self.likelihood.working_precision(values, self.scale))
                self._climb(self.everyone, centres, roots, dimensions - count, MOST_ROUNDS)
        return Students(centres, roots)

    def aimed(self, which: Array, bulk: Students, slopes: Array, gaps: Array, sds: Array) -> list[Students]:
        """The bulk, and a part for each of the `gaps`, which are by posterior, comparison and goal.

        Far out in a coefficient's tail the SDs are larger, and so every other coefficient is less certain.
        So each part is fitted to the posterior in the plane of all its axes but the first.
        """
        parts = [bulk.facing(slopes[:, 0])]
        for at in range(slopes.shape[1]):
            for gap in gaps[:, at].T:
                part = bulk.aimed(slopes[:, at], gap, sds[:, at])
                plane = part.roots[..., 1:]
                self._climb(which, part.centres, plane, 0, PLANE_ROUNDS)
                plane *= PLANE_WIDTH
                parts.append(part)
        return parts
