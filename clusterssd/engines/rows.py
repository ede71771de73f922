"""A data set with equal rows merged, and G-computation over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._common import Array
from ..layouts import Batch
from ..trial import COLLAPSIBLE, CONTRASTS, Coefficient, Matrices, Model, Parameters, distinct_rows
from .means import cluster_means


@dataclass(frozen=True)
class Rows:
    """The distinct rows of one data set, in order of cluster."""

    model: Model
    matrices: Matrices
    #: With everyone on control, and on each arm that is compared. Empty if the estimand does not need them.
    arms: Sequence[Matrices]
    #: Numbered from 0 without gaps.
    cluster: Array
    #: With several arms, each row's number among them.
    arm: Array | None
    #: For each column of effects, the row's group, numbered from 0 in order of appearance.
    groups: Array
    copies: Array
    totals: Array
    #: A normal outcome's sum of squares about each row's mean.
    scatter: Array
    outcomes: Array
    #: A row of the batch that each one stands for.
    origin: Array

    @cached_property
    def starts(self) -> Array:
        return np.searchsorted(self.cluster, np.arange(self.cluster[-1] + 2))

    @cached_property
    def most_groups(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def mean_squares(self) -> Array:
        """Of each column of the random matrix."""
        return np.einsum("rc,rc->c", self.matrices.random, self.matrices.random) / len(self.cluster)

    @cached_property
    def shares(self) -> Array:
        """Each row's share of its cluster."""
        return self.copies / np.bincount(self.cluster, self.copies)[self.cluster]

    @cached_property
    def shortcut(self) -> Array | None:
        """Weights on the coefficients for each comparison, where its estimand or the log is such a sum."""
        estimand = self.model.estimand
        if isinstance(estimand, Coefficient) or self.model.linear_estimand is not None:
            return np.array([each.linear_estimand for each in self.model.comparisons])
        collapsible = estimand.contrast == COLLAPSIBLE.get(self.model.link_name)
        if not collapsible or estimand.average == "bootstrap_per_arm":
            return None
        control, *others = self.arms
        changes = np.array([arm.fixed - control.fixed for arm in others])
        same = all(
            np.array_equal(control.random, arm.random) and np.array_equal(control.offset, arm.offset)
            for arm in others
        )
        return changes[:, 0] if same and (changes == changes[:, :1]).all() else None

    @property
    def needs_effects(self) -> bool:
        return self.shortcut is None and getattr(self.model.estimand, "average", None) != "model"

    def _means(self, arm: Matrices, parameters: Parameters, effects: Array) -> Array:
        link = self.model.link_name
        return cluster_means(
            link, self.cluster, self.groups, self.shares, arm, parameters.coefficients, effects
        )

    def estimands(self, parameters: Parameters, effects: Array, rng: np.random.Generator) -> Array:
        """G-computation: a draw of each comparison's estimand for each draw of the parameters.

        `effects` are by column, group and draw. They may be empty unless the estimand `needs_effects`.
        """
        model, estimand = self.model, self.model.estimand
        if isinstance(estimand, Coefficient) or self.shortcut is not None:
            combination = np.inner(np.asarray(self.shortcut), parameters.coefficients)
            return np.exp(combination) if model.is_ratio else combination
        if estimand.average == "model":
            means = [model.mean(arm, self.shares / self.shares.sum(), parameters) for arm in self.arms]
            return CONTRASTS[estimand.contrast](means[0], np.array(means[1:]))
        shape = len(self.starts) - 1, len(parameters)
        weights = other = rng.standard_exponential(shape)
        if estimand.average == "bootstrap_per_arm":
            other = rng.standard_exponential(shape)
        control = self._means(self.arms[0], parameters, effects)
        found = []
        for number, arm in zip(model.compared, self.arms[1:], strict=True):
            own = slice(None) if self.arm is None else np.isin(self.arm[self.starts[:-1]], (0, number))
            pairs = (control[own], weights[own]), (self._means(arm, parameters, effects)[own], other[own])
            found.append(
                CONTRASTS[estimand.contrast](*(np.einsum("cs,cs->s", w, x) / w.sum(axis=0) for x, w in pairs))
            )
        return np.array(found)


class Merged:
    """The data sets of a batch as `Rows`. The formula is evaluated once for all of them."""

    def __init__(self, model: Model, batch: Batch) -> None:
        self.model, self.batch = model, batch
        frame = batch.frame[model.formula.columns]
        cluster = np.concatenate(
            [[0], np.cumsum((np.diff(batch.dataset) != 0) | (np.diff(batch.cluster) != 0))]
        )
        # The rows of a nested effect's group come together.
        nested = [term.factor for term in model.formula.random if len(term.factor) > 1]
        order, starts = distinct_rows(frame, batch.groups(nested[0], cluster) if nested else cluster)
        self.origin = order[starts]
        frame = frame.iloc[self.origin]
        self.matrices = model.formula.matrices(frame)
        pairs = [each.arms(frame) for each in model.comparisons if model.linear_estimand is None]
        self.arms = [*(pair[0] for pair in pairs[:1]), *(pair[1] for pair in pairs)]
        self.arm = model.arm_numbers(batch)[self.origin] if len(model.labels) > 2 else None
        self.cluster = cluster[self.origin]
        groups = {
            term.factor: pd.factorize(batch.groups(term.factor, cluster)[self.origin])[0]
            for term in model.formula.random
        }
        self.groups = np.column_stack(
            [groups[term.factor] for term in model.formula.random for _ in term.labels]
        )
        self.copies = np.add.reduceat(batch.copies[order], starts)
        self.totals = np.add.reduceat(batch.totals(model.outcome)[order], starts)
        self.scatter = np.zeros(len(starts))
        if model.family.normal and len(starts) < batch.first_person[-1]:
            means = np.empty(len(order))
            means[order] = np.repeat(self.totals / self.copies, np.diff(starts, append=len(order)))
            squares = (batch.outcomes[model.outcome] - np.repeat(means, batch.copies)) ** 2
            self.scatter = np.add.reduceat(np.add.reduceat(squares, batch.first_person[:-1])[order], starts)
        self.first = np.searchsorted(batch.dataset[self.origin], np.arange(batch.datasets + 1))

    def __getitem__(self, index: int) -> Rows:
        rows, batch = slice(*self.first[index : index + 2]), self.batch
        origin = self.origin[rows]
        people = slice(*batch.first_person[batch.first_row[index : index + 2]])
        return Rows(
            self.model,
            self.matrices[rows],
            [arm[rows] for arm in self.arms],
            self.cluster[rows] - self.cluster[rows.start],
            None if self.arm is None else self.arm[rows],
            self.groups[rows] - self.groups[rows.start],
            self.copies[rows],
            self.totals[rows],
            self.scatter[rows],
            batch.outcomes[self.model.outcome][people],
            origin,
        )
