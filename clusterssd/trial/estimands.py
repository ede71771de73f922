"""What a trial estimates, and the hypothesis about it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from .._common import Tagged, arguments
from .._common.distributions import show


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """H1, the claim that the trial sets out to support: ``lower < estimand < upper``.

    Parameters
    ----------
    lower, upper
        The margins (δ_L and δ_U), on the estimand's own scale. Give one for superiority or
        non-inferiority, and both for equivalence.

    Examples
    --------
    >>> print(Hypothesis(upper=0.04))
    below 0.04
    """

    lower: float = -np.inf
    upper: float = np.inf

    def __post_init__(self) -> None:
        lower = arguments.number("lower", self.lower, infinite=True)
        upper = arguments.number("upper", self.upper, infinite=True)
        if lower >= upper:
            raise ValueError(f"`lower` ({lower:g}) must be below `upper` ({upper:g}). Are they swapped?")
        arguments.settle(self, lower=lower, upper=upper)
        if not self.margins:
            raise ValueError("A `Hypothesis` needs a finite `lower` or `upper`, or it is always true.")

    @property
    def margins(self) -> list[float]:
        """The one or two finite margins, which is where a null belongs."""
        return [margin for margin in (self.lower, self.upper) if np.isfinite(margin)]

    def depth(self, value: np.ndarray) -> np.ndarray:
        """The distance to the nearest margin: positive inside H1, negative outside."""
        return np.minimum(value - self.lower, self.upper - value)

    def __str__(self) -> str:
        if len(self.margins) == 2:
            return f"between {self.lower:g} and {self.upper:g}"
        return f"above {self.lower:g}" if np.isfinite(self.lower) else f"below {self.upper:g}"

    def digested(self) -> Tagged:
        return "Hypothesis", {"lower": self.lower, "upper": self.upper}


@dataclass(frozen=True)
class Marginal:
    """A contrast of the mean outcome with everyone treated and with no one treated.

    With a log link, means are per unit of exposure; with any other, they include the offset.
    For an ordinal outcome it is the difference in the mean category. For a time to an event, ``"ratio"`` is
    the hazard ratio within a cluster, and with ``at={"time": 12}`` any contrast compares the risks by then.

    Parameters
    ----------
    contrast
        ``"difference"``, ``"ratio"`` or ``"odds_ratio"``, treated against control.
    average
        How to average over clusters. ``"bootstrap"`` weights the trial's own clusters with one flat
        Dirichlet vector per draw. ``"bootstrap_per_arm"`` draws a vector for each arm, and is for
        reproducing the paper only. ``"model"`` integrates over the fitted normal distribution of the
        cluster effects, at the trial's own covariates. With several arms, the bootstrap weights the
        clusters of the two that are compared.
    at
        Columns to hold fixed, such as ``{"time": 5}``. Required where treatment interacts with time
        or period.
    per
        With ``"cluster"``, clusters count equally. With ``"person"``, a cluster counts by its size. The two
        differ only if the model lets the effect depend on something that goes with size, such as the
        column ``cluster_size``. Within a cluster, each person, binomial trial or unit of exposure counts
        equally.

    Examples
    --------
    >>> print(Marginal("ratio", at={"time": 5}))
    marginal ratio at time = 5
    """

    contrast: str = "difference"
    _: KW_ONLY
    average: str = "bootstrap"
    at: Mapping[str, float | str] | None = None
    per: str = "cluster"

    def __post_init__(self) -> None:
        arguments.choice("contrast", self.contrast, ("difference", "ratio", "odds_ratio"))
        arguments.choice("average", self.average, ("bootstrap", "bootstrap_per_arm", "model"))
        arguments.choice("per", self.per, ("cluster", "person"))
        if self.at is not None:
            given = arguments.mapping("at", self.at).items()
            at = {k: v if isinstance(v, str) else arguments.number(f"at[{k!r}]", v) for k, v in given}
            arguments.settle(self, at=at)

    def __str__(self) -> str:
        fixed = [f"{name} = {show(value)}" for name, value in (self.at or {}).items()]
        text = f"marginal {self.contrast.replace('_', ' ')}" + (" per person" if self.per == "person" else "")
        return f"{text} at {', '.join(fixed)}" if fixed else text

    def digested(self) -> Tagged:
        # Left out at its default, so that runs from before it existed keep their keys.
        per = {} if self.per == "cluster" else {"per": self.per}
        return "Marginal", {"contrast": self.contrast, "average": self.average, "at": self.at, **per}


@dataclass(frozen=True)
class Coefficient:
    """A coefficient of the model, or a weighted sum of them, on the link's scale: the conditional estimand.

    Parameters
    ----------
    term
        Its name, such as ``"treated:time"``, or ``"period[2]"`` for a level of a category. For a
        sum, a dictionary of names and weights. There, a category's name gives the weight to each level. With
        several arms, leave out the arm's level: ``"arm"`` stands for each one's coefficient.

    Examples
    --------
    >>> print(Coefficient("treated:time"))
    coefficient of treated:time
    >>> print(Coefficient({"time_on_treatment[1]": 0.5, "time_on_treatment[2]": 0.5}))
    sum of coefficients 0.5 × time_on_treatment[1] + 0.5 × time_on_treatment[2]
    """

    term: str | Mapping[str, float]
    # What a `Marginal` lets one choose.
    contrast: ClassVar[str] = "difference"
    average: ClassVar[str] = "model"
    at: ClassVar[None] = None
    per: ClassVar[str] = "cluster"

    def __post_init__(self) -> None:
        if isinstance(self.term, str):
            return
        if not isinstance(arguments.labelled(self.term), Mapping):
            raise TypeError(
                f"`term` must be a name, or a dictionary of names and weights, not {self.term!r}."
            )
        arguments.settle(self, term=arguments.one_or_named("term", self.term, arguments.number))
        if not any(self.term.values()):
            raise ValueError("`term` has no weight other than 0, so the estimand would always be 0.")

    def __str__(self) -> str:
        if isinstance(self.term, str):
            return f"coefficient of {self.term}"
        return "sum of coefficients " + " + ".join(
            f"{weight:.4g} × {name}" for name, weight in self.term.items()
        )

    def digested(self) -> Tagged:
        return "Coefficient", {"term": self.term}
