"""A Gaussian process that pools noisy values over a grid of settings, with its error."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg, spatial, special

from .._common import Array

#: Distances over which values stay alike, where each input spans 1.
LENGTHS = (0.5, 1.0, 2.0)
#: The share of the variance that neighbours do not share, as when rates jump.
ROUGHNESS = (0.0, 0.25)


def smooth(
    places: Array,
    values: Array,
    errors: Array,
    spreads: Array,
    roughness: Sequence[float] = ROUGHNESS,
) -> tuple[Array, Array]:
    """The posterior mean and SD at each place, of a function whose `values` there have these standard errors.

    Its prior is centred on 0, with one of the `spreads` as its SD. The priors are averaged by their evidence.
    """
    distances = spatial.distance.cdist(places, places, "sqeuclidean")
    means = []
    variances = []
    evidence = []
    for length, rough in itertools.product(LENGTHS, roughness):
        alike = (1 - rough) * np.exp(-distances / (2 * length**2)) + rough * np.eye(len(places))
        # With the noise made white, one decomposition serves every spread.
        sizes, vectors = linalg.eigh(alike / np.outer(errors, errors))
        projected = vectors.T @ (values / errors)
        for spread in spreads:
            signal = spread**2 * np.maximum(sizes, 0)
            kept = signal / (signal + 1)
            means.append(errors * (vectors @ (kept * projected)))
            variances.append(errors**2 * (vectors**2 @ kept))
            evidence.append(-(np.log1p(signal) + projected**2 / (signal + 1)).sum() / 2)
    weights = special.softmax(evidence)
    mean = weights @ means
    return mean, np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))
