"""The layout of clusters in parallel arms, each person measured once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from .._common import Array, Tagged, arguments
from .allocation import Allocation
from .arms import Arms, NamedArms
from .base import Calendar
from .batch import Column
from .built_in import BuiltInLayout
from .clusters import Clusters, Rows
from .groups import ByArm, Groups, TwoArms, Within, read_share
from .restriction import Restriction
from .roles import PERSON, SUBCLUSTER
from .sizes import Size, check_size, scaled

#: How other words for a randomization start, and the way to each.
OTHER_RANDOMIZATIONS = {
    "constrain|restrict|covariate|minimi|rerandom": "name the columns to balance with `balance=`",
    "strat": "name the strata's column with `stratify=`",
    "match|pair": "write `Parallel(size, subclusters=2, randomization='within')`",
}


@dataclass(frozen=True)
class Parallel(BuiltInLayout):
    """Parallel arms. Clusters are randomized, or the people or subclusters within each.

    Parameters
    ----------
    cluster_size
        A number, a list to draw from with replacement, or a frozen ``scipy.stats`` distribution. Draws are
        rounded, and drawn again if they round to less than one person. For real clusters, each used once,
        give a :class:`Roster`.
    allocation
        The share that is treated. With ``arms`` it is a weight for each, and by default they are equal.
        If a short block keeps to it exactly, as 3 clusters do for 2:1, a search tries multiples of that
        block. It is short up to two clusters for each arm and one more.
    randomization
        ``"balanced"`` keeps to that share of clusters; ``"coin"`` tosses a coin for each. ``"within"``
        keeps to it among each cluster's people, as in a multi-site trial, or among its ``subclusters``,
        as in matched pairs and strata. The count is then of sites, pairs or strata.
    subclusters
        The number of subclusters in each cluster, numbered in the column ``subcluster``. Each has
        ``cluster_size`` people.
    arms
        The arms' names, with the control first. The treatment column then holds these, and each other arm
        is compared with the control. Whole clusters must be randomized.
    opens
        For an arm that starts later, by name, the fraction of the count at which it does. The category
        ``stage`` counts from 1, and rises at each opening.
    stratify
        A column of the clusters, from a :class:`Roster` or ``cluster_covariates``, or a list of them. The
        arms are balanced within each level, or each combination of levels.
    balance
        Such columns, for constrained randomization. The allocation is drawn from the best tenth of 1,000
        candidates, by the sum of squared, standardized differences between the arms' means. A category
        counts as a 0/1 column for each level but its first. Put these columns in the formula too, or the
        analysis is conservative. A warning says if the constraint all but fixes a known site's arm.
    follow_up, accrual
        For a time to an event. People enter evenly over ``accrual``, or all at once, and the trial ends
        ``follow_up`` after the last one.
    covariates, cluster_covariates
        Columns drawn for each row and for each cluster. Each is a constant, a list to draw from, a
        frozen distribution, or ``{label: probability}``. A category's reference level is the first in
        sorted order.

    Examples
    --------
    >>> Parallel([4, 5, 6], covariates={"sex": ["f", "m"]}).covariates
    {'sex': {'f': 0.5, 'm': 0.5}}
    """

    cluster_size: Size
    _: KW_ONLY
    allocation: float | Sequence[float] | Mapping[str, float] = 0.5
    randomization: str = "balanced"
    subclusters: int | None = None
    arms: Sequence[str] | None = None
    opens: Mapping[str, float] | None = None
    stratify: str | Sequence[str] | None = None
    balance: str | Sequence[str] | None = None
    follow_up: float | None = None
    accrual: float = 0

    def __post_init__(self) -> None:
        self._read_randomization()
        arguments.settle(
            self,
            cluster_size=check_size(self.cluster_size),
            accrual=arguments.number("accrual", self.accrual, least=0),
        )
        if self.follow_up is not None:
            arguments.settle(self, follow_up=arguments.number("follow_up", self.follow_up, above=0))
        elif self.accrual:
            raise ValueError(
                "`accrual` needs a `follow_up`, the time from the last entry to the trial's end."
            )
        if self.roster and self.roster.by_period:
            raise ValueError(
                "The roster has a size for each period, but a `Parallel` layout has no periods. Give its "
                "`size` one column, or use `MultiPeriod`."
            )
        if self.subclusters is not None:
            count = arguments.whole("subclusters", self.subclusters, least=2, most=arguments.MAX_TIMES)
            arguments.settle(self, subclusters=count)
        if self.randomization == "within" and (self.subclusters or self.size) < 2:
            raise ValueError(
                "`randomization` is 'within', but a cluster of one person cannot hold both arms."
            )
        super().__post_init__()

    def _read_randomization(self) -> None:
        for start, way in OTHER_RANDOMIZATIONS.items():
            if re.match(start, str(self.randomization), re.IGNORECASE):
                raise ValueError(f"`randomization` cannot be {self.randomization!r}. For that, {way}.")
        arguments.choice("randomization", self.randomization, ("balanced", "coin", "within"))
        named = self.treatments.allocation
        if named is None:
            arguments.settle(self, allocation=read_share(self.allocation))
            if self.opens is not None:
                raise ValueError("`opens` names an arm that starts later, so it needs `arms`.")
            return
        weights = 0.5 if len(set(named.weights)) == 1 else named.weights
        arguments.settle(self, arms=named.arms, allocation=weights, opens=named.late or None)
        if self.randomization == "within":
            raise ValueError(
                "With `arms`, whole clusters are randomized, so `randomization` cannot be 'within'."
            )

    @cached_property
    def treatments(self) -> Arms:
        if self.arms is None:
            return Arms()
        return NamedArms(
            Allocation.read(self.arms, self.allocation, self.opens, self.randomization == "coin")
        )

    @cached_property
    def groups(self) -> Groups:
        if self.treatments.allocation:
            return ByArm(self.treatments.allocation)
        share = read_share(self.allocation)
        if self.randomization == "within":
            return Within(share, self.subclusters, self.subclusters or self.cluster_size)
        return TwoArms(share, coin=self.randomization == "coin")

    @property
    def schedule(self) -> Array:
        return np.outer(range(len(self.treatments.labels)), np.ones(self._subclusters))

    @property
    def calendar(self) -> Calendar | None:
        return None if self.follow_up is None else Calendar(self.accrual, self.follow_up)

    @cached_property
    def restriction(self) -> Restriction | None:
        if self.stratify is None and self.balance is None:
            return None
        name = "balance" if self.stratify is None else "stratify"
        if self.randomization != "balanced":
            raise ValueError(
                f"`{name}` restricts how whole clusters are shared between the arms, so `randomization` "
                f"must be 'balanced', not {self.randomization!r}."
            )
        if self.opens:
            raise ValueError(
                f"`{name}` restricts one randomization of all the clusters, but with `opens` they are "
                "randomized in stages. Leave one of them out."
            )
        drawn = self.cluster_covariates or {}
        return Restriction.read(self.stratify, self.balance, self.roster, drawn, len(self.schedule), "arm")

    @property
    def _sizes(self) -> Size:
        return self.cluster_size

    @property
    def _subclusters(self) -> int:
        return self.subclusters or 1

    def _part_columns(self, group: Array, part: Array) -> dict[str, Column]:
        return {SUBCLUSTER: part + 1} if self.subclusters else {}

    def _people(self, clusters: Clusters, rng: Generator | None) -> Rows:
        """Within a cluster, a share of its people are treated, or of its subclusters: the last ones.

        Where that is no whole number, a coin decides the one left over. Without `rng` it is split.
        """
        rows = self._rows(clusters)
        if not isinstance(self.groups, Within):
            return rows
        treated = np.full(len(clusters), (self.subclusters or rows.copies) * self.groups.share)
        if rng:
            treated = (treated + rng.random(len(clusters))).astype(np.int64)
        treated = treated[rows.cluster]
        if self.subclusters:
            later = self.subclusters - np.asarray(rows.columns[SUBCLUSTER])
            treated = rows.copies * np.clip(treated - later, 0, 1)
        copies = np.column_stack([rows.copies - treated, treated])
        row, arm = np.nonzero(copies)
        return rows.take(row)._replace(copies=copies[row, arm], arm=arm)

    def _listed(self, clusters: Clusters, rng: Generator) -> tuple[Array, Array, dict[str, Column]]:
        if not isinstance(self.groups, Within):
            return super()._listed(clusters, rng)
        if not (self.subclusters or self.roster or isinstance(self.cluster_size, int)):
            raise ValueError(
                "People are randomized within clusters whose sizes are drawn at random. Give one size, or "
                "the real ones in a `Roster`."
            )
        rows = self._people(clusters, rng)
        if not self.subclusters:
            rows = rows.take(np.arange(len(rows.copies)).repeat(rows.copies))
        # A simulation treats each cluster's last members, who are like any others. Real ones are not.
        arms = rows.arm[np.argsort(rows.cluster + rng.random(len(rows.cluster)))].astype(np.int64)
        member = np.arange(len(arms)) - np.searchsorted(rows.cluster, rows.cluster) + 1
        return rows.cluster, arms, {SUBCLUSTER if self.subclusters else PERSON: member}

    def _cells(self, clusters: Clusters) -> Rows:
        return self._people(clusters, None)

    def resized(self, size: int) -> "Parallel":
        return replace(self, cluster_size=scaled(self.cluster_size, size))

    @property
    def size_limits(self) -> tuple[int, int]:
        return 2 if self.randomization == "within" and not self.subclusters else 1, arguments.MAX_ROWS

    @property
    def rows_per_cluster(self) -> float:
        return self.size * self._subclusters

    def digested(self) -> Tagged:
        return "Parallel", self._digested()
