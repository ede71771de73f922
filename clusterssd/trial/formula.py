"""A formula's matrices with columns that the layout fixes."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import formulae
import numpy as np
import pandas as pd
from formulae import terms as parsed

from .._common import Array, arguments
from ..layouts import PERIOD
from .outline import FUNCTIONS, Outline

Entry = TypeVar("Entry")
#: A category has a coefficient for each level, and the work on those grows with the cube of their number.
MOST_LEVELS = 500
#: An ordinal model's cut points, which take the intercept's place.
THRESHOLD = "threshold"
#: A hazard's piece of time, which follows from a person's time.
PIECE = "piece"
#: The SDs of the effects of a cluster's periods or subclusters and of its people, and the correlation of the
#: first between neighbouring periods.
UNMODELLED = ("cell SD", "person SD", "cell correlation")


def canonical(name: object) -> str:
    """A parameter's name with `a:b` and `b:a` made the same, and spaces removed."""
    text = str(name).replace(" ", "")
    suffix = "_sigma" if "|" in text and text.endswith("_sigma") else ""
    sides = text.removesuffix(suffix).split("|")
    return "|".join(":".join(sorted(side.split(":"))) for side in sides) + suffix


@dataclass(frozen=True)
class Term:
    """A term's name in Bambi, and its columns of a matrix."""

    name: str
    labels: tuple[str, ...]
    columns: slice
    #: The grouping columns of a cluster effect.
    factor: tuple[str, ...] = ()

    @property
    def parameter(self) -> str:
        """The name of its coefficients, or of its effects' SDs."""
        return f"{self.name}_sigma" if self.factor else self.name


def by_level(source: str, values: Mapping[Hashable, Entry], labels: Sequence[str]) -> tuple[Entry, ...]:
    """Values by level, such as `{"b": 1}` or `{"site[b]": 1}`, in the order of a term's `labels`."""
    known = {label: label for label in labels}
    known |= {", ".join(re.findall(r"\[(.*?)\]", label)): label for label in labels}
    found = {}
    for level, value in values.items():
        spellings = [str(level), f"{level}.0", str(level).removesuffix(".0")]
        if matches := [known[name] for name in spellings if name in known]:
            found[matches[0]] = value
        # The reference level has no column, and may be listed with no effect.
        elif value != 0 or len(values) <= len(labels):
            raise ValueError(f"{source} has the level {level!r}, but its levels are {', '.join(labels)}.")
    if missing := [label for label in labels if label not in found]:
        raise ValueError(f"{source} lacks {', '.join(missing)}.")
    return tuple(found[label] for label in labels)


