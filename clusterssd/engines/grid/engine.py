"""Fitting many data sets from shared tables.

A data set is only its count of clusters in each (arm, size, events) cell. Given the parameters the
clusters are independent, so both the log posterior and the estimand's moments are sums over cells of
values that every data set of a simulation shares.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..._common import Array
from ...layouts import Batch, Layout
from ...trial import KINDS, Marginal, Prior
from ..base import Effort, Rngs, Solution, Solutions, fit_marked, normal_masses
from ..importance import ImportanceEngine
from ..quantiles import mixture_quantiles
from . import cells, sums
from .posteriors import DEEPEST, HEADROOM, Mixtures, Posteriors, logits
from .tables import Cache, Shape

#: The columns of each average's table of moments.
COLUMNS = {"model": 0, "bootstrap": cells.SHARED_MOMENTS, "bootstrap_per_arm": cells.PER_ARM_MOMENTS}
#: With more possible cells than this, data sets share too few for the tables to pay.
MOST_CELLS = 200

_cache = Cache()


def _mean_and_sd(powers: Array) -> tuple[Array, Array]:
    """From rows with the weighted sums of a quantity's powers, from 0 to 2."""
    mass, first, second = powers.T
    mean = first / mass
    return mean, np.sqrt(np.maximum(second / mass - mean**2, 1e-300))


def _parameters(totals: Array) -> Array:
    """The means and SDs of the intercept, each effect and the cluster SD, from each comparison's sums."""
    intercept, effects, sd = np.hsplit(totals[:, sums.PARAMETERS :], 3)
    return np.column_stack(_mean_and_sd(np.vstack([intercept[0], effects, sd[0]])))


def _nearest_power(base: float, values: Array) -> Array:
    return base ** np.rint(np.log(values) / np.log(base))


def _shapes(totals: Array, arm: int) -> Array:
    """Each data set's `Shape` in one comparison, from its `totals` by arm."""
    clusters, people, events = totals
    count = clusters[:, 0] + clusters[:, arm]
    share = np.where(clusters.max(axis=1) <= 0.7 * count, 0.6, np.ceil(clusters.max(axis=1) / count))
    larger = _nearest_power(1.25, share * count)
    size = _nearest_power(1.5, people.sum(axis=1) / clusters.sum(axis=1))
    # On the arcsine scale a rate's standard error is at most 1 / (2 √clusters). The fine part spans twelve.
    angle = np.arcsin(np.sqrt(events / np.maximum(people, 1)))
    reach = 6 / np.sqrt(larger)
    # An arm that has not opened needs no nodes.
    angle = np.where(clusters > 0, angle, angle[:, :1])
    ends = (np.floor([angle.min(axis=1) / reach, angle.max(axis=1) / reach]) + [[-1], [2]]) * reach
    ends[:, clusters[:, [0, arm]].min(axis=1) == 0] = [[0], [np.pi]]
    return np.column_stack([larger, size, *np.sin(np.clip(ends, 0, np.pi / 2)) ** 2])


