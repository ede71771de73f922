"""A decision rule's rates at one setting, from draws that had no part in choosing either."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..boundaries import Rule, from_z, to_z
from ..estimate import Estimate, from_count
from ..report import exceeds, falls_short
from ..simulation import Simulation
from .question import Question
from .runs import Runs, Setting


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    question: Question
    #: Under the alternative.
    setting: Setting
    rule: Rule
    stream: str
    alternative: Simulation
    nulls: list[Simulation]

    @cached_property
    def power(self) -> Estimate:
        logits = self.alternative.logits
        return from_count(self.rule.successes(logits.values), logits.fitted, logits.failed)

    @cached_property
    def type_i_errors(self) -> list[Estimate]:
        return self.question.type_i_errors(self.rule, [run.logits for run in self.nulls])

    @property
    def type_i_error(self) -> Estimate | None:
        return max(self.type_i_errors, default=None)

    @property
    def engine(self) -> str:
        """The engines that made the fits."""
        names = (name for run in [self.alternative, *self.nulls] for name in run.engine.split(", "))
        return ", ".join(dict.fromkeys(names))

    @property
    def misses_power(self) -> bool:
        return falls_short(self.power, self.question.power)

    @property
    def misses_alpha(self) -> bool:
        return self.type_i_error is not None and exceeds(self.type_i_error, self.question.tuner.alpha)

    def characteristics(self) -> pd.DataFrame:
        """The rule's quantities under the alternative, with their 95% intervals."""
        estimates = self.rule.estimates(self.alternative.logits.values, self.setting.clusters)
        rows = {name: (estimate.value, *estimate.interval) for name, estimate in estimates.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "low", "high"])
        return table.rename_axis("quantity")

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
        table["power"] = [rule.rate(self.alternative.logits.values) for rule in rules]
        if self.nulls:
            nulls = [run.logits for run in self.nulls]
            table["error"] = [max(self.question.type_i_errors(rule, nulls)).value for rule in rules]
        return table


def evaluation_at(question: Question, runs: Runs, setting: Setting, rule: Rule, stream: str) -> Evaluation:
    """Simulate the alternative and each null, on a `stream` that nothing has used at this setting."""
    alternative = runs.one(setting, "the power", stream)
    columns = alternative.logits.columns
    return Evaluation(
        question=question,
        setting=setting,
        rule=(rule if question.tunes else question.fixed(columns)).for_run(columns),
        stream=stream,
        alternative=alternative,
        nulls=[runs.one(setting.under(null.scenario), "the type I error", stream) for null in question.nulls],
    )
