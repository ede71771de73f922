"""Data sets' likelihoods with their effects integrated out.

Values of the parameters are by data set, parameter and point, in whole blocks of lanes, and `which` gives
those data sets' numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ..._common import Array
from ..._common.lanes import WIDTH, in_blocks
from ...trial import Model, forms
from ..averages import from_sums, needs_effects
from ..base import FitError
from ..rows import Rows
from . import normal
from .effects import arrange
from .integration import NOISE_BITS, Noise, Work, integrator
from .scale import Scale

#: A first guess takes so many steps, and none is longer than this on the link's scale.
STEPS = 4
LONGEST_STEP = 5
#: The most effects that are drawn at once.
PIECE = 2**19
#: Up to this magnitude of a data set, rounding to single precision moves its log likelihood by some
#: hundredths at most, which is less than the draws of the effects may.
LARGEST_SINGLE = 1e5

#: By data set, the coefficients and their precision, from reweighted least squares with no clustering
#: (McCullagh and Nelder 1989, Generalized Linear Models, section 2.5).
Guess = tuple[Array, Array]


class Evaluated(NamedTuple):
    #: By data set and point, the log likelihood.
    heights: Array
    #: By comparison too: a draw of the estimand, or the mean and variance of its normal distribution.
    estimands: Array
    variances: Array


@cache
def _tables(real: type) -> Array:
    """Normal numbers, uniform ones, and ones. Each lane has even quantiles, in an order of its own."""
    count = 2**NOISE_BITS
    levels = np.tile((np.arange(count)[:, None] + 0.5) / count, WIDTH)
    rng = np.random.default_rng(0)
    normals = special.ndtri(rng.permuted(levels, axis=0))
    return np.array([normals / normals.std(), rng.permuted(levels, axis=0), np.ones_like(levels)], real)


def _tolerance(clusters: int, columns: int, *, is_random: bool) -> float:
    """That of Newton's fit of one cluster's effects. Errors add up over the clusters."""
    if columns == 1:
        return min(0.06, 4 / clusters)
    if is_random:
        # Fresh draws are unbiased about any fit, so a rough one only adds a little noise.
        return min(0.96, 64 / clusters)
    # Fixed draws of several effects do not make up for an error in their fitted covariance.
    return 2 / clusters**2


class Likelihood(ABC):
    #: Whether the coefficients are integrated out too, which leaves the estimands normal given a point.
    is_conjugate = False
    #: The log of another multiple of its guess at which the family's own parameter is tried.
    other_start = 2.0

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.model = rows.model
        self.density = self.model.family.densities[self.model.link_name]
        self.fixed = rows.matrices.fixed
        self.offset = rows.matrices.offset
        #: The coefficients, and the columns of effects.
        self.count = self.fixed.shape[1]
        self.columns = rows.groups.shape[1]
        self.clusters = np.diff(rows.cluster_starts)
        #: By data set, the clusters or, if they are fewer, the events.
        self.units = self.clusters
        #: By data set, that of one observation on the link's scale. The family's own parameter starts at it.
        self.noise = np.ones(len(self.clusters))
        #: By data set, a rough posterior SD of each parameter's log.
        self.widths = np.outer(
            np.maximum(0.15, 1.5 / np.sqrt(self.clusters)), np.ones(len(self.model.parameter_priors))
        )

    @staticmethod
    def declines(model: Model) -> str | None:
        return None

    @abstractmethod
    def guess(self, scale: Scale) -> Guess: ...

    @abstractmethod
    def integrate(
        self, dataset: int, blocks: Array, rng: Generator | None, groups: int
    ) -> tuple[Array, Array]:
        """The log likelihood at some `_blocks`, and a draw of so many groups' effects in each column.

        Without `rng` the likelihood has no noise, though perhaps a small bias.
        """

    def _blocks(self, values: Array) -> Array:
        """Their last rows are the `forms` of the family's own parameter."""
        if not self.model.family.extra:
            return in_blocks(values)
        return in_blocks(np.hstack([values[:, :-1], *forms(values[:, -1:])]))

    def _remainder(self, which: Array, values: Array) -> Array | float:
        """The part of the log likelihood that has no effects in it."""
        return 0

    def heights(self, which: Array, values: Array, scale: Scale) -> Array:
        """The log likelihood, smooth enough to be differenced and near enough to fit a proposal."""
        pairs = zip(which, self._blocks(values), strict=True)
        found = np.array([self.integrate(dataset, blocks, None, 0)[0] for dataset, blocks in pairs])
        return found[:, : values.shape[2]] + self._remainder(which, values)

    def evaluate(self, which: Array, values: Array, scale: Scale, rngs: Sequence[Generator]) -> Evaluated:
        model = self.model
        heights = np.zeros_like(values[:, 0]) + self._remainder(which, values)
        estimands = np.empty((len(which), len(model.compared), values.shape[2]))
        if model.is_linear:
            estimands[:] = from_sums(model, values[:, : self.count])
        # Points with like SDs need like quadrature rules, so they share their lanes.
        orders = values[:, self.count : self.count + self.columns].max(axis=1).argsort()
        ordered = values[np.arange(len(which))[:, None], :, orders]
        for at, (dataset, blocks) in enumerate(zip(which, self._blocks(ordered.mT), strict=True)):
            groups = self.rows.group_counts[dataset].max() if needs_effects(model) else 0
            step = max(1, PIECE // (WIDTH * max(groups, 1)))
            people = None if model.is_linear else self.rows.people_of(dataset)
            for start in range(0, len(blocks), step):
                own = at, slice(start * WIDTH, (start + step) * WIDTH)
                found, effects = self.integrate(dataset, blocks[start : start + step], rngs[at], groups)
                heights[at, orders[own]] += found
                if people:
                    parameters = model.split(ordered[own])
                    estimands[at][:, orders[own]] = people.estimands(parameters, effects, rngs[at])
        return Evaluated(heights, estimands, np.zeros_like(estimands))

    def parameters(self, which: Array, values: Array, scale: Scale) -> tuple[Array, Array]:
        """The means and variances of all the model's parameters, given each point."""
        return values, np.zeros_like(values)

    def straighten(self, which: Array, free: Array) -> Array | float:
        """Move points on the unbounded scale as this likelihood's shape asks. Gives the log Jacobian."""
        return 0

    def check(self, which: Array, likeliest: Array) -> None:  # noqa: B027  (most have no such limit)
        """Refuse posteriors about these parameters, if the likelihood cannot be computed there."""

    def _known(self, scale: Scale) -> tuple[Array, Array]:
        """What is known of the coefficients apart from the rows: a precision, and it times a mean."""
        sharpness = scale.sharpness[: self.count]
        return np.diag(sharpness), sharpness * scale.medians[: self.count]

    def _predictor(self, coefficients: Array) -> Array:
        """Each row's, from its own data set's coefficients."""
        return np.einsum("rc,rc->r", self.fixed, coefficients.take(self.rows.dataset, axis=0)) + self.offset

    def _slopes(self, predictor: Array, extra: Array) -> tuple[Array, Array]:
        rows = self.rows
        own = [form[rows.dataset] for form in forms(extra)]
        return self.density.slopes(rows.totals, rows.sizes, predictor, own)

    def _newton(self, predictor: Array, scale: Scale) -> Guess:
        """A step of Newton's method from this predictor."""
        score, weight = self._slopes(predictor, self.noise)
        weighted = np.vstack([self.fixed.T * weight, weight * (predictor - self.offset) + score])
        sums = np.array([weighted[:, a:b] @ self.fixed[a:b] for a, b in pairwise(self.rows.first.tolist())])
        precision, pull = self._known(scale)
        hessians = sums[:, :-1] + precision
        return np.linalg.solve(hessians, (sums[:, -1] + pull)[..., None])[..., 0], hessians

    def working_precision(self, values: Array, scale: Scale) -> Array:
        """Of the coefficients at one point each, under Breslow and Clayton's (1993) normal working model.

        Only the lower triangle is right, which is all that a Cholesky factor needs.
        """
        parameters = self.model.split(values)
        _, weights = self._slopes(self._predictor(parameters.coefficients), parameters.extra)
        return normal.information(self.rows, weights, parameters.sds) + self._known(scale)[0]


class IntegratedLikelihood(Likelihood):
    """Of any family with a compiled density, whose effects are integrated out numerically."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        family = self.model.family
        outcomes = np.split(rows.outcomes, rows.bounds[1, 1:-1])
        if family.is_continuous and any(len(own) > self.count and not np.ptp(own) for own in outcomes):
            raise FitError(f"the outcome {self.model.outcome.name!r} is constant, so it has no spread to fit")
        self.remainders = [family.remainder(own) for own in outcomes if family.remainder]
        if not family.is_continuous:
            events = rows.summed(rows.totals)
            others = rows.summed(rows.sizes) * family.support[1] - events
            self.units = np.min([self.clusters, events, others], axis=0)
        self.data = arrange(rows)
        self.kernel = integrator(self.density)
        # A continuous outcome's rounding error grows with a parameter that is not known yet.
        is_small = (self._magnitudes() < LARGEST_SINGLE) & (not family.is_continuous)
        is_small[rows.dataset[(np.abs(self.fixed) >= 1000).any(axis=1)]] = False
        self.reals = [np.float32 if small else np.float64 for small in is_small]
        # No cluster has more rows, or more entries in its factor.
        lanes = max(
            np.diff(rows.starts).max(),
            self.data.effects["origin"].max() + np.diff(self.data.cluster_starts).max(),
        )
        self.works = {
            real: Work(*np.zeros((len(Work._fields), lanes, WIDTH), real)) for real in set(self.reals)
        }

    def _magnitudes(self) -> Array:
        """A cluster's terms are rounded in proportion to its counts, and its long sums add a random walk."""
        rows = self.rows
        amounts = np.add.reduceat(rows.totals + rows.sizes, rows.starts[:-1])
        squares = amounts**2 * (1 + np.diff(rows.starts) / 1000)
        return np.sqrt(np.add.reduceat(squares, rows.cluster_starts[:-1]))

    def _first_predictor(self) -> Array:
        """Halfway from each row's own mean to its data set's, which half an event more keeps in range."""
        rows = self.rows
        family = self.model.family
        exposures = np.exp(self.offset) if self.model.link_name == "log" else 1
        totals = rows.summed(rows.totals) + (0 if family.is_continuous else 0.5)
        pooled = totals / (rows.summed(rows.sizes * exposures) + (1 if family.support[1] == 1 else 0))
        return self.model.link.forward((rows.totals / rows.sizes + pooled[rows.dataset] * exposures) / 2)

    def guess(self, scale: Scale) -> Guess:
        coefficients, hessians = self._newton(self._first_predictor(), scale)
        for _ in range(STEPS - 1):
            predictor = self._predictor(coefficients)
            solution, hessians = self._newton(predictor.clip(-30, 30), scale)
            moves = np.maximum.reduceat(np.abs(self._predictor(solution) - predictor), self.rows.first[:-1])
            # Where clusters differ widely, Newton's full step can overshoot and never come back.
            coefficients += (solution - coefficients) / np.where(moves > LONGEST_STEP, moves, 1)[:, None]
        return coefficients, hessians

    def _remainder(self, which: Array, values: Array) -> Array | float:
        if not self.remainders:
            return 0
        return np.array([self.remainders[at](own) for at, own in zip(which, values[:, -1], strict=True)])

    def integrate(
        self, dataset: int, blocks: Array, rng: Generator | None, groups: int
    ) -> tuple[Array, Array]:
        real = self.reals[dataset]
        normals, uniforms, ones = _tables(real)
        state = rng.bit_generator.random_raw(1) if rng else np.zeros(1, np.uint64)
        start, stop = self.rows.cluster_starts[dataset : dataset + 2].tolist()
        tolerance = _tolerance(stop - start, self.columns, is_random=bool(rng))
        noise = Noise(normals if rng else ones, uniforms, state, bool(rng), tolerance)
        found = np.zeros(len(blocks) * WIDTH)
        drawn = np.zeros((self.columns if groups else 0, groups, len(found)), real)
        self.kernel(self.data, start, stop, self.works[real], noise, blocks.astype(real), found, drawn)
        return found, drawn
