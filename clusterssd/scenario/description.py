"""What a scenario's parameters come to: the estimand, and the outcomes' means and correlations."""

import numpy as np

from .._common import Array
from ..trial import UNMODELLED, Matrices, Model, Parameters, diluted_truth
from .conduct import Conduct, arm_names
from .correlations import moments


def _variances(model: Model, arm: Matrices, parameters: Parameters) -> tuple[Array, Array, Array]:
    """By draw and row: the variance that neighbouring cells share, that a cell has alone, and a person's."""
    factors = [term.factor for term in model.formula.random for _ in term.labels]
    levels = np.array(
        [2 if "person" in factor and len(factor) > 1 else len(factor) > 1 for factor in factors]
    )
    cluster, cell, person = (parameters.sds**2 * (levels == level) @ (arm.random**2).T for level in range(3))
    if parameters.unmodelled.size:
        cell_sd, person_sd, carried = parameters.unmodelled.T[..., None]
        return cluster + carried * cell_sd**2, cell + (1 - carried) * cell_sd**2, person + person_sd**2
    return cluster, cell, person


def estimand_name(comparison: Model) -> str:
    return f"estimand of {comparison.arm}" if len(comparison.planned) > 1 else "estimand"


def effect_of_getting_name(comparison: Model) -> str:
    return f"effect of getting {comparison.arm if len(comparison.planned) > 1 else 'the treatment'}"


def describe(model: Model, values: Array, conduct: Conduct) -> dict[str, Array]:
    parameters = model.split(values)
    names = [*model.parameter_names, *(f"{name}, not in the model" for name in UNMODELLED)]
    found = {
        name: x for name, x in zip(names, values.T, strict=False) if name in model.parameter_names or x.any()
    }
    uptake = conduct.uptake(len(model.labels))
    for each in model.comparisons:
        found[estimand_name(each)] = diluted_truth(each, parameters, uptake)
        if conduct.dilutes:
            found[effect_of_getting_name(each)] = each.truth(parameters)
    arms = [model.in_arm(model.population, arm) for arm in range(len(model.labels))]
    for name, arm in zip(arm_names(model), arms, strict=True):
        predictor = parameters.coefficients @ arm.fixed.T + arm.offset
        cluster, cell, person = _variances(model, arm, parameters)
        mean, within, variance = moments(
            model, predictor, np.sqrt(cluster + cell), np.sqrt(person), parameters.extra
        )
        found |= {f"{name} mean": mean, f"{name} ICC": within / variance}
        if not (model.cell or person.any()):
            continue
        between = moments(model, predictor, np.sqrt(cluster), np.sqrt(cell + person), parameters.extra)[1]
        label = "decay" if parameters.unmodelled[:, 2:].any() else "CAC"
        found[f"{name} {label}"] = np.where(
            within > 1e-12 * variance, between / np.maximum(within, 1e-300), 1
        )
        if "person" in model.layout_columns:
            visits = moments(model, predictor, np.sqrt(cluster + person), np.sqrt(cell), parameters.extra)[1]
            found[f"{name} IAC"] = (visits - between) / (variance - within)
    return found
