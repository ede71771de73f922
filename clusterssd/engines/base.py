"""What every engine takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from .._common import Array, arguments
from ..layouts import Batch, Layout
from ..trial import Model

OK = "ok"
NO_DATA = "no one is left to analyse"
OVERFLOW = "a simulated mean overflowed or left the range that the family allows"
#: The probabilities below the ends of the credible interval that a simulation gives.
INTERVAL = np.array([0.025, 0.975])


def result_columns(*, intervals: bool) -> tuple[str, ...]:
    """What a simulation keeps of each fit, in the order that the engines give it."""
    return ("logit", "mean", "sd", "low", "high") if intervals else ("logit", "mean", "sd")


class FitError(RuntimeError):
    """A fit did not pass its own checks."""


@dataclass(frozen=True)
class Draws:
    """Equally weighted draws from one posterior."""

    #: For each comparison, by chain and draw.
    estimands: Sequence[Array]
    #: By chain, draw and `Model.parameter_names`. An engine's function gives none.
    parameters: Array | None = None
    #: Whether they were picked from a weighted sample, and so are not what gave the probability.
    are_resampled: bool = False


class Effort(NamedTuple):
    """What is wanted of a fit, beyond each comparison's logit, mean and SD."""

    #: The estimands' quantiles. The logits, means and SDs may not depend on this.
    quantiles: bool
    #: A single analysis has time for smaller errors, and wants the rest of a `Solution`.
    is_analysis: bool = False


ANALYSIS = Effort(quantiles=True, is_analysis=True)


class Solution(NamedTuple):
    """One data set's posterior, with as much as the `Effort` asked for."""

    engine: str
    #: By comparison, the logit, the mean and the SD.
    summaries: Array
    #: By comparison, a function from probabilities to the estimand's quantiles. It must pickle.
    quantiles: Sequence[Callable[[Array], Array]] = ()
    #: By parameter, the mean and the SD.
    parameters: Array | None = None
    diagnostics: Mapping[str, float] = {}
    draws: Draws | None = None


#: Each data set's own generator, from its number in the batch.
Rngs = Callable[[int], Generator]
#: By that number. A fit that failed leaves its error.
Solutions = dict[int, Solution | Exception]


@dataclass(frozen=True)
class Fit:
    """The posterior of one data set.

    Attributes
    ----------
    logit
        The logit of the posterior probability of H1, finite even where the probability rounds to 1.
    mean
        The estimand's posterior mean.
    sd
        Its posterior SD.
    engine
        The engine that made the fit.
    parameters
        Posterior means and SDs of the parameters, keyed like a scenario.
    diagnostics
        The engine's own checks, such as R-hat, the effective sample size and divergences.
    """

    logit: float
    mean: float
    sd: float
    engine: str
    parameters: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    diagnostics: Mapping[str, float] = field(default_factory=dict, hash=False)
    #: The estimand's quantiles at given probabilities. It must pickle, and do its work only when called.
    _quantiles: Callable[[Array], Array] | None = field(default=None, repr=False, compare=False)
    #: Those of all the comparisons, from an engine that works by draws.
    _draws: Draws | None = field(default=None, repr=False, compare=False)

    @property
    def sampled(self) -> Draws | None:
        """The draws that gave the probability, if any did."""
        return None if self._draws is None or self._draws.are_resampled else self._draws

    @property
    def joint_draws(self) -> Draws | None:
        return self._draws

    @property
    def probability(self) -> float:
        """The posterior probability of H1 (τ)."""
        return float(special.expit(self.logit))

    @property
    def median(self) -> float:
        """The estimand's posterior median."""
        return self._at([0.5])[0]

    def _at(self, probabilities: list[float]) -> list[float]:
        if self._quantiles is None:
            raise ValueError("This fit came without its posterior. Call `analyze` again.")
        return self._quantiles(np.array(probabilities)).tolist()

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The estimand's equal-tailed credible interval, which holds the share ``level`` of its posterior."""
        level = arguments.number("level", level)
        if not 0 < level <= 0.999:
            raise ValueError(f"`level` must be above 0 and at most 0.999, such as 0.95, not {level:g}.")
        low, high = self._at([(1 - level) / 2, (1 + level) / 2])
        return low, high


def moments(weights: Array, means: Array, variances: Array | float = 0) -> tuple[Array, Array]:
    """The mean and SD of weighted points, or of a mixture, along the last axis. The weights sum to 1."""
    mean = (weights * means).sum(axis=-1)
    return mean, np.sqrt((weights * ((means - mean[..., None]) ** 2 + variances)).sum(axis=-1))


def normal_masses(mean: Array, sd: float | Array, lower: float, upper: float) -> tuple[Array, Array]:
    """The logs of each normal's mass between the margins, and outside them."""
    low = (lower - mean) / sd
    high = (upper - mean) / sd
    if np.isinf(upper - lower):
        z = -low if upper == np.inf else high
        return special.log_ndtr(z), special.log_ndtr(-z)
    outside = np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))
    # Mirror the interval into the left tail, where the distribution function keeps its precision.
    near = special.log_ndtr(np.minimum(high, -low))
    far = special.log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore"):
        return near + np.log1p(-np.exp(far - near)), outside


def in_logs(model: Model, values: Array) -> bool:
    """Whether these values of the estimand are a positive ratio's, whose logs are nearer to normal."""
    return model.is_ratio and values.min() >= 0


