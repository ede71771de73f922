"""What a model's priors say of its estimand, and how much information they carry."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._common import Array
from .._common.distributions import even_levels
from ..layouts import Batch
from ..trial import Estimand, Model, Parameters, Prior

#: Extreme draws overflow. If more than this share do, the others do not stand for the prior.
MOST_LOST = 0.02
#: Stands for an effect that is lost in rounding, where both arms' risks are all but 0 or 1.
TINY = 1e-12


def _draws(prior: Prior, levels: Array) -> Array:
    """Draws from evenly spread `levels`, or NaN if the prior is improper."""
    if prior.name in ("Flat", "HalfFlat") or prior.has_hyperprior:
        return np.full(len(levels), np.nan)
    if not prior.tabulated:
        import pymc

        given = {name: value for name, value in prior.args.items() if name != "initval"}
        draws = pymc.draw(getattr(pymc, prior.name).dist(**given, size=len(levels)), random_seed=0)
        return np.quantile(draws, levels)
    draws = np.empty(len(levels))
    start = 0.0
    for weight, part in prior.parts:
        own = levels >= start
        draws[own] = part.distribution.ppf(np.minimum((levels[own] - start) / weight, 1 - 1e-9))
        start += weight
    return draws


def _in_order(draws: Array, levels: Array) -> Array:
    """Independent columns of `draws`, given that they rise along each row: PyMC's prior on cut points.

    Forward, each column is weighted by the chance that those before it rise to it. Backward, each is drawn
    below the next, at its `levels` (Carter and Kohn's (1994) forward filtering and backward sampling).
    """
    points = np.sort(draws.T)
    below = np.zeros_like(points)
    for column, own in enumerate(points):
        weights = np.interp(own, points[column - 1], below[column - 1]) if column else np.ones(len(own))
        below[column] = np.cumsum(weights) / weights.sum()
    found = np.empty_like(draws)
    ceiling: Array | float = np.inf
    for column in reversed(range(len(points))):
        room = np.interp(ceiling, points[column], below[column])
        ceiling = np.interp(room * levels[:, column], below[column], points[column]).clip(max=ceiling)
        found[:, column] = ceiling
    return found


@np.errstate(over="ignore")
def _estimand(estimand: Estimand, values: Array) -> Array:
    model = estimand.model
    parameters = model.split(values)
    if (weights := estimand.linear) is not None:
        used = weights != 0
        return model.from_sum(parameters.coefficients[:, used] @ weights[used])
    if np.isnan(parameters.coefficients).any() or np.isnan(parameters.sds).any():
        return np.full(len(values), np.nan)
    truths = estimand.value(parameters)
    direction = np.sign(parameters.coefficients @ estimand.weights)
    no_effect = float(model.is_ratio)
    return np.where(np.abs(truths - no_effect) < TINY, no_effect + TINY * direction, truths)


def prior_draws(model: Model) -> Array | None:
    """The estimand under the analysis priors, with a column for each comparison.

    It is None if a prior that matters is improper, if the priors are so wide that the estimand overflows, or
    if they are inside an engine's function.
    """
    if model.has_own_engine:
        return None
    # Each draw averages over all the population's rows.
    count = 4096 if len(model.shares) <= 64 or model.is_linear else 512
    levels = even_levels(count, len(model.parameter_priors))
    values = np.column_stack(list(map(_draws, model.parameter_priors, levels.T)))
    ordered = slice(model.outcome.thresholds)
    values[:, ordered] = _in_order(values[:, ordered], levels[:, ordered])
    draws = np.column_stack([_estimand(comparison, values) for comparison in model.estimands])
    kept = np.isfinite(draws).all(axis=1)
    return draws[kept] if kept.mean() >= 1 - MOST_LOST else None


def _prior_information(prior: Prior) -> float:
    """The expected curvature of the log density, which is the mean square of its slope."""
    information = 0.0
    for weight, part in prior.parts:
        points = part.distribution.ppf((np.arange(2000) + 0.5) / 2000)
        information += weight * np.mean(np.gradient(prior.log_kernel(points), points, edge_order=2) ** 2)
    return information


def _data_information(model: Model, batch: Batch, truth: Parameters) -> Array:
    """About the coefficients, in one data set: that of generalized least squares on the working response."""
    matrices = model.formula.matrices(batch.frame)
    predictor = truth.predictor(matrices)[0]
    variance = model.family.variance(model.link.inverse(predictor), truth.extra)
    root_weight = (np.sqrt(batch.copies * matrices.trials / variance) * model.link.slope(predictor))[:, None]
    fixed = root_weight * matrices.fixed
    random = root_weight * matrices.random * truth.sds
    rows = np.arange(len(predictor))
    effects = sparse.hstack(
        [
            sparse.csc_array((column, (rows, batch.groups(term.factor, batch.cluster_in_batch))))
            for term, column in zip(model.formula.effects, random.T, strict=True)
        ]
    )
    # Woodbury's identity integrates out the cluster effects.
    shared = effects.T @ fixed
    precision = (effects.T @ effects + sparse.eye_array(effects.shape[1])).tocsc()
    return (fixed.T @ fixed - shared.T @ splu(precision).solve(shared)) / batch.datasets


def prior_shares(model: Model, batch: Batch, truth: Array) -> dict[str, float]:
    """For each coefficient with a normal or mixture prior, its information over that of a trial's data.

    Times the trial's size, this is the effective sample size by the expected local information ratio
    (Neuenschwander and others, 2020), which is the default of `ess` in the R package RBesT.
    """
    if model.has_own_engine or model.outcome.is_split:
        return {}
    variances = np.diag(np.linalg.pinv(_data_information(model, batch, model.split(truth)), hermitian=True))
    return {
        name: float(_prior_information(prior) * variance)
        for name, prior, variance in zip(
            model.coefficient_names, model.parameter_priors, variances, strict=False
        )
        if prior.name in ("Normal", "NormalMixture") and prior.tabulated
    }
