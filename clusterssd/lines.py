"""Lines through the order statistics of two matrices of logits, and their bootstrap resamples."""

from typing import Any

import numpy as np
from numba import njit, uint64

from . import checks

#: Under a design prior, order statistics are joined within this many subgroups by the true estimand.
SUBGROUPS = 10
#: Fewer repetitions than this in a subgroup would make its order statistics meaningless.
SMALLEST_SUBGROUP = 5


@njit(cache=True)
def _tally(bits: Any, reps: int) -> Any:
    """How often a resample takes each repetition, given 32 random bits for each draw."""
    counts = np.zeros(reps, np.uint32)
    for draw in range(reps):
        counts[(uint64(bits[draw]) * uint64(reps)) >> uint64(32)] += 1
    return counts


@njit(cache=True)
def _ranked(order: Any, values: Any, counts: Any, edges: Any, placed: bool) -> tuple[Any, Any]:
    """A resample that takes each repetition `counts` times, sorted within subgroups without sorting again.

    Repetitions are in order of the true estimand, and `edges` cuts the resample into subgroups. `order`
    and `values` give each column's sorted order. Returns each column's values in order of subgroup and
    rank and, if `placed`, the place in the resample that each came from.
    """
    columns, reps = order.shape
    simple = not placed and len(edges) == 2
    ranked, places = np.empty((columns, reps)), np.empty((0 if simple else columns, reps), np.uint32)
    source, subgroup, free = (
        np.empty(reps + 1, np.uint32),
        np.empty(reps, np.uint8),
        np.empty(reps, np.uint32),
    )
    for group in range(0 if simple else len(edges) - 1):
        subgroup[edges[group] : edges[group + 1]] = group
    for column in range(columns):
        # Marking where each run of copies starts avoids a branch that the processor could not predict.
        source[:], at = 0, uint64(0)
        for rank in range(reps):
            source[at] = rank
            at += uint64(counts[order[column, rank]])
        if simple:
            latest = np.uint32(0)
            for copy in range(reps):
                latest = max(latest, source[copy])
                ranked[column, copy] = values[column, latest]
            continue
        at = uint64(0)
        for repetition in range(reps):
            free[repetition] = at
            at += uint64(counts[repetition])
        latest, filled = np.uint32(0), edges[:-1].astype(np.uint32)
        for copy in range(reps):
            latest = max(latest, source[copy])
            place = free[order[column, latest]]
            free[order[column, latest]] += 1
            target = filled[subgroup[place]]
            filled[subgroup[place]] += 1
            ranked[column, target], places[column, target] = values[column, latest], place
    return ranked, places


@njit(cache=True)
def _to_places(ranked: Any, places: Any) -> Any:
    rows = np.empty_like(ranked)
    for column in range(len(ranked)):
        for rank in range(ranked.shape[1]):
            rows[column, places[column, rank]] = ranked[column, rank]
    return rows


class Anchor:
    """One simulation's logits, sorted once."""

    def __init__(self, logits: np.ndarray, truth: np.ndarray | None, subgroups: int) -> None:
        self.reps = logits.shape[1]
        if truth is not None and subgroups > 1:
            logits = logits[:, np.argsort(truth, kind="stable")]
        self.order = np.ascontiguousarray(np.argsort(logits, axis=1, kind="stable"), dtype=np.uint32)
        self.values = np.ascontiguousarray(np.sort(logits, axis=1))
        self.edges = np.arange(subgroups + 1) * self.reps // subgroups

    def ranked(self, rng: np.random.Generator | None, *, placed: bool) -> tuple[np.ndarray, np.ndarray]:
        if rng is None:
            counts = np.ones(self.reps, dtype=np.uint32)
        else:
            # Twice as fast as `integers` and `bincount`, which would be most of the bootstrap's time.
            counts = _tally(rng.bit_generator.random_raw(self.reps // 2 + 1).view(np.uint32), self.reps)
        return _ranked(self.order, self.values, counts, self.edges, placed)


class Lines:
    """Each repetition's logits at two counts, a row for each look and endpoint."""

    def __init__(self, counts: tuple[int, int], start: np.ndarray, end: np.ndarray) -> None:
        self.counts, self.start, self.end = counts, start, end
        self.rise = end - start

    def at(self, clusters: float) -> np.ndarray:
        if clusters == self.counts[1]:
            return self.end
        logits = self.rise * ((clusters - self.counts[0]) / (self.counts[1] - self.counts[0]))
        logits += self.start
        return logits


class Joiner:
    """Joins two anchors rank by rank. The dependence between columns stays the lower anchor's."""

    def __init__(
        self, counts: tuple[int, int], logits: list[np.ndarray], truths: list[np.ndarray | None]
    ) -> None:
        varying = [truth is not None and np.ptp(truth) > 0 for truth in truths]
        if any(varying) and not all(varying):
            raise ValueError(
                "Only one of the two simulations has a `truth` that varies. Give it for both or neither."
            )
        subgroups = SUBGROUPS if all(varying) else 1
        if min(part.shape[1] for part in logits) < subgroups * SMALLEST_SUBGROUP and subgroups > 1:
            checks.warn(
                "There are too few repetitions for subgroups by the true estimand, so the lines use none."
            )
            subgroups = 1
        self.counts = counts
        self.lower, self.upper = (Anchor(*pair, subgroups) for pair in zip(logits, truths, strict=True))
        # With unequal repetitions, each rank is joined to the same quantile of the other anchor's subgroup.
        self.partners = np.concatenate(
            [
                first + (2 * np.arange(ours) + 1) * theirs // (2 * ours)
                for first, ours, theirs in zip(
                    self.upper.edges, np.diff(self.lower.edges), np.diff(self.upper.edges), strict=False
                )
            ]
        )

    def lines(self, rng: np.random.Generator | None = None) -> Lines:
        """The lines or, given `rng`, those of one bootstrap resample of whole repetitions."""
        start, places = self.lower.ranked(rng, placed=len(self.lower.order) > 1)
        end = self.upper.ranked(rng, placed=False)[0]
        if self.lower.reps != self.upper.reps:
            end = end[:, self.partners]
        if len(start) > 1:
            start, end = _to_places(start, places), _to_places(end, places)
        return Lines(self.counts, start, end)
