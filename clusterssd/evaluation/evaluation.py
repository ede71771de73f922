"""A decision rule's rates at one setting, from draws that had no part in choosing either."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from ..boundaries import Boundaries, Planned, Rates, Rule, from_z, to_z
from ..curve import Curve
from ..estimate import Estimate, Interval
from ..posterior import prior_shares
from ..scenario import Scenario, Source
from ..simulation import Setting
from ..trial import Plan
from .question import Question

#: The names of the goals.
POWER = "power"
ERROR = "type I error"
#: The information in a trial is averaged over data sets with about this many rows in all.
SAMPLE_ROWS = 20_000
#: Two simulated rates differ if they are this many standard errors of their difference apart.
NOTICEABLE = 2.5


@dataclass(frozen=True)
class Goal:
    """A simulated rate, held against its target."""

    rate: Estimate
    target: float
    #: 1 if the rate should be at least the target, and -1 if at most.
    sign: Literal[1, -1]

    def shortfall(self, value: float) -> float:
        return self.sign * (self.target - value)

    @property
    def missed(self) -> bool:
        """By more than Monte Carlo error."""
        return min(map(self.shortfall, self.rate.interval)) > 0

    def missed_by(self, fresh: Estimate) -> bool:
        """Whether a second simulation noticeably misses the target."""
        return bool(self.shortfall(fresh.value) > NOTICEABLE * np.hypot(fresh.se, self.rate.se))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sought:
    """What a search was for, and how it went."""

    #: That of the design's attribute.
    name: str
    #: For an effect, the place of its estimand among the plan's.
    lead: int
    value: float
    interval: Interval
    #: Where a tuned threshold was tuned.
    tuned_at: float
    #: The values whose runs led to the answer, and whether they did so without lines.
    simulated: tuple[float, ...]
    direct: bool
    curve: Curve | None
    notes: tuple[str, ...]
    #: The power around the answer, for a figure. Its band is dear, so it is found only when drawn.
    powers: Callable[[], pd.DataFrame]


class Evaluation:
    def __init__(self, question: Question, setting: Setting, rule: Rule, stream: str) -> None:
        """Simulate the alternative and each null, on a `stream` that nothing has used at this `setting`."""
        self.question = question
        self.runs = question.runs
        #: Under the alternative, as the `truth` is.
        self.setting = setting
        #: At the size that was simulated.
        self.plan = setting.plan
        self.truth = setting.truth
        self.stream = stream
        self.threshold = question.stated(rule)
        self.alternative = self.runs.one(setting, "the power", stream)
        columns = self.alternative.columns
        self.rule = rule.for_run(columns) if question.tunes else question.rule(columns)
        if isinstance(self.threshold, Boundaries):
            # Monitoring needs to know the looks that they were made for.
            amounts = self.plan.looks.planned(setting.clusters)
            self.threshold = self.threshold.of_design(Planned(self.rule.columns.information, amounts))
        self.nulls = question.null_runs(setting, "the type I error", stream)
        self.power = self.alternative.power(self.rule)
        self.type_i_errors = self._errors(self.rule)
        self.type_i_error = max(self.type_i_errors, default=None)
        self.goals = {POWER: Goal(self.power, question.power, 1)}
        if self.type_i_error is not None:
            self.goals[ERROR] = Goal(self.type_i_error, question.tuner.alpha, -1)
        self.missed = [name for name, goal in self.goals.items() if goal.missed]
        #: A search adds this to the evaluation that ends it.
        self.sought: Sought | None = None
        #: By each table of `Design.compare`'s key, its further scenarios and trials.
        self.compared: dict[str, tuple[dict[str, Scenario], dict[str, Plan]]] = {}

    def _errors(self, rule: Rule) -> list[Estimate]:
        """The type I error under each null."""
        pairs = zip(self.nulls, self.question.nulls, strict=True)
        return [run.share(rule.false_claims(run.logits, null.at_risk)) for run, null in pairs]

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """The alternative and each null, by name."""
        nulls = self.question.null_scenarios
        named = {f"null {number}" if len(nulls) > 1 else "null": null for number, null in enumerate(nulls, 1)}
        return {"alternative": self.setting.scenario, **named}

    @property
    def rates(self) -> Rates:
        return self.rates_by_scenario["alternative"]

    @property
    def other_error(self) -> Estimate:
        """The familywise error if each comparison is held alone, and the other way round."""
        return max(self._errors(replace(self.rule, familywise=not self.rule.familywise)))

    @cached_property
    def rates_by_scenario(self) -> dict[str, Rates]:
        runs = zip(self.scenarios, [self.alternative, *self.nulls], strict=True)
        return {name: Rates.of(self.rule, run.logits, run.clusters) for name, run in runs}

    @property
    def engine(self) -> str:
        """The engines that made the fits."""
        names = (name for run in [self.alternative, *self.nulls] for name in run.engine.split(", "))
        return ", ".join(dict.fromkeys(names))

    @property
    def notes(self) -> tuple[str, ...]:
        """What any search had to do, and what else the rates need beside them."""
        notes = [*(self.sought.notes if self.sought else ()), self.alternative.caution]
        if not all(null.on_boundary for null in self.question.nulls):
            notes.append("A null is not on H1's boundary; nearer to the margin, the type I error is higher.")
        return tuple(filter(None, notes))

    def _counted(self, totals: dict[str, float]) -> dict[str, float]:
        # Rows of person-time do not become people when a search makes more of them.
        nouns = self.question.plan.totals(self.setting.clusters)
        return {noun: total for noun, total in totals.items() if noun in nouns}

    @cached_property
    def recruited(self) -> dict[str, float]:
        """The expected "people", "visits" and "person-time" that apply."""
        return self._counted(self.plan.totals(self.setting.clusters))

    @cached_property
    def analysed(self) -> dict[str, float]:
        """As `recruited`, after the losses."""
        return self._counted(self.truth.analysed(self.setting.clusters))

    @cached_property
    def follow_up(self) -> dict[str, tuple[float, ...]]:
        """For a time to an event, the expected "events", "people" and "date" at each look."""
        if not self.plan.layout.calendar:
            return {}
        return Source(
            self.plan, self.setting.scenario, self.setting.clusters, self.runs.seed, "report"
        ).at_looks()

    def prior_shares(self) -> dict[str, dict[str, float]]:
        """By endpoint and coefficient, its prior's information over that of the trial's data."""
        datasets = int(np.clip(SAMPLE_ROWS / self.setting.rows, 1, 20))
        batch = self.plan.draw(datasets, [self.setting.clusters], np.random.default_rng(0))
        return {
            name: prior_shares(self.plan.models[name], batch, np.median(values, axis=0, keepdims=True))
            for name, values in self.truth.values.items()
        }

    def by_threshold(self) -> pd.DataFrame:
        """The `power` and any `error`, as all thresholds for success move together on the normal scale.

        `threshold` is the lowest of them, and `own` marks the design's.
        """
        scores = to_z(self.rule.success)
        shifts = np.arange(-16, 17) / 20
        rules = [
            replace(self.rule, success=from_z(scores + shift)) if shift else self.rule for shift in shifts
        ]
        table = pd.DataFrame({"threshold": special.ndtr(np.nanmin(scores) + shifts), "own": shifts == 0})
        table["power"] = [rule.rate(self.alternative.logits) for rule in rules]
        if self.nulls:
            table["error"] = [max(self._errors(rule)).value for rule in rules]
        return table
