"""An outcome that is one number for each row. The other kinds say where they differ from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._common import Array, Names
from ..._common.words import listed
from ...layouts import Batch, Population
from ...reading.meanings import AS_YES_NO, NAMED_ROWS, YES_NO, Reading, read_by, read_numbers, vocabulary_of
from ..estimands import Coefficient, Marginal
from ..families import FAMILIES, LINKS, Family, Link
from ..formula import Formula, Matrices, Parameters
from ..levels import Levels
from ..outline import Outline

#: (each row's group, its weight, its matrices) -> by group and draw, the weighted sum of the link's inverse.
Averaged = Callable[[Array, Array, Matrices], Array]
#: A batch's frame -> each person's mean.
Means = Callable[[pd.DataFrame], Array]
EVENTS = ("no event", "an event")


class Split(NamedTuple):
    """The rows of the simpler likelihood by which an outcome is fitted."""

    matrices: Matrices
    totals: Array
    sizes: Array
    #: The row that each one is a part of. These are in order.
    row: Array


def row_label(frame: pd.DataFrame, wrong: Array, indexed: bool) -> str:
    """Where the `wrong` rows are, if the frame has the user's own row labels."""
    if not indexed:
        return ""
    first, *others = frame.index[wrong][:NAMED_ROWS]
    unnamed = [f"{more:,} more"] if (more := wrong.sum() - NAMED_ROWS) > 0 else []
    also = f" (others are at {listed([*others, *unnamed])})" if others else ""
    return f" in the row at index {first}{also}"


