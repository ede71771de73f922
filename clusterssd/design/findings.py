"""What a report needs to know of an evaluation."""

import numpy as np

from ..boundaries import Threshold
from ..report import Findings, Unknown, prior_shares
from ..scenario import (
    FromFunction,
    Scenario,
    Source,
    assumptions,
    effect_in_words,
    in_words,
    unmodelled,
    without_placeholders,
)
from ..trial import Plan
from .evaluation import Evaluation
from .runs import Runs, Setting

#: The information in a trial is averaged over data sets with about this many rows in all.
SAMPLE_ROWS = 20_000


def _effects(plan: Plan, scenario: Scenario) -> str:
    truths = scenario.true_estimands(plan)
    count = len(plan.models)
    texts = {
        name: effect_in_words(model, truths[:, at::count])
        for at, (name, model) in enumerate(plan.models.items())
    }
    return "; ".join(f"{text} on {name}" if plan.joint else text for name, text in texts.items())


def _prior_shares(plan: Plan, scenario: Scenario, clusters: int) -> dict[str, float]:
    if isinstance(scenario, FromFunction):
        return {}
    datasets = int(np.clip(SAMPLE_ROWS / (clusters * plan.layout.rows_per_cluster), 1, 20))
    batch = plan.layout.draw(
        datasets, [clusters], np.random.default_rng(0), plan.first.cluster, plan.first.treatment
    )
    found: dict[str, float] = {}
    for (name, model), values in zip(plan.models.items(), scenario.typical(plan), strict=True):
        if not (callable(model.engine) or model.is_split):
            shares = prior_shares(model, batch, model.split(np.median(values, axis=0, keepdims=True)))
            found |= {f"{name}: {key}" if plan.joint else key: share for key, share in shares.items()}
    return found


def findings_of(
    evaluation: Evaluation,
    runs: Runs,
    setting: Setting,
    unknown: Unknown | None,
    threshold: Threshold,
    notes: tuple[str, ...],
) -> Findings:
    question = evaluation.question
    plan = runs.plan(setting)
    clusters, _, alternative = setting
    nulls = [null.scenario for null in question.nulls]
    names = ["Null"] if len(nulls) == 1 else [f"Null {number + 1}" for number in range(len(nulls))]
    scenarios = {"Alternative": alternative, **dict(zip(names, nulls, strict=True))}
    seed = runs.runner().seed
    # Rows of person-time do not become people when a search makes more of them.
    nouns = question.plan.totals(clusters)
    return Findings(
        plan=without_placeholders(plan, alternative, clusters),
        alternative=in_words(plan, alternative),
        nulls=[in_words(plan, null) for null in nulls],
        assumptions={name: assumptions(plan, scenario) for name, scenario in scenarios.items()},
        effects=_effects(plan, alternative),
        recruited={noun: total for noun, total in plan.totals(clusters).items() if noun in nouns},
        analysed={
            noun: total for noun, total in alternative.analysed(plan, clusters).items() if noun in nouns
        },
        follow_up=Source(plan, alternative, clusters, seed, "report").at_looks()
        if plan.layout.calendar
        else {},
        prior_shares=_prior_shares(plan, alternative, clusters),
        unmodelled=unmodelled(question.plan, [question.alternative, *nulls]),
        target=question.power,
        alpha=question.tuner.alpha,
        clusters=clusters,
        unknown=unknown,
        characteristics=evaluation.characteristics()["value"].to_dict(),
        threshold=threshold,
        rule=evaluation.rule,
        tuned=question.tunes,
        strict=question.tuner.strict,
        tuned_by=question.tuner.in_words(),
        rounded=question.rounded,
        power=evaluation.power,
        probability_of_h1=question.probability_of_h1,
        type_i_errors=tuple(evaluation.type_i_errors),
        reps=runs.reps,
        engine=evaluation.engine,
        seed=seed,
        notes=notes,
    )
