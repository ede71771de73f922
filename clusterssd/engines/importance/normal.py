"""The likelihood of a normal outcome, with every effect that is nested in the cluster integrated out exactly.

That is a Cholesky elimination on the sums of `products.py`, so a large cluster costs no more than a small
one. The leaf goes first, and each cluster's other effects follow, one by one. A working matrix is packed, and
its last axis runs over *lanes* of parameter values, so that the loops vectorize.

References
----------
Bates, Mächler, Bolker and Walker (2015), Fitting linear mixed-effects models using lme4, Journal of
Statistical Software 67(1).
"""

import math

import numpy as np
from numba import njit

from ..._common import kernel
from ..._common.vector_math import JIT, LEAN, Array, log
from ..base import FitError
from ..rows import Merged, Rows
from .products import Sums, products, row_start

#: Where the residuals' sum of squares exceeds this many residual variances, rounding swamps the likelihood.
#: Such values get no weight. A sampler strays there when clusters of one leave the residual SD unidentified.
MOST_VARIANCES = 1e15
#: The most parameter values that `given_sds` handles at once, so that its matrices stay in the cache.
LANES = 64
#: Lanes come in multiples of this, since a loop's remainder is not vectorized.
VECTOR = 16
#: Rows of the room that the kernels work in. From `RATIOS` on: each effect's variance over the residual's.
DENSITY, FACTOR, SCALED, RATIOS = range(4)


def summarize(rows: Rows | Merged) -> Sums:
    first = rows.first if isinstance(rows, Merged) else np.array([0, len(rows.copies)])
    sizes = rows.copies.astype(float)
    sums = products(rows, first, rows.totals / sizes - rows.matrices.offset, sizes)
    sums.base[:, 0] += np.add.reduceat(rows.scatter, first[:-1])
    return sums


def check_residual_sd(sums: Sums, likeliest: float) -> None:
    """Refuse a posterior so near `MOST_VARIANCES` that the limit would cut part of it off."""
    if sums.base[0, 0] > MOST_VARIANCES / 10 * likeliest**2:
        raise FitError("the residual SD is too small beside the outcome's own SD to be computed")


