"""What is asked of a design, checked against H1 before anything is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common import Array, arguments, warn
from ..boundaries import Columns, Rule, Threshold, Tuner
from ..estimate import Estimate, from_count
from ..layouts.allocation import CLAIMS
from ..scenario import Scenario
from ..simulation import Runs, Setting, Simulation
from ..trial import Marginal, Plan

#: A null within this share of the alternative's distance from the margin is on the boundary.
BOUNDARY = 0.01
#: A coarsely rounded threshold is a choice that the protocol fixes. One this fine is an estimate.
FINE_DECIMALS = 4


@dataclass(frozen=True)
class Null:
    scenario: Scenario
    #: By draw and comparison.
    truths: Array
    #: For each comparison, whether its H1 is false.
    at_risk: Array
    on_boundary: bool


def depths_in_h1(plan: Plan, truths: Array) -> Array:
    """How far inside H1 each truth is. Rounding error does not move a truth off its margin."""
    pairs = zip(plan.estimands, truths.T, strict=True)
    depths = np.column_stack([model.hypothesis.depth(truth) for model, truth in pairs])
    return np.where(np.abs(depths) <= 1e-6 * np.abs(truths) + 1e-12, 0, depths)


def _statement(plan: Plan, truths: Array, index: int, place: str) -> str:
    """One comparison's truth, and its `place` as regards H1."""
    own = plan.estimands[index]
    where = f" for {plan.endpoint_of(index)!r}" if len(plan.models) > 1 else ""
    if arm := plan.columns.arms[index // len(plan.models)]:
        where += f" in {plan.columns.noun} {arm!r}"
    kind = "true" if len(truths) == 1 else "median"
    value = np.round(np.median(truths[:, index]), 10)
    return f"a {kind} {own} of {value:.4g}{where}, {place} H1 ({own.hypothesis})"


def _why_inside(plan: Plan, null: Scenario) -> str:
    if null.conduct.dilutes:
        return (
            f" Its {null.conduct} dilutes the effect, and the estimand is by intention to treat. To see how "
            "often that leads to a claim, give this scenario to `Design.compare`."
        )
    for model in plan.models.values():
        for name, first in model.start.items():
            if isinstance(model.estimand, Marginal) and name not in (model.estimand.at or {}):
                return (
                    f" `from_means` states the means at {name} {first}, but the estimand averages over every "
                    f"{name}. With `Marginal(at={{{name!r}: {first!r}}})` the two agree."
                )
    return ""


@dataclass(eq=False, repr=False)
class Question:
    """The trial, its scenarios and the targets. The rule is a fixed `threshold`, or else the `tuner`'s."""

    plan: Plan
    alternative: Scenario
    null_scenarios: Sequence[Scenario]
    power: float
    tuner: Tuner
    threshold: Threshold | None
    runs: Runs

    def __post_init__(self) -> None:
        plan = self.plan
        tuner = self.tuner
        models = plan.models.values()
        self.tunes = self.threshold is None
        #: Whether some outcome is a whole number, so that a trial may have few events.
        self.discrete = any(not model.family.is_continuous for model in models)
        #: Whether a tuned threshold is rounded so coarsely that its own error no longer counts.
        self.rounded = tuner.decimals is not None and tuner.decimals < FINE_DECIMALS
        threshold = 1 - tuner.alpha if self.threshold is None else self.threshold
        #: The fixed rule or, until one is tuned, the large-sample one.
        self.first_rule = Rule.read(plan.columns, threshold, tuner.claim, tuner.familywise)
        #: The comparisons whose endpoint has a threshold for success, and those in the claim.
        self.needed = np.tile(~np.isnan(self.first_rule.success).all(axis=0), len(plan.columns.arms))
        self.claimed = self.needed & self.arms_in(tuner.claim).repeat(len(models))
        self.truth = self.alternative.against(plan)
        self.truths = self.truth.by_comparison
        depths = depths_in_h1(plan, self.truths)
        # An arm that does not work in the alternative either takes its scale from the others.
        by_arm = np.median(np.abs(depths), axis=0).reshape(-1, len(models))
        #: For each comparison, how far from its margin a truth is still on the boundary.
        self._tolerance = BOUNDARY * np.tile(by_arm.max(axis=0), len(by_arm))
        self._resized: dict[int | None, Plan] = {}
        self.nulls = list(map(self._read_null, self.null_scenarios))
        self.probability_of_h1 = self._check_alternative(depths)
        self._check_nulls()
        if self.tunes:
            for arms in tuner.arm_families:
                self._check_tunable(arms)
            tuner.check_reps(self.runs.reps)

    def check_size(self, name: str, value: object) -> int:
        least, most = self.plan.layout.size_limits
        return arguments.whole(name, value, least=least, most=most)

    def setting(self, clusters: int, size: int | None = None) -> Setting:
        """Under the alternative. Without a `size`, the layout is as the user gave it."""
        if size and size not in self._resized:
            self._resized[size] = self.plan.resized(size)
        return Setting(self._resized.get(size, self.plan), clusters, self.alternative, size)

    def null_runs(
        self, setting: Setting, name: str, stream: str = "", reps: int | None = None
    ) -> list[Simulation]:
        """A simulation of each null, as `Runs.one` makes it."""
        return [self.runs.one(setting.under(null), name, stream, reps) for null in self.null_scenarios]

    def rule(self, columns: Columns, nulls: Sequence[Array] = (), alpha: float | None = None) -> Rule:
        """The user's, or one that is tuned on the logits of each null in order. Further runs may follow.

        `columns` has the information at each look, on which shapes and predictive futility depend.
        """
        tuner = self.tuner
        if self.threshold is not None:
            return Rule.read(columns, self.threshold, tuner.claim, tuner.familywise)
        if alpha or columns.timing:
            tuner = replace(tuner, columns=columns, alpha=alpha or tuner.alpha)
        return tuner.rule(nulls, [null.at_risk for null in self.nulls] * (len(nulls) // len(self.nulls)))

    def rule_from(self, runs: Sequence[Simulation], alpha: float | None = None) -> Rule:
        """As `rule`, from runs of the nulls. A fixed threshold takes only the information from its run."""
        return self.rule(runs[0].columns, [run.logits for run in runs], alpha)

    def stated(self, rule: Rule) -> Threshold:
        """The rule as a user states it. One that no trial could meet, or below futility, is refused."""
        if self.threshold is not None:
            return self.threshold
        threshold = self.tuner.threshold(rule)
        Rule.read(rule.columns, threshold)
        return threshold

    def arms_in(self, claim: str) -> Array:
        """For each arm, whether it has a part in a claim."""
        return np.array([claim in (arm, *CLAIMS) for arm in self.plan.columns.arms])

    def works(self, inside: Array) -> Array:
        """For each row of comparisons and each arm, whether the endpoints marked are enough."""
        by_arm = inside[:, self.needed].reshape(len(inside), len(self.plan.columns.arms), -1)
        return np.all(by_arm, axis=2) if self.plan.rule == "all" else np.any(by_arm, axis=2)

    def makes(self, claim: str, by_arm: Array) -> Array:
        """For each row of arms, whether those marked make a claim."""
        own = by_arm[:, self.arms_in(claim)]
        return np.all(own, axis=1) if claim == "all" else np.any(own, axis=1)

    def holds(self, inside: Array) -> Array:
        """For each row of comparisons, whether those marked make the trial's claim."""
        return self.makes(self.tuner.claim, self.works(inside))

    def at_risk(self, truths: Array) -> Array:
        """The comparisons that can succeed although their H1 is false, in every draw of the `truths`."""
        return (depths_in_h1(self.plan, truths) <= self._tolerance).all(axis=0) & self.needed

    def _read_null(self, scenario: Scenario) -> Null:
        truths = scenario.against(self.plan).by_comparison
        at_risk = self.at_risk(truths)
        near = depths_in_h1(self.plan, truths) >= -self._tolerance
        return Null(scenario, truths, at_risk, on_boundary=near[:, at_risk].all())

    def _check_alternative(self, depths: Array) -> Estimate | None:
        """Returns a design prior's probability of H1."""
        holds = self.holds(depths > 0)
        if holds.any():
            return from_count(int(holds.sum()), len(holds)) if len(holds) > 1 else None
        worst = int(np.argmin(np.where(self.claimed, np.median(depths, axis=0), np.inf)))
        place = "on the boundary of" if depths[0, worst] == 0 else "outside"
        remedy = "Check the sign of the effect, or the side of `hypothesis`."
        if any(self.holds(depths_in_h1(self.plan, null.truths) > 0).all() for null in self.nulls):
            remedy = "Are `alternative` and `null` swapped?"
        raise ValueError(
            f"`alternative` has {_statement(self.plan, self.truths, worst, place)}, so power does not grow "
            f"as clusters are added. {remedy}"
        )

    def _check_nulls(self) -> None:
        plan = self.plan
        models = plan.models.values()
        for null in self.nulls:
            if not null.at_risk.any():
                place = "inside" if len(null.truths) == 1 else "and a design prior that reaches inside"
                raise ValueError(
                    f"`null` has {_statement(plan, null.truths, int(np.argmax(self.needed)), place)}, so a "
                    f"success is no error. Put it on H1's boundary.{_why_inside(plan, null.scenario)}"
                )
        for index, model in enumerate(models):
            margins = model.hypothesis.margins
            own = slice(index, None, len(models))
            sides = set[bool]()
            for null in self.nulls:
                sides.update(np.unique(null.truths[:, own][:, null.at_risk[own]] > np.mean(margins)))
            if len(margins) == 2 and len(sides) == 1:
                untried = margins[0] if sides.pop() else margins[1]
                warn(
                    f"H1 is an equivalence interval, but `null` covers only one end. The type I error at "
                    f"{untried:g} may be higher: confirm it there, or give a list with a null at each end."
                )
        if len(self.nulls) == 1 and any(
            model.borrows and model.parameter_priors[0].name == "NormalMixture" for model in models
        ):
            warn(
                "With a mixture prior on the intercept, the type I error depends on the true control mean, "
                "and is highest away from the prior's. Give `null` as a list over a range of control means."
            )

    def _check_tunable(self, arms: Array) -> None:
        """Refuse nulls that would leave untested the worst case of some `arms`, which share an error."""
        names = np.array(list(self.plan.models))
        at_risk = np.array([null.at_risk.reshape(-1, len(names))[arms] for null in self.nulls])
        if not at_risk.any():
            raise ValueError(
                "With `familywise=False`, each comparison needs a `null` that puts it on H1's boundary; "
                f"{self.plan.columns.arms[arms.argmax()]!r} has none."
            )
        covered = np.asarray(at_risk.all(axis=1))
        if (at_risk.any(axis=(0, 1)) & ~covered.any(axis=0)).any():
            raise ValueError(
                "A false claim is likeliest when no arm works, so a `null` must put all arms on H1's "
                "boundary at once."
            )
        if self.plan.rule == "all" and len(missing := names[~covered.any(axis=0)]):
            raise ValueError(
                f"Every endpoint must succeed, so each needs a `null` that puts it on its boundary; "
                f"{str(missing[0])!r} has none."
            )
        if self.plan.rule == "any" and not covered.all(axis=1).any():
            raise ValueError(
                "Any endpoint may succeed, so `null` must put all of them on their boundaries at once."
            )
