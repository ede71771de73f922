"""A proposal without lines, for few clusters or few events. Each place that it tries is simulated."""

import numpy as np
import pandas as pd

from ..estimate import Z95, Estimate, Interval
from ..evaluation import Evaluation
from .axes import LONGEST_JUMP, Axis

#: The first stride, as a share of the place: toward the answer, and toward the ends of its interval.
STRIDE = 0.1
INTERVAL_STRIDE = 0.01
#: Where rates jump, smaller places are tried until this many in a row fall short.
SHORT_IN_A_ROW = 3


class ByBisection:
    """A place that reaches the power, where the one below it does not."""

    direct = True

    def __init__(self, axis: Axis, guess: int) -> None:
        self.axis = axis
        self.target = axis.question.power
        self.simulated: set[int] = set()
        crossing = self._crossing(axis.nearest(guess), STRIDE, self.target)
        if crossing == np.inf:
            raise axis.refusal(
                f"No {axis.noun} reaches a `power` of {self.target:g} in direct simulation, up to "
                f"{axis.words(max(self.simulated))}. Lower it, or give another `c0`."
            )
        place = int(crossing)
        if axis.takes_few_values(place):
            place = self._below_jumps(place)
        self.place = place
        self.tuned_at = place
        self.rule = axis.rule(place)
        neighbour = place + axis.step if place == axis.smallest else place - axis.step
        self.anchors = place, min(neighbour, axis.largest)

    def _power(self, place: int, alpha: float | None = None) -> Estimate:
        self.simulated.add(place)
        rule = self.axis.rule(place, alpha)
        return self.axis.alternative(place).power(rule)

    def _crossing(self, guess: int, stride: float, power: float, alpha: float | None = None) -> float:
        axis = self.axis
        largest = min(LONGEST_JUMP**2 * guess, axis.largest)
        crossing = axis.crossing_near(
            lambda place: self._power(place, alpha).value >= power, guess, axis.up(stride * guess), largest
        )
        return max(crossing, axis.smallest)

    def _below_jumps(self, crossing: int) -> int:
        """With few events power rises like a saw's teeth, so an earlier tooth may reach the target too."""
        axis = self.axis
        stride = axis.up(axis.gap / SHORT_IN_A_ROW * crossing)
        best = crossing
        for place in range(crossing - stride, axis.smallest - 1, -stride):
            if self._power(place) >= self.target:
                best = place
            elif best - place >= SHORT_IN_A_ROW * stride:
                break
        return int(self._crossing(best, INTERVAL_STRIDE, self.target))

    def interval(self) -> Interval:
        """The places found with the targets eased, and tightened, by their Monte Carlo error."""
        question = self.axis.question
        alpha = question.tuner.alpha
        targets = np.array([self.target, alpha])
        # Where the threshold is an estimate too, two independent errors share the interval's width.
        shares = [0.5, 0.5] if question.tunes and not question.rounded else [1, 0]
        power_error, alpha_error = Z95 * np.sqrt(shares * targets * (1 - targets) / question.runs.reps)
        low = self._crossing(
            self.place, INTERVAL_STRIDE, self.target - power_error, min(alpha + alpha_error, 0.499)
        )
        high = self._crossing(self.place, INTERVAL_STRIDE, self.target + power_error, alpha - alpha_error)
        return min(low, self.place), max(high, self.place)

    def overshoot(self, evaluation: Evaluation) -> str:
        """None, since the place below was simulated too."""
        return ""

    def powers(self) -> pd.DataFrame:
        rows = []
        for place in sorted(self.simulated):
            power = self._power(place)
            rows.append((self.axis.value(place), power.value, *power.interval))
        return pd.DataFrame(rows, columns=["value", "rate", "low", "high"])
