"""Covariates, cluster sizes and design priors in words."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from .._common import Array
from .._common.distributions import MOST_LISTED, Distribution, Variable, is_distribution
from .._common.words import listed, number, percent, rounded, with_article
from ..layouts import Roster
from ..layouts.sizes import Scaled, Size, mean_size, variation

#: By SciPy's name.
NAMES = {
    "bernoulli": "Bernoulli",
    "beta": "beta",
    "betabinom": "beta-binomial",
    "binom": "binomial",
    "cauchy": "Cauchy",
    "chi2": "chi-squared",
    "expon": "exponential",
    "gamma": "gamma",
    "geom": "geometric",
    "halfcauchy": "half-Cauchy",
    "halfnorm": "half-normal",
    "invgamma": "inverse gamma",
    "laplace": "Laplace",
    "logistic": "logistic",
    "lognorm": "log-normal",
    "loguniform": "log-uniform",
    "nbinom": "negative binomial",
    "norm": "normal",
    "poisson": "Poisson",
    "t": "Student t",
    "triang": "triangular",
    "truncnorm": "truncated normal",
    "weibull_min": "Weibull",
}


def percentiles(draws: Array) -> Array:
    """The median and the ends of a 95% range, without the noise: about a hundredth of the draws' spread."""
    points = np.quantile(draws, [0.025, 0.5, 0.975])
    spread = np.ptp(points) or np.ptp(draws) or 1
    return points.round(1 - int(np.floor(np.log10(spread / 4))))


def _distribution_in_words(value: Distribution) -> str:
    name = value.dist.name
    low, high = map(number, value.support())
    if name == "uniform":
        return f"a uniform distribution between {low} and {high}"
    if name == "randint":
        return f"the whole numbers from {low} to {high}, with equal chances"
    kind = with_article(f"{NAMES[name]} distribution") if name in NAMES else "a distribution"
    if np.isfinite(value.std()):
        return f"{kind} with mean {number(value.mean())} and SD {number(value.std())}"
    lower, median, upper = map(number, value.ppf([0.25, 0.5, 0.75]))
    return f"{kind} with median {median} and quartiles {lower} and {upper}"


def variable_in_words(value: Variable) -> str:
    """A checked covariate or size, to follow "is"."""
    if is_distribution(value):
        return f"drawn from {_distribution_in_words(value)}"
    if isinstance(value, Mapping):
        if np.ptp(list(value.values())) > 1e-9:
            return listed((f"{label} ({percent(round(share, 3))})" for label, share in value.items()), "or")
        levels = listed(value, "or") if len(value) <= MOST_LISTED else f"one of {len(value)} categories"
        return f"{levels}, with equal chances" if len(value) > 1 else levels
    if not isinstance(value, tuple):
        return number(cast(float, value))
    if len(value) <= MOST_LISTED:
        return f"drawn at random from {listed(number(entry, grouped=False) for entry in value)}"
    low, high, mean, sd = (number(float(summary(value))) for summary in (np.min, np.max, np.mean, np.std))
    return (
        f"drawn at random from {len(value):,} values between {low} and {high}, with mean {mean} and SD {sd}"
    )


def size_in_words(size: Size) -> str:
    """To follow "is"."""
    if not variation(size):
        return number(mean_size(size))
    if isinstance(size, Roster):
        source = f"as listed, from {size.sizes.min()} to {size.sizes.max()}"
    elif isinstance(size, Scaled):
        source = (
            f"{variable_in_words(size.sizes)}, multiplied by {number(size.factor)}, and rounded up or "
            "down at random to at least 1"
        )
    else:
        source = variable_in_words(size)
    return (
        f"{rounded(mean_size(size), 4)} on average, with a coefficient of variation of "
        f"{rounded(variation(size), 2)} ({source})"
    )
