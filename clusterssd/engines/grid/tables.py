"""The grid and its tables, derived from the priors and from a data set's size alone."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._common import Array
from ...trial import KINDS, LINKS, Prior
from .cells import tabulate
from .sums import new_memory
from .weights import Layer

#: The step between intercepts, in posterior SDs.
STEP = 0.85
#: Where the data say nothing more, the step grows by this share of the distance.
GROWTH = 0.35
LARGEST_SD = 100.0
MOST_INTERCEPTS = 1500
#: A power of two, in blocks of lanes.
RING = 2**21
MOST_BYTES = 2**28


@dataclass(frozen=True)
class Shape:
    """A data set's size, rounded so that like data sets share their tables."""

    arms: int
    larger_arm: float
    cluster_size: float
    #: The event rates between which the grid is fine.
    lowest: float
    highest: float


def _scale(prior: Prior) -> float:
    """The SD of a normal as sharp as the prior's peak, or as its sharpest part's."""
    peak = max(part.distribution.pdf(part.distribution.median()) for _, part in prior.parts)
    return float(1 / (np.sqrt(2 * np.pi) * peak))


def _reach(prior: Prior) -> Array:
    ends = []
    for _, part in prior.parts:
        centre = part.distribution.median()
        distance = max(12 * _scale(part), part.distribution.isf(1e-5) - centre)
        ends += [centre - distance, centre + distance]
    return np.array([min(ends), max(ends)])


def _masses(prior: Prior, edges: Array) -> Array:
    """An SD's prior mass between each two edges, of which the last is infinite."""
    if not KINDS[prior.name].proper:
        # The last layer stands for the tail. This width bounds it if the likelihood falls as 1 / SD².
        return np.diff(np.minimum(edges, 2 * LARGEST_SD))
    below = prior.distribution.cdf(edges)
    above = prior.distribution.sf(edges)
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


def _march(low: float, high: float, log_steps: list[float], reach: Array) -> Array:
    """Nodes beyond both ends of the `reach`, whose steps are given at even places from `low` to `high`."""
    bottom, top = reach.tolist()
    last = len(log_steps) - 1
    spacing = max(high - low, 1e-6) / last

    def step(a: float) -> float:
        # Interpolated in plain floats, since NumPy's overhead on each would be half of a table's cost.
        index, part = divmod(min(max((a - low) / spacing, 0), last - 1e-9), 1)
        fine = math.exp((1 - part) * log_steps[int(index)] + part * log_steps[int(index) + 1])
        return math.hypot(fine, GROWTH * max(low - a, a - high, 0))

    down = [low]
    up = [low]
    for nodes, direction in ((down, -1), (up, 1)):
        while len(nodes) < 4 or bottom < nodes[-3] < top:
            if len(nodes) > MOST_INTERCEPTS:
                raise OverflowError("the posterior is too narrow for a table")
            nodes.append(nodes[-1] + direction * step(nodes[-1] + direction * step(nodes[-1]) / 2))
    return np.array(down[:0:-1] + up)


