"""A comparison: weights on the arms."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array, Tagged, arguments
from ..layouts.allocation import CLAIMS, MOST_ARMS

#: Weights such as thirds may be typed to this precision, as a share of their absolute sum.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Comparison:
    name: Hashable
    #: For each arm, the control first. They sum to 0.
    weights: tuple[float, ...]

    @classmethod
    def against_control(cls, labels: Sequence[Hashable]) -> tuple["Comparison", ...]:
        """Each other arm against the first, under that arm's name."""
        identity = np.eye(len(labels))
        return tuple(
            cls(labels[arm], tuple((identity[arm] - identity[0]).tolist())) for arm in range(1, len(labels))
        )

    @property
    def arms(self) -> list[int]:
        """The places of the arms that have a weight."""
        return [arm for arm, weight in enumerate(self.weights) if weight]

    def of(self, contrast: str, means: Sequence[Array]) -> Array:
        """The contrast of the `arms`, from their means. The weights of a ratio apply to the logs."""
        pairs = list(zip(filter(None, self.weights), means, strict=True))
        if contrast == "difference":
            return np.asarray(sum(weight * mean for weight, mean in pairs))
        if contrast == "odds_ratio":
            return self.of("ratio", means) / self.of("ratio", [1 - mean for mean in means])
        # Powers and not logs, so that a plain ratio of two Gaussian means may be negative.
        above = math.prod(mean**weight for weight, mean in pairs if weight > 0)
        below = math.prod(mean**-weight for weight, mean in pairs if weight < 0)
        return np.asarray(above / below)

    def of_matrices(self, matrices: Sequence[Array]) -> Array:
        """The weighted sum of the `arms`' matrices. It is exactly 0 where they all agree."""
        return self.of("difference", [matrix - matrices[0] for matrix in matrices])

    def digested(self) -> Tagged:
        return "Comparison", {"name": self.name, "weights": self.weights}


def _weights(name: str, given: object, arms: Sequence[str]) -> tuple[float, ...]:
    argument = f"comparisons[{name!r}]"
    weights = np.zeros(len(arms))
    for arm, weight in arguments.keyed(argument, given, "arm", arms).items():
        weights[arms.index(arm)] = arguments.number(f"{argument}[{arm!r}]", weight)
    if not weights.any():
        raise ValueError(
            f"`{argument}` gives no arm a weight. Give some, as in {{{arms[1]!r}: 1, {arms[0]!r}: -1}}."
        )
    total = weights.sum()
    if abs(total) > ROUNDING * np.abs(weights).sum():
        raise ValueError(
            f"The weights of `{argument}` must sum to 0, but sum to {total:g}. Give the arms on one "
            "side negative weights, the control's too, and write a third as 1/3."
        )
    if abs(total) > 1e-12:
        # What rounding leaves over would be a weight on the intercept.
        weights[np.argmin(weights)] -= total
    return tuple(weights.tolist())


def read_comparisons(given: object, arms: Sequence[str]) -> tuple[Comparison, ...]:
    """Check a user's weights by arm, for each comparison by name."""
    named = arguments.named("comparisons", given, object, most=MOST_ARMS - 1)
    for name in named:
        if name in (*CLAIMS, ""):
            raise ValueError(
                f"One of `comparisons` is named {name!r}, which `claim` cannot single out. Rename it."
            )
        if not hasattr(named[name], "keys"):
            raise TypeError(
                f"`comparisons` must give each name its weights by arm, as in {{'effect': {{{arms[1]!r}: 1, "
                f"{arms[0]!r}: -1}}}}, but {name!r} has {named[name]!r}."
            )
    return tuple(Comparison(name, _weights(name, weights, arms)) for name, weights in named.items())
