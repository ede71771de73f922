"""Ordered categories with proportional odds, which are fitted as binomial rows.

With thresholds t and a predictor x, the chance of category k is a difference of two logistic functions. That
equals expit(x - t[k-1]) · expit(t[k] - x) · (1 - exp(t[k-1] - t[k])): a success at the threshold below, a
failure at the one above, and a factor that depends on the gap between them alone.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._common import Array, Names, warn
from ..._common.words import listed
from ...layouts import Batch
from ...reading.meanings import Reading, codes_of, distinct, order_of, require
from ..formula import THRESHOLD, Formula, Matrices, Parameters, Term
from ..outline import Outline
from .layered import Layered, by_row
from .plain import Averaged, Means, Split

#: The column that picks one of the thresholds.
CUT = "`cut`"


class WithThresholds(Formula):
    """A row's predictor is the log odds of being above its `CUT` or, without one, their mean."""

    def __init__(self, outline: Outline, population: pd.DataFrame, cluster: str, count: int) -> None:
        super().__init__(outline, population, cluster)
        self.count = count
        if self.fixed[0].name != "Intercept" or any(term.name == THRESHOLD for term in self.fixed):
            raise ValueError(
                f"An ordinal model's {THRESHOLD!r} takes the place of the intercept, so `formula` can "
                f"neither remove the intercept nor have a term of that name: {outline.text!r}."
            )
        labels = tuple(f"{THRESHOLD}[{cut + 1}]" for cut in range(count))
        others = (
            replace(term, columns=slice(term.columns.start + count - 1, term.columns.stop + count - 1))
            for term in self.fixed[1:]
        )
        self.fixed = Term(THRESHOLD, labels, slice(0, count)), *others

    def matrices(self, frame: pd.DataFrame, without: Collection[str] = ()) -> Matrices:
        plain = super().matrices(frame, without)
        picked = np.full((len(frame), self.count), 1 / self.count)
        if CUT in frame:
            picked = np.eye(self.count)[frame[CUT]]
        return replace(plain, fixed=np.hstack([-picked, plain.fixed[:, 1:]]))


