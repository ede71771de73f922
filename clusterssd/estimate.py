"""A simulated quantity with its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
from scipy import special

Z95 = float(special.ndtri(0.975))


@dataclass(frozen=True, repr=False)
class Estimate:
    """A simulated quantity with its Monte Carlo error.

    Attributes
    ----------
    value
        The estimate.
    se
        Its standard error.
    interval
        A 95% interval. Like ``se``, it covers simulation error only.
    failed
        The number of fits that failed and were left out.
    bounds
        For a rate with failed fits, what it would be if none or all of them had been successes.
    """

    value: float
    se: float
    interval: tuple[float, float]
    failed: int = 0
    bounds: tuple[float, float] | None = None

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        style = ".0f" if isinstance(self.value, int) else ".4f" if self.value < 0.1 else ".3f"
        low, high = (format(end, style) if np.isfinite(end) else "unbounded" for end in self.interval)
        text = f"{self.value:{style}} (95% interval {low} to {high})"
        if self.failed and self.bounds:
            least, most = self.bounds
            text += f"; {self.failed} failed fits could make it {least:{style}} to {most:{style}}"
        return text


def failure_bounds(rate: float, fitted: int, failed: int) -> tuple[float, float]:
    return rate * fitted / (fitted + failed), (rate * fitted + failed) / (fitted + failed)


def from_count(successes: int, fitted: int, failed: int = 0) -> Estimate:
    """A rate with Wilson's interval, which keeps its width at 0 and 1."""
    rate, pad = successes / fitted, Z95**2 / fitted
    se = float(np.sqrt(rate * (1 - rate) / fitted))
    centre, half = (rate + pad / 2) / (1 + pad), Z95 * float(np.sqrt(se**2 + pad / (4 * fitted))) / (1 + pad)
    interval = max(centre - half, 0.0), min(centre + half, 1.0)
    return Estimate(rate, se, interval, failed, failure_bounds(rate, fitted, failed))


def percentiles(resampled: np.ndarray) -> np.ndarray:
    """The ends of a 95% percentile interval. They are values that occurred, so counts stay whole."""
    return np.quantile(resampled, [0.025, 0.975], axis=0, method="inverted_cdf")
