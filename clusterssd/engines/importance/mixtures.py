"""Mixture priors, one part at a time. Each part's posterior has one mode, so no mode can be missed."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..._common import Array
from ...trial import Prior
from ..base import moments

MOST_PARTS = 16


def parts(priors: Sequence[Prior]) -> Iterator[tuple[float, list[Prior]]]:
    """Each choice of one part of every prior, with the log of its weight and of its normalizing constant."""
    for choice in itertools.product(*(prior.parts for prior in priors)):
        mixed = (pair for pair, prior in zip(choice, priors, strict=True) if len(prior.parts) > 1)
        log_weight = sum(np.log(weight / part.distribution.std()) for weight, part in mixed)
        yield log_weight, [part for _, part in choice]


def pool(evidence: Array, summaries: Array) -> Array:
    """From the parts' log `evidence` by part and data set, and their `summaries` of some quantities.

    Summaries have a logit, a mean and an SD on their last axis.
    """
    shares = special.log_softmax(evidence, axis=0).T
    logits, means, sds = summaries.T
    inside, outside = np.logaddexp.reduce(shares + special.log_expit([logits, -logits]), axis=-1)
    return np.array([inside - outside, *moments(np.exp(shares), means, sds**2)]).T
