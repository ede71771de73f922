"""The importance engine where only the SDs need sampling.

With a normal outcome, normal priors on the coefficients and an estimand that is linear in them, the estimand
is normal given the SDs. Its probability is a weighted mean of tail areas. That is so smooth that a few evenly
spread points will do, and all the data sets of a batch take each step together.
"""

from functools import cache, cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from ..._common import Array
from ...boundaries import to_z
from ...layouts import Batch
from ...trial import Model
from ..base import INTERVAL, Fit, TwoStep, normal_masses, parameter_table
from ..quantiles import WEIGHT, Mixtures
from ..rows import Merged
from . import normal
from .engine import ImportanceEngine
from .mixtures import parts, pool
from .proposal import derivatives, pareto_k, stencil
from .scale import Scale

#: Of the t distribution that the points come from, on the scale of the SDs' logs.
DEGREES = 5
#: Newton's method: the width of its differences, its longest step, and the least curvature that it believes.
WIDTH, LONGEST_STEP, LEAST_CURVATURE = 0.02, 1.5, 0.25
#: The points in the first try for each SD, and the most in any.
FEWEST_POINTS, MOST_POINTS = 32, 16384
#: The largest standard error of z = Φ⁻¹(probability), by a formula that ignores the evenness of the points.
#: That evenness helps less where the points fit the posterior badly, so there the limit is halved.
TOLERANCE = 0.04
#: Values handled at once, by the kernel and by NumPy.
LANES, PIECE = 128, 2**15


@cache
def _points(count: int, dimensions: int) -> tuple[Array, Array]:
    """Evenly spread points of independent t distributions, and their log density up to a constant."""
    levels = stats.qmc.Sobol(dimensions, rng=0).random(count)
    points = stats.t.ppf((np.floor(levels * count) + 0.5) / count, DEGREES)
    return points, stats.t.logpdf(points, DEGREES).sum(axis=1)


def _spread(centres: Array, roots: Array, points: Array) -> Array:
    # Not a matrix product, whose rounding may depend on the number of data sets.
    return centres[:, None] + sum(
        points[None, :, k, None] * roots[:, None, :, k] for k in range(points.shape[1])
    )


