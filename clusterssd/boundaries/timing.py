"""Looks that see part of every cluster: what a trial has used by each, and the information that it has."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._common import Array

#: An interim look counts as having at least the first share of the information, and at most the second.
LEAST_INFORMATION = 0.001
MOST_INFORMATION = 0.999


@dataclass(frozen=True)
class Timing:
    #: "people", "periods" or "time".
    by: str
    #: What one cluster has recruited by each look, such as its "people" and its "person-time".
    amounts: Mapping[str, tuple[float, ...]] = field(hash=False)
    #: The trial's length at each look, in the unit of its `looks`. Looks by people have none.
    lengths: tuple[float, ...]
    #: The endpoints whose estimand is a ratio, so that information is about its log.
    ratios: tuple[str, ...]


def information_of(variances: Array) -> tuple[float, ...]:
    """Each look's share of the last one's information, from variances by look, comparison and repetition.

    Information is the inverse of the posterior variance. The comparisons share their thresholds, so their
    shares are averaged. Those are rounded, so that a protocol can state the numbers that were used.
    """
    shares = np.median(variances[-1] / variances[:-1], axis=2).mean(axis=1)
    rising = np.maximum.accumulate(shares.clip(LEAST_INFORMATION, MOST_INFORMATION))
    return (*rising.round(3).tolist(), 1.0)
