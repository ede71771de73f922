"""A built-in layout, composed of cluster sizes, `Groups`, a schedule from group to arm, and covariates."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments, distributions
from .._common.distributions import Variable
from .base import Layout
from .batch import Batch, Column, at_rows
from .clusters import Clusters, Rows, recruit, typical
from .groups import Groups
from .population import Population
from .predictability import ALLOCATIONS, MOST_SITES, predictability
from .restriction import Restriction
from .roles import CLUSTER_SIZE, PERSON, STAGE, Roles
from .roster import Roster
from .sizes import Size, mean_size


@dataclass(frozen=True, kw_only=True)
class BuiltInLayout(Layout):
    """A cluster's *parts* are its periods, visits or subclusters. One that has none of these is one part."""

    covariates: Mapping[str, Variable] | None = None
    cluster_covariates: Mapping[str, Variable] | None = None
    _shows_size: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        taken = dict.fromkeys(self.roster.columns if self.roster else (), "the roster")
        for argument in ("covariates", "cluster_covariates"):
            given = getattr(self, argument)
            given = {} if given is None else arguments.mapping(argument, given)
            checked = {k: distributions.covariate(f"{argument}[{k!r}]", v) for k, v in given.items()}
            arguments.settle(self, **{argument: checked})
            for name in checked:
                if name in taken:
                    raise ValueError(f"{name!r} is in both {taken[name]} and `{argument}`. Keep one.")
                taken[name] = f"`{argument}`"
        if restriction := self.restriction:
            arguments.settle(self, stratify=restriction.stratify or None, balance=restriction.balance or None)

    @property
    @abstractmethod
    def _sizes(self) -> Size: ...

    @property
    @abstractmethod
    def groups(self) -> Groups: ...

    @property
    @abstractmethod
    def schedule(self) -> Array:
        """By group and part, the number of the arm, or NaN where the part is not observed."""

    @abstractmethod
    def _part_columns(self, group: Array, part: Array) -> dict[str, Column]:
        """The columns that tell a cluster's parts apart."""

    @property
    def _subclusters(self) -> int:
        """The sizes that a cluster draws."""
        return 1

    @property
    def restriction(self) -> Restriction | None:
        return None

    def _rows(self, clusters: Clusters, attended: Array | int = 1) -> Rows:
        """A row for each part in which a cluster has people."""
        sizes = clusters.sizes * attended * np.isfinite(self.schedule)[clusters.group]
        index, part = np.nonzero(sizes)
        group = clusters.group[index]
        return Rows(index, sizes[index, part], self.schedule[group, part], self._part_columns(group, part))

    def _people(self, clusters: Clusters, rng: Generator) -> Rows:
        return self._rows(clusters)

    def _cells(self, clusters: Clusters) -> Rows:
        """What `_people` comes to on average: the kinds of row, with expected numbers as their `copies`."""
        return self._rows(clusters)

    @property
    def roster(self) -> Roster | None:
        return self._sizes if isinstance(self._sizes, Roster) else None

    @cached_property
    def size(self) -> float:
        return mean_size(self._sizes)

    @property
    def _all_covariates(self) -> dict[str, Variable]:
        return {**(self.cluster_covariates or {}), **(self.covariates or {})}

    @property
    def cluster_columns(self) -> set[str]:
        return {*(self.roster.columns if self.roster else ()), *(self.cluster_covariates or {})}

    def showing_size(self, *, shown: bool = True) -> "BuiltInLayout":
        """The same layout with the column `CLUSTER_SIZE`, unless the user has given one of that name."""
        is_taken = CLUSTER_SIZE in {*self.cluster_columns, *(self.covariates or {})}
        if is_taken or not hasattr(self, CLUSTER_SIZE):
            return self
        if shown and self._subclusters > 1 and not isinstance(self._sizes, int | Roster):
            raise ValueError(
                f"`formula` uses {CLUSTER_SIZE!r}, but a cluster's subclusters each draw a size of their "
                "own. Give one size, or a `Roster`."
            )
        return replace(self, _shows_size=shown)

    def _allocated(
        self, datasets: int, count: int, restriction: Restriction | None, rng: Generator
    ) -> Clusters:
        clusters = recruit(self._sizes, datasets, count, self._subclusters, rng)
        drawn = _drawn(self.cluster_covariates, np.arange(len(clusters)), rng)
        group, stages = self.groups.assign(datasets, count, rng)
        clusters = replace(clusters, group=group, columns=stages | clusters.columns | drawn)
        return restriction.reorder(clusters, self.step, rng) if restriction else clusters

    def draw(
        self, datasets: int, looks: Sequence[int], rng: Generator, cluster: str, treatment: str
    ) -> Batch:
        clusters = self._allocated(datasets, looks[-1], self.restriction, rng)
        rows = self._people(clusters, rng)
        columns = self._columns(clusters, rows, cluster, treatment)
        batch = Batch(datasets, columns, *np.divmod(rows.cluster, clusters.count), rows.copies)
        if not self.covariates:
            return batch
        if any(not isinstance(value, float) for value in self.covariates.values()):
            batch = batch.one_row_each()
        # In a cohort, a person's covariates stay the same from one period to the next.
        is_cohort = PERSON in rows.columns
        owner = batch.groups([PERSON], batch.cluster_in_batch) if is_cohort else np.arange(len(batch.copies))
        return replace(batch, columns=batch.columns | _drawn(self.covariates, owner, rng))

    def randomized(self, looks: Sequence[int], rng: Generator, cluster: str) -> pd.DataFrame:
        """The allocation of real clusters. `looks` has the number at each analysis."""
        restriction = self.restriction
        if restriction:
            for name in self.cluster_covariates or {}:
                if name in restriction.stratify + restriction.balance:
                    raise ValueError(
                        f"The randomization is restricted by {name!r}, which the layout draws at random. "
                        "Give the real clusters' values in a `Roster`."
                    )
            restriction = replace(restriction, is_portable=True)
        clusters = self._allocated(1, looks[-1], restriction, rng)
        place = np.arange(len(clusters))
        stage = np.asarray(clusters.columns[STAGE]) if STAGE in self.roles else np.ones_like(place)
        # Groups take their places in turn, which is random only if the clusters come in a random order. Real
        # ones do not, so the places are shuffled, as far as that leaves each look and stage its own.
        part = np.searchsorted(looks, place, side="right") + stage
        order = np.argsort(part + rng.random(len(place))).argsort() + 1
        places, groups, allocated = self._listed(clusters, rng)
        names = self.groups.names or self.treatments.names
        allocated[self.groups.noun] = pd.Categorical.from_codes(groups, names)
        if STAGE in self.roles:
            allocated[STAGE] = stage[places]
        if not self.roster:
            return pd.DataFrame({cluster: order[places], **allocated}).sort_values(
                cluster, kind="stable", ignore_index=True
            )
        if np.ptp(part):
            allocated["order"] = order[places]
        for name in allocated.keys() & self.roster.columns.keys():
            raise ValueError(f"The roster has a column {name!r}, which the allocation makes. Rename it.")
        assert clusters.site is not None
        sites = clusters.site[places]
        return self.roster.frame.iloc[sites].assign(**allocated).iloc[np.argsort(sites, kind="stable")]

    def _listed(self, clusters: Clusters, rng: Generator) -> tuple[Array, Array, dict[str, Column]]:
        """For each row of a real trial's list: its cluster, its arm or sequence, and which member it is."""
        return np.arange(len(clusters)), clusters.group, {}

    def _columns(self, clusters: Clusters, rows: Rows, cluster: str, treatment: str) -> dict[str, Column]:
        own = clusters.columns | ({CLUSTER_SIZE: clusters.sizes.mean(axis=1)} if self._shows_size else {})
        # A roster's labels give way to the clusters' numbers.
        own.pop(cluster, None)
        return {treatment: self.treatments.column(rows.arm), **rows.columns, **at_rows(own, rows.cluster)}

    def _expected(self, clusters: int | None) -> tuple[Clusters, Array, Rows]:
        """Each typical cluster in each group, the chance of that, and its rows."""
        groups, chances, columns = self.groups.expected(clusters)
        kinds, shares = typical(self._sizes, every_size=self._shows_size)
        way, kind = np.divmod(np.arange(len(groups) * len(kinds)), len(kinds))
        kinds = kinds.take(kind)
        kinds = replace(kinds, group=groups[way], columns=kinds.columns | at_rows(columns, way))
        return kinds, chances[way] * shares[kind], self._cells(kinds)

    @cached_property
    def roles(self) -> Roles:
        return Roles.by_name([*self._expected(None)[2].columns, *self.groups.expected(None)[2]])

    def population(self, cluster: str, treatment: str, clusters: int | None = None) -> Population:
        kinds, chances, rows = self._expected(clusters)
        made = {treatment, *self.roles}
        clashes = {cluster, *made} & self._all_covariates.keys()
        if self.roster:
            self.roster.check_labels(cluster)
            clashes |= made & self.roster.columns.keys()
        if clashes:
            raise ValueError(
                f"The layout makes the column {min(clashes)!r} itself. Give the covariate another name."
            )
        shares = rows.shares
        if shares is None:
            shares = rows.copies / np.bincount(rows.cluster, rows.copies)[rows.cluster]
        shares = shares * chances[rows.cluster]
        expected = rows.copies * chances[rows.cluster]
        frame = pd.DataFrame(self._columns(kinds, rows, cluster, treatment))
        plain = Population(frame, rows.cluster, shares / shares.sum(), expected, expected * rows.first)
        return plain.crossed(self._all_covariates)

    @property
    def step(self) -> int:
        return self.groups.step

    @property
    def most_clusters(self) -> int:
        return len(self.roster) if self.roster else super().most_clusters

    @property
    def least_clusters(self) -> int:
        return max(self.groups.least_clusters, self.restriction.least_clusters if self.restriction else 2)

    def check_count(self, name: str, looks: Sequence[int]) -> None:
        if self.roster:
            self.roster.check_count(name, looks[-1])
        if self.restriction:
            self.restriction.check_count(name, looks[-1])
        self.groups.check_count(name, looks)

    def caution(self, clusters: int) -> str:
        restriction = self.restriction
        if not (self.roster and restriction and restriction.balance) or len(self.roster) > MOST_SITES:
            return ""
        rng = np.random.default_rng(0)
        constrained = self._allocated(ALLOCATIONS, clusters, restriction, rng)
        free = self._allocated(ALLOCATIONS, clusters, replace(restriction, balance=()), rng)
        return predictability(constrained, free, [f"row at index {row}" for row in self.roster.frame.index])

    def _digested(self) -> dict[str, object]:
        """The fields that are set, so that a new one changes no seed or store that does without it.

        Their names are their tags, so not even the private one can be renamed.
        """
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {tag: value for tag, value in values.items() if value not in (None, 0)}

    def __str__(self) -> str:
        given = (
            each for each in fields(self) if each.repr and getattr(self, each.name) not in (each.default, {})
        )
        shown = (f"{each.name}={distributions.show(getattr(self, each.name))}" for each in given)
        return f"{type(self).__name__}({', '.join(shown)})"


def _drawn(given: Mapping[str, Variable] | None, owner: Array, rng: Generator) -> dict[str, Column]:
    """Covariates for some rows. Those that have the same `owner` share a draw."""
    count = owner.max(initial=-1) + 1
    return {name: distributions.draw(value, count, rng)[owner] for name, value in (given or {}).items()}
