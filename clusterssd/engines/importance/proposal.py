"""Heavy-tailed proposals for several posteriors at once. Points are by posterior, axis and point.

References
----------
Owen and Zhou (2000). Safe and effective importance sampling. Journal of the American Statistical
Association 95, 135-143.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import special

from ..._common import Array
from ..._common.distributions import even_levels

#: With more parameters than this, as with many periods, work that grows with their square is avoided.
MANY = 12
QUANTILES = 2**15
#: No part is aimed further than this many SDs from the bulk.
FARTHEST = 20.0


def _degrees(dimensions: int) -> int:
    """In many dimensions, heavy tails would leave few draws that are near the posterior along every axis."""
    return max(5, dimensions + 2)


@cache
def _lattice(count: int, dimensions: int) -> Array:
    """Sobol's points as ranks among the `QUANTILES`. Along each axis, they are the middles of equal parts."""
    return np.ascontiguousarray(even_levels(count, dimensions).T * QUANTILES, np.intp)


@cache
def _quantiles(degrees: int) -> Array:
    return special.stdtrit(degrees, (np.arange(QUANTILES) + 0.5) / QUANTILES)


def effective_size(weights: Array) -> Array:
    """Of weights that sum to 1 along the last axis."""
    return 1 / np.square(weights).sum(axis=-1)


def normalized(logs: Array) -> tuple[Array, Array]:
    """Each term's share along the last axis, and the log of the terms' sum, from their logs."""
    highest = np.maximum(logs.max(axis=-1, keepdims=True), -1e300)
    terms = np.exp(logs - highest)
    total = terms.sum(axis=-1, keepdims=True)
    return terms / total, (highest + np.log(total))[..., 0]


def spread(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted points' centres and covariances."""
    centres = points @ weights[..., None]
    offsets = points - centres
    return centres[..., 0], (offsets * weights[:, None]) @ offsets.mT


@dataclass(frozen=True)
class Students:
    """For each posterior, `centre + root @ standard`. The standard values are independent t's."""

    centres: Array
    roots: Array

    def __getitem__(self, which: Array) -> "Students":
        return Students(self.centres[which], self.roots[which])

    def widened(self, factor: float) -> "Students":
        return Students(self.centres, factor * self.roots)

    def _standardize(self, points: Array) -> Array:
        return np.linalg.inv(self.roots) @ (points - self.centres[..., None])

    def log_density(self, points: Array) -> Array:
        """Up to a constant that depends on the dimension alone."""
        degrees = _degrees(self.centres.shape[1])
        factors = 1 + np.square(self._standardize(points)) / degrees
        return -(degrees + 1) / 2 * np.log(factors.prod(axis=1)) - np.linalg.slogdet(self.roots)[1][:, None]

    def refit(self, points: Array, weights: Array) -> "Students":
        """Match weighted points, keeping part of the present fit when they are few, and all of it if none.

        The weights sum to 1. The first axis stays across the plane of the others.
        """
        dimensions = self.centres.shape[1]
        effective = np.nan_to_num(effective_size(weights))[:, None]
        trust = (effective / (effective + 5 * dimensions * max(1, dimensions / MANY) ** 2))[..., None]
        shifts, covariances = spread(self._standardize(points), np.nan_to_num(weights))
        roots = self.roots @ np.linalg.cholesky(trust * 0.9 * covariances + (1 - trust) * np.eye(dimensions))
        return Students(
            self.centres + effective / (effective + 2) * (self.roots @ shifts[..., None])[..., 0], roots
        )

    def facing(self, slopes: Array) -> "Students":
        """Turned by Householder's reflection, so that a linear function rises along the first axis alone."""
        reflections, lengths = np.linalg.qr(np.nan_to_num(self.roots.mT @ slopes[..., None]), "complete")
        return Students(self.centres, self.roots @ reflections * np.copysign(1, lengths[:, :1]))

    def aimed(self, slopes: Array, gaps: Array, sds: Array) -> "Students":
        """A copy of these distributions at a goal for a nearly linear function.

        The function's `slopes` and `sds` are by posterior, as are the `gaps`: the goal less the value here.
        """
        roots = self.facing(slopes).roots
        steepness = (slopes * roots[..., 0]).sum(axis=1)
        totals = np.maximum(sds, steepness) + 1e-300
        explained = steepness / totals
        distances = np.clip(np.nan_to_num(gaps / totals * explained), -FARTHEST, FARTHEST)
        # A tail falls faster the further out it starts, unless the points say little of the function.
        narrow = 1 / (0.9 + 0.4 * np.abs(distances))
        # Most of its draws should fall beyond the goal.
        inside = distances + 0.6 * np.tanh(distances) * narrow
        centres = self.centres + inside[:, None] * roots[..., 0]
        roots[..., 0] *= np.sqrt(1 - explained**2 * (1 - narrow**2))[:, None]
        return Students(centres, roots)


def draw_mixture(parts: Sequence[Students], count: int, rngs: Sequence[Generator]) -> tuple[Array, Array]:
    """`count` draws from each part in turn, and the log of the parts' summed densities, up to a constant.

    The parts share their quasi-Monte Carlo draws, so that the noise of their weights cancels in a ratio.
    Without `rngs` those are always the same.
    """
    dimensions = parts[0].centres.shape[1]
    ranks = _lattice(count, dimensions)
    if rngs:
        # A random digital shift keeps the points' evenness.
        shifts = np.array([rng.bit_generator.random_raw(dimensions) for rng in rngs]) % QUANTILES
        ranks = ranks ^ shifts.astype(np.intp)[..., None]
    standard = _quantiles(_degrees(dimensions))[ranks]
    points = np.concatenate([part.centres[..., None] + part.roots @ standard for part in parts], axis=2)
    return points, np.log(count) + np.logaddexp.reduce([part.log_density(points) for part in parts])


def pareto_k(weights: Array) -> float:
    """The shape of the weights' upper tail. Above 0.7 they cannot be trusted.

    References
    ----------
    Zhang and Stephens (2009). A new and efficient estimation method for the generalized Pareto distribution.
    Technometrics 51, 316-325.
    Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. Journal of Machine
    Learning Research 25(72).
    """
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    tail = np.sort(weights)[-count - 1 :]
    excess = tail[1:] - tail[0] + 1e-300
    rates = 1 / excess[-1] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes)
    shape = np.log1p(-(special.softmax(profile) @ rates) * excess).mean()
    return float((count * shape + 5) / (count + 10))