@dataclass(eq=False)
class Ordinal(Layered):
    thresholds: int

    constructor = "from_categories"
    latent_variance = np.pi**2 / 3
    noun = "mean category"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.layers = self.thresholds
        self.categories = np.arange(1, self.thresholds + 2)
        #: What a user's data call them.
        self.labels = list(map(str, self.categories))

    def shape_in_words(self, names: Names) -> str:
        count = len(self.categories)
        return f"The outcome has {count} ordered categories, and an odds ratio above 1 favours the higher."

    def recipe(self) -> str:
        return (
            f"The column {self.name} must be an ordered category, and the prior on {THRESHOLD} needs "
            "transform=pymc.distributions.transforms.ordered, with increasing starting values."
        )

    @property
    def means(self) -> tuple[float, float]:
        return 1, len(self.categories)

    def bound(self, population: pd.DataFrame, cluster: str) -> Formula:
        return WithThresholds(self.outline, population, cluster, self.thresholds)

    def read(self, given: pd.DataFrame) -> tuple["Ordinal", dict[str, Reading]]:
        column = given[self.name]
        numbers = self._numbers(column)
        values = column.astype(object).map(numbers.to_dict().get)
        own = copy.copy(self)
        is_whole_scale = len(order_of(column)) == len(self.categories) or values.nunique() == len(self.labels)
        is_consecutive = np.ptp(numbers) == self.thresholds
        own.shift = int(numbers.min()) - 1 if is_whole_scale and is_consecutive else -int(values.min() == 0)
        scale = self.categories + own.shift
        require(
            column,
            values.isin(scale),
            f"hold the trial's {len(scale)} categories, such as the numbers {scale[0]} to {scale[-1]}",
            f" {self._remedy_for_labels} Empty the cells that mean a missing value.",
        )
        by_number = {number: str(label).removesuffix(".0") for label, number in numbers.items()}
        own.labels = [by_number.get(number, str(number)) for number in scale.tolist()]
        text = (
            f"the categories from low to high are {listed(own.labels)}. In a mean they count as "
            f"{scale[0]} to {scale[-1]}"
        )
        return own, {self.name: Reading(values - own.shift, text)}

    def _numbers(self, column: pd.Series) -> pd.Series:
        """For each label: its own number, its code in a file, or its place in a whole ordered scale."""
        order = order_of(column)
        codes = codes_of(column)
        labels = order if len(order) == len(self.categories) else distinct(column)
        texts = pd.Series([str(codes.get(label, label)) for label in labels], labels)
        numbers = pd.to_numeric(texts, errors="coerce")
        steps = np.diff(numbers)
        if labels is order and not (steps == 1).all():
            if codes and np.ptp(steps) > 0:
                warn(
                    f"Column {self.name!r} is read as one scale, though its codes are uneven: "
                    f"{numbers.to_dict()}. If one of them means a missing value, empty those cells."
                )
            return pd.Series(self.categories, order)
        if not np.isfinite(numbers).all():
            problem = f"{len(order)} categories, and the trial {len(self.categories)}"
            raise ValueError(
                f"Column {self.name!r} has {problem if order else 'text without an order'}: "
                f"{(order or labels)[:8]}. Number them. {self._remedy_for_labels}"
            )
        return numbers

    @property
    def _remedy_for_labels(self) -> str:
        return (
            f"For other labels, list all {len(self.categories)} from low to high in "
            "`pd.Categorical(column, [...], ordered=True)`."
        )

    def _in_layer(self, frame: pd.DataFrame, layer: Array) -> pd.DataFrame:
        return frame.assign(**{CUT: layer})

    def split(self, batch: Batch, stacked: Matrices, owner: Array) -> Split:
        # A data set that failed keeps its rows.
        counts = by_row(np.nan_to_num(batch.outcomes[self.name], nan=1)[:, None] == self.categories, owner)
        above = counts[:, 1:]
        beside = counts[:, :-1] + above
        row, layer = np.nonzero(beside)
        return Split(stacked[layer * len(counts) + row], above[row, layer], beside[row, layer], row)

    def unclustered(self, batch: Batch, stacked: Matrices) -> Split:
        """Whether each outcome is above each threshold."""
        above = (batch.outcomes[self.name] > self.categories[:-1, None]).ravel().astype(float)
        return Split(stacked, above, np.ones(len(above)), np.arange(len(above)) % len(batch.copies))

    def tallied(self, values: pd.Series, amounts: pd.Series) -> dict[str, float]:
        pairs = zip(self.labels, self.categories + self.shift, strict=True)
        return {f"category {label}": int((values == k).sum()) for label, k in pairs} | {"mean": values.mean()}

    def for_bambi(self, frame: pd.DataFrame, formula: Formula) -> pd.DataFrame:
        ordered = pd.Categorical(frame[self.name], self.categories.tolist(), ordered=True)
        return frame.assign(**{self.name: ordered})

    def check_estimand(self) -> None:
        contrast = self.estimand.contrast
        if contrast != "difference":
            raise ValueError(
                f"For an ordinal outcome, `contrast` cannot be {contrast!r}. `Marginal()` is the "
                f"difference in the mean category, and `Coefficient({self.treatment!r})` the log odds ratio."
            )

    def mean(self, predictor: Array, sd: Array, shares: Array) -> Array:
        return 1 + self.layers * super().mean(predictor, sd, shares)

    def cluster_means(
        self, averaged: Averaged, layers: Sequence[Matrices], cluster: Array, shares: Array
    ) -> Array:
        return np.asarray(1 + sum(averaged(cluster, shares, layer) for layer in layers))

    def draw(self, batch: Batch, means: Means, parameters: Parameters, rng: Generator) -> Array:
        latent = super().draw(batch, means, parameters, rng)
        # The latent value is measured from the thresholds' mean.
        thresholds = parameters.coefficients[:, : self.thresholds]
        centred = thresholds - thresholds.mean(axis=1, keepdims=True)
        passed = np.sum([latent > batch.for_people(threshold) for threshold in centred.T], axis=0)
        return np.where(np.isnan(latent), np.nan, 1.0 + passed)

    @property
    def _remedy(self) -> str:
        return (
            f"With {self.thresholds} thresholds in `priors`, its categories are 1 to {self.categories[-1]}."
        )
