"""The grid and its tables, derived from the priors and from a data set's size alone."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._common import Array
from ...trial import KINDS, Prior, normal_nodes
from . import cells

#: The step between intercepts, in posterior SDs.
STEP = 0.85
#: Where the data say nothing more, the step grows by this share of the distance.
GROWTH = 0.35
LARGEST_SD = 100.0
MOST_INTERCEPTS = 1500
#: A power of two, in four-byte numbers.
RING = 2**25
MOST_BYTES = 2**28


@dataclass(frozen=True)
class Shape:
    """A data set's size, rounded so that like data sets share their tables."""

    larger_arm: float
    cluster_size: float
    #: The event rates between which the grid is fine.
    lowest: float
    highest: float
    arms: int


def _marginal_risk(intercepts: Array, sd: float) -> Array:
    nodes, weights = normal_nodes(sd)
    return special.expit(intercepts[:, None] + sd * nodes) @ weights


def _scale(prior: Prior) -> float:
    """The SD of a normal as sharp as the prior's peak, or as its sharpest part's."""
    peak = max(part.distribution.pdf(part.distribution.median()) for _, part in prior.parts)
    return float(1 / (np.sqrt(2 * np.pi) * peak))


def _reach(prior: Prior) -> Array:
    ends = []
    for _, part in prior.parts:
        centre = part.distribution.median()
        ends += [
            centre + sign * max(12 * _scale(part), part.distribution.isf(1e-5) - centre) for sign in (-1, 1)
        ]
    return np.array([min(ends), max(ends)])


def _masses(prior: Prior, edges: Array) -> Array:
    """An SD's prior mass between each two edges, of which the last is infinite."""
    if not KINDS[prior.name].proper:
        # The last layer stands for the tail. This width bounds it if the likelihood falls as 1 / SD².
        return np.diff(np.minimum(edges, 2 * LARGEST_SD))
    below = prior.distribution.cdf(edges)
    above = prior.distribution.sf(edges)
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


