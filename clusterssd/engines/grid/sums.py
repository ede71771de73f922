"""Compiled sums over two arms' intercepts, at one value of the cluster SD, for many data sets."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from ..._common import kernel
from ..._common.vector_math import INNER, JIT, Array, exp, log
from ..quantiles import tails
from .cells import MOMENTS, fill_moments

#: Columns of the running sums. From `PARAMETERS` on they are optional: three first moments, three
#: second moments, and their weight.
INSIDE, OUTSIDE, FIRST, SECOND, MASS, DOUBTFUL, PARAMETERS = range(7)
SUMS = PARAMETERS + 7
MODEL, SHARED, PER_ARM = range(3)

#: With little spread given the parameters, H1's indicator is a step, and a sum over nodes would be rough.
#: So the treated intercept is blurred by this variance, in squared nodes, and its posterior is sharpened
#: by the same. The two cancel exactly for a normal posterior.
BLUR = 0.2
#: A posterior with more curvature than this, per squared node, is too narrow for the grid.
SHARPEST = 2.4

#: For loops that allocate nothing, where reference counting would be a good part of the cost.
LEAN = {**INNER, "_nrt": False}

#: Where each arm's entries start, each entry's cell and number of clusters, and the arms of a data set.
#: A *trial* is one arm's comparison with its control, and has that arm's number among all the data sets'.
Data = tuple[Array, Array, Array, int]
#: A layer's log weights: each arm's base, their coupling, each cell's likelihood, and the `spread`.
Weights = tuple[Array, Array, Array, Array]
#: The ring buffer of moments, and its head.
Memory = tuple[Array, Array]
Span = tuple[int, int]


class Setting(NamedTuple):
    """What the estimand's moments in one layer are made from."""

    sizes: Array
    events: Array
    places: Array
    intercepts: Array
    risks: Array
    sd: float
    clusters: float
    average: int


@njit(**LEAN)
def _arm(total: Array, base: Array, likelihood: Array, cells: Array, counts: Array) -> int:
    """Fill an arm's log weight at each intercept, and return where it is highest."""
    for i in range(len(base)):
        total[i] = base[i]
    for k in range(len(cells)):
        row, count = likelihood[cells[k]], counts[k]
        for i in range(len(base)):
            total[i] += count * row[i]
    best = 0
    for i in range(len(base)):
        best = i if total[i] > total[best] else best
    return best


@njit(**LEAN)
def _pair(trial: int, data: Data, weights: Weights, u: Array, v: Array, spare: Array) -> tuple[int, int]:
    """Fill the log weights of the control's intercept and of the trial's arm's. Returns each one's peak.

    Given the control's intercept the other arms are independent, so each is summed out by itself.
    """
    (starts, cells, counts, arms), (bases, _, likelihood, spread) = data, weights
    control = trial - trial % arms
    own = slice(starts[control], starts[control + 1])
    best = _arm(u, bases[0], likelihood, cells[own], counts[own])
    for other in range(control + 1, control + arms):
        if other == trial:
            continue
        own = slice(starts[other], starts[other + 1])
        top = v[_arm(v, bases[1], likelihood, cells[own], counts[own])]
        for i in range(len(u)):
            spare[i] = 1e-300
        for j in range(len(v)):
            if v[j] > top - 70:
                weight, row = math.exp(v[j] - top), spread[j]
                for i in range(len(u)):
                    spare[i] += weight * row[i]
        for i in range(len(u)):
            u[i] += top + log(spare[i])
        for i in range(len(u)):
            best = i if u[i] > u[best] else best
    own = slice(starts[trial], starts[trial + 1])
    return best, _arm(v, bases[1], likelihood, cells[own], counts[own])


