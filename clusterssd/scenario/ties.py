"""How the endpoints' cluster effects are tied together."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from .._common import Array
from ..layouts import PERIOD, Batch
from ..trial import Parameters, Plan


class Ties:
    """Effects in units of their SDs, with a `correlation` between the endpoints.

    An effect that `decays` has no lasting part. The endpoints' effects then follow a vector autoregression,
    which keeps the correlation in every period.
    """

    def __init__(self, plan: Plan, correlation: Array, decays: Sequence[bool]) -> None:
        self.correlation = correlation
        self.decays = decays
        columns = [name for model in plan.models.values() for name in model.outcome.columns]
        if len({*columns}) < len(columns):
            raise ValueError(
                "`Scenario.joint` needs each endpoint's formula to name a different outcome column."
            )
        is_tied = np.count_nonzero(correlation, axis=1) > 1
        for (name, model), tied in zip(plan.models.items(), is_tied, strict=True):
            if tied and not model.intercept_sd():
                raise ValueError(f"`correlation` ties random intercepts together, but {name!r} has none.")
        self.over_periods = (is_tied & decays).any()

    def intercepts(self, datasets: int, clusters: int, rng: Generator) -> Array:
        """By endpoint, data set and cluster."""
        count = len(self.correlation)
        # The small ridge admits a correlation of exactly 1.
        mixing = np.linalg.cholesky(self.correlation + 1e-12 * np.eye(count)) if count > 1 else np.eye(1)
        return (mixing @ rng.standard_normal((count, datasets * clusters))).reshape(count, datasets, clusters)

    def _steps(self, parameters: Sequence[Parameters]) -> tuple[Array, Array]:
        """By draw: what each effect carries into the next period, and the covariance of the rest."""
        carried = np.where(self.decays, np.column_stack([own.carried for own in parameters]), 1)
        return carried, self.correlation * (1 - carried[:, :, None] * carried[:, None, :])

    def check_decays(self, parameters: Sequence[Parameters]) -> None:
        if np.linalg.eigvalsh(self._steps(parameters)[1]).min() < -1e-9:
            raise ValueError(
                "The endpoints' cluster effects change over the periods at rates too different to keep this "
                "`correlation` in every period. Give the endpoints the same `decay`, or lower `correlation`."
            )

    def periods(
        self, batch: Batch, first: Array, parameters: Sequence[Parameters], rng: Generator
    ) -> list[Array | None]:
        """Each effect that decays, by period and cluster of the batch. The `intercepts` are the `first`."""
        carried, covariance = self._steps(parameters)
        variances, axes = np.linalg.eigh(covariance)
        roots = axes * np.sqrt(variances.clip(0))[:, None]
        effects = [first.transpose(1, 0, 2)]
        for _ in batch.frame[PERIOD].astype("category").cat.categories[1:]:
            effects.append(carried[..., None] * effects[-1] + roots @ rng.standard_normal(effects[0].shape))
        by_endpoint = np.transpose(effects, (2, 0, 1, 3)).reshape(len(first), len(effects), -1)
        return [own if decays else None for own, decays in zip(by_endpoint, self.decays, strict=True)]
