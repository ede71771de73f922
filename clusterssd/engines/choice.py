"""The choice of an engine for a model."""

from contextlib import suppress

import numpy as np

from .._common import warn
from ..layouts import Batch, Layout
from ..trial import Model
from .base import Draws, Engine, FitError
from .custom import FunctionEngine
from .grid import GridEngine
from .importance import ConjugateEngine, ImportanceEngine
from .nuts import NutsEngine

#: Fastest first.
ENGINES: tuple[type[Engine], ...] = (GridEngine, ConjugateEngine, ImportanceEngine, NutsEngine)
#: Raise this with any change to the numbers that a seed gives, so that stored runs are not mixed with new.
REVISION = 5


def choose(model: Model, layout: Layout, dropout: float = 0) -> tuple[Engine, str | None]:
    """The model's engine and, if it had to fall back on NUTS, why. `dropout` makes cluster sizes vary."""
    if callable(model.engine):
        return FunctionEngine(model), None
    reason = None
    for kind in ENGINES:
        if model.engine not in ("auto", kind.name):
            continue
        engine = kind(model)
        if declined := engine.declines():
            reason = declined
        elif not (model.engine == "auto" and engine.is_slow(layout, dropout)):
            return engine, reason if kind is NutsEngine else None
    raise ValueError(f"`engine` is {model.engine!r}, which cannot fit this model: {reason}. Use 'auto'.")


def joint_draws(model: Model, data: Batch, seed: int) -> Draws:
    """Of the parameters and the estimands, for a fit that made none."""
    rng = np.random.default_rng(seed)
    with suppress(FitError):
        if draws := ImportanceEngine(model).fit_one(data, rng)[0].joint_draws:
            return draws
    warn("Drawing from the posterior with NUTS, which takes some seconds, since the fast draws fell short.")
    draws = NutsEngine(model).fit_one(data, rng)[0].joint_draws
    assert draws
    return draws
