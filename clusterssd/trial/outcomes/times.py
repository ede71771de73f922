"""A time to an event, which is fitted as Poisson counts in each piece of time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from ..._common import Array, Names, arguments, warn
from ..._common.words import listed, number
from ...layouts import TIME, Batch, Calendar, Layout, Parallel, Population, Unplanned
from ...reading.meanings import YES_NO, Reading, read_by, read_numbers, vocabulary_of, warn_if_beyond
from ..families import LINKS
from ..formula import PIECE, Formula, Matrices, Parameters
from ..levels import Levels
from ..outline import Outline
from .layered import Layered, by_row
from .pieces import Pieces
from .plain import Averaged, Means, Split, row_label

EXPOSURE = "time_at_risk"
#: Bambi's words say whether a time is censored, so "none" is an event.
CENSORING = {"right": 0, "none": 1}
SAYS_CENSORED = re.compile(r"(?<!un)(?<!no[nt].)(cnsr|cens(?!us))", re.IGNORECASE)
#: So many events at the very last time, and such a share of them all, are more likely the trial's end.
PILE = 5
PILED_SHARE = 0.2


def calendar_of(outline: Outline, layout: Layout) -> Calendar:
    """When people are followed, if the formula and the layout can have a time to an event."""
    if not outline.time:
        raise ValueError(
            f"The 'hazard' family needs the outcome `censored(time, status)`, not {outline.response!r}."
        )
    if not isinstance(layout, Parallel | Unplanned):
        raise ValueError(
            "A time to an event needs a `Parallel` layout, in which each person is followed once. Over "
            "periods or visits, count the events and their person-time, with the 'poisson' family."
        )
    if not layout.calendar:
        raise ValueError(
            "A time to an event needs to know how long people are followed: `Parallel(size, follow_up=...)`."
        )
    return layout.calendar


@dataclass(eq=False)
class TimeToEvent(Layered):
    """Its `name` is that of the status."""

    pieces: Pieces
    calendar: Calendar

    constructor = "from_survival"
    #: That of the log of an exponential time.
    latent_variance = np.pi**2 / 6
    noun = "rate"
    means = (0, 1)
    derived = (PIECE,)

    def __post_init__(self) -> None:
        super().__post_init__()
        outline = self.outline
        self.time = str(outline.time)
        self.columns = [self.time, self.name]
        self.layers = len(self.pieces)
        self.particulars = [self.pieces.cuts]
        self.exposures = []
        #: The time by which the estimand compares the risks of an event, if it does.
        self.risk_time = None
        if TIME in self.held:
            self.risk_time = arguments.number(f"at[{TIME!r}]", self.held.pop(TIME), above=0)
        self.is_conditional = self.risk_time is None
        #: The time by which its mean is the risk.
        self.horizon = self.risk_time or self.calendar.mean_follow_up
        self.mean_name = f"risk by {self.horizon:g}"
        self.contrasted = "risk" if self.risk_time else "hazard"

        if bool(self.pieces.cuts) != (PIECE in outline.fixed_columns):
            raise ValueError(
                f"`pieces` and the term {PIECE!r} in `formula` go together. Give both for a hazard that "
                "changes at those times, or neither for a constant one."
            )
        if any(PIECE in used for used in [*outline.factors, *outline.random_terms]):
            raise ValueError(
                f"A cluster's effects are the same at all times, so they cannot involve {PIECE!r}."
            )
        if self.pieces.starts[-1] >= self.calendar.length:
            raise ValueError(
                f"`pieces` has a cut at {self.pieces.cuts[-1]:g}, but the trial ends at "
                f"{self.calendar.length:g}. Give only the cuts inside it, in the unit of `follow_up`."
            )

    def __str__(self) -> str:
        cuts = ", ".join(f"{cut:g}" for cut in self.pieces.cuts)
        return super().__str__() + (f", with pieces cut at {cuts}" if cuts else "")

    def in_words(self, names: Names) -> str:
        return names.labels.get(self.time, f"the time to {names.labels.get(self.name, 'the event')}")

    def shape_in_words(self, names: Names) -> str:
        if not self.pieces.cuts:
            return "The hazard is constant over time."
        cuts = listed(map(names.moment, map(number, self.pieces.cuts)))
        return f"The hazard is constant within intervals of time, and may change at {cuts}."

    def recipe(self) -> str:
        where = f" in each {PIECE} of time" if self.pieces.cuts else ""
        return f"Bambi fits it as a Poisson model of the events{where}, with an offset of log(time at risk)."

    def read(self, given: pd.DataFrame) -> tuple["TimeToEvent", dict[str, Reading]]:
        column = given[self.name]
        rule = "be a status: 1 for an event and 0 for censoring on the right, or Bambi's 'none' and 'right'"
        vocabulary = vocabulary_of(column, [YES_NO, CENSORING], rule)
        status = read_by(column, vocabulary, ["censored", "an event"])
        times = read_numbers(given[self.time])
        warn_if_beyond(given.assign(**{self.time: times.values})[self.time], self.calendar.length)
        if vocabulary != CENSORING:
            self._warn_if_reversed(column, np.asarray(status.values) == 1, np.asarray(times.values))
        return self, {self.time: times, self.name: status}

    def _warn_if_reversed(self, column: pd.Series, is_event: Array, times: Array) -> None:
        last = is_event[times == times.max()]
        if any(SAYS_CENSORED.search(str(word)) for word in [self.name, *column[is_event].unique()]):
            sign = "its name or labels speak of censoring"
        elif last.sum() >= max(PILE, PILED_SHARE * is_event.sum()) and last.mean() > 0.5:
            sign = f"{last.sum():,} of them are at the very last time, {times.max():g}"
        else:
            return
        warn(
            f"Column {self.name!r} is read as marking the events, but {sign}. If it marks those who are "
            "censored, reverse it, as by `1 - column`."
        )

    def with_derived(self, population: Population) -> Population:
        """With everyone in the first piece."""
        if self.layers > 1 and PIECE in population.frame:
            raise ValueError(f"The column {PIECE!r} follows from `pieces`. Give the covariate another name.")
        return replace(population, frame=self._in_layer(population.frame, 0))

    def _in_layer(self, frame: pd.DataFrame, layer: Array | int) -> pd.DataFrame:
        if self.layers == 1:
            return frame
        codes = np.broadcast_to(layer, len(frame))
        return frame.assign(
            **{PIECE: pd.Categorical.from_codes(codes, range(1, self.layers + 1), ordered=True)}
        )

    def split(self, batch: Batch, stacked: Matrices, owner: Array) -> Split:
        times = batch.outcomes[self.time]
        events = by_row(self.pieces.events(times, batch.outcomes[self.name]), owner)
        # A data set that failed keeps its rows.
        at_risk = by_row(self.pieces.durations(np.nan_to_num(times)), owner)
        row, layer = np.nonzero(at_risk)
        matrices = stacked[layer * len(at_risk) + row]
        offset = matrices.offset + np.log(at_risk[row, layer])
        return Split(replace(matrices, offset=offset), events[row, layer], np.ones(len(row)), row)

    def rough_predictor(self, observed: Array, offset: Array) -> Array:
        return offset + np.log(observed.sum() / np.exp(offset).sum())

    def tallied(self, values: pd.Series, amounts: pd.Series) -> dict[str, float]:
        return {"time at risk": amounts.sum()} | super().tallied(values, amounts)

    def for_bambi(self, frame: pd.DataFrame, formula: Formula) -> pd.DataFrame:
        """The events and the `EXPOSURE` in each piece, of the people who are alike to the model."""
        times = frame[self.time].to_numpy(float)
        keys = [formula.cluster, *formula.data_columns, *([PIECE] if self.layers > 1 else [])]
        rows = self.stacked(frame)[keys]
        rows[self.name] = self.pieces.events(times, frame[self.name].to_numpy(np.int64)).T.ravel()
        rows[EXPOSURE] = self.pieces.durations(times).T.ravel()
        return rows[rows[EXPOSURE] > 0].groupby(keys, observed=True, as_index=False).sum()

    def in_bambi(self, terms: str) -> tuple[str, str]:
        return f"{self.name} ~ {terms} + offset(np.log({EXPOSURE}))", "poisson"

    def check_estimand(self) -> None:
        if self.risk_time:
            if PIECE in self.held:
                raise ValueError(
                    f"A risk by a {TIME!r} takes in every piece until then, so `at` cannot fix one."
                )
            return
        if self.estimand.contrast != "ratio":
            raise ValueError(
                f"For a time to an event, `estimand` cannot be the {self.estimand}. Use `Marginal('ratio')` "
                "for the hazard ratio, or say by when the risks are compared: "
                f"`Marginal(at={{{TIME!r}: ...}})`."
            )
        for used in self.outline.fixed_terms:
            if self.treatment in used and (others := sorted(used - {self.treatment, *self.held})):
                raise ValueError(
                    f"Treatment interacts with {others[0]!r}, so there is no one hazard ratio. Say where, "
                    f"as in `Marginal('ratio', at={{{others[0]!r}: ...}})`, or compare the risks by a "
                    f"{TIME!r}."
                )

    def unseen_piece(self, longest: float) -> int | None:
        """The first piece that the estimand needs and no one reaches, if no time is above `longest`."""
        starts = self.pieces.starts
        needed = [int(self.held.get(PIECE, 1)) - 1]
        if self.risk_time:
            needed = np.flatnonzero(starts < self.risk_time).tolist()
        return next((piece + 1 for piece in needed if starts[piece] >= longest), None)

    def warn_of_unseen(self, source: str, data: pd.DataFrame | None = None) -> None:
        longest = self.calendar.length if data is None else data[self.time].max()
        if piece := self.unseen_piece(longest):
            warn(
                f"In {source} no one reaches piece {piece}, so the {self.estimand} rests on that hazard's "
                "prior."
            )
        elif self.risk_time and self.risk_time > longest:
            warn(
                f"The estimand is a risk by time {self.risk_time:g}, but in {source} no one is followed "
                f"beyond {longest:g}. It assumes that the last hazard goes on."
            )

    def mean(self, predictor: Array, sd: Array, shares: Array) -> Array:
        people = len(shares) // self.layers
        durations = self.pieces.durations(self.horizon)[:, None]
        cumulative = special.logsumexp(predictor.reshape(-1, self.layers, people), axis=1, b=durations)
        return LINKS["cloglog"].marginal(cumulative, sd[:, :people]) @ shares[:people] * self.layers

    def cluster_means(
        self, averaged: Averaged, layers: Sequence[Matrices], cluster: Array, shares: Array
    ) -> Array:
        rows = np.arange(len(cluster))
        pairs = zip(self.pieces.durations(self.horizon), layers, strict=True)
        hazards = sum(averaged(rows, np.full(len(rows), duration), layer) for duration, layer in pairs)
        starts = np.searchsorted(cluster, np.arange(cluster[-1] + 1))
        return np.add.reduceat(-np.expm1(-hazards) * shares[:, None], starts)

    def clustering(self, levels: Levels) -> dict[str, Array]:
        return super().clustering(levels) | {"frailty_sd": np.sqrt(levels.shared)}

    def _time_at_risk(self, hazards: Array, leaving: float) -> Array:
        """A person's expected time at risk, by draw, piece and row, if they also leave at this rate."""
        calendar = self.calendar
        found = np.zeros_like(hazards)
        remaining = np.ones_like(hazards[:, 0])
        for start, stop in pairwise(np.unique([*self.pieces.starts, calendar.follow_up, calendar.length])):
            piece = np.searchsorted(self.pieces.cuts, start, side="right")
            decay = np.maximum((hazards[:, piece] + leaving) * (stop - start), 1e-100)
            # The share that the trial's end has not yet censored falls in a straight line.
            first, last = calendar.entered(calendar.length - np.array([start, stop]))
            average = first * special.exprel(-decay) - (first - last) * special.gammainc(2, decay) / decay**2
            found[:, piece] += remaining * average * (stop - start)
            remaining = remaining * np.exp(-decay)
        return found

    def mixed(self, predictors: Sequence[Array], chances: Array, dropout: Array) -> tuple[Array, Array]:
        """Its events over its time at risk. Those with the higher hazard leave the risk set sooner."""
        leaving = float(self.calendar.rate_of_leaving(dropout))
        events = np.zeros_like(predictors[0])
        at_risk = np.full_like(events, 1e-300)
        for chance, predictor in zip(chances, predictors, strict=True):
            hazards = np.exp(predictor)
            own = self._time_at_risk(hazards.reshape(len(hazards), self.layers, -1), leaving).reshape(
                events.shape
            )
            events += chance * own * hazards
            at_risk += chance * own
        return events / at_risk, at_risk * self.layers

    def draw(self, batch: Batch, means: Means, parameters: Parameters, rng: Generator) -> Array:
        """The time of each person's event, however late."""
        hazards = np.column_stack([means(self._in_layer(batch.frame, layer)) for layer in range(self.layers)])
        return self.pieces.time_of(rng.standard_exponential(len(hazards)), hazards)

    def recorded(self, drawn: Array) -> dict[str, Array]:
        return {self.time: drawn, self.name: np.where(np.isnan(drawn), np.nan, 1)}

    def check(self, frame: pd.DataFrame, source: str, *, indexed: bool = False) -> None:
        super().check(frame, source, indexed=indexed)
        times = frame[self.time].to_numpy(float)
        if (wrong := ~(np.isfinite(times) & (times >= 0))).any():
            raise ValueError(
                f"{source} gives {self.time!r} the value "
                f"{times[wrong][0]:g}{row_label(frame, wrong, indexed)}, but a time to an event or to "
                "censoring must be finite and cannot be negative."
            )
