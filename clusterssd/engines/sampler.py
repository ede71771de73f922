"""Bambi's model of one data set, from the user's own columns, and NUTS on it."""

import copy
import logging
import re
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from formulae import transforms
from formulae.categorical import CategoricalBox

from .._common import Array
from ..trial import THRESHOLD, Model
from .base import FitError

if TYPE_CHECKING:
    import bambi
    from xarray import DataArray

CHAINS = 4
#: Bambi, PyMC and ArviZ use these names themselves.
RESERVED = {"mu", "p", "sigma", "alpha", "chain", "draw"}


class Quiet:
    """Silences advice meant for a single interactive fit. The engine's own checks take its place.

    Filters and loggers belong to the whole process, so the first thread in sets them, and the last one out
    puts them back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._threads:
                self._undo.enter_context(warnings.catch_warnings())
                # A thread that is not fitting keeps its own warnings.
                warnings.filterwarnings("ignore", module=r"(?!__main__$)")
                import arviz  # noqa: F401
                import bambi  # noqa: F401  (it sets its logger's level on import)

                for logger in map(logging.getLogger, ("bambi", "pymc", "pytensor")):
                    self._undo.callback(logger.setLevel, logger.level)
                    logger.setLevel(logging.CRITICAL)
            self._threads += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._threads -= 1
            if not self._threads:
                self._undo.close()


quiet = Quiet()


def _with_every_level(
    code: Callable[..., CategoricalBox],
    every_level: pd.DataFrame,
    column: pd.Series,
    *args: object,
    **kwargs: object,
) -> CategoricalBox:
    box = copy.copy(code(every_level[column.name], *args, **kwargs))
    box.levels = box.levels or sorted(set(box.data))
    box.data = column
    return box


def _lacking(model: Model, frame: pd.DataFrame) -> list[str]:
    """The columns in a `C(x)` of which the data lack a level. Bambi would refuse them, or code them anew."""
    formula = model.formula
    levels = formula.all_levels
    return [name for name in formula.outline.categories if frame[name].nunique() < len(levels[name])]


def _spelt(text: str, lacking: list[str]) -> str:
    for name in lacking:
        text = re.sub(rf"\b([CTS])(\(`?{re.escape(name)}`?[,)])", r"every_\1\2", text)
    return text


def _aliases(model: Model) -> dict[str, str]:
    """For the terms whose names are reserved, or have a comma, at which nutpie splits a dimension's name."""
    names = enumerate(term.name for term in model.formula.terms)
    return {name: f"term_{place}" for place, name in names if name in RESERVED or "," in name}


def _ordered() -> object:
    """PyMC's transform, which here can start from a prior whose means are tied or out of order.

    An `initval` would do that too, but PyMC cannot compute the log prior of a model that has one.
    """
    from pymc.distributions.transforms import Ordered
    from pytensor import tensor

    class Increasing(Ordered):
        def forward(self, value: object, *inputs: object) -> object:
            return tensor.nan_to_num(super().forward(value, *inputs), neginf=0)

    return Increasing()


def bambi_model(model: Model, frame: pd.DataFrame) -> "bambi.Model":
    """The model on a frame whose categories have the layout's levels, as `Formula.conform` gives them."""
    import bambi

    outline = model.outline
    frame = model.outcome.for_bambi(frame, model.formula)
    lacking = _lacking(model, frame)
    text, family = model.outcome.in_bambi(_spelt(outline.terms, lacking))
    priors = {_spelt(key, lacking): prior.to_bambi() for key, prior in model.priors.items()}
    if model.outcome.thresholds:
        priors[THRESHOLD].update(transform=_ordered())
    codings = {
        f"every_{name}": partial(_with_every_level, getattr(transforms, name), model.formula.every_level)
        for name in "CTS"
    }
    built = bambi.Model(
        text,
        frame,
        family=family,
        link=model.link_name,
        priors=priors,
        auto_scale=False,
        center_predictors=False,
        extra_namespace={"np": np, **codings},
    )
    # Newer releases of Bambi have renamed `components`.
    parameters = built.parameters if hasattr(built, "parameters") else built.components
    for name, alias in _aliases(model).items():
        parameters[built.family.likelihood.parent].terms[_spelt(name, lacking)].alias = alias
    if outline.response in RESERVED:
        built.response_component.term.alias = "outcome_term"
    return built


def _draws(variable: "DataArray", columns: int) -> Array:
    """By chain, draw and column. ArviZ 0.23 and 1 differ in much, but index alike."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    if values[0, 0].size != columns:
        raise FitError(
            f"Bambi gave {variable.name!r} {values[0, 0].size} columns, not the layout's {columns}"
        )
    return values.reshape(*values.shape[:2], -1)


def sample(
    model: Model, frame: pd.DataFrame, *, draws: int, target_accept: float, seed: int
) -> tuple[Array, list["DataArray"], int]:
    """Parameters by chain and draw, each random term's effects, and the divergences. Call it in `quiet`."""
    # PyMC 5 does not hand `cores` on to nutpie, which would then take a thread for each chain.
    one_thread = {"nuts_sampler_kwargs": {"cores": 1}} if version("pymc").startswith("5.") else {}
    trace = bambi_model(model, frame).fit(
        inference_method="nutpie",
        draws=draws,
        tune=max(500, min(draws // 2, 2000)),
        chains=CHAINS,
        cores=1,
        target_accept=target_accept,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        # Otherwise a user's term whose name ends in "_offset" is dropped too.
        omit_offsets=False,
        **one_thread,
    )
    aliases = _aliases(model)
    lacking = _lacking(model, model.outcome.for_bambi(frame, model.formula))
    parameters = []
    effects = []
    for term in model.formula.terms:
        name = aliases.get(term.name, _spelt(term.name, lacking))
        parameters.append(_draws(trace.posterior[f"{name}_sigma" if term.factor else name], len(term.labels)))
        if term.factor:
            effects.append(trace.posterior[name])
    if model.family.extra:
        parameters.append(_draws(trace.posterior[model.family.extra], 1))
    return np.dstack(parameters), effects, int(trace.sample_stats["diverging"].sum())
