"""A trial, its decision rule and its results in sentences, for a protocol."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from platform import python_version

import numpy as np
from scipy import special

from ..boundaries import Rule, digits
from ..estimate import Estimate
from ..scenario import parameter_in_words
from ..trial import Marginal, Model, Plan
from .findings import Findings, participants

AVERAGES = {
    "bootstrap": "the trial's own clusters, with Bayesian bootstrap weights that the arms share",
    "bootstrap_per_arm": "the trial's own clusters, with separate Bayesian bootstrap weights for each arm",
    "model": "the fitted normal distribution of the cluster effects",
}


def layout_text(plan: Plan, clusters: int, units: str) -> str:
    layout, limit = plan.layout, "at most " if len(plan.looks) > 1 else ""
    sentences = [f"The trial has {limit}{clusters} {units}: {layout.allocation_in_words(clusters)}."]
    sentences += layout.sentences()
    total = participants(plan, clusters)
    if total != clusters:
        counted = "people" if layout.follows_people else "observations"
        sentences.append(f"With all {clusters} {units}, {total:,.0f} {counted} are expected.")
    return " ".join(sentences)


def _analysis(model: Model) -> str:
    claim = f"hypothesis H1 is that the {model.estimand} is {model.hypothesis}."
    form = f"{model.formula.outline.text}, with the {model.family_name} family and the {model.link_name} link"
    if callable(model.engine):
        return f"the data are simulated from the mixed model {form}. The {claim}"
    priors = (
        f"{p.of_sd if '|' in key else p} for {parameter_in_words(key)}" for key, p in model.priors.items()
    )
    text = f"the analysis is the Bayesian mixed model {form}. The priors are {'; '.join(priors)}."
    text += f" Predictors are not centred (in Bambi, center_predictors=False). The {claim}"
    if isinstance(model.estimand, Marginal):
        average = AVERAGES[model.estimand.average]
        text += f" It compares treatment with control by G-computation over {average}."
        if len(model.labels) > 2 and model.estimand.average != "model":
            text += " Each comparison takes the clusters of its two arms."
    return text


def analysis_texts(plan: Plan) -> list[str]:
    if plan.joint:
        return [f"For {name}, {_analysis(model)}" for name, model in plan.models.items()]
    return [f"T{_analysis(plan.first)[1:]}"]


def _bounds(logits: np.ndarray, names: Sequence[str], relation: str, every: bool) -> str:
    parts = (
        f"{relation} {digits(special.expit(logit))}" + (f" for {name}" if len(names) > 1 else "")
        for name, logit in zip(names, logits, strict=True)
        if not np.isnan(logit)
    )
    return (" and " if every else " or ").join(parts)


def rule_text(rule: Rule, counts: Sequence[int], units: str) -> str:
    """`counts` has the number of clusters at each look."""
    names, every, sentences = rule.columns.endpoints, rule.columns.rule == "all", []
    for look, count in enumerate(counts):
        success = _bounds(rule.success[look], names, "at least", every)
        futility = _bounds(rule.futility[look], names, "below", not every)
        verb = "succeeds" if look + 1 == len(counts) else "stops for success"
        actions = [f"{verb} if the posterior probability of H1 is {success}"] if success else []
        if futility:
            subject = "that probability" if success else "the posterior probability of H1"
            actions.append(f"stops for futility if {subject} is {futility}")
        subject = "each open arm" if len(rule.columns.arms) > 1 else "the trial"
        start = (
            f"After {count} {units}, {subject}"
            if len(counts) > 1
            else subject.replace("open ", "").capitalize()
        )
        sentences.append(f"{start} {', and '.join(actions) or 'does not stop'}.")
    if len(rule.columns.arms) > 1:
        sentences.insert(0, "One fit compares each arm with the control.")
        if rule.columns.reallocate:
            sentences.append(f"The {units} that a stopped arm would have had go to the open arms.")
        elif len(counts) > 1:
            sentences.append(f"A stopped arm's later {units} are not recruited, but count toward the looks.")
    if rule.columns.delay:
        sentences.append(f"Another {rule.columns.delay} {units} are recruited before a look is acted on.")
    return " ".join(sentences)


def scenario_texts(found: Findings) -> list[str]:
    texts = [f"The {found.success} is found under an alternative in which {found.alternative}."]
    if len(found.nulls) == 1:
        texts.append(f"The {found.error_name} is found under a null in which {found.nulls[0]}.")
    elif found.nulls:
        pairs = zip(found.nulls, found.type_i_errors, strict=True)
        each = " ".join(f"It is {error:.4f} when {null}." for null, error in pairs)
        texts.append(f"The {found.error_name} is the largest under {len(found.nulls)} nulls. {each}")
    return texts


def _tuning(found: Findings) -> str:
    text = ""
    if found.tuned:
        sureness = "with 95% confidence" if found.strict else "within Monte Carlo error"
        limit = f"a {found.error_name} of at most {found.alpha:g}, {sureness}"
        text = f" The rule for success was tuned by simulation{found.tuned_by} to {limit}."
    if found.nulls and not np.isnan(found.rule.futility).all():
        text += " Futility is not binding, so the type I error does not count on it."
    if found.nulls and len(found.plan.models) > 1 and found.plan.rule == "all":
        text += " The type I error is the largest of the endpoints' own."
    return text


def _results(found: Findings, fresh: Mapping[str, Estimate], units: str) -> str:
    unknown = found.unknown
    also = "" if unknown is None or unknown.name == "clusters" else f" and {unknown}"
    text = (
        f"With {found.clusters} {units}{also}, the {found.success}{found.claim} is {found.power}, "
        f"which {found.power_verdict}."
    )
    if unknown is not None:
        text += f" The {unknown.noun}'s 95% Monte Carlo interval is {unknown.range}."
    if found.type_i_error is not None:
        text += f" The {found.error_name} is {found.type_i_error}, which {found.error_verdict}."
    if found.claim:
        text += f" The chance of success is {found.by_arm}."
    if expected := found.characteristics.get("expected clusters"):
        text += f" Allowing for early stops, it uses {expected:.1f} {units} on average."
    if found.probability_of_h1 is not None:
        text += f" The design prior gives H1 a probability of {found.probability_of_h1:.3f}."
    missed = {name: rate for name, rate in fresh.items() if found.misses_again(name, rate)}
    for name, rate in missed.items():
        subject = found.success if name == "power" else found.error_name
        text += f" A second simulation gave {rate} for the {subject}."
    if found.misses_power or found.misses_alpha or missed:
        return f"{text} THIS MISSES A TARGET by more than Monte Carlo error."
    text += " No target is missed by more than Monte Carlo error"
    return f"{text}, here or in a second simulation." if fresh else f"{text}."


def _method(found: Findings, units: str) -> str:
    unknown = found.unknown
    each = " under each scenario" if found.nulls else ""
    rates = f"The rates come from {found.reps:,} simulated trials of this design{each}"
    if unknown is None:
        apart = ", other than those that tuned the rule" if found.tuned else ""
        return f"{rates}{apart}, with seed {found.seed}."
    method = "the method of Hagar and Golchi (2026, doi:10.1002/sim.70488)"
    if unknown.name != "clusters":
        method = f"an extension of {method}"
    return (
        f"The {unknown.noun} was found by {'direct simulation' if unknown.direct else method}, from "
        f"{found.reps:,} simulated trials each at {unknown.at(*unknown.simulated, units=units)}. "
        f"{rates}, which had no part in choosing it, with seed {found.seed}."
    )


def paragraphs(
    found: Findings, fresh: Mapping[str, Estimate], units: str, scenarios: Sequence[str] = ()
) -> list[str]:
    """`fresh` has a confirmation's "power" and "type I error", if there was one."""
    plan = found.plan
    versions = ", ".join(f"{name} {version(name)}" for name in ("clusterssd", "bambi", "numpy", "scipy"))
    texts = [
        layout_text(plan, found.clusters, units),
        *analysis_texts(plan),
        *scenarios,
        *([found.unmodelled] if found.unmodelled else []),
        rule_text(found.rule, plan.clusters_at_looks(found.clusters), units) + _tuning(found),
        _results(found, fresh, units),
        f"{_method(found, units)} Software: Python {python_version()}, {versions}.",
    ]
    if found.reps < 10_000:
        texts.append(f"This is a draft from {found.reps:,} repetitions: 10,000 are needed for a protocol.")
    return texts
