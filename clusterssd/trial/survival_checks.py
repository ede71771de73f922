"""Whether a formula, its pieces and a layout make a trial of a time to an event."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..layouts import Layout, Population
from .families import FAMILIES
from .model import Model
from .outline import Outline
from .survival import PIECE, Pieces


def read_pieces(family: str, given: object, outline: Outline, layout: Layout) -> Pieces | None:
    """None for any other family."""
    if arguments.choice("family", family, FAMILIES) != "hazard":
        signs = {"`censored()`": outline.time, "`pieces`": given is not None, "`follow_up`": layout.calendar}
        for sign, used in signs.items():
            if used:
                raise ValueError(
                    f"{sign} is for a time to an event, so `family` must be 'hazard', not {family!r}."
                )
        return None
    if not outline.time:
        raise ValueError(
            f"The 'hazard' family needs the outcome `censored(time, status)`, not {outline.response!r}."
        )
    if not layout.calendar:
        raise ValueError(
            "A time to an event needs to know how long people are followed: `Parallel(size, follow_up=...)`."
        )
    pieces = Pieces.read(given)
    if bool(pieces.cuts) != (PIECE in outline.fixed_columns):
        raise ValueError(
            f"`pieces` and the term {PIECE!r} in `formula` go together. Give both for a hazard that changes "
            "at those times, or neither for a constant one."
        )
    if any(PIECE in used for used in [*outline.factors, *outline.term_columns[-len(outline.factors) :]]):
        raise ValueError(f"A cluster's effects are the same at all times, so they cannot involve {PIECE!r}.")
    if pieces.starts[-1] >= layout.calendar.length:
        raise ValueError(
            f"`pieces` has a cut at {pieces.cuts[-1]:g}, but the trial ends at {layout.calendar.length:g}. "
            "Give only the cuts inside it, in the unit of `follow_up`."
        )
    return pieces


def with_pieces(population: Population, pieces: Pieces | None) -> Population:
    """With everyone in the first piece."""
    if not (pieces and pieces.cuts):
        return population
    if PIECE in population.frame:
        raise ValueError(f"The column {PIECE!r} follows from `pieces`. Give the covariate another name.")
    first = np.zeros(len(population.frame), np.int8)
    column = pd.Categorical.from_codes(first, range(1, len(pieces) + 1), ordered=True)
    return replace(population, frame=population.frame.assign(**{PIECE: column}))


def unseen_piece(model: Model, longest: float) -> int | None:
    """The first piece that the estimand needs and no one reaches, if no time is above `longest`."""
    if not model.pieces:
        return None
    needed = [int((getattr(model.estimand, "at", None) or {}).get(PIECE, 1)) - 1]
    if model.risk_time:
        needed = np.flatnonzero(model.pieces.starts < model.risk_time).tolist()
    return next((piece + 1 for piece in needed if model.pieces.starts[piece] >= longest), None)


def warn_of_unseen_time(model: Model, longest: float, source: str) -> None:
    if piece := unseen_piece(model, longest):
        warn(
            f"In {source} no one reaches piece {piece}, so the {model.estimand} rests on that hazard's prior."
        )
    elif model.risk_time and model.risk_time > longest:
        warn(
            f"The estimand is a risk by time {model.risk_time:g}, but in {source} no one is followed beyond "
            f"{longest:g}. It assumes that the last hazard goes on."
        )
