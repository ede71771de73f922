"""Compiled sums over two arms' intercepts, at one value of the cluster SD, for many data sets.

The kernels are given their arrays, and repeat no inlined call, since both would slow their compilation.
"""

import math

import numpy as np
from numba import uint64

from ..._common.compilation import FAST, LEAN, inlined, kernel
from ..._common.lanes import WIDTH, table
from ..._common.vector_math import Array, exp
from ..quantiles import CENTRE, SCALE, SKEW, WEIGHT, tails
from .cells import PER_ARM_MOMENTS, SHARED_MOMENTS, fill_moments
from .weights import Data, Layer, highest

#: Columns of the running sums. From `MASS` on they are the estimand's powers from 0 to 2, and then, if they
#: are wanted, those of three parameters.
INSIDE, OUTSIDE, DOUBTFUL, MASS, FIRST, SECOND, PARAMETERS = range(7)
SUMS = PARAMETERS + 9

#: With little spread given the parameters, H1's indicator is a step, and a sum over nodes would be rough.
#: So the treated intercept is blurred by this variance, in squared nodes, and its posterior is sharpened
#: by the same. The two cancel exactly for a normal posterior.
BLUR = 0.2
#: A posterior with more curvature than this, per squared node, is too narrow for the grid.
SHARPEST = 2.4

#: Rows of the work array, which has a column for each pair of intercepts.
#: The four from `COMPONENTS` on are those of a mixture.
MEAN, VARIANCE, THIRD, HEIGHT, SLOPE, CURVATURE, COMPONENTS = range(7)

#: The ring buffer of moments by block of lanes, its head, and room for the places of an arm's cells in it.
Memory = tuple[Array, Array, Array]