def working_scale(model: Model, values: Array) -> tuple[Array, float, float]:
    """Draws of the estimand and H1's margins, on the log scale for a positive ratio."""
    lower = model.hypothesis.lower
    upper = model.hypothesis.upper
    if not in_logs(model, values):
        return values, lower, upper
    return np.log(np.clip(values, 1e-300, 1e300)), np.log(lower) if lower > 0 else -np.inf, np.log(upper)


def logit_from_draws(model: Model, draws: Array) -> float:
    """The logit of H1's share of posterior draws, interpolated between them at Hazen's (1914) positions.

    A kernel would carry mass past the edge of a skewed posterior.
    """
    draws, lower, upper = working_scale(model, draws)
    least = 0.5 / len(draws)
    positions = np.linspace(least, 1 - least, len(draws))
    below, through = np.interp([lower, upper], np.sort(draws), positions, left=0, right=1)
    share = through - below
    if least <= share <= 1 - least:
        return float(special.logit(share))
    # Beyond the last draw a normal tail takes over, but may not be so thick that the draws would have shown
    # it. Neither bound falls as H1 widens, so nor does this.
    inside, outside = normal_masses(draws.mean(), draws.std(ddof=1), lower, upper)
    normal = float(inside - outside)
    resolved = float(special.logit(1 - least))
    return max(normal, resolved) if share > 0.5 else min(normal, -resolved)


def fit_marked(
    fit: Callable[[Batch, Rngs, Effort], Solutions], marked: Array, batch: Batch, rngs: Rngs, effort: Effort
) -> Solutions:
    """Fit some of a batch's data sets together. If that raises, halving them shows whose failure it is."""
    numbers = np.flatnonzero(marked).tolist()
    if not numbers:
        return {}
    try:
        found = fit(batch.only(marked), lambda at: rngs(numbers[at]), effort)
    except Exception as error:
        if len(numbers) == 1:
            return {numbers[0]: error}
        early = np.arange(len(marked)) < numbers[len(numbers) // 2]
        first, second = (fit_marked(fit, marked & half, batch, rngs, effort) for half in (early, ~early))
        return first | second
    return {numbers[at]: solution for at, solution in found.items()}


class Engine(ABC):
    """A way to compute posteriors. A subclass gives `declines` and `fit`."""

    name: str
    #: Repetitions in one task, and in one stored file.
    block: int
    #: The rough time of a fit, to tell the user of a long run.
    seconds: float

    def __init__(self, model: Model) -> None:
        self.model = model

    def only(self, compared: tuple[int, ...]) -> "Engine":
        """The same engine, for these of the model's comparisons alone."""
        return self if compared == self.model.compared else type(self)(self.model.only(compared))

    def declines(self) -> str | None:
        """Why the engine cannot fit the model, if it cannot."""
        return None

    def is_slow(self, layout: Layout, dropout: float) -> bool:
        """Whether the next engine would fit this layout's data sooner."""
        return False

    @abstractmethod
    def fit(self, batch: Batch, rngs: Rngs, effort: Effort) -> Solutions:
        """Fit every data set. No result may depend on the others, and a failure may raise."""

    def from_draws(self, draws: Draws) -> Solution:
        pooled = [chains.ravel() for chains in draws.estimands]
        summaries = [(logit_from_draws(self.model, each), each.mean(), each.std(ddof=1)) for each in pooled]
        quantiles = [partial(np.quantile, each) for each in pooled]
        return Solution(self.name, np.array(summaries), quantiles, draws=draws)

    def fit_one(self, data: Batch, rng: Generator) -> list[Fit]:
        """Analyse a single data set, for each comparison."""
        found = self.fit(data, lambda _: rng, ANALYSIS)[0]
        if isinstance(found, Exception):
            raise found
        table = pd.DataFrame(found.parameters, self.model.parameter_names, ["mean", "sd"], float)
        pairs = zip(found.summaries.tolist(), found.quantiles, strict=True)
        return [
            Fit(logit, mean, sd, found.engine, table, dict(found.diagnostics), quantiles, found.draws)
            for (logit, mean, sd), quantiles in pairs
        ]

    def _status(self, cause: str) -> str:
        return ". ".join(filter(None, [cause, self.model.doubtful_prior]))

    def fit_many(self, batch: Batch, rngs: Rngs, *, intervals: bool = False) -> tuple[Array, list[str]]:
        """For a simulation: the `result_columns` by data set and comparison, and each status."""
        columns = result_columns(intervals=intervals)
        results = np.full((batch.datasets, len(self.model.compared), len(columns)), np.nan)
        status = np.where(np.diff(batch.first_row) == 0, NO_DATA, OK).astype(object)
        broken = batch.dataset[np.isnan(batch.totals[self.model.outcome.name])]
        if len(broken):
            status[broken] = self._status(OVERFLOW)
        for number, found in fit_marked(self.fit, status == OK, batch, rngs, Effort(intervals)).items():
            if isinstance(found, Exception):
                kind = "" if isinstance(found, FitError) else f"{type(found).__name__}: "
                status[number] = self._status(f"{kind}{found}")
            elif intervals:
                results[number] = np.hstack([found.summaries, [each(INTERVAL) for each in found.quantiles]])
            else:
                results[number] = found.summaries
        return results, status.tolist()
