"""How much of an outcome's variation belongs to clusters, to their cells and to people.

A *cell* is one period or one subcluster of a cluster. Two people in a cell share the effects of the cluster
and the cell; in different cells, only the cluster's. One person's visits share the cluster's and their own.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._common import Array
from ..layouts import PERSON
from .families import normal_nodes
from .formula import Matrices, Parameters

if TYPE_CHECKING:
    from .model import Model


def moments(
    model: "Model", predictor: Array, shared: Array, own: Array, extra: Array | float
) -> tuple[Array, ...]:
    """The mean outcome, the covariance of two that share effects of one SD, and the variance of one.

    `predictor` has a row for each draw and a column for each row of the population. Each outcome also has
    effects of its `own`.
    """
    nodes, weights = normal_nodes(0 if model.link_name == "identity" else np.hypot(shared, own))

    def spread(sd: Array, rest: Array) -> tuple[Array, Array]:
        inverse = (lambda x: model.link.marginal(x, rest)) if rest.any() else model.link.inverse
        means = np.array([inverse(predictor + sd * node) @ model.shares for node in nodes])
        return means, weights @ (means - weights @ means) ** 2

    means, between = spread(np.hypot(shared, own), np.zeros(1))
    covariance = spread(shared, own)[1] if own.any() else between
    return weights @ means, covariance, between + weights @ model.family.variance(means, extra)


class Levels:
    """The variances of one arm's effects on the link's scale, by draw and row."""

    def __init__(self, model: "Model", arm: Matrices, parameters: Parameters) -> None:
        self.model = model
        self.arm = arm
        self.parameters = parameters
        nested = [{*term.factor} - {model.cluster} for term in model.formula.effects]
        is_whole = np.array([not columns for columns in nested])
        is_personal = np.array([PERSON in columns for columns in nested])
        drifting = parameters.cell_sd[:, None] ** 2
        carried = parameters.carried[:, None] * drifting
        #: What neighbouring cells share, what a cell has alone, and a person's own.
        self.cluster = self._of(is_whole) + carried
        self.cell = self._of(~is_whole & ~is_personal) + (drifting - carried)
        self.person = self._of(is_personal) + parameters.person_sd[:, None] ** 2
        #: By draw, all that a cell's people share.
        self.shared = (self.cluster + self.cell) @ model.shares

    def _of(self, effects: Array) -> Array:
        return self.parameters.sds**2 * effects @ (self.arm.random**2).T

    def moments(self, shared: Array, own: Array) -> tuple[Array, ...]:
        """The arm's `moments`, from the variances of what two outcomes share and of what each has alone."""
        predictor = self.parameters.predictor(self.arm)
        return moments(self.model, predictor, np.sqrt(shared), np.sqrt(own), self.parameters.extra)

    def latent_icc(self, residual: float) -> Array:
        return self.shared / (self.shared + self.person @ self.model.shares + residual)
