"""What a rule makes of many trials, by claim, arm, look and endpoint. Labels are made last."""

import math

import numpy as np
import pandas as pd

from .._common import Array
from ..estimate import Z95, Estimate, from_count
from ..layouts.allocation import CLAIMS
from .rules import Reader, Rule
from .stopping import FUTILITY

#: In the order of the axis of kinds.
KINDS = ("success", "futility")


class Rates:
    """From a column of tallies for each of a rule's `parts`. Any further axes stay last here."""

    def __init__(self, rule: Rule, tallies: Array, reps: int, clusters: int) -> None:
        columns = rule.columns
        self.columns = columns
        self.reps = reps
        whole, *alone = tallies.swapaxes(0, 1)
        #: For "any", "all" and each arm.
        self.claims = {claim: rule.claims(whole, claim) / reps for claim in (*CLAIMS, *columns.arms)}
        self.claim = rule.claim
        stops = rule.stops(whole).copy()
        stops[:, FUTILITY, -1] += reps - stops.sum(axis=(1, 2))
        #: By arm, kind and look. An arm that ends without success counts as futility at the last look.
        self.stops = stops / reps
        #: By arm and endpoint, where there are several endpoints: success by its own bounds alone.
        self.alone = {
            (arm, endpoint): rule.claims(tally, arm) / reps
            for endpoint, tally in zip(columns.endpoints, alone, strict=False)
            for arm in columns.arms
        }
        self._endings = whole[-len(columns.analyses) :]
        self._totals = columns.totals(clusters) if columns.has_looks else {}
        #: With looks, what a trial uses on average, by the names of `Columns.totals`.
        self.expected = {noun: totals @ self._endings / reps for noun, totals in self._totals.items()}

    @classmethod
    def of(cls, rule: Rule, logits: Array, clusters: int) -> "Rates":
        return cls(rule, Reader(rule.parts).tally(logits), logits.shape[1], clusters)

    def estimate(self, share: Array) -> Estimate:
        """One of the shares of a single simulation, with its Monte Carlo error."""
        return from_count(round(float(share) * self.reps), self.reps)

    def labelled(self) -> dict[str, Array]:
        """Under the labels of the public tables."""
        arms = self.columns.arms
        found = {"success": self.claims[self.claim]}
        prefixes = dict.fromkeys(arms, "")
        if len(arms) > 1:
            prefixes = {arm: f"{arm}: " for arm in arms}
            found |= {"any arm": self.claims["any"], "all arms": self.claims["all"]}
            found |= {f"{arm}: success": self.claims[arm] for arm in arms}
        if self.columns.has_looks:
            for arm, kind, look in np.ndindex(self.stops.shape[:3]):
                found[f"{prefixes[arms[arm]]}{KINDS[kind]} at look {look + 1}"] = self.stops[arm, kind, look]
        found |= {f"expected {noun}": mean for noun, mean in self.expected.items()}
        return found | {f"{prefixes[arm]}{name} alone": share for (arm, name), share in self.alone.items()}

    def table(self) -> pd.DataFrame:
        """The `labelled` values of a single simulation, with their 95% intervals."""
        intervals = {}
        for noun, mean in self.expected.items():
            se = math.sqrt(self._endings / self.reps @ (self._totals[noun] - mean) ** 2 / self.reps)
            intervals[f"expected {noun}"] = mean - Z95 * se, mean + Z95 * se
        rows = {
            label: (value, *(intervals.get(label) or self.estimate(value).interval))
            for label, value in self.labelled().items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "low", "high"])
        return table.rename_axis("quantity")
