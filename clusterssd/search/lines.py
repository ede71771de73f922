"""A proposal from the lines through two runs: Algorithm 1 of Hagar and Golchi (2026)."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..boundaries import Rule
from ..curve import REACH, Interpolation, Lines, RuleAt, place_interval
from ..estimate import Interval
from ..evaluation import NOTICEABLE, Evaluation
from ..simulation import Simulation
from .axes import Axis
from .guesses import second_anchor

#: An anchor within this factor of where the lines point is as good as a new one there.
SAME_PLACE = 1.1
#: Tuning makes a resample dear, so a fifth are taken. An end of the interval is then off by 2% of its width.
FEWER_IF_TUNED = 5

#: A null on the boundary is simulated at one anchor, and any other at both.
NullRun = Simulation | Interpolation


def _logits_at(null: NullRun, rng: Generator | None = None) -> Callable[[int], Array]:
    """A null's logits at each place: as simulated or, given `rng`, in a resample."""
    if isinstance(null, Interpolation):
        return Lines(null, rng).at
    logits = null.logits
    if rng:
        logits = logits.take(rng.integers(null.fitted, size=null.fitted), axis=1)
    return lambda _: logits


def partner(axis: Axis, first: int) -> int:
    """The nearest run that is far enough from `first` to give a slope. Without any, Theorem 1 places one."""
    others = [place for place in axis.alternatives if place != first]
    if not others:
        return second_anchor(axis, first)
    others.sort(key=lambda place: axis.factor(place, first))
    return next((place for place in others if axis.factor(place, first) >= 1 + axis.gap - 1e-9), others[-1])


class ByLines:
    """The lines through the runs at `first` and `second`. The threshold is tuned at the first."""

    direct = False

    def __init__(self, axis: Axis, first: int, second: int) -> None:
        question = axis.question
        self.question = question
        self.axis = axis
        self.first = first
        self.joined = Interpolation({place: axis.alternative(place) for place in (first, second)}, axis)
        self.anchors = self.joined.anchors
        self.simulated = self.anchors
        self.nulls = self._nulls() if question.tunes else []
        #: Whether the threshold is tuned for each place.
        self.varies = any(isinstance(null, Interpolation) for null in self.nulls)
        rule_at = self._rules()
        #: The obstacle is why the lines give no place, if they give none.
        crossing, self.obstacle = self.joined.crossing(rule_at, question.power)
        self.place = first if self.obstacle else int(crossing)
        self.rule = rule_at(self.place)
        self.tuned_at = self.place if self.varies or self.place in axis.safeguards else first
        self.points_up = not self.joined.lines.reaches(rule_at, question.power)(self.anchors[0])

    def _nulls(self) -> list[NullRun]:
        axis = self.axis
        runs: list[NullRun] = [*axis.nulls(self.first)]
        # A prior that borrows does so more or less as a trial grows, so its error rate is not steady.
        borrows = any(model.borrows for model in axis.plan.models.values())
        for index, null in enumerate(self.question.nulls):
            if axis.moves_nulls and (borrows or not null.on_boundary):
                pair = {place: axis.nulls(place)[index] for place in self.anchors}
                runs[index] = Interpolation(pair, axis)
        for place, safeguards in axis.safeguards.items():
            if self.joined.covers(place):
                runs += safeguards
        return runs

    def _rules(self, rng: Generator | None = None) -> RuleAt:
        """Fixed, or tuned on the nulls: as simulated or, given `rng`, on a resample of them."""
        nulls = [_logits_at(null, rng) for null in self.nulls]
        columns = (self.nulls[0] if self.nulls else self.joined).columns

        @cache
        def rule_at(place: int) -> Rule:
            return self.question.rule(columns, [logits_at(place) for logits_at in nulls])

        return rule_at if self.varies else lambda _: rule_at(self.first)

    def is_near(self, factor: float) -> bool:
        """Whether the place is within this factor of where the threshold was tuned, or else of an anchor."""
        tuned_at_first = self.nulls and self.axis.moves_nulls and not self.varies
        anchors = [self.first] if tuned_at_first else self.anchors
        distance = min(self.axis.factor(self.place, anchor) for anchor in anchors)
        return self.joined.covers(self.place) and distance <= factor

    def following(self) -> int:
        """Where to draw the next lines from. Lines that do not cross say only which way to go."""
        axis = self.axis
        low, high = self.anchors
        if self.obstacle:
            return axis.nearest(2 * high if self.points_up else low / 2)
        nearer = min(self.anchors, key=lambda anchor: axis.factor(anchor, self.place))
        if axis.factor(nearer, self.place) <= SAME_PLACE:
            return nearer
        return axis.nearest(np.clip(self.place, nearer / 4, nearer * 4))

    def overshoot(self, evaluation: Evaluation) -> str:
        """What in the evaluation shows that a smaller place may do, if anything."""
        question = self.question

        def noise(rate: float) -> float:
            """Of the difference between two runs."""
            return NOTICEABLE * np.sqrt(2 * rate * (1 - rate) / question.runs.reps)

        power = self.joined.lines.rate(self.rule, self.place)
        if evaluation.power - power > noise(question.power):
            return f"the power was {evaluation.power:.3f}, where the lines gave {power:.3f}"
        if question.tunes and not question.tuner.strict:
            tuned = 0.0
            for run, null in zip(self.nulls, question.nulls, strict=True):
                logits = _logits_at(run)(self.place)
                tuned = max(tuned, self.rule.false_claims(logits, null.at_risk) / logits.shape[1])
            error = max(evaluation.type_i_errors)
            if tuned - error > noise(question.tuner.alpha):
                return f"the type I error was only {error:.4f}"
        return ""

    def interval(self) -> Interval:
        """By the bootstrap, which tunes the threshold again unless it is fixed or coarsely rounded."""
        question = self.question
        retuned = question.tunes and not question.rounded
        own = self._rules()
        rng = self.joined.rng(1)
        crossings = []
        for lines in self.joined.resamples(fewer=FEWER_IF_TUNED if retuned else 1):
            reaches = lines.reaches(self._rules(rng) if retuned else own, question.power)
            crossings.append(self.axis.crossing_near(reaches, self.place))
        return place_interval(np.maximum(crossings, self.axis.smallest))

    def powers(self) -> pd.DataFrame:
        axis = self.axis
        low = max(np.ceil(min(self.anchors[0] / REACH, self.place)), min(axis.smallest, 2))
        high = np.floor(max(min(self.anchors[1] * REACH, axis.largest), self.place))
        places = sorted({*np.linspace(low, high, 25).round().astype(int).tolist(), *self.anchors})
        table = self.joined.rates(places, list(map(self._rules(), places)))
        return table.assign(value=list(map(axis.value, places)))
