"""Compiled log weights of two arms' intercepts, at one value of the cluster SD, for many data sets."""

import math
from typing import NamedTuple

import numpy as np

from ..._common.compilation import FAST, LEAN, inlined, kernel
from ..._common.vector_math import Array, log

#: Where each arm's entries start, each entry's cell and number of clusters, and the arms of a data set.
#: A *trial* is one arm's comparison with its control, and has that arm's number among all the data sets'.
Data = tuple[Array, Array, Array, int]


class Layer(NamedTuple):
    """The tables at one value of the cluster SD. All arms use the same intercepts."""

    sd: float
    intercepts: Array
    #: At each intercept: the marginal risk, and the log weight of a control and a treated arm with no data.
    risks: Array
    bases: Array
    #: The treatment prior's log density, and its slope and curvature along the treated intercept.
    coupling: Array
    #: With several arms, the prior density of a treated intercept (row) given the control's.
    spread: Array
    #: Each cell's size and events. At each intercept, its log likelihood and its moments' place in the ring.
    cells: Array
    likelihood: Array
    places: Array


@inlined
def highest(values: Array) -> float:
    """Two running maxima halve the wait for each comparison."""
    even = values[-1]
    odd = even
    for pair in range(len(values) // 2):
        even = max(even, values[2 * pair])
        odd = max(odd, values[2 * pair + 1])
    return max(even, odd)


@inlined
def _add(total: Array, weight: float, row: Array) -> None:
    for i in range(len(total)):
        total[i] += weight * row[i]


@kernel(**LEAN)
def _fill_arms(
    trials: Array,
    data: Data,
    bases: Array,
    likelihood: Array,
    spread: Array,
    levels: Array,
    arms: Array,
    spare: Array,
) -> None:
    """Given the control's intercept the other arms are independent, so each is summed out by itself."""
    starts, cells, counts, count = data
    for at, trial in enumerate(trials):
        control = trial - trial % count
        for arm in range(control, control + count):
            side = min(arm - control, 1)
            is_compared = arm in (control, trial)
            total = arms[at, side] if is_compared else spare[0]
            level = 0.0 if side else levels[at]
            for i in range(len(total)):
                total[i] = bases[side, i] - level
            for k in range(starts[arm], starts[arm + 1]):
                _add(total, counts[k], likelihood[cells[k]])
            if is_compared:
                continue
            top = highest(total)
            summed = spare[1]
            for j, height in enumerate(total):
                if height > top - 70:
                    _add(summed, math.exp(height - top), spread[j])
            for i in range(len(total)):
                arms[at, 0, i] += top + log(summed[i] + 1e-300)
                summed[i] = 0


def log_weights(trials: Array, data: Data, layer: Layer, levels: Array) -> Array:
    """By trial, those of the control's intercepts, less its level, and of the trial's own arm's."""
    arms = np.empty((len(trials), *layer.bases.shape))
    # Numba is slow to find the type of a whole layer at each call.
    _fill_arms(
        trials, data, layer.bases, layer.likelihood, layer.spread, levels, arms, np.zeros(layer.bases.shape)
    )
    return arms


@kernel(**FAST)
def find_peaks(arms: Array, coupling: Array) -> Array:
    """Each trial's highest log weight over pairs of intercepts."""
    found = np.empty(len(arms))
    for at, (u, v) in enumerate(arms):
        row = u.argmax()
        column = v.argmax()
        best = u[row] + v[column] + coupling[row, column, 0]
        for i in range(len(u)):
            # The coupling is at most 0, so only pairs whose own weights exceed the best so far can beat it.
            if u[i] + v[column] > best:
                for j in range(len(v)):
                    if u[i] + v[j] > best:
                        best = max(best, u[i] + v[j] + coupling[i, j, 0])
        found[at] = best
    return found
