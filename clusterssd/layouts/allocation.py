"""Which arm each cluster joins, as arms open and stop."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._common import Array, arguments
from ..reading.meanings import spelt

#: What a `claim` may be, besides an arm's name.
CLAIMS = ("any", "all")
MOST_ARMS = 11
#: For each arm but the control, the look at which it stopped, counted from 0, or None.
History = tuple[int | None, ...]


@dataclass(frozen=True)
class Allocation:
    """The control comes first. An arm `opens` at a fraction of the count, and then has its weight."""

    arms: tuple[str, ...]
    weights: tuple[float, ...]
    opens: tuple[float, ...]
    coin: bool
    #: Whether a cluster is on several arms in turn, so that none can stop before the others.
    shared: bool = False

    @classmethod
    def read(cls, arms: object, allocation: object, opens: object, coin: bool) -> "Allocation":
        names = arguments.items("arms", arms, most=MOST_ARMS)
        for name in names:
            arguments.instance("each of `arms`", name, str)
        if len({*map(spelt, names)}) < max(len(names), 2) or {*CLAIMS, ""} & set(names):
            raise ValueError(
                "`arms` must be two or more different names, with the control first, and none of them 'any' "
                f"or 'all'; not {list(names)}."
            )
        if isinstance(allocation := arguments.labelled(allocation), Mapping):
            allocation = arguments.in_order("allocation", allocation, "arm", names)
        elif not arguments.is_list(allocation):
            share = arguments.proportion("allocation", allocation)
            # The default, one half, stands for equal arms.
            allocation = [1 - share, share] if len(names) == 2 else [1] * (len(names) if share == 0.5 else 0)
        weights = tuple(arguments.number("allocation", weight, above=0) for weight in allocation)
        if len(weights) != len(names):
            raise ValueError(
                f"`allocation` must give a weight to each of the arms {list(names)}, in that order."
            )
        starts = dict.fromkeys(names, 0.0)
        for name, start in arguments.keyed("opens", opens, "arm", names).items():
            starts[name] = arguments.number(f"opens[{name!r}]", start, least=0)
            if starts[name] >= 1:
                raise ValueError(
                    f"Arm {name!r} opens at {start:g}, too late to get a cluster. `opens` takes a fraction "
                    "of the count, below 1."
                )
        if starts[names[0]] or all(starts[name] for name in names[1:]):
            raise ValueError(
                f"The control, {names[0]!r}, and another arm must be open from the start: check `opens`."
            )
        return cls(names, weights, tuple(starts.values()), coin)

    @property
    def late(self) -> dict[str, float]:
        """When each arm opens that does not from the start."""
        return {arm: start for arm, start in zip(self.arms, self.opens, strict=True) if start}

    @property
    def step(self) -> int:
        """The smallest block that keeps to the weights exactly, if it is short, and otherwise 1.

        A search tries multiples of it, so a long block would pass over counts that have the power.
        """
        if self.coin or any(self.opens):
            return 1
        shares = np.array(self.weights) / sum(self.weights)
        for block in range(len(shares), 2 * len(shares) + 2):
            if np.allclose(shares * block, np.rint(shares * block), rtol=1e-6, atol=0):
                return block
        return 1

    def stages(self, clusters: int) -> Array:
        """For each place in the order of recruitment, the number of openings so far."""
        starts = np.rint(np.unique(self.opens)[1:] * clusters)
        return np.searchsorted(starts, np.arange(clusters), side="right")

    def counts(self, clusters: int) -> Array:
        """The expected clusters in each arm, if none stops."""
        return chances(self, clusters).sum(axis=0)

    def least_clusters(self, each: int) -> int:
        """A count from which every arm has this many clusters."""
        # An arm gains a cluster only when it is owed at least its even part of one.
        owed = each - 1 + 1 / len(self.arms)
        count = each * len(self.arms)
        if not any(self.opens):
            count = min(max(count, int(owed * sum(self.weights) / min(self.weights))), arguments.MAX_CLUSTERS)
        while self.counts(count).min() < each - 1e-9 and count < arguments.MAX_CLUSTERS:
            count += 1 + count // 50
        return count


def _shares(allocation: Allocation, is_open: Array) -> Array:
    weights = is_open * np.array(allocation.weights)
    shares = weights / weights.sum(axis=1, keepdims=True)
    if allocation.coin:
        return shares
    # Each cluster joins the open arm that is furthest behind its share, so that every look is balanced.
    owed = [0.0] * len(allocation.arms)
    joined = []
    for row in shares.tolist():
        owed = [debt + share for debt, share in zip(owed, row, strict=True)]
        joined.append(
            max((arm for arm, share in enumerate(row) if share), key=lambda arm: round(owed[arm], 9))
        )
        owed[joined[-1]] -= 1
    return np.eye(len(owed))[joined]


@lru_cache(maxsize=1024)
def chances(
    allocation: Allocation,
    clusters: int,
    stops: tuple[int | None, ...] = (),
    delay: int = 0,
    reallocate: bool = False,
) -> Array:
    """For each planned place in the order of recruitment, the chance that it holds a cluster of each arm.

    `stops` has, for each arm but the control, the place at which its stop was reached, or None. It goes on
    until `delay` more clusters have been recruited. The control goes on until all the others have stopped.
    """
    place = np.arange(clusters)[:, None]
    is_open = place >= [round(start * clusters) for start in allocation.opens]
    found = _shares(allocation, is_open)
    ended = np.zeros(len(stops), dtype=bool)
    for reached in sorted({stop for stop in stops if stop is not None}):
        recruited = np.concatenate([[0], found[reached:].sum(axis=1).cumsum()])
        acted = reached + int(np.searchsorted(recruited, delay - 1e-9))
        ended |= [stop == reached for stop in stops]
        is_open[acted:, 1:] &= ~ended
        found = _shares(allocation, is_open) if reallocate else found * is_open
        if ended.all():
            found[acted:] = 0
    return found