@kernel(**JIT)
def peaks(trials: Array, data: Data, weights: Weights) -> Array:
    """For each of the `trials`, its highest log weight over pairs of intercepts."""
    coupling = weights[1]
    n, found = len(coupling), np.empty(len(trials))
    u, v, spare = np.empty(n), np.empty(n), np.empty(n)
    for at in range(len(trials)):
        i, j = _pair(trials[at], data, weights, u, v, spare)
        best, highest = u[i] + v[j] + coupling[i, j, 0], v[j]
        for i in range(n):
            if u[i] + highest > best:
                for j in range(n):
                    best = max(best, u[i] + v[j] + coupling[i, j, 0])
        found[at] = best
    return found


@njit(**LEAN)
def _span(values: Array, least: float) -> tuple[int, int]:
    """The nodes that reach `least`, and a neighbour each side."""
    first, last = 1, len(values) - 2
    while first < last and values[first] < least:
        first += 1
    while last > first and values[last] < least:
        last -= 1
    return first - 1, last + 2


@njit(**LEAN)
def _add_cells(
    total: Array, own: Span, other: Span, cells: Array, counts: Array, setting: Setting, memory: Memory
) -> None:
    """Add up an arm's cells over spans of its `own` and the `other` intercept.

    Rows of the moment table are computed on first use and kept in a ring buffer, which bounds the memory.
    They are so short that starting a loop costs much of the time, so one loop adds four.
    """
    sizes, events, places, intercepts, _, sd, clusters, average = setting
    ring, head = memory
    length, width = len(intercepts) * MOMENTS, (other[1] - other[0]) * MOMENTS
    mask, skip, last, per_arm = len(ring) - 1, other[0] * MOMENTS, len(cells) - 1, average == PER_ARM
    for at in range((own[1] - own[0]) * width):
        total[at] = 0
    for k in range(0, len(cells), 4):
        four = cells[k], cells[min(k + 1, last)], cells[min(k + 2, last)], cells[min(k + 3, last)]
        n0, n1 = np.float32(counts[k]), np.float32(counts[k + 1] if k + 1 <= last else 0)
        n2 = np.float32(counts[k + 2] if k + 2 <= last else 0)
        n3 = np.float32(counts[k + 3] if k + 3 <= last else 0)
        for i in range(own[0], own[1]):
            # A row that the other three and a turn of the ring could overwrite counts as lost already.
            oldest = head[0] - len(ring) + 4 * length
            for cell in four:
                if places[cell, i] < oldest:
                    if (head[0] & mask) + length > len(ring):
                        head[0] += len(ring) - (head[0] & mask)
                    places[cell, i] = head[0]
                    row, size = ring[head[0] & mask :], sizes[cell]
                    fill_moments(row, size, events[cell], intercepts[i], sd, intercepts, clusters, per_arm)
                    head[0] += length
            # Unsigned indices spare the check for negative ones, which would stop vectorization.
            a, b = uint64((places[four[0], i] & mask) + skip), uint64((places[four[1], i] & mask) + skip)
            c, d = uint64((places[four[2], i] & mask) + skip), uint64((places[four[3], i] & mask) + skip)
            target = uint64((i - own[0]) * width)
            for j in range(uint64(width)):
                total[target + j] += n0 * ring[a + j] + n1 * ring[b + j] + n2 * ring[c + j] + n3 * ring[d + j]


@njit(**LEAN)
def _combine(
    control: Array, treated: Array, rows: int, width: int, c: float, per_arm: bool, work: Array
) -> None:
    """The estimand's mean, variance and third moment at each pair, from the two arms' sums."""
    mean, variance, third = work[0], work[1], work[2]
    shrink, cubic = 1 / (c + 1), 4 / ((c + 1) * (c + 2))
    for i in range(rows):
        for j in range(width):
            at = uint64(i * width + j)
            p, q = uint64((i * width + j) * MOMENTS), uint64((j * rows + i) * MOMENTS)
            one, two, three, four, five = uint64(1), uint64(2), uint64(3), uint64(4), uint64(5)
            # A treated cluster's table is for control less treated, so it enters mirrored.
            if per_arm:
                x, y = control[p] + treated[q + one], control[p + one] + treated[q]
                mixed = x * (control[p + four] - treated[q + five]) + y * (
                    control[p + five] - treated[q + four]
                )
            else:
                x, y = control[p] - treated[q], np.float32(0)
                mixed = x * (control[p + four] + treated[q + four])
            mean[at] = x - y
            variance[at] = max(control[p + two] + treated[q + two] - (x * x + y * y) * shrink, 0.0)
            third[at] = control[p + three] - treated[q + three] + mixed + cubic * (x * x * x - y * y * y)


