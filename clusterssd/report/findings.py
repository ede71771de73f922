"""What a report is made from."""

from dataclasses import dataclass

import numpy as np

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
    value: float
    interval: tuple[float, float]
    #: Where a tuned threshold was tuned.
    tuned_at: float
    #: The values whose runs led to the answer, and whether they did so without lines.
    simulated: tuple[float, ...]
    direct: bool

    @property
    def noun(self) -> str:
        return {"clusters": "count", "cluster_size": "cluster size", "effect": "effect"}[self.name]

    def number(self, value: float) -> str:
        if not np.isfinite(value):
            return "unbounded"
        return f"{value:.4g}" if self.name == "effect" else f"{value:.0f}"

    def at(self, *values: float, units: str = "clusters") -> str:
        """Some values in words, to follow "at"."""
        *others, last = map(self.number, values)
        listed = f"{', '.join(others)} and {last}" if others else last
        if self.name == "clusters":
            return f"{listed} {units}"
        return (
            f"{self.noun}s of {listed}"
            if others
            else f"{'an' if self.name == 'effect' else 'a'} {self.noun} of {listed}"
        )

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
    def error_name(self) -> str:
        return "familywise type I error" if len(self.plan.columns.arms) > 1 else "type I error"

    @property
    def claim(self) -> str:
        """What power is for, to follow that word."""
        claim = {"any": "any arm", "all": "all arms"}.get(self.rule.claim, f"arm {self.rule.claim}")
        return f" for {claim}" if len(self.plan.columns.arms) > 1 else ""

    @property
    def by_arm(self) -> str:
        arms = {"any arm": "any arm", "all arms": "all arms"} | {
            arm: f"{arm}: success" for arm in self.plan.columns.arms
        }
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


def participants(plan: Plan, clusters: int) -> float:
    # A binomial row stands for several people, unless the rows are one person's visits.
    model = plan.first
    trials = 1 if plan.layout.follows_people else model.population_arms[0].trials @ model.shares
    return float(plan.layout.participants(clusters) * trials)
