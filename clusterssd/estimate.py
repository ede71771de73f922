"""A simulated quantity with its Monte Carlo error."""

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special, stats

Z95 = float(special.ndtri(0.975))

Interval = tuple[float, float]


def _on_value(operation: Callable[..., float], *, reflected: bool = False) -> Callable[..., float]:
    def method(self: "Estimate", *others: object) -> float:
        values = [part.value if isinstance(part, Estimate) else part for part in (self, *others)]
        return operation(*reversed(values)) if reflected else operation(*values)

    return method


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A simulated quantity with its Monte Carlo error. In formats, comparisons and sums it acts as its value.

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

    Examples
    --------
    >>> power = Estimate(0.812, 0.004, (0.804, 0.820))
    >>> f"{power:.0%}", round(power, 2), power >= 0.8
    ('81%', 0.81, True)
    """

    value: float
    se: float
    interval: Interval
    failed: int = 0
    bounds: Interval | None = None

    def __format__(self, style: str) -> str:
        return format(self.value, style) if style else repr(self)

    def __eq__(self, other: object) -> bool:
        return astuple(self) == astuple(other) if isinstance(other, Estimate) else self.value == other

    def __hash__(self) -> int:
        return hash(self.value)

    __lt__ = _on_value(operator.lt)
    __le__ = _on_value(operator.le)
    __gt__ = _on_value(operator.gt)
    __ge__ = _on_value(operator.ge)
    __float__ = _on_value(float)
    __int__ = _on_value(int)
    __index__ = _on_value(operator.index)
    __round__ = _on_value(round)
    __abs__ = _on_value(abs)
    __neg__ = _on_value(operator.neg)
    __mod__ = _on_value(operator.mod)
    __pow__ = _on_value(operator.pow)
    __add__ = _on_value(operator.add)
    __radd__ = __add__
    __sub__ = _on_value(operator.sub)
    __rsub__ = _on_value(operator.sub, reflected=True)
    __mul__ = _on_value(operator.mul)
    __rmul__ = __mul__
    __truediv__ = _on_value(operator.truediv)
    __rtruediv__ = _on_value(operator.truediv, reflected=True)
    __floordiv__ = _on_value(operator.floordiv)
    __rfloordiv__ = _on_value(operator.floordiv, reflected=True)

    def __repr__(self) -> str:
        style = ".0f" if isinstance(self.value, int) else ".4f" if self.value < 0.1 else ".3f"
        low, high = (format(end, style) if np.isfinite(end) else "unbounded" for end in self.interval)
        text = f"{self.value:{style}} (95% interval {low} to {high})"
        if self.failed and self.bounds:
            least, most = self.bounds
            text += f"; {self.failed} failed fits could make it {least:{style}} to {most:{style}}"
        return text


# So that an estimate can be given wherever a number is asked for.
numbers.Real.register(Estimate)


def from_count(successes: int, fitted: int, failed: int = 0) -> Estimate:
    """A rate with Wilson's interval, which keeps its width at 0 and 1."""
    rate = successes / fitted
    se = math.sqrt(rate * (1 - rate) / fitted)
    low, high = map(float, stats.binomtest(successes, fitted, rate).proportion_ci(method="wilson"))
    reps = fitted + failed
    return Estimate(rate, se, (low, high), failed, (successes / reps, (successes + failed) / reps))


def percentiles(resampled: np.ndarray) -> np.ndarray:
    """The ends of a 95% percentile interval. They are values that occurred, so counts stay whole."""
    return np.quantile(resampled, [0.025, 0.975], axis=0, method="inverted_cdf")
