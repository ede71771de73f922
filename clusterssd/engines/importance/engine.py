"""Engines that sample what is left of a posterior once as much as possible is integrated out."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ..._common import Array
from ...layouts import Batch
from ..base import Draws, Effort, Engine, Rngs, Solution, Solutions, fit_marked, moments
from ..quantiles import even_sample, mixture_quantiles, weighted_quantiles
from ..rows import merged
from .gaussian import ConjugateLikelihood, NormalLikelihood
from .likelihood import IntegratedLikelihood, Likelihood
from .mixtures import MOST_PARTS, parts, pool
from .proposal import effective_size, pareto_k
from .sample import Sample
from .scale import Scale
from .settling import Sampler
from .target import Targets
from .thresholds import OrdinalLikelihood

#: An analysis gives so many chains of so many equally weighted draws.
CHAINS = 2
DRAWS = 2000
#: It gives none if they would rest on fewer effective points than this.
FEWEST_EFFECTIVE = 400
#: A search for the mode may hold the cube of the parameters' number, for each data set that it takes at once.
MOST_ENTRIES = 2**23


class Points(NamedTuple):
    """One data set's weighted points, which are on the last axis."""

    weights: Array
    #: By comparison, each estimand's mean and variance given the point.
    estimands: Array
    variances: Array
    #: The same by parameter, in an analysis.
    parameters: Array
    parameter_variances: Array


def _points(sample: Sample, effort: Effort) -> Iterator[Points]:
    targets = sample.targets
    parameters = sample.points[:, :0], sample.points[:, :0]
    if effort.is_analysis:
        values, _ = targets.constrain(sample.which, sample.points)
        parameters = targets.likelihood.parameters(sample.which, values, targets.scale)
    return map(Points, sample.weights, sample.estimands, sample.variances, *parameters)


def _joined(parts: Sequence[Points], shares: Array) -> Points:
    """Those of the prior's parts, without any that have no weight."""
    weighted = (
        part._replace(weights=share * part.weights) for part, share in zip(parts, shares, strict=True)
    )
    arrays = [np.concatenate(each, axis=-1) for each in zip(*weighted, strict=True)]
    return Points._make(array.compress(arrays[0] > 0, axis=-1) for array in arrays)


def _resampled(points: Points, rng: Generator) -> Draws | None:
    """No two chains share a point, so that R-hat shows whether there were enough."""
    if effective_size(points.weights) < FEWEST_EFFECTIVE:
        return None
    picks = []
    for own in np.array_split(rng.permutation(len(points.weights)), CHAINS):
        # In the estimand's order, resampling adds next to no noise to its quantiles.
        order = own[np.argsort(points.estimands[0, own])]
        picks.append(rng.permutation(even_sample(order, points.weights, DRAWS, rng.random())))
    return Draws(list(points.estimands[:, picks]), points.parameters.T[picks, :], are_resampled=True)


class ImportanceEngine(Engine):
    name = "importance"
    block = 250
    seconds = 0.002

    @property
    def _kind(self) -> type[Likelihood]:
        if self.model.family.normal:
            return NormalLikelihood
        return OrdinalLikelihood if self.model.outcome.thresholds else IntegratedLikelihood

    def declines(self) -> str | None:
        model = self.model
        if model.link_name not in model.family.densities:
            return f"it has no {model.link_name} link for the {model.family_name} family"
        for name, prior in zip(model.parameter_names, model.parameter_priors, strict=True):
            if not prior.tabulated:
                return f"it has no density for the prior {prior} of {name!r}"
        if math.prod(len(prior.parts) for prior in model.parameter_priors) > MOST_PARTS:
            return f"the mixture priors have over {MOST_PARTS} combinations of parts"
        return self._kind.declines(model)

    @cached_property
    def _scales(self) -> list[tuple[float, Scale]]:
        """One for each part of the prior, with its log weight."""
        integrated = len(self.model.coefficient_names) if self._kind.is_conjugate else 0
        return [(weight, Scale(priors, integrated)) for weight, priors in parts(self.model.parameter_priors)]

    def _quantiles(self, summaries: Array, points: Points) -> Iterator[Callable[[Array], Array]]:
        for summary, means, variances in zip(summaries, points.estimands, points.variances, strict=True):
            if self._kind.is_conjugate:
                components = np.array([points.weights, means, variances**-0.5, 0 * means])
                yield partial(mixture_quantiles, components, summary)
            else:
                yield partial(weighted_quantiles, means, points.weights)

    @np.errstate(all="ignore")
    def fit(self, batch: Batch, rngs: Rngs, effort: Effort) -> Solutions:
        rows = merged(self.model, batch)
        # The kernels eliminate the same column of effects first in all their data sets.
        first = rows.leaves == rows.leaves[0]
        if batch.datasets * len(self._scales[0][1].priors) ** 3 > MOST_ENTRIES:
            first[max(batch.datasets // 2, 1) :] = False
        if not first.all():
            alike = fit_marked(self.fit, first, batch, rngs, effort)
            return alike | fit_marked(self.fit, ~first, batch, rngs, effort)
        likelihood = self._kind(rows)
        generators = [] if likelihood.is_conjugate else list(map(rngs, range(batch.datasets)))

        # By part of the prior and data set.
        evidence = np.empty((len(self._scales), batch.datasets))
        summaries = np.empty((*evidence.shape, len(self.model.compared), 3))
        points: list[list[Points]] = [[] for _ in range(batch.datasets)]
        weights = []
        for part, (log_weight, scale) in enumerate(self._scales):
            for sample, own, spread in Sampler(Targets(likelihood, scale), generators, effort).settle():
                evidence[part, sample.which] = sample.evidence + log_weight
                summaries[part, sample.which] = own
                if effort.is_analysis:
                    weights.append(sample.weights[0])
                if effort.quantiles:
                    for at, each in zip(sample.which, _points(spread, effort), strict=True):
                        points[at].append(each)

        found: Solutions = {}
        for at, pooled in enumerate(pool(evidence, summaries)):
            solution = Solution(ImportanceEngine.name, pooled)
            if effort.quantiles:
                joined = _joined(points[at], special.softmax(evidence[:, at]))
                solution = solution._replace(quantiles=list(self._quantiles(pooled, joined)))
            if effort.is_analysis:
                # The checks are those of the likeliest part of the prior.
                checked = weights[evidence.argmax()]
                solution = solution._replace(
                    parameters=np.column_stack(
                        moments(joined.weights, joined.parameters, joined.parameter_variances)
                    ),
                    diagnostics={"ess": float(effective_size(checked)), "pareto_k": pareto_k(checked)},
                    draws=_resampled(joined, generators[at]) if generators else None,
                )
            found[at] = solution
        return found


class ConjugateEngine(ImportanceEngine):
    """Only the SDs need sampling, and the result does not depend on the seed."""

    block = 500
    seconds = 0.0003
    _kind = ConjugateLikelihood