class Posteriors:
    """The SDs' posteriors, on an unbounded scale, of several data sets."""

    def __init__(self, engine: "ConjugateEngine", batch: Batch, contrasts: Array, *, keep: bool) -> None:
        """The first `contrasts` are the comparisons' estimands, whose mixtures it may `keep`."""
        self.keep = keep
        #: For each part of the prior, pieces of `Mixtures`, numbered by data set and comparison.
        self.kept: list[list[tuple[Array, Array]]] = []
        self.compared = len(engine.model.compared)
        #: The means and precisions of the part of the coefficients' prior that is being fitted.
        self.prior: list[Array] = []
        self.engine, self.contrasts, merged = engine, contrasts, Merged(engine.model, batch)
        self.sums = [normal.summarize(merged[index]) for index in range(batch.datasets)]
        random = (
            np.add.reduceat(merged.matrices.random**2, merged.first[:-1]) / np.diff(merged.first)[:, None]
        )
        spread = np.sqrt([[max(sums.base[0] / sums.people, 1e-100)] for sums in self.sums])
        self.guesses = spread * np.column_stack([0.3 / np.sqrt(random + (random == 0)), np.ones(len(spread))])

    def evaluate(self, which: Array, points: Array) -> tuple[Array, Array, Array]:
        """For each data set's points: the log density, the SDs, and the contrasts' means and variances."""
        sds, prior = self.engine.scale.constrain(points.reshape(-1, points.shape[2]))
        sds = sds.reshape(points.shape).transpose(0, 2, 1)
        found = np.empty((len(which), 1 + 2 * len(self.contrasts), points.shape[1]))
        for place, index in enumerate(which.tolist()):
            for start in range(0, points.shape[1], LANES):
                lanes = np.ascontiguousarray(sds[place, :, start : start + LANES])
                found[place, :, start : start + LANES] = normal.given_sds(
                    self.sums[index], lanes, *self.prior, self.contrasts
                )
        density = found[:, 0] + prior.reshape(points.shape[:2])
        return np.where(np.isfinite(density), density, -np.inf), sds, found[:, 1:]

    def modes(self) -> tuple[Array, Array]:
        """Each posterior's mode, and a root of its covariance there."""
        scale, (count, dimensions) = self.engine.scale, self.guesses.shape
        centres = np.clip(scale.free(self.guesses.T).T, scale.least, scale.most)
        roots, steps = np.tile(np.eye(dimensions), (count, 1, 1)), np.zeros_like(centres)
        best, going = np.full(count, -np.inf), np.arange(count)
        for _ in range(60):
            heights = self.evaluate(
                going, (centres + steps)[going, None] + WIDTH * stencil(dimensions, dimensions)
            )[0]
            rose = (heights[:, -1] >= best[going]) & np.isfinite(heights).all(axis=1)
            fell, moved = going[~rose], going[rose]
            centres[moved], best[moved] = (centres + steps)[moved], heights[rose, -1]
            slopes, hessians = derivatives(heights[rose], dimensions, dimensions)
            curvatures, axes = np.linalg.eigh(hessians / WIDTH**2)
            roots[moved] = axes / np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))[:, None]
            standard = (roots[moved] * slopes[:, :, None]).sum(axis=1) / WIDTH
            step = (roots[moved] * standard[:, None]).sum(axis=2)
            steps[moved] = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
            steps[fell] /= 3
            going = np.union1d(
                moved[(standard**2).sum(axis=1) > 0.3], fell[np.abs(steps[fell]).max(axis=1) > 1e-3]
            )
            if not len(going):
                break
        return centres + steps, roots

    def _weigh(self, which: Array, centres: Array, roots: Array, count: int) -> tuple[Array, ...]:
        """Checks, means, SDs and components. Means and SDs are of the contrasts, and then of the SDs.

        The checks are rows of the error of z, the effective sample size, Pareto's k, the log evidence, and
        each comparison's logit. The centres and roots are refitted in place.
        """
        standard, proposal = _points(count, centres.shape[1])
        points = _spread(centres[which], roots[which], standard)
        density, sds, moments = self.evaluate(which, points)
        weights = special.softmax(density - proposal, axis=1)
        means, variances = np.split(np.where(weights[:, None] > 0, moments, 1), 2, axis=1)
        hypothesis = self.engine.model.hypothesis
        own = slice(self.compared)
        masses = normal_masses(means[:, own], np.sqrt(variances[:, own]), hypothesis.lower, hypothesis.upper)
        inside, outside = (np.log(weights)[:, None] + mass for mass in masses)
        logits = np.logaddexp.reduce(inside, axis=2) - np.logaddexp.reduce(outside, axis=2)
        tails, z = (
            special.softmax(np.where(logits[..., None] > 0, outside, inside), axis=2),
            np.abs(to_z(logits)),
        )
        # A tail's relative error in units of z, which count for less where no decision lies.
        relative = np.sqrt(((tails - weights[:, None]) ** 2).sum(axis=2))
        error = (relative / np.maximum(z + 0.3, 0.8) / np.maximum(1, z - 3) ** 2).max(axis=1)
        evidence = (
            special.logsumexp(density - proposal, axis=1) + np.linalg.slogdet(roots[which])[1] - np.log(count)
        )
        effective = 1 / (weights**2).sum(axis=1)
        # Only a single analysis, which asks for every coefficient, reports this.
        shapes = [pareto_k(row) if len(self.contrasts) > self.compared else 0 for row in weights]

        values = np.concatenate([means, np.where(weights[:, None] > 0, sds, 0)], axis=1)
        mean = (values * weights[:, None]).sum(axis=2)
        squares = (values - mean[..., None]) ** 2
        squares[:, : means.shape[1]] += variances
        summary = (
            np.array([error, effective, shapes, evidence, *logits.T]),
            mean,
            np.sqrt((squares * weights[:, None]).sum(axis=2)),
        )

        mixed, trust = 0.8 * weights + 0.2 * tails.mean(axis=1), (effective / (effective + 10))[:, None, None]
        centre = (points * mixed[..., None]).sum(axis=1)
        offsets = (points - centre[:, None]).transpose(0, 2, 1)
        covariance = (offsets[:, None] * (offsets * mixed[:, None])[:, :, None]).sum(axis=3)
        former = (roots[which][:, None] * roots[which][:, :, None]).sum(axis=3)
        sound = np.isfinite(covariance).all(axis=(1, 2))
        scales, axes = np.linalg.eigh((trust * covariance + (1 - trust) * former)[sound])
        centres[which[sound]], roots[which[sound]] = centre[sound], axes * np.sqrt(np.abs(scales))[:, None]
        components = (weights[:, None], means[:, own], variances[:, own] ** -0.5, 0.0)
        return *summary, np.array(np.broadcast_arrays(*components))

    @np.errstate(all="ignore")
    def _fit_part(self, count: int) -> tuple[Array, Array, Array]:
        """As `_weigh`, from `count` points, and from more where those are not enough. NaN marks a failure."""
        (centres, roots), going = self.modes(), np.arange(len(self.sums))
        checks = np.full((4 + self.compared, len(going)), np.nan)
        means, sds = np.full((2, len(going), len(self.contrasts) + centres.shape[1]), np.nan)
        least = np.sqrt([sums.base[0] * 10 / normal.MOST_VARIANCES for sums in self.sums])
        while len(going) and count <= MOST_POINTS:
            for which in np.array_split(going, min(len(going), 1 + len(going) * count // PIECE)):
                found, mean, sd, components = self._weigh(which, centres, roots, count)
                tolerance = np.where(found[1] >= 0.55 * count, TOLERANCE, TOLERANCE / 2)
                passed = (
                    (found[0] <= tolerance)
                    & (found[1] >= min(0.4 * count, 200))
                    & (mean[:, -1] > least[which])
                )
                done = which[passed]
                checks[:, done], means[done], sds[done] = found[:, passed], mean[passed], sd[passed]
                if self.keep:
                    owners = done[:, None] * self.compared + np.arange(self.compared)
                    self.kept[-1].append((owners.repeat(count), components[:, passed].reshape(4, -1)))
            going, count = np.flatnonzero(np.isnan(checks[0])), 2 * count
        return checks, means, sds

    @np.errstate(all="ignore")
    def fit(self, count: int) -> tuple[Array, Array, Array, Array]:
        """By data set: the logits, means and SDs over all parts of the prior, and the first part's checks."""
        found = []
        for _, *prior in self.engine.normal_priors:
            self.prior = prior
            self.kept.append([])
            found.append(self._fit_part(count))
        checks, means, sds = map(np.array, zip(*found, strict=True))
        evidence = checks[:, 3] + [[weight] for weight, _, _ in self.engine.normal_priors]
        for shares, pieces in zip(special.softmax(evidence, axis=0), self.kept, strict=True):
            for owners, components in pieces:
                components[WEIGHT] *= shares[owners // self.compared]
        return *pool(evidence, checks[:, 4:].transpose(0, 2, 1), means, sds), checks[0].T

    def mixtures(self) -> Mixtures:
        """After `fit`, the estimands' posteriors, numbered by data set and comparison."""
        return Mixtures(len(self.sums) * self.compared, [piece for part in self.kept for piece in part])


class ConjugateEngine(TwoStep):
    name = ImportanceEngine.name
    block, seconds = 500, 0.0005

    def __init__(self, model: Model, *, intervals: bool = False) -> None:
        super().__init__(model, ImportanceEngine(model, intervals=intervals))
        self.coefficients = len(model.coefficient_names)

    def declines(self) -> str | None:
        model = self.model
        conjugate = all(
            prior.name in ("Normal", "NormalMixture", "Flat")
            for prior in model.parameter_priors[: self.coefficients]
        )
        if not (model.family.normal and conjugate and model.linear_estimand is not None):
            return "the coefficients do not integrate out"
        return self.fallback.declines()

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.model.parameter_priors[self.coefficients :])

    @cached_property
    def normal_priors(self) -> list[tuple[float, Array, Array]]:
        """For each part of the coefficients' prior: its log weight, means and precisions."""
        found = []
        for weight, priors in parts(self.model.parameter_priors[: self.coefficients]):
            precisions = [0.0 if prior.name == "Flat" else prior.distribution.std() ** -2 for prior in priors]
            found.append(
                (weight, np.array([prior.distribution.mean() for prior in priors]), np.array(precisions))
            )
        return found

    @property
    def estimands(self) -> Array:
        return np.array([each.linear_estimand for each in self.model.comparisons])

    def first_step(self, batch: Batch) -> Array:
        count = FEWEST_POINTS * 2 ** min(len(self.scale.priors) - 1, 4)
        posteriors = Posteriors(self, batch, self.estimands, keep=self.intervals)
        logits, means, sds, _ = posteriors.fit(count)
        results = self.blank(batch)
        results[..., :3] = np.stack([logits, means[:, : logits.shape[1]], sds[:, : logits.shape[1]]], axis=2)
        if self.intervals:
            fitted = ~np.isnan(logits)
            results[fitted, 3:] = posteriors.mixtures().quantiles(np.flatnonzero(fitted), INTERVAL)
        return results

    def fit_one(self, data: Batch, rng: Generator) -> list[Fit]:
        contrasts = np.vstack([self.estimands, np.eye(self.coefficients)])
        posteriors = Posteriors(self, data, contrasts, keep=True)
        logits, means, sds, checks = (row[0].tolist() for row in posteriors.fit(MOST_POINTS // 4))
        if np.isnan(logits).any():
            return self.fallback.fit_one(data, rng)
        table = parameter_table(self.model, means[len(logits) :], sds[len(logits) :])
        diagnostics = {"ess": checks[1], "pareto_k": checks[2]}
        mixtures = posteriors.mixtures()
        return [
            Fit(*row, self.name, table, diagnostics, partial(mixtures.of, at))
            for at, row in enumerate(zip(logits, means, sds, strict=False))
        ]
