"""Compiled log weights of two arms' intercepts, at one value of the cluster SD, for many data sets."""

import math

import numpy as np
from numba import njit

from ..._common import kernel
from ..._common.vector_math import JIT, LEAN, Array, log

#: Where each arm's entries start, each entry's cell and number of clusters, and the arms of a data set.
#: A *trial* is one arm's comparison with its control, and has that arm's number among all the data sets'.
Data = tuple[Array, Array, Array, int]
#: A layer's log weights: each arm's base, their coupling, each cell's likelihood, and the `spread`.
Weights = tuple[Array, Array, Array, Array]


@njit(**LEAN)
def highest_at(values: Array) -> int:
    best = 0
    top = values[0]
    for i in range(len(values)):
        if values[i] > top:
            best = i
            top = values[i]
    return best


@njit(**LEAN)
def _pair(trial: int, data: Data, weights: Weights, arms: Array) -> None:
    """Fill the log weights of the control's intercept and of the trial's arm's.

    Given the control's intercept the other arms are independent, so each is summed out by itself.
    """
    starts, cells, counts, count = data
    bases, _, likelihood, spread = weights
    control = trial - trial % count
    nodes = arms.shape[1]
    # The control comes first, and the trial's own arm last.
    for turn in range(count):
        arm = control + turn
        if arm >= trial:
            arm = trial if turn == count - 1 else arm + 1
        side = min(turn, 1)
        total = arms[side]
        for i in range(nodes):
            total[i] = bases[side, i]
        for k in range(starts[arm], starts[arm + 1]):
            row = likelihood[cells[k]]
            clusters = counts[k]
            for i in range(nodes):
                total[i] += clusters * row[i]
        if 0 < turn < count - 1:
            top = total[highest_at(total)]
            spare = arms[2]
            for i in range(nodes):
                spare[i] = 1e-300
            for j in range(nodes):
                if total[j] > top - 70:
                    weight = math.exp(total[j] - top)
                    for i in range(nodes):
                        spare[i] += weight * spread[j, i]
            own = arms[0]
            for i in range(nodes):
                own[i] += top + log(spare[i])


@kernel(_nrt=False, **JIT)
def _fill_arms(trials: Array, data: Data, weights: Weights, arms: Array, peaks: Array) -> None:
    """Fill each trial's `arms`, and its highest log weight over pairs of intercepts."""
    coupling = weights[1]
    for at in range(len(trials)):
        _pair(trials[at], data, weights, arms[at])
        u = arms[at, 0]
        v = arms[at, 1]
        i = highest_at(u)
        j = highest_at(v)
        best = u[i] + v[j] + coupling[i, j, 0]
        highest = v[j]
        # The coupling is at most 0, so only pairs whose own weights exceed the best so far can beat it.
        first = 0
        last = len(v) - 1
        while first < j and u[i] + v[first] <= best:
            first += 1
        while last > j and u[i] + v[last] <= best:
            last -= 1
        for i in range(len(u)):
            if u[i] + highest > best:
                for j in range(first, last + 1):
                    best = max(best, u[i] + v[j] + coupling[i, j, 0])
        peaks[at] = best


def log_weights(trials: Array, data: Data, weights: Weights) -> tuple[Array, Array]:
    """By trial: the log weights of the control's intercept and of the treated one, and the highest pair's."""
    arms = np.empty((len(trials), 3, len(weights[1])))
    peaks = np.empty(len(trials))
    _fill_arms(trials, data, weights, arms, peaks)
    return arms, peaks
