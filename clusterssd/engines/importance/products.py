"""Sums of products, which are all that the likelihood of a normal outcome needs of its data sets.

The effect with the most groups is the *leaf*. Its groups do not overlap, so those with the same sum of
squares (for an intercept, the same size) can be eliminated together, and are kept as one *part*.

Symmetric matrices are packed by rows of the lower triangle, in the order residual, coefficients, effects.
The residual and the coefficients make the *shared* rows, which a data set's clusters have in common.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common.compilation import FAST, inlined, kernel
from ..._common.lanes import WIDTH
from ..._common.vector_math import Array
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

    #: By data set, -1 and the least-squares coefficients. Sums of squares about them do not cancel.
    centre: Array
    #: By data set, the residuals' sum of squares.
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
    #: Lanes for the working matrix of the widest cluster, and for a vector.
    room: Array


@inlined
def row_start(row: int) -> int:
    """Where a row starts in a packed matrix."""
    return row * (row + 1) // 2


@inlined
def dot(values: Array, start: int, weights: Array, count: int) -> Array | float:
    total = 0.0
    for i in range(count):
        total += values[start + i] * weights[i]
    return total


@inlined
def add(entries: Entries, number: int, factor: Array | float, packed: Array) -> None:
    starts, places, values = entries
    for entry in range(starts[number], starts[number + 1]):
        packed[places[entry]] += values[entry] * factor


@inlined
def eliminate(packed: Array, j: int, inverse: Array | float) -> None:
    """Take variable `j` out of the rows above it, and leave the `inverse` of its pivot in that place."""
    own = row_start(j)
    packed[own + j] = inverse
    for i in range(j):
        scaled = inverse * packed[own + i]
        for k in range(i + 1):
            packed[row_start(i) + k] -= scaled * packed[own + k]


@kernel(**FAST)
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


@kernel(**FAST)
def _regress(vectors: Array, first: Array, entries: Entries, shared: int) -> Array:
    """Each data set's centre. The outcomes, which come first in `vectors`, become residuals."""
    centres = np.full((len(first) - 1, shared), -1.0)
    for dataset, centre in enumerate(centres):
        packed = np.zeros(row_start(shared))
        add(entries, dataset, 1.0, packed)
        least = 1e-13 * packed
        for j in range(shared - 1, 0, -1):
            pivot = row_start(j) + j
            # A column that the others determine gets no coefficient.
            eliminate(packed, j, 1 / packed[pivot] if packed[pivot] > least[pivot] else 0.0)
        for j in range(1, shared):
            centre[j] = -packed[row_start(j) + j] * dot(packed, row_start(j), centre, j)
        for vector in vectors[first[dataset] : first[dataset + 1]]:
            vector[0] = -dot(vector, 0, centre, shared)
    return centres


def _parts(links: Array, squares: Array, leaf_starts: Array, first: int, last: int) -> Parts:
    """Of each run of leaves, in the rows from `first` up to `last`."""
    order = np.lexsort([squares, np.repeat(leaf_starts[1:], np.diff(leaf_starts))])
    rising = squares[order]
    is_start = np.diff(rising, prepend=0, append=0) != 0
    is_start[leaf_starts] = True
    starts = np.flatnonzero(is_start)
    entries = _products(links.take(order, axis=0), np.ones(len(order)), starts, first, last)
    return Parts(np.searchsorted(starts, leaf_starts), rising[starts[:-1]], np.diff(starts), entries)


def products(rows: Rows, outcomes: Array, sizes: Array) -> Sums:
    """The sums of the rows' data sets, for these mean outcomes of these sizes."""
    first = rows.first
    shared = rows.matrices.fixed.shape[1] + 1
    group_starts = rows.group_starts
    leaf = int(rows.leaves[0])
    others = np.diff(group_starts, axis=0)
    others[:, leaf] = 0
    width = shared + int(others.sum(axis=1).max())

    vectors = np.zeros((len(sizes), width))
    vectors[:, 0] = outcomes
    vectors[:, 1:shared] = rows.matrices.fixed
    offsets = shared + others.cumsum(axis=1) - group_starts[1:]
    places = np.arange(len(sizes))
    for column in np.flatnonzero(others[0]):
        slots = rows.groups[:, column] + offsets[rows.cluster, column]
        vectors[places, slots] = rows.matrices.random[:, column]
    centre = _regress(vectors, first, _products(vectors, sizes, first, 0, shared), shared)

    leaves = rows.groups[:, leaf]
    loadings = rows.matrices.random[:, leaf]
    squares = np.bincount(leaves, sizes * loadings**2)
    links = sparse.coo_array((sizes * loadings, (leaves, places))) @ vectors
    cluster_starts = rows.cluster_starts
    return Sums(
        centre,
        rows.summed(sizes * vectors[:, 0] ** 2),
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
        np.empty((2, width * (width + 1) // 2, WIDTH)),
    )
