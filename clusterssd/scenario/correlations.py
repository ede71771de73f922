"""From an ICC or CV, a CAC and an IAC to the SDs of the effects, on the link's scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import special
from scipy.optimize import elementwise

from .._common import Array
from ..trial import Model, moments, normal_nodes
from .parameters import Draws

LARGEST_SD = 30.0
#: Terms in the series for a covariance.
TERMS = 40


class Control(NamedTuple):
    """What is known of the control arm's outcomes, by draw."""

    mean: Array
    #: The covariance of two in a cell.
    within: Array
    cac: Array
    iac: Array
    #: By row too, the predictor without its intercept.
    rest: Array
    #: The family's own parameter.
    extra: Array

    def of(self, draws: Array) -> "Control":
        return Control(*(each[draws] for each in self))

    def predictor(self, model: Model, sd: Array) -> Array:
        return intercept(model, self.mean, sd, self.rest)[:, None] + self.rest

    def covariances(self, variance: Array) -> Array:
        """Within a cell, between cells and within a person, if one outcome has this `variance`."""
        between = self.within * self.cac
        return np.array([self.within, between, between + self.iac * (variance - self.within)])


def intercept(model: Model, mean: Array, sd: Array, rest: Array) -> Array:
    """The intercept that gives this mean, with effects of this SD and the `rest` of the predictor."""

    def gap(value: Array, draw: Array) -> Array:
        return model.link.marginal(value[..., None] + rest[draw], sd[draw, None]) @ model.shares - mean[draw]

    guess = model.link.forward(mean) - rest @ model.shares
    draws = (np.arange(len(mean)),)
    with np.errstate(over="ignore"):
        bracket = elementwise.bracket_root(gap, guess - 0.5, guess + 0.5, args=draws).bracket
        return elementwise.find_root(gap, bracket, args=draws, tolerances={"xatol": 1e-13, "xrtol": 1e-13}).x


def _root_sd(gap: Callable[[Array, Array], Array], least: Array, draws: Array, largest: float) -> Array:
    """For the `draws`, the SD above the `least` that closes the gap, or NaN."""
    sds = least.copy()
    # The wide bracket needs many quadrature nodes, so it is tried only where the narrow one fails.
    for width in (min(3.0, largest / 2), largest):
        if len(draws):
            bracket = least[draws], least[draws] + width
            sds[draws] = elementwise.find_root(gap, bracket, args=(draws,), tolerances={"xatol": 1e-10}).x
            draws = draws[np.isnan(sds[draws])]
    return sds


def _variance_for(model: Model, covariance: Array, mean: Array) -> Array:
    """That of the effects which two outcomes share, under the identity or the log link."""
    return covariance if model.link_name == "identity" else np.log1p(covariance / mean**2)


def _cell_sd(model: Model, control: Control) -> Array:
    """The SD of all that a cell's people share, for a discrete outcome with no person effect."""
    if model.link_name in ("identity", "log"):
        return np.sqrt(_variance_for(model, control.within, control.mean))

    def gap(sd: Array, draws: Array) -> Array:
        own = control.of(draws)
        return moments(model, own.predictor(model, sd), sd[:, None], np.zeros(1), 1)[1] - own.within

    return _root_sd(gap, np.zeros_like(control.mean), np.flatnonzero(control.within > 1e-14), LARGEST_SD)


def _shares(model: Model, control: Control, sd: Array) -> Array:
    """The shares of the effects' variance that give the outcomes their three `covariances`.

    By Mehler's formula, a covariance is a power series in the share, whose coefficients are the squared
    Hermite coefficients of the mean.
    """
    nodes, weights = normal_nodes(max(sd.max(), 3))
    predictor = control.predictor(model, sd)
    means = np.array([model.link.inverse(predictor + sd[:, None] * node) @ model.shares for node in nodes])
    hermite = hermite_e.hermevander(nodes, TERMS) / np.sqrt(special.factorial(np.arange(TERMS + 1)))
    centred = means - weights @ means
    series = ((hermite.T * weights) @ centred) ** 2
    whole = weights @ centred**2
    series[-1] = np.maximum(whole - series[:-1].sum(axis=0), 0)
    wanted = control.covariances(whole + weights @ model.family.variance(means, control.extra))
    shares = np.zeros_like(wanted)
    # A bisection between 0 and 2.
    for step in 0.5 ** np.arange(45):
        short = polynomial.polyval(shares + step, series[:, None], tensor=False) < wanted
        shares = np.where(short, shares + step, shares)
    return shares


