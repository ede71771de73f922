"""The `"bambi"` engine: NUTS on the model as Bambi builds it. It is the reference for the others."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch
from ..trial import Term
from .base import Draws, Effort, Engine, FitError, Rngs, Solution, Solutions
from .rows import merged
from .sampler import CHAINS, quiet, sample

if TYPE_CHECKING:
    from xarray import DataArray

#: Draws a chain, for the first try and for each one after a failed check.
EFFORTS = (1000, 4000, 16000)
#: The target acceptance rate, at first and after too many divergences.
USUAL_TARGET = 0.9
CAREFUL_TARGET = 0.99
LARGEST_RHAT = 1.03
SMALLEST_ESS = 400
MOST_DIVERGENT = 0.01


def _effects(variable: "DataArray", term: Term, members: pd.DataFrame) -> Array:
    """By column, group and draw. Each group has one row in `members`."""
    axis = next(name for name in map(str, variable.dims) if name.endswith("__factor_dim"))
    labels = members[list(term.factor)].astype(str).agg(":".join, axis=1)
    levels = pd.Index(variable[axis].to_numpy().astype(str)).get_indexer(labels)
    if (levels < 0).any():
        raise FitError(f"Bambi's levels of {term.name!r} are not the data's")
    values = variable.transpose(..., axis, "chain", "draw").to_numpy()[..., levels, :, :]
    return values.reshape(len(term.labels), len(levels), -1)


class NutsEngine(Engine):
    name = "bambi"
    block = 2
    seconds = 8

    def sample(
        self, data: Batch, rng: Generator, draws: int, target_accept: float
    ) -> tuple[Array, Array, dict[str, float]]:
        """By chain and draw: each estimand, and the parameters on a last axis. Then the diagnostics."""
        model = self.model
        rows = merged(model, data)
        people = rows.people
        frame = model.dataset(data)
        with quiet:
            import arviz

            seed = int(rng.integers(2**31))
            values, variables, divergences = sample(
                model, frame, draws=draws, target_accept=target_accept, seed=seed
            )
            effects = np.zeros((people.groups.shape[1], rows.group_counts.max(), CHAINS * draws))
            for term, variable in zip(model.formula.random, variables, strict=True):
                _, first = np.unique(people.groups[:, term.columns.start], return_index=True)
                members = frame.iloc[data.first_person[people.origin[first]]]
                effects[term.columns, : len(first)] = _effects(variable, term, members)
            parameters = model.split(values.reshape(CHAINS * draws, -1))
            chains = people.estimands(parameters, effects, rng).reshape(-1, CHAINS, draws)
            diagnostics = {
                "r_hat": max(float(arviz.rhat(x)) for x in (*chains, *np.moveaxis(values, 2, 0))),
                "ess": min(float(arviz.ess(x)) for x in chains),
                "divergences": divergences,
            }
        return chains, values, diagnostics

    def fit(self, batch: Batch, rngs: Rngs, effort: Effort) -> Solutions:
        return {at: self._fit(batch.between(at, at + 1), rngs(at)) for at in range(batch.datasets)}

    def _fit(self, data: Batch, rng: Generator) -> Solution:
        target = USUAL_TARGET
        for draws in EFFORTS:
            chains, values, diagnostics = self.sample(data, rng, draws, target)
            if diagnostics["divergences"] > MOST_DIVERGENT * chains[0].size:
                target = CAREFUL_TARGET
            elif diagnostics["r_hat"] <= LARGEST_RHAT and diagnostics["ess"] >= SMALLEST_ESS:
                table = np.column_stack([values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1)])
                found = self.from_draws(Draws(list(chains), values))
                return found._replace(parameters=table, diagnostics=diagnostics)
        raise FitError("NUTS did not converge: " + ", ".join(f"{k} {v:.4g}" for k, v in diagnostics.items()))
