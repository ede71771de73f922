"""Compiled integrals over one cluster's effect. A cell is a cluster's size and number of events."""

import math

import numpy as np

from ..._common.compilation import FAST, inlined, inlined_with_memory, kernel
from ..._common.vector_math import Array, expit

#: How many columns a moment table has, with shared weights and with weights for each arm. The last is
#: spare, so that a block of lanes holds whole intercepts.
SHARED_MOMENTS = 4
PER_ARM_MOMENTS = 8
MOST_NODES = 4096


@inlined_with_memory
def quadrature(cell: Array, a: float, sd: float, room: Array) -> tuple[Array, Array, float]:
    """Nodes and weights for a cluster effect's posterior given the intercept `a`, and the log likelihood.

    The trapezoid rule is used because, unlike Gauss-Hermite, it stays exact for the cliff in a cluster with
    no events and a large `sd`.
    """
    size, events = cell
    nodes, weights = room
    low = sd * (events - size)
    high = sd * events
    while (high - low) ** 2 * (1 + sd * sd * size / 4) > 0.05:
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
            height = events * v - size * np.logaddexp(0, v) - x * x / 2
            top = height if count == 0 else top
            if height < top - 18:
                break
            nodes[count] = sd * x
            weights[count] = math.exp(height - top)
            total += weights[count]
            count += 1
            x += direction * step
    for k in range(count):
        weights[k] /= total
    return nodes[:count], weights[:count], top + math.log(total * step / math.sqrt(2 * math.pi))


@kernel(**FAST)
def tabulate(cells: Array, intercepts: Array, sd: float) -> Array:
    """Each cell's log likelihood at each intercept, and then minus its second derivative there."""
    found = np.empty((2, len(cells), len(intercepts)))
    room = np.empty((2, MOST_NODES))
    for at, cell in enumerate(cells):
        for i, a in enumerate(intercepts):
            nodes, weights, found[0, at, i] = quadrature(cell, a, sd, room)
            first = 0.0
            second = 0.0
            for k in range(len(nodes)):
                risk = expit(a + nodes[k])
                first += weights[k] * risk
                second += weights[k] * risk * risk
            found[1, at, i] = cell[0] * (first - second - cell[0] * (second - first * first))
    return found


@inlined
def _parts(x1: float, x2: float, x3: float) -> tuple[float, float]:
    """From a cluster's first three moments, its parts in the second and third of a Dirichlet-weighted mean.

    They are the cumulants of its value times a standard exponential weight. A flat Dirichlet vector is such
    weights over their sum, and is independent of that sum (Devroye 1986, Non-Uniform Random Variate
    Generation, chapter 11).
    """
    return 2 * x2 - x1 * x1, 6 * x3 - 6 * x1 * x2 + 2 * x1**3


@inlined_with_memory
def fill_moments(blocks: Array, cell: Array, intercepts: Array, own: int, sd: float, columns: int) -> None:
    """A cell's parts in the estimand's moments, for each intercept of the other arm.

    They add up over clusters, and do not depend on how many there are. Write o for a cluster's risk in the
    other arm, and y for that in its own. With shared weights, the columns are the mean of o - y and its
    `_parts`. With weights for each arm they are the means of o and y, their second parts, their covariance,
    the difference of their third parts, and that of their two mixed third parts.
    """
    nodes, weights, _ = quadrature(cell, intercepts[own], sd, np.empty((2, MOST_NODES)))
    o1, o2, o3, oy, o2y, oy2 = np.zeros((6, len(intercepts)))
    for effect, w in zip(nodes, weights):  # noqa: B905  (Numba has no `strict`)
        y = expit(intercepts[own] + effect)
        for j in range(len(intercepts)):
            o = expit(intercepts[j] + effect)
            o1[j] += w * o
            o2[j] += w * o * o
            o3[j] += w * o * o * o
            oy[j] += w * y * o
            o2y[j] += w * y * o * o
            oy2[j] += w * y * y * o
    y1 = o1[own]
    y2 = o2[own]
    y3 = o3[own]
    own_second, own_third = _parts(y1, y2, y3)
    row = blocks.reshape(-1, columns)
    for j in range(len(intercepts)):
        d1 = o1[j] - y1
        if columns == PER_ARM_MOMENTS:
            second, third = _parts(o1[j], o2[j], o3[j])
            covariance = oy[j] - o1[j] * y1
            mixed = 2 * ((o2y[j] - o2[j] * y1) - (oy2[j] - o1[j] * y2) - d1 * covariance)
            for at, part in enumerate((o1[j], y1, second, own_second, covariance, third - own_third, mixed)):
                row[j, at] = part
        else:
            d2 = o2[j] - 2 * oy[j] + y2
            d3 = o3[j] - 3 * o2y[j] + 3 * oy2[j] - y3
            for at, part in enumerate((d1, *_parts(d1, d2, d3))):
                row[j, at] = part
