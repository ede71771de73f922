"""The facts of a design, each worded once. Its summary, protocol, tables and figures arrange them."""

from collections.abc import Collection, Mapping
from functools import cached_property

from .._common.words import capitalized, counted, listed, rounded
from ..estimate import Estimate
from ..evaluation import ERROR, POWER, Evaluation
from ..scenario import unmodelled
from . import layout_words
from .effect_words import Effect
from .naming import read_names
from .scenario_words import Facts, assumptions

#: With several comparisons, by whether it is familywise.
ERRORS = {True: "familywise type I error", False: "type I error per comparison"}


def heading(units: str, taken: Collection[str]) -> str:
    """The user's word for what was randomized, as a heading that is none of those `taken`."""
    return f"Number of {units}" if capitalized(units) in taken else capitalized(units)


def _amount(total: float) -> str:
    return rounded(total) if total < 10 else f"{total:,.0f}"


class Wording:
    def __init__(
        self,
        found: Evaluation,
        fresh: Mapping[str, Estimate] | None = None,
        units: str = "clusters",
        labels: object = None,
        time_unit: str | None = None,
    ) -> None:
        """`fresh` has any confirmation's rate for each goal. The other options are the trial's own words."""
        self.found = found
        self.names = read_names(found.plan.models, units, labels, time_unit)
        self.units = units
        self.fresh = fresh or {}
        self.question = found.question
        self.plan = found.plan
        self.clusters = found.setting.clusters
        self.columns = found.rule.columns
        self.has_looks = self.columns.has_looks
        self.has_arms = self.columns.has_arms
        self.success = "power" if self.question.probability_of_h1 is None else "assurance"
        self.error_name = ERRORS[found.rule.familywise] if self.has_arms else "type I error"
        #: What power is for, to follow that word.
        self.claim = f" for {self.claimed(found.rule.claim)}" if self.has_arms else ""
        self.goal_names = {POWER: self.success + self.claim, ERROR: self.error_name}
        self._truths = {name: each.against(self.plan) for name, each in found.scenarios.items()}

    def claimed(self, claim: str) -> str:
        """An arm's name, or the words for any or all of them."""
        noun = self.columns.noun
        return {"any": f"any {noun}", "all": f"all {noun}s"}.get(claim, self.names(claim))

    @property
    def count(self) -> str:
        limit = "at most " if self.has_looks and not self.plan.looks.together else ""
        return f"{limit}{self.clusters:,} {self.units}"

    @property
    def allocation(self) -> str:
        return layout_words.allocation(getattr(self.plan.layout, "groups", None), self.clusters, self.names)

    @property
    def rows(self) -> str:
        """The word for the rows of the data. Totals do not become people when a search makes more of them."""
        if self.question.plan.pooled_by:
            return "totals"
        return "observations" if self.names.are_people else "people"

    @property
    def layout(self) -> list[str]:
        return layout_words.sentences(self.plan, self.names, self.rows)

    @property
    def design(self) -> str:
        """Its name, and the kind of claim."""
        plan = self.plan
        arms = len(plan.first.labels)
        parts = [f"{arms} arms"] if arms > 2 else []
        if interims := len(plan.looks) - 1:
            parts.append(f"{interims} interim analyses" if interims > 1 else "an interim analysis")
        text = layout_words.design_name(plan.layout, plan.first, self.names)
        if parts:
            text += f" with {listed(parts)}"
        claims = [
            f"{claim} for {self.names(name)}" if plan.joint else claim
            for name, model in plan.models.items()
            if (claim := Effect(model, self.names).claim)
        ]
        if claims:
            text += f", designed to show {listed(claims, 'and' if plan.rule == 'all' else 'or')}"
        return text

    @property
    def people(self) -> str:
        """What the count of "people" is of."""
        several_each = self.found.recruited.get("people") != self.clusters
        return "observations" if self.names.are_people and several_each else "people"

    def amounts(self, totals: Mapping[str, float]) -> str:
        """Such as "120 people and 480 measurements"."""
        nouns = {"person-time": self.names.person_time, "visits": "measurements", "people": self.people}
        return listed(counted(_amount(total), nouns.get(noun, noun)) for noun, total in totals.items())

    @property
    def _with_stops(self) -> str:
        means = self.found.rates.expected
        if not self.plan.looks.together:
            return f"{means['clusters']:.1f} {self.units}"
        nouns = [*self.found.recruited, "events"]
        text = self.amounts({noun: float(means[noun]) for noun in nouns if noun in means})
        over = "length" in means and self.plan.looks.length_in_words(float(means["length"]), self.names)
        return f"{text}, over {over}" if over else text

    @property
    def sizes(self) -> Facts:
        found = self.found
        if_complete = " without early stopping" if self.has_looks else ""
        facts = {f"the expected sample size{if_complete}": self.amounts(found.recruited)}
        if found.analysed != found.recruited:
            facts["the expected sample size after losses"] = self.amounts(found.analysed)
        if found.follow_up:
            events = _amount(found.follow_up["events"][-1])
            facts["the expected number of events by the end"] = f"{events} (under the alternative)"
        if self.has_looks:
            before = ", with recruitment counted before losses" if found.analysed != found.recruited else ""
            facts["the expected sample size with early stopping"] = (
                f"{self._with_stops} (under the alternative{before})"
            )
        return facts

    def judged(self, goals: Collection[str]) -> Facts:
        """The rates of these goals, and how each stands to its target."""
        facts = {}
        for name in goals:
            goal = self.found.goals[name]
            misses, noun = ("falls short of", "target") if name == POWER else ("exceeds", "one-sided limit")
            verb = "meets" if goal.shortfall(goal.rate.value) <= 0 else "is within Monte Carlo error of"
            verdict = f"{misses if goal.missed else verb} the {noun} of {goal.target:g}"
            facts[f"the {self.goal_names[name]}"] = f"{goal.rate}, which {verdict}"
        return facts

    @property
    def missed_again(self) -> Facts:
        """The goals that the confirmation misses."""
        return {
            f"the {self.goal_names[name]} in a second simulation": f"{rate}, which misses its target"
            for name, rate in self.fresh.items()
            if self.found.goals[name].missed_by(rate)
        }

    @property
    def rates(self) -> Facts:
        found = self.found
        facts = self.judged(found.goals)
        if not found.nulls:
            facts["the type I error"] = "unknown, since no null was simulated"
        elif self.has_arms:
            facts[f"the {ERRORS[not found.rule.familywise]}"] = f"{found.other_error}, with no limit applied"
        if self.has_arms:
            facts["the chance of success"] = listed(
                f"{rate:.3f} for {self.claimed(claim)}" for claim, rate in found.rates.claims.items()
            )
        if found.rates.alone:
            facts["each endpoint's own chance of success"] = listed(
                f"{rate:.3f} for {self.names(name)}" + (f" with {self.names(arm)}" if self.has_arms else "")
                for (arm, name), rate in found.rates.alone.items()
            )
        if self.question.probability_of_h1 is not None:
            facts["the design prior's probability of H1"] = str(self.question.probability_of_h1)
        return facts | self.missed_again

    @cached_property
    def scenarios(self) -> dict[str, Facts]:
        """The alternative and each null, by name."""
        return {name: assumptions(truth, self.names) for name, truth in self._truths.items()}

    @property
    def unmodelled(self) -> str:
        """What the scenarios hold and the analysis model does not, in a sentence."""
        return unmodelled(self._truths.values())