def _matrix(width: int, lanes: int) -> Array:
    return np.empty((width * (width + 1) // 2, lanes))


def _space(sums: Sums, sds: int, lanes: int) -> tuple[Array, Array]:
    """A working matrix for the widest cluster, and the room beside it."""
    width = sums.centre.shape[1] + 1 + np.diff(sums.effect_starts).max()
    return _matrix(width, lanes), np.empty((RATIOS + sds, lanes))


@njit(**LEAN)
def _eliminate(work: Array, j: int, room: Array, lanes: int) -> None:
    """Take variable `j` out of the rows above it. Its pivot has been replaced by the inverse."""
    own = row_start(j)
    inverse = work[own + j]
    scaled = room[SCALED]
    for i in range(j):
        for s in range(lanes):
            scaled[s] = inverse[s] * work[own + i, s]
        for k in range(i + 1):
            target = work[row_start(i) + k]
            source = work[own + k]
            for s in range(lanes):
                target[s] -= scaled[s] * source[s]


@njit(**LEAN)
def _add_parts(sums: Sums, span: Array, ratio: Array, work: Array, room: Array, lanes: int) -> None:
    """Add a span of parts to the working matrix, which eliminates their leaves."""
    factor = room[FACTOR]
    for part in range(span[0], span[1]):
        square = sums.parts[part, 0]
        has_leaves = sums.parts[part, 1] > 0
        for s in range(lanes):
            factor[s] = -ratio[s] / (1 + square * ratio[s]) if has_leaves else 1.0
        for entry in range(sums.entry_starts[part], sums.entry_starts[part + 1]):
            target = work[sums.places[entry]]
            value = sums.values[entry]
            for s in range(lanes):
                target[s] += value * factor[s]


@njit(**LEAN)
def _begin(sums: Sums, dataset: int, sds: Array, start: int, work: Array, room: Array, lanes: int) -> None:
    """Fill the ratios from the lanes of `sds` at `start`, and take the leaves out of the shared rows."""
    density = room[DENSITY]
    residual = sds[-1, start:]
    for s in range(lanes):
        precise = sums.base[dataset, 0] < MOST_VARIANCES * residual[s] * residual[s]
        density[s] = -sums.people[dataset] * math.log(residual[s]) if precise else -np.inf
    for column in range(len(sds) - 1):
        for s in range(lanes):
            relative = sds[column, start + s] / residual[s]
            room[RATIOS + column, s] = min(relative * relative, 1e100)
    for place in range(sums.base.shape[1]):
        for s in range(lanes):
            work[place, s] = sums.base[dataset, place]
    ratio = room[RATIOS + sums.leaf[dataset]]
    span = sums.shared_parts[dataset]
    _add_parts(sums, span, ratio, work, room, lanes)
    for part in range(span[0], span[1]):
        square = sums.parts[part, 0]
        leaves = sums.parts[part, 1]
        for s in range(lanes):
            density[s] -= 0.5 * leaves * log(1 + square * ratio[s])


@njit(**LEAN)
def _cluster(sums: Sums, dataset: int, cluster: int, work: Array, room: Array, lanes: int) -> None:
    """Integrate out a cluster's other effects. Their rows keep what a draw of them needs."""
    shared = sums.centre.shape[1] + 1
    first = sums.effect_starts[cluster]
    width = shared + sums.effect_starts[cluster + 1] - first
    density = room[DENSITY]
    for place in range(row_start(shared), row_start(width)):
        for s in range(lanes):
            work[place, s] = 0
    _add_parts(sums, sums.own_parts[cluster], room[RATIOS + sums.leaf[dataset]], work, room, lanes)
    for j in range(width - 1, shared - 1, -1):
        ratio = room[RATIOS + sums.effects[first + j - shared, 0]]
        pivot = work[row_start(j) + j]
        for s in range(lanes):
            growth = 1 + max(pivot[s], 0.0) * ratio[s]
            pivot[s] = ratio[s] / growth
            density[s] -= 0.5 * log(growth)
        _eliminate(work, j, room, lanes)


@njit(**LEAN)
def _border(
    centre: Array, prior: Array, contrasts: Array, work: Array, bordered: Array, room: Array, lanes: int
) -> None:
    """The coefficients' posterior precision, with the contrasts in rows between the residual and them.

    Eliminating the coefficients then leaves the contrasts' moments. `room` has the residual's precision.
    """
    count = len(contrasts)
    for place in range(len(bordered)):
        for s in range(lanes):
            bordered[place, s] = 0
    for i in range(len(centre) + 1):
        for j in range(i + 1):
            target = bordered[row_start(i + count if i else i) + (j + count if j else j)]
            source = work[row_start(i) + j]
            for s in range(lanes):
                target[s] = source[s] * room[FACTOR, s]
    for j in range(len(centre)):
        own = row_start(1 + count + j)
        gap = prior[0, j] - centre[j]
        precision = prior[1, j]
        for s in range(lanes):
            bordered[0, s] += precision * gap * gap
            bordered[own, s] += precision * gap
            bordered[own + 1 + count + j, s] += precision
            for contrast in range(count):
                bordered[own + 1 + contrast, s] = contrasts[contrast, j]


@kernel(nogil=True, _nrt=False, **JIT)
def _given_sds(
    sums: Sums,
    which: Array,
    sds: Array,
    prior: Array,
    contrasts: Array,
    space: tuple[Array, ...],
    found: Array,
) -> None:
    work, room, bordered = space
    count = len(contrasts)
    density = room[DENSITY]
    for index in range(len(which)):
        dataset = which[index]
        centre = sums.centre[dataset]
        for start in range(0, sds.shape[2], LANES):
            lanes = min(LANES, sds.shape[2] - start)
            _begin(sums, dataset, sds[index], start, work, room, lanes)
            for cluster in range(sums.cluster_starts[dataset], sums.cluster_starts[dataset + 1]):
                _cluster(sums, dataset, cluster, work, room, lanes)
            for s in range(lanes):
                room[FACTOR, s] = 1 / (sds[index, -1, start + s] * sds[index, -1, start + s])
            _border(centre, prior, contrasts, work, bordered, room, lanes)
            for j in range(count + len(centre), count, -1):
                pivot = bordered[row_start(j) + j]
                for s in range(lanes):
                    density[s] -= 0.5 * log(pivot[s]) if pivot[s] > 0 else np.inf
                    pivot[s] = 1 / pivot[s]
                _eliminate(bordered, j, room, lanes)
            for s in range(lanes):
                found[index, 0, start + s] = density[s] - 0.5 * bordered[0, s]
            for contrast in range(count):
                fitted = 0.0
                for j in range(len(centre)):
                    fitted += contrasts[contrast, j] * centre[j]
                own = row_start(1 + contrast)
                for s in range(lanes):
                    found[index, 1 + contrast, start + s] = fitted - bordered[own, s]
                    found[index, 1 + count + contrast, start + s] = -bordered[own + 1 + contrast, s]


def given_sds(
    sums: Sums, which: Array, sds: Array, means: Array, precisions: Array, contrasts: Array
) -> Array:
    """Integrate out the coefficients too, under normal priors, in each of the data sets `which`.

    Each has a matrix of `sds`, with the residual's in its last row. Each gets rows of the log likelihood,
    every contrast's posterior mean, and every one's variance.
    """
    points = sds.shape[2]
    padded = np.ones((*sds.shape[:2], points + -points % VECTOR))
    padded[..., :points] = sds
    lanes = min(padded.shape[2], LANES)
    space = (*_space(sums, sds.shape[1], lanes), _matrix(1 + len(contrasts) + len(means), lanes))
    found = np.empty((len(which), 1 + 2 * len(contrasts), padded.shape[2]))
    _given_sds(sums, which, padded, np.array([means, precisions]), contrasts, space, found)
    return found[..., :points]


@kernel(nogil=True, _nrt=False, **JIT)
def _given_all(sums: Sums, weights: Array, sds: Array, effects: Array, work: Array, room: Array) -> None:
    """Leave the first data set's log likelihood in `room`. The residuals are the columns times `weights`.

    Any standard normal `effects`, but the leaf's, become posterior draws.
    """
    shared = sums.centre.shape[1] + 1
    lanes = sds.shape[1]
    zero = np.intp(0)
    _begin(sums, zero, sds, zero, work, room, lanes)
    for cluster in range(sums.cluster_starts[1]):
        _cluster(sums, zero, cluster, work, room, lanes)
        if not len(effects):
            continue
        for effect in range(sums.effect_starts[cluster], sums.effect_starts[cluster + 1]):
            j = shared + effect - sums.effect_starts[cluster]
            drawn = effects[sums.effects[effect, 0], sums.effects[effect, 1]]
            share = work[row_start(j) + j]
            for s in range(lanes):
                drawn[s] *= sds[-1, s] * math.sqrt(share[s])
            for i in range(j):
                for s in range(lanes):
                    drawn[s] += share[s] * work[row_start(j) + i, s] * weights[i, s]
            for s in range(lanes):
                weights[j, s] = -drawn[s]
    for i in range(shared):
        for j in range(i + 1):
            for s in range(lanes):
                product = (
                    work[row_start(i) + j, s] * weights[i, s] * weights[j, s] / (sds[-1, s] * sds[-1, s])
                )
                room[DENSITY, s] -= 0.5 * product if i == j else product


def _reduce(sums: Sums, coefficients: Array, sds: Array, effects: Array) -> tuple[Array, Array]:
    """One data set's shared rows once its effects are integrated out, and its log likelihood."""
    work, room = _space(sums, *sds.shape)
    weights = np.ones((1 + len(coefficients) + np.diff(sums.effect_starts).max(), sds.shape[1]))
    weights[1 : 1 + len(coefficients)] = sums.centre.T - coefficients
    _given_all(sums, weights, np.ascontiguousarray(sds), effects, work, room)
    return work[: sums.base.shape[1]], room[DENSITY]


def information(rows: Rows, weights: Array, sds: Array) -> Array:
    """What rows of these precisions say of the coefficients, once effects of these SDs are integrated out."""
    sums = products(rows, np.array([0, len(weights)]), 0 * weights, weights)
    packed, _ = _reduce(sums, sums.centre.T, np.append(sds, 1)[:, None], np.empty((0, 0, 0)))
    lower = np.zeros((sums.centre.size + 1,) * 2)
    lower[np.tril_indices(len(lower))] = packed[:, 0]
    return (lower + np.tril(lower, -1).T)[1:, 1:]


@kernel(nogil=True, **JIT)
def _draw_leaves(
    data: tuple[Array, ...], groups: Array, leaf: int, coefficients: Array, sds: Array, effects: Array
) -> None:
    fixed, random, outcomes, sizes = data
    lanes = sds.shape[1]
    residual = np.empty(lanes)
    pulls = np.zeros(effects.shape[1:])
    squares = np.zeros(effects.shape[1])
    for row in range(len(sizes)):
        for s in range(lanes):
            residual[s] = outcomes[row]
        for j in range(fixed.shape[1]):
            for s in range(lanes):
                residual[s] -= fixed[row, j] * coefficients[j, s]
        for column in range(random.shape[1]):
            for s in range(lanes if column != leaf else 0):
                residual[s] -= random[row, column] * effects[column, groups[row, column], s]
        squares[groups[row, leaf]] += sizes[row] * random[row, leaf] ** 2
        for s in range(lanes):
            pulls[groups[row, leaf], s] += sizes[row] * random[row, leaf] * residual[s]
    for group in range(len(squares)):
        for s in range(lanes):
            share = sds[leaf, s] ** 2 / (sds[-1, s] ** 2 + squares[group] * sds[leaf, s] ** 2)
            noise = effects[leaf, group, s] * sds[-1, s] * math.sqrt(share)
            effects[leaf, group, s] = share * pulls[group, s] + noise


def integrate(rows: Rows, sums: Sums, coefficients: Array, sds: Array, effects: Array) -> Array:
    """The log likelihood of each column of parameters. Standard normal `effects` become posterior draws."""
    _, density = _reduce(sums, coefficients, sds, effects)
    if len(effects):
        matrices = rows.matrices
        sizes = rows.copies.astype(float)
        data = matrices.fixed, matrices.random, rows.totals / sizes - matrices.offset, sizes
        _draw_leaves(data, rows.groups, sums.leaf[0], coefficients, sds, effects)
    return density
