"""Adaptive importance sampling, for several posteriors in step.

The points come from a mixture of t distributions. One part fits the posterior. Others sit where the estimand
crosses a margin, so that a small tail probability is as precise as a large one.

A sample that meets a heavy weight in a tail fails its checks, and one that misses it passes. So where failure
is common, the samples that pass have tails that are too small. There the first sample is only a pilot, from
which the mixture and the size of a fresh one are chosen so that it will pass with ease.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._common import Array
from ..._common.lanes import WIDTH
from ..base import Effort, FitError, moments
from .proposal import MANY, Students, effective_size, pareto_k
from .sample import Sample
from .target import Targets

#: The draws for each comparison in the last tries, and how often one of those may be made again.
MOST_DRAWS = 32768
SPARE_TRIES = 2
#: The most draws that are held at once, over all data sets.
PIECE = 2**15
#: With fewer clusters or events than this, the first sample is a pilot. Where a cluster holds both arms, its
#: effect matters less, and half as many will do.
FEW_UNITS = 30
#: With this many draws, a margin that is not reached is far away, whatever the estimand's shape.
THOROUGH = 4096
#: A smooth tail comes from the larger SDs, which its few points must reach.
SMOOTH_WIDTH = 1.3


class Aim(NamedTuple):
    """Draws are for each comparison. Errors are those of z = Φ⁻¹(probability), as `Sample` estimates them."""

    #: The draws in the first sample, and the largest error with which it stands.
    first: int
    first_error: float
    #: The error that later samples are sized for, and the largest with which they stand.
    goal: float = 0.05
    error: float = 0.09
    #: The draws from each part of the sample that quantiles come from.
    spread: int = 128


#: In a simulation, errors average out. Where a margin is a known plane, the points' evenness makes the true
#: error half of its estimate, and where the probability is a smooth function of them, still less.
SIMULATION = Aim(256, 0.06)
ON_PLANES = Aim(128, 0.1)
SMOOTH = Aim(64, 0.04, 0.02, 0.03)
#: Among many parameters evenness gains little, and so few draws would mostly fall short.
AMONG_MANY = Aim(256, 0.09)
#: A single analysis has time for smaller errors.
ANALYSIS = Aim(1024, 0, 0.008, 0.011, 8192)


class Settled(NamedTuple):
    """Posteriors whose samples passed their checks."""

    sample: Sample
    #: By posterior and comparison, the logit, mean and SD.
    summaries: Array
    #: A sample that serves for quantiles, if any are wanted.
    spread: Sample


class Sampler:
    def __init__(self, targets: Targets, rngs: Sequence[Generator], effort: Effort) -> None:
        """A conjugate likelihood takes no `rngs`."""
        self.targets = targets
        self.rngs = rngs
        self.wants_spread = effort.quantiles and bool(rngs)
        if effort.is_analysis:
            self.aim = ANALYSIS
        elif not rngs:
            self.aim = SMOOTH._replace(first=SMOOTH.first * 2 ** min(max(len(targets.longest) - 3, 0), 3))
        elif targets.sign_weights is None:
            self.aim = SIMULATION
        else:
            self.aim = ON_PLANES if len(targets.longest) <= MANY else AMONG_MANY
        units = targets.likelihood.units * (1 if targets.model.whole_clusters_treated else 2)
        self.first_errors = np.where((units < FEW_UNITS) & bool(rngs), 0, self.aim.first_error)

    def _draw(self, which: Array, mixture: list[Students], count: int) -> Sample:
        return Sample.draw(self.targets, which, mixture, count, [self.rngs[at] for at in which if self.rngs])

    def _spread(self, sample: Sample, bulk: Students) -> Sample:
        """Further draws, since the settled ones crowd about the margins. The `rngs` stay as they are."""
        rngs = [self.rngs[at].spawn(1)[0] for at in sample.which]
        return Sample.draw(self.targets, sample.which, sample.toward_ends(bulk), self.aim.spread, rngs)

    def _try(
        self, which: Array, mixture: list[Students], draws: int, spare: int = SPARE_TRIES
    ) -> Iterator[Settled]:
        """Take so many `draws`, and go on with more and a better mixture wherever they fall short."""
        total = draws * len(self.targets.model.compared)
        if len(which) > 1 and len(which) * total > PIECE:
            for half in np.array_split(np.arange(len(which)), 2):
                yield from self._try(which[half], [part[half] for part in mixture], draws, spare)
            return
        # Sobol points are evenly spread only in runs whose length is a power of 2.
        sample = self._draw(which, mixture, max(2 ** round(math.log2(total / len(mixture))), WIDTH))
        is_first = draws == self.aim.first
        is_last = draws == MOST_DRAWS
        logits, errors = sample.logits(len(mixture), is_thorough=draws >= THOROUGH, is_last=is_last)
        allowed = self.first_errors[which] if is_first else (SIMULATION if is_last else self.aim).error
        passed = (errors < allowed) & sample.is_sound(draws)
        if passed.any():
            done = sample[passed]
            summaries = np.dstack(
                [logits[passed], *moments(done.weights[:, None], done.estimands, done.variances)]
            )
            yield Settled(
                done, summaries, self._spread(done, mixture[0][passed]) if self.wants_spread else done
            )
        if passed.all():
            return
        short = sample[~passed]
        if is_last and not spare:
            weights = short.weights[0]
            raise FitError(
                f"importance sampling did not settle: effective sample size {effective_size(weights):.0f}, "
                f"Pareto k {pareto_k(weights):.2f}, standard error of z {errors[~passed][0]:.2g}"
            )
        better = short.refit(mixture[0][~passed])
        # A tail that was not found says nothing of the draws that it needs.
        growths = np.nan_to_num((errors[~passed] / self.aim.goal) ** 2, nan=4, posinf=4)
        doublings = np.rint(np.log2(growths)).clip(2 if is_first else 1, 3)
        for times in np.unique(doublings):
            own = doublings == times
            more = min(draws * 2 ** int(times), MOST_DRAWS)
            yield from self._try(short.which[own], [part[own] for part in better], more, spare - is_last)

    def settle(self) -> Iterator[Settled]:
        targets = self.targets
        everyone = targets.everyone
        bulk = targets.first_proposal()
        dimensions = bulk.centres.shape[1]
        if not self.rngs:
            mixture = [bulk.widened(SMOOTH_WIDTH)]
        elif targets.sign_weights is None or dimensions > MANY:
            scout = self._draw(everyone, [bulk], 64 * 2 ** min(dimensions // 7, 2))
            mixture = scout.toward_margins(bulk)
        else:
            slopes = targets.sign_weights[None]
            gaps = -slopes @ bulk.centres[..., None]
            mixture = targets.aimed(everyone, bulk, slopes, gaps, np.zeros(gaps.shape[:2]))
        return self._try(everyone, mixture, self.aim.first)
