"""The outcome families and their links, each described once for the generator and every engine."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._common.compilation import FAST, also_compiled, kernel
from .._common.lanes import if_positive
from .._common.vector_math import Array, Real, exp, expit, expm1, log, mills, softplus

Function = Callable[..., Array]
#: A family's own parameter, its log and its inverse square.
Forms = Sequence[Array]
#: The rows whose factors are multiplied before a log is taken.
FACTORS = 8


def normal_nodes(sd: float | Array) -> tuple[Array, Array]:
    """Standard normal nodes and weights that integrate a link's inverse at `sd` times the node."""
    widest = min(float(np.max(sd, initial=0)), 1000)
    step = 0.8 / np.hypot(1, widest)
    reach = np.ceil((5.5 + min(2 * widest, 3)) / step)
    nodes = step * np.arange(-reach, reach + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


@kernel(**FAST)
def _average_risks(predictor: Array, sd: Array, nodes: Array, weights: Array) -> Array:
    risks = np.zeros(len(predictor))
    for k in range(len(nodes)):
        for at in range(len(predictor)):
            risks[at] += weights[k] * expit(predictor[at] + sd[at] * nodes[k])
    return risks


def _logistic_normal(predictor: Array, sd: Array) -> Array:
    predictor, sd = np.broadcast_arrays(predictor, sd)
    return _average_risks(predictor.flatten(), sd.flatten(), *normal_nodes(sd)).reshape(predictor.shape)


@also_compiled
def _identity(x: Real) -> Real:
    return x


@dataclass(frozen=True)
class Link:
    forward: Function
    #: It also compiles in a kernel.
    inverse: Function
    #: (predictor, sd) -> the mean outcome over a normal cluster effect with this SD.
    marginal: Function
    latent_variance: float | None = None

    def slope(self, predictor: Array) -> Array:
        """That of the `inverse`."""
        return (self.inverse(predictor + 1e-4) - self.inverse(predictor - 1e-4)) / 2e-4


@also_compiled
def _cloglog_risk(x: Array) -> Array:
    return -expm1(-exp(if_positive(x - 30, 30, x)))


@also_compiled
def _normal_density(x: Array) -> Array:
    return exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


@also_compiled
def _probit_risk(x: Array) -> Array:
    tail = mills(abs(x)) * _normal_density(x)
    return if_positive(x, 1 - tail, tail)


def _cloglog_normal(x: Array, sd: Array) -> Array:
    return np.asarray(
        sum(w * _cloglog_risk(x + sd * node) for node, w in zip(*normal_nodes(sd), strict=True))
    )


LINKS = {
    "identity": Link(_identity, _identity, lambda x, sd: x + 0 * sd),
    "log": Link(np.log, exp, lambda x, sd: np.exp(x + sd**2 / 2)),
    "logit": Link(special.logit, expit, _logistic_normal, np.pi**2 / 3),
    "probit": Link(special.ndtri, _probit_risk, lambda x, sd: special.ndtr(x / np.hypot(1, sd)), 1.0),
    "cloglog": Link(lambda mean: np.log(-np.log1p(-mean)), _cloglog_risk, _cloglog_normal, np.pi**2 / 6),
}


class Density(NamedTuple):
    """A family's likelihood under one link, in the functions of `vector_math` so that it compiles.

    Equal rows are merged before fitting, so it sees a row's `total` outcome and its `size`, the number of
    observations or binomial trials behind it.
    """

    #: That of its kernel.
    name: str
    #: (total, size, predictor, `forms` of extra) -> the part of the log density with the predictor in it.
    #: A normal outcome has none, since its cluster effects integrate out exactly.
    log: Function | None
    #: The same arguments -> its first derivative, and minus its second.
    slopes: Callable[..., tuple[Array, Array]]
    #: (exp(predictor) by row, their count, a factor on each) -> the sum of total * predictor - log density,
    #: over rows of size 1. It is several times as fast as `log` for each row.
    cumulants: Function | None = None


@dataclass(frozen=True)
class Family:
    """An outcome distribution."""

    links: tuple[str, ...]
    #: The lowest and highest mean, per unit of exposure.
    support: tuple[float, float]
    #: (rng, mean, trials, extra) -> outcomes.
    draw: Function
    #: (mean, extra) -> variance of one observation.
    variance: Function
    #: For the links that the fast engines can fit.
    densities: Mapping[str, Density]
    #: (outcomes) -> a function of `extra` that gives the rest of the log density.
    remainder: Callable[[Array], Function] | None = None
    #: Bambi's name for the family's own parameter.
    extra: str | None = None
    #: Whether the response is written `p(events, size)`.
    has_trials: bool = False
    #: If its outcomes are continuous: (the mean square of their means, their mean variance) -> `extra`.
    extra_for: Function | None = None

    @property
    def is_continuous(self) -> bool:
        return self.extra_for is not None

    @property
    def normal(self) -> bool:
        """Whether the outcome is normal."""
        return self.densities[self.links[0]].log is None

    @property
    def is_count(self) -> bool:
        return not self.is_continuous and self.support == (0, np.inf)


@also_compiled
def _binomial_density(total: Array, size: Array, x: Array, _: Forms) -> Array:
    return total * x - size * softplus(x)


@also_compiled
def _binomial_slopes(total: Array, size: Array, x: Array, _: Forms) -> tuple[Array, Array]:
    risk = expit(x)
    return total - size * risk, size * (risk - risk * risk)


@also_compiled
def _binomial_cumulants(odds: Array, count: int, factor: Array) -> Array | float:
    total = 0.0
    for start in range(0, count, FACTORS):
        product = 1.0
        for row in range(start, min(start + FACTORS, count)):
            product *= 1 + odds[row] * factor
        total += log(product)
    return total


@also_compiled
def _probit_density(total: Array, size: Array, x: Array, _: Forms) -> Array:
    unlikely = if_positive(x, size - total, total)
    ratio = mills(abs(x))
    log_tail = log(ratio) - 0.5 * (x * x + math.log(2 * math.pi))
    return unlikely * log_tail + (size - unlikely) * log(1 - ratio * _normal_density(x))


@also_compiled
def _probit_slopes(total: Array, size: Array, x: Array, _: Forms) -> tuple[Array, Array]:
    unlikely = if_positive(x, size - total, total)
    z = abs(x)
    ratio = mills(z)
    density = _normal_density(x)
    outward = density / (1 - ratio * density)
    score = (size - unlikely) * outward - unlikely / ratio
    # Far out, rounding swamps the difference, and the curvature is all but 1.
    bend = if_positive(z - 30, 1, (1 / ratio - z) / ratio)
    return if_positive(x, score, -score), (size - unlikely) * outward * (outward + z) + unlikely * bend


@also_compiled
def _cloglog_density(total: Array, size: Array, x: Array, _: Forms) -> Array:
    return total * log(_cloglog_risk(x)) - (size - total) * exp(x)


@also_compiled
def _cloglog_slopes(total: Array, size: Array, x: Array, _: Forms) -> tuple[Array, Array]:
    hazard = exp(x)
    # An event is certain long before the exponential of its hazard overflows.
    capped = if_positive(hazard - 50, 50, hazard)
    pull = capped / expm1(capped)
    push = (size - total) * hazard
    return total * pull - push, total * pull * (pull + capped - 1) + push


def _gaussian_slopes(total: Array, size: Array, x: Array, sd: Forms) -> tuple[Array, Array]:
    return (total - size * x) * sd[2], size * sd[2]


@also_compiled
def _poisson_density(total: Array, size: Array, x: Array, _: Forms) -> Array:
    return total * x - size * exp(x)


@also_compiled
def _poisson_slopes(total: Array, size: Array, x: Array, _: Forms) -> tuple[Array, Array]:
    mean = size * exp(x)
    return total - mean, mean


@also_compiled
def _poisson_cumulants(means: Array, count: int, factor: Array) -> Array:
    total = 0.0
    for row in range(count):
        total += means[row]
    return total * factor


@also_compiled
def _negative_binomial_density(total: Array, size: Array, x: Array, shape: Forms) -> Array:
    return _binomial_density(total, total + size * shape[0], x - shape[1], shape)


@also_compiled
def _negative_binomial_slopes(total: Array, size: Array, x: Array, shape: Forms) -> tuple[Array, Array]:
    return _binomial_slopes(total, total + size * shape[0], x - shape[1], shape)


def forms(extra: Array) -> Forms:
    return extra, np.log(extra), extra**-2.0


def _negative_binomial_remainder(outcomes: Array) -> Function:
    values, counts = np.unique(outcomes[outcomes > 0], return_counts=True)

    def remainder(shape: Array) -> Array:
        shape = shape[:, None]
        # The difference of log gammas cancels badly for a huge shape, where its limit is exact enough.
        rising = special.gammaln(values + shape) - special.gammaln(shape)
        return np.where(shape < 1e10, rising, values * np.log(shape)) @ counts

    return remainder


@also_compiled
def _gamma_density(total: Array, size: Array, x: Array, shape: Forms) -> Array:
    return -shape[0] * (size * x + total * exp(-x))


@also_compiled
def _gamma_slopes(total: Array, size: Array, x: Array, shape: Forms) -> tuple[Array, Array]:
    weight = shape[0] * total * exp(-x)
    return weight - shape[0] * size, weight


def _gamma_remainder(outcomes: Array) -> Function:
    logs = np.log(outcomes).sum()
    return lambda shape: len(outcomes) * (shape * np.log(shape) - special.gammaln(shape)) + (shape - 1) * logs


_BERNOULLI = Family(
    ("logit", "probit", "cloglog", "identity"),
    (0, 1),
    draw=lambda rng, mean, trials, extra: rng.random(len(mean)) < mean,
    variance=lambda mean, extra: mean * (1 - mean),
    densities={
        "logit": Density("logit", _binomial_density, _binomial_slopes, _binomial_cumulants),
        "probit": Density("probit", _probit_density, _probit_slopes),
        "cloglog": Density("cloglog", _cloglog_density, _cloglog_slopes),
    },
)

FAMILIES = {
    "bernoulli": _BERNOULLI,
    "binomial": replace(
        _BERNOULLI,
        draw=lambda rng, mean, trials, extra: rng.binomial(trials.astype(np.int64), mean),
        has_trials=True,
    ),
    "gaussian": Family(
        ("identity", "log"),
        (-np.inf, np.inf),
        draw=lambda rng, mean, trials, sd: mean + sd * rng.standard_normal(len(mean)),
        variance=lambda mean, sd: sd**2 + 0 * mean,
        densities={"identity": Density("normal", None, _gaussian_slopes)},
        extra="sigma",
        extra_for=lambda square, variance: np.sqrt(variance),
    ),
    "poisson": Family(
        ("log", "identity"),
        (0, np.inf),
        draw=lambda rng, mean, trials, extra: rng.poisson(mean),
        variance=lambda mean, extra: mean,
        densities={"log": Density("poisson", _poisson_density, _poisson_slopes, _poisson_cumulants)},
    ),
    "negativebinomial": Family(
        ("log", "identity"),
        (0, np.inf),
        draw=lambda rng, mean, trials, shape: rng.poisson(rng.gamma(shape, mean / shape)),
        variance=lambda mean, shape: mean + mean**2 / shape,
        densities={"log": Density("negativebinomial", _negative_binomial_density, _negative_binomial_slopes)},
        remainder=_negative_binomial_remainder,
        extra="alpha",
    ),
    "gamma": Family(
        ("log",),
        (0, np.inf),
        # With a tiny shape, a draw can round to 0.
        draw=lambda rng, mean, trials, shape: rng.gamma(shape, mean / shape).clip(np.finfo(float).tiny),
        variance=lambda mean, shape: mean**2 / shape,
        densities={"log": Density("gamma", _gamma_density, _gamma_slopes)},
        remainder=_gamma_remainder,
        extra="alpha",
        extra_for=lambda square, variance: square / variance,
    ),
}
FAMILIES["hazard"] = replace(FAMILIES["poisson"], links=("log",))
# It draws a latent value, which the thresholds turn into a category.
FAMILIES["cumulative"] = replace(
    _BERNOULLI,
    links=("logit",),
    draw=lambda rng, mean, trials, extra: special.logit(mean) + rng.logistic(size=len(mean)),
)
