"""What a search found, in words."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._common.words import listed, number, rounded, with_article
from ..evaluation import Sought
from .effect_words import Effect
from .layout_words import size_words
from .scenario_words import effect_in_words
from .wording import Wording

Scale = Callable[..., Array]


class Answer(NamedTuple):
    #: What was sought, to follow "the".
    noun: str
    #: What was found, with its interval, to follow "needs".
    text: str
    #: Puts values of what was sought on the scale of the `noun`.
    shown: Scale = np.asarray


def with_interval(sought: Sought, shown: Scale = np.asarray) -> tuple[str, str]:
    """The answer, and its interval."""
    values = shown([sought.value, *sought.interval])
    # A ratio near 1, or a difference near a large margin, needs more digits to show its interval.
    digits = int(2 - np.log10(np.clip(np.ptp(values) / max(abs(values[0]), 1e-300), 1e-6, 1e-2)))
    value, low, high = (rounded(each, digits) if sought.name == "effect" else number(each) for each in values)
    if low == high:
        return value, "which Monte Carlo error does not move"
    ends = f"{low} to {high}"
    if np.isinf(sought.interval).any():
        ends = f"{low} or more" if np.isfinite(sought.interval[0]) else f"{high} or less"
    return value, f"95% Monte Carlo interval {ends}"


def _effect(words: Wording, sought: Sought) -> Answer:
    plan = words.plan
    names = words.names
    truth = words.found.truth
    lead = plan.estimands[sought.lead]
    effect = Effect(lead.model, names)
    population = " by intention to treat" if truth.uptake else ""
    whose = f" for {names(lead.name)}" if words.has_arms else ""
    whose += f" on {names(plan.endpoint_of(sought.lead))}" if plan.joint else ""
    value, interval = with_interval(sought, effect.shown)
    noun = effect.name + population + whose
    is_fixed = truth.scenario.fixed
    if is_fixed and not whose:
        return Answer(noun, f"{with_article(noun)} of {value} ({interval})", effect.shown)
    moved = listed(
        f"{with_article(Effect(model, names).name)}{population} {'of' if is_fixed else 'that is'} "
        f"{effect_in_words(truth, name, names)}{f' on {names(name)}' if plan.joint else ''}"
        for name, model in plan.models.items()
    )
    return Answer(noun, f"{moved} ({interval}{'' if is_fixed else ' for the median'}{whose})", effect.shown)


def answer_of(words: Wording, sought: Sought) -> Answer:
    if sought.name == "effect":
        return _effect(words, sought)
    value, interval = with_interval(sought)
    if sought.name == "clusters":
        return Answer(f"number of {words.units}", f"{value} {words.units} ({interval})")
    noun, text = size_words(words.plan.layout)
    if words.question.plan.pooled_by:
        each = words.amounts({name: total / words.clusters for name, total in words.found.recruited.items()})
        return Answer(noun, f"{each} in each cluster (a {noun} of {value} rows, {interval})")
    return Answer(noun, f"{text.format(value)} ({interval})")