@dataclass(eq=False)
class Outcome:
    outline: Outline
    family_name: str
    link_name: str
    estimand: Marginal | Coefficient
    treatment: str

    #: The constructor of scenarios that states it in a trial's own terms.
    constructor = "from_means"
    #: Whether it is fitted by the rows that `split` gives, and how many of them one outcome may make.
    is_split = False
    layers = 1
    #: The first coefficients that are thresholds, in place of an intercept.
    thresholds = 0
    #: The columns that the model has, and the data do not.
    derived: ClassVar[tuple[str, ...]] = ()
    #: What an estimand contrasts, if that is not its `noun`.
    contrasted = ""
    #: What its values in a user's data exceed the model's by.
    shift = 0

    def __post_init__(self) -> None:
        outline = self.outline
        family = self.family_name
        self.name = outline.outcome
        #: The columns that are observed, and not planned.
        self.columns = [self.name]
        #: What sets it apart, beyond its formula, family and link.
        self.particulars: list[object] = []
        #: Whether the estimand, or a ratio's log, is by definition a sum of coefficients.
        self.is_conditional = isinstance(self.estimand, Coefficient)
        #: The columns that the estimand holds fixed.
        self.held = dict(self.estimand.at or {})
        offsets = outline.offsets if self.link_name == "log" else {}
        #: The offsets that its means leave out: under a log link, they are per unit of exposure.
        self.exposures = [name for name, used in offsets.items() if self.treatment not in used]
        if self.family.has_trials != (outline.trials is not None):
            raise ValueError(
                f"`family` is {family!r}, which does not go with the outcome in {outline.text!r}. Use "
                "'binomial' with `p(events, size)`, and 'bernoulli' with a 0/1 column."
            )
        if self.family.extra in outline.fixed_columns:
            raise ValueError(
                f"{self.family.extra!r} names a parameter of the {family} family. Rename the column."
            )

    def __str__(self) -> str:
        return f"{self.outline.text} ({self.family_name}, {self.link_name} link)"

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def means(self) -> tuple[float, float]:
        """The range of its values, each out of 1, and so of what a marginal estimand contrasts."""
        return self.family.support

    @property
    def noun(self) -> str:
        """What its mean is called in a sentence, unless that is per unit of exposure."""
        return "risk" if self.means[1] == 1 else "mean"

    def in_words(self, names: Names) -> str:
        return names.labels.get(self.name, f"the outcome {self.name}")

    def shape_in_words(self, names: Names) -> str:
        """A sentence that a description of its regression needs, if any."""
        return ""

    def recipe(self) -> str:
        """How to prepare it for Bambi, if the formula does not say."""
        return ""

    @property
    def is_collapsible(self) -> bool:
        """Whether its contrast of means is also one of predictors, where those differ alike in all rows."""
        return (self.link_name, self.estimand.contrast) in {("identity", "difference"), ("log", "ratio")}

    @property
    def icc_in_words(self) -> str:
        return "ICC on the outcome's scale" if self.link.latent_variance else "ICC"

    def read(self, given: pd.DataFrame) -> tuple["Outcome", dict[str, Reading]]:
        """Its `columns` in a user's rows, and itself with any words of theirs."""
        column = given[self.name]
        if self.family_name == "bernoulli":
            return self, {self.name: read_by(column, vocabulary_of(column, [YES_NO], AS_YES_NO), EVENTS)}
        return self, {self.name: read_numbers(column, symmetric=np.isinf(self.family.support[0]))}

    def bound(self, population: pd.DataFrame, cluster: str) -> Formula:
        return Formula(self.outline, population, cluster, self.derived)

    def with_derived(self, population: Population) -> Population:
        return population

    def stacked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The whole frame once for each of the `layers`."""
        return frame

    def split(self, batch: Batch, stacked: Matrices, owner: Array) -> Split:
        """`stacked` has the matrices of some distinct rows, and `owner` gives each outcome's row."""
        # The batch's rows are far fewer than its outcomes, and have their totals already.
        of_row = owner[batch.first_person[:-1]]
        sizes = np.bincount(of_row, batch.copies)
        return Split(stacked, np.bincount(of_row, batch.totals[self.name]), sizes, np.arange(len(sizes)))

    def unclustered(self, batch: Batch, stacked: Matrices) -> Split:
        """Rows for a rough fit that takes them as independent. The batch has a row for each outcome."""
        return self.split(batch, stacked, np.arange(len(batch.copies)))

    def rough_predictor(self, observed: Array, offset: Array) -> Array:
        """Where that fit starts."""
        return self.link.forward((observed + observed.mean()) / 2)

    def tallied(self, values: pd.Series, amounts: pd.Series) -> dict[str, float]:
        """What a data set's `values` show of it with no model. Each is out of one of the `amounts`."""
        mean = values.sum() / amounts.sum() if len(values) else np.nan
        if self.family.is_continuous:
            return {"mean": mean, "SD": (values / amounts).std()}
        return {"events": values.sum(), "mean": mean}

    def for_bambi(self, frame: pd.DataFrame, formula: Formula) -> pd.DataFrame:
        """A data set as Bambi takes it."""
        return frame

    def in_bambi(self, terms: str) -> tuple[str, str]:
        """The formula with these `terms`, and the family, by which Bambi fits it."""
        return f"{self.outline.response} ~ {terms}", self.family_name

    def check_estimand(self) -> None:
        """Refuse a `Marginal` estimand that it cannot have."""
        if self.estimand.contrast == "odds_ratio" and self.means[1] != 1:
            raise ValueError(
                f"`contrast` cannot be 'odds_ratio' for a {self.family_name} outcome. Use 'ratio'."
            )

    def warn_of_unseen(self, source: str, data: pd.DataFrame | None = None) -> None:
        """Warn if the estimand needs more than the trial, or these `data`, can see."""

    def mean(self, predictor: Array, sd: Array, shares: Array) -> Array:
        """For each draw, the mean of `stacked` rows over normal effects with these SDs."""
        return self.link.marginal(predictor, sd) @ shares

    def cluster_means(
        self, averaged: Averaged, layers: Sequence[Matrices], cluster: Array, shares: Array
    ) -> Array:
        """By cluster and draw, the mean of rows that have these `shares` of their clusters."""
        return averaged(cluster, shares, layers[0])

    def summary(self, levels: Levels) -> dict[str, Array]:
        """For each draw, what `Scenario.describe` gives of an arm.

        That is the mean and the ICC, and with several levels the CAC (or decay) and the IAC.
        """
        roles = levels.model.roles
        mean, within, variance = levels.moments(levels.cluster + levels.cell, levels.person)
        found = {"mean": mean, "ICC": within / variance}
        if not (roles.cells or levels.cell.any() or levels.person.any()):
            return found
        between = levels.moments(levels.cluster, levels.cell + levels.person)[1]
        label = "decay" if levels.parameters.carried.any() else "CAC"
        found[label] = np.where(within > 1e-12 * variance, between / np.maximum(within, 1e-300), 1)
        if roles.person or levels.person.any():
            visits = levels.moments(levels.cluster + levels.person, levels.cell)[1]
            found["IAC"] = (visits - between) / (variance - within)
        return found

    def clustering(self, levels: Levels) -> dict[str, Array]:
        """For each draw: an arm's ICC, and those of its `constructor`'s other inputs that the model has."""
        summary = self.summary(levels)
        found = {"icc": summary["ICC"]}
        if self.link.latent_variance:
            found["latent_icc"] = levels.latent_icc(self.link.latent_variance)
        elif self.link_name == "log":
            found["cv"] = np.sqrt(np.expm1(levels.shared))
        # Without a term of its own, each of these is 1 or 0 by assumption.
        if levels.cell.any():
            found["cac"] = summary["CAC"]
        if levels.person.any():
            found["iac"] = summary["IAC"]
        return found

    def mixed(self, predictors: Sequence[Array], chances: Array, dropout: Array) -> tuple[Array, Array]:
        """What an analysis sees of `stacked` rows whose people get each arm with some `chances`.

        That is each row's mean, and the amount of data behind it. `predictors` and `chances` have an entry
        for each arm that may be got, and `dropout` is the share of these people that is lost.
        """
        means = sum(chance * self.link.inverse(own) for chance, own in zip(chances, predictors, strict=True))
        return np.asarray(means), 1 - dropout

    def draw(self, batch: Batch, means: Means, parameters: Parameters, rng: Generator) -> Array:
        """One value a person, or NaN where the mean is."""
        mean = means(batch.frame)
        impossible = np.isnan(mean)
        mean[impossible] = 0.5
        sizes = batch.for_people(self.outline.trials_in(batch.frame)) if self.family.has_trials else None
        drawn = self.family.draw(rng, mean, sizes, batch.for_people(parameters.extra))
        return np.where(impossible, np.nan, drawn)

    def recorded(self, drawn: Array) -> dict[str, Array]:
        """The `columns`, from what `draw` gave."""
        return {self.name: drawn}

    def shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame with its `columns` as a user expects them: counts are integers."""
        if self.family.is_continuous or frame[self.name].isna().any():
            return frame
        return frame.astype({self.name: np.int64})

    def check(self, frame: pd.DataFrame, source: str, *, indexed: bool = False) -> None:
        """Refuse values of the `columns` that it cannot have."""
        own = frame[self.name].to_numpy(float)
        low, high = self.means
        possible = np.isfinite(own) & (own <= high * self.outline.trials_in(frame))
        if self.family.is_continuous:
            # It has no density at the end of its range.
            possible &= own > low
        else:
            possible &= (own >= low) & (own == np.rint(own))
        if not possible.all():
            value = own[np.argmin(possible)]
            remedy = "Drop the rows without an outcome." if np.isnan(value) else self._remedy
            raise ValueError(
                f"{source} gives {self.name!r} the value {value:g}{row_label(frame, ~possible, indexed)}, "
                f"which this {self.family_name} outcome cannot have. {remedy}"
            )

    @property
    def _remedy(self) -> str:
        low = self.family.support[0]
        if self.family.is_continuous and np.isfinite(low):
            return f"Each must be above {low:g}. If these values are real, they need another `family`."
        return "Check the column and `family`."
