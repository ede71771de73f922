"""What a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._common.words import listed, rounded
from ..boundaries import Rule, Threshold
from ..estimate import Estimate
from ..trial import Plan

#: Two simulated rates differ if they are this many standard errors of their difference apart.
NOTICEABLE = 2.5


def falls_short(rate: Estimate, target: float) -> bool:
    """Whether a rate is below its target by more than Monte Carlo error."""
    return rate.interval[1] < target


def exceeds(rate: Estimate, limit: float) -> bool:
    """Whether a rate is above its limit by more than Monte Carlo error."""
    return rate.interval[0] > limit


@dataclass(frozen=True)
class Unknown:
    """What was sought, by the name of the design's attribute, and what was found."""

    name: str
    #: Such as "count" or "cluster-period size".
    noun: str
    value: float
    interval: tuple[float, float]
    #: Where a tuned threshold was tuned.
    tuned_at: float
    #: The values whose runs led to the answer, and whether they did so without lines.
    simulated: tuple[float, ...]
    direct: bool

    def number(self, value: float) -> str:
        if not np.isfinite(value):
            return "unbounded"
        if self.name != "effect":
            return f"{value:.0f}"
        # A ratio near 1, or a difference near a large margin, needs more digits to show its interval.
        spread = np.ptp(self.interval) / max(abs(self.value), 1e-300)
        return rounded(value, int(np.clip(2 - np.log10(np.clip(spread, 1e-9, 1)), 4, 8)))

    def at(self, *values: float, units: str = "clusters") -> str:
        """Some values in words, to follow "at"."""
        numbers = listed(map(self.number, values))
        if self.name == "clusters":
            return f"{numbers} {units}"
        if self.noun == "number of visits":
            return f"{numbers} visits"
        return f"{'an' if self.name == 'effect' else 'a'} {self.noun} of {numbers}"

    @property
    def range(self) -> str:
        return " to ".join(map(self.number, self.interval))

    def __str__(self) -> str:
        return self.at(self.value)


@dataclass(frozen=True, kw_only=True)
class Findings:
    plan: Plan
    #: In words.
    alternative: str
    nulls: list[str]
    #: By scenario and endpoint, each quantity and its value.
    assumptions: Mapping[str, Mapping[str, Mapping[str, str]]]
    #: The alternative's true effect in each arm and endpoint, in words.
    effects: str
    #: The expected "people", "visits" and "person-time" that apply, before and after the losses.
    recruited: Mapping[str, float]
    analysed: Mapping[str, float]
    #: For a time to an event, the expected "events", "people" and "date" at each look.
    follow_up: Mapping[str, tuple[float, ...]]
    #: By coefficient, its prior's information over that of the trial's data.
    prior_shares: Mapping[str, float]
    #: What the scenarios hold and the analysis model does not, in a sentence.
    unmodelled: str
    target: float
    alpha: float
    clusters: int
    #: None for a design that was given.
    unknown: Unknown | None
    #: The rule's quantities under the alternative.
    characteristics: dict[str, float]
    threshold: Threshold
    rule: Rule
    #: Whether the threshold was tuned, with 95% confidence, and then rounded coarsely.
    tuned: bool
    strict: bool
    rounded: bool
    #: With looks, how the error is shared among them, to follow "tuned".
    tuned_by: str
    power: Estimate
    probability_of_h1: Estimate | None
    #: For each null.
    type_i_errors: tuple[Estimate, ...]
    reps: int
    engine: str
    seed: int
    notes: tuple[str, ...]

    @property
    def type_i_error(self) -> Estimate | None:
        return max(self.type_i_errors, default=None)

    @property
    def answer(self) -> str:
        """A size or an effect that was found."""
        assert self.unknown is not None
        if self.unknown.name == "effect":
            if len(self.plan.comparisons) == 1 and self.probability_of_h1 is None:
                return str(self.unknown)
            return f"an effect that is {self.effects}"
        layout = self.plan.layout
        if "people" not in self.recruited or self.plan.first.family.has_trials:
            each = amounts_in_words({noun: total / self.clusters for noun, total in self.recruited.items()})
            return (
                f"{each} in each cluster (a {layout.size_name} of {self.unknown.value:.0f}, which counts "
                "rows)"
            )
        if layout.size_name == "cluster size":
            return str(self.unknown)
        return f"{self.unknown.value:.0f} {layout.size_unit}"

    @property
    def verb(self) -> str:
        """What the trial does with the `answer`. Under equivalence, a smaller effect is better."""
        is_effect = self.unknown is not None and self.unknown.name == "effect"
        return (
            "tolerates"
            if is_effect and len(self.plan.columns.two_sided) == len(self.plan.models)
            else "needs"
        )

    @property
    def error_name(self) -> str:
        return "familywise type I error" if len(self.plan.columns.arms) > 1 else "type I error"

    @property
    def claim(self) -> str:
        """What power is for, to follow that word."""
        noun = self.plan.columns.noun
        claim = {"any": f"any {noun}", "all": f"all {noun}s"}.get(
            self.rule.claim, f"{noun} {self.rule.claim}"
        )
        return f" for {claim}" if len(self.plan.columns.arms) > 1 else ""

    @property
    def by_arm(self) -> str:
        noun = self.plan.columns.noun
        arms = {f"any {noun}": "any arm", f"all {noun}s": "all arms"}
        arms |= {arm: f"{arm}: success" for arm in self.plan.columns.arms}
        return ", ".join(f"{self.characteristics[key]:.3f} for {name}" for name, key in arms.items())

    @property
    def success(self) -> str:
        return "power" if self.probability_of_h1 is None else "assurance"

    @property
    def misses_power(self) -> bool:
        return falls_short(self.power, self.target)

    @property
    def misses_alpha(self) -> bool:
        return self.type_i_error is not None and exceeds(self.type_i_error, self.alpha)

    @property
    def power_verdict(self) -> str:
        """How the power stands to its target, to follow its name."""
        target = f"the target of {self.target:g}"
        if self.misses_power:
            return f"falls short of {target}"
        return f"meets {target}" if self.power >= self.target else f"is within Monte Carlo error of {target}"

    @property
    def error_verdict(self) -> str:
        """How the type I error stands to alpha, to follow its name."""
        limit = f"the one-sided limit of {self.alpha:g}"
        if self.misses_alpha:
            return f"exceeds {limit}"
        above = self.type_i_error is not None and self.type_i_error > self.alpha
        return f"is within Monte Carlo error of {limit}" if above else f"meets {limit}"

    def misses_again(self, name: str, fresh: Estimate) -> bool:
        """Whether a confirmation's "power" or "type I error" noticeably misses its target."""
        if name == "power":
            return bool(self.target - fresh.value > NOTICEABLE * np.hypot(fresh.se, self.power.se))
        return bool(
            fresh.value - self.alpha > NOTICEABLE * np.hypot(fresh.se, (self.type_i_error or fresh).se)
        )


def amounts_in_words(totals: Mapping[str, float]) -> str:
    """Such as "120 people and 480 measurements"."""
    nouns = {"person-time": "units of person-time", "visits": "measurements"}
    return listed(
        f"{rounded(total) if total < 10 else format(total, ',.0f')} {nouns.get(noun, noun)}"
        for noun, total in totals.items()
    )


def participants(plan: Plan, clusters: int) -> float:
    """Where a row totals the person-time of an unknown number of people, it counts as one."""
    return plan.totals(clusters).get("people", plan.layout.participants(clusters))
