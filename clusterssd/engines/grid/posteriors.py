"""Sums over the layers of the cluster SD, each as fine and as deep as a data set needs."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._common import Array
from ..._common.lanes import WIDTH
from ..quantiles import WEIGHT
from . import sums
from .tables import Tables
from .weights import Data, Layer, find_peaks, log_weights

#: Nodes count down to this log weight below the highest, and further for a probability near 0 or 1.
DEPTH = 10.0
HEADROOM = 3.0
DEEPEST = 70.0
#: The step in the cluster SD is halved until no layer holds more of the posterior than this.
HEAVIEST_LAYER = 0.36
MOST_LEVELS = 9
#: Quantiles leave out nodes with less than this share of the highest one's weight.
LIGHTEST = 1e-6

#: By trial, the components of its estimand's mixture in each layer.
Mixtures = defaultdict[int, list[Array]]


def logits(totals: Array) -> Array:
    return np.log(totals[:, sums.INSIDE] + 1e-300) - np.log(totals[:, sums.OUTSIDE] + 1e-300)


def _powers(arms: Array, span: Array, layer: Layer) -> list[float]:
    """One trial's weighted sums of the powers of the intercept, the effect and the cluster SD."""
    own = slice(*span[:, 0])
    other = slice(*span[:, 1] + [1, -1])
    weights = np.exp(arms[0, own, None] + arms[1, other] + layer.coupling[own, other, 0])
    intercepts = layer.intercepts[own, None]
    values = intercepts, layer.intercepts[other] - intercepts, layer.sd
    return [(weights * each**power).sum() for each in values for power in range(3)]


@dataclass
class Posteriors:
    """The posteriors of data sets of one shape."""

    tables: Tables
    data: Data
    #: The columns of a table of moments.
    columns: int
    margins: Array
    memory: sums.Memory
    #: The sums, by trial.
    totals: Array
    #: Where the estimands' mixtures are kept, if they are wanted.
    kept: Mixtures | None

    def _add(self, layer: Layer, trials: Array, levels: Array, depths: Array, kept: Mixtures | None) -> None:
        """Add a layer to the sums, but for pairs whose log weight is `depths` below their `levels`."""
        arms = log_weights(trials, self.data, layer, levels)
        spans = sums.find_spans(arms, depths)
        widths = spans[1] - spans[0]
        pairs = widths[:, 0] * widths[:, 1]
        work = np.zeros((sums.COMPONENTS + 4, pairs.max() + WIDTH))
        widest = widths.max()
        moments = np.empty((2, widest, widest + WIDTH, self.columns), np.float32)
        components = np.empty((0, 0) if kept is None else (4, (pairs - 2).sum()))
        sums.integrate(
            trials,
            arms,
            spans,
            self.data,
            layer,
            self.margins,
            self.memory,
            self.totals,
            work,
            moments,
            components,
        )
        if kept is not None:
            for trial, own in zip(trials, np.hsplit(components, np.cumsum(pairs[:-1] - 2)), strict=True):
                kept[trial].append(own.compress(own[WEIGHT] > LIGHTEST, axis=1))
        if self.totals.shape[1] > sums.PARAMETERS:
            for at, trial in enumerate(trials):
                self.totals[trial, sums.PARAMETERS :] += _powers(arms[at], spans[:, at], layer)

    def _sum(self, level: int, trials: Array, heights: Array, pending: Array) -> None:
        """Sum the trials that are `pending`, and again more deeply while a probability is too near 0 or 1."""
        weights = self.tables.log_weights(level)
        best = heights.max(axis=1)
        depth = np.full(len(trials), DEPTH)
        kept = self.kept
        while pending.any():
            self.totals[trials[pending]] = 0
            needed = pending & (best - depth < heights.T)
            for index in np.flatnonzero(needed.any(axis=1)).tolist():
                rows = needed[index]
                layer = self.tables.layer(level, index)
                self._add(layer, trials[rows], best[rows] - weights[index], depth[rows], kept)
            # Further rounds only reach into a tail that no credible interval ends in.
            kept = None
            wanted = np.abs(logits(self.totals[trials])) + HEADROOM
            pending &= (wanted > depth) & (depth < DEEPEST)
            depth = np.minimum(np.minimum(wanted + 1, 2 * depth), DEEPEST)

    def fill(self, trials: Array) -> None:
        """Fill each trial's sums, refining the cluster SD where it needs it. NaN marks a failure."""
        # By trial and layer. Those still to be found are NaN.
        peaks = np.full((len(trials), self.tables.intervals + 1), np.nan)
        for level in range(MOST_LEVELS):
            needed = np.isnan(peaks)
            for index in np.flatnonzero(needed.any(axis=0)).tolist():
                rows = needed[:, index]
                layer = self.tables.layer(level, index)
                arms = log_weights(trials[rows], self.data, layer, np.zeros(len(trials)))
                peaks[rows, index] = find_peaks(arms, layer.coupling)
            heights = peaks + self.tables.log_weights(level)
            shares = special.softmax(heights, axis=1)
            resolved = shares.max(axis=1) <= HEAVIEST_LAYER
            trusted = resolved & (shares[:, [0, -1]] @ self.tables.truncated < 0.01)
            self._sum(level, trials, heights, trusted)
            if resolved.all():
                return
            near = heights > heights.max(axis=1, keepdims=True) - DEEPEST
            between = np.where(near[:, 1:] | near[:, :-1], np.nan, -np.inf)
            peaks = np.insert(peaks, range(1, peaks.shape[1]), between, axis=1)[~resolved]
            trials = trials[~resolved]
