"""Restricted randomization: the step that reorders clusters, so that their places' arms are alike.

Notes
-----
`balance` is covariate-constrained randomization, with the default score ("l2") and cutoff of the R package
cvcrand: the sum of the squared differences between the arms' means of each standardized column.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments, distributions
from .._common.distributions import Variable
from .._common.words import listed
from .batch import Column, combinations
from .clusters import Clusters
from .roster import Roster

#: Candidate allocations for each data set. The one used comes from the best tenth.
CANDIDATES = 1000
#: With thousands of clusters there are fewer candidates, so that they hold about this many numbers.
MOST_ENTRIES = 2**22
FEWEST_CANDIDATES = 100
#: Data sets are scored together, up to this many at a time, or fewer if they would pass `MOST_ENTRIES`.
SCORED_TOGETHER = 64
#: The clusters times the scores that each has, at most.
MOST_SCORES = 10_000_000


def _names(argument: str, given: object, columns: list[str]) -> tuple[str, ...]:
    if given is None:
        return ()
    names = (given,) if isinstance(given, str) else arguments.items(argument, given)
    advice = "It takes those of a `Roster` and of `cluster_covariates`."
    arguments.known(names, columns, f"`{argument}` names no column of the clusters:", advice)
    return tuple(dict.fromkeys(names))


def _count_levels(name: str, value: Variable) -> int:
    if not distributions.is_distribution(value):
        return int(distributions.count_values(value))
    low, high = value.ppf([0.001, 0.999])
    if not hasattr(value, "pmf"):
        raise ValueError(
            f"`stratify` names {name!r}, which is continuous, so each cluster would be a stratum of its own. "
            "Give it as a category, or name it in `balance`."
        )
    return int(high - low) + 1


@dataclass(frozen=True)
class Restriction:
    stratify: tuple[str, ...]
    balance: tuple[str, ...]
    #: The number of arms or sequences, and which of those words applies.
    arms: int
    noun: str
    strata: int
    #: The columns of numbers that `balance` comes to.
    scores: int
    #: Whether a seed gives the same allocation on every processor, which takes longer.
    is_portable: bool = False

    @classmethod
    def read(
        cls,
        stratify: object,
        balance: object,
        roster: Roster | None,
        drawn: Mapping[str, Variable],
        arms: int,
        noun: str,
    ) -> "Restriction | None":
        if stratify is None and balance is None:
            return None
        known = roster.frame if roster else pd.DataFrame()
        stratify = _names("stratify", stratify, [*known, *drawn])
        balance = _names("balance", balance, [*known, *drawn])
        for name, column in known.filter([*stratify, *balance]).items():
            if (missing := column.isin([np.inf, -np.inf]) | column.isna()).any():
                raise ValueError(
                    f"The roster has no finite value of {name!r} in the row at index {missing.idxmax()}, so "
                    "the randomization cannot be restricted by it. Fill it in."
                )
        strata = math.prod(_count_levels(name, drawn[name]) for name in stratify if name in drawn)
        if by := [name for name in stratify if name in known]:
            sizes = known.groupby(by, observed=True).size()
            if sizes.min() < arms:
                raise ValueError(
                    f"The stratum in which {listed(by)} is {sizes.idxmin()} has {sizes.min()} cluster(s), "
                    f"and is too small to balance {arms} {noun}s. Merge it with another, or name the column "
                    "in `balance`."
                )
            strata *= len(sizes)
        levels = {name: len(value) for name, value in drawn.items() if isinstance(value, Mapping)}
        levels |= {name: column.nunique() for name, column in known.select_dtypes(exclude="number").items()}
        scores = sum(max(levels.get(name, 0) - 1, 1) for name in balance)
        return cls(stratify, balance, arms, noun, strata, scores)

    @property
    def least_clusters(self) -> int:
        # With one cluster to an arm, every allocation has the same score.
        return max(self.strata * self.arms, self.arms + bool(self.balance))

    def check_count(self, name: str, clusters: int) -> None:
        if clusters * self.scores > MOST_SCORES:
            raise ValueError(
                f"`{name}` is {clusters:,}, and `balance` has {self.scores:,} columns or levels. Their "
                f"product is above the limit of {MOST_SCORES:,}. Merge some levels, or name the column in "
                "`stratify`."
            )
        if clusters < self.strata * self.arms and self.stratify:
            raise ValueError(
                f"`{name}` is {clusters}, which leaves a stratum too small to balance: {self.strata} strata "
                f"of {listed(self.stratify)} and {self.arms} {self.noun}s need {self.least_clusters} "
                "clusters. Use fewer strata, or name the column in `balance`."
            )
        if clusters < self.least_clusters:
            raise ValueError(
                f"`{name}` is {clusters}, and with no more than one cluster to each {self.noun}, no "
                "allocation is better balanced than another. Leave out `balance`."
            )

    def reorder(self, clusters: Clusters, block: int, rng: Generator) -> Clusters:
        """Move clusters between places, whose arms are set and repeat after `block` of them."""
        shape = clusters.datasets, clusters.count
        planned = clusters.group[: clusters.count]
        strata = self._shuffled_strata(clusters, rng)
        order = np.argsort(strata + rng.random(shape), axis=1)
        # Any run of the planned arms is balanced, so each stratum takes the next run. A random start
        # decides which arms get the clusters that are left over.
        whole_blocks = self.stratify and clusters.count % block == 0
        starts = rng.integers(block if whole_blocks else 1, size=(clusters.datasets, 1))
        arms = planned[(np.arange(clusters.count) + starts) % clusters.count]
        rows = order + clusters.count * np.arange(clusters.datasets)[:, None]
        if self.balance:
            arms = self._well_balanced(clusters, rows, np.sort(strata, axis=1), arms, rng)
        # Clusters arrive in blocks from one stratum, so that an interim look is stratified too.
        arrival = rng.random(shape)[:, np.arange(clusters.count) // max(block, self.arms)]
        by_arm = np.take_along_axis(rows, np.argsort(arms + arrival, axis=1), axis=1)
        places = np.empty_like(rows)
        places[:, np.argsort(planned, kind="stable")] = by_arm
        return clusters.take(places.ravel())

    def _shuffled_strata(self, clusters: Clusters, rng: Generator) -> Array:
        """Each cluster's stratum, by data set and place. Each data set has its own order of the strata."""
        columns = [clusters.columns[name] for name in self.stratify]
        strata = combinations(np.zeros_like(clusters.group), columns).reshape(clusters.datasets, -1)
        numbers = rng.random((len(strata), strata.max() + 1)).argsort(axis=1)
        return np.take_along_axis(numbers, strata, axis=1)

    def _well_balanced(
        self, clusters: Clusters, rows: Array, strata: Array, arms: Array, rng: Generator
    ) -> Array:
        """For each data set's `rows`, a shuffle of `arms` within the sorted `strata`, from the best tenth."""
        totals = np.bincount(arms[0])
        candidates = int(
            np.clip(MOST_ENTRIES // (arms.shape[1] * len(totals)), FEWEST_CANDIDATES, CANDIDATES)
        )
        ranks = rng.integers(candidates // 10, size=len(arms))
        columns = [clusters.columns[name] for name in self.balance]
        together = np.clip(
            MOST_ENTRIES // (self.scores * max(clusters.count, CANDIDATES)), 1, SCORED_TOGETHER
        )
        alike: dict[tuple[int, bytes], list[int]] = defaultdict(list)
        edges = np.diff(strata, axis=1) > 0
        for index in range(len(arms)):
            alike[index // together, edges[index].tobytes() + arms[index].tobytes()].append(index)
        chosen = np.empty_like(arms)
        for members in alike.values():
            runs = np.split(arms[members[0]], np.flatnonzero(edges[members[0]]) + 1)
            counts = (tuple(np.bincount(run).tolist()) for run in runs)
            pool = np.vstack([_shuffles(own, stratum, candidates) for stratum, own in enumerate(counts)])
            own = _standardized(columns, rows[members]).reshape(-1, len(pool))
            means = np.array(
                [own @ (pool == arm).astype(np.float32) / int(n) for arm, n in enumerate(totals) if n]
            )
            # The variance of the arms' means is in proportion to the sum of their squared differences.
            imbalance = means.var(axis=0).reshape(len(members), -1, candidates).sum(axis=1)
            best = np.argpartition(imbalance, candidates // 10, axis=1)
            if self.is_portable:
                best = np.argsort(imbalance.round(4), axis=1, kind="stable")
            chosen[members] = pool[:, best[np.arange(len(members)), ranks[members]]].T
        return chosen


def _standardized(columns: list[Column], rows: Array) -> Array:
    """Scores by data set, column and cluster. A category has a column for each level but its first."""
    parts: list[Array] = []
    for column in columns:
        if isinstance(column, pd.Categorical):
            codes = column.codes[rows]
            parts += [codes == code for code in range(1, max(len(column.categories), 2))]
        else:
            parts.append(column[rows])
    values = np.stack(parts, axis=1).astype(float)
    varies = np.ptp(values, axis=2, keepdims=True) > 0
    sds = np.where(varies, values.std(axis=2, keepdims=True), np.inf)
    values -= values.mean(axis=2, keepdims=True)
    values /= sds
    return values.astype(np.float32)


@lru_cache(maxsize=512)
def _shuffles(counts: tuple[int, ...], stratum: int, candidates: int) -> Array:
    """Allocations of a stratum with these `counts` in the arms, a column for each candidate.

    Data sets can share them, since each has its clusters in a random order of its own.
    """
    arms = np.arange(len(counts), dtype=np.int16).repeat(counts)
    return np.random.default_rng(stratum).permuted(np.tile(arms[:, None], candidates), axis=0)
