"""G-computation: from draws of the parameters and the effects to draws of the estimand."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from .._common import Array
from .._common.lanes import WIDTH
from ..trial import Matrices, Model, Parameters
from .means import cluster_means

#: Single precision is trusted for a mean between the first two, and for a risk below the third.
SINGLE_RANGE = (1e-20, 1e20)
SINGLE_RISK = 0.999


def from_sums(model: Model, coefficients: Array) -> Array:
    """A linear model's estimands. Its coefficients are on the axis before the last."""
    return model.from_sum(np.array([each.linear for each in model.estimands]) @ coefficients)


def needs_effects(model: Model) -> bool:
    """Whether its estimands depend on the trial's own clusters."""
    return not model.is_linear and model.estimand.average != "model"


@dataclass(frozen=True)
class People:
    """Distinct people, in order of cluster. Only one data set's have `estimands`."""

    model: Model
    #: With everyone in each arm that is compared, by its place, and stacked. Empty if not needed.
    arms: Mapping[int, Matrices]
    #: Numbered from 0 without gaps.
    cluster: Array
    #: Each row's arm, if the model `compares_own_clusters`.
    arm: Array | None
    #: For each column of effects, the row's group.
    groups: Array
    #: How much each row counts in its cluster.
    weights: Array

    def __getitem__(self, own: slice) -> "People":
        layers = len(self.cluster) * np.arange(self.model.outcome.layers)
        stacked = own if len(layers) == 1 else np.add.outer(layers, np.arange(own.start, own.stop)).ravel()
        return People(
            self.model,
            {at: arm[stacked] for at, arm in self.arms.items()},
            self.cluster[own] - self.cluster[own.start],
            None if self.arm is None else self.arm[own],
            self.groups[own] - self.groups[own.start],
            self.weights[own],
        )

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.cluster, self.weights)

    @cached_property
    def _shares(self) -> Array:
        """Each row's share of its cluster."""
        return self.weights / self._sizes[self.cluster]

    def _cluster_means(self, arm: Matrices, coefficients: Array, effects: Array) -> Array:
        """By cluster and draw."""
        count = len(self.cluster)
        layers = [arm[start : start + count] for start in range(0, len(arm.offset), count)]
        means = partial(cluster_means, self.model.link_name, self.groups, coefficients, effects)
        return self.model.outcome.cluster_means(means, layers, self.cluster, self._shares)

    def _bootstrap(self, coefficients: Array, effects: Array, rng: Generator) -> list[list[Array]]:
        """Each comparison's arm means, under the Bayesian bootstrap (Rubin 1981) of its arms' clusters."""
        by_cluster = {at: self._cluster_means(arm, coefficients, effects) for at, arm in self.arms.items()}
        copies = len(self.arms) if self.model.estimand.average == "bootstrap_per_arm" else 1
        shape = copies, len(self._sizes), len(coefficients)
        drawn = rng.standard_exponential(shape, effects.dtype)
        if self.model.estimand.per == "person":
            drawn *= (self._sizes / self._sizes.mean())[:, None]
        weights = {at: drawn[number % copies] for number, at in enumerate(self.arms)}
        found = []
        for each in self.model.estimands:
            places = each.comparison.arms
            own = slice(None) if self.arm is None else np.unique(self.cluster[np.isin(self.arm, places)])
            pairs = ((weights[at][own], by_cluster[at][own]) for at in places)
            found.append([np.einsum("cs,cs->s", w, means) / w.sum(axis=0) for w, means in pairs])
        return found

    def _is_imprecise(self, means: Array) -> Array:
        is_risk = self.model.link_name != "log" and self.model.outcome.means == (0, 1)
        most = SINGLE_RISK if is_risk else SINGLE_RANGE[1]
        return ~((SINGLE_RANGE[0] < means) & (means < most))

    def estimands(self, parameters: Parameters, effects: Array, rng: Generator) -> Array:
        """A draw of each comparison's estimand for each draw of the parameters.

        `effects` are by column, group and draw. They may be empty unless the model `needs_effects`.
        """
        model = self.model
        if model.is_linear:
            return from_sums(model, parameters.coefficients.T)
        if model.estimand.average == "model":
            shares = np.tile(
                self.weights if model.estimand.per == "person" else self._shares, model.outcome.layers
            )
            by_arm = {at: model.mean(arm, shares / shares.sum(), parameters) for at, arm in self.arms.items()}
            means = [[by_arm[at] for at in each.comparison.arms] for each in model.estimands]
        else:
            means = self._bootstrap(parameters.coefficients, effects, rng)
        pairs = zip(model.estimands, means, strict=True)
        found = np.array(
            [each.comparison.of(model.estimand.contrast, list(np.array(own, float))) for each, own in pairs]
        )
        if effects.dtype == np.float32 and needs_effects(model):
            again = np.flatnonzero(self._is_imprecise(np.concatenate(means)).any(axis=0))
            if len(again):
                again = np.resize(again, len(again) + -len(again) % WIDTH)
                found[:, again] = self.estimands(parameters[again], effects[..., again].astype(float), rng)
        return found
