"""Operating characteristics at any cluster count, from simulations at two."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..boundaries import Rates, Rule, Threshold
from ..estimate import Estimate
from ..simulation import Simulation
from .interpolation import Interpolation, banded, leading_truth
from .scale import COUNTS, place_interval

#: Between anchors that are far apart, the lines are trusted within this factor of either.
INNER_REACH = 1.5
#: Below this many clusters, the large-sample theory behind the lines is not to be relied on.
FEW_CLUSTERS = 20


def _check_pair(first: Simulation, second: Simulation) -> None:
    arguments.instance("first", first, Simulation)
    arguments.instance("second", second, Simulation)
    if first.clusters == second.clusters:
        raise ValueError(
            f"Both simulations have {first.clusters} clusters. The anchors must be different counts."
        )
    origins = {run.origin for run in (first, second) if run.origin}
    shapes = {(len(run.columns), run.columns.shape) for run in (first, second)}
    if len(shapes) > 1 or len({trial for trial, _ in origins}) > 1:
        raise ValueError("The two simulations come from different trials. Simulate one trial at two counts.")
    truths = [truth[0] for truth in map(leading_truth, (first, second)) if np.ptp(truth) == 0]
    if len(origins) > 1 or (len(truths) == 2 and not np.isclose(truths[0], truths[1], 1e-6, 1e-12)):
        raise ValueError(
            "The two simulations come from different scenarios. Simulate one scenario at two counts."
        )


@dataclass(unsafe_hash=True, repr=False)
class Curve:
    """Lines that join the order statistics of the logits at two cluster counts.

    Under a design prior, they are joined within ten subgroups by the true estimand. Intervals are
    percentile bootstraps from 10,000 resamples (2,000 for rates), and cover Monte Carlo error only. With
    several arms there are fewer resamples, down to 500.

    Parameters
    ----------
    first, second
        Simulations of one trial and scenario at two counts, in either order.
    claim
        With several arms, what counts as success, as in :func:`find_clusters`.

    Attributes
    ----------
    first
        The simulation with the smaller count.
    second
        The other one.
    anchors
        Their two counts.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> noise = norm.ppf((np.arange(1000) + 0.5) / 1000)
    >>> anchors = [
    ...     Simulation.from_probabilities(norm.cdf(noise + 0.28 * c**0.5), clusters=c) for c in (90, 120)
    ... ]
    >>> Curve(*anchors).clusters_for(0.8, 0.975).value
    101
    """

    first: Simulation
    second: Simulation
    _: KW_ONLY
    claim: str = "any"

    def __post_init__(self) -> None:
        _check_pair(self.first, self.second)
        self.interpolation = Interpolation({run.clusters: run for run in (self.first, self.second)})
        self.first, self.second = self.interpolation.runs
        self.anchors = self.interpolation.anchors

    def _rule(self, threshold: Threshold) -> Rule:
        return Rule.read(self.first.columns, threshold, self.claim)

    def _counts(self, clusters: object) -> list[int]:
        given = arguments.items("clusters", clusters if arguments.is_list(clusters) else [clusters])
        counts = [arguments.whole("clusters", count, most=arguments.MAX_CLUSTERS) for count in given]
        self._warn_if_unreliable(counts)
        return counts

    def _warn_if_unreliable(self, counts: list[int]) -> None:
        low, high = self.anchors
        # Probabilities from elsewhere have ties from rounding, which mean nothing.
        if {*counts} - {low, high} and any(run.origin and run.lumpy for run in self.interpolation.runs):
            warn(
                "The posterior probabilities take few values, as they do with few events, so rates jump with "
                "the count and the lines can mislead. Simulate at the count itself."
            )
        if far := [count for count in counts if low * INNER_REACH < count < high / INNER_REACH]:
            warn(
                f"{far[0]:g} clusters is far from both anchors, {low} and {high}, and the lines sag between "
                "them. Confirm the result by simulating at that count, or move an anchor there."
            )
        if far := [count for count in counts if not self.interpolation.covers(count)]:
            warn(
                f"{max(far, key=lambda count: abs(np.log(count / low))):g} clusters is far outside the "
                f"anchors {low} and {high}, where the lines drift from the truth by more than the "
                "interval shows. Confirm the result by simulating at that count, or move an anchor there."
            )

    def at(self, clusters: int | Iterable[int], threshold: Threshold) -> pd.DataFrame:
        """The rate of success at one count or several, with a pointwise 95% band.

        Returns
        -------
        pandas.DataFrame
            With the columns ``clusters``, ``rate``, ``low`` and ``high``.
        """
        rule = self._rule(threshold)
        counts = self._counts(clusters)
        table = self.interpolation.rates(counts, [rule] * len(counts))
        return table.set_axis(counts).reset_index(names="clusters")

    def characteristics(self, clusters: int | Iterable[int], threshold: Threshold) -> pd.DataFrame:
        """Overall success, stopping at each look, expected clusters and each endpoint's own rate.

        A trial that ends without success counts as futility at the last look. An endpoint's own rate
        applies its bounds alone; for one that is only a gate, it is the chance of passing. With several
        arms, each has its own rows, and there are rows for any arm and for all of them.

        Returns
        -------
        pandas.DataFrame
            With the columns ``clusters``, ``quantity``, ``value``, ``low`` and ``high``.
        """
        rule = self._rule(threshold)
        counts = self._counts(clusters)
        parts = rule.parts
        tallies = self.interpolation.tallies(np.repeat(counts, len(parts)), parts * len(counts))
        by_count = zip(np.hsplit(tallies, len(counts)), counts, strict=True)
        labelled = [Rates(rule, own, self.first.fitted, count).labelled() for own, count in by_count]
        values = np.column_stack([value for each in labelled for value in each.values()])
        index = pd.MultiIndex.from_product([counts, list(labelled[0])], names=["clusters", "quantity"])
        return banded("value", values).set_axis(index).reset_index()

    def clusters_for(self, power: float, threshold: Threshold) -> Estimate:
        """The smallest count whose rate reaches ``power``, with its 95% interval.

        Raises
        ------
        ValueError
            If the curve falls, no count reaches the target, or the smallest count already does.
        """
        power = arguments.proportion("power", power)
        rule = self._rule(threshold)
        crossing, obstacle = self.interpolation.crossing(lambda _: rule, power)
        if obstacle:
            raise ValueError(obstacle)
        count = int(crossing)
        self._warn_if_unreliable([count])
        if count < FEW_CLUSTERS:
            warn(
                f"{count} clusters are few: the lines rest on large-sample theory, which may not hold below "
                f"{FEW_CLUSTERS}. Use `find_clusters`, which simulates at such a count."
            )
        resamples = self.interpolation.resamples()
        resampled = np.array(
            [COUNTS.crossing_near(lines.reaches(lambda _: rule, power), count) for lines in resamples]
        )
        interval = place_interval(resampled)
        se = np.inf
        if np.isfinite(interval).all():
            se = float(np.std(resampled[np.isfinite(resampled)]))
        else:
            COUNTS.warn_of_unbounded(interval)
        return Estimate(count, se, interval, self.first.failed + self.second.failed)

    def __repr__(self) -> str:
        return f"Curve(anchors {self.anchors[0]} and {self.anchors[1]})"
