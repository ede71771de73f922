"""Data sets' effects, in an order that keeps the Cholesky factor of each cluster's Hessian sparse.

The column of effects with the most groups holds the *leaves*, such as a cohort's people. Each row has one
leaf, so given a cluster's other effects the leaves are independent. An effect comes right after the last leaf
that it shares a row with. A row of the factor is then stored from its first nonzero entry to the diagonal.

References
----------
Jennings (1966). A compact storage scheme for the solution of symmetric linear simultaneous equations.
The Computer Journal 9, 281-285.
"""

from typing import NamedTuple

import numpy as np

from ..._common import Array
from ..rows import Rows

LOGIT_VARIANCE = np.pi**2 / 3
EFFECT = np.dtype(
    [
        # Its column of the random matrix, and its group's number in the data set.
        ("column", np.intp),
        ("group", np.intp),
        # Its row of the factor has an entry for each effect k from `first` to itself, at `origin + k`.
        ("first", np.intp),
        ("origin", np.intp),
        # A leaf's first row of data, and their number. Other effects have none of their own.
        ("start", np.uint64),
        ("rows", np.uint64),
        # The mean square of its loadings, on a scale on which the link bends as the logit does.
        ("square", float),
        # Whether it is a leaf of several rows, each of size 1 and with a loading of 1.
        ("plain", np.intp),
        # The kernel's choice of how to integrate it out.
        ("rule", np.intp),
    ]
)


class Arrangement(NamedTuple):
    """What the kernel reads. Effects are numbered within their cluster.

    Rows have unsigned numbers, which spares numba's check for a negative index.
    """

    #: Where each cluster's effects start.
    cluster_starts: Array
    #: And its rows.
    row_starts: Array
    effects: Array
    #: By row, in order of leaf: its effects in their own order, and its entries of the random matrix.
    touched: Array
    loadings: Array
    offsets: Array
    totals: Array
    sizes: Array
    fixed: Array


def arrange(rows: Rows) -> Arrangement:
    matrices = rows.matrices
    leaf = rows.leaves[0]
    order = rows.groups[:, leaf].argsort(kind="stable")
    groups = rows.groups[order]
    columns = groups.shape[1]
    slots = (groups * columns + np.arange(columns)).ravel()

    rows_in_slot = np.bincount(slots)
    last_leaf = np.zeros_like(rows_in_slot)
    np.maximum.at(last_leaf, slots, groups[:, leaf].repeat(columns))
    used = np.flatnonzero(rows_in_slot)
    used = used[np.lexsort((rows_in_slot[used], used % columns != leaf, last_leaf[used]))]
    numbers = np.arange(len(used))
    number_of_slot = np.zeros_like(rows_in_slot)
    number_of_slot[used] = numbers

    touched = number_of_slot[slots].reshape(groups.shape)
    effects = np.empty(len(used), EFFECT)
    effects["column"] = used % columns
    effects["group"][touched] = groups - rows.groups[rows.first[rows.dataset]]
    loadings = np.take_along_axis(matrices.random[order], touched.argsort(axis=1), axis=1)
    touched.sort(axis=1)
    first = numbers.copy()
    np.minimum.at(first, touched.ravel(), touched[:, 0].repeat(columns))
    diagonals = np.cumsum(numbers - first + 1)
    cluster_starts = rows.group_starts.sum(axis=1)
    before = cluster_starts[:-1].repeat(np.diff(cluster_starts))
    row_starts = np.searchsorted(touched[:, 0], np.arange(len(used) + 1))
    squares = np.bincount(touched.ravel(), loadings.ravel() ** 2) / rows_in_slot[used]

    effects["first"] = first - before
    effects["origin"] = diagonals - diagonals[before] - (numbers - before)
    effects["start"] = row_starts[:-1]
    effects["rows"] = np.diff(row_starts)
    effects["square"] = squares * LOGIT_VARIANCE / (rows.model.link.latent_variance or LOGIT_VARIANCE)

    sizes = rows.sizes[order]
    others = np.bincount(touched[:, 0], (sizes != 1) | (loadings[:, 0] != 1), len(used))
    effects["plain"] = (others == 0) & (effects["rows"] > 1)

    return Arrangement(
        cluster_starts,
        rows.starts.astype(np.uint64),
        effects,
        touched - before[touched],
        loadings,
        matrices.offset[order],
        rows.totals[order].astype(float),
        sizes,
        matrices.fixed.take(order, axis=0),
    )
