"""What the coefficients come to by intention to treat, when people do not all get the arm assigned.

The model is then no longer true, and an analysis converges to the coefficients that solve its estimating
equations in expectation (White 1982).

The diluted effect differs between clusters: with their own effects, and with whether they deliver the
treatment. An analysis that can see each cluster's effect averages these on the link's scale, and one that
cannot pools their mean outcomes. To second order in the differences, the first counts by the square of the
reliability with which that effect is seen.

References
----------
White (1982). Maximum likelihood estimation of misspecified models. Econometrica 50, 1-25.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, special

from .._common import Array
from ..layouts import PERSON, TIME_ON_TREATMENT
from .families import Link
from .formula import Matrices, Parameters

if TYPE_CHECKING:
    from .model import Model

#: Draws are taken in runs of about this many entries of the fixed effects' matrix.
ENTRIES = 2**22
#: The quadrature rule for a cluster's effects.
NODES, WEIGHTS = special.roots_hermitenorm(3)
MOST_STEPS = 10


class Uptake(NamedTuple):
    #: The shares of clusters that deliver their treatment, and that do not.
    shares: Array
    #: By those two kinds, arm assigned and arm got, with the control first.
    chances: Array
    #: The share of people who are lost in each arm.
    dropout: Array

    @property
    def overall(self) -> Array:
        return np.tensordot(self.shares, self.chances, 1)


class Cells(NamedTuple):
    """The population on each assignment, in clusters with one value of their effects. Rows are draws."""

    #: The predictors, had everyone got their own arm.
    start: Array
    means: Array
    weights: Array
    #: That of a treated row, on average.
    information: Array


def _assignments(model: "Model") -> list[tuple[int, list[Matrices]]]:
    """For each arm, or each time on treatment: the arm assigned, and the population on getting each arm."""
    arms = range(len(model.labels))
    states = [(arm, model.population) for arm in arms]
    if model.times_on_treatment:
        states = [
            (min(place, 1), model.setting(model.population, {TIME_ON_TREATMENT: time}))
            for place, time in enumerate(model.times_on_treatment)
        ]
    return [
        (assigned, [model.formula.matrices(model.on_getting(frame, arm)) for arm in arms])
        for assigned, frame in states
    ]


def _fitted_shift(link: Link, basis: Array, cells: list[Cells]) -> Array:
    """By draw, the one move along an orthonormal `basis` that best gives all these cells their means."""
    start, means, weights, _ = map(np.array, zip(*cells, strict=True))
    gaps = np.nan_to_num(link.forward(means) - link.forward(link.inverse(start)), posinf=0, neginf=0)
    shift = gaps.mean(axis=0) @ basis
    for _ in range(MOST_STEPS):
        predictor = start + shift @ basis.T
        score = np.nan_to_num(weights * (means - link.inverse(predictor))).sum(axis=0) @ basis
        information = (basis.T * np.nan_to_num(weights * link.slope(predictor)).sum(axis=0)[:, None]) @ basis
        step = (np.linalg.pinv(information, 1e-10, hermitian=True) @ score[..., None])[..., 0]
        lengths = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        shift += step / np.maximum(lengths, 1)
        if lengths.max() < 1e-6:
            break
    return shift


def _reliability(model: "Model", parameters: Parameters, information: Array, added: Array) -> Array:
    """That of the effects which take up the variance `added` to the treated clusters, if the model has any.

    `information` is a row's. Where a cluster has both arms, its intercept takes up nothing.
    """
    own = [
        PERSON not in term.factor and (model.whole_clusters_treated or term.parameter != model.intercept_sd())
        for term in model.formula.effects
    ]
    if not any(own):
        return np.zeros(len(parameters))
    # The analysis has one variance for the treated and the controls.
    signal = (parameters.sds**2 @ own + added / 2) * information * model.rows_together
    return signal / (1 + signal)


def coefficient_shifts(model: "Model", parameters: Parameters, uptake: Uptake) -> Array:
    """By draw, how far the coefficients of a very large trial's analysis lie from the true ones."""
    assignments = _assignments(model)
    planned = [got[arm] for arm, got in assignments]
    fixed = np.vstack([matrices.fixed for matrices in planned])
    basis = linalg.orth(fixed)

    def cells_at(node: float, weight: float, draws: Parameters, chances: Array) -> Cells:
        def predictor(matrices: Matrices) -> Array:
            return draws.predictor(matrices) + node * draws.spread(matrices)

        seen = [
            model.outcome.mixed(list(map(predictor, got)), chances[arm], uptake.dropout[arm])
            for arm, got in assignments
        ]
        mean, amount = seen[-1]
        variance = model.family.variance(mean, draws.extra[:, None])
        information = amount * planned[-1].trials * model.link.slope(model.link.forward(mean)) ** 2 / variance
        return Cells(
            np.hstack(list(map(predictor, planned))),
            np.hstack([mean for mean, _ in seen]),
            weight * np.hstack([np.broadcast_to(amount * model.shares, mean.shape) for mean, amount in seen]),
            np.nan_to_num(information) @ model.shares,
        )

    def apart(draws: Parameters, chances: Array) -> Array:
        """The mean of the shifts that clusters would show one at a time."""
        found = [_fitted_shift(model.link, basis, [cells_at(node, 1, draws, chances)]) for node in NODES]
        return np.average(found, axis=0, weights=WEIGHTS)

    def shifts(draws: Parameters) -> Array:
        by_node = [cells_at(*point, draws, uptake.overall) for point in zip(NODES, WEIGHTS, strict=True)]
        pooled = _fitted_shift(model.link, basis, by_node)
        occurs = uptake.shares > 0
        kinds = [apart(draws, chances) for chances in uptake.chances[occurs]]
        gap = np.abs((kinds[0] - kinds[-1]) @ basis.T).max(axis=1)
        information = np.average([own.information for own in by_node], axis=0, weights=WEIGHTS)
        reliability = _reliability(model, draws, information, uptake.shares.prod() * gap**2)
        return pooled + reliability[:, None] ** 2 * (np.tensordot(uptake.shares[occurs], kinds, 1) - pooled)

    count = len(parameters)
    runs = np.array_split(np.arange(count), min(count, 1 + count * len(NODES) * basis.size // ENTRIES))
    return np.vstack([shifts(parameters[draws]) for draws in runs]) @ (np.linalg.pinv(fixed) @ basis).T
