"""The true estimand by intention to treat, when people do not all get the arm that they were assigned.

`uptake` has a row for each assigned arm and a column for each arm that is got, with the control first.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._common import Array
from ..layouts import TIME_ON_TREATMENT
from .families import LINKS
from .formula import Matrices
from .model import Model, Parameters

#: Draws are taken in pieces of about this many predictors.
PIECE = 2**20


def on_getting(model: Model, frame: pd.DataFrame, arm: int) -> pd.DataFrame:
    """The rows, if everyone in them gets this arm. For a control, it is the first period on treatment."""
    frame = model.setting(frame, {model.treatment: model.labels[arm]})
    if TIME_ON_TREATMENT not in model.formula.levels:
        return frame
    times = frame[TIME_ON_TREATMENT].array
    codes = np.maximum(times.codes, 1) if arm else np.zeros_like(times.codes)
    return frame.assign(**{TIME_ON_TREATMENT: pd.Categorical.from_codes(codes, dtype=times.dtype)})


def _marginal(model: Model, parameters: Parameters, uptake: Array) -> Array:
    at = getattr(model.estimand, "at", None) or {}
    control = model.mean(model.in_arm(model.population, 0), model.shares, parameters)

    def mean_if_assigned(assigned: int) -> Array:
        own = {name: value for name, value in at.items() if assigned or name != TIME_ON_TREATMENT}
        # As changes from the control's mean, so that no effect stays exactly none.
        mean = control
        for got in (np.flatnonzero(uptake[assigned, 1:]) + 1).tolist():
            treated = model.mean(model.in_arm(model.population, got, own), model.shares, parameters)
            mean = mean + uptake[assigned, got] * (treated - control)
        return mean

    means = [mean_if_assigned(arm) for arm in model.comparison.arms]
    return model.comparison.of(model.contrast, means)


def _assignments(model: Model) -> tuple[pd.DataFrame, Array]:
    """The population on each arm, and at each time on treatment; and the arm of each of those rows."""
    times = model.formula.levels.get(TIME_ON_TREATMENT)
    states: list[tuple[int, dict[str, Hashable]]] = [(arm, {}) for arm in range(len(model.labels))]
    if times:
        states = [(int(place > 0), {TIME_ON_TREATMENT: time}) for place, time in enumerate(times)]
    frames = [
        model.setting(model.population, {model.treatment: model.labels[arm], **at}) for arm, at in states
    ]
    return pd.concat(frames, ignore_index=True), np.repeat([arm for arm, _ in states], len(model.population))


def _coefficient(model: Model, parameters: Parameters, uptake: Array) -> Array:
    """The coefficients that best give each arm's mean in a typical cluster, by least squares on the link.

    For a hazard, the mean is the risk in an average follow-up.
    """
    link = LINKS["cloglog"] if model.pieces else model.link
    exposure = np.log(model.follow_up) if model.pieces else 0
    frame, assigned = _assignments(model)
    planned = model.formula.matrices(frame)
    got = [model.formula.matrices(on_getting(model, frame, arm)) for arm in range(len(uptake))]
    roots = np.sqrt(np.resize(model.shares, len(frame)))
    # The estimand's change, for a change in each row's predictor.
    influence = roots * (model.weights @ np.linalg.pinv(roots[:, None] * planned.fixed))

    def change(coefficients: Array) -> Array:
        def means(matrices: Matrices) -> Array:
            return link.inverse(coefficients @ matrices.fixed.T + matrices.offset + exposure)

        before = means(planned)
        after = before + sum(uptake[assigned, arm] * (means(own) - before) for arm, own in enumerate(got))
        return np.nan_to_num(link.forward(after) - link.forward(before), posinf=0, neginf=0) @ influence

    pieces = np.array_split(parameters.coefficients, 1 + len(parameters) * len(frame) // PIECE)
    changes = np.concatenate([change(piece) for piece in pieces])
    return model.from_sum(parameters.coefficients @ model.weights + changes)


def diluted_truth(model: Model, parameters: Parameters, uptake: Array) -> Array:
    """One comparison's estimand under each draw of the parameters."""
    if np.array_equal(uptake, np.eye(len(uptake))):
        return model.truth(parameters)
    with np.errstate(all="ignore"):
        return (_coefficient if model.is_conditional else _marginal)(model, parameters, uptake)
