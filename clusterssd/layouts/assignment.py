"""The step that assigns clusters to arms or sequences, by their places in the order of recruitment."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .._common import Array
from .clusters import Clusters


def in_turn(clusters: Clusters, arms: Array) -> Clusters:
    """Each place has the same arm in every data set.

    Clusters come in random order, so this is a randomization, and it balances every interim look.
    """
    return replace(clusters, arm=np.tile(arms, clusters.datasets))


def by_coin(clusters: Clusters, chances: Array, rng: Generator) -> Clusters:
    """`chances` has a row for each place and a column for each arm."""
    tosses = 1 - rng.random((clusters.datasets, clusters.count, 1))
    return replace(clusters, arm=(chances.cumsum(axis=1)[:, :-1] < tosses).sum(axis=2).ravel())
