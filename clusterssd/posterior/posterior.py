"""The joint posterior of one data set, which the fits of all its comparisons share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import special, stats

from .._common import Array
from ..engines import Draws, Fit, even_sample, joint_draws
from ..layouts import Batch, BuiltInLayout, Population
from ..trial import Levels, Model, Outcome, Plan

#: The ICC averages over the data's covariates. With more distinct rows than this, it takes an even sample.
MOST_ROWS = 128
#: The standard error of z = Φ⁻¹(probability) that the fast engines aim to stay under in an analysis.
FAST_ERROR = 0.015


@dataclass(frozen=True)
class Observed:
    batch: Batch
    #: For grouping columns, the user's labels for the batch's numbers, from the first.
    labels: Mapping[str, Array]
    #: With the data's own scale.
    outcome: Outcome
    #: For each row that was given: its `cluster`, `arm` and any `person`, its `size` in observations, and any
    #: `reason` for which it was left out: a column with no value, or "" if it has no people or exposure. The
    #: arms are an ordered category, whose last is `UNKNOWN`.
    records: pd.DataFrame
    #: By column, how it was read.
    readings: Mapping[str, str]
    #: The warnings about the rows that were kept.
    cautions: list[str]


def _already_called(*_: object) -> NoReturn:
    raise RuntimeError("A fit does not keep the engine's function.")


class Posterior:
    """What is not needed for a probability or an interval is computed when it is first asked for."""

    def __init__(self, plan: Plan, observed: Observed, fits: Sequence[Fit], seed: int) -> None:
        #: Its population is the data's rows.
        self.model = plan.first.among(Population.of(observed.batch))
        if self.model.has_own_engine:
            # A user's function may not pickle, and a fit must.
            self.model.engine = _already_called
        self.observed = observed
        self.fits = fits
        self.seed = seed
        self.follows_people = plan.layout.follows_people
        self.layout = plan.layout if isinstance(plan.layout, BuiltInLayout) else None

    @property
    def rows(self) -> pd.DataFrame:
        """Those of the batch, with the user's labels for the clusters and the groups in them."""
        rows = self.model.dataset(self.observed.batch)
        for name, labels in self.observed.labels.items():
            rows[name] = labels[rows[name].to_numpy(np.int64) - 1]
        return rows

    @cached_property
    def draws(self) -> Draws:
        return self.fits[0].joint_draws or joint_draws(self.model, self.observed.batch, self.seed + 1)

    @property
    def parameters(self) -> dict[str, Array]:
        """Each one's draws, by chain and draw. An engine's function gives none."""
        values = self.draws.parameters
        if values is None:
            return {}
        return {name: values[..., at] for at, name in enumerate(self.model.parameter_names)}

    def is_too_close(self, place: int, threshold: float) -> bool:
        """Whether a threshold is within three standard errors of computation of a fit's probability."""
        fit = self.fits[place]
        z = special.ndtri(threshold)
        error = FAST_ERROR
        if fit.sampled:
            effective = fit.diagnostics.get("ess", fit.sampled.estimands[place].size)
            error = np.sqrt(threshold * (1 - threshold) / effective) / stats.norm.pdf(z)
        return abs(special.ndtri(fit.probability) - z) < 3 * error

    def _at_start(self, coefficients: Array) -> Model:
        """The model among the data's rows, moved to time 0 and the first period, as `from_means` has them."""
        population = Population.of(self.observed.batch)
        model = self.model.among(
            replace(population, frame=self.model.setting(population.frame, self.model.start))
        )
        if len(model.shares) <= MOST_ROWS:
            return model
        control = model.in_arm(model.population, 0, {})
        rows = even_sample(np.argsort(control.fixed @ coefficients + control.offset), model.shares, MOST_ROWS)
        shares = np.full(MOST_ROWS, 1 / MOST_ROWS)
        return model.among(Population(model.population.iloc[rows], rows, shares, shares, shares))

    @cached_property
    def clustered_arm(self) -> int:
        """The control, or the first arm with cluster effects if the control has none."""
        model = self.model
        arms = range(len(model.labels))
        return max(arms, key=lambda arm: model.in_arm(model.population, arm, {}).random.any())

    @cached_property
    @np.errstate(all="ignore")
    def clustering(self) -> dict[str, Array]:
        """The ICC and its kin, by chain and draw."""
        values = self.draws.parameters
        if values is None:
            return {}
        parameters = self.model.split(values.reshape(-1, values.shape[2]))
        model = self._at_start(np.median(parameters.coefficients, axis=0))
        arm = model.in_arm(model.population, self.clustered_arm, {})
        # Draws with like SDs share a quadrature rule.
        order = np.argsort(parameters.sds.sum(axis=1))
        parts = [
            pd.DataFrame(model.outcome.clustering(Levels(model, arm, parameters[draws])), draws)
            for draws in np.array_split(order, 1 + len(order) // 200)
        ]
        found = pd.concat(parts).sort_index()
        return {name: found[name].to_numpy().reshape(values.shape[:2]) for name in found}
