"""Bambi's model of one data set, from the user's own columns."""

import copy
import logging
import re
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from formulae import transforms
from formulae.categorical import CategoricalBox

from ..trial import THRESHOLD, Model

if TYPE_CHECKING:
    import bambi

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


def spelt(text: str, model: Model, frame: pd.DataFrame) -> str:
    """With `every_C(x)` for a `C(x)` that lacks a level here, which Bambi would refuse or code anew."""
    for name in model.formula.outline.categories:
        if frame[name].nunique() < len(model.formula.all_levels[name]):
            text = re.sub(rf"\b([CTS])(\(`?{re.escape(name)}`?[,)])", r"every_\1\2", text)
    return text


def aliases(model: Model) -> dict[str, str]:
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

    frame = model.outcome.for_bambi(frame, model.formula)
    text, family = model.outcome.in_bambi(spelt(model.outline.terms, model, frame))
    priors = {spelt(key, model, frame): prior.to_bambi() for key, prior in model.priors.items()}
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
    for name, alias in aliases(model).items():
        parameters[built.family.likelihood.parent].terms[spelt(name, model, frame)].alias = alias
    if model.outline.response in RESERVED:
        built.response_component.term.alias = "outcome_term"
    return built