class GridEngine(ImportanceEngine):
    """It leaves to importance sampling the data sets that it cannot vouch for."""

    name = "grid"
    block = 1000
    seconds = 0.001

    @property
    def priors(self) -> Sequence[Prior]:
        """Of the intercept, of an arm's effect, and of the cluster SD."""
        priors = self.model.parameter_priors
        return priors[:2] + priors[-1:]

    def declines(self) -> str | None:
        model = self.model
        if model.family.support != (0, 1) or model.link_name != "logit":
            return "it needs a binary outcome with the logit link"
        treatment = model.treatment
        # An arm's name is a level of the treatment. Otherwise that is a column of 0 and 1.
        effects = [f"{treatment}[{arm}]" if isinstance(arm, str) else treatment for arm in model.labels[1:]]
        sd = f"1|{model.cluster}_sigma"
        if model.parameter_names != ["Intercept", *effects, sd] or model.outline.fixed_columns != {treatment}:
            return "it needs a treatment term and a random intercept, and no other terms"
        if model.outline.offsets or not model.whole_clusters_treated:
            return "it needs arms of whole clusters, and no offset"
        if not (isinstance(model.estimand, Marginal) and model.estimand.contrast == "difference"):
            return "it needs the marginal difference as the estimand"
        if model.stated or (model.estimand.per == "person" and model.estimand.average != "model"):
            return "it compares each arm with the control, and counts clusters equally"
        if any(prior != self.priors[1] for prior in model.parameter_priors[1:-1]):
            return "it needs the same prior for every arm"
        for name, prior in zip(model.parameter_names, model.parameter_priors, strict=True):
            if not (prior.tabulated and (name == sd or KINDS[prior.name].smooth)):
                return f"it cannot tabulate the prior {prior} of {name!r}"
        return None

    def is_slow(self, layout: Layout, dropout: float) -> bool:
        model = self.model
        count = int(np.clip(1e6 / layout.rows_per_cluster, 1, min(200, layout.most_clusters)))
        rng = np.random.default_rng(0)
        try:
            sample = layout.draw(1, [count], rng, model.cluster, model.treatment)
        except ValueError:
            # A layout that cannot be simulated serves a single analysis.
            return False
        sizes = np.bincount(sample.cluster, sample.copies * model.outline.trials_in(sample.frame))
        analysed = rng.binomial(sizes.astype(np.int64), 1 - dropout)
        return bool((np.unique(analysed) + 1).sum() > MOST_CELLS)

    def _fill(self, batch: Batch, totals: Array, kept: Mixtures | None) -> None:
        """Fill each trial's `totals` where it can be summed, and add its mixture to any that are `kept`."""
        model = self.model
        arms = len(model.labels)
        # By row, and then by cluster. Arms are numbered over the batch.
        arm_of_row = arms * batch.dataset + model.arm_numbers(batch)
        is_first = np.diff(batch.cluster_in_batch, prepend=-1) != 0
        mixed = batch.dataset[~is_first & (np.diff(arm_of_row, prepend=0) != 0)]
        arm = arm_of_row[is_first]
        by_row = batch.copies * model.outline.trials_in(batch.frame), batch.totals[model.outcome.name]
        size, events = np.add.reduceat(by_row, np.flatnonzero(is_first), axis=1).astype(np.int64)
        by_arm = np.reshape([np.bincount(arm, x, len(totals)) for x in (None, size, events)], (3, -1, arms))
        base = size.max() + 1
        cell, distinct = pd.factorize(size * base + events, sort=True)  # hashing beats np.unique's sort
        entries, counts = np.unique(arm * len(distinct) + cell, return_counts=True)
        owners, entry_cells = np.divmod(entries, len(distinct))
        starts = np.searchsorted(owners, np.arange(len(totals) + 1))
        margins = np.array([model.hypothesis.lower, model.hypothesis.upper])
        shapes = np.zeros((len(totals), 4))
        for number in model.compared:
            clusters, people, hits = by_arm[..., 0] + by_arm[..., number]
            usable = clusters > 0
            usable[mixed] = False
            if 0 in margins:
                # With no events, or only events, the sign of the effect is decided where risks underflow.
                usable &= (hits > 0) & (hits < people)
            shapes[number::arms][usable] = _shapes(by_arm[:, usable], number)
        columns = COLUMNS[model.estimand.average]
        for shape in np.unique(shapes[shapes.any(axis=1)], axis=0):
            tables = _cache.get(self.priors, columns, Shape(arms, *shape.tolist()))
            known = tables.numbers
            numbers = np.array([known.setdefault(divmod(each, base), len(known)) for each in distinct])
            data = starts, numbers[entry_cells], counts.astype(np.float32), arms
            trials = np.flatnonzero((shapes == shape).all(axis=1))
            try:
                Posteriors(tables, data, columns, margins, _cache.memory, totals, kept).fill(trials)
            except OverflowError:
                totals[trials] = np.nan

    def _summaries(self, totals: Array) -> Array:
        logit = logits(totals)
        mean, sd = _mean_and_sd(totals[:, sums.MASS : sums.PARAMETERS])
        limit = DEEPEST - HEADROOM
        hypothesis = self.model.hypothesis
        # No decision turns on a probability beyond the deepest node, so there a normal tail will do.
        far = np.abs(logit) > limit
        inside, outside = normal_masses(mean[far], sd[far], hypothesis.lower, hypothesis.upper)
        logit[far] = np.copysign(np.maximum(np.abs(inside - outside), limit), logit[far])
        return np.column_stack([logit, mean, sd])

    def fit(self, batch: Batch, rngs: Rngs, effort: Effort) -> Solutions:
        arms = len(self.model.labels)
        totals = np.full(
            (batch.datasets * arms, sums.SUMS if effort.is_analysis else sums.PARAMETERS), np.nan
        )
        kept: Mixtures | None = defaultdict(list) if effort.quantiles else None
        self._fill(batch, totals, kept)
        totals[~(totals[:, sums.DOUBTFUL] < 0.01 * totals[:, sums.MASS])] = np.nan
        trials = arms * np.arange(batch.datasets)[:, None] + self.model.compared
        summaries = self._summaries(totals)
        left = np.isnan(summaries[trials, 0]).any(axis=1)
        found = fit_marked(super().fit, left, batch, rngs, effort)
        for at, own in zip(np.flatnonzero(~left).tolist(), summaries[trials[~left]], strict=True):
            quantiles = []
            if kept:
                for trial in trials[at]:
                    quantiles.append(partial(mixture_quantiles, np.hstack(kept[trial]), summaries[trial]))
            parameters = _parameters(totals[trials[at]]) if effort.is_analysis else None
            found[at] = Solution(self.name, own, quantiles, parameters)
        return found
