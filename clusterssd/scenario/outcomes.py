"""The steps that decide who gets the treatment, and draw their outcomes from the model."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..layouts import PERSON, Batch
from ..trial import Matrices, Model, Parameters, Plan, Uptake, require_treatment

#: NumPy cannot draw a count much above this, and no fit could use one.
LARGEST_MEAN = 1e15


def check_receipt(plan: Plan) -> None:
    """Refuse a trial whose people cannot get another arm than their own."""
    for model in plan.models.values():
        require_treatment(model, "Non-adherence or contamination")
        if plan.pooled_by and not (model.family.has_trials or model.exposures):
            raise ValueError(
                "One endpoint's rows total several people and another's do not, so who gets the "
                "treatment cannot be the same for both. Give each person a row of their own."
            )


def receipt(batch: Batch, plan: Plan, uptake: Uptake, rng: Generator) -> Array:
    """For each arm (the row) and each outcome (the column), the share of its people who get that arm.

    It is 0 or 1 for one person's outcome, and lies between for a row that totals many.
    """
    cluster = batch.cluster_in_batch
    kind = np.where(rng.random(cluster.max() + 1) < uptake.shares[0], 0, 1)[cluster]
    chances = uptake.chances[kind, plan.first.arm_numbers(batch)].T.repeat(batch.copies, axis=1)
    if plan.pooled_by:
        return chances
    below = plan.layout.tosses(batch, rng) < chances[1:].cumsum(axis=0)
    return np.vstack([~below[-1], below[0], below[1:] & ~below[:-1]])


def _effects(model: Model, batch: Batch, cluster: Array, intercepts: Array, rng: Generator) -> list[Array]:
    """Each row's standard normal effect, for each column of the random terms."""
    effects = []
    for term in model.formula.effects:
        group = batch.groups(term.factor, cluster)
        shared = term.name == f"1|{model.cluster}"
        effects.append((intercepts if shared else rng.standard_normal(group.max() + 1))[group])
    return effects


def _unmodelled(
    model: Model,
    batch: Batch,
    cluster: Array,
    parameters: Parameters,
    by_period: Array | None,
    rng: Generator,
) -> Array:
    """Each row's effects that the analysis model lacks."""
    effects = np.zeros(len(cluster))
    if model.cell and parameters.cell_sd.any():
        cells = batch.frame[model.cell].astype("category").cat.codes.to_numpy()
        if by_period is None:
            # Standard normal effects by cell and cluster, each correlated with that of the cell before it.
            by_period = rng.standard_normal((cells.max() + 1, cluster.max() + 1))
            carried = np.zeros(cluster.max() + 1)
            carried[cluster] = parameters.carried
            for before, cell in pairwise(by_period):
                cell[:] = carried * before + np.sqrt(1 - carried**2) * cell
        effects += parameters.cell_sd * by_period[cells, cluster]
    if parameters.person_sd.any():
        person = batch.groups([PERSON], cluster)
        effects += parameters.person_sd * rng.standard_normal(person.max() + 1)[person]
    return effects


def draw_outcomes(
    batch: Batch,
    model: Model,
    parameters: Parameters,
    intercepts: Array,
    by_period: Array | None,
    receipt: Array | None,
    rng: Generator,
) -> Array:
    """One value a person: NaN where the mean overflows or is impossible, which fails that trial.

    `parameters` has one draw, or one for each data set. The effects that are tied to other endpoints' are
    given, as `Ties` has them. `receipt` is None if everyone gets their assigned arm.
    """
    own = parameters if len(parameters) == 1 else parameters[batch.dataset]
    cluster = batch.dataset * intercepts.shape[1] + batch.cluster
    effects = _effects(model, batch, cluster, intercepts.ravel(), rng)
    unmodelled = _unmodelled(model, batch, cluster, own, by_period, rng)
    low, high = np.clip(model.family.support, -LARGEST_MEAN, LARGEST_MEAN)

    def means(matrices: Matrices) -> Array:
        predictor = matrices.offset + np.einsum("...j,...j->...", matrices.fixed, own.coefficients)
        for column, effect in enumerate(effects):
            predictor += matrices.random[:, column] * own.sds[:, column] * effect
        with np.errstate(over="ignore"):
            mean = model.link.inverse(predictor + unmodelled)
        return batch.for_people(np.where((low <= mean) & (mean <= high), mean, np.nan))

    def as_treated(frame: pd.DataFrame) -> Array:
        if receipt is None:
            return means(model.formula.matrices(frame))
        mean = np.zeros(receipt.shape[1])
        for arm, shares in enumerate(receipt):
            if_got = means(model.formula.matrices(model.on_getting(frame, arm)))
            mean += np.where(shares > 0, shares * if_got, 0)
        return mean

    return model.outcome.draw(batch, as_treated, own, rng)
