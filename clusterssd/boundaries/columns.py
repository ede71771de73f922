"""Which posterior probabilities one trial gives, and how its decisions lead from one analysis to the next.

What a look sees depends on which arms stopped before it. So a trial has an *analysis* for each look and each
pattern of earlier stops, and a column for each endpoint of each arm that is open there.

Comparisons that the user states take the place of the arms in all this. An arm then recruits for as long as
some comparison needs it.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from ..layouts.allocation import CLAIMS, Allocation, History, chances
from .comparisons import Comparison

MOST_ANALYSES = 256
#: An interim look counts as having at least the first share of the information, and at most the second.
LEAST_INFORMATION = 0.001
MOST_INFORMATION = 0.999


@dataclass(frozen=True)
class Timing:
    """Looks that see part of every cluster: what a trial has used by each."""

    #: "people", "periods" or "time".
    by: str
    #: What one cluster has recruited by each look, such as its "people" and its "person-time".
    amounts: Mapping[str, tuple[float, ...]] = field(hash=False)
    #: The trial's length at each look, in the unit of its `looks`. Looks by people have none.
    lengths: tuple[float, ...]
    #: The endpoints whose estimand is a ratio, so that information is about its log.
    ratios: tuple[str, ...]


class Analysis(NamedTuple):
    look: int
    history: History
    #: The arms that are compared with the control there.
    arms: tuple[int, ...]

    def sequels(self) -> dict[int, History]:
        """The history after it, by the arms that stop there, as bits."""
        look, history, arms = self
        subsets = (some for size in range(len(arms) + 1) for some in itertools.combinations(arms, size))
        return {
            sum(1 << arm for arm in some): tuple(look if arm in some else h for arm, h in enumerate(history))
            for some in subsets
        }


@dataclass(frozen=True)
class Columns:
    """In order of analysis, arm and endpoint. Within a look, the pattern with no stop comes first."""

    looks: tuple[float, ...] = (1.0,)
    endpoints: tuple[str, ...] = ("",)
    rule: str = "all"
    two_sided: tuple[str, ...] = ()
    allocation: Allocation | None = None
    delay: int = 0
    reallocate: bool = False
    #: The user's own comparisons, if any.
    stated: tuple[Comparison, ...] = ()
    #: None if a look has some of the clusters, whole.
    timing: Timing | None = None
    #: With `timing`, each look's share of the information, once a simulation has shown it.
    measured: tuple[float, ...] = ()

    @property
    def information(self) -> tuple[float, ...]:
        """Each look's share of the last one's. Whole clusters carry it in proportion to their number."""
        return self.measured or self.looks

    def informed(self, means: Array, sds: Array) -> "Columns":
        """With the information that these posteriors show. They are by column and repetition.

        Information is the inverse of the posterior variance. The comparisons share their thresholds, so their
        shares are averaged. Those are rounded, so that a protocol can state the numbers that were used.
        """
        if self.timing is None or not sds.size:
            return self
        is_ratio = np.isin(self.endpoints, self.timing.ratios)[self.keys[3], None]
        variances = ((sds / np.where(is_ratio, means, 1)) ** 2)[self.unstopped]
        shares = np.median(variances[-1] / variances[:-1], axis=3).mean(axis=(1, 2))
        rising = np.maximum.accumulate(shares.clip(LEAST_INFORMATION, MOST_INFORMATION))
        return replace(self, measured=(*rising.round(3).tolist(), 1.0))

    @property
    def shape(self) -> tuple[int, int]:
        """Of a table of thresholds, which the arms share."""
        return len(self.looks), len(self.endpoints)

    @cached_property
    def families(self) -> Array:
        """Rows that mark the endpoints which share one type I error.

        Where all must succeed, the worst null has the others far inside H1, so each holds the error alone.
        """
        count = len(self.endpoints)
        return np.eye(count, dtype=bool) if self.rule == "all" else np.ones((1, count), dtype=bool)

    @property
    def arms(self) -> tuple[str, ...]:
        """The comparisons' names: by default, those of all arms but the control."""
        return tuple(str(each.name) for each in self._planned) if self.allocation else ("",)

    @property
    def has_arms(self) -> bool:
        """Whether there are several comparisons."""
        return len(self.arms) > 1

    @property
    def has_looks(self) -> bool:
        """Whether there are interim analyses."""
        return len(self.looks) > 1

    @property
    def claims(self) -> list[str]:
        """Those that a user can name."""
        return [*CLAIMS, *filter(None, self.arms)]

    @property
    def noun(self) -> str:
        """What `arms` names."""
        return "comparison" if self.stated else "arm"

    @cached_property
    def _planned(self) -> tuple[Comparison, ...]:
        return self.stated or Comparison.against_control(self.allocation.arms if self.allocation else (0, 1))

    @cached_property
    def analyses(self) -> list[Analysis]:
        starts = self.allocation.opens if self.allocation else (0.0, 0.0)
        opens = [max(starts[arm] for arm in each.arms) for each in self._planned]
        found: list[Analysis] = []
        histories: list[History] = [(None,) * len(self.arms)]
        for look, fraction in enumerate(self.looks):
            if self.has_arms and len(found) + len(histories) > MOST_ANALYSES:
                raise ValueError(
                    f"With {len(self.arms)} comparisons of the arms and {len(self.looks)} `looks`, the "
                    f"patterns of stopping need over {MOST_ANALYSES} analyses of each trial. Use fewer."
                )
            is_open = [arm for arm, start in enumerate(opens) if start < fraction - 1e-9]
            here = [Analysis(look, h, tuple(arm for arm in is_open if h[arm] is None)) for h in histories]
            found += here
            if fraction < 1:
                histories = [h for analysis in here for h in analysis.sequels().values() if None in h]
        return found

    @cached_property
    def keys(self) -> Array:
        """Rows for each column's analysis, look, arm and endpoint."""
        return np.array(
            [
                (index, analysis.look, arm, endpoint)
                for index, analysis in enumerate(self.analyses)
                for arm in analysis.arms
                for endpoint in range(len(self.endpoints))
            ]
        ).T

    def __len__(self) -> int:
        return self.keys.shape[1]

    @cached_property
    def comparisons(self) -> Array:
        """Each column's place among the pairs of an arm and an endpoint."""
        return self.keys[2] * len(self.endpoints) + self.keys[3]

    @cached_property
    def places(self) -> Array:
        """By analysis, arm and endpoint: the column, or -1 where the arm is not open."""
        index, _, arm, endpoint = self.keys
        found = np.full((len(self.analyses), len(self.arms), len(self.endpoints)), -1)
        found[index, arm, endpoint] = range(len(self))
        return found

    @cached_property
    def unstopped(self) -> Array:
        """The `places` by look, if no arm has stopped."""
        return self.places[[set(each.history) == {None} for each in self.analyses]]

    @property
    def final(self) -> Array:
        """Each comparison's column at the last look, if no arm has stopped."""
        return self.unstopped[-1].ravel()

    @cached_property
    def walk(self) -> tuple[Array, Array, Array]:
        """By analysis: its look, its `places`, and its sequel by the arms that stop."""
        numbers = {(look, history): index for index, (look, history, _) in enumerate(self.analyses)}
        following = np.full((len(numbers), 2 ** len(self.arms)), -1, np.int32)
        for index, analysis in enumerate(self.analyses):
            for stopped, history in analysis.sequels().items():
                following[index, stopped] = numbers.get((analysis.look + 1, history), -1)
        return np.array([analysis.look for analysis in self.analyses]), self.places, following

    @property
    def arms_stop_apart(self) -> bool:
        """Whether one arm can stop while others go on."""
        return self.allocation is not None and self.has_arms and not self.allocation.shared

    def arm_stops(self, history: History) -> History:
        """For each arm but the control, the look at which the last comparison that needs it stopped."""
        stops = []
        for arm in range(1, len(self._planned[0].weights)):
            own = [look for look, each in zip(history, self._planned, strict=True) if each.weights[arm]]
            # An arm goes on to the end, like the control, if it is in no comparison or shares its clusters.
            looks = own if own and self.arms_stop_apart else list(history)
            stops.append(None if None in looks else max(look or 0 for look in looks))
        return tuple(stops)

    def chances(self, clusters: int, history: History) -> Array:
        """For each planned place in the order of recruitment, the chance of a cluster of each arm."""
        assert self.allocation is not None
        looks = self.arm_stops(history)
        stops = tuple(None if look is None else round(self.looks[look] * clusters) for look in looks)
        return chances(self.allocation, clusters, stops, self.delay, self.reallocate)

    def reached(self, analysis: Analysis) -> Array:
        """For each arm, the control first, the last look to which it has gone on by an analysis."""
        stops = (None, *self.arm_stops(analysis.history))
        return np.array([analysis.look if stop is None else stop for stop in stops])

    def recruited(self, clusters: int) -> Array:
        """The clusters of a trial that ends at each analysis."""
        if self.timing:
            return np.full(len(self.analyses), float(clusters))
        if not self.has_arms:
            return np.minimum(np.rint(np.multiply(self.looks, clusters)) + self.delay, clusters)
        ends = (tuple(look if h is None else h for h in history) for look, history, _ in self.analyses)
        return np.array([self.chances(clusters, history).sum() for history in ends])

    def totals(self, clusters: int) -> dict[str, Array]:
        """What a trial has used if it ends at each analysis, such as its "clusters" and "people"."""
        found = {"clusters": self.recruited(clusters)}
        if self.timing is None:
            return found
        reached = np.array([self.reached(analysis) for analysis in self.analyses])
        # Two unnamed arms end together, so how they share the clusters makes no difference.
        by_arm = self.allocation.counts(clusters) if self.allocation else [clusters, 0]
        found |= {noun: np.take(amounts, reached) @ by_arm for noun, amounts in self.timing.amounts.items()}
        if self.timing.lengths:
            found["length"] = np.take(self.timing.lengths, reached[:, 0])
        return found

    def labels(self, repetitions: range) -> dict[str, Array]:
        """What tells apart the rows of a table that has all the columns of each repetition in turn."""
        index, look, arm, endpoint = np.tile(self.keys, len(repetitions))
        labels = {
            "repetition": np.repeat(repetitions, len(self)),
            "look": look + 1,
            "endpoint": np.array(self.endpoints, dtype=object)[endpoint],
        }
        if self.allocation:
            stopped = [
                ", ".join(
                    f"{name} at look {h + 1}"
                    for name, h in zip(self.arms, history, strict=True)
                    if h is not None
                )
                for _, history, _ in self.analyses
            ]
            labels |= {
                "arm": np.array(self.arms, dtype=object)[arm],
                "stopped": np.array(stopped, dtype=object)[index],
            }
        return labels
