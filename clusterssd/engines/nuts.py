"""The `"bambi"` engine: NUTS on the model as Bambi builds it. It is the reference for the others."""

from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch
from ..trial import Term
from .base import Draws, Effort, Engine, FitError, Rngs, Solution, Solutions
from .rows import merged
from .translation import aliases, bambi_model, quiet, spelt

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

CHAINS = 4
#: Draws a chain, for the first try and for each one after a failed check.
EFFORTS = (1000, 4000, 16000)
#: The target acceptance rate, at first and after too many divergences.
USUAL_TARGET = 0.9
CAREFUL_TARGET = 0.99
LARGEST_RHAT = 1.03
SMALLEST_ESS = 400
MOST_DIVERGENT = 0.01


def _draws(variable: "DataArray", columns: int) -> Array:
    """By chain, draw and column. ArviZ 0.23 and 1 differ in much, but index alike."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    if values[0, 0].size != columns:
        raise FitError(
            f"Bambi gave {variable.name!r} {values[0, 0].size} columns, not the layout's {columns}"
        )
    return values.reshape(*values.shape[:2], -1)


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

    def _read(self, posterior: "Dataset", data: Batch, rng: Generator) -> tuple[Array, Array]:
        """By chain and draw: each estimand, and the parameters on a last axis."""
        model = self.model
        rows = merged(model, data)
        groups = rows.people.groups[rows.owners]
        frame = model.dataset(data)
        fitted = model.outcome.for_bambi(frame, model.formula)
        count = CHAINS * posterior.sizes["draw"]
        effects = np.zeros((groups.shape[1], groups.max() + 1, count))
        parameters = []
        for term in model.formula.terms:
            name = aliases(model).get(term.name, spelt(term.name, model, fitted))
            parameters.append(_draws(posterior[f"{name}_sigma" if term.factor else name], len(term.labels)))
            if term.factor:
                _, first = np.unique(groups[:, term.columns.start], return_index=True)
                effects[term.columns, : len(first)] = _effects(posterior[name], term, frame.iloc[first])
        if model.family.extra:
            parameters.append(_draws(posterior[model.family.extra], 1))
        values = np.dstack(parameters)
        estimands = rows.people.estimands(model.split(values.reshape(count, -1)), effects, rng)
        return estimands.reshape(len(estimands), CHAINS, -1), values

    def sample(
        self, data: Batch, rng: Generator, draws: int, target_accept: float
    ) -> tuple[Array, Array, dict[str, float]]:
        """By chain and draw: each estimand, and the parameters on a last axis. Then the diagnostics."""
        # PyMC 5 does not hand `cores` on to nutpie, which would then take a thread for each chain.
        one_thread = {"nuts_sampler_kwargs": {"cores": 1}} if version("pymc").startswith("5.") else {}
        with quiet:
            import arviz

            trace = bambi_model(self.model, self.model.dataset(data)).fit(
                inference_method="nutpie",
                draws=draws,
                tune=max(500, min(draws // 2, 2000)),
                chains=CHAINS,
                cores=1,
                target_accept=target_accept,
                random_seed=int(rng.integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                # Otherwise a user's term whose name ends in "_offset" is dropped too.
                omit_offsets=False,
                **one_thread,
            )
            chains, values = self._read(trace.posterior, data, rng)
            diagnostics = {
                "r_hat": max(float(arviz.rhat(x)) for x in (*chains, *np.moveaxis(values, 2, 0))),
                "ess": min(float(arviz.ess(x)) for x in chains),
                "divergences": int(trace.sample_stats["diverging"].sum()),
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
