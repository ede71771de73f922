"""The likelihood of a normal outcome, with every effect that is nested in the cluster integrated out exactly.

That is a Cholesky elimination on the sums of `products.py`, so a large cluster costs no more than a small
one. The leaf goes first, and each cluster's other effects follow, one by one. A working matrix is packed, and
each of its entries is lanes of parameter values.

References
----------
Bates, Mächler, Bolker and Walker (2015), Fitting linear mixed-effects models using lme4, Journal of
Statistical Software 67(1).
"""

import math

import numpy as np

from ..._common.compilation import LEAN, inlined, kernel
from ..._common.lanes import WIDTH, if_positive, in_blocks, table
from ..._common.vector_math import Array, log
from ..rows import Rows
from .products import Parts, Sums, add, dot, eliminate, products, row_start

#: Where the residuals' sum of squares exceeds this many residual variances, rounding swamps the likelihood.
#: Such values get no weight. A sampler strays there when clusters of one leave the residual SD unidentified.
MOST_VARIANCES = 1e15


@kernel(**LEAN)
def _add_scatter(scatter: Array, outcomes: Array, means: Array, owners: Array, starts: Array) -> None:
    for dataset in range(len(scatter)):
        total = 0.0
        for at in range(starts[dataset], starts[dataset + 1]):
            total += (outcomes[at] - means[owners[at]]) ** 2
        scatter[dataset] += total


def summarize(rows: Rows) -> Sums:
    means = rows.totals / rows.sizes
    sums = products(rows, means - rows.matrices.offset, rows.sizes)
    _add_scatter(
        sums.scatter, np.require(rows.outcomes, float, ["C", "W"]), means, rows.owners, rows.bounds[1]
    )
    return sums


@inlined
def _add_parts(parts: Parts, owner: int, ratio: Array, work: Array) -> None:
    """Adding the parts to the working matrix eliminates their leaves."""
    for part in range(parts.starts[owner], parts.starts[owner + 1]):
        add(parts.entries, part, -ratio / (1 + parts.squares[part] * ratio), work)


@inlined
def _begin(sums: Sums, dataset: int, ratios: Array, work: Array) -> tuple[Array, Array]:
    """Take the leaves out of the shared rows. Returns the log density so far, and the residual variance.

    `ratios` come as SDs, with the residual's last. The others are left as their variances over that one's.
    """
    columns = sums.others.shape[1]
    variance = ratios[columns] * ratios[columns]
    for column in range(columns):
        ratios[column] = min(ratios[column] * ratios[column] / variance, 1e100)
    for place in range(row_start(sums.centre.shape[1])):
        work[place] = 0
    add(sums.shared, dataset, 1.0, work)
    work[0] = sums.scatter[dataset]
    parts = sums.shared_parts
    _add_parts(parts, dataset, ratios[sums.leaf], work)
    density = -0.5 * sums.people[dataset] * log(variance)
    for part in range(parts.starts[dataset], parts.starts[dataset + 1]):
        density -= 0.5 * parts.counts[part] * log(1 + parts.squares[part] * ratios[sums.leaf])
    return if_positive(MOST_VARIANCES * variance - sums.scatter[dataset], density, -np.inf), variance


@inlined
def _cluster(sums: Sums, cluster: int, ratios: Array, work: Array) -> Array | float:
    """Integrate out a cluster's other effects, for their log density. Their rows keep what a draw needs."""
    others = sums.others[cluster]
    j = sums.centre.shape[1]
    first = row_start(j)
    for count in others:
        j += count
    for place in range(first, row_start(j)):
        work[place] = 0
    if len(others) > 1:
        add(sums.own, cluster, 1.0, work)
        _add_parts(sums.own_parts, cluster, ratios[sums.leaf], work)
    density = 0.0
    for column in range(len(others) - 1, -1, -1):
        for _ in range(others[column]):
            j -= 1
            growth = 1 + max(work[row_start(j) + j], 0) * ratios[column]
            density -= 0.5 * log(growth)
            eliminate(work, j, ratios[column] / growth)
    return density


@inlined
def _contrast(contrast: Array, centre: Array, work: Array, vector: Array) -> tuple[Array, Array | float]:
    """Its mean, and its variance over the residual's, from the rows of the eliminated coefficients."""
    vector[0] = -dot(centre, 1, contrast, len(contrast))
    for j in range(len(contrast)):
        vector[j + 1] = contrast[j]
    spread = 0.0
    for j in range(len(contrast), 0, -1):
        scaled = vector[j] * work[row_start(j) + j]
        spread += scaled * vector[j]
        for i in range(j):
            vector[i] -= scaled * work[row_start(j) + i]
    return -vector[0], spread


