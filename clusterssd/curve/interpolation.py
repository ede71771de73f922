"""Two simulations joined by lines: what they say at other places, and how surely."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from .._common import Array, warn
from ..boundaries import Reader, Rule
from ..estimate import percentiles
from ..simulation import Simulation
from .anchor import Anchor, to_places
from .scale import COUNTS, Reaches, Scale

RESAMPLES = 10_000
#: A band of rates takes this many times fewer. Its ends are then still good to 2% of its width.
FEWER_FOR_BANDS = 5
#: The lines are trusted from the lower anchor divided by this to the upper one times this.
REACH = 1.25
#: Under a design prior, order statistics are joined within this many subgroups by the true estimand.
SUBGROUPS = 10
#: Fewer repetitions than this in a subgroup would make its order statistics meaningless.
SMALLEST_SUBGROUP = 5

#: The decision rule at a place.
RuleAt = Callable[[int], Rule]


def leading_truth(run: Simulation) -> Array:
    """What sorts repetitions into subgroups: the true estimand, or that of the first endpoint to vary."""
    truth = run.matrix("truth")
    return truth[np.argmax(np.ptp(truth, axis=1) > 0)]


def banded(name: str, values: Array) -> pd.DataFrame:
    """The first row of `values` as a column, with the 95% band of the others, which are resamples."""
    low, high = percentiles(values[1:])
    return pd.DataFrame({name: values[0], "low": low, "high": high})


def _subgroups(truths: list[Array]) -> int:
    """`truths` are by run and repetition, with NaN where they are not known."""
    varying = [np.ptp(truth) > 0 for truth in truths]
    if not any(varying):
        return 1
    if not all(varying):
        raise ValueError(
            "Only one of the two simulations has a `truth` that varies. Give it for both or neither."
        )
    if min(map(len, truths)) < SUBGROUPS * SMALLEST_SUBGROUP:
        warn("There are too few repetitions for subgroups by the true estimand, so the lines use none.")
        return 1
    return SUBGROUPS


class Interpolation:
    """Joins two anchors rank by rank. The dependence between columns stays the lower anchor's."""

    def __init__(self, runs: dict[int, Simulation], scale: Scale = COUNTS) -> None:
        """`runs` has two simulations, by their places on the `scale`."""
        self.anchors = tuple(sorted(runs))
        self.runs = [runs[anchor] for anchor in self.anchors]
        self.columns = self.runs[0].columns
        self.scale = scale
        truths = list(map(leading_truth, self.runs))
        subgroups = _subgroups(truths)
        self.lower, self.upper = (
            Anchor(run.logits, truth, subgroups) for run, truth in zip(self.runs, truths, strict=True)
        )
        # With unequal repetitions, each rank is joined to the same quantile of the other anchor's subgroup.
        parts = zip(np.diff(self.lower.edges), pairwise(self.upper.edges), strict=True)
        partners = [first + (2 * np.arange(n) + 1) * (last - first) // (2 * n) for n, (first, last) in parts]
        self.partners = np.concatenate(partners)
        #: The information at the two anchors.
        self._least, self._most = map(scale.information, map(float, self.anchors))
        self.lines = Lines(self)

    def share(self, place: ArrayLike) -> Array:
        """How far a place is along the way from the lower anchor to the upper."""
        return (self.scale.information(np.asarray(place)) - self._least) / (self._most - self._least)

    def rng(self, purpose: int = 0) -> Generator:
        """The bootstrap follows from the simulations' own seeds."""
        return np.random.default_rng([*(run.seed or 0 for run in self.runs), *self.anchors, purpose])

    def resamples(self, fewer: int = 1) -> Iterator["Lines"]:
        rng = self.rng()
        # Patterns of stopping bring many columns, and a resample's cost grows with them.
        if self.columns.has_arms:
            fewer = min(max(len(self.columns) // 2, fewer), 20)
        return (Lines(self, rng) for _ in range(RESAMPLES // fewer))

    def covers(self, place: float) -> bool:
        return self._least / REACH <= self.scale.information(place) <= self._most * REACH

    def tallies(self, places: ArrayLike, rules: list[Rule]) -> Array:
        """A column for each rule, at its place. Along the last axis come the lines, then each resample."""
        reader = Reader(rules)
        every = chain([self.lines], self.resamples(FEWER_FOR_BANDS))
        return np.stack([lines.tally(reader, places) for lines in every], axis=-1)

    def rates(self, places: list[int], rules: list[Rule]) -> pd.DataFrame:
        """A row for each place: the `rate`, from `low` to `high`."""
        return banded(
            "rate", rules[0].claims(self.tallies(places, rules), rules[0].claim).T / self.lower.reps
        )

    def crossing(self, rule_at: RuleAt, power: float) -> tuple[float, str]:
        """The smallest place that reaches the power, and why the lines give none, if they give none."""
        scale = self.scale
        place = scale.crossing(self.lines.reaches(rule_at, power), *self.anchors)
        start, end = (self.lines.rate(rule_at(anchor), anchor) for anchor in self.anchors)
        low, high = map(scale.words, self.anchors)
        seen = f"the rate is {start:.3f} at {low} and {end:.3f} at {high}"
        noise = np.sqrt(start * (1 - start) / self.lower.reps + end * (1 - end) / self.upper.reps)
        if start - end > (0 if place == np.inf else 3 * noise):
            return place, f"The curve falls as {scale.growth}: {seen}. Check that the scenario is inside H1."
        if place == np.inf:
            return place, (
                f"No {scale.noun} reaches a `power` of {power:g}: {seen}. Lower it, or use larger anchors."
            )
        if place == -np.inf:
            return place, (
                f"A `power` of {power:g} is already met at the smallest {scale.noun}, "
                f"{scale.words(scale.smallest)}: {seen}. Check the effect size and the priors, or simulate "
                "the smallest trial."
            )
        return place, ""


class Lines:
    """Each repetition's logits at two anchors or, given `rng`, those of a resample of whole repetitions."""

    def __init__(self, joined: Interpolation, rng: Generator | None = None) -> None:
        self.joined = joined
        self._lower_counts = joined.lower.counts(rng)
        self._upper_counts = joined.upper.counts(rng)
        self._start = np.empty_like(joined.lower.values)
        self._end = np.empty_like(self._start)
        self._missing = set(range(len(self._start)))

    def _ends(self, rows: Iterable[int]) -> tuple[Array, Array]:
        """The logits at the two anchors, of which only `rows` may be read. A rule seldom needs them all."""
        joined = self.joined
        placed = len(self._start) > 1
        for row in self._missing.intersection(rows):
            low, places = joined.lower.ranked(row, self._lower_counts, placed=placed)
            high = joined.upper.ranked(row, self._upper_counts, placed=False)[0]
            if len(low) != len(high):
                high = high[joined.partners]
            if placed:
                to_places(low, places, self._start[row])
                to_places(high, places, self._end[row])
            else:
                self._start[row] = low
                self._end[row] = high
            self._missing.discard(row)
        return self._start, self._end

    def at(self, place: float) -> Array:
        start, end = self._ends(self._missing)
        share = self.joined.share(place)
        return end if share == 1 else (end - start) * share + start

    def tally(self, reader: Reader, places: ArrayLike) -> Array:
        """The tally of each of the reader's rules, at its own place."""
        return reader.between(*self._ends(reader.rows), self.joined.share(places))

    def rate(self, rule: Rule, place: float) -> float:
        """The same as `rule.rate(self.at(place))`, without forming the logits."""
        return rule.claims(self.tally(rule.reader, [place]), rule.claim).item() / self.joined.lower.reps

    def reaches(self, rule_at: RuleAt, power: float) -> Reaches:
        return lambda place: self.rate(rule_at(place), place) >= power