@njit(**LEAN)
def _differences(risks: Array, own: Span, other: Span, work: Array) -> None:
    """As `_combine` for the model's average, which has no spread given the parameters."""
    width = other[1] - other[0]
    for i in range(own[0], own[1]):
        start = uint64((i - own[0]) * width)
        for j in range(uint64(width)):
            work[0, start + j] = risks[uint64(other[0]) + j] - risks[i]
    for at in range((own[1] - own[0]) * width):
        work[1, at] = work[2, at] = 0.0


@njit(**LEAN)
def _heights(
    u: Array, v: Array, level: float, own: Span, other: Span, coupling: Array, work: Array
) -> tuple[int, int]:
    """Each pair's log weight, and its slope and curvature along the treated intercept. Returns the top pair.

    The first and last treated intercepts serve only as neighbours, and get no weight.
    """
    height, slope, curvature, own_slope, own_curvature = work[3], work[4], work[5], work[6], work[7]
    width, first = other[1] - other[0], uint64(other[0])
    for j in range(1, width - 1):
        before, here, after = v[other[0] + j - 1], v[other[0] + j], v[other[0] + j + 1]
        own_slope[j], own_curvature[j] = (after - before) / 2, 2 * here - after - before
    best, best_row = -np.inf, 0
    for row in range(own[1] - own[0]):
        i, start, top = uint64(own[0] + row), uint64(row * width), -np.inf
        base = u[i] - level
        for j in range(uint64(1), uint64(width - 1)):
            value = base + v[first + j] + coupling[i, first + j, 0]
            height[start + j], top = value, value if value > top else top
            slope[start + j] = own_slope[j] + coupling[i, first + j, 1]
            curvature[start + j] = own_curvature[j] + coupling[i, first + j, 2]
        for edge in (start, start + uint64(width - 1)):
            height[edge], slope[edge], curvature[edge] = -1000.0, 0.0, 0.0
        if top > best:
            best, best_row = top, row
    best_j = 1
    while best_j < width - 2 and height[best_row * width + best_j] < best:
        best_j += 1
    return own[0] + best_row, other[0] + best_j


@njit(**LEAN)
def _blur(pairs: int, work: Array) -> None:
    """Blur the estimand's moments along the treated intercept, and sharpen the weights to match."""
    mean, variance, third, height, slope, curvature = work[0], work[1], work[2], work[3], work[4], work[5]
    weight, centre, scale, skew = work[6], work[7], work[8], work[9]
    for at in range(pairs - 2):
        rise, bend = (mean[at + 2] - mean[at]) / 2, mean[at + 2] - 2 * mean[at + 1] + mean[at]
        spread = variance[at + 1] + BLUR * (
            (variance[at + 2] + variance[at]) / 2 - variance[at + 1] + rise * rise
        )
        lean = third[at + 1] + 3 * BLUR * rise * (BLUR * rise * bend + (variance[at + 2] - variance[at]) / 2)
        inverse = 1 / math.sqrt(spread + 1e-60)
        centre[at], scale[at] = mean[at + 1] + BLUR * bend / 2, inverse
        skew[at] = min(max(lean * inverse * inverse * inverse, -4.0), 4.0)
    for at in range(pairs - 2):
        gain = 1 / (1 - BLUR * min(max(curvature[at + 1], 0.0), 3.0))
        weight[at] = exp(height[at + 1] - BLUR / 2 * gain * slope[at + 1] ** 2) * math.sqrt(gain)


