"""Tail areas and quantiles of an estimand whose posterior is a mixture of skewed normals, or weighted draws.

A *component* of a mixture has a weight, a centre, a scale (one over its SD) and a skewness. It is the gamma
distribution with those three moments, whose cube root is taken as normal.

References
----------
Wilson and Hilferty (1931), The distribution of chi-square, PNAS 17, 684-688.
"""

import math

import numpy as np

from .._common.compilation import LEAN, inlined, kernel
from .._common.lanes import WIDTH, across, if_positive, single, table
from .._common.vector_math import Array, exp, log, mills

#: The rows of an array of components.
WEIGHT, CENTRE, SCALE, SKEW = range(4)
#: A quantile is found to within this distance in the logit of its probability.
TOLERANCE = 1e-4
MOST_STEPS = 200


@inlined
def tails(components: Array, blocks: int, value: float) -> tuple[float, float]:
    """The weight of so many blocks of components below a value, and above it.

    A component's tail falls no further than about exp(-74), where `exp` is flat in single precision.
    """
    below = 0 * table(components)[0]
    above = below
    for block in range(blocks):
        distance = (value - table(components[CENTRE])[block]) * table(components[SCALE])[block]
        # A step's distance would overflow single precision.
        x = single(if_positive(abs(distance) - 1e30, if_positive(distance, 1e30, -1e30), distance))
        skew = single(table(components[SKEW])[block])
        cube = 1 + 0.5 * skew * x
        size = exp(log(abs(cube) + 1e-30) * (1 / 3))
        root = if_positive(cube, size, -size)
        z = 3 * x / (root * root + root + 1) + skew * (1 / 6)
        weight = table(components[WEIGHT])[block]
        tail = weight * (mills(abs(z)) * exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi)))
        below = below + if_positive(z, weight - tail, tail)
        above = above + if_positive(z, tail, weight - tail)
    return across(below), across(above)


@kernel(**LEAN)
def _quantile(components: Array, mean: float, sd: float, odds: float) -> float:
    """By the Illinois method (Dowell and Jarratt 1971) on the logit, or NaN if that finds none."""
    # Cantelli's inequality brackets any distribution's quantile. The approximate ones get some room.
    kept = np.nan
    kept_excess = np.nan
    value = np.nan
    excess = np.nan
    for step in range(MOST_STEPS):
        if step < 2:
            tried = mean + sd * (0.5 + math.sqrt(odds) if step else -0.5 - 1 / math.sqrt(odds))
        else:
            tried = value - excess * (value - kept) / (excess - kept_excess)
        below, above = tails(components, components.shape[1] // WIDTH, tried)
        found = log(below / above / odds)
        if abs(found) < TOLERANCE or tried == value:
            return tried
        if step == 1 or found * excess < 0:
            kept = value
            kept_excess = excess
        else:
            kept_excess /= 2
        value = tried
        excess = found
    return np.nan


def mixture_quantiles(components: Array, summary: Array, probabilities: Array) -> Array:
    """`summary` has the mixture's logit, mean and SD."""
    count = components.shape[1]
    padded = np.zeros((len(components), count + -count % WIDTH))
    padded[:, :count] = components
    _, mean, sd = summary.tolist()
    return np.array([_quantile(padded, mean, sd, share / (1 - share)) for share in probabilities.tolist()])


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Each draw stands at the middle of its weight. The weights sum to 1."""
    order = np.argsort(values)
    return np.interp(probabilities, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def even_sample(order: Array, weights: Array, count: int, shift: float = 0.5) -> Array:
    """Indices at equal steps of cumulative weight along `order`: systematic resampling (Kitagawa 1996)."""
    cumulative = np.cumsum(weights[order])
    return order[np.searchsorted(cumulative, (np.arange(count) + shift) / count * cumulative[-1])]
