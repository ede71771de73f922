"""Thresholds tuned on simulated nulls so that the type I error is at most alpha."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special, stats

from .._common import Array, arguments
from .boundaries import Boundaries, Entry, Threshold
from .columns import Columns
from .rules import Rule, from_z, futility_logits, to_z

Spending = Callable[[float, float], float]
#: Each look's threshold, as a multiple of the last look's Φ⁻¹(threshold).
SHAPES: dict[str, Callable[[Array], Array]] = {
    "obrien-fleming": lambda fraction: fraction**-0.5,
    "pocock": np.ones_like,
}
#: Lan and DeMets's spending functions: the error spent by each fraction of the information.
SPENDING: dict[str, Spending] = {
    "obrien-fleming": lambda fraction, alpha: 2 * special.ndtr(special.ndtri(alpha / 2) / np.sqrt(fraction)),
    "pocock": lambda fraction, alpha: alpha * np.log1p(np.expm1(1) * fraction),
}
#: With fewer false positives than this to go by, a tuned threshold is mostly noise.
FEWEST_ERRORS = 5
#: Under `strict`, the confidence that the true error is at most alpha.
CONFIDENCE = 0.95


@cache
def _allowed_with_confidence(alpha: float, reps: int) -> int:
    """The most false positives that leave the true error at most `alpha`, with `CONFIDENCE`.

    Above the (k + 1)th largest of n draws, the true rate exceeds alpha with the probability
    P(Binomial(n, alpha) <= k), whatever their distribution (Wilks, 1941, on tolerance limits).
    """
    return int(stats.binom.ppf(1 - CONFIDENCE, reps, alpha)) - 1


def _first_excluded(statistics: Array, allowed: int) -> float:
    """The value that at most `allowed` of the statistics exceed."""
    if allowed >= len(statistics):
        return -np.inf
    return float(np.partition(statistics, -allowed - 1)[-allowed - 1])


def _reaching(logit: float) -> float:
    """The smallest probability whose logit is at least this one."""
    probability = math.nextafter(special.expit(logit), 0)
    while special.logit(probability) < logit:
        probability = math.nextafter(probability, 1)
    return probability


@dataclass(frozen=True)
class Tuner:
    """How to turn simulated nulls into thresholds. Futility is not binding, so it plays no part in that."""

    columns: Columns
    alpha: float
    decimals: int | None = None
    shape: str | None = None
    spending: str | Spending | None = None
    futility: Sequence[Entry] | None = None
    predictive: bool = False
    claim: str = "any"
    #: Whether the true error, and not only the simulated one, must be at most alpha.
    strict: bool = False
    familywise: bool = True

    def __post_init__(self) -> None:
        arguments.settle(self, alpha=arguments.proportion("alpha", self.alpha))
        if self.alpha >= 0.5:
            raise ValueError(f"`alpha` must be below 0.5, not {self.alpha:g}. For 2.5%, write 0.025.")
        if self.decimals is not None:
            arguments.settle(self, decimals=arguments.whole("decimals", self.decimals, most=15))
        if self.shape is not None:
            if self.spending is not None:
                raise ValueError("Give `shape` or `spending`, not both.")
            arguments.choice("shape", self.shape, SHAPES)
        if self.futility is not None:
            highest = [1 - 1e-15] * len(self.columns.looks)
            checked = Boundaries(highest, self.futility, predictive=self.predictive)
            Rule.read(self.columns, checked)
            arguments.settle(self, futility=checked.futility)
        elif self.predictive:
            raise ValueError("`predictive` says how to read `futility`, which was not given.")
        if (spent := self._spent) and (
            min(np.diff([0, *spent])) < 0 or not np.isclose(spent[-1], self.alpha)
        ):
            raise ValueError(f"`spending` must rise from 0 to `alpha` over the looks, but gives {spent}.")

    @cached_property
    def _spent(self) -> list[float]:
        """The error that `spending` has spent by each look. Without it, the list is empty."""
        if self.spending is None:
            return []
        spend = self.spending
        if not callable(spend):
            spend = SPENDING[arguments.choice("spending", spend, SPENDING)]
        return [arguments.number("spending", spend(share, self.alpha)) for share in self.columns.information]

    @property
    def arm_families(self) -> Array:
        """Rows that mark the arms which share one type I error."""
        count = len(self.columns.arms)
        return np.ones((1, count), dtype=bool) if self.familywise else np.eye(count, dtype=bool)

    def _errors(self, spent: float, reps: int) -> int:
        """The false positives that tuning may leave among so many repetitions, with so much `spent`."""
        budget = self.alpha * reps
        if self.strict:
            # Each threshold that is set by a draw of its own adds that draw's share to the true error.
            further = len(self._spent[1:])
            budget = max(_allowed_with_confidence(self.alpha, reps) - further, 0)
        return int(spent / self.alpha * budget + 1e-9)

    def check_reps(self, reps: int) -> None:
        """Refuse repetitions too few to show the error that is to be controlled."""
        needs = [(self.alpha, FEWEST_ERRORS)]
        # What a look spends is not known before its information is.
        if self.columns.measured or not self.columns.timing:
            needs += [(spent, 1) for spent in self._spent if spent > 0]
        for share, least in needs:
            if share * reps + 1e-9 < least:
                other = "" if least > 1 else ", or tune by `shape`"
                raise ValueError(
                    f"`reps` is {reps:,}, too few to tune for an error rate (`alpha`) of {share:.2g}. "
                    f"Use at least {int(np.ceil(least / share - 1e-6)):,} repetitions{other}."
                )

    def _by_shape(self, logits: Array) -> Array:
        multiples = SHAPES[self.shape or "obrien-fleming"](np.array(self.columns.information))
        allowed = self._errors(self.alpha, logits.shape[1])
        # Only a look's highest logits can decide the scale, and converting them all would be slow.
        statistics = np.full(logits.shape[1], -np.inf)
        for row, multiple in zip(logits, multiples, strict=True):
            top = np.flatnonzero(row >= _first_excluded(row, allowed))
            statistics[top] = np.maximum(statistics[top], to_z(row[top]) / multiple)
        return from_z((_first_excluded(statistics, allowed) + 1e-9) * multiples)

    def _tune(self, nulls: Sequence[Array]) -> list[float]:
        """Logit thresholds by look that hold for every null, each given as logits by look."""
        if self.columns.has_looks and not self._spent:
            return list(map(self._above, np.max(list(map(self._by_shape, nulls)), axis=0)))
        thresholds: list[float] = []
        for look, spent in enumerate(self._spent or [self.alpha]):
            if thresholds:
                # A trial that has succeeded counts against all that is spent later.
                nulls = [np.where(null[look - 1] >= thresholds[-1], np.inf, null) for null in nulls]
            highest = max(_first_excluded(null[look], self._errors(spent, null.shape[1])) for null in nulls)
            thresholds.append(self._above(highest) if spent > 0 else np.nan)
        return thresholds

    def _above(self, logit: float) -> float:
        """The lowest threshold that can be stated, and that excludes both this logit and its probability."""
        probability = max(_reaching(math.nextafter(logit, math.inf)), math.nextafter(special.expit(logit), 1))
        if self.decimals is None:
            return special.logit(probability)
        nearest = round(probability, self.decimals)
        if nearest < probability:
            nearest = round(nearest + 10.0**-self.decimals, self.decimals)
        return special.logit(nearest)

    def rule(self, nulls: Sequence[Array], at_risk: Sequence[Array]) -> Rule:
        """Tune on the nulls' logits. `at_risk` marks, for each null, the comparisons whose H1 is false.

        Until the first false claim no arm has stopped, so the other patterns play no part.
        """
        rows = self.columns.unstopped

        def highest(null: Array, mask: Array) -> Array:
            looks = (look[look >= 0] for look in rows[:, mask])
            # A single row is the usual case, and the bootstrap tunes thousands of times.
            return np.array(
                [null[own[0]] if len(own) == 1 else null[own].max(axis=0, initial=-np.inf) for own in looks]
            )

        success = np.empty(self.columns.shape)
        for family in self.columns.families:
            own = [
                highest(null, mask)
                for null, marked in zip(nulls, at_risk, strict=True)
                for arms in self.arm_families
                if (mask := marked.reshape(rows.shape[1:]) & family & arms[:, None]).any()
            ]
            success.T[family] = self._tune(own)
        futility = futility_logits(self.columns, self.futility, success, self.predictive)
        return Rule(self.columns, success, futility, self.claim, familywise=self.familywise)

    def threshold(self, rule: Rule) -> Threshold:
        """A tuned rule as a user states it."""
        if np.isposinf(rule.success).any():
            remedy = (
                "Raise `decimals`, or leave it out." if self.decimals else "Check that `null` is outside H1."
            )
            raise ValueError(f"The tuned threshold rounds up to 1, so no trial could succeed. {remedy}")

        def probability(logit: float) -> float | None:
            if np.isnan(logit):
                return None
            return _reaching(logit) if self.decimals is None else round(_reaching(logit), self.decimals)

        table = [list(map(probability, look)) for look in rule.success]
        if self.columns.shape == (1, 1) and table[0][0] is not None:
            return table[0][0]
        names = self.columns.endpoints
        entries: list = [
            row[0] if len(set(row)) == 1 else dict(zip(names, row, strict=True)) for row in table
        ]
        return Boundaries(entries, self.futility, predictive=self.predictive)