class Layer:
    """The tables at one value of the cluster SD. All arms use the same intercepts."""

    def __init__(self, tables: "Tables", sd: float) -> None:
        self.sd = sd
        self.intercepts, steps = self._nodes(tables)
        self.risks = _marginal_risk(self.intercepts, sd)
        intercept, effect, _ = tables.priors
        prior = effect.log_kernel(self.intercepts[None, :] - self.intercepts[:, None])
        prior -= prior.max()
        # Scaling each row to sum to 1 keeps the prior's mass where the steps are too long to resolve it.
        totals = special.logsumexp(prior, b=steps, axis=1)
        control = intercept.log_kernel(self.intercepts) - totals
        self.bases = np.array([control, np.zeros_like(control)]) + np.log(steps)
        #: With several arms, the prior density of a treated intercept (row) given the control's.
        self.spread = np.exp(prior.T - totals, order="C") if tables.shape.arms > 2 else np.empty((0, 0))
        #: The treatment prior's log density, and its slope and curvature along the treated intercept.
        self.coupling = np.zeros((*prior.shape, 3))
        self.coupling[..., 0] = prior
        resolved = steps[1:-1] < 1.5 * tables.scales[1]
        self.coupling[:, 1:-1, 1] = (prior[:, 2:] - prior[:, :-2]) / 2 * resolved
        self.coupling[:, 1:-1, 2] = -np.diff(prior, 2) * resolved
        self.likelihood = np.empty((0, len(steps)))
        self.known = np.zeros(0, dtype=bool)
        self.places = np.empty((0, len(steps)), dtype=np.int64)

    def _nodes(self, tables: "Tables") -> tuple[Array, Array]:
        """Intercepts about one posterior SD apart, by the Fisher information, and each one's step."""
        shape = tables.shape
        sd = self.sd
        bottom, top = tables.reach
        size = round(shape.cluster_size)
        width = np.sqrt(1 + 0.346 * sd**2)
        rare = 0.05 / (shape.larger_arm * shape.cluster_size + 1)
        probes = np.linspace(-1, 0, 80) * (width * (1 - np.log(rare)) + 3 * sd)
        logits = special.logit(np.maximum(_marginal_risk(probes, sd), 1e-300))
        ends = special.logit(np.clip([shape.lowest, shape.highest], rare, 1 - rare))
        low, high = np.clip(-np.sign(ends) * np.interp(-np.abs(ends), logits, probes), bottom, top)
        probes = np.linspace(low, max(high, low + 1e-6), 40)
        events = np.unique(np.rint(size * special.expit(np.linspace(-1, 1, 33) * np.log(4 * size))))
        likelihood, curvature = cells.tabulate(np.full(len(events), float(size)), events, probes, sd)
        ways = np.log(np.gradient(events)) - special.betaln(events + 1, size - events + 1)
        information = (special.softmax(likelihood + ways[:, None], axis=0) * curvature).sum(axis=0)
        precision = shape.larger_arm * np.maximum(information, 0) + 1 / width**2 + np.sum(tables.scales**-2.0)
        # Each further arm's prior also bears on the control's intercept.
        precision += (shape.arms - 2) / tables.scales[1] ** 2
        log_steps = (np.log(STEP) - np.log(precision) / 2).tolist()
        low = float(low)
        high = float(high)
        spacing = float(probes[1] - probes[0])
        last = len(probes) - 1

        def step(a: float) -> float:
            # Interpolated in plain floats, since NumPy's overhead on each would be half of a table's cost.
            index, part = divmod(min(max((a - low) / spacing, 0), last - 1e-9), 1)
            fine = math.exp((1 - part) * log_steps[int(index)] + part * log_steps[int(index) + 1])
            return math.hypot(fine, GROWTH * max(low - a, a - high, 0))

        def march(direction: int) -> list[float]:
            nodes = [low]
            while len(nodes) < 4 or bottom < nodes[-3] < top:
                if len(nodes) > MOST_INTERCEPTS:
                    raise OverflowError("the posterior is too narrow for a table")
                nodes.append(nodes[-1] + direction * step(nodes[-1] + direction * step(nodes[-1]) / 2))
            return nodes

        intercepts = np.array(march(-1)[:0:-1] + march(1))
        return intercepts, np.gradient(intercepts)

    @property
    def weights(self) -> tuple[Array, Array, Array, Array]:
        return self.bases, self.coupling, self.likelihood, self.spread

    def learn(self, tables: "Tables", wanted: Array) -> None:
        """Make sure that the likelihood of the `wanted` cells is tabulated."""
        if (more := len(tables.sizes) - len(self.known)) > 0:
            self.known = np.pad(self.known, (0, more))
            self.likelihood = np.pad(self.likelihood, ((0, more), (0, 0)))
            self.places = np.pad(self.places, ((0, more), (0, 0)), constant_values=-2 * RING)
        if len(new := wanted[~self.known[wanted]]):
            sizes = tables.sizes[new]
            events = tables.events[new]
            self.likelihood[new] = cells.tabulate(sizes, events, self.intercepts, self.sd)[0]
            self.known[new] = True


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
        support = np.array(prior.support())
        limits = prior.ppf([1e-14, 1 - 1e-14])
        limits = np.where(np.abs(limits - support) < 1e-3, support, limits)
        limits = np.minimum(limits, [LARGEST_SD / 2, LARGEST_SD])
        #: Whether the prior goes on beyond each end of the grid.
        self.truncated = limits != support
        self.ends = np.arcsinh(limits / self.unit)
        self.intervals = max(8, int(np.ceil(np.ptp(self.ends) / 0.34)))
        self.layers: dict[float, Layer] = {}
        self.weights: dict[int, Array] = {}
        self.numbers: dict[tuple[float, float], int] = {}
        self.sizes = self.events = np.empty(0)

    def number(self, sizes: Array, events: Array) -> Array:
        """Each cell's row in the tables."""
        found = [self.numbers.setdefault(cell, len(self.numbers)) for cell in zip(sizes, events, strict=True)]
        if len(self.numbers) > len(self.sizes):
            self.sizes, self.events = np.array(list(self.numbers), dtype=float).T.copy()
        return np.array(found)

    def _sd(self, fraction: float | Array) -> Array:
        return self.unit * np.sinh(self.ends[0] + fraction * (self.ends[1] - self.ends[0]))

    def log_weights(self, level: int) -> Array:
        """The log prior probability of each layer. Probabilities, unlike densities, are always finite."""
        if level not in self.weights:
            count = self.intervals * 2**level
            edges = np.concatenate([[0], self._sd((np.arange(count) + 0.5) / count), [np.inf]])
            self.weights[level] = np.log(np.maximum(_masses(self.priors[2], edges), 1e-300))
        return self.weights[level]

    def layer(self, level: int, index: int) -> Layer:
        fraction = index / (self.intervals * 2**level)
        if fraction not in self.layers:
            self.layers[fraction] = Layer(self, max(float(self._sd(fraction)), 1e-6))
        return self.layers[fraction]

    @property
    def nbytes(self) -> int:
        return sum(layer.coupling.nbytes + 2 * layer.places.nbytes for layer in self.layers.values())


class Cache(threading.local):
    """Each worker's tables. They hold exact values, so no result depends on what is cached."""

    def __init__(self) -> None:
        self.tables: dict[tuple[str, int, Shape], Tables] = {}
        self.memory = np.empty(RING, dtype=np.float32), np.zeros(1, dtype=np.int64)

    def get(self, priors: Sequence[Prior], average: int, shape: Shape) -> Tables:
        key = (repr(priors), average, shape)
        tables = self.tables.pop(key, None)
        if tables is None or tables.nbytes > MOST_BYTES:
            tables = Tables(priors, shape)
            while sum(kept.nbytes for kept in self.tables.values()) > MOST_BYTES / 2:
                del self.tables[next(iter(self.tables))]
        self.tables[key] = tables
        return tables
