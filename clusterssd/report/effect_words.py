"""An estimand as a journal would print it: its name, its scale, and the kind of claim that H1 makes."""

from collections.abc import Hashable, Mapping
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from .._common import Array, Names
from .._common.words import listed, number, singular
from ..layouts import TIME
from ..trial import Coefficient, Estimand, Model

#: By contrast, and by what is contrasted if the usual form will not do.
CONTRASTS = {"difference": "{} difference", "ratio": "{} ratio", "odds_ratio": "odds ratio"}
IRREGULAR = {
    ("difference", "mean"): "difference in means",
    ("ratio", "mean"): "ratio of means",
    ("difference", "mean category"): "difference in the mean category",
    ("odds_ratio", "mean category"): "common odds ratio",
}
#: The contrast that a coefficient is, or is the log of, by link.
OF_COEFFICIENTS = {"identity": "difference", "log": "ratio", "logit": "odds_ratio"}


def mean_in_words(model: Model) -> str:
    return "rate" if model.exposures else model.outcome.noun


def contrast_in_words(model: Model, contrast: str) -> str:
    noun = model.outcome.contrasted or mean_in_words(model)
    return IRREGULAR.get((contrast, noun), CONTRASTS[contrast].format(noun))


def _side(weights: Mapping[str, float]) -> str:
    if len(weights) > 1 and np.allclose(list(weights.values()), 1 / len(weights)):
        return f"the average of {listed(weights)}"
    return " plus ".join(
        name if weight == 1 else f"{number(weight)} × {name}" for name, weight in weights.items()
    )


def arms_in_words(estimand: Estimand, names: Names) -> str:
    """Such as "the average of low and high against usual"."""
    pairs = list(zip(estimand.model.arm_names, estimand.comparison.weights, strict=True))
    sides = ({names(arm): abs(weight) for arm, weight in pairs if sign * weight > 0} for sign in (1, -1))
    text = " against ".join(map(_side, sides))
    return f"{text} (for {names(estimand.name)})" if estimand.model.stated else text


def _held(column: str, value: Hashable, model: Model, names: Names) -> str:
    text = number(value) if isinstance(value, float) else str(value)
    is_time = column in model.roles.among("time") or column not in model.held
    return names.moment(text) if is_time else f"{names(column)} {text}"


class Effect:
    """A coefficient under a log or logit link is `shown` as the ratio that it is the log of."""

    def __init__(self, model: Model, names: Names) -> None:
        self.model = model
        self.names = names
        self.is_log = isinstance(model.estimand, Coefficient) and model.link_name in ("log", "logit")

    def shown(self, values: ArrayLike) -> Array:
        return np.exp(np.asarray(values).clip(-700, 700)) if self.is_log else np.asarray(values)

    @property
    def name(self) -> str:
        """To follow "the"."""
        model = self.model
        estimand = model.estimand
        if isinstance(estimand, Coefficient):
            return self._of_coefficient(
                {estimand.term: 1} if isinstance(estimand.term, str) else estimand.term
            )
        name = contrast_in_words(model, estimand.contrast) + (
            " per person" if estimand.per == "person" else ""
        )
        held = [_held(column, value, model, self.names) for column, value in (estimand.at or {}).items()]
        return f"{name} at {listed(held)}" if held else name

    @property
    def of_outcome(self) -> str:
        return f"{self.name} for {self.model.outcome.in_words(self.names)}"

    @property
    def arms(self) -> str:
        """Those of each comparison."""
        return ", and ".join(arms_in_words(each, self.names) for each in self.model.estimands)

    def _of_coefficient(self, terms: Mapping[str, float]) -> str:
        model = self.model
        first = model.estimands[0]
        contrast = OF_COEFFICIENTS.get(model.link_name, "")
        if contrast and np.allclose(first.change, first.weights):
            return contrast_in_words(model, contrast)
        numbers = {model.treatment, TIME} - model.formula.all_levels.keys()
        is_slope = terms in [{":".join(order): 1} for order in permutations(numbers, 2)]
        if is_slope and contrast == "difference":
            return f"difference in the mean change per {singular(self.names.time_unit or 'units of time')}"
        term = _side({self.names.term(term): weight for term, weight in terms.items()})
        return f"{contrast_in_words(model, contrast)} for {term}" if self.is_log else f"coefficient of {term}"

    @property
    def hypothesis(self) -> str:
        """H1, to follow "is"."""
        hypothesis = self.model.hypothesis
        side = "below" if np.isinf(hypothesis.lower) else "above" if np.isinf(hypothesis.upper) else "between"
        return f"{side} {listed(map(number, self.shown(hypothesis.margins)))}"

    @property
    def claim(self) -> str:
        """Superiority or its kin. It is empty if H1 is not about whether the treatment makes a difference."""
        model = self.model
        first = model.estimands[0]
        depth = model.hypothesis.depth(np.array(float(model.is_ratio)))
        if not first.change[:, first.effect_columns].any():
            return ""
        if len(model.hypothesis.margins) == 2:
            return "equivalence" if depth > 0 else ""
        if depth == 0:
            return "superiority"
        return "non-inferiority" if depth > 0 else "superiority by a margin"