def new_memory(blocks: int) -> Memory:
    """`blocks` is a power of two. Each lies in one line of the processor's cache."""
    room = np.empty((blocks + 1) * WIDTH, np.float32)
    ring = room[-room.ctypes.data // room.itemsize % WIDTH :][: blocks * WIDTH].reshape(blocks, WIDTH)
    return ring, np.zeros(1, np.int64), np.empty(blocks, np.int64)


@inlined
def _add_cells(
    totals: Array, own: range, other: range, cells: Array, counts: Array, layer: Layer, memory: Memory
) -> int:
    """Add up an arm's cells over spans of its `own` and the `other` intercept, in whole blocks of lanes.

    Rows of the moment table are computed on first use and kept in a ring buffer, which bounds the memory.
    The result is the number of intercepts that the first block has before the span.
    """
    ring, head, starts = memory
    columns = totals.shape[2]
    length = len(layer.intercepts) * columns // WIDTH + 2
    first = other.start * columns // WIDTH
    blocks = (other.stop * columns - 1) // WIDTH + 1 - first
    mask = len(ring) - 1
    reach = (len(cells) + 1) * length
    if reach > len(ring):
        raise OverflowError("an arm's cells do not fit in the ring")
    for place, i in enumerate(own):
        # A row that the others and a turn of the ring could overwrite counts as lost already.
        oldest = head[0] - len(ring) + reach
        for k, cell in enumerate(cells):
            if layer.places[uint64(cell), uint64(i)] < oldest:
                if (head[0] & mask) + length > len(ring):
                    head[0] += len(ring) - (head[0] & mask)
                layer.places[cell, i] = head[0]
                row = ring[head[0] & mask :]
                fill_moments(row, layer.cells[cell], layer.intercepts, i, layer.sd, columns)
                head[0] += length
            starts[uint64(k)] = (layer.places[uint64(cell), uint64(i)] & mask) + first
        # Two sums at once keep the processor busy. The second may run into a row's spare block.
        for block in range(0, blocks, 2):
            total = 0.0
            second = 0.0
            for k in range(len(cells)):
                total += counts[k] * table(ring)[starts[k] + block]
                second += counts[k] * table(ring)[starts[k] + block + 1]
            table(totals[place])[block] = total
            table(totals[place])[block + 1] = second
    return other.start - first * WIDTH // columns


@inlined
def _weighted(mean: float, seconds: float, thirds: float, c: float) -> tuple[float, float]:
    """The variance and third moment of a Dirichlet-weighted mean of c clusters, from their summed parts."""
    variance = (seconds * (1 / c) - mean * mean) * (1 / (c + 1))
    third = ((thirds - 6 * mean * seconds) * (1 / c) + 4 * mean**3) * (1 / ((c + 1) * (c + 2)))
    return variance, third


@inlined
def _shared(control: Array, treated: Array, c: float) -> tuple[float, float, float]:
    """The estimand's mean, variance and third moment at one pair, from the two arms' sums.

    A treated cluster's table is for control less treated, so it enters mirrored.
    """
    mean = (control[0] - treated[0]) * (1 / c)
    variance, third = _weighted(mean, control[1] + treated[1], control[2] - treated[2], c)
    return mean, variance, third


@inlined
def _per_arm(control: Array, treated: Array, c: float) -> tuple[float, float, float]:
    """As `_shared`, where the mean risks x under treatment and y under control have their own weights."""
    x = (control[0] + treated[1]) * (1 / c)
    y = (control[1] + treated[0]) * (1 / c)
    covariance = (control[4] + treated[4]) * (1 / c**2)
    mixed = (control[6] - treated[6]) * (1 / c**2)
    # The third moment is linear in the third parts, so x can take both arms'.
    x_variance, x_third = _weighted(x, control[2] + treated[3], control[5] - treated[5], c)
    y_variance, y_third = _weighted(y, control[3] + treated[2], 0.0, c)
    third = x_third - y_third + (6 * (x - y) * covariance - 3 * mixed) * (1 / (c + 1))
    return x - y, x_variance + y_variance - 2 * covariance, third


@inlined
def _combine(
    moments: Array, leads: Array, risks: Array, own: range, other: range, c: float, work: Array
) -> None:
    """The estimand's moments at each pair. The model's average has no spread given the parameters."""
    width = len(other)
    for i in range(len(own)):
        for j in range(width):
            control = moments[0, i, uint64(j + leads[0])]
            treated = moments[1, j, uint64(i + leads[1])]
            if moments.shape[3] == SHARED_MOMENTS:
                mean, variance, third = _shared(control, treated, c)
            elif moments.shape[3] == PER_ARM_MOMENTS:
                mean, variance, third = _per_arm(control, treated, c)
            else:
                mean = risks[uint64(other.start + j)] - risks[own.start + i]
                variance = 0.0
                third = 0.0
            # Unsigned indices spare the check for negative ones, which would stop vectorization.
            at = uint64(i * width + j)
            work[MEAN, at] = mean
            work[VARIANCE, at] = max(variance, 0.0)
            work[THIRD, at] = third


@inlined
def _heights(u: Array, v: Array, own: range, other: range, coupling: Array, work: Array) -> int:
    """Each pair's log weight, and its slope and curvature along the treated intercept. Returns the top pair.

    The first and last treated intercepts serve only as neighbours, and get no weight.
    """
    treated = v[other.start : other.stop]
    width = len(treated)
    best = 1
    top = -np.inf
    for i, node in enumerate(own):
        base = u[node]
        prior = coupling[node, other.start :]
        for j in range(width - 2):
            at = uint64(i * width + j + 1)
            height = base + treated[j + 1] + prior[j + 1, 0]
            work[HEIGHT, at] = height
            work[SLOPE, at] = (treated[j + 2] - treated[j]) / 2 + prior[j + 1, 1]
            work[CURVATURE, at] = 2 * treated[j + 1] - treated[j + 2] - treated[j] + prior[j + 1, 2]
            best = i * width + j + 1 if height > top else best
            top = max(top, height)
        for edge in (i * width, (i + 1) * width - 1):
            work[HEIGHT, edge] = -1000.0
            work[SLOPE, edge] = 0.0
            work[CURVATURE, edge] = 0.0
    return best


@inlined
def _blur(count: int, work: Array) -> None:
    """Blur the estimand's moments along the treated intercept, and sharpen the weights to match."""
    mean = work[MEAN]
    variance = work[VARIANCE]
    components = work[COMPONENTS:]
    for at in range(count):
        rise = (mean[at + 2] - mean[at]) / 2
        bend = mean[at + 2] - 2 * mean[at + 1] + mean[at]
        spread = variance[at + 1] + BLUR * (
            (variance[at + 2] + variance[at]) / 2 - variance[at + 1] + rise * rise
        )
        lean = work[THIRD, at + 1] + 3 * BLUR * rise * (
            BLUR * rise * bend + (variance[at + 2] - variance[at]) / 2
        )
        inverse = 1 / math.sqrt(spread + 1e-60)
        components[CENTRE, at] = mean[at + 1] + BLUR * bend / 2
        components[SCALE, at] = inverse
        components[SKEW, at] = min(max(lean * inverse**3, -4.0), 4.0)
    for at in range(count):
        gain = 1 / (1 - BLUR * min(max(work[CURVATURE, at + 1], 0.0), 3.0))
        height = work[HEIGHT, at + 1] - BLUR / 2 * gain * work[SLOPE, at + 1] ** 2
        components[WEIGHT, at] = exp(height) * math.sqrt(gain)


@inlined
def _add_sums(total: Array, count: int, margins: Array, work: Array) -> float:
    """Add the components' moments, and their weights inside and outside the margins. Returns their mass."""
    components = work[COMPONENTS:]
    mass = 0.0
    first = 0.0
    second = 0.0
    for at in range(count):
        weight = components[WEIGHT, at]
        centre = components[CENTRE, at]
        mass += weight
        first += weight * centre
        second += weight * (centre**2 + 1 / components[SCALE, at] ** 2)
    # The last block is filled up with components of no weight.
    table(components[WEIGHT, count:])[0] = 0
    low = (0.0, mass)
    high = (mass, 0.0)
    for side in range(len(margins)):
        if abs(margins[side]) < np.inf:
            found = tails(components, (count + WIDTH - 1) // WIDTH, margins[side])
            low, high = (low, found) if side else (found, high)
    total[INSIDE] += max(high[0] - low[0] if high[0] < low[1] else low[1] - high[1], 0.0)
    total[OUTSIDE] += low[0] + high[1]
    total[FIRST] += first
    total[SECOND] += second
    total[MASS] += mass
    return mass


@kernel(**LEAN)
def integrate(
    trials: Array,
    arms: Array,
    spans: Array,
    data: Data,
    layer: Layer,
    margins: Array,
    memory: Memory,
    sums: Array,
    work: Array,
    moments: Array,
    kept: Array,
) -> None:
    """Add to each trial's `sums`. Unless it is empty, `kept` gets every component.

    `work` and `moments` are room for one trial. The latter is by arm, both intercepts and column.
    """
    starts, cells, counts, count = data
    filled = 0
    for index, trial in enumerate(trials):
        u = arms[index, 0]
        v = arms[index, 1]
        own = range(spans[0, index, 0], spans[1, index, 0])
        other = range(spans[0, index, 1], spans[1, index, 1])
        length = len(own) * len(other) - 2
        clusters = 0.0
        leads = (0, 0)
        for side in range(len(moments) if moments.size else 0):
            arm = trial if side else trial - trial % count
            entries = slice(starts[arm], starts[arm + 1])
            near, far = (other, own) if side else (own, other)
            lead = _add_cells(moments[side], near, far, cells[entries], counts[entries], layer, memory)
            leads = (leads[1], lead)
            for number in counts[entries]:
                clusters += number
        _combine(moments, leads, layer.risks, own, other, clusters, work)
        best = _heights(u, v, own, other, layer.coupling, work)
        _blur(length, work)
        mass = _add_sums(sums[trial], length, margins, work)
        i = own.start + best // len(other)
        j = other.start + best % len(other)
        at_edge = max(u[0], u[-1]) > highest(u[own.start : own.stop]) - 7 or min(j, len(v) - 1 - j) < 3
        if at_edge or max(2 * u[i] - u[i - 1] - u[i + 1], work[CURVATURE, best]) > SHARPEST:
            sums[trial, DOUBTFUL] += mass
        for row in range(len(kept)):
            for at in range(length):
                kept[row, filled + at] = work[COMPONENTS + row, at]
        filled += length


@kernel(**FAST)
def find_spans(arms: Array, depths: Array) -> Array:
    """By trial and arm, the starts and then the stops of the intercepts whose pairs reach the `depths`.

    The first and last intercepts are left out, but the treated arm's span has a neighbour on each side.
    """
    spans = np.empty((2, len(arms), 2), np.int64)
    for index, depth in enumerate(depths):
        for side in range(2):
            values = arms[index, side]
            least = -depth - highest(arms[index, 1 - side])
            first = 1
            last = len(values) - 2
            while first < last and values[first] < least:
                first += 1
            while last > first and values[last] < least:
                last -= 1
            spans[0, index, side] = first - side
            spans[1, index, side] = last + 1 + side
    return spans
