"""Compiled integrals over one cluster's effect. A cell is a cluster's size and number of events."""

import math

import numpy as np
from numba import njit

from ..._common import kernel
from ..._common.vector_math import INNER, JIT, Array, expit

#: How many columns a moment table has, with shared weights and with weights for each arm.
SHARED_MOMENTS = 3
PER_ARM_MOMENTS = 7
MOST_NODES = 4096


@njit(**INNER)
def quadrature(
    size: float, events: float, a: float, sd: float, nodes: Array, weights: Array
) -> tuple[int, float]:
    """Fill nodes and weights for a cluster effect's posterior, given the arm's intercept `a`.

    Returns their number and the cell's log likelihood. The trapezoid rule is used because, unlike
    Gauss-Hermite, it stays exact for the cliff in a cluster with no events and a large `sd`.
    """
    low = sd * (events - size)
    high = sd * events
    while (high - low) * (high - low) * (1 + sd * sd * size / 4) > 0.05:
        middle = (low + high) / 2
        if sd * (events - size * expit(a + sd * middle)) > middle:
            low = middle
        else:
            high = middle
    mode = (low + high) / 2
    risk = expit(a + sd * mode)
    step = min(0.8 / math.sqrt(1 + sd * sd * size * risk * (1 - risk)), 0.7 / sd)
    count = 0
    total = 0.0
    top = 0.0
    for direction in (1, -1):
        x = mode if direction == 1 else mode - step
        while count < MOST_NODES:
            v = a + sd * x
            height = events * v - size * (max(v, 0.0) + math.log1p(math.exp(-abs(v)))) - x * x / 2
            top = height if count == 0 else top
            if height < top - 18:
                break
            nodes[count] = sd * x
            weights[count] = math.exp(height - top)
            total += weights[count]
            count = count + 1
            x = x + direction * step
    for k in range(count):
        weights[k] /= total
    return count, top + math.log(total * step / math.sqrt(2 * math.pi))


@kernel(**JIT)
def tabulate(sizes: Array, events: Array, intercepts: Array, sd: float) -> tuple[Array, Array]:
    """Each cell's log likelihood at each intercept, and minus its second derivative there."""
    values = np.empty((len(sizes), len(intercepts)))
    curvatures = np.empty((len(sizes), len(intercepts)))
    nodes = np.empty(MOST_NODES)
    weights = np.empty(MOST_NODES)
    for cell in range(len(sizes)):
        size = sizes[cell]
        for i in range(len(intercepts)):
            count, values[cell, i] = quadrature(size, events[cell], intercepts[i], sd, nodes, weights)
            first = 0.0
            second = 0.0
            for k in range(count):
                risk = expit(intercepts[i] + nodes[k])
                first += weights[k] * risk
                second += weights[k] * risk * risk
            curvatures[cell, i] = size * (first - second) - size * size * (second - first * first)
    return values, curvatures


@njit(**INNER)
def _parts(x1: float, x2: float, x3: float) -> tuple[float, float]:
    """From a cluster's first three moments, its parts in the second and third of a Dirichlet-weighted mean.

    They are the cumulants of its value times a standard exponential weight. A flat Dirichlet vector is such
    weights over their sum, and is independent of that sum (Devroye 1986, Non-Uniform Random Variate
    Generation, chapter 11).
    """
    return 2 * x2 - x1 * x1, 6 * x3 - 6 * x1 * x2 + 2 * x1 * x1 * x1


# It allocates, so it must not inherit its caller's freedom from reference counting.
@njit(**INNER, _nrt=True)
def fill_moments(
    row: Array, size: float, events: float, a: float, sd: float, others: Array, per_arm: bool
) -> None:
    """A cell's parts in the estimand's moments, for each intercept of the other arm.

    They add up over clusters, and do not depend on how many there are. Write o for a cluster's risk in the
    other arm, and y for that in its own. With shared weights, the columns are the mean of o - y and its
    `_parts`. With weights for each arm they are the means of o and y, their second parts, their covariance,
    the difference of their third parts, and that of their two mixed third parts.
    """
    nodes = np.empty(MOST_NODES)
    weights = np.empty(MOST_NODES)
    count, _ = quadrature(size, events, a, sd, nodes, weights)
    n = len(others)
    o1 = np.zeros(n)
    o2 = np.zeros(n)
    o3 = np.zeros(n)
    oy = np.zeros(n)
    o2y = np.zeros(n)
    oy2 = np.zeros(n)
    y1 = 0.0
    y2 = 0.0
    y3 = 0.0
    for k in range(count):
        w = weights[k]
        effect = nodes[k]
        y = expit(a + effect)
        y1 = y1 + w * y
        y2 = y2 + w * y * y
        y3 = y3 + w * y * y * y
        for j in range(n):
            o = expit(others[j] + effect)
            o1[j] += w * o
            o2[j] += w * o * o
            o3[j] += w * o * o * o
            oy[j] += w * y * o
            o2y[j] += w * y * o * o
            oy2[j] += w * y * y * o
    own_second, own_third = _parts(y1, y2, y3)
    for j in range(n):
        if per_arm:
            second, third = _parts(o1[j], o2[j], o3[j])
            covariance = oy[j] - o1[j] * y1
            with_squares = (o2y[j] - o2[j] * y1) - (oy2[j] - o1[j] * y2)
            at = j * PER_ARM_MOMENTS
            row[at] = o1[j]
            row[at + 1] = y1
            row[at + 2] = second
            row[at + 3] = own_second
            row[at + 4] = covariance
            row[at + 5] = third - own_third
            row[at + 6] = 2 * (with_squares - (o1[j] - y1) * covariance)
        else:
            d1 = o1[j] - y1
            d2 = o2[j] - 2 * oy[j] + y2
            d3 = o3[j] - 3 * o2y[j] + 3 * oy2[j] - y3
            second, third = _parts(d1, d2, d3)
            at = j * SHARED_MOMENTS
            row[at] = d1
            row[at + 1] = second
            row[at + 2] = third
