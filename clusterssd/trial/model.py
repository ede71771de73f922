"""A trial's analysis model, bound to its layout and reduced to what the numerical code reads."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._common import Array, arguments
from ..boundaries import Comparison
from ..layouts import STAGE, TIME_ON_TREATMENT, Batch, Population
from .estimands import COLLAPSIBLE, Coefficient, Hypothesis, Marginal
from .families import FAMILIES, LINKS, Family, Link
from .formula import CUT, Formula, Matrices, canonical
from .outline import Outline
from .priors import Prior, count_thresholds, match_priors, parameter_priors, refuse_hyperpriors
from .survival import PIECE, TIME, Pieces

EngineFunction = Callable[[pd.DataFrame, np.random.Generator], ArrayLike | Mapping[str, ArrayLike]]
#: The SDs of the effects of a cluster's periods or subclusters and of its people, and the correlation of the
#: first between neighbouring periods.
UNMODELLED = ("cell SD", "person SD", "cell correlation")
#: A population with more distinct rows than this is sampled.
MOST_ROWS = 8192


@dataclass(frozen=True)
class Parameters:
    """Values of the parameters, a row for each draw."""

    coefficients: Array
    sds: Array
    #: The family's own parameter, or ones.
    extra: Array
    #: In a truth that holds more than the model, its `UNMODELLED` values. Otherwise there are no columns.
    unmodelled: Array

    def __getitem__(self, draws: Array) -> "Parameters":
        return Parameters(
            self.coefficients[draws], self.sds[draws], self.extra[draws], self.unmodelled[draws]
        )

    def __len__(self) -> int:
        return len(self.extra)


def distinct_rows(frame: pd.DataFrame, *groups: Array) -> tuple[Array, Array]:
    """An order that brings equal rows together within `groups`, and where in it each distinct row starts."""
    keys = [column.cat.codes if column.dtype == "category" else column for _, column in frame.items()]
    keys = [*(key.to_numpy() for key in keys), *groups[::-1]]
    order = np.lexsort(keys)
    changes = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    return order, np.flatnonzero(np.concatenate([[True], changes]))


def _merged(frame: pd.DataFrame, shares: Array) -> tuple[pd.DataFrame, Array]:
    order, starts = distinct_rows(frame, np.zeros(len(frame)))
    return frame.iloc[order[starts]], np.add.reduceat(shares[order], starts)


class Model:
    """One endpoint: its formula, family, priors, estimand and hypothesis.

    Its estimand is that of the first comparison in `compared`. `comparisons` has the same model for each.
    """

    def __init__(
        self,
        outline: Outline,
        population: Population,
        *,
        cluster: str,
        treatment: str,
        family: str,
        link: str | None,
        priors: Mapping[str, object],
        estimand: Marginal | Coefficient,
        hypothesis: Hypothesis,
        engine: str | EngineFunction,
        arms: Sequence[Hashable],
        stated: tuple[Comparison, ...] = (),
        pieces: Pieces | None = None,
        follow_up: float = 0,
    ) -> None:
        #: The treatment column's values, the control's first.
        self.labels = tuple(arms)
        #: The user's own comparisons, if any, and all that the trial makes.
        self.stated = stated
        self.planned = stated or Comparison.against_control(arms)
        #: Those that this model estimates, numbered from 1. By default these are the places of their arms.
        self.compared = tuple(range(1, len(self.planned) + 1))
        self.family_name = arguments.choice("family", family, FAMILIES)
        links = self.family.links
        self.link_name = links[0] if link is None else arguments.choice("link", link, links)
        self.outcome = outline.outcome
        #: For a time to an event: the pieces of time, and how long a person is followed on average.
        self.pieces = pieces
        self.follow_up = follow_up
        self.cluster = cluster
        self.treatment = treatment
        self.estimand = estimand
        self.hypothesis = hypothesis
        self.engine = engine
        if self.family.has_trials != (outline.trials is not None):
            raise ValueError(
                f"`family` is {family!r}, which does not go with the outcome in {outline.text!r}. Use "
                "'binomial' with `p(events, size)`, and 'bernoulli' with a 0/1 column."
            )
        if self.family.extra in outline.fixed_columns:
            raise ValueError(
                f"{self.family.extra!r} names a parameter of the {family} family. Rename the column."
            )
        self.layout_columns = list(population.frame)
        cuts = count_thresholds(priors) if family == "cumulative" else 0
        self.formula = Formula(outline, population.frame, cluster, cuts)
        #: Under a log link, means are per unit of exposure, so they leave out these offsets.
        self.exposures = [
            name
            for name, used in outline.offsets.items()
            if self.link_name == "log" and treatment not in used and not pieces
        ]
        self._set_population(population)
        #: By term, and for each of `parameter_names`. An engine's function may bring its own instead.
        self.priors: dict[str, Prior] = {}
        self.parameter_priors: list[Prior] = []
        if priors or not callable(engine):
            self.priors = match_priors(self.formula, self.family.extra, priors, self.link_name == "identity")
            self.parameter_priors = parameter_priors(self.formula, self.family.extra, self.priors)
        if not callable(engine):
            refuse_hyperpriors(self.parameter_names, self.parameter_priors, self.family.extra)

    def _copy(self) -> "Model":
        other = copy.copy(self)
        for cached in (
            "population_arms",
            "linear_estimand",
            "sign_weights",
            "weights",
            "comparisons",
            "against_control",
            "confounded",
        ):
            vars(other).pop(cached, None)
        return other

    def only(self, compared: Sequence[int]) -> "Model":
        """The same model, with estimands for these comparisons alone."""
        if tuple(compared) == self.compared:
            return self
        other = self._copy()
        other.compared = tuple(compared)
        return other

    @cached_property
    def comparisons(self) -> list["Model"]:
        return [self.only([arm]) for arm in self.compared]

    @property
    def comparison(self) -> Comparison:
        return self.planned[self.compared[0] - 1]

    @property
    def arm(self) -> Hashable:
        """The comparison's name, which by default is its arm's."""
        return self.comparison.name

    @cached_property
    def against_control(self) -> list["Model"]:
        """The same model for each other arm against the control, whatever the trial compares."""
        other = self._copy()
        other.stated = ()
        other.planned = Comparison.against_control(self.labels)
        other.compared = tuple(range(1, len(self.labels)))
        return other.comparisons

    @property
    def named_arms(self) -> bool:
        return self.labels != (0, 1)

    def arm_numbers(self, rows: Batch | pd.DataFrame) -> Array:
        """Each row's arm, with 0 for the control."""
        column = (rows.columns if isinstance(rows, Batch) else rows)[self.treatment]
        return np.asarray(pd.Categorical(column, self.labels).codes if self.named_arms else column, np.int64)

    @property
    def doubtful_prior(self) -> str:
        """What is wrong with a cluster SD's prior, if anything."""
        pairs = zip(self.parameter_names, self.parameter_priors, strict=False)
        for name, prior in pairs:
            if "|" in name and prior.piles_up_at_zero:
                return (
                    f"The prior of {name!r}, {prior}, puts most of its weight on an SD of practically 0, so "
                    "it all but rules out clustering, and fits may fail. In BUGS and JAGS such a prior is "
                    "for the precision, but here it is for the SD: use a HalfNormal or HalfStudentT"
                )
        return ""

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    def _set_population(self, population: Population) -> None:
        frame = self.formula.conform(population.frame)[self.formula.columns]
        treatment = population.frame.get(self.treatment, pd.Series(population.cluster))
        changes = np.diff(pd.factorize(treatment)[0]) != 0
        self.whole_clusters_treated = not (changes & (np.diff(population.cluster) == 0)).any()
        frame, shares = _merged(frame, self.weighted(frame, population.shares, population.rows))
        #: Rows with the same span as those of the fixed effects' matrix, and no more than its columns.
        self._span = np.asarray(np.linalg.qr(self.formula.matrices(self.stacked(frame)).fixed, mode="r"))
        # An estimand sets the treatment itself, so rows that differ in nothing else are one.
        untreated = {self.treatment: self.labels[0]} if self.treatment in frame else {}
        if TIME_ON_TREATMENT in self.formula.levels:
            untreated[TIME_ON_TREATMENT] = self.formula.levels[TIME_ON_TREATMENT][0]
        if {*frame.get(self.treatment, ())} <= {*self.labels}:
            frame, shares = _merged(self.setting(frame, untreated), shares)
        if len(frame) > MOST_ROWS:
            kept = np.random.default_rng(0).choice(len(frame), MOST_ROWS, replace=False)
            frame = frame.iloc[kept]
            shares = shares[kept]
        #: The distinct rows of a very large trial, apart from their treatment, and `stacked`.
        self.population = self.stacked(frame).reset_index(drop=True)
        self.shares = np.tile(shares / shares.sum(), self.layers) / self.layers

    def weighted(self, frame: pd.DataFrame, per_cluster: Array, copies: Array) -> Array:
        """The rows' weights in the estimand: those `per_cluster`, or else the people in so many `copies`."""
        return copies * self.amounts(frame) if getattr(self.estimand, "per", "") == "person" else per_cluster

    def amounts(self, frame: pd.DataFrame) -> Array:
        """What each row's outcome is out of: its binomial trials, its exposure, or 1."""
        if not self.exposures:
            return self.formula.trials(frame)
        return np.exp(
            self.formula.matrices(frame).offset - self.formula.matrices(frame, self.exposures).offset
        )

    @property
    def layers(self) -> int:
        """The rows that an outcome is split into: one for each piece of time, or for each threshold."""
        return len(self.pieces) if self.pieces else self.formula.cuts or 1

    @property
    def is_split(self) -> bool:
        """Whether the outcome is a time to an event or an ordered category."""
        return bool(self.pieces or self.formula.cuts)

    def stacked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The whole frame once for each of the `layers`."""
        if self.layers == 1:
            return frame
        layer, row = np.divmod(np.arange(self.layers * len(frame)), len(frame))
        if not self.pieces:
            return frame.iloc[row].assign(**{CUT: layer})
        pieces = pd.Categorical.from_codes(layer, self.formula.levels[PIECE], ordered=True)
        return frame.iloc[row].assign(**{PIECE: pieces})

    @property
    def risk_time(self) -> float | None:
        """The time by which the estimand compares the risks of an event, if it does."""
        at = getattr(self.estimand, "at", None) or {}
        return float(at[TIME]) if self.pieces and TIME in at else None

    @property
    def is_conditional(self) -> bool:
        """Whether the estimand, or a hazard ratio's log, is a sum of coefficients with fixed `weights`."""
        return isinstance(self.estimand, Coefficient) or (bool(self.pieces) and self.risk_time is None)

    def among(self, population: Population) -> "Model":
        """The same model in a trial with other rows."""
        other = self._copy()
        other._set_population(population)  # noqa: SLF001  (a copy of this one)
        return other

    @cached_property
    def confounded(self) -> bool:
        """Whether the population's rows cannot tell the estimand, however many of them there are."""
        if self.is_conditional:
            needed = [self.weights]
        else:
            needed = [self.shares @ self.change]
            if not self.is_collapsible:
                needed += [self.shares @ arm.fixed for arm in self.population_arms]
        # The data bear on a sum of coefficients only if it is a combination of rows that occur.
        scales = np.linalg.norm(self._span, axis=0)
        scales[scales == 0] = 1
        span = (self._span / scales).T
        sums = (np.array(needed) / scales).T
        unseen = sums - span @ np.linalg.lstsq(span, sums, rcond=1e-10)[0]
        return bool((np.linalg.norm(unseen, axis=0) > 1e-6 * np.linalg.norm(sums, axis=0)).any())

    @property
    def contrast(self) -> str:
        return self.estimand.contrast if isinstance(self.estimand, Marginal) else "difference"

    @property
    def is_collapsible(self) -> bool:
        """Whether a contrast of means is also one of predictors, where those differ alike in all rows."""
        return COLLAPSIBLE.get(self.link_name) == self.contrast and not self.pieces

    @property
    def unseen_coefficients(self) -> list[str]:
        """Those that bear on none of the population's rows."""
        seen = np.count_nonzero(self._span, axis=0).tolist()
        return [name for name, used in zip(self.coefficient_names, seen, strict=True) if not used]

    def dataset(self, batch: Batch) -> pd.DataFrame:
        """One data set as a user sees it, with a row per person and counts as integers."""
        frame = batch.people(self.cluster)
        if self.pieces:
            # A name in backticks is the simulation's own.
            frame = frame.drop(columns=[name for name in frame if name == PIECE or str(name).startswith("`")])
        if not (self.family.normal or np.isnan(batch.outcomes[self.outcome]).any()):
            frame[self.outcome] = batch.outcomes[self.outcome].astype(np.int64)
        return frame

    def assumptions(self) -> dict[str, str]:
        claim = f"{self.estimand} {self.hypothesis}"
        priors = "; ".join(f"{key} ~ {prior}" for key, prior in self.priors.items())
        if callable(self.engine):
            priors = "those of the engine's function"
        elif isinstance(self.estimand, Marginal):
            claim += f", {self.estimand.average} average"
        model = f"{self.formula.outline.text} ({self.family_name}, {self.link_name} link)"
        if self.pieces and self.pieces.cuts:
            model += f", with pieces cut at {', '.join(f'{cut:g}' for cut in self.pieces.cuts)}"
        return {"Model": model, "Priors": priors, "H1": claim}

    def _of_arms(self, name: str, known: Collection[str]) -> dict[str, float]:
        """A term's name with each compared arm's level put in, and that arm's weight."""
        parts = [part.strip() for part in name.split(":")]
        if self.treatment in parts and self.named_arms:
            found = {}
            for arm in self.comparison.arms:
                level = f"{self.treatment}[{self.labels[arm]}]"
                own = ":".join(level if part == self.treatment else part for part in parts)
                # The control is the reference level, unless the formula gives it a coefficient too.
                if arm or (self.stated and canonical(own) in known):
                    found[own] = self.comparison.weights[arm]
            return found
        if len(self.labels) > 2 or self.stated:
            raise ValueError(
                f"With several arms, `estimand` must name a term of {self.treatment!r} without its level, "
                f"as in Coefficient({self.treatment!r}), and not {name!r}. Choose an arm with `claim`."
            )
        return {name: 1.0}

    @cached_property
    def weights(self) -> Array:
        """Of an estimand that `is_conditional`, on the coefficients."""
        estimand = self.estimand
        if isinstance(estimand, Marginal):
            return self.shares @ self.change
        places = {canonical(label): slice(at, at + 1) for at, label in enumerate(self.coefficient_names)}
        if not isinstance(estimand.term, str):
            places |= {canonical(term.name): term.columns for term in self.formula.fixed}
        weights = np.zeros(len(self.coefficient_names))
        terms = {estimand.term: 1.0} if isinstance(estimand.term, str) else estimand.term
        for term, weight in terms.items():
            for name, own in self._of_arms(term, places).items():
                if canonical(name) not in places:
                    hint = arguments.suggestion(name, self.coefficient_names)
                    raise ValueError(f"`estimand` names no coefficient: {name!r}. {hint}")
                weights[places[canonical(name)]] += weight * own
        return weights

    @cached_property
    def linear_estimand(self) -> Array | None:
        """Weights on the coefficients, if the estimand, or a ratio's log, is their sum in any data set."""
        if self.is_conditional or (self.is_collapsible and not self.is_ratio):
            return self._shift
        return None

    @cached_property
    def sign_weights(self) -> Array | None:
        """Weights on the coefficients, if H1 is that there is an effect and their sum has its sign."""
        if self.hypothesis.margins != [float(self.is_ratio)] or (self.family.normal and self.is_ratio):
            return None
        return self._shift if self.is_conditional or len(self.comparison.arms) == 2 else None

    @property
    def _shift(self) -> Array | None:
        """Weights on the coefficients, if the comparison moves every row's predictor by that one sum."""
        estimand = self.estimand
        outline = self.formula.outline
        if isinstance(estimand, Coefficient) or self.is_conditional:
            return self.weights
        moved = {self.treatment, TIME_ON_TREATMENT}
        fixed = len(outline.term_columns) - len(outline.factors)
        varies_by_row = any(
            used & moved and used - moved - set(estimand.at or {}) for used in outline.term_columns[:fixed]
        )
        # Only the identity link averages a random slope away.
        averaged = estimand.average == "model" and self.link_name == "identity"
        varies_by_cluster = not averaged and any(used & moved for used in outline.term_columns[fixed:])
        offset = any(used & moved for used in outline.offsets.values())
        if varies_by_row or varies_by_cluster or offset or estimand.average == "bootstrap_per_arm":
            return None
        return self.change[0]

    @property
    def is_ratio(self) -> bool:
        return self.contrast != "difference"

    @cached_property
    def coefficient_names(self) -> list[str]:
        return [label for term in self.formula.fixed for label in term.labels]

    @property
    def cell(self) -> str | None:
        """The layout's column that divides a cluster into periods or subclusters, if it has one."""
        grouped = {name for factor in self.formula.outline.factors for name in factor}
        names = [name for name in ("period", "subcluster") if name in self.layout_columns]
        return max(names, key=grouped.__contains__, default=None)

    def intercept_sd(self, *nested: str | None) -> str | None:
        """The name of the SD of the cluster's random intercept, or of one nested in it, if there is one."""
        for term in self.formula.random:
            if term.name.startswith("1|") and {*term.factor} == {self.cluster, *nested}:
                return term.parameter
        return None

    @property
    def start(self) -> dict[str, Hashable]:
        """Time 0 and the first period or stage, where the formula has them."""
        levels = self.formula.levels | self.formula.values
        return {
            name: levels.get(name, [0])[0]
            for name in ("time", "period", *([STAGE] if self.named_arms else []))
            if name in self.formula.columns
        }

    @property
    def effect_columns(self) -> list[int]:
        """The coefficients that the estimand is about: the one named, or those that treatment moves."""
        if self.is_conditional:
            return np.flatnonzero(self.weights).tolist()
        return np.flatnonzero(self.change.any(axis=0)).tolist()

    @cached_property
    def parameter_names(self) -> list[str]:
        """Coefficients, cluster SDs and the family's own parameter, by Bambi's names."""
        sds = [
            f"{term.name}_sigma" if len(term.labels) == 1 else f"{label}|{':'.join(term.factor)}_sigma"
            for term in self.formula.random
            for label in term.labels
        ]
        return self.coefficient_names + sds + ([self.family.extra] if self.family.extra else [])

    def split(self, values: Array) -> Parameters:
        """Parameters from a matrix whose columns follow `parameter_names`, and perhaps `UNMODELLED`."""
        first = len(self.coefficient_names)
        last = len(self.parameter_names) - bool(self.family.extra)
        extra = values[:, last] if self.family.extra else np.ones(len(values))
        return Parameters(
            values[:, :first], values[:, first:last], extra, values[:, len(self.parameter_names) :]
        )

    def setting(self, frame: pd.DataFrame, values: Mapping[str, Hashable]) -> pd.DataFrame:
        """The frame with some columns set to one value each."""
        return self.formula.conform(frame.assign(**values))

    def in_arm(self, frame: pd.DataFrame, arm: int, at: Mapping[str, Hashable] | None = None) -> Matrices:
        """The rows' matrices with everyone in the arm at this place, which is 0 for the control."""
        at = (getattr(self.estimand, "at", None) or {}) if at is None else at
        values = {name: value for name, value in at.items() if name in self.formula.columns}
        values[self.treatment] = self.labels[arm]
        if TIME_ON_TREATMENT in self.formula.levels:
            treated = values.get(TIME_ON_TREATMENT, self.formula.levels[TIME_ON_TREATMENT][1])
            values[TIME_ON_TREATMENT] = treated if arm else 0
        return self.formula.matrices(self.setting(frame, values), self.exposures)

    def arms(self, frame: pd.DataFrame, at: Mapping[str, Hashable] | None = None) -> list[Matrices]:
        """As `in_arm`, for each arm that the comparison weights: by default, the control and one other."""
        return [self.in_arm(frame, arm, at) for arm in self.comparison.arms]

    def mean(self, arm: Matrices, shares: Array, parameters: Parameters) -> Array:
        """For each draw, the mean outcome of `stacked` rows over the normal cluster effects."""
        means = np.empty(len(parameters))
        # Draws with like SDs share a quadrature rule, and small pieces stay in the cache.
        order = np.argsort(parameters.sds.sum(axis=1), kind="stable")
        for piece in np.array_split(order, min(len(order), 1 + len(order) * len(shares) // 2**15)):
            part = parameters[piece]
            sd = np.sqrt(part.sds**2 @ (arm.random**2).T + (part.unmodelled[:, :2] ** 2).sum(axis=1)[:, None])
            means[piece] = self._mean(part.coefficients @ arm.fixed.T + arm.offset, sd, shares)
        return means

    def _mean(self, predictor: Array, sd: Array, shares: Array) -> Array:
        """Of an event, it is the risk by the estimand's time, or else by the end of an average follow-up."""
        if not self.pieces:
            mean = self.link.marginal(predictor, sd) @ shares
            return 1 + self.layers * mean if self.formula.cuts else mean
        people = len(shares) // self.layers
        durations = self.pieces.durations(self.risk_time or self.follow_up)[:, None]
        cumulative = special.logsumexp(predictor.reshape(-1, self.layers, people), axis=1, b=durations)
        return LINKS["cloglog"].marginal(cumulative, sd[:, :people]) @ shares[:people] * self.layers

    @cached_property
    def population_arms(self) -> list[Matrices]:
        return self.arms(self.population)

    @property
    def change(self) -> Array:
        """The comparison of the arms' fixed-effect matrices, for each row of the population."""
        return self.comparison.of_matrices([arm.fixed for arm in self.population_arms])

    @property
    def borrows(self) -> bool:
        """Whether a coefficient has a mixture prior."""
        return any(prior.name == "NormalMixture" for prior in self.parameter_priors)

    def truth(self, parameters: Parameters) -> Array:
        """The true estimand under each draw of the parameters."""
        with np.errstate(all="ignore"):
            if self.is_conditional:
                return self.from_sum(parameters.coefficients @ self.weights)
            means = [self.mean(arm, self.shares, parameters) for arm in self.population_arms]
            return self.comparison.of(self.contrast, means)

    def from_sum(self, combination: Array) -> Array:
        """The estimand, where it follows from a sum of coefficients."""
        return np.exp(combination) if self.is_ratio else combination
