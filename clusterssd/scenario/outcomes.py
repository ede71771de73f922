"""The step that draws outcomes from the model."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch
from ..trial import PIECE, Matrices, Model, Parameters, on_getting

#: NumPy cannot draw a count much above this, and no fit could use one.
LARGEST_MEAN = 1e15


def _effects(model: Model, batch: Batch, cluster: Array, intercepts: Array, rng: Generator) -> list[Array]:
    """Each row's standard normal effect, for each column of the random terms."""
    effects = []
    for term in model.formula.random:
        group = batch.groups(term.factor, cluster)
        for _ in term.labels:
            shared = term.name == f"1|{model.cluster}"
            effects.append((intercepts if shared else rng.standard_normal(group.max() + 1))[group])
    return effects


def _unmodelled(model: Model, batch: Batch, cluster: Array, parameters: Parameters, rng: Generator) -> Array:
    """Each row's effects that the analysis model lacks. A cluster's cells follow an autoregression."""
    cell_sd, person_sd, carried = np.broadcast_to(parameters.unmodelled, (batch.datasets, 3))[batch.dataset].T
    effects = np.zeros(len(cluster))
    if model.cell and cell_sd.any():
        cells = batch.frame[model.cell].astype("category").cat.codes.to_numpy()
        draws = rng.standard_normal((cells.max() + 1, cluster.max() + 1))
        correlation = np.zeros(cluster.max() + 1)
        correlation[cluster] = carried
        for cell in range(1, len(draws)):
            draws[cell] = correlation * draws[cell - 1] + np.sqrt(1 - correlation**2) * draws[cell]
        effects += cell_sd * draws[cells, cluster]
    if person_sd.any():
        person = batch.groups(["person"], cluster)
        effects += person_sd * rng.standard_normal(person.max() + 1)[person]
    return effects


def draw_outcomes(
    batch: Batch,
    model: Model,
    parameters: Parameters,
    intercepts: Array,
    receipt: Array | None,
    rng: Generator,
) -> Array:
    """One outcome a person: NaN where the mean overflows or is impossible, which fails that trial.

    For a hazard it is the time of the event, however late.
    `parameters` has one draw, or one for each data set. `intercepts` has a standard normal for each data set
    and cluster, which endpoints may share. `receipt` is None if everyone gets their assigned arm.
    """
    own = parameters if len(parameters) == 1 else parameters[batch.dataset]
    cluster = batch.dataset * intercepts.shape[1] + batch.cluster
    effects = _effects(model, batch, cluster, intercepts.ravel(), rng)
    unmodelled = _unmodelled(model, batch, cluster, parameters, rng) if own.unmodelled.size else 0
    low, high = np.clip(model.family.support, -LARGEST_MEAN, LARGEST_MEAN)

    def each(values: Array) -> Array:
        return values if len(values) == 1 < len(cluster) else np.repeat(values, batch.copies)

    def means(matrices: Matrices) -> Array:
        predictor = matrices.offset + np.einsum("...j,...j->...", matrices.fixed, own.coefficients)
        for column, effect in enumerate(effects):
            predictor += matrices.random[:, column] * own.sds[:, column] * effect
        with np.errstate(over="ignore"):
            mean = model.link.inverse(predictor + unmodelled)
        return np.where((low <= mean) & (mean <= high), mean, np.nan)

    def as_treated(frame: pd.DataFrame) -> Array:
        if receipt is None:
            return each(means(model.formula.matrices(frame)))
        mean = np.zeros(receipt.shape[1])
        for arm, shares in enumerate(receipt):
            if_got = each(means(model.formula.matrices(on_getting(model, frame, arm))))
            mean += np.where(shares > 0, shares * if_got, 0)
        return mean

    if model.pieces:
        pieces = model.formula.levels.get(PIECE, [])
        frames = [model.setting(batch.frame, {PIECE: piece}) for piece in pieces] or [batch.frame]
        hazards = np.column_stack([as_treated(frame) for frame in frames])
        return model.pieces.time_of(rng.standard_exponential(len(hazards)), hazards)
    mean = as_treated(batch.frame)
    impossible = np.isnan(mean)
    mean[impossible] = 0.5
    trials = each(model.formula.trials(batch.frame)) if model.family.has_trials else None
    outcomes = model.family.draw(rng, mean, trials, each(own.extra)).astype(float)
    if cuts := model.formula.cuts:
        # The latent value is measured from the thresholds' mean.
        thresholds = own.coefficients[:, :cuts] - own.coefficients[:, :cuts].mean(axis=1, keepdims=True)
        outcomes = 1.0 + np.sum([outcomes > each(threshold) for threshold in thresholds.T], axis=0)
    outcomes[impossible] = np.nan
    return outcomes
