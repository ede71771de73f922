"""Each cluster's mean outcome under draws of the coefficients and the effects: the core of G-computation."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._common.compilation import LEAN, kernel
from .._common.lanes import WIDTH, in_blocks, table
from .._common.vector_math import Array
from ..trial import LINKS, Matrices


@cache
def _averager(link: str) -> Callable[..., None]:
    inverse = LINKS[link].inverse

    @kernel(link, **LEAN)
    def average(
        cluster: Array,
        groups: Array,
        shares: Array,
        fixed: Array,
        random: Array,
        offset: Array,
        coefficients: Array,
        effects: Array,
        means: Array,
    ) -> None:
        blocks = len(coefficients)
        for row in range(len(cluster)):
            for block in range(blocks):
                predictor = offset[row]
                for column in range(random.shape[1]):
                    slot = column * effects.shape[1] + groups[row, column]
                    predictor += random[row, column] * table(effects)[slot * blocks + block]
                for column in range(fixed.shape[1]):
                    if fixed[row, column]:
                        predictor += fixed[row, column] * table(coefficients[block])[column]
                table(means)[cluster[row] * blocks + block] += shares[row] * inverse(predictor)

    return average


def cluster_means(
    link: str,
    groups: Array,
    coefficients: Array,
    effects: Array,
    cluster: Array,
    shares: Array,
    arm: Matrices,
) -> Array:
    """By cluster and draw. `effects` are by column, group and draw, and set the precision."""
    if len(coefficients) % WIDTH:
        raise ValueError(f"The draws must be a multiple of {WIDTH}, not {len(coefficients)}.")
    means = np.zeros((cluster[-1] + 1, len(coefficients)), effects.dtype)
    rows = map(np.ascontiguousarray, (cluster, groups, shares, arm.fixed, arm.random, arm.offset))
    _averager(link)(*rows, in_blocks(coefficients.T, effects.dtype), np.ascontiguousarray(effects), means)
    return means
