"""Cluster sizes: a number, a list to draw from, a distribution, or a roster's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from .._common import Array, Tagged, arguments, distributions
from .._common.distributions import Distribution
from .roster import Roster

#: The sizes that stand for a distribution of them.
MOST_SIZES = 256


@dataclass(frozen=True)
class Scaled:
    """Unequal sizes times a factor, and at least 1. Rounding them up or down at random keeps their mean."""

    sizes: Sequence[int] | Distribution
    factor: float

    def digested(self) -> Tagged:
        return "Scaled", {"sizes": self.sizes, "factor": self.factor}


DrawnSize = int | Sequence[int] | Distribution | Scaled
Size = DrawnSize | Roster


def check_size(value: object) -> Size:
    if isinstance(value, Scaled | Roster):
        return value
    if distributions.is_distribution(value):
        if distributions.check("cluster_size", value).ppf(0.5) < 0.5:
            raise ValueError(
                f"`cluster_size` is {distributions.show(value)}, which is mostly below one person."
            )
        return value
    if hasattr(value, "columns"):
        raise TypeError("`cluster_size` cannot be a data frame. Name its sizes: `Roster(frame, size=...)`.")
    if arguments.is_list(value):
        sizes = arguments.items("cluster_size", value)
        return tuple(arguments.whole("cluster_size", size, most=arguments.MAX_ROWS) for size in sizes)
    return arguments.whole("cluster_size", value, most=arguments.MAX_ROWS)


def _values(size: Size) -> tuple[Array, Array]:
    """The sizes that are drawn, and their weights."""
    if isinstance(size, Scaled):
        values, weights = _values(size.sizes)
        exact = np.maximum(values * size.factor, 1)
        # A fraction is rounded up or down at random.
        up = exact % 1
        return np.append(np.floor(exact), np.ceil(exact)), np.append(weights * (1 - up), weights * up)
    if not distributions.is_distribution(size):
        values = np.asarray(size.sizes if isinstance(size, Roster) else size).ravel()
        return values, np.ones(len(values))
    # Quantiles at evenly spaced normal scores reach far enough into a long tail.
    scores = np.linspace(-5.5, 5.5, 8192)
    empty = size.cdf(0.5)
    return np.rint(size.ppf(empty + (1 - empty) * special.ndtr(scores))), np.exp(-(scores**2) / 2)


def mean_size(size: Size) -> float:
    values, weights = _values(size)
    return round(float(np.average(values, weights=weights)), 9)


def size_chances(size: Size) -> tuple[Array, Array]:
    """The sizes that can be drawn, and their chances. Of very many, neighbours are merged at their mean."""
    values, weights = _values(size)
    sizes, place = np.unique(values, return_inverse=True)
    totals = np.bincount(place, weights)
    chances = totals / totals.sum()
    group = np.arange(len(sizes)) * min(len(sizes), MOST_SIZES) // len(sizes)
    merged = np.bincount(group, chances)
    return (np.bincount(group, chances * sizes) / merged).round(9), merged


def scaled(size: Size, mean: int) -> Size:
    """Sizes with this mean. They keep their coefficient of variation, unless some would fall below 1."""
    if isinstance(size, Roster):
        raise ValueError(
            "A roster's sizes are those of real clusters, so they cannot be resized. Give them as a list to "
            "draw from, or change the roster's column and simulate again."
        )
    size = size.sizes if isinstance(size, Scaled) else size
    if isinstance(size, int) or mean == 1:
        return mean
    factor = mean / mean_size(size)
    if factor == 1:
        return size
    values, weights = _values(size)
    if values.min() * factor >= 1:
        return Scaled(size, factor)

    def excess(factor: float) -> float:
        return float(np.average(np.maximum(values * factor, 1), weights=weights)) - mean

    return Scaled(size, optimize.brentq(excess, 0, 2 * factor, xtol=1e-15))


def variation(size: Size) -> float:
    """The coefficient of variation of the sizes as they are drawn."""
    values, weights = _values(size)
    mean = mean_size(size)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)) / mean)


def draw_sizes(size: DrawnSize, count: int, rng: Generator) -> Array:
    if isinstance(size, Scaled):
        exact = draw_sizes(size.sizes, count, rng) * size.factor
        return np.maximum(np.floor(exact + rng.random(count)), 1).astype(np.int64)
    sizes = distributions.draw(size, count, rng)
    while (empty := sizes <= 0.5).any():
        sizes[empty] = distributions.draw(size, int(empty.sum()), rng)
    if sizes.max() > arguments.MAX_ROWS:
        raise ValueError(
            f"`cluster_size` drew {sizes.max():,.0f}, above the limit of {arguments.MAX_ROWS:,} rows."
        )
    return np.rint(sizes).astype(np.int64)
