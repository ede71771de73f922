"""The priors that the fast engines know, in PyMC's terms."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._common import Array


@dataclass(frozen=True)
class Kind:
    """A family of priors."""

    #: From PyMC's arguments, with their defaults, to SciPy's form.
    distribution: Callable[..., stats.rv_continuous]
    #: For the common kinds, the log density up to a constant, which is several times as fast as SciPy's.
    log_kernel: Callable[..., Array] | None = None
    #: Smooth and positive on the whole line.
    smooth: bool = False
    #: If not, `distribution` has the right support, but is otherwise good only for a first guess.
    proper: bool = True

    @cached_property
    def defaults(self) -> dict[str, float | None]:
        """For each argument. It is None if the argument must be given."""
        parameters = inspect.signature(self.distribution).parameters.values()
        return {each.name: None if each.default is each.empty else each.default for each in parameters}


def _normal(x: Array, mu: float = 0, sigma: float = 1, **_: float) -> Array:
    return -0.5 * ((x - mu) / sigma) ** 2


def _student(x: Array, nu: float, mu: float = 0, sigma: float = 1) -> Array:
    return -0.5 * (nu + 1) * np.log1p(((x - mu) / sigma) ** 2 / nu)


class _HalfStudent(stats.rv_continuous):
    """Its square has the F distribution."""

    def _ppf(self, q: Array, nu: float) -> Array:
        return np.sqrt(stats.betaprime.ppf(q, 0.5, nu / 2, scale=nu))

    def _cdf(self, x: Array, nu: float) -> Array:
        return special.fdtr(1, nu, x**2)

    def _sf(self, x: Array, nu: float) -> Array:
        return special.fdtrc(1, nu, x**2)


def _mixture(w: Array, mu: ArrayLike, sigma: ArrayLike = 1) -> stats.Mixture:
    _, means, sds = np.broadcast_arrays(w, mu, sigma)
    parts = [stats.Normal(mu=mean, sigma=sd) for mean, sd in zip(means, sds, strict=True)]
    return stats.Mixture(parts, weights=w / w.sum())


KINDS = {
    "NormalMixture": Kind(_mixture, smooth=True),
    "Normal": Kind(lambda mu=0, sigma=1: stats.norm(mu, sigma), _normal, smooth=True),
    "StudentT": Kind(lambda nu, mu=0, sigma=1: stats.t(nu, mu, sigma), _student, smooth=True),
    "Cauchy": Kind(lambda alpha, beta: stats.cauchy(alpha, beta), smooth=True),
    "Logistic": Kind(lambda mu=0, s=1: stats.logistic(mu, s), smooth=True),
    "Laplace": Kind(lambda mu, b: stats.laplace(mu, b)),
    "Uniform": Kind(lambda lower=0, upper=1: stats.uniform(lower, upper - lower)),
    "TruncatedNormal": Kind(
        lambda mu=0, sigma=1, lower=-np.inf, upper=np.inf: stats.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
        _normal,
    ),
    "HalfNormal": Kind(lambda sigma=1: stats.halfnorm(scale=sigma), _normal),
    "HalfStudentT": Kind(lambda nu, sigma=1: _HalfStudent(a=0)(nu, scale=sigma), _student),
    "HalfCauchy": Kind(lambda beta: stats.halfcauchy(scale=beta)),
    "Exponential": Kind(lambda lam=1: stats.expon(scale=1 / lam)),
    "Gamma": Kind(lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "InverseGamma": Kind(lambda alpha, beta=1: stats.invgamma(alpha, scale=beta)),
    "LogNormal": Kind(lambda mu=0, sigma=1: stats.lognorm(sigma, scale=np.exp(mu))),
    # A flat prior has no quantiles, so a wide distribution stands in for an engine's first guess.
    "Flat": Kind(lambda: stats.norm(0, 1e8), np.zeros_like, proper=False),
    "HalfFlat": Kind(lambda: stats.lognorm(4), np.zeros_like, proper=False),
}


def usual_arguments(name: str, given: Mapping[str, object]) -> dict[str, object]:
    """A prior's arguments as its `Kind` takes them, from any of PyMC's parameterizations."""
    defaults = KINDS[name].defaults
    args: dict = {key: value for key, value in given.items() if key != "initval"}
    for precision in args.keys() & {"tau", "lam"} if "sigma" in defaults else ():
        args["sigma"] = args.pop(precision) ** -0.5
    if name == "Exponential" and "scale" in args:
        args["lam"] = 1 / args.pop("scale")
    if name in ("Gamma", "InverseGamma") and args.keys() == {"mu", "sigma"}:
        mean = np.asarray(args["mu"])
        variance = np.asarray(args["sigma"]) ** 2
        args = {"alpha": mean**2 / variance, "beta": mean / variance}
        if name == "InverseGamma":
            args = {"alpha": args["alpha"] + 2, "beta": mean * (args["alpha"] + 1)}
    return {**defaults, **args}
