"""Power at other settings, from a search's own simulations and small pilots.

Each simulated z = Φ⁻¹(τ) moves along λ, the truth's distance from the margin in posterior SDs. Pilots give
the posterior SD at each point. Their own successes, pooled over the points, then show how far that is off.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from .._common import Array, arguments
from ..curve import smooth
from ..estimate import Z95
from ..scenario import INPUTS, Moved, changed, warn_if_far_from_priors
from ..simulation import Simulation
from ..trial import Plan
from .evaluation import Evaluation
from .runs import Runs, Setting, check_size
from .slopes import Slopes, posterior_sds
from .surface import TOLERANCE, Surface

MOST_POINTS = 1000
#: A pilot has at least this share of a simulation's repetitions, and at least this many.
PILOT_SHARE, SMALLEST_PILOT = 1 / 40, 50
#: One in this many points may be simulated in full, where the pilots leave power too uncertain.
POINTS_FOR_AN_ANCHOR = 25
#: The least SD of the lines' own error, in arcsin √power: 0.012 at a power of 0.8.
LEAST_DRIFT = 0.015


def _lists(plan: Plan, values: Mapping[str, object], parameters: object) -> dict[str, list[float]]:
    named = {} if parameters is None else arguments.mapping("parameters", parameters)
    for name in values:
        arguments.choice("a keyword of `explore`", name, ["clusters", "cluster_size", *INPUTS])
    if both := sorted(named.keys() & {*values, "power", "low", "high", "reliable"}):
        raise ValueError(f"{both[0]!r} cannot be one of `parameters`, since the table has such a column.")
    lists = {}
    for name, given in {**values, **named}.items():
        entries = arguments.items(name, given, most=MOST_POINTS) if arguments.is_list(given) else [given]
        if name == "clusters" and name in values:
            numbers: list[float] = [plan.check_count(name, entry) for entry in entries]
        elif name == "cluster_size" and name in values:
            numbers = [check_size(plan, name, entry) for entry in entries]
        else:
            numbers = [arguments.number(name, entry) for entry in entries]
        lists[name] = list(dict.fromkeys(numbers))
    if not lists:
        raise ValueError("Give some values to explore, such as `clusters=[40, 60, 80]` or `icc=[0.02, 0.1]`.")
    if (points := math.prod(map(len, lists.values()))) > MOST_POINTS:
        raise ValueError(
            f"These lists make {points:,} points, above the limit of {MOST_POINTS:,}. Give fewer."
        )
    return lists


def _settings(base: Setting, plan: Plan, points: pd.DataFrame, parameters: list[str]) -> list[Setting]:
    inputs = [name for name in points if name in INPUTS and name not in parameters]
    scenario, settings = base.scenario, []
    effects = (
        {plan.first.coefficient_names[column] for column in plan.first.effect_columns}
        if parameters
        else set()
    )
    if isinstance(scenario, Moved) and any(
        label.split("[")[0] in parameters or label in parameters for label in effects
    ):
        scenario = scenario.base
    scenarios = {}
    for point in points.to_dict("records"):
        key = tuple(point[name] for name in (*inputs, *parameters))
        if key not in scenarios:
            changes = ({name: point[name] for name in names} for names in (inputs, parameters))
            scenarios[key] = changed(scenario, *changes)
        settings.append(
            Setting(
                point.get("clusters", base.clusters), point.get("cluster_size", base.size), scenarios[key]
            )
        )
    return settings


def _coordinates(points: pd.DataFrame) -> Array:
    """Each input from 0 to 1, and in logs if it is positive."""
    columns = np.array([np.log(x) if x.min() > 0 else x for x in points.to_numpy(float).T]).T
    return (columns - columns.min(axis=0)) / np.maximum(np.ptp(columns, axis=0), 1e-300)


def _log_sds(plan: Plan, places: Array, pilots: list[Simulation]) -> tuple[Array, Array]:
    """The log of the median posterior SD, smoothed, by point and comparison; and its standard error."""
    scale = np.log([pilot.clusters for pilot in pilots])[:, None] / 2
    logs = [np.log(posterior_sds(plan, pilot)) for pilot in pilots]
    medians = np.array([np.median(each, axis=1) for each in logs]) + scale
    # A median's standard error is 0.93 interquartile ranges over √n.
    errors = np.array([0.93 * stats.iqr(each, axis=1) / np.sqrt(each.shape[1]) + 1e-4 for each in logs])
    smoothed = [
        smooth(places, values - values.mean(), own, np.geomspace(0.03, 3, 5), (0, 1e-4, 1e-2))
        for values, own in zip(medians.T, errors.T, strict=True)
    ]
    means, sds = np.transpose(smoothed, (1, 2, 0))
    return means + medians.mean(axis=0) - scale, sds


def _angle(rate: Array) -> Array:
    """On this scale a rate from n trials has a standard error of 1 / (2 √n), whatever its value."""
    return np.arcsin(np.sqrt(rate))


def explore(
    evaluation: Evaluation,
    runs: Runs,
    values: Mapping[str, object],
    parameters: object,
    summary: dict[str, str],
) -> Surface:
    question, rule, base = evaluation.question, evaluation.rule, evaluation.setting
    plan, lists = question.plan, _lists(question.plan, values, parameters)
    points = pd.DataFrame(itertools.product(*lists.values()), columns=list(lists))
    settings = _settings(base, plan, points, [name for name in lists if name not in values])
    truths = {}
    for setting in settings:
        own = runs.runner(setting.size).plan
        own.check_count("clusters", setting.clusters)
        if (key := (own.first, setting.scenario)) not in truths:
            truths[key] = setting.scenario.true_estimands(own)
    warn_if_far_from_priors(plan, list(dict.fromkeys(setting.scenario for setting in settings)))

    # However few the points, their pilots come to one simulation.
    reps = min(max(int(runs.reps * PILOT_SHARE), SMALLEST_PILOT, runs.reps // len(points)), runs.reps)
    pilots = runs.together(settings, "a pilot at each point", "explore", reps)
    places, anchors = _coordinates(points), [Slopes(plan, evaluation.alternative)]
    log_sds, log_sd_errors = _log_sds(plan, places, pilots)

    def on_lines(log_sds: Array) -> Array:
        own = [truths[runs.runner(setting.size).plan.first, setting.scenario] for setting in settings]
        rates = [[anchor.rate(rule, *pair) for anchor in anchors] for pair in zip(own, log_sds, strict=True)]
        return _angle(np.mean(rates, axis=1))

    lines = on_lines(log_sds)
    line_errors = np.abs(on_lines(log_sds + log_sd_errors) - lines)
    successes = np.array([rule.successes(pilot.logits.values) for pilot in pilots], dtype=float)
    fitted = np.array([pilot.logits.fitted for pilot in pilots], dtype=float)
    lossy = np.array([pilot.logits.failed > max(1, 0.02 * reps) for pilot in pilots])
    discrete = any(not model.family.normal for model in plan.models.values())
    lumpy = np.array([discrete and pilot.logits.lumpy for pilot in pilots])
    drift = np.hypot(LEAST_DRIFT, 0.5 / np.sqrt(runs.reps)) * 2.0 ** np.arange(5)
    simulated, spare = np.full(len(points), reps == runs.reps), max(len(points) // POINTS_FOR_AN_ANCHOR, 1)
    while True:
        # Anscombe's shift keeps the angle unbiased near 0 and 1.
        seen, errors = _angle((successes + 3 / 8) / (fitted + 3 / 4)), 0.5 / np.sqrt(fitted + 1 / 2)
        correction, sd = smooth(places, seen - lines, np.hypot(errors, line_errors), drift)
        angle, sd = lines + correction, np.hypot(sd, line_errors)
        # A full simulation speaks for itself, and so must a pilot that the others cannot explain.
        alone = simulated | lumpy | (np.abs(seen - angle) > 4 * np.hypot(errors, sd))
        angle, sd = np.where(alone, seen, angle), np.where(alone, errors, sd)
        low, power, high = np.sin(np.clip(angle + Z95 * np.outer([-1, 0, 1], sd), 0, np.pi / 2)) ** 2
        doubt = np.maximum(high - power, power - low)
        worst = int(np.argmax(np.where(simulated, 0, doubt)))
        if not spare or simulated[worst] or doubt[worst] <= TOLERANCE:
            break
        logits = runs.one(settings[worst], "a point", "anchor").logits
        successes[worst] += rule.successes(logits.values)
        fitted[worst] += logits.fitted
        simulated[worst], spare = True, spare - 1
    table = points.assign(power=power, low=low, high=high, reliable=(doubt <= TOLERANCE) & ~lossy)
    return Surface(
        table, question.power, _settings=settings, _rule=rule, _runs=runs, _base=base, _summary=summary
    )
