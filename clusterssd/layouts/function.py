"""A user's function as a layout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import arguments
from .base import Layout
from .batch import Batch
from .population import Population
from .roles import STAGE, Roles

LayoutFunction = Callable[[int, Generator], pd.DataFrame]
#: Divisible by every number up to 10, since the function may split the clusters evenly.
PROBE = 2520
#: The multiples in which it may allocate them.
STEPS = range(1, 13)
#: Only some of its clusters are kept when they have more rows than this, so that a trial stays light.
MOST_PROBED_ROWS = 200_000
REAL_CLUSTERS = "For a fixed list of real clusters, use `Parallel(Roster(frame, size=...))` or `MultiPeriod`."


def _call(function: LayoutFunction, clusters: int, rng: Generator) -> pd.DataFrame:
    try:
        frame = function(clusters, rng)
    except Exception as error:
        raise ValueError(
            f"The `layout` function failed when called as ({clusters}, rng), with {error!r}. "
            f"It must work for any number of clusters, since it is called with {PROBE} to learn its "
            f"columns, and with others to learn which counts it can allocate. {REAL_CLUSTERS}"
        ) from error
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"The `layout` function must return a DataFrame, not {type(frame).__name__}.")
    return frame


def _could_be_all(labels: pd.Index) -> bool:
    """Whether these could be the `PROBE` clusters, less some that were randomized and never observed.

    Half as many labels, with no gaps, are more likely two arms that each number their own clusters.
    """
    span = np.ptp(labels) + 1 if pd.api.types.is_integer_dtype(labels) else 0
    return 0.55 * PROBE < len(labels) <= PROBE or 0.9 * PROBE < span <= PROBE


@dataclass(frozen=True)
class FunctionLayout(Layout):
    function: LayoutFunction
    cluster: str
    #: The clusters that it is taken to have randomized, when it was asked for `PROBE`.
    randomized: int
    #: The share of randomized clusters that have a row.
    observed: float
    rows_per_cluster: float = 1
    roles: Roles = Roles()
    follows_people: bool = False

    @classmethod
    def probe(cls, function: LayoutFunction, cluster: str) -> tuple["FunctionLayout", Population]:
        """The layout, and one large trial of it that represents all."""
        sample = _call(function, PROBE, np.random.default_rng(0))
        arguments.known([cluster], sample.columns, "`formula` groups by a column that the layout lacks:")
        # The count is checked only before simulating, since a fixed frame is layout enough for `analyze`.
        codes, labels = pd.factorize(sample[cluster])
        if codes.min() < 0:
            raise ValueError(
                f"The `layout` function left {cluster!r} empty in some rows. Label every cluster."
            )
        randomized = PROBE if _could_be_all(labels) else len(labels)
        # Only named arms open in stages.
        roles = Roles.by_name({*sample} - {cluster, STAGE})
        follows = bool(roles.person and roles.clock and sample.duplicated([cluster, *roles.person]).any())
        observed = len(labels) / randomized
        layout = cls(function, cluster, randomized, observed, len(sample) / randomized, roles, follows)
        kept = np.random.default_rng(0).permutation(PROBE) < MOST_PROBED_ROWS / layout.rows_per_cluster + 1
        sample = sample.assign(**{cluster: codes + 1})[kept[codes % PROBE]]
        batch = Batch.from_frames([sample], cluster)
        population = Population.of(batch, len(sample) / layout.rows_per_cluster)
        returning = pd.Index(layout.people(batch)).duplicated()
        return layout, replace(population, people=np.where(returning, 0, population.rows))

    def population(self, cluster: str, treatment: str, clusters: int | None = None) -> Population:
        return self.probe(self.function, cluster)[1]

    @property
    def in_digest(self) -> object:
        return self.function

    def _count(self, clusters: int, seed: int = 0) -> int:
        """The clusters that it gives when asked for so many. If it fails, there are none."""
        try:
            return len(_call(self.function, clusters, np.random.default_rng(seed))[self.cluster].unique())
        except Exception:
            return 0

    def _allocates(self, step: int) -> bool:
        counts = 13 * step, 17 * step
        return all(any(self._count(count, seed) == count for seed in range(3)) for count in counts)

    def _grows_by(self, step: int, at_random: bool) -> bool:
        """For a function that loses clusters: whether it takes every multiple, and does not round it."""
        seen = [self._count(count) for count in range(20 * step, 40 * step, step)]
        return min(seen) > 0 and (at_random or int(max(np.diff(seen))) <= step)

    @cached_property
    def step(self) -> int:
        at_random = len({self._count(PROBE, seed) for seed in range(3)}) > 1
        for step in STEPS:
            if not at_random and self._allocates(step):
                return step
        for step in STEPS:
            if self.randomized == PROBE and self._grows_by(step, at_random):
                return step
        raise ValueError(
            f"The `layout` function must give as many values of {self.cluster!r} as `clusters`. The count "
            f"is for both arms together, and each cluster needs a label of its own. {REAL_CLUSTERS}"
        )

    def _stage(self, clusters: int, earlier: int, rng: Generator) -> pd.DataFrame:
        asked = -(-clusters // self.step) * self.step
        frame = _call(self.function, asked, rng)
        codes, labels = pd.factorize(frame[self.cluster])
        usual = len(labels) >= self.observed * asked - 5 * np.sqrt(asked * (1 - self.observed)) - 2
        if len(labels) > asked or not usual or (codes < 0).any():
            raise ValueError(
                f"The `layout` function gave {len(labels)} clusters when asked for {asked}. {REAL_CLUSTERS}"
            )
        if asked > clusters:
            codes = rng.permutation(asked)[codes]
        frame = frame.assign(**{self.cluster: codes + earlier + 1})
        return frame if asked == clusters else frame[codes < clusters]

    def draw(
        self, datasets: int, looks: Sequence[int], rng: Generator, cluster: str, treatment: str
    ) -> Batch:
        frames = []
        for _ in range(datasets):
            # One call for each stage, so that whatever balance the function keeps holds at every look.
            stages = [self._stage(count - earlier, earlier, rng) for earlier, count in pairwise([0, *looks])]
            frames.append(pd.concat(stages) if len(stages) > 1 else stages[0])
        batch = Batch.from_frames(frames, cluster)
        if datasets >= 20 and treatment in batch.columns and batch.frame[treatment].nunique() == 1:
            self._refuse_one_arm(looks[-1], treatment)
        return batch

    def _refuse_one_arm(self, clusters: int, treatment: str) -> None:
        for count in range(-(-clusters // self.step) * self.step + self.step, PROBE, self.step):
            if _call(self.function, count, np.random.default_rng(0))[treatment].nunique() > 1:
                raise ValueError(
                    f"With {clusters} clusters the `layout` function leaves an arm empty. It fills both at "
                    f"{count}."
                )
        raise ValueError(f"The `layout` function leaves an arm empty: {treatment!r} has only one value.")

    def __str__(self) -> str:
        return f"the function {getattr(self.function, '__name__', type(self.function).__name__)}"
