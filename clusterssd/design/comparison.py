"""A design under other scenarios and other analyses."""

import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter

import pandas as pd

from .._common import arguments, warn
from ..boundaries import Rule
from ..evaluation import Evaluation, Question
from ..scenario import Scenario, with_expected_events
from ..simulation import Runs, Setting
from ..trial import PIECE, JointTrial, Model, Plan, Trial
from .characteristics import characteristics

#: The table's first columns, of those that it has. Each is followed by its standard error.
ORDER = ["threshold", "truth", "success", "type_i_error", "true_share", "bias", "rmse", "coverage", "width"]
#: A pilot that measures the information at each look.
PILOT_REPS = 200
#: The other families whose outcomes a family's model can be fitted to, with the same estimand.
ALSO_FITS = {
    "gaussian": ("bernoulli", "poisson", "negativebinomial", "gamma"),
    "poisson": ("negativebinomial",),
    "negativebinomial": ("poisson",),
}


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from error


def _named(argument: str, given: object, taken: set[str], *kinds: type) -> dict:
    if given is None or not arguments.mapping(argument, given):
        return {}
    named = arguments.named(argument, given, *kinds)
    for name in taken.intersection(named):
        raise ValueError(f"`{argument}` has {name!r}, which names the design's own. Choose another name.")
    return named


def _can_analyse(model: Model, planned: Model) -> bool:
    """Whether a model estimates the same thing from the planned model's data."""
    shared = attrgetter(
        "cluster", "treatment", "estimand", "exposures", "planned", "outcome.columns", "outcome.thresholds"
    )
    families = (model.family_name, *ALSO_FITS.get(model.family_name, ()))
    return planned.family_name in families and shared(model) == shared(planned)


def _plan_of(trial: Trial | JointTrial, evaluation: Evaluation) -> Plan:
    """The trial at the design's size, and on the planned trial's data if it has the same layout."""
    given = evaluation.question.plan
    size = evaluation.setting.size
    plan = trial.plan
    if size and plan.layout.size == given.layout.size:
        plan = plan.resized(size)
    planned = evaluation.plan
    if trial.plan.layout_digest != given.layout_digest or list(plan.models) != list(planned.models):
        return plan
    pairs = list(zip(plan.models.values(), planned.models.values(), strict=True))
    shares_data = {*plan.first.layout_columns} <= {PIECE, *planned.first.layout_columns}
    for model, other in pairs:
        if _can_analyse(model, other):
            continue
        shares_data = False
        if model.family_name != other.family_name:
            warn(
                f"The model {model.outcome} is not fitted to the planned {other.family_name} outcomes. Its "
                "rows come from data that it draws itself, so they do not show what a wrong model costs."
            )
    if not shares_data:
        return plan
    for model, other in pairs:
        # The truth is the planned model's, and a coefficient is on the scale of its own model's link.
        if model.is_conditional and model.link_name != other.link_name:
            raise ValueError(
                f"its {model.estimand} is on the scale of the {model.link_name} link, but the true one is on "
                f"that of the {other.link_name} link, so the two cannot be compared. Give both trials a "
                "`Marginal` estimand, which means the same under any link."
            )
    return replace(plan, layout=planned.layout, generating=planned.models)


def _question_of(trial: Trial | JointTrial, evaluation: Evaluation) -> Question:
    """The same question of another trial. One without interim looks has no use for their options."""
    _, clusters, scenario, _ = evaluation.setting
    plan = with_expected_events(_plan_of(trial, evaluation), scenario)
    plan.check_count("clusters", clusters)
    evaluation.runs.choose(plan)
    tuner = evaluation.question.tuner
    if not plan.columns.has_looks:
        tuner = replace(tuner, shape=None, spending=None, futility=None, predictive=False)
    return replace(
        evaluation.question, plan=plan, alternative=scenario, tuner=replace(tuner, columns=plan.columns)
    )


def _check_fit(runs: Runs, trial: str, setting: Setting, scenarios: Mapping[str, Scenario]) -> None:
    plan = setting.plan
    if len(plan.models) > 1 and plan.rule in plan.models:
        raise ValueError(
            f"The trial {trial!r} has an endpoint named {plan.rule!r}, which in this table names the row "
            "of its `rule`. Rename the endpoint."
        )
    for name, scenario in scenarios.items():
        with _naming(f"The scenario {name!r} does not fit the trial {trial!r}"):
            scenario.against(plan).estimands  # noqa: B018  (refuses what does not fit)
            runs.check(setting.under(scenario))


def _table(
    rows: Mapping[tuple[str, str, str, str], Mapping[str, object]], plans: Collection[Plan]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(rows, names=["trial", "scenario", "arm", "endpoint"])
    table = pd.DataFrame(list(rows.values()), index)
    if not any(plan.columns.has_arms for plan in plans):
        table = table.droplevel("arm")
    if all(len(plan.models) == 1 for plan in plans):
        table = table.droplevel("endpoint")
    if not table["untold"].any():
        table = table.drop(columns="untold")
    first = [column for name in ORDER for column in (name, f"{name}_se") if column in table]
    stops = sorted((name for name in table if "_at_" in name), key=lambda name: name.startswith("futility"))
    return table[list(dict.fromkeys([*first, *stops, *table]))]


def _rule(question: Question, setting: Setting) -> Rule:
    if question.tunes:
        return question.rule_from(question.null_runs(setting, "a threshold"))
    if not question.plan.looks.together:
        return question.first_rule
    return question.rule(question.runs.one(setting, "the information", "pilot", PILOT_REPS).columns)


def compare(evaluation: Evaluation, scenarios: object, trials: object) -> pd.DataFrame:
    own = evaluation.scenarios
    runs = evaluation.runs
    further = _named("scenarios", scenarios, {"null", *own}, Scenario)
    truths = own | further
    # These are the evaluation's own draws, so that the design's rows have its power and type I error.
    stream = evaluation.setting.sized(evaluation.stream)
    planned = evaluation.setting._replace(size=None)
    variants = {"planned": (evaluation.question, planned)}
    for name, trial in _named("trials", trials, {"planned"}, Trial, JointTrial).items():
        with _naming(f"The trial {name!r} does not fit the design"):
            question = _question_of(trial, evaluation)
        variants[name] = question, question.setting(planned.clusters)
    plans = {}
    for trial, (_, setting) in variants.items():
        _check_fit(runs, trial, setting, truths)
        plans[trial] = setting.plan

    rows = {}
    for trial, (question, setting) in variants.items():
        with _naming(f"With the trial {trial!r}"):
            rule = evaluation.rule if trial == "planned" else _rule(question, setting)
            threshold = question.stated(rule)
        for name, scenario in truths.items():
            at = setting.under(scenario)
            run = runs.one(at, f"{trial}, {name}", stream, intervals=True)
            for (arm, endpoint), row in characteristics(question, at, rule, run).items():
                rows[trial, name, arm or "treated", endpoint] = {"threshold": threshold, **row}
    table = _table(rows, plans.values())
    # pandas copies a table's attributes with it, and saves them as JSON, so they hold only a key.
    table.attrs["rows"] = uuid.uuid4().hex
    evaluation.compared[table.attrs["rows"]] = further, plans
    return table
