"""Compiled integrals over one cluster's effect. A cell is a cluster's size and number of events."""

import math

import numpy as np
from numba import njit

from ..._common import kernel
from ..._common.vector_math import INNER, JIT, Array, expit

#: Columns of a moment table. Each adds up over clusters; see `fill_moments`.
MOMENTS = 6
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
            first = second = 0.0
            for k in range(count):
                risk = expit(intercepts[i] + nodes[k])
                first += weights[k] * risk
                second += weights[k] * risk * risk
            curvatures[cell, i] = size * (first - second) - size * size * (second - first * first)
    return values, curvatures


@njit(**INNER)
def _weighting(
    x1: float, x2: float, x3: float, d1: float, dx: float, dx2: float, sign: float, c: float
) -> tuple[float, float, float]:
    """A cluster's part in the moments that Dirichlet weights on x add to the estimand.

    The arguments are expectations of x, x², x³, d, dx and dx², for the cluster's risk difference d.
    Returns the part in the variance, in the third moment, and in the third moment per unit of mean x.
    """
    c2 = c * c
    c3 = c2 * c
    spread = x2 - x1 * x1
    joint = dx - d1 * x1
    share = sign * 2 / ((c + 1) * (c + 2))
    with_square = dx2 - d1 * x2
    own_third = x3 / c - 3 * (x3 - x1 * x2) / c2 + 2 * (x3 - 3 * x1 * x2 + 2 * x1 * x1 * x1) / c3
    return (
        (x2 / c - spread / c2) / (c + 1),
        3 / (c + 1) * (with_square / c2 - (with_square - 2 * x1 * joint) / c3) + share * own_third,
        -6 * joint / (c * c * (c + 1)) + share * (6 * spread / c2 - 3 * x2 / c),
    )


# It allocates, so it must not inherit its caller's freedom from reference counting.
@njit(**INNER, _nrt=True)
def fill_moments(
    row: Array, size: float, events: float, a: float, sd: float, others: Array, c: float, per_arm: bool
) -> None:
    """A cell's part in the first three moments of the estimand, for each intercept of the other arm.

    The estimand is taken as a weighted mean of x less one of y, over `c` clusters. With weights for each
    arm, x is a cluster's risk in the other arm and y in its own; with shared weights x is their
    difference and y is 0. The columns are the parts in mean x, mean y, the variance, the third moment,
    and the third moment's multiples of mean x and of mean y.
    """
    nodes = np.empty(MOST_NODES)
    weights = np.empty(MOST_NODES)
    count, _ = quadrature(size, events, a, sd, nodes, weights)
    n = len(others)
    c2 = c * c
    c3 = c2 * c
    o1 = np.zeros(n)
    o2 = np.zeros(n)
    o3 = np.zeros(n)
    oy = np.zeros(n)
    o2y = np.zeros(n)
    oy2 = np.zeros(n)
    y1 = y2 = y3 = 0.0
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
    for j in range(n):
        d1 = o1[j] - y1
        d2 = o2[j] - 2 * oy[j] + y2
        d3 = o3[j] - 3 * o2y[j] + 3 * oy2[j] - y3
        if per_arm:
            x = _weighting(o1[j], o2[j], o3[j], d1, o2[j] - oy[j], o3[j] - o2y[j], 1.0, c)
            own = _weighting(y1, y2, y3, d1, oy[j] - y2, oy2[j] - y3, -1.0, c)
        else:
            x = _weighting(d1, d2, d3, d1, d2, d3, 1.0, c)
            own = (0.0, 0.0, 0.0)
        at = j * MOMENTS
        row[at] = (o1[j] if per_arm else d1) / c
        row[at + 1] = (y1 if per_arm else 0.0) / c
        row[at + 2] = (d2 - d1 * d1) / c2 + x[0] + own[0]
        row[at + 3] = (d3 - 3 * d1 * d2 + 2 * d1 * d1 * d1) / c3 + x[1] + own[1]
        row[at + 4] = x[2]
        row[at + 5] = own[2]