@dataclass(frozen=True)
class Matrices:
    """The linear predictor of each row is `fixed @ coefficients + random @ effects + offset`."""

    fixed: Array
    random: Array
    offset: Array
    trials: Array

    def __getitem__(self, rows: slice | Array) -> "Matrices":
        return Matrices(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Parameters:
    """Values of the parameters, a row for each draw."""

    coefficients: Array
    sds: Array
    #: The family's own parameter, or ones.
    extra: Array
    #: The `UNMODELLED` values. They are 0, unless in a truth that holds more than the model.
    cell_sd: Array
    person_sd: Array
    carried: Array

    def __getitem__(self, draws: Array) -> "Parameters":
        return Parameters(*(values[draws] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.extra)

    def predictor(self, rows: Matrices) -> Array:
        """By draw and row, without the random effects."""
        return self.coefficients @ rows.fixed.T + rows.offset

    def spread(self, rows: Matrices) -> Array:
        """By draw and row, the SD of all the random effects together."""
        return np.sqrt(self.sds**2 @ (rows.random**2).T + (self.cell_sd**2 + self.person_sd**2)[:, None])


def levels_of(column: pd.Series) -> list[Hashable]:
    """Those of a layout's column of labels. One of numbers has none."""
    if column.dtype == "category" and column.cat.ordered:
        return list(column.cat.categories)
    return [] if pd.api.types.is_numeric_dtype(column) else sorted(column.unique().tolist())


def _stack(terms: list[parsed.Term], frame: pd.DataFrame) -> Array:
    parts = [np.asarray(term.eval_new_data(frame), dtype=float) for term in terms]
    return np.column_stack(parts) if parts else np.zeros((len(frame), 0))


def _describe(terms: list[parsed.Term]) -> tuple[Term, ...]:
    described = []
    start = 0
    for term in terms:
        random = isinstance(term, parsed.GroupSpecificTerm)
        labels = tuple((term.expr if random else term).labels)
        if not labels:
            raise ValueError(f"`formula` has the term {term.name}, but its column has only one level.")
        factor = tuple(part.name for part in term.factor.components) if random else ()
        described.append(Term(term.name, labels, slice(start, start + len(labels)), factor))
        start += len(labels)
    return tuple(described)


class Formula:
    """An outline bound to a layout's columns and levels."""

    def __init__(
        self, outline: Outline, population: pd.DataFrame, cluster: str, derived: Collection[str] = ()
    ) -> None:
        self.outline = outline
        self.cluster = cluster
        self.columns = sorted(outline.columns - {cluster})
        #: Those that a data set must have. The `derived` ones follow from its outcomes.
        self.data_columns = [name for name in self.columns if name not in derived]
        #: The levels of each column of labels.
        self.levels: dict[str, list[Hashable]] = {}
        #: The values of each numeric column that some term makes a category. Other terms see its numbers.
        self.values: dict[str, list[Hashable]] = {}
        for name in self.columns:
            column = population[name]
            if column.isna().any():
                raise ValueError(f"The layout's column {name!r} has missing values. Leave those rows out.")
            if levels := levels_of(column):
                self.levels[name] = levels
            elif name in outline.categories:
                self.values[name] = sorted(column.unique().tolist())
        #: Those of every category, whether of labels or of numbers.
        self.all_levels = self.levels | self.values
        for name, levels in self.all_levels.items():
            if len(levels) > MOST_LEVELS and name not in outline.grouping_columns:
                raise ValueError(
                    f"`formula` has a term for {name!r}, a category with {len(levels):,} levels, above the "
                    f"limit of {MOST_LEVELS}. Merge some levels, or make it a random effect."
                )
        #: A few rows in which each level appears. Without them the parser refuses the column.
        self.every_level = self._with_every_level(population)
        self.fixed = _describe(self._terms["fixed"])
        self.random = _describe(self._terms["random"])
        #: The term of each column of the random effects' matrix.
        self.effects = [term for term in self.random for _ in term.labels]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.fixed + self.random

    def __getstate__(self) -> dict[str, object]:
        # The parser's objects hold stack frames, and are quick to build again.
        return {name: value for name, value in vars(self).items() if name != "_terms"}

    def _with_every_level(self, population: pd.DataFrame) -> pd.DataFrame:
        distinct = self.conform(population)[self.columns].drop_duplicates()
        # The extremes bring out both levels of a term such as `C(age > 65)`.
        extremes = [distinct.sort_values(name).iloc[[0, -1]] for name in self.columns]
        frame = pd.concat([distinct.iloc[:64], *extremes])
        rows = np.arange(max(len(frame), 2, *map(len, self.all_levels.values())))
        frame = frame.iloc[rows % len(frame)].reset_index(drop=True)
        for name, levels in self.levels.items():
            frame[name] = pd.Categorical.from_codes(rows % len(levels), levels, ordered=True)
        for name, values in self.values.items():
            frame[name] = np.resize(np.array(values), len(rows))
        return frame

    @cached_property
    def _terms(self) -> dict[str, list[parsed.Term]]:
        frame = self.every_level.assign(**{self.cluster: np.arange(len(self.every_level)) % 2})
        try:
            with np.errstate(all="ignore"):
                design = formulae.design_matrices(
                    self.outline.terms, frame, "pass", extra_namespace={"np": np, **FUNCTIONS}
                )
        except Exception as error:
            raise ValueError(
                f"Bambi cannot build {self.outline.text!r} from its columns ({error})."
            ) from error
        common = design.common.terms.values()
        return {
            "fixed": [term for term in common if term.kind != "offset"],
            "offset": [term for term in common if term.kind == "offset"],
            "random": list(design.group.terms.values()),
        }

    def has_levels_of(self, frame: pd.DataFrame) -> bool:
        """Whether each category in the frame has only levels that are known."""
        known = self.all_levels.items()
        free = self.outline.grouping_columns - {PERIOD}
        return all({*frame[name]} <= {*levels} for name, levels in known if name in {*frame} - free)

    def conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with each category given the layout's levels, in the layout's order."""
        changed = {}
        for name in self.levels.keys() - self.data_columns - {*frame}:
            frame = frame.assign(**{name: self.levels[name][0]})
        for name, levels in self.levels.items():
            column = frame[name]
            if column.dtype == "category" and column.cat.ordered and list(column.cat.categories) == levels:
                continue
            if name in self.outline.grouping_columns:
                # Its labels only tell groups apart, so any will do.
                changed[name] = column.astype("category")
                continue
            codes = pd.Index(levels).get_indexer(column.astype(object))
            spelt = pd.Index([str(level).lower() for level in levels])
            if (codes < 0).any() and spelt.is_unique:
                codes = np.where(codes < 0, spelt.get_indexer(column.astype(str).str.lower()), codes)
            arguments.known(column[codes < 0].tolist(), levels, f"Column {name!r} has no level")
            changed[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
        for name, values in self.values.items():
            arguments.known(frame[name].unique().tolist(), values, f"Column {name!r} has no level")
        return frame.assign(**changed) if changed else frame

    def matrices(self, frame: pd.DataFrame, without: Collection[str] = ()) -> Matrices:
        """The frame's matrices, `without` the offsets of these names."""
        terms = self._terms
        padded = frame
        if self.outline.categories:
            # C() and its kin check the levels again on every frame.
            padded = pd.concat([frame[self.columns], self.every_level], ignore_index=True)
        with np.errstate(all="ignore"):
            fixed = _stack(terms["fixed"], padded)
            random = _stack([term.expr for term in terms["random"]], padded)
            offsets = _stack([term for term in terms["offset"] if term.name not in without], padded)
        return Matrices(fixed, random, offsets.sum(axis=1), self.outline.trials_in(padded))[: len(frame)]
