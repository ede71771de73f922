"""Thresholds as logits, and what they make of a matrix of logits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._common import Array, arguments
from ..layouts.allocation import CLAIMS
from .boundaries import Boundaries, Entry, Threshold, as_logits, check_order
from .columns import Columns
from .stopping import ALL, ANY, FUTILITY, STOPS, SUCCESS, count_stops, count_successes


def to_z(logit: Array) -> Array:
    return -np.sign(logit) * special.ndtri_exp(special.log_expit(-np.abs(logit)))


def from_z(z: Array) -> Array:
    return special.log_ndtr(z) - special.log_ndtr(-z)


def futility_logits(
    columns: Columns, entries: Sequence[Entry] | None, success: Array, predictive: bool
) -> Array:
    """By look and endpoint. `predictive` entries are chances of reaching the last bound of `success`."""
    if entries is None:
        return np.full_like(success, np.nan)
    futility = as_logits("futility", entries, columns.endpoints)
    if not predictive:
        return futility
    for name, bounds, final in zip(columns.endpoints, futility.T, success[-1], strict=True):
        if not np.isnan(bounds).all() and (name in columns.two_sided or np.isnan(final)):
            raise ValueError(
                f"`predictive` futility needs a one-sided H1 and a final threshold for {name!r}."
            )
    fraction = np.array(columns.information)[:, None]
    bound = to_z(futility) * np.sqrt(1 - fraction) + to_z(success[-1]) * np.sqrt(fraction)
    return np.where(fraction < 1, from_z(bound), np.nan)


@dataclass(frozen=True)
class Rule:
    """Thresholds as logits by look and endpoint, for every arm. It reads a row of logits for each column."""

    columns: Columns
    success: Array
    futility: Array
    #: What counts as the trial's success: one of `CLAIMS`, or an arm's name.
    claim: str = "any"
    #: By arm and endpoint, where the thresholds for success apply, if not everywhere.
    counted: Array | None = None
    #: Whether the type I error is that of any false claim, or else of each comparison's own.
    familywise: bool = True

    @classmethod
    def read(
        cls, columns: Columns, threshold: Threshold, claim: str = "any", familywise: bool = True
    ) -> "Rule":
        """Check a user's threshold against the columns."""
        looks = len(columns.looks)
        if not isinstance(threshold, Boundaries):
            threshold = Boundaries([arguments.proportion("threshold", threshold)] * looks)
        if len(threshold.success) != looks:
            raise ValueError(
                f"`success` has {len(threshold.success)} entries, but the trial has {looks} look(s)."
            )
        success = as_logits("success", threshold.success, columns.endpoints)
        futility = futility_logits(columns, threshold.futility, success, threshold.predictive)
        check_order(futility, success)
        arguments.choice("claim", claim, columns.claims)
        return cls(columns, success, futility, claim, familywise=familywise)

    def for_run(self, columns: Columns) -> "Rule":
        """The same thresholds and information, with what another run's trials have used by each look."""
        return replace(self, columns=replace(columns, measured=self.columns.measured or columns.measured))

    @cached_property
    def bounds(self) -> Array:
        """The thresholds by kind, look, arm and endpoint."""
        bounds = np.array([self.success, self.futility])[:, :, None].repeat(len(self.columns.arms), axis=2)
        if self.counted is not None:
            bounds[SUCCESS][:, ~self.counted] = np.nan
        return bounds

    @cached_property
    def reader(self) -> "Reader":
        return Reader([self])

    def stops(self, tally: Array) -> Array:
        """By arm, kind and look. Any further axes of the `tally` follow."""
        shape = len(self.columns.arms), 2, len(self.success)
        return tally[STOPS : STOPS + math.prod(shape)].reshape(shape + tally.shape[1:])

    def claims(self, tally: Array, claim: str) -> Array:
        """The trials that make a claim."""
        if claim in CLAIMS:
            return tally[ANY if claim == "any" else ALL]
        return self.stops(tally)[self.columns.arms.index(claim), SUCCESS].sum(axis=0)

    def successes(self, logits: Array) -> int:
        return self.claims(self.reader.tally(logits), self.claim).item()

    def at_look(self, look: int, logits: Array) -> Array:
        """Whether an open arm with these endpoints' logits stops for success, and whether for futility."""
        columns = Columns(endpoints=self.columns.endpoints, rule=self.columns.rule)
        alone = Rule(columns, self.success[[look]], self.futility[[look]])
        return alone.stops(alone.reader.tally(logits[:, None])).ravel() > 0

    def rate(self, logits: Array) -> float:
        return self.successes(logits) / logits.shape[1]

    def endings(self, logits: Array) -> tuple[Array, Array]:
        """Two tables by repetition and arm: its last analysis, and whether it succeeded there."""
        endings = np.empty((2, logits.shape[1], len(self.columns.arms)), np.intp)
        self.reader.between(logits, logits, np.ones(1), endings)
        last, won = endings
        return last, won > 0

    def alone(self, endpoint: int) -> "Rule":
        """One endpoint's bounds alone. One that is only a gate succeeds by passing it to the end."""
        own = np.arange(len(self.columns.endpoints)) == endpoint
        success, futility = np.where(own, [self.success, self.futility], np.nan)
        if np.isnan(success).all():
            success[-1, endpoint] = np.fmax(futility[-1, endpoint], -np.inf)
        return replace(self, success=success, futility=futility)

    def false_claims(self, logits: Array, at_risk: Array) -> int:
        """The trials with a success of a comparison `at_risk`, whose H1 is false. Futility is not binding.

        Where all endpoints must succeed, this is the worst case: the others are taken to be sure successes.
        If the rule is not `familywise`, they are those of the comparison that has the most.
        """
        counted = at_risk.reshape(len(self.columns.arms), -1)
        cases = [counted & own for own in self.columns.families]
        if len(counted) > 1 and len(cases) > 1:
            cases.append(counted)
        ignored = np.full_like(self.success, np.nan)
        # An arm that stops for futility gives its clusters to the others, which might raise their error.
        futilities = [ignored, self.futility] if self.columns.reallocate else [ignored]
        rules = [
            Rule(self.columns, self.success, bound, counted=case) for case in cases for bound in futilities
        ]
        tally = Reader(rules).tally(logits)
        claims = ["any"] if self.familywise else self.columns.arms
        return int(max(self.claims(tally, claim).max() for claim in claims))

    @property
    def parts(self) -> list["Rule"]:
        """The rules whose tallies make up `Rates`: this one and, with several endpoints, each one's own."""
        endpoints = len(self.columns.endpoints)
        return [self, *map(self.alone, range(endpoints))] if endpoints > 1 else [self]


class Reader:
    """Several rules for one trial, applied in one pass. It gives a column of tallies for each."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        columns = rules[0].columns
        self.bounds = np.array([rule.bounds for rule in rules])
        self.every = columns.rule == "all"
        self.walk = columns.walk
        self.rows = np.flatnonzero(~np.isnan(self.bounds).all(axis=(0, 1))[*columns.keys[1:]]).tolist()
        self._is_plain = len(columns) == 1 and np.isnan(self.bounds[:, FUTILITY]).all()

    def between(self, start: Array, end: Array, shares: Array, endings: Array | None = None) -> Array:
        """Each rule reads the logits at its own share of the way from `start` to `end`, in `rows` alone."""
        if self._is_plain and endings is None:
            return count_successes(start, end, shares, self.bounds).T
        return count_stops(start, end, shares, self.bounds, self.every, self.walk, endings).T

    def tally(self, logits: Array) -> Array:
        logits = np.ascontiguousarray(logits, dtype=float)
        return self.between(logits, logits, np.ones(len(self.bounds)))