@kernel(**LEAN)
def _given_sds(
    sums: Sums,
    which: Array,
    sds: Array,
    priors: Array,
    contrasts: Array,
    likelihoods: Array,
    moments: Array,
) -> None:
    work = table(sums.room)
    for index, dataset in enumerate(which):
        centre = sums.centre[dataset]
        for block in range(sds.shape[1]):
            ratios = table(sds[index, block])
            density, variance = _begin(sums, dataset, ratios, work)
            for cluster in range(sums.cluster_starts[dataset], sums.cluster_starts[dataset + 1]):
                density += _cluster(sums, cluster, ratios, work)
            for j in range(len(centre) - 1, 0, -1):
                # A normal prior counts as one more observation of its coefficient.
                gap = priors[j - 1, 0] - centre[j]
                weight = priors[j - 1, 1] * variance
                work[0] += weight * gap * gap
                work[row_start(j)] += weight * gap
                pivot = work[row_start(j) + j] + weight
                density -= if_positive(pivot, 0.5 * log(pivot / variance), np.inf)
                eliminate(work, j, 1 / pivot)
            table(likelihoods[index])[block] = density - 0.5 * work[0] / variance
            for at, contrast in enumerate(contrasts):
                mean, spread = _contrast(contrast, centre, work, table(sums.room[1]))
                table(moments[0, index, at])[block] = mean
                table(moments[1, index, at])[block] = spread * variance


def given_sds(sums: Sums, which: Array, sds: Array, priors: Array, contrasts: Array) -> tuple[Array, Array]:
    """Integrate out the coefficients too, under normal priors, in each of the data sets `which`.

    Each has a matrix of `sds`, with the residual's in its last row. `priors` has each coefficient's mean and
    precision. The results are the log likelihoods, and the contrasts' posterior means and variances.
    """
    blocks = in_blocks(sds)
    likelihoods = np.empty((len(which), blocks.shape[1] * WIDTH))
    moments = np.empty((2, len(which), len(contrasts), likelihoods.shape[1]))
    _given_sds(sums, which, blocks, priors, contrasts, likelihoods, moments)
    return likelihoods[:, : sds.shape[2]], moments[..., : sds.shape[2]]


@inlined
def _draw(effect: Array, block: int, pull: Array, share: Array, variance: Array) -> Array:
    """Turn a block of an effect's standard normal numbers into draws from its posterior."""
    drawn = table(effect)
    drawn[block] = share * pull + math.sqrt(share * variance) * drawn[block]
    return drawn[block]


@kernel(**LEAN)
def _given_all(sums: Sums, dataset: int, parameters: Array, effects: Array, found: Array) -> None:
    """A single data set's log likelihood. Any standard normal `effects` become posterior draws."""
    work = table(sums.room)
    # The residuals are the columns times these.
    weights = table(sums.room[1])
    shared = sums.centre.shape[1]
    before = sums.group_starts[sums.cluster_starts[dataset]]
    for block in range(len(parameters)):
        weights[0] = 1
        for j in range(1, shared):
            weights[j] = sums.centre[dataset, j] - table(parameters[block])[j - 1]
        ratios = table(parameters[block, shared - 1 :])
        density, variance = _begin(sums, dataset, ratios, work)
        for cluster in range(sums.cluster_starts[dataset], sums.cluster_starts[dataset + 1]):
            density += _cluster(sums, cluster, ratios, work)
            if not len(effects):
                continue
            j = shared
            for column, first in enumerate(sums.group_starts[cluster]):
                for group in range(first, first + sums.others[cluster, column]):
                    pull = dot(work, row_start(j), weights, j)
                    effect = effects[column, group - before[column]]
                    weights[j] = -_draw(effect, block, pull, work[row_start(j) + j], variance)
                    j += 1
            leaf = sums.leaf
            for group in range(sums.group_starts[cluster, leaf], sums.group_starts[cluster + 1, leaf]):
                share = ratios[leaf] / (1 + sums.squares[group] * ratios[leaf])
                effect = effects[leaf, group - before[leaf]]
                _draw(effect, block, dot(sums.links[group], 0, weights, j), share, variance)
        square = 0.0
        for j in range(shared):
            own = row_start(j)
            square += weights[j] * (dot(work, own, weights, j) + 0.5 * work[own + j] * weights[j])
        table(found)[block] = density - square / variance


def integrate(sums: Sums, dataset: int, blocks: Array, effects: Array) -> Array:
    """Each point's log likelihood. Standard normal `effects`, by column, group and point, become draws."""
    found = np.empty(len(blocks) * WIDTH)
    _given_all(sums, dataset, blocks, effects, found)
    return found


def information(rows: Rows, weights: Array, sds: Array) -> Array:
    """By data set, the lower triangle of what rows of these precisions say of the coefficients, given SDs."""
    sums = products(rows, 0 * weights, weights)
    shared = sums.centre.shape[1]
    values = np.column_stack([sums.centre[:, 1:], sds, np.ones(len(sds))])
    i, j = np.tril_indices(shared)
    lower = np.zeros((len(sds), shared, shared))
    for dataset, blocks in enumerate(in_blocks(values[..., None])):
        integrate(sums, dataset, blocks, np.empty((0, 0, 0)))
        lower[dataset, i, j] = sums.room[0, : len(i), 0]
    return lower[:, 1:, 1:]
