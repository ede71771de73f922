"""The joint posterior of one data set, which the fits of all its comparisons share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from .._common import Array
from ..engines import Draws, Fit, even_sample, joint_draws
from ..layouts import Population
from ..scenario import clustering
from ..trial import Model, Plan
from .data import Observed

#: The ICC averages over the data's covariates. With more distinct rows than this, it takes an even sample.
MOST_ROWS = 128


def _already_called(*_: object) -> NoReturn:
    raise RuntimeError("A fit does not keep the engine's function.")


class Posterior:
    """What is not needed for a probability or an interval is computed when it is first asked for."""

    def __init__(self, plan: Plan, observed: Observed, fits: Sequence[Fit], seed: int) -> None:
        #: Its population is the data's rows.
        self.model = plan.first.among(Population.of(observed.batch))
        if callable(self.model.engine):
            # A user's function may not pickle, and a fit must.
            self.model.engine = _already_called
        self.observed = observed
        self.fits = fits
        self.seed = seed
        self.follows_people = plan.follows_people
        self.has_looks = len(plan.looks) > 1

    @cached_property
    def draws(self) -> Draws:
        return self.fits[0].sampled or joint_draws(self.model, self.observed.batch, self.seed + 1)

    def _at_start(self, coefficients: Array) -> Model:
        """The model among the data's rows, moved to time 0 and the first period, as `from_means` has them."""
        population = Population.of(self.observed.batch)
        model = self.model.among(
            replace(population, frame=self.model.setting(population.frame, self.model.start))
        )
        if len(model.shares) <= MOST_ROWS or model.is_split:
            return model
        control = model.in_arm(model.population, 0, {})
        rows = even_sample(np.argsort(control.fixed @ coefficients + control.offset), model.shares, MOST_ROWS)
        shares = np.full(MOST_ROWS, 1 / MOST_ROWS)
        return model.among(Population(model.population.iloc[rows], rows, shares, shares, shares))

    @cached_property
    def clustered_arm(self) -> int:
        """The control, or the first arm with cluster effects if the control has none."""
        arms = range(len(self.model.labels))
        return next(
            (arm for arm in arms if self.model.in_arm(self.model.population, arm, {}).random.any()), 0
        )

    @cached_property
    def clustering(self) -> dict[str, Array]:
        """The ICC and its kin, by chain and draw."""
        values = self.draws.parameters
        if values is None:
            return {}
        parameters = self.model.split(values.reshape(-1, values.shape[2]))
        model = self._at_start(np.median(parameters.coefficients, axis=0))
        found = clustering(model, model.in_arm(model.population, self.clustered_arm, {}), parameters)
        return {name: draws.reshape(values.shape[:2]) for name, draws in found.items()}