def _too_high(iacs: Array) -> ValueError:
    return ValueError(f"`iac` is {iacs[0]:g}, more than this outcome can have. Lower it.")


def _on_outcome_scale(model: Model, given: Draws, control: Control) -> tuple[Array, ...]:
    """The `components` of a discrete outcome."""
    sd = _cell_sd(model, control)
    if not given.keys() & {"cac", "iac", "decay"} or np.isnan(sd).any():
        return sd, control.cac, np.zeros_like(sd)

    def gap(sd: Array, draws: Array) -> Array:
        cell, cluster, person = _shares(model, control.of(draws), sd)
        return 1 - cell - (person - cluster)

    if "iac" in given:
        largest = {"log": 4.0, "identity": control.mean.max()}.get(model.link_name, LARGEST_SD)
        sd = _root_sd(gap, np.maximum(sd, 1e-6), np.flatnonzero(control.iac), largest)
        if np.isnan(sd).any():
            raise _too_high(control.iac[np.isnan(sd)])
    cell, cluster, _ = np.minimum(_shares(model, control, np.maximum(sd, 1e-6)), 1)
    # Rounding must not leave a sliver of variance to an effect that has none.
    cell = np.where(control.iac > 0, cell, 1)
    cac = np.where(control.cac < 1, cluster, cell) / np.maximum(cell, 1e-300)
    return sd * np.sqrt(cell), cac, sd * np.sqrt(1 - cell)


def residual_variance(model: Model, given: Draws, sd: Array) -> Array:
    """What effects of this SD leave of a continuous outcome's variance. The link is identity or log."""
    explained = sd**2 if model.link_name == "identity" else given["control"] ** 2 * np.expm1(sd**2)
    left = given["sd"] ** 2 - explained
    if (left <= 0).any():
        raise _too_high(given["iac"][left <= 0])
    return left


def components(
    model: Model, given: Draws, icc_scale: str | None, rest: Array, extra: Array
) -> tuple[Array, ...]:
    """The SD of all that a cell's people share, the CAC of those effects, and the SD of a person's own."""
    mean = given["control"]
    variance = given["sd"] ** 2 if "sd" in given else mean * (1 - mean)
    within = (given["cv"] * mean) ** 2 if "cv" in given else given["icc"] * variance
    cac = given.get("cac", given.get("decay", np.ones_like(mean)))
    iac = given.get("iac", np.zeros_like(mean))
    control = Control(mean, within, cac, iac, rest, extra)
    if "sd" in given:
        covariances = np.where(within < variance, control.covariances(variance), np.nan)
        cell, cluster, visits = _variance_for(model, covariances, mean)
        shared = np.sqrt(cell)
        cac = cluster / np.maximum(cell, 1e-300)
        person = np.sqrt(visits - cluster)
    elif "icc" in given and icc_scale == "latent" and (latent := model.link.latent_variance):
        shared = np.sqrt(latent * given["icc"] / (1 - given["icc"]) / (1 - iac))
        person = np.sqrt(latent * iac / (1 - iac))
    else:
        shared, cac, person = _on_outcome_scale(model, given, control)
    if (impossible := ~np.isfinite(shared)).any():
        name = "icc" if "icc" in given else "cv"
        first = np.argmax(impossible)
        beside = f" and `sd` {given['sd'][first]:g}" if "sd" in given else ""
        raise ValueError(
            f"`{name}` is {given[name][first]:g}, more than clusters with a control mean of "
            f"{mean[first]:g}{beside} can have. Lower it."
        )
    return shared, cac, person
