"""A scenario in the trial's own terms, for a summary or a protocol."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._common import Array, Names
from .._common.words import listed, number, percent, rounded, singular
from ..scenario import BY_ARM, PRIOR_DRAWS, Conduct, Scenario, Truth
from ..scenario.categories import FromCategories
from ..scenario.means import FromMeans
from ..scenario.moving import Moved
from ..scenario.scenario import FromDraws, FromFunction, Joint
from ..scenario.stated import Stated
from ..scenario.survival import FromSurvival
from ..trial import Model, canonical
from .effect_words import CONTRASTS, Effect, contrast_in_words, mean_in_words
from .model_words import as_heading, parameter_in_words
from .variable_words import percentiles, variable_in_words

#: Subjects, such as "the ICC", and their values. They make sentences, or the rows of a table.
Facts = dict[str, str]

#: Each input of a scenario or of its conduct: its label on an axis, and its subject in a sentence.
INPUTS = {
    "control": ("Mean under control", "the {mean}{per} under {control}"),
    "treated": ("Mean under treatment", "the {mean}{per} under {treated}"),
    "difference": ("Difference", "the {contrast}"),
    "ratio": ("Ratio", "the {contrast}"),
    "odds_ratio": ("Odds ratio", "the {contrast}"),
    "hazard_ratio": ("Hazard ratio", "the hazard ratio within a cluster"),
    "frailty_sd": ("Frailty SD", "the SD of the log hazard between {units}"),
    "icc": ("ICC", "the {adjusted}ICC{scale}"),
    "cv": ("CV", "the coefficient of variation of the true {mean} between {units}"),
    "sd": ("SD", "the {adjusted}SD"),
    "cac": ("CAC", "the cluster autocorrelation"),
    "iac": ("IAC", "the individual autocorrelation"),
    "decay": ("Decay", "the correlation's decay for each period"),
    "dropout": ("Dropout", "the share of {lost}"),
    "cluster_dropout": ("Cluster dropout", "the share of whole {units} that are lost"),
    "adherence": ("Adherence", "the share of people assigned to {treated} who get it"),
    "cluster_adherence": ("Cluster adherence", "the share of {units} assigned to {treated} that deliver it"),
    "contamination": ("Contamination", "the share of people assigned to {control} who get {treated}"),
}


def in_words(facts: Facts, separator: str = "; ") -> str:
    return separator.join(f"{subject} is {value}" for subject, value in facts.items())


def as_rows(facts: Facts) -> dict[str, str]:
    return {as_heading(subject): value for subject, value in facts.items()}


def _subject(name: str, model: Model, names: Names, **particulars: str) -> str:
    control, treated, *others = map(names, model.arm_names)
    return INPUTS[name][1].format(
        mean=mean_in_words(model),
        per=f" per {singular(names.person_time)}" if model.exposures and names.time_unit else "",
        units=names.units,
        control=control,
        treated="a treatment" if others else treated,
        contrast=contrast_in_words(model, name) if name in CONTRASTS else "",
        **particulars,
    )


def _value(value: object, names: Names, worded: Callable[..., str] = variable_in_words) -> str:
    """An input, which may be given by name or as a list. Each entry is `worded`."""
    if isinstance(value, Mapping):
        return listed(f"{_value(own, names, worded)} for {names(name)}" for name, own in value.items())
    if isinstance(value, tuple):
        return listed(map(worded, value))
    return worded(value)


def draws_in_words(draws: Array) -> str:
    """A true value, or the draws that stand for its design prior."""
    # A root search leaves noise where 0 was meant.
    if np.ptp(draws) <= 1e-10 * max(1, abs(draws[0])):
        return number(round(float(draws[0]), 9))
    low, median, high = map(number, percentiles(draws))
    return f"uncertain (median {median}, SD {rounded(draws.std(), 2)}, 95% between {low} and {high})"


def _inputs(model: Model, scenario: Stated, names: Names, without: Collection[str]) -> Facts:
    found = {}
    control = names(model.arm_names[0])
    icc_scale = scenario.icc_scale if isinstance(scenario, FromMeans) else "latent"
    if isinstance(scenario, FromCategories):
        found[f"the split among the categories (low to high) under {control}"] = _value(
            scenario.control, names, percent
        )
    if isinstance(scenario, FromSurvival):
        event = names.labels.get(model.outcome.name, "the event")
        shares = (f"{percent(share)} at {names.moment(number(at))}" for at, share in scenario.control.items())
        found[f"the share without {event} in a typical cluster under {control}"] = (
            f"{listed(shares)}, with a constant hazard in each interval, and the last one kept afterwards"
        )
    # An SD, and the ICC beside it, are of what the covariates leave unexplained.
    is_adjusted = "sd" in scenario.given and any(
        _value(each, names) != "0" for each in scenario.parameters.values()
    )
    scale = f" on the {icc_scale} scale" if icc_scale else ""
    for name, value in scenario.given.items():
        if name not in without:
            subject = _subject(name, model, names, scale=scale, adjusted="adjusted " if is_adjusted else "")
            is_within = isinstance(scenario, FromCategories) and name in BY_ARM
            found[f"{subject} within a cluster" if is_within else subject] = _value(value, names)
    return found


def _given(model: Model, scenario: Scenario, names: Names, without: Collection[str] = ()) -> Facts:
    """What the user gave, `without` the inputs and parameters of these names."""
    found = _inputs(model, scenario, names, without) if isinstance(scenario, Stated) else {}
    parameters = {name: _value(value, names) for name, value in scenario.parameters.items()}
    if isinstance(scenario, FromDraws):
        found["the design prior"] = f"a set of {len(scenario.frame):,} draws of the parameters"
        parameters = {name: draws_in_words(draws.to_numpy()) for name, draws in scenario.frame.items()}
    for name, text in parameters.items():
        if canonical(name) not in without:
            found[parameter_in_words(model, name, names)] = text
    return found


def _moved(model: Model, scenario: Moved, names: Names) -> Facts:
    """What was given and still holds, and the values that have taken the place of the rest."""
    count = 1 if scenario.fixed else PRIOR_DRAWS
    before, after = (each.draw(model, count, np.random.default_rng(0)) for each in (scenario.base, scenario))
    changed = (before != after).any(axis=0)
    terms = [term for term in model.formula.fixed if changed[term.columns].any()]
    stale = {canonical(name) for term in terms for name in (term.name, *term.labels)}
    found = _given(model, scenario.base, names, stale.union(BY_ARM))
    for term in terms:
        if not isinstance(scenario.base, Stated) or term.name in scenario.base.parameters:
            for label, draws in zip(term.labels, after[:, term.columns].T, strict=True):
                found[parameter_in_words(model, label, names)] = draws_in_words(draws)
    return found


def effect_in_words(truth: Truth, endpoint: str, names: Names) -> str:
    """The true estimand of each comparison, as it is shown."""
    shown = Effect(truth.plan.models[endpoint], names).shown(truth.of_endpoint(endpoint))
    texts = list(map(draws_in_words, shown.T))
    by_arm = dict(zip(truth.plan.columns.arms, texts, strict=True))
    return _value(by_arm, names, str) if len({*texts}) > 1 else texts[0]


def _endpoint(truth: Truth, endpoint: str, names: Names) -> Facts:
    model = truth.plan.models[endpoint]
    scenario = truth.parts[endpoint]
    if isinstance(scenario, FromFunction):
        function = getattr(scenario.generate, "func", scenario.generate)
        name = getattr(function, "__name__", type(function).__name__)
        found = {"the source of outcomes": f"the authors' function {name}, which may replace any covariate"}
    else:
        found = (
            _moved(model, scenario, names) if isinstance(scenario, Moved) else _given(model, scenario, names)
        )
    estimand = f"the {Effect(model, names).name}"
    if model.is_conditional and model.link_name != "identity":
        estimand += " within a cluster"
    effect = effect_in_words(truth, endpoint, names)
    if truth.conduct.dilutes:
        undiluted = replace(truth.scenario, conduct=Conduct()).against(truth.plan)
        full = effect_in_words(undiluted, endpoint, names)
        if found.get(estimand) == full:
            del found[estimand]
        return found | {
            f"{estimand} if everyone got their own arm": full,
            f"{estimand} by intention to treat": effect,
        }
    if any(estimand.startswith(subject) and value == effect for subject, value in found.items()):
        return found
    if estimand not in found:
        return found | {estimand: effect}
    # Other terms can make the estimand differ from the input of the same name.
    is_plain = len(model.formula.fixed) == 2 and not model.stated
    return found if is_plain else found | {"the estimand's true value": effect}


def _shared(truth: Truth, names: Names) -> Facts:
    """What belongs to no one endpoint."""
    found = {}
    scenario = truth.scenario
    plan = truth.plan
    if isinstance(scenario, Joint) and len(truth.parts) > 1:
        pairs = combinations(enumerate(map(names, scenario.order)), 2)
        named = {f"{one} with {other}": scenario.correlation[i, j] for (i, one), (j, other) in pairs}
        values = set(named.values())
        effects = "effects"
        if any(part.decays for part in truth.parts.values()):
            effects = "effects in each period"
        elif plan.layout.roles.cells:
            effects = "intercepts, with any other effects independent,"
        value = _value(named if len(values) > 1 else values.pop(), names)
        found[f"the correlation of the endpoints' cluster {effects}"] = value
    lost = "people who are lost"
    if plan.pooled_by and not plan.first.family.has_trials:
        lost = "the person-time that is lost"
    if calendar := plan.layout.calendar:
        lost = f"people who would be lost in {names.duration(number(calendar.follow_up))}"
    for name, given in truth.conduct.departures.items():
        found[_subject(name, plan.first, names, lost=lost)] = _value(given, names, percent)
    return found


def assumptions(truth: Truth, names: Names) -> Facts:
    own = {
        f"{subject} ({names(name)})" if len(truth.parts) > 1 else subject: value
        for name in truth.parts
        for subject, value in _endpoint(truth, name, names).items()
    }
    return own | _shared(truth, names)
