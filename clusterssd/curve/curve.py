"""Operating characteristics at any cluster count, from simulations at two."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..boundaries import Rule, Threshold
from ..estimate import Estimate
from ..simulation import Simulation
from .crossing import Target, place_interval, warn_of_unbounded
from .interpolation import FEW_CLUSTERS, Interpolation, check_pair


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

    def __init__(self, first: Simulation, second: Simulation, *, claim: str = "any") -> None:
        arguments.instance("first", first, Simulation)
        arguments.instance("second", second, Simulation)
        check_pair(first.logits, second.logits)
        self.interpolation = Interpolation(first.logits, second.logits)
        self.first, self.second = sorted((first, second), key=lambda part: part.clusters)
        self.anchors = self.interpolation.anchors
        self.claim = claim

    def _counts(self, clusters: object) -> list[int]:
        given = arguments.items("clusters", clusters) if arguments.is_list(clusters) else [clusters]
        counts = [arguments.whole("clusters", count, most=arguments.MAX_CLUSTERS) for count in given]
        self.interpolation.warn_if_unreliable(counts)
        return counts

    def at(self, clusters: int | Iterable[int], threshold: Threshold) -> pd.DataFrame:
        """The rate of success at one count or several, with a pointwise 95% band.

        Returns
        -------
        pandas.DataFrame
            With the columns ``clusters``, ``rate``, ``low`` and ``high``.
        """
        rule = Rule.read(self.interpolation.columns, threshold, self.claim)
        counts = self._counts(clusters)
        return self.interpolation.rates(counts, [rule] * len(counts))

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
        rule = Rule.read(self.interpolation.columns, threshold, self.claim)
        counts = self._counts(clusters)
        return self.interpolation.characteristics(rule, counts)

    def clusters_for(self, power: float, threshold: Threshold) -> Estimate:
        """The smallest count whose rate reaches ``power``, with its 95% interval.

        Raises
        ------
        ValueError
            If the curve falls, no count reaches the target, or the smallest count already does.
        """
        power = arguments.proportion("power", power)
        joined = self.interpolation
        rule = Rule.read(joined.columns, threshold, self.claim)
        target = Target(power, lambda _: rule, step=1, smallest=2)
        crossing = target.crossing(joined.lines.rate, joined.anchors)
        if obstacle := joined.obstacle(crossing, target):
            raise ValueError(obstacle)
        count = int(crossing)
        joined.warn_if_unreliable([count])
        if count < FEW_CLUSTERS:
            warn(
                f"{count} clusters are few: the lines rest on large-sample theory, which may not hold below "
                f"{FEW_CLUSTERS}. Use `find_clusters`, which simulates at such a count."
            )
        resampled = np.array([target.crossing_near(lines.rate, count) for lines in joined.resamples()])
        interval = place_interval(resampled)
        if not np.isfinite(interval).all():
            warn_of_unbounded(interval, "count")
            return Estimate(count, np.inf, interval, joined.failed)
        se = float(np.std(resampled[np.isfinite(resampled)]))
        return Estimate(count, se, interval, joined.failed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and (self.first, self.second, self.claim) == (
            other.first,
            other.second,
            other.claim,
        )

    def __hash__(self) -> int:
        return hash(self.anchors)

    def __repr__(self) -> str:
        return f"Curve(anchors {self.anchors[0]} and {self.anchors[1]})"