class Tables:
    """The layers for one shape of data set, built as they are needed.

    The cluster SD is `unit * sinh(t)` for evenly spaced `t`, and each level of refinement halves the step.
    """

    def __init__(self, priors: Sequence[Prior], shape: Shape) -> None:
        self.priors = priors
        self.shape = shape
        self.scales = np.array([_scale(prior) for prior in priors[:2]])
        self.reach = _reach(priors[0]) + np.clip(_reach(priors[1]), [-np.inf, 0], [0, np.inf])
        self.unit = 2 / np.sqrt(shape.cluster_size)
        prior = priors[2].distribution
        support = prior.support()
        limits = prior.ppf([1e-14, 1 - 1e-14])
        limits = np.where(np.abs(limits - support) < 1e-3, support, limits)
        limits = np.minimum(limits, [LARGEST_SD / 2, LARGEST_SD])
        #: Whether the prior goes on beyond each end of the grid.
        self.truncated = limits != support
        self.ends = np.arcsinh(limits / self.unit)
        self.intervals = max(8, math.ceil(np.ptp(self.ends) / 0.34))
        self.layers: dict[float, Layer] = {}
        self.weights: dict[int, Array] = {}
        #: Each cell's row in the tables.
        self.numbers: dict[tuple[int, int], int] = {}

    def _sd(self, fraction: float | Array) -> Array:
        return self.unit * np.sinh(np.interp(fraction, [0, 1], self.ends))

    def log_weights(self, level: int) -> Array:
        """The log prior probability of each layer. Probabilities, unlike densities, are always finite."""
        if level not in self.weights:
            count = self.intervals * 2**level
            edges = np.concatenate([[0], self._sd((np.arange(count) + 0.5) / count), [np.inf]])
            self.weights[level] = np.log(np.maximum(_masses(self.priors[2], edges), 1e-300))
        return self.weights[level]

    def _intercepts(self, sd: float) -> Array:
        """About one posterior SD apart, by the Fisher information."""
        shape = self.shape
        size = round(shape.cluster_size)
        width = np.sqrt(1 + 0.346 * sd**2)
        rare = 0.05 / (shape.larger_arm * shape.cluster_size + 1)
        probes = np.linspace(-1, 0, 80) * (width * (1 - np.log(rare)) + 3 * sd)
        logits = special.logit(LINKS["logit"].marginal(probes, sd))
        ends = special.logit(np.clip([shape.lowest, shape.highest], rare, 1 - rare))
        low, high = np.clip(-np.sign(ends) * np.interp(-np.abs(ends), logits, probes), *self.reach).tolist()
        events = np.unique(np.rint(size * special.expit(np.linspace(-1, 1, 33) * np.log(4 * size))))
        cells = np.insert(events[:, None], 0, size, axis=1)
        likelihood, curvature = tabulate(cells, np.linspace(low, max(high, low + 1e-6), 40), sd)
        ways = np.log(np.gradient(events)) - special.betaln(events + 1, size - events + 1)
        information = (special.softmax(likelihood + ways[:, None], axis=0) * curvature).sum(axis=0)
        # The prior of each treated arm bears on the control's intercept.
        prior = self.scales**-2 @ [1, shape.arms - 1]
        precision = shape.larger_arm * np.maximum(information, 0) + 1 / width**2 + prior
        return _march(low, high, np.log(STEP / np.sqrt(precision)).tolist(), self.reach)

    def _new_layer(self, sd: float) -> Layer:
        intercepts = self._intercepts(sd)
        steps = np.gradient(intercepts)
        prior = self.priors[1].log_kernel(intercepts - intercepts[:, None])
        prior -= prior.max()
        # Scaling each row to sum to 1 keeps the prior's mass where the steps are too long to resolve it.
        totals = special.logsumexp(prior, b=steps, axis=1)
        bases = np.log([steps, steps])
        bases[0] += self.priors[0].log_kernel(intercepts) - totals
        spread = np.exp(prior.T - totals, order="C") if self.shape.arms > 2 else np.empty((0, 0))
        coupling = np.dstack([prior, np.gradient(prior, axis=1), np.pad(-np.diff(prior, 2), [[0], [1]])])
        coupling[:, steps >= 1.5 * self.scales[1], 1:] = 0
        risks = LINKS["logit"].marginal(intercepts, sd)
        none = np.empty((0, len(steps)), np.int64)
        return Layer(sd, intercepts, risks, bases, coupling, spread, none, none, none)

    def layer(self, level: int, index: int) -> Layer:
        """With every cell that has a number."""
        fraction = index / (self.intervals * 2**level)
        layer = self.layers.get(fraction) or self._new_layer(max(float(self._sd(fraction)), 1e-6))
        if len(layer.cells) < len(self.numbers):
            cells = np.array(list(self.numbers), float)
            new, _ = tabulate(cells[len(layer.cells) :], layer.intercepts, layer.sd)
            places = np.vstack([layer.places, np.full(new.shape, -2 * RING)])
            layer = layer._replace(cells=cells, likelihood=np.vstack([layer.likelihood, new]), places=places)
            self.layers[fraction] = layer
        return layer

    @property
    def nbytes(self) -> int:
        return sum(layer.coupling.nbytes + 2 * layer.places.nbytes for layer in self.layers.values())


class Cache(threading.local):
    """Each worker's tables. They hold exact values, so no result depends on what is cached."""

    def __init__(self) -> None:
        self.tables: dict[tuple[str, int, Shape], Tables] = {}
        self.memory = new_memory(RING)

    def get(self, priors: Sequence[Prior], columns: int, shape: Shape) -> Tables:
        key = (repr(priors), columns, shape)
        tables = self.tables.pop(key, None)
        if tables is None or tables.nbytes > MOST_BYTES:
            tables = Tables(priors, shape)
            while sum(kept.nbytes for kept in self.tables.values()) > MOST_BYTES / 2:
                del self.tables[next(iter(self.tables))]
        self.tables[key] = tables
        return tables