@kernel(**JIT)
def integrate(
    trials: Array,
    levels: Array,
    depths: Array,
    data: Data,
    weights: Weights,
    setting: Setting,
    memory: Memory,
    margins: Array,
    sums: Array,
    lightest: float,
) -> Array:
    """Add to each trial's `sums`, leaving out pairs whose log weight is `depths` below its `levels`.

    Returns a row for each pair that is heavier than `lightest`: its trial, and the estimand's component.
    """
    kept = np.empty((0, 5))
    count = 0
    (starts, cells, counts, arms), coupling = data, weights[1]
    _, _, _, intercepts, risks, sd, clusters, average = setting
    n = len(intercepts)
    u, v, spare, work = np.empty(n), np.empty(n), np.empty(n), np.empty((11, 0))
    control = treated = np.empty(0, np.float32)
    for index in range(len(trials)):
        trial, level = trials[index], levels[index]
        a, b = starts[trial - trial % arms], starts[trial - trial % arms + 1]
        c, d = starts[trial], starts[trial + 1]
        highest = _pair(trial, data, weights, u, v, spare)
        top_u, top_v = u[highest[0]], v[highest[1]]
        first, last = _span(u, level - depths[index] - top_v)
        own, other = (first + 1, last - 1), _span(v, level - depths[index] - top_u)
        rows, width = own[1] - own[0], other[1] - other[0]
        pairs = rows * width
        if pairs > work.shape[1]:
            work = np.empty((11, 2 * pairs + 8))
            control, treated = np.empty(12 * pairs + 48, np.float32), np.empty(12 * pairs + 48, np.float32)
        if average != MODEL:
            _add_cells(control, own, other, cells[a:b], counts[a:b], setting, memory)
            _add_cells(treated, other, own, cells[c:d], counts[c:d], setting, memory)
            _combine(control, treated, rows, width, clusters, average == PER_ARM, work)
        else:
            _differences(risks, own, other, work)
        best_i, best_j = _heights(u, v, level, own, other, coupling, work)
        _blur(pairs, work)
        total = sums[trial]
        mass = first_moment = second_moment = 0.0
        weight, centre, scale = work[6], work[7], work[8]
        for at in range(pairs - 2):
            mass += weight[at]
            first_moment += weight[at] * centre[at]
            second_moment += weight[at] * (centre[at] ** 2 + 1 / scale[at] ** 2)
        if lightest < np.inf:
            if count + pairs > len(kept):
                earlier = kept
                kept = np.empty((2 * (count + pairs), 5))
                for at in range(count):
                    for k in range(5):
                        kept[at, k] = earlier[at, k]
            for at in range(pairs - 2):
                if weight[at] > lightest:
                    kept[count, 0] = trial
                    for k in range(4):
                        kept[count, 1 + k] = work[6 + k, at]
                    count += 1
        low = tails(work[6:], 0, pairs - 2, margins[0], work[10]) if margins[0] > -np.inf else (0.0, mass)
        high = tails(work[6:], 0, pairs - 2, margins[1], work[10]) if margins[1] < np.inf else (mass, 0.0)
        total[INSIDE] += max(high[0] - low[0] if high[0] < low[1] else low[1] - high[1], 0.0)
        total[OUTSIDE] += low[0] + high[1]
        total[FIRST] += first_moment
        total[SECOND] += second_moment
        total[MASS] += mass
        across = 2 * u[best_i] - u[best_i - 1] - u[best_i + 1]
        along = work[5, (best_i - own[0]) * width + best_j - other[0]]
        at_edge = max(u[0], u[n - 1]) > top_u - 7 or min(best_j, n - 1 - best_j) < 3
        if at_edge or max(across, along) > SHARPEST:
            total[DOUBTFUL] += mass
        if len(total) > PARAMETERS:
            for at in range(pairs):
                w, start = exp(work[3, at]), intercepts[own[0] + at // width]
                values = (start, intercepts[other[0] + at % width] - start, sd)
                total[PARAMETERS + 6] += w
                for k in range(3):
                    total[PARAMETERS + k] += w * values[k]
                    total[PARAMETERS + 3 + k] += w * values[k] ** 2
    return kept[:count]
