"""What a scenario's parameters come to: the estimand, and the outcomes' means and correlations."""

import numpy as np

from .._common import Array
from ..trial import LINKS, UNMODELLED, Matrices, Model, Parameters, diluted_truth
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


def _outcome_moments(model: Model, arm: Matrices, parameters: Parameters) -> dict[str, Array]:
    """For each draw: the arm's mean and its ICC, and with several levels its CAC (or decay) and IAC."""
    predictor = parameters.coefficients @ arm.fixed.T + arm.offset
    cluster, cell, person = _variances(model, arm, parameters)
    mean, within, variance = moments(
        model, predictor, np.sqrt(cluster + cell), np.sqrt(person), parameters.extra
    )
    found = {"mean": mean, "ICC": within / variance}
    if not (model.cell or person.any()):
        return found
    between = moments(model, predictor, np.sqrt(cluster), np.sqrt(cell + person), parameters.extra)[1]
    label = "decay" if parameters.unmodelled[:, 2:].any() else "CAC"
    found[label] = np.where(within > 1e-12 * variance, between / np.maximum(within, 1e-300), 1)
    if "person" in model.layout_columns:
        visits = moments(model, predictor, np.sqrt(cluster + person), np.sqrt(cell), parameters.extra)[1]
        found["IAC"] = (visits - between) / (variance - within)
    return found


def _latent(model: Model, arm: Matrices, parameters: Parameters) -> dict[str, Array]:
    """The correlations of a latent value: an ordinal outcome's, or the log of a cumulative hazard."""
    cluster, cell, person = (each @ model.shares for each in _variances(model, arm, parameters))
    noise = LINKS["cloglog" if model.pieces else model.link_name].latent_variance or 0
    found = {"icc": (cluster + cell) / (cluster + cell + person + noise)}
    if model.pieces:
        found["frailty_sd"] = np.sqrt(cluster + cell)
    if cell.any():
        found["cac"] = cluster / (cluster + cell)
    return found


def _arm_summary(model: Model, place: int, parameters: Parameters) -> dict[str, Array]:
    if not model.is_split:
        return _outcome_moments(model, model.in_arm(model.population, place), parameters)
    arm = model.in_arm(model.population, place, {} if model.pieces else None)
    name = f"risk by {model.risk_time or model.follow_up:g}" if model.pieces else "mean"
    return {
        name: model.mean(arm, model.shares, parameters),
        "latent ICC": _latent(model, arm, parameters)["icc"],
    }


def _clustering(model: Model, arm: Matrices, parameters: Parameters) -> dict[str, Array]:
    if model.is_split:
        return _latent(model, arm, parameters)
    moment = _outcome_moments(model, arm, parameters)
    cluster, cell, person = (each @ model.shares for each in _variances(model, arm, parameters))
    shared = cluster + cell
    found = {"icc": moment["ICC"]}
    if model.link.latent_variance:
        found["latent_icc"] = shared / (shared + person + model.link.latent_variance)
    elif model.link_name == "log":
        found["cv"] = np.sqrt(np.expm1(shared))
    # Without a term of its own, each of these is 1 or 0 by assumption.
    if cell.any():
        found["cac"] = moment["CAC"]
    if person.any() and "IAC" in moment:
        found["iac"] = moment["IAC"]
    return found


@np.errstate(all="ignore")
def clustering(model: Model, arm: Matrices, parameters: Parameters) -> dict[str, Array]:
    """For each draw: the arm's ICC, and those of `from_means`' other correlations that the model has."""
    # Draws with like SDs share a quadrature rule.
    order = np.argsort(parameters.sds.sum(axis=1))
    pieces = [
        _clustering(model, arm, parameters[piece]) for piece in np.array_split(order, 1 + len(order) // 200)
    ]
    return {name: np.concatenate([piece[name] for piece in pieces])[np.argsort(order)] for name in pieces[0]}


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
    for place, name in enumerate(arm_names(model)):
        found |= {f"{name} {key}": each for key, each in _arm_summary(model, place, parameters).items()}
    return found
