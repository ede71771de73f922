"""The results of many repetitions at one cluster count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._common import Array, arguments
from ..boundaries import Columns, Rule, Threshold, Tuner, from_z, to_z
from ..engines import OK
from ..estimate import Estimate, from_count
from ..layouts.allocation import CLAIMS
from ..scenario import Source, unmodelled
from .store import Folder, Run

MOST_FAILURES = 0.01
#: The status of a sound fit whose data set lacks what would tell the estimand. It counts in the rates.
UNTOLD = "only the priors speak of the effect, as an arm or a period has no data"
NO_INTERVALS = "These results have no credible intervals. `simulate(..., intervals=True)` computes them."
#: Scores within a tenth of their SD form a lump. Were they normal, none would hold over 4% of them.
LUMP_WIDTH = 0.1
SMOOTH_SHARE = 0.04
LUMP_SHARE = 0.1
#: No decision turns on a score beyond this, where some engines put a cap.
LARGEST_SCORE = 6


def failures_in(table: pd.DataFrame) -> dict[int, str]:
    """For each repetition that failed, its first cause."""
    failed = ~table["status"].isin([OK, UNTOLD])
    return table[failed].groupby("repetition")["status"].first().to_dict() if failed.any() else {}


def check_failures(failures: Mapping[int, str], reps: int) -> None:
    if len(failures) > MOST_FAILURES * reps:
        first = min(failures)
        raise RuntimeError(
            f"At least {len(failures)} of {reps:,} repetitions failed, more than 1%, so any rate would be "
            f"biased. The first was repetition {first}: {failures[first]}."
        )


def _finite_above(logits: Array) -> Array:
    """The logits, with those of exact ones placed where the other values' spread says that they belong.

    Φ⁻¹(probability) is close to normal over repetitions, so a straight line through its upper half,
    against normal scores, is carried on into the ones. Clipping them would flatten the lines instead.
    """
    order = np.argsort(logits, kind="stable")[: np.count_nonzero(~np.isnan(logits))]
    ranked = logits[order]
    scores = special.ndtri((np.arange(len(order)) + 0.5) / len(order))
    known = np.flatnonzero(np.isfinite(ranked))
    unknown = np.flatnonzero(ranked == np.inf)
    if not len(unknown):
        return logits
    upper = known[len(known) // 2 :]
    slope = np.polyfit(scores[upper], to_z(ranked[upper]), 1)[0] if len(upper) >= 20 else 1.0
    # Whatever the line says, a one stays above every other value and every usual threshold.
    start = to_z(ranked[known]).max(initial=special.ndtri(0.999))
    rise = scores[unknown] - scores[max(unknown[0] - 1, 0)]
    logits[order[unknown]] = from_z(start + max(slope, 0.1) * rise + 1e-6)
    return logits


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Posterior probabilities from many simulated trials with the same number of clusters.

    Attributes
    ----------
    table
        A row for each repetition: ``truth``, ``probability``, ``logit``, ``mean``, ``sd`` and ``status``,
        which is ``"ok"``, the cause of a failure, or that chance or losses left an arm or a period without
        the data to tell the effect. Those trials count in the rates, as they would in life. With looks or
        endpoints there is a row for each of them, told apart by ``look`` and ``endpoint``. Named arms add
        ``arm``. With looks they also add ``stopped``, since a look is analysed under each pattern of earlier
        stops: it is empty for none. With ``intervals=True``, ``low`` and ``high`` are the equal-tailed 95%
        credible interval.
    clusters
        The number of clusters in each trial.
    engine
        The engine that made the fits.
    seed
        The seed that repeats the run.
    path
        Its folder, if it is stored.
    """

    table: pd.DataFrame
    clusters: int
    engine: str
    seed: int | None = None
    path: Path | None = None
    _columns: Columns = field(default_factory=Columns)
    #: Digests of the trial and of the scenario, where they are known.
    origin: tuple[str, str] | None = None
    _source: Source | None = None

    @classmethod
    def from_probabilities(
        cls, probabilities: ArrayLike, *, clusters: int, truth: ArrayLike | None = None
    ) -> "Simulation":
        """Take posterior probabilities of H1 that were computed elsewhere, one for each simulated trial.

        Parameters
        ----------
        probabilities
            Numbers from 0 to 1, with NaN for a failed fit. Exact zeros and ones get finite logits,
            extrapolated from the other values.
        clusters
            The number of clusters in each trial.
        truth
            The true estimand: one number or, under a design prior, one for each trial.

        Examples
        --------
        >>> Simulation.from_probabilities([0.2, 0.98, 1.0, 0.99], clusters=40).rate(0.975).value
        0.75
        """
        clusters = arguments.whole("clusters", clusters, least=2, most=arguments.MAX_CLUSTERS)
        if isinstance(probabilities, pd.Series) and isinstance(truth, pd.Series):
            labels = probabilities.index
            truth = truth[labels] if labels.is_unique and set(labels) == set(truth.index) else truth
        values = _vector("probabilities", probabilities)
        arguments.whole("the length of probabilities", len(values), least=2)
        for row in np.flatnonzero((values < 0) | (values > 1)):
            raise ValueError(f"`probabilities` must be from 0 to 1, but entry {row} is {values[row]:g}.")
        if arguments.is_list(truth):
            truth = _vector("truth", truth)
            if len(truth) != len(values) or not np.isfinite(truth).all():
                raise ValueError(f"`truth` must be one finite number, or {len(values)} of them.")
        else:
            truth = np.nan if truth is None else arguments.number("truth", truth)
        logits = -_finite_above(-_finite_above(special.logit(values)))
        table = pd.DataFrame({"truth": truth, "probability": values, "logit": logits}).rename_axis(
            "repetition"
        )
        table = table.assign(mean=np.nan, sd=np.nan, status=np.where(np.isnan(values), "no probability", OK))
        check_failures(failures_in(table), len(values))
        return cls(table, clusters, "external")

    @classmethod
    def load(cls, path: Folder) -> "Simulation":
        """Open a stored run without computing anything.

        Parameters
        ----------
        path
            A run's folder, or a store that holds one run. All its finished repetitions are read.
        """
        run = Run.find(path)
        if not (blocks := run.blocks()):
            raise ValueError(f"{run.folder} has no finished repetitions. Make the call that began it again.")
        record = run.record
        table = table_of(blocks, run.columns)
        seed = int(record["seed"])
        origin = record["trial_digest"], record["scenario_digest"]
        loaded = cls(table, record["clusters"], record["engine"], seed, run.folder, run.columns, origin)
        check_failures(failures_in(table), loaded.reps)
        return loaded

    @property
    def reps(self) -> int:
        """The number of repetitions, failed ones included."""
        return len(self.table) // len(self._columns)

    def matrix(self, column: str) -> Array:
        """A column of the table for the repetitions that did not fail, a row for each analysis."""
        if column in ("low", "high") and column not in self.table:
            raise ValueError(NO_INTERVALS)
        return np.ascontiguousarray(self.table[column].to_numpy().reshape(self.reps, -1)[self._sound].T)

    @cached_property
    def _sound(self) -> Array:
        return self.table["status"].isin([OK, UNTOLD]).to_numpy(bool).reshape(self.reps, -1).all(axis=1)

    @cached_property
    def told(self) -> Array:
        """As a `matrix`, whether the data bear on the estimand."""
        return self.matrix("status") == OK

    @property
    def untold(self) -> int:
        """The repetitions whose data, even at the last look, cannot tell some estimand."""
        return int(np.count_nonzero(~self.told[self._columns.final].all(axis=0)))

    @property
    def caution(self) -> str:
        """A sentence on those, if they are more than may fail."""
        if self.untold <= MOST_FAILURES * self.reps:
            return ""
        return (
            f"In {self.untold:,} of {self.reps:,} simulated trials, an arm or a period is left "
            "without data, so only the priors speak of the effect. They count in the rates, and not in bias, "
            "coverage or width."
        )

    @cached_property
    def logits(self) -> Array:
        """A `matrix`, which is all that a decision rule reads."""
        return self.matrix("logit")

    @cached_property
    def columns(self) -> Columns:
        """With the information at each look."""
        return self._columns.informed(self.matrix("mean"), self.matrix("sd"))

    @property
    def fitted(self) -> int:
        return self.logits.shape[1]

    @property
    def failed(self) -> int:
        return self.reps - self.fitted

    @cached_property
    def lumpy(self) -> bool:
        """Whether the last look's logits take few values, as they do with few events. Rates then jump."""
        least = max(LUMP_SHARE, SMOOTH_SHARE + 6 * np.sqrt(SMOOTH_SHARE / self.fitted)) * self.fitted
        for scores in np.sort(to_z(self.logits[self._columns.final])):
            width = LUMP_WIDTH * min(scores.std(), 1)
            starts = np.flatnonzero(np.abs(scores) < LARGEST_SCORE)
            if (np.searchsorted(scores, scores[starts] + width, side="right") - starts > least).any():
                return True
        return False

    @property
    def _as_given(self) -> Array:
        """The logits to hold against a threshold. Exact zeros and ones are made finite only for the lines."""
        return special.logit(self.matrix("probability")) if self.engine == "external" else self.logits

    def share(self, count: int) -> Estimate:
        """So many of the fitted repetitions, as a rate."""
        return from_count(count, self.fitted, self.failed)

    def power(self, rule: Rule) -> Estimate:
        return self.share(rule.successes(self._as_given))

    def rate(self, threshold: Threshold, *, endpoint: str | None = None, arm: str | None = None) -> Estimate:
        """The share of trials that succeed: power, assurance or type I error, according to the scenario.

        Parameters
        ----------
        threshold
            The posterior probability needed for success (γ), or :class:`Boundaries`.
        endpoint
            Judge one endpoint of a :class:`JointTrial` by its own bounds alone.
        arm
            Count one arm's successes, or with ``"all"`` the trials in which all succeed. By default a trial
            succeeds if any arm does, which under a null for all of them is the familywise error.
        """
        claim = "any" if arm is None else arguments.choice("arm", arm, self.columns.claims)
        rule = Rule.read(self.columns, threshold, claim)
        if endpoint is None:
            return self.power(rule)
        names = self.columns.endpoints
        index = names.index(arguments.choice("endpoint", endpoint, names))
        if np.isnan(rule.success[:, index]).all() and self.columns.has_arms and claim in CLAIMS:
            raise ValueError("This `endpoint` is only a gate, which each arm passes or not. Name an `arm`.")
        return self.power(rule.alone(index))

    def threshold(self, alpha: float, *, decimals: int | None = None) -> Threshold:
        """The smallest threshold whose rate is at most ``alpha``, rounded up to ``decimals`` if given.

        That rate is this simulation's. The true one is above ``alpha`` about half the time, by Monte Carlo
        error. To hold it with 95% confidence, tune with :func:`evaluate` and ``strict=True``.

        With looks it returns :class:`Boundaries` of O'Brien–Fleming shape, by the information at each. With
        endpoints or arms it takes H1 to be false for all of them.
        """
        tuner = Tuner(self.columns, alpha, decimals)
        tuner.check_reps(self.reps)
        return tuner.threshold(tuner.rule([self._as_given], [np.ones(len(self._columns.final), dtype=bool)]))

    def dataset(self, r: int) -> pd.DataFrame:
        """The data of repetition ``r``, from 0, if no arm stops. Clusters are numbered as recruited."""
        if self._source is None:
            raise ValueError(
                "These results came without their data. Call `simulate` again, with the same store if any."
            )
        r = arguments.whole("r", r, least=0, most=self.reps - 1)
        batch = self._source.seen(next(self._source.chunks(r, r + 1)), self._source.unstopped[-1])
        plan = self._source.plan
        outcomes = {
            each.outcome.name: each.dataset(batch)[each.outcome.name] for each in plan.models.values()
        }
        return plan.first.dataset(batch).assign(**outcomes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Simulation):
            return NotImplemented
        return (self.clusters, self.engine) == (other.clusters, other.engine) and self.table.equals(
            other.table
        )

    def __hash__(self) -> int:
        return hash((self.clusters, self.engine, len(self.table)))

    def __repr__(self) -> str:
        failed = f", {self.failed} failed" if self.failed else ""
        untold = f", {self.untold} with an arm or a period left without data" if self.untold else ""
        size = f"{self.clusters} clusters, {self.reps:,} repetitions{failed}{untold}"
        note = ""
        if self._source:
            note = unmodelled([self._source.truth])
        elif self.path and "low" not in self.table:
            note = NO_INTERVALS
        return f"Simulation({size}, engine {self.engine}, seed {self.seed})\n{note}".strip()


def table_of(blocks: Sequence[pd.DataFrame], columns: Columns) -> pd.DataFrame:
    """A simulation's table from blocks of rows, in any order."""
    table = pd.concat(blocks, ignore_index=True).sort_values("repetition", kind="stable")
    # Two processes may have stored the same repetitions in blocks of different lengths.
    table = table.drop_duplicates(list(columns.labels(range(0))))
    table.insert(table.columns.get_loc("logit"), "probability", special.expit(table["logit"]))
    # A user's table does without the labels that cannot vary.
    if columns.shape == (1, 1):
        del table["look"], table["endpoint"]
    if columns.allocation and len(columns.analyses) == len(columns.looks):
        del table["stopped"]
    return table.set_index("repetition")


def _vector(name: str, values: object) -> Array:
    arguments.length(name, values, arguments.MAX_REPS)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a list of numbers ({error}).") from error
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"`{name}` must be one column of numbers, not of shape {array.shape}.")
    return array.ravel()
