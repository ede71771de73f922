"""A trial, its decision rule and its results in sentences, for a protocol."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from platform import python_version

import numpy as np
from scipy import special

from .._common import Array, Names
from .._common.words import capitalized, joined, listed, number, percent
from ..boundaries import Boundaries, Columns, Rule, digits, entry_text
from ..trial import Model
from . import model_words
from .answer import answer_of
from .scenario_words import Facts, in_words
from .wording import Wording

#: Fewer repetitions than this make a draft.
PROTOCOL_REPS = 10_000
PROBABILITY = "the posterior probability of H1"
SHAPES = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"}


def sentences(facts: Facts) -> str:
    return " ".join(capitalized(f"{subject} is {value}.") for subject, value in facts.items())


def _by_endpoint(words: Wording, write: Callable[[Model, Names], list[str]]) -> list[str]:
    """`write` gives paragraphs that name the outcome, but not its endpoint."""
    names = words.names
    return [
        f"For {names(name)}: {text}"
        if words.plan.joint and names(name) != names(model.outcome.name)
        else text
        for name, model in words.plan.models.items()
        for text in write(model, names)
    ]


def _after_a_stop(columns: Columns, units: str) -> str:
    """With several comparisons and looks, what becomes of an arm that stops."""
    if not columns.arms_stop_apart:
        return f"The {units} keep to their sequences until every {columns.noun} has stopped."
    if columns.reallocate:
        return f"The {units} that a stopped arm would have had go to the open arms."
    if columns.timing:
        return f"A stopped arm's {units} give no further data."
    return f"A stopped arm's later {units} are not recruited, but count toward the looks."


def bounds_texts(rule: Rule, names: Names) -> tuple[list[str], list[str]]:
    """For each look its thresholds for success, and then for each those for futility."""
    endpoints = rule.columns.endpoints

    def text(logits: Array, needs_all: bool) -> str:
        return (" and " if needs_all else " or ").join(
            digits(special.expit(logit)) + (f" for {names(name)}" if endpoints[1:] else "")
            for name, logit in zip(endpoints, logits, strict=True)
            if not np.isnan(logit)
        )

    needs_all = rule.columns.rule == "all"
    return [text(row, needs_all) for row in rule.success], [text(row, not needs_all) for row in rule.futility]


def rule_text(rule: Rule, looks: Sequence[str], names: Names) -> str:
    """`looks` says what each one comes after."""
    columns = rule.columns
    subject = (
        f"each {'open ' if columns.has_looks else ''}{columns.noun}" if columns.has_arms else "the trial"
    )
    texts = []
    for look, (after, success, futility) in enumerate(zip(looks, *bounds_texts(rule, names), strict=True), 1):
        verb = "stops for success" if look < len(looks) else "succeeds"
        actions = [f"{verb} if {PROBABILITY} is at least {success}"] if success else []
        if futility:
            actions.append(f"stops for futility if {'it' if success else PROBABILITY} is below {futility}")
        when = f"after {after}, " if look < len(looks) else "at the final analysis, "
        texts.append(capitalized(f"{when}{subject} {', and '.join(actions) or 'does not stop'}."))
    if columns.has_arms and columns.has_looks:
        texts.append(_after_a_stop(columns, names.units))
    if columns.delay:
        texts.append(f"Another {columns.delay} {names.units} are recruited before a look is acted on.")
    if columns.measured:
        # Rounded as the table of looks has them.
        shares = listed(percent(round(share, 2)) for share in columns.measured)
        texts.append(f"The looks have {shares} of the information.")
    return " ".join(texts)


def decision_text(words: Wording) -> str:
    return rule_text(words.found.rule, words.plan.looks.in_words(words.clusters, words.names), words.names)


def scenario_text(facts: Facts, words: Wording) -> str:
    """Another scenario that states the same quantities as the alternative needs only those that differ."""
    alternative = words.scenarios["alternative"]
    changes = {subject: value for subject, value in facts.items() if value != alternative.get(subject)}
    if changes and facts.keys() >= alternative.keys():
        return f"all is as in the alternative, except that {in_words(changes, ', and ')}."
    return f"{in_words(facts)}."


def scenario_texts(words: Wording) -> dict[str, str]:
    """By name."""
    texts = {name: scenario_text(facts, words) for name, facts in words.scenarios.items()}
    _, *nulls = texts
    if nulls[1:]:
        for name, error in zip(nulls, words.found.type_i_errors, strict=True):
            texts[name] += f" Its type I error is {error:.4f}."
    return texts


def tuning_text(words: Wording) -> str:
    """How the rule was chosen, and how its error is counted."""
    found = words.found
    tuner = words.question.tuner
    text = "The rule for success was fixed, and not tuned by simulation."
    if words.question.tunes:
        text = "The rule for success was tuned by simulation"
        if tuner.spending is not None:
            text += f", with {SHAPES.get(str(tuner.spending), 'its own')} error spending,"
        elif words.has_looks:
            text += f", in the {SHAPES[tuner.shape or 'obrien-fleming']} shape,"
        sureness = "with 95% confidence" if tuner.strict else "within Monte Carlo error"
        text += f" to a {words.error_name} of at most {tuner.alpha:g}, {sureness}."
    if isinstance(found.threshold, Boundaries) and found.threshold.predictive:
        # Nothing is left to predict at the last look, so it has no bound.
        chances = [entry_text(entry) for entry in (found.threshold.futility or ())[:-1] if entry]
        if chances:
            text += f" Each bound for futility stands for a predictive chance of success: {listed(chances)}."
    if not found.nulls:
        return text
    if not np.isnan(found.rule.futility).all():
        text += " Futility is not binding: the type I error is found as if no trial stopped for it."
    if words.has_arms:
        text += " One fit gives all the comparisons. The error per comparison is the largest among them."
    if found.rates.alone and words.plan.rule == "all":
        text += " The type I error is found for each endpoint alone, and the largest is given."
    if found.nulls[1:]:
        text += " Of the errors under the several nulls, the largest is given."
    return text


def finding(words: Wording) -> str:
    sought = words.found.sought
    if sought is None:
        return f"The design has {words.count}."
    subject = "The trial" if sought.name == "clusters" else f"With {words.count}, the trial"
    # Under equivalence, a smaller effect is better.
    tolerates = sought.name == "effect" and words.columns.two_sided == words.columns.endpoints
    return (
        f"{subject} {'tolerates' if tolerates else 'needs'} {answer_of(words, sought).text} for "
        f"{100 * words.question.power:g}% {words.success}{words.claim}."
    )


def _verdict(words: Wording) -> str:
    if words.found.missed or words.missed_again:
        return "THIS MISSES A TARGET by more than Monte Carlo error."
    where = ", here or in a second simulation" if words.fresh else ""
    return f"No target is missed by more than Monte Carlo error{where}."


def method_text(words: Wording) -> str:
    found = words.found
    sought = found.sought
    trials = f"{found.runs.reps:,} simulated trials"
    text = f"The rates come from {trials} of this design under each scenario, with seed {found.runs.seed}."
    if sought is None:
        return f"{text} Separate simulations tuned the rule." if words.question.tunes else text
    method = "the method of Hagar and Golchi (2026, doi:10.1002/sim.70488)"
    if sought.name != "clusters":
        method = f"an extension of {method}"
    answer = answer_of(words, sought)
    text += (
        f" The {answer.noun} was found by {'direct simulation' if sought.direct else method}, from another "
        f"{trials} for each of these values: {listed(map(number, answer.shown(sought.simulated)))}."
    )
    if words.question.tunes:
        where = "" if sought.name == "effect" else f" at the value {sought.tuned_at:,.0f}"
        effect = "takes its rounded threshold as given" if words.question.rounded else "allows for this step"
        text += f" Separate simulations{where} tuned the rule, and the answer's interval {effect}."
    return text


def draft_text(words: Wording) -> str:
    reps = words.found.runs.reps
    if reps >= PROTOCOL_REPS:
        return ""
    caution = " With fewer, the tuned rule is more cautious." if words.question.tuner.strict else ""
    return f"This is a draft from {reps:,} repetitions: {PROTOCOL_REPS:,} are needed for a protocol.{caution}"


def paragraphs(words: Wording, scenarios: Sequence[str] = ()) -> list[str]:
    texts = [
        joined(
            f"This is {words.design}. It has {words.count}: {words.allocation}.",
            *words.layout,
            words.plan.layout.caution(words.clusters),
            sentences(words.sizes),
        ),
        *_by_endpoint(words, model_words.methods),
        *scenarios,
        words.unmodelled,
        joined(decision_text(words), tuning_text(words)),
        joined(finding(words), sentences(words.rates), _verdict(words)),
        words.found.alternative.caution,
        joined(method_text(words), draft_text(words)),
    ]
    return [capitalized(text) for text in texts if text]


def computation_texts(words: Wording) -> list[str]:
    """What only a programmer needs."""
    software = f"Software: Python {python_version()}, {versions('bambi')}."
    return [*_by_endpoint(words, lambda model, names: [model_words.computation_text(model, names)]), software]


def versions(*samplers: str) -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("clusterssd", *samplers, "numpy", "scipy"))
