"""The type I error at a surface's points: pilots under the null, pooled about the design's own error."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .._common import Array, warn
from ..evaluation import Evaluation, Null, depths_in_h1
from ..scenario import BY_ARM, effect_parameters, moved
from ..simulation import Setting
from .points import angle, coordinates, pilots_at, pooled, settings_at

ERRORS = ["type_i_error", "type_i_error_low", "type_i_error_high"]
#: How far the error may wander from the design's, in arcsin √error: 0.01 is 0.003 at an error of 0.025.
DRIFTS = 0.01 * 2.0 ** np.arange(6)


def _on_boundary(null: Null, setting: Setting) -> Setting:
    """Other inputs may take a null off its margin, as a new control mean does beside a fixed treated one."""
    plan = setting.plan
    truth = setting.truth
    if not (
        null.on_boundary and truth.values and depths_in_h1(plan, truth.by_comparison)[:, null.at_risk].any()
    ):
        return setting
    margins = [
        min(estimand.hypothesis.margins, key=lambda margin: abs(margin - np.median(given)))
        if at_risk
        else None
        for estimand, given, at_risk in zip(plan.estimands, null.truths.T, null.at_risk, strict=True)
    ]
    return setting.under(moved(plan, setting.scenario, margins, 0))


def type_i_errors(
    evaluation: Evaluation, points: pd.DataFrame, parameters: Collection[str]
) -> dict[str, Array | float]:
    """The worst null's error and its interval. A null takes every input but the effect."""
    question = evaluation.question
    effects = set(BY_ARM).union(
        *(effect_parameters(model, parameters) for model in question.plan.models.values())
    )
    kept = [name for name in points if name not in effects]
    if not kept:
        own = max(evaluation.type_i_errors)
        return dict(zip(ERRORS, (own.value, *own.interval), strict=True))
    distinct = points[kept].drop_duplicates()
    found = []
    for null, own in zip(question.nulls, evaluation.type_i_errors, strict=True):
        try:
            settings = [
                _on_boundary(null, at) for at in settings_at(evaluation, null.scenario, distinct, parameters)
            ]
            pilots = pilots_at(question.runs, settings, "the null at each point")
        except ValueError as error:
            warn(f"The surface has no type I error, since a null cannot take these values. {error}")
            return {}
        errors = np.array([evaluation.rule.false_claims(pilot.logits, null.at_risk) for pilot in pilots])
        fitted = np.array([pilot.fitted for pilot in pilots])
        found.append(pooled(coordinates(distinct), errors, fitted, angle(own.value), DRIFTS))
    by_null = np.array(found)
    own_point = points.groupby(kept, sort=False).ngroup()
    worst = by_null[:, 0, own_point].argmax(axis=0)
    return dict(zip(ERRORS, by_null[worst, :, own_point].T, strict=True))
