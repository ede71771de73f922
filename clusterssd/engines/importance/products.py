"""Sums of products, which are all that the likelihood of a normal outcome needs of its data sets.

The effect with the most groups is the *leaf*. Its groups do not overlap, so those with the same sum of
squares (for an intercept, the same size) can be eliminated together, and are kept as one *part*.

Symmetric matrices are packed by rows of the lower triangle, in the order residual, coefficients, effects.
The residual and the coefficients make the *shared* rows, which a data set's clusters have in common.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ..._common import kernel
from ..._common.vector_math import JIT, LEAN, Array
from ..rows import Rows

#: Several packed matrices: where each one's nonzero entries start, their places in it, and their values.
Entries = tuple[Array, Array, Array]


class Parts(NamedTuple):
    #: Where each data set's, or each cluster's, start.
    starts: Array
    #: Each one's sum of squares, its number of leaves, and the products of their `links`.
    squares: Array
    counts: Array
    entries: Entries


class Sums(NamedTuple):
    """Of several data sets."""

    #: By data set, the coefficients that the residuals are from, and those residuals' sum of squares.
    centre: Array
    scatter: Array
    people: Array
    #: Where each data set's clusters start.
    cluster_starts: Array
    #: By column of effects, where each cluster's groups start, and how many it has that are not leaves.
    group_starts: Array
    others: Array
    leaf: int
    #: Each leaf's sum of squares, and its products with the rows of its cluster's matrix.
    squares: Array
    links: Array
    #: In the shared rows, each data set's products and parts. In the other rows, each cluster's.
    shared: Entries
    shared_parts: Parts
    own: Entries
    own_parts: Parts


@njit(**LEAN)
def row_start(row: int) -> int:
    """Where a row starts in a packed matrix."""
    return row * (row + 1) // 2


@kernel(nogil=True, **JIT)
def _products(vectors: Array, weights: Array, starts: Array, first: int, last: int) -> Entries:
    """For each run of `vectors`, the rows from `first` up to `last` of their summed outer products."""
    packed = np.zeros(row_start(last))
    ends = np.zeros_like(starts)
    places = []
    values = []
    for run in range(1, len(starts)):
        for at in range(starts[run - 1], starts[run]):
            for i in range(first, last):
                scaled = weights[at] * vectors[at, i]
                if scaled:
                    for k in range(i + 1):
                        packed[row_start(i) + k] += scaled * vectors[at, k]
        for place in range(row_start(first), len(packed)):
            if packed[place]:
                places.append(place)
                values.append(packed[place])
                packed[place] = 0
        ends[run] = len(places)
    return ends, np.array(places), np.array(values)


def _parts(links: Array, squares: Array, leaf_starts: Array, first: int, last: int) -> Parts:
    """Of each run of leaves, in the rows from `first` up to `last`."""
    order = np.lexsort([squares, np.repeat(leaf_starts[1:], np.diff(leaf_starts))])
    rising = squares[order]
    is_start = np.concatenate([[True], rising[1:] != rising[:-1], [True]])
    is_start[leaf_starts] = True
    (starts,) = is_start.nonzero()
    entries = _products(links.take(order, axis=0), np.ones(len(order)), starts, first, last)
    return Parts(np.searchsorted(starts, leaf_starts), rising[starts[:-1]], np.diff(starts), entries)


def products(rows: Rows, sizes: Array, residuals: Array, centre: Array, scatter: Array) -> Sums:
    """The sums of the rows' data sets, for rows of these sizes whose means have these residuals."""
    first = rows.first
    shared = rows.matrices.fixed.shape[1] + 1
    group_starts = rows.group_starts
    leaf = int(rows.leaves[0])
    others = np.diff(group_starts, axis=0)
    others[:, leaf] = 0
    width = shared + int(others.sum(axis=1).max())

    vectors = np.zeros((len(sizes), width))
    vectors[:, 0] = residuals
    vectors[:, 1:shared] = rows.matrices.fixed
    offsets = shared + others.cumsum(axis=1) - group_starts[1:]
    for column in np.flatnonzero(others[0]):
        slots = rows.groups[:, column] + offsets[rows.cluster, column]
        vectors[np.arange(len(sizes)), slots] = rows.matrices.random[:, column]

    leaves = rows.groups[:, leaf]
    loadings = rows.matrices.random[:, leaf]
    squares = np.bincount(leaves, sizes * loadings**2)
    links = sparse.csc_array((sizes * loadings, leaves, np.arange(len(sizes) + 1))) @ vectors
    cluster_starts = rows.cluster_starts
    return Sums(
        centre,
        scatter,
        rows.summed(sizes),
        cluster_starts,
        group_starts,
        others,
        leaf,
        squares,
        links,
        _products(vectors, sizes, first, 0, shared),
        _parts(links, squares, group_starts[cluster_starts, leaf], 0, shared),
        _products(vectors, sizes, rows.starts, shared, width),
        _parts(links, squares, group_starts[:, leaf], shared, width),
    )
