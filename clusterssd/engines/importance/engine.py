"""Adaptive importance sampling of one data set's posterior.

The cluster effects are integrated out, and the few remaining parameters are drawn from a mixture of t
distributions. One part fits the posterior. Others sit where the estimand crosses a margin, so that a small
tail probability is as precise as a large one.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import special

from ...layouts import Batch
from ..base import Engine, Fit, FitError, parameter_table
from ..quantiles import weighted_quantiles
from ..rows import Merged, Rows
from .likelihood import LANES
from .mixtures import MOST_PARTS, parts, pool
from .proposal import pareto_k
from .sample import EFFORTS, Sample
from .scale import Scale
from .target import Target

#: The largest standard error of z = Φ⁻¹(probability), by a formula that ignores the evenness of the draws.
TOLERANCE = 0.085
#: A single analysis has time for a smaller error than a simulation, where errors average out.
SINGLE_TOLERANCE = 0.02


def _share(total: int, parts: int) -> list[int]:
    each = total // parts // 16 * 16
    return [total - each * (parts - 1), *[each] * (parts - 1)]


class ImportanceEngine(Engine):
    name = "importance"
    block, seconds = 125, 0.02

    def declines(self) -> str | None:
        model = self.model
        if model.link_name != model.family.links[0]:
            return f"it has no {model.link_name} link for the {model.family_name} family"
        nested = [len(term.factor) > 1 for term in model.formula.random for _ in term.labels]
        if not model.family.normal and (sum(nested) > 1 or not 1 <= nested.count(False) <= 3 - sum(nested)):
            return (
                "unless the outcome is Gaussian, it takes up to three effects: at least one of the cluster "
                "itself, and at most one nested in it"
            )
        for name, prior in zip(model.parameter_names, model.parameter_priors, strict=True):
            if not prior.tabulated:
                return f"it has no density for the prior {prior} of {name!r}"
        if math.prod(len(prior.parts) for prior in model.parameter_priors) > MOST_PARTS:
            return f"the mixture priors have over {MOST_PARTS} combinations of parts"
        return None

    @cached_property
    def scales(self) -> list[tuple[float, Scale]]:
        """One for each part of the prior, with its log weight."""
        return [(weight, Scale(priors)) for weight, priors in parts(self.model.parameter_priors)]

    def _settle(self, target: Target, rng: Generator, *, single: bool) -> tuple[list[Sample], list[float]]:
        """Each comparison's sample, all at the same points, and its logit."""
        bulk = target.first_proposal()
        count = LANES * min(2 + len(bulk.centre) // 9, 4)
        for _ in range(8):
            samples = Sample.draw(target, [bulk], [count], rng)
            bulk = bulk.refit(samples[0].points, samples[0].weights)
            if samples[0].effective > 0.2 * count:
                break
            count = min(2 * count, 1024)
        first, *others = samples
        mixture = first.toward_margins(bulk) + [
            part for each in others for part in each.toward_margins(bulk)[1:]
        ]
        for effort in EFFORTS:
            first, *others = samples = Sample.draw(
                target, mixture, _share(effort * len(samples), len(mixture)), rng
            )
            logits, errors = np.array([sample.logit() for sample in samples]).T
            shape = pareto_k(first.weights)
            # A large k among weights that are all small is noise in its estimate, not a heavy tail.
            sound = first.effective >= 80 and (shape < 0.7 or first.weights.max() < 0.02)
            for at, sample in enumerate(samples if effort == EFFORTS[-1] else ()):
                if errors[at] > TOLERANCE and sample.rare.sum() < special.ndtr(-3):
                    logits[at], errors[at] = sample.extrapolated_logit(), 0.0
            tolerance = SINGLE_TOLERANCE if single and effort < EFFORTS[-1] else TOLERANCE
            if sound and errors.max() <= tolerance and not (single and effort < EFFORTS[3]):
                return samples, logits.tolist()
            mixture = first.refit(mixture[0])
            mixture += [part for sample in samples for part in sample.toward_tail(mixture[0])]
        raise FitError(
            f"importance sampling did not settle: effective sample size {first.effective:.0f}, "
            f"Pareto k {shape:.2f}, standard error of z {errors.max():.2g}"
        )

    @np.errstate(all="ignore")
    def _fit(self, rows: Rows, rng: Generator, *, single: bool) -> list[Fit]:
        evidence, logits, moments, checks = [], [], [], []
        drawn = []
        for weight, scale in self.scales:
            target = Target(rows, scale)
            samples, own = self._settle(target, rng, single=single)
            first = samples[0]
            values = [sample.estimand for sample in samples]
            if single:
                values += list(target.constrain(first.points)[0].T)
                checks.append({"ess": first.effective, "pareto_k": pareto_k(first.weights)})
            evidence.append(weight + first.evidence)
            logits.append(own)
            drawn.append(samples)
            moments.append(first.moments(np.column_stack(values)))
        logit, means, sds = pool(np.array(evidence), np.array(logits), *np.stack(moments, axis=1))
        table = parameter_table(self.model, means[len(logit) :], sds[len(logit) :]) if single else None
        diagnostics = checks[int(np.argmax(evidence))] if single else {}
        weights = [
            share * part[0].weights for share, part in zip(special.softmax(evidence), drawn, strict=True)
        ]
        fits = []
        for at, row in enumerate(zip(logit.tolist(), means.tolist(), sds.tolist(), strict=False)):
            quantiles = partial(weighted_quantiles, [part[at].estimand for part in drawn], weights)
            fits.append(Fit(*row, self.name, table, diagnostics, quantiles))
        return fits

    def fitter(self, batch: Batch) -> Callable[[int, Generator], list[Fit]]:
        merged = Merged(self.model, batch)
        return lambda index, rng: self._fit(merged[index], rng, single=False)

    def fit_one(self, data: Batch, rng: Generator) -> list[Fit]:
        return self._fit(Merged(self.model, data)[0], rng, single=True)
