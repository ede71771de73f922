"""Power at other settings, from a search's own simulations and small pilots.

Each simulated z = Φ⁻¹(τ) moves along λ, the truth's distance from the margin in posterior SDs. Pilots give
the posterior SD at each point. Their own successes, pooled over the points, then show how far that is off.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from .._common import Array, arguments
from ..boundaries import to_z
from ..curve import smooth
from ..evaluation import Evaluation, Question
from ..scenario import INPUTS, Scenario, warn_if_far_from_priors
from ..simulation import Setting, Simulation
from ..trial import Model, Plan
from .points import angle, coordinates, pilots_at, pooled, settings_at
from .slopes import posterior_sds, posteriors, slope
from .surface import RESULTS, TOLERANCE, Surface
from .surface_errors import type_i_errors

MOST_POINTS = 1000
#: One in this many points may be simulated in full, where the pilots leave power too uncertain.
POINTS_FOR_AN_ANCHOR = 25
#: The least SD of the lines' own error, in arcsin √power: 0.012 at a power of 0.8.
LEAST_DRIFT = 0.015


def _points(question: Question, values: Mapping[str, object], named: Mapping[str, object]) -> pd.DataFrame:
    """A row for each combination of the `values` of inputs and of the `named` parameters."""
    sizes = {"clusters": question.plan.check_count, "cluster_size": question.check_size}
    arguments.known(values, [*sizes, *INPUTS], "`explore` has no keyword")
    if both := sorted(named.keys() & {*values, *RESULTS}):
        raise ValueError(f"{both[0]!r} cannot be one of `parameters`, since the table has such a column.")
    lists = {}
    for name, given in {**values, **named}.items():
        entries = arguments.items(name, given if arguments.is_list(given) else [given], most=MOST_POINTS)
        check = sizes[name] if name in sizes and name in values else arguments.number
        lists[name] = list(dict.fromkeys(check(name, entry) for entry in entries))
    if not lists:
        raise ValueError("Give some values to explore, such as `clusters=[40, 60, 80]` or `icc=[0.02, 0.1]`.")
    if (points := math.prod(map(len, lists.values()))) > MOST_POINTS:
        raise ValueError(
            f"These lists make {points:,} points, above the limit of {MOST_POINTS:,}. Give fewer."
        )
    return pd.DataFrame(itertools.product(*lists.values()), columns=list(lists))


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


def explore(evaluation: Evaluation, values: Mapping[str, object], parameters: object) -> Surface:
    question = evaluation.question
    named = {} if parameters is None else arguments.mapping("parameters", parameters)
    points = _points(question, values, named)
    settings = settings_at(evaluation, evaluation.setting.scenario, points, named)
    by_model: dict[tuple[Model, Scenario], Array] = {}
    truths = []
    for plan, clusters, scenario, _ in settings:
        plan.check_count("clusters", clusters)
        if (key := (plan.first, scenario)) not in by_model:
            by_model[key] = np.sort(scenario.against(plan).by_comparison.T)
        truths.append(by_model[key])
    warn_if_far_from_priors(question.plan, dict.fromkeys(scenario for _, scenario in by_model))

    table = points.assign(**_powers(evaluation, settings, truths, coordinates(points)))
    if question.nulls:
        table = table.assign(**type_i_errors(evaluation, points, named))
    return Surface(table, question.power, _settings=settings, _evaluation=evaluation)


def _powers(
    evaluation: Evaluation, settings: list[Setting], truths: list[Array], places: Array
) -> dict[str, Array]:
    """For each setting, `truths` has a row for each comparison, in rising order."""
    plan = evaluation.question.plan
    runs = evaluation.runs
    rule = evaluation.rule
    own = evaluation.alternative
    pilots = pilots_at(runs, settings, "a pilot at each point")
    slopes = list(map(slope, posteriors(plan, own), own.logits))
    # A rule only compares, so it is its few thresholds that change scale.
    in_z = replace(rule, success=to_z(rule.success), futility=to_z(rule.futility))

    def on_lines(truths: Array, widths: Array) -> Array:
        pairs = zip(slopes, plan.columns.comparisons, strict=True)
        return angle(in_z.rate(np.array([scores(truths[at], widths[at]) for scores, at in pairs])))

    log_sds, log_errors = _log_sds(plan, places, pilots)
    widths = np.exp(log_sds) / np.median(posterior_sds(plan, own), axis=1)
    lines = np.array(list(map(on_lines, truths, widths)))
    line_errors = np.abs(list(map(on_lines, truths, widths * np.exp(log_errors))) - lines)
    successes = np.array([rule.successes(pilot.logits) for pilot in pilots])
    fitted = np.array([pilot.fitted for pilot in pilots])
    lossy = np.array([pilot.failed > max(1, 0.02 * pilot.reps) for pilot in pilots])
    lumpy = [evaluation.question.discrete and pilot.lumpy for pilot in pilots]
    simulated = np.array([pilot.reps == runs.reps for pilot in pilots])
    drifts = np.hypot(LEAST_DRIFT, 0.5 / np.sqrt(runs.reps)) * 2.0 ** np.arange(5)
    spare = max(len(settings) // POINTS_FOR_AN_ANCHOR, 1)
    while True:
        power, low, high = pooled(places, successes, fitted, lines, drifts, line_errors, simulated | lumpy)
        doubt = np.maximum(high - power, power - low)
        worst = np.argmax(np.where(simulated, 0, doubt))
        if not spare or simulated[worst] or doubt[worst] <= TOLERANCE:
            return {"power": power, "low": low, "high": high, "reliable": (doubt <= TOLERANCE) & ~lossy}
        run = runs.one(settings[worst], "a point", "anchor")
        successes[worst] += rule.successes(run.logits)
        fitted[worst] += run.fitted
        simulated[worst] = True
        spare -= 1
