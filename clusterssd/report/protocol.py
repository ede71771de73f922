"""A trial, its decision rule and its results in sentences, for a protocol."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from platform import python_version

import numpy as np
from scipy import special

from .._common.words import capitalized, listed, number
from ..boundaries import Rule, digits
from ..estimate import Estimate
from ..trial import Plan, looks_in_words
from . import model_words
from .findings import Findings, amounts_in_words

#: Fewer repetitions than this make a draft.
PROTOCOL_REPS = 10_000


def layout_text(found: Findings, units: str) -> str:
    plan = found.plan
    limit = "at most " if len(plan.looks) > 1 and not plan.timed else ""
    allocation = plan.layout.allocation_in_words(found.clusters)
    sentences = [f"The trial has {limit}{found.clusters} {units}: {allocation}.", *plan.layout.sentences()]
    start = "If it runs to its end, it" if len(plan.looks) > 1 else "It"
    sentences.append(f"{start} is expected to recruit {amounts_in_words(found.recruited)}.")
    if found.analysed != found.recruited:
        sentences.append(f"After the losses, {amounts_in_words(found.analysed)} are expected to be analysed.")
    if found.follow_up:
        sentences.append(f"Under the alternative, {found.follow_up['events'][-1]:,.0f} events are expected.")
    return " ".join(sentences)


def _for_endpoint(plan: Plan, name: str, text: str) -> str:
    return f"For {name}: {text}" if plan.joint else text


def analysis_texts(plan: Plan, units: str) -> list[str]:
    texts = []
    for name, model in plan.models.items():
        parts = (
            model_words.model_text(model),
            model_words.categories_text(model),
            model_words.implied_prior_text(model),
        )
        texts += [
            _for_endpoint(plan, name, text)
            for text in (model_words.estimand_text(model, units), " ".join(filter(None, parts)))
        ]
    return texts


def bounds_text(logits: np.ndarray, names: Sequence[str], relation: str, *, every: bool) -> str:
    parts = (
        f"{relation} {digits(special.expit(logit))}".strip() + (f" for {name}" if len(names) > 1 else "")
        for name, logit in zip(names, logits, strict=True)
        if not np.isnan(logit)
    )
    return (" and " if every else " or ").join(parts)


def rule_text(rule: Rule, looks: Sequence[str], units: str) -> str:
    """`looks` says what each one comes after."""
    columns = rule.columns
    every = columns.rule == "all"
    several = len(columns.arms) > 1
    sentences = []
    for look, after in enumerate(looks):
        success = bounds_text(rule.success[look], columns.endpoints, "at least", every=every)
        futility = bounds_text(rule.futility[look], columns.endpoints, "below", every=not every)
        verb = "succeeds" if look + 1 == len(looks) else "stops for success"
        actions = [f"{verb} if the posterior probability of H1 is {success}"] if success else []
        if futility:
            subject = "that probability" if success else "the posterior probability of H1"
            actions.append(f"stops for futility if {subject} is {futility}")
        start = f"Each {columns.noun}" if several else "The trial"
        if len(looks) > 1:
            start = f"After {after}, " + (f"each open {columns.noun}" if several else "the trial")
        sentences.append(f"{start} {', and '.join(actions) or 'does not stop'}.")
    if several:
        sentences.insert(0, "One fit gives all the comparisons.")
        if columns.reallocate:
            sentences.append(f"The {units} that a stopped arm would have had go to the open arms.")
        elif columns.timing:
            sentences.append(f"A stopped arm's {units} give no further data.")
        elif len(looks) > 1:
            sentences.append(f"A stopped arm's later {units} are not recruited, but count toward the looks.")
    if columns.delay:
        sentences.append(f"Another {columns.delay} {units} are recruited before a look is acted on.")
    if columns.measured:
        shares = listed(f"{100 * share:.0f}%" for share in columns.measured)
        sentences.append(f"The looks have {shares} of the information.")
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


def expected_text(found: Findings, units: str) -> str:
    """What a trial with looks uses on average."""
    plan = found.plan
    expected = {
        name.removeprefix("expected "): value
        for name, value in found.characteristics.items()
        if name.startswith("expected ")
    }
    if not plan.timed:
        return f"{expected['clusters']:.1f} {units}"
    text = amounts_in_words(
        {noun: total for noun, total in expected.items() if noun not in ("clusters", "length")}
    )
    if plan.looks_by == "periods":
        return (
            f"{text}, over {expected['length']:.1f} "
            f"{'periods' if plan.periods.name == 'period' else 'visits'}"
        )
    if plan.layout.calendar and "length" in expected:
        return f"{text}, over a time of {number(float(format(expected['length'], '.3g')))}"
    return text


def _results(found: Findings, fresh: Mapping[str, Estimate], units: str) -> str:
    unknown = found.unknown
    also = "" if unknown is None or unknown.name == "clusters" else f" and {found.answer}"
    text = (
        f"With {found.clusters} {units}{also}, the {found.success}{found.claim} is {found.power}, "
        f"which {found.power_verdict}."
    )
    if unknown is not None:
        text += f" The 95% Monte Carlo interval of the {unknown.noun} is {unknown.range}."
    if found.type_i_error is None:
        text += " The type I error was not simulated."
    else:
        text += f" The {found.error_name} is {found.type_i_error}, which {found.error_verdict}."
    if found.claim:
        text += f" The chance of success is {found.by_arm}."
    if len(found.plan.looks) > 1:
        text += f" Allowing for early stops, it uses {expected_text(found, units)} on average."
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
    texts = [
        layout_text(found, units),
        *analysis_texts(plan, units),
        *scenarios,
        *([found.unmodelled] if found.unmodelled else []),
        rule_text(found.rule, looks_in_words(plan, found.clusters, units), units) + _tuning(found),
        _results(found, fresh, units),
        _method(found, units),
    ]
    if found.reps < PROTOCOL_REPS:
        texts.append(
            f"This is a draft from {found.reps:,} repetitions: {PROTOCOL_REPS:,} are needed for a protocol."
        )
    return list(map(capitalized, texts))


def computation_texts(found: Findings, units: str) -> list[str]:
    """What only a programmer needs."""
    plan = found.plan
    versions = ", ".join(f"{name} {version(name)}" for name in ("clusterssd", "bambi", "numpy", "scipy"))
    models = [
        _for_endpoint(plan, name, model_words.computation_text(model, units))
        for name, model in plan.models.items()
    ]
    return [*models, f"Software: Python {python_version()}, {versions}."]
