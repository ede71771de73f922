"""The priors that the fast engines know, in PyMC's terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._common import Array

Argument = TypeVar("Argument")


@dataclass(frozen=True)
class Kind:
    """A distribution in PyMC's terms: its arguments and defaults, and SciPy's form."""

    defaults: Mapping[str, float | None]
    distribution: Callable[..., stats.rv_continuous]
    #: For the common kinds, the log density up to a constant, which is several times as fast as SciPy's.
    log_kernel: Callable[..., Array] | None = None
    #: Smooth and positive on the whole line.
    smooth: bool = False
    #: If not, `distribution` has the right support, but is otherwise good only for a first guess.
    proper: bool = True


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


def _mixture(w: Array, mu: ArrayLike, sigma: ArrayLike) -> stats.Mixture:
    _, means, sds = np.broadcast_arrays(w, mu, sigma)
    parts = [stats.Normal(mu=mean, sigma=sd) for mean, sd in zip(means, sds, strict=True)]
    return stats.Mixture(parts, weights=w / w.sum())


KINDS = {
    "NormalMixture": Kind({"w": None, "mu": None, "sigma": 1}, _mixture, smooth=True),
    "Normal": Kind({"mu": 0, "sigma": 1}, lambda mu, sigma: stats.norm(mu, sigma), _normal, smooth=True),
    "StudentT": Kind(
        {"nu": None, "mu": 0, "sigma": 1}, lambda nu, mu, sigma: stats.t(nu, mu, sigma), _student, smooth=True
    ),
    "Cauchy": Kind({"alpha": None, "beta": None}, lambda alpha, beta: stats.cauchy(alpha, beta), smooth=True),
    "Logistic": Kind({"mu": 0, "s": 1}, lambda mu, s: stats.logistic(mu, s), smooth=True),
    "Laplace": Kind({"mu": None, "b": None}, lambda mu, b: stats.laplace(mu, b)),
    "Uniform": Kind({"lower": 0, "upper": 1}, lambda lower, upper: stats.uniform(lower, upper - lower)),
    "TruncatedNormal": Kind(
        {"mu": 0, "sigma": 1, "lower": -np.inf, "upper": np.inf},
        lambda mu, sigma, lower, upper: stats.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
        _normal,
    ),
    "HalfNormal": Kind({"sigma": 1}, lambda sigma: stats.halfnorm(scale=sigma), _normal),
    "HalfStudentT": Kind(
        {"nu": None, "sigma": 1}, lambda nu, sigma: _HalfStudent(a=0)(nu, scale=sigma), _student
    ),
    "HalfCauchy": Kind({"beta": None}, lambda beta: stats.halfcauchy(scale=beta)),
    "Exponential": Kind({"lam": 1}, lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": Kind({"alpha": None, "beta": None}, lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "InverseGamma": Kind({"alpha": None, "beta": 1}, lambda alpha, beta: stats.invgamma(alpha, scale=beta)),
    "LogNormal": Kind({"mu": 0, "sigma": 1}, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    # A flat prior has no quantiles, so a wide distribution stands in for an engine's first guess.
    "Flat": Kind({}, lambda: stats.norm(0, 1e8), np.zeros_like, proper=False),
    "HalfFlat": Kind({}, lambda: stats.lognorm(4), np.zeros_like, proper=False),
}


def usual_arguments(name: str, given: Mapping[str, Argument]) -> dict[str, "Argument | None"]:
    """A prior's arguments as its `Kind` takes them, from any of PyMC's parameterizations."""
    defaults = KINDS[name].defaults
    args: dict = {key: value for key, value in given.items() if key != "initval"}
    for precision in args.keys() & {"tau", "lam"} if "sigma" in defaults else ():
        args["sigma"] = np.asarray(args.pop(precision)) ** -0.5
    if name == "Exponential" and "scale" in args:
        args["lam"] = 1 / np.asarray(args.pop("scale"))
    if name in ("Gamma", "InverseGamma") and args.keys() == {"mu", "sigma"}:
        mean = np.asarray(args["mu"])
        variance = np.asarray(args["sigma"]) ** 2
        args = {"alpha": mean**2 / variance, "beta": mean / variance}
        if name == "InverseGamma":
            args = {"alpha": args["alpha"] + 2, "beta": mean * (args["alpha"] + 1)}
    return {**defaults, **args}
