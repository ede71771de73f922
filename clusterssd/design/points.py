"""The points of a surface: their settings, their pilots, and the pooling of their rates."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .._common import Array
from ..curve import smooth
from ..estimate import Z95
from ..evaluation import Evaluation
from ..scenario import Scenario, changed
from ..simulation import Runs, Setting, Simulation

#: A pilot has at least this share of a simulation's repetitions, and at least this many.
PILOT_SHARE = 1 / 40
SMALLEST_PILOT = 50


def pilots_at(runs: Runs, settings: list[Setting], step: str) -> list[Simulation]:
    """However few the points, their pilots come to one simulation."""
    reps = max(int(runs.reps * PILOT_SHARE), SMALLEST_PILOT, runs.reps // len(settings))
    return runs.together(settings, step, "explore", min(reps, runs.reps))


def settings_at(
    evaluation: Evaluation, scenario: Scenario, points: pd.DataFrame, parameters: Collection[str]
) -> list[Setting]:
    """The columns of `points` are the count, the size, the scenario's inputs, and its `parameters`."""
    question = evaluation.question
    own = evaluation.setting
    scenarios = {}
    settings = []
    for point in points.to_dict("records"):
        values = {name: point.pop(name) for name in parameters if name in point}
        setting = question.setting(point.pop("clusters", own.clusters), point.pop("cluster_size", own.size))
        key = *point.values(), *values.values()
        if key not in scenarios:
            scenarios[key] = changed(question.plan, scenario, point, values)
        settings.append(setting.under(scenarios[key]))
    return settings


def coordinates(points: pd.DataFrame) -> Array:
    """Each input from 0 to 1, and in logs if it is positive."""
    columns = np.array([np.log(x) if x.min() > 0 else x for x in points.to_numpy(float).T]).T
    return (columns - columns.min(axis=0)) / np.maximum(np.ptp(columns, axis=0), 1e-300)


def angle(rate: Array | float) -> Array:
    """On this scale a rate from n trials has a standard error of 1 / (2 √n), whatever its value."""
    return np.arcsin(np.sqrt(rate))


def pooled(
    places: Array,
    counts: Array,
    trials: Array,
    expected: Array,
    drifts: Array,
    doubt: Array | float = 0,
    apart: Array | bool = False,
) -> Array:
    """Rates from `counts` of `trials`: rows for the rate, and for the two ends of its 95% interval.

    The `expected` angles have a standard error of `doubt`. They are corrected by a smooth function, whose SD
    is one of the `drifts`. A point that is `apart`, or that the others cannot explain, speaks for itself.
    """
    # Anscombe's (1948) shift keeps an angle nearly unbiased near 0 and 1.
    seen = angle((counts + 3 / 8) / (trials + 3 / 4))
    errors = 0.5 / np.sqrt(trials + 1 / 2)
    correction, sd = smooth(places, seen - expected, np.hypot(errors, doubt), drifts)
    corrected = expected + correction
    sd = np.hypot(sd, doubt)
    alone = apart | (np.abs(seen - corrected) > 4 * np.hypot(errors, sd))
    angles = np.where(alone, seen, corrected) + Z95 * np.outer([0, -1, 1], np.where(alone, errors, sd))
    return np.sin(angles.clip(0, np.pi / 2)) ** 2
