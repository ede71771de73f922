"""A trial's analysis model, bound to its layout and reduced to what the numerical code reads."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common import Array
from ..boundaries import Comparison
from ..layouts import PERIOD, STAGE, TIME, TIME_ON_TREATMENT, Batch, Layout, Population, Roles
from .coverage import Coverage
from .dilution import Uptake
from .estimand import Averaged, Estimand, Named
from .estimands import Coefficient, Hypothesis, Marginal
from .families import Family, Link
from .formula import UNMODELLED, Matrices, Parameters
from .outcomes import Outcome
from .priors import Prior, match_priors

EngineFunction = Callable[[pd.DataFrame, np.random.Generator], ArrayLike | Mapping[str, ArrayLike]]
#: A population with more distinct rows than this is sampled.
MOST_ROWS = 8192


def _merged(frame: pd.DataFrame, shares: Array) -> tuple[pd.DataFrame, Array]:
    """The distinct rows in order, and the sum of each one's shares."""
    kinds = frame.groupby([np.zeros(len(frame)), *reversed(frame.columns)], observed=True).ngroup()
    return frame.iloc[np.unique(kinds, return_index=True)[1]], np.bincount(kinds, shares)


class Model:
    """One endpoint: its outcome, formula and priors, and an estimand for each comparison."""

    def __init__(
        self,
        outcome: Outcome,
        layout: Layout,
        population: Population,
        *,
        cluster: str,
        priors: Mapping[str, object],
        hypothesis: Hypothesis,
        engine: str | EngineFunction,
        stated: tuple[Comparison, ...],
    ) -> None:
        self.outcome = outcome
        self.outline = outcome.outline
        self.family_name = outcome.family_name
        self.link_name = outcome.link_name
        self.cluster = cluster
        self.treatment = outcome.treatment
        self.roles = layout.roles
        self.treatments = layout.treatments
        self.labels = self.treatments.labels
        self.arm_names = self.treatments.names
        #: The user's own comparisons, if any, and all that the trial makes.
        self.stated = stated
        self.planned = stated or Comparison.against_control(self.labels)
        #: Those that this model estimates, numbered from 1. By default these are the places of their arms.
        self.compared = tuple(range(1, len(self.planned) + 1))
        self.estimand = outcome.estimand
        self.held = outcome.held
        self.is_conditional = outcome.is_conditional
        self.is_ratio = self.estimand.contrast != "difference"
        self.hypothesis = hypothesis
        self.engine = engine
        #: Whether the user's function fits it, with priors of its own.
        self.has_own_engine = callable(engine)
        self.layout_columns = list(population.frame)
        self.formula = outcome.bound(population.frame, cluster)
        self.exposures = outcome.exposures
        #: The columns that say which treatment a row is on, and the levels of the second if it is used.
        self.treatment_columns = {self.treatment, *self.roles.among(TIME_ON_TREATMENT)}
        levels = self.formula.levels if TIME_ON_TREATMENT in self.roles else {}
        self.times_on_treatment = levels.get(TIME_ON_TREATMENT, [])
        self._set_population(population)
        #: By term. An engine's function may bring its own instead.
        self.priors: dict[str, Prior] = {}
        if priors or not self.has_own_engine:
            self.priors = match_priors(self.formula, self.family.extra, priors, self.link_name == "identity")
        for name, prior in zip(self.parameter_names, self.parameter_priors, strict=False):
            if prior.has_hyperprior and name != self.family.extra and not self.has_own_engine:
                raise ValueError(
                    f"The prior of {name!r}, {prior}, has a prior inside it, which Bambi cannot fit. Give "
                    "numbers for its arguments. A StudentT or HalfStudentT prior allows for an uncertain "
                    "scale."
                )

    @property
    def family(self) -> Family:
        return self.outcome.family

    @property
    def link(self) -> Link:
        return self.outcome.link

    @cached_property
    def estimands(self) -> list[Estimand]:
        """For each comparison in `compared`."""
        kind = Estimand if self.is_conditional else Averaged
        if isinstance(self.estimand, Coefficient):
            kind = Named
        return [kind(self, self.planned[number - 1]) for number in self.compared]

    def estimands_at(self, parameters: Parameters, uptake: Uptake | None) -> Array:
        """By draw and comparison."""
        return np.column_stack([each.value(parameters, uptake) for each in self.estimands])

    @property
    def effect_columns(self) -> set[int]:
        """The coefficients that some estimand is about."""
        return {column for each in self.estimands for column in each.effect_columns}

    @property
    def confounded(self) -> list[Estimand]:
        """Those that the population's rows cannot tell."""
        return [each for each in self.estimands if each.confounded]

    @property
    def is_linear(self) -> bool:
        """Whether the estimands, or a ratio's logs, are sums of coefficients in any data set."""
        return self.estimands[0].linear is not None

    def only(self, compared: Sequence[int]) -> "Model":
        """The same model, with estimands for these comparisons alone."""
        other = copy.copy(self)
        vars(other).pop("estimands", None)
        other.compared = tuple(compared)
        return other

    def among(self, population: Population) -> "Model":
        """The same model in a trial with other rows."""
        other = self.only(self.compared)
        other._set_population(population)  # noqa: SLF001  (a copy of this one)
        return other

    def _set_population(self, population: Population) -> None:
        frame = self.formula.conform(population.frame)[self.formula.columns]
        treatment = population.frame.get(self.treatment, pd.Series(population.cluster))
        self.whole_clusters_treated = treatment.groupby(population.cluster).nunique().max() <= 1
        cells = 1 if self.whole_clusters_treated else population.frame.get(self.cell, treatment).nunique()
        #: The rows of a cluster or, if it has several arms, of a part that is on one.
        self.rows_together = population.rows.sum() / cells
        amounts = self.amounts(frame)
        per_person = self.estimand.per == "person"
        weights = population.rows * amounts if per_person else population.shares_by(amounts)
        frame, shares = _merged(frame, weights)
        self.coverage = self._coverage(frame)
        # An estimand sets the treatment itself, so rows that differ in nothing else are one.
        if {*frame.get(self.treatment, ())} <= {*self.labels}:
            frame, shares = _merged(self.on_getting(frame, 0)[self.formula.columns], shares)
        if len(frame) > MOST_ROWS:
            kept = np.random.default_rng(0).choice(len(frame), MOST_ROWS, replace=False)
            frame = frame.iloc[kept]
            shares = shares[kept]
        #: The distinct rows of a very large trial, apart from their treatment, and stacked.
        self.population = self.outcome.stacked(frame).reset_index(drop=True)
        self.shares = np.tile(shares / shares.sum(), self.outcome.layers) / self.outcome.layers

    def _coverage(self, frame: pd.DataFrame) -> Coverage:
        known = {**self.formula.all_levels, self.treatment: self.labels}
        names = [self.treatment, *self.roles.among(PERIOD, STAGE, TIME_ON_TREATMENT)]
        levels = {name: known[name] for name in names if name in known and name in frame}
        stacked = self.outcome.stacked(frame)
        return Coverage(levels, stacked, self.formula.matrices(stacked).fixed)

    def amounts(self, frame: pd.DataFrame) -> Array:
        """What each row's outcome is out of: its binomial trials, its exposure, or 1."""
        if not self.exposures:
            return self.outline.trials_in(frame)
        return np.exp(
            self.formula.matrices(frame).offset - self.formula.matrices(frame, self.exposures).offset
        )

    @property
    def compares_own_clusters(self) -> bool:
        """Whether a comparison averages over the clusters of its own arms, and not over all of them."""
        return len(self.labels) > 2 and self.whole_clusters_treated

    def arm_numbers(self, rows: Batch | pd.DataFrame) -> Array:
        """Each row's arm, with 0 for the control."""
        return self.treatments.numbers((rows.columns if isinstance(rows, Batch) else rows)[self.treatment])

    @property
    def doubtful_prior(self) -> str:
        """What is wrong with a cluster SD's prior, if anything."""
        for name, prior in zip(self.parameter_names, self.parameter_priors, strict=False):
            if "|" in name and prior.piles_up_at_zero:
                return (
                    f"The prior of {name!r}, {prior}, puts most of its weight on an SD of practically 0, so "
                    "it all but rules out clustering, and fits may fail. In BUGS and JAGS such a prior is "
                    "for the precision, but here it is for the SD: use a HalfNormal or HalfStudentT"
                )
        return ""

    @property
    def borrows(self) -> bool:
        """Whether a coefficient has a mixture prior."""
        return any(prior.name == "NormalMixture" for prior in self.parameter_priors)

    def dataset(self, batch: Batch) -> pd.DataFrame:
        """One data set as a user sees it, with a row per person."""
        frame = batch.people(self.cluster)
        # A name in backticks is the simulation's own.
        hidden = [name for name in frame if name in self.outcome.derived or str(name).startswith("`")]
        return self.outcome.shown(frame.drop(columns=hidden))

    def assumptions(self) -> dict[str, str]:
        claim = f"{self.estimand} {self.hypothesis}"
        priors = "; ".join(f"{key} ~ {prior}" for key, prior in self.priors.items())
        if self.has_own_engine:
            priors = "those of the engine's function"
        elif isinstance(self.estimand, Marginal):
            claim += f", {self.estimand.average} average"
        return {"Model": str(self.outcome), "Priors": priors, "H1": claim}

    @cached_property
    def coefficient_names(self) -> list[str]:
        return [label for term in self.formula.fixed for label in term.labels]

    @cached_property
    def parameter_names(self) -> list[str]:
        """Coefficients, cluster SDs and the family's own parameter, by Bambi's names."""
        sds = [
            term.parameter if len(term.labels) == 1 else f"{label}|{':'.join(term.factor)}_sigma"
            for term in self.formula.random
            for label in term.labels
        ]
        return self.coefficient_names + sds + ([self.family.extra] if self.family.extra else [])

    @cached_property
    def parameter_priors(self) -> list[Prior]:
        """For each of `parameter_names`, if it has `priors`."""
        if not self.priors:
            return []
        found: list[Prior] = []
        for term in self.formula.terms:
            prior = self.priors[term.name]
            found += (prior.of_sd if term.factor else prior).per_column(len(term.labels))
        return found + ([self.priors[self.family.extra]] if self.family.extra else [])

    def split(self, values: Array) -> Parameters:
        """Parameters from a matrix whose columns follow `parameter_names`, and perhaps `UNMODELLED`."""
        first = len(self.coefficient_names)
        last = first + len(self.formula.effects)
        extra = values[:, last] if self.family.extra else np.ones(len(values))
        beyond = values[:, len(self.parameter_names) :].T
        if not beyond.size:
            beyond = np.zeros((len(UNMODELLED), len(values)))
        return Parameters(values[:, :first], values[:, first:last], extra, *beyond)

    @property
    def cell(self) -> str | None:
        """The column that a `cac` is about: the layout's own or, failing that, a covariate named for one."""
        grouped = set().union(*self.outline.factors)
        named = Roles.by_name(self.layout_columns).cells
        nested = [name for name in named if name in grouped]
        return next(iter(nested + self.roles.cells + named), None)

    def intercept_sd(self, *nested: str | None) -> str | None:
        """The name of the SD of the cluster's random intercept, or of one nested in it, if there is one."""
        for term in self.formula.random:
            if term.name.startswith("1|") and Counter(term.factor) == Counter([self.cluster, *nested]):
                return term.parameter
        return None

    @property
    def start(self) -> dict[str, Hashable]:
        """Time 0 and the first period or stage, where the formula has them."""
        levels = self.formula.all_levels
        names = self.roles.among(TIME, PERIOD, STAGE)
        return {name: levels.get(name, [0])[0] for name in names if name in self.formula.columns}

    def setting(self, frame: pd.DataFrame, values: Mapping[str, Hashable]) -> pd.DataFrame:
        """The frame with some columns set to one value each."""
        return self.formula.conform(frame.assign(**values))

    def on_getting(self, frame: pd.DataFrame, arm: int) -> pd.DataFrame:
        """The rows, if everyone in them gets this arm. For a control, it is the first period on treatment."""
        frame = self.setting(frame, {self.treatment: self.labels[arm]})
        if not self.times_on_treatment:
            return frame
        times = frame[TIME_ON_TREATMENT].array
        codes = np.maximum(times.codes, 1) if arm else np.zeros_like(times.codes)
        return frame.assign(**{TIME_ON_TREATMENT: pd.Categorical.from_codes(codes, dtype=times.dtype)})

    def in_arm(self, frame: pd.DataFrame, arm: int, held: Mapping[str, Hashable] | None = None) -> Matrices:
        """The rows' matrices with everyone in the arm at this place, and other columns `held` fixed."""
        values = {**(self.held if held is None else held), self.treatment: self.labels[arm]}
        if times := self.times_on_treatment:
            values[TIME_ON_TREATMENT] = values.get(TIME_ON_TREATMENT, times[1]) if arm else times[0]
        return self.formula.matrices(self.setting(frame, values), self.exposures)

    def mean(self, arm: Matrices, shares: Array, parameters: Parameters) -> Array:
        """For each draw, the mean outcome of stacked rows over the normal cluster effects."""
        means = np.empty(len(parameters))
        # Draws with like SDs share a quadrature rule, and small parts stay in the cache.
        order = np.argsort(parameters.sds.sum(axis=1), kind="stable")
        for draws in np.array_split(order, min(len(order), 1 + len(order) * len(shares) // 2**15)):
            part = parameters[draws]
            means[draws] = self.outcome.mean(part.predictor(arm), part.spread(arm), shares)
        return means

    def from_sum(self, combination: Array) -> Array:
        """The estimand, where it follows from a sum of coefficients."""
        return np.exp(combination) if self.is_ratio else combination
