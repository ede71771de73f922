"""One comparison's estimand in one model: its value given the parameters, and whether rows can tell it."""

from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._common import Array, arguments
from ..boundaries import Comparison
from ..layouts import TIME_ON_TREATMENT
from .coverage import are_told
from .dilution import Uptake, coefficient_shifts
from .estimands import Coefficient
from .formula import Matrices, Parameters, canonical

if TYPE_CHECKING:
    from .model import Model


class Estimand:
    """A sum of coefficients, or its exponential: a hazard ratio. The other kinds say where they differ."""

    def __init__(self, model: "Model", comparison: Comparison) -> None:
        self.model = model
        self.comparison = comparison
        #: By default, that of the arm that is compared with the control.
        self.name = comparison.name
        self.hypothesis = model.hypothesis

    def __str__(self) -> str:
        return str(self.model.estimand)

    @cached_property
    def arms(self) -> list[Matrices]:
        """The population's matrices in each arm that the comparison weights."""
        return [self.model.in_arm(self.model.population, arm) for arm in self.comparison.arms]

    @property
    def change(self) -> Array:
        """The comparison of the arms' fixed-effect matrices, for each row of the population."""
        return self.comparison.of_matrices([arm.fixed for arm in self.arms])

    @cached_property
    def weights(self) -> Array:
        """On the coefficients: the comparison on the link's scale, in an average row."""
        return self.model.shares @ self.change

    @property
    def effect_columns(self) -> list[int]:
        """The coefficients that it is about."""
        return np.flatnonzero(self.weights).tolist()

    @property
    def movable_columns(self) -> list[int]:
        """Those by which the effect is moved."""
        return self.effect_columns

    @cached_property
    def confounded(self) -> bool:
        """Whether the population's rows cannot tell it, however many of them there are."""
        return not are_told(self._needed, self.model.coverage.rows).all()

    @property
    def _needed(self) -> Array:
        return self.weights[None]

    @property
    def linear(self) -> Array | None:
        """Weights on the coefficients, if it or a ratio's log is their sum in any data set."""
        return self.weights

    @cached_property
    def sign_weights(self) -> Array | None:
        """Weights on the coefficients, if H1 is that there is an effect and their sum has its sign."""
        model = self.model
        may_be_negative = model.is_ratio and model.family.support[0] < 0
        if self.hypothesis.margins != [float(model.is_ratio)] or may_be_negative:
            return None
        return self._same_sign

    @property
    def _same_sign(self) -> Array | None:
        return self.weights

    def nonzero_means(self, parameters: Parameters, uptake: Uptake | None) -> list[Array]:
        """The means that cannot pass through 0, since it divides by them or takes a root of them."""
        return []

    @np.errstate(all="ignore")
    def value(self, parameters: Parameters, uptake: Uptake | None = None) -> Array:
        """For each draw of the parameters; with an `uptake`, by intention to treat."""
        sums = parameters.coefficients @ self.weights
        if uptake:
            sums = sums + coefficient_shifts(self.model, parameters, uptake) @ self.weights
        return self.model.from_sum(sums)


class Named(Estimand):
    """The sum that a `Coefficient` names."""

    def _of_arms(self, name: str, known: Collection[str]) -> dict[str, float]:
        """A term's name with each compared arm's level put in, and that arm's weight."""
        model = self.model
        treatment = model.treatment
        parts = [part.strip() for part in name.split(":")]
        if treatment in parts and treatment in model.formula.levels:
            found = {}
            for arm in self.comparison.arms:
                own = ":".join(
                    f"{part}[{model.labels[arm]}]" if part == treatment else part for part in parts
                )
                # The control is the reference level, unless the formula gives it a coefficient too.
                if arm or (model.stated and canonical(own) in known):
                    found[own] = self.comparison.weights[arm]
            return found
        if len(model.labels) > 2 or model.stated:
            raise ValueError(
                f"With several arms, `estimand` must name a term of {treatment!r} without its level, "
                f"as in Coefficient({treatment!r}), and not {name!r}. Choose an arm with `claim`."
            )
        return {name: 1.0}

    @cached_property
    def weights(self) -> Array:
        names = self.model.coefficient_names
        estimand = self.model.estimand
        assert isinstance(estimand, Coefficient)
        places = {canonical(label): slice(at, at + 1) for at, label in enumerate(names)}
        if isinstance(estimand.term, str):
            terms = {estimand.term: 1.0}
        else:
            terms = dict(estimand.term)
            places |= {canonical(term.name): term.columns for term in self.model.formula.fixed}
        weights = np.zeros(len(names))
        for term, weight in terms.items():
            for name, own in self._of_arms(term, places).items():
                if canonical(name) not in places:
                    hint = arguments.suggestion(name, names)
                    raise ValueError(f"`estimand` names no coefficient: {name!r}. {hint}")
                weights[places[canonical(name)]] += weight * own
        return weights


class Averaged(Estimand):
    """A contrast of mean outcomes, with everyone in each arm in turn."""

    @property
    def effect_columns(self) -> list[int]:
        return np.flatnonzero(self.change.any(axis=0)).tolist()

    @property
    def movable_columns(self) -> list[int]:
        """The control arm stays as it is."""
        control = self.model.in_arm(self.model.population, 0).fixed
        return [column for column in self.effect_columns if not control[:, column].any()]

    @property
    def _needed(self) -> Array:
        if self.model.outcome.is_collapsible:
            return super()._needed
        return np.array([self.weights, *(self.model.shares @ arm.fixed for arm in self.arms)])

    @cached_property
    def _shift(self) -> Array | None:
        """Weights on the coefficients, if the comparison moves every row's predictor by that one sum."""
        model = self.model
        outline = model.outline
        moved = model.treatment_columns
        varies_by_row = any(used & moved and used - moved - model.held.keys() for used in outline.fixed_terms)
        # Only the identity link averages a random slope away.
        averaged = model.estimand.average == "model" and model.link_name == "identity"
        varies_by_cluster = not averaged and any(used & moved for used in outline.random_terms)
        offset = any(used & moved for used in outline.offsets.values())
        if varies_by_row or varies_by_cluster or offset or model.estimand.average == "bootstrap_per_arm":
            return None
        return self.change[0]

    @property
    def linear(self) -> Array | None:
        return self._shift if self.model.outcome.is_collapsible else None

    @property
    def _same_sign(self) -> Array | None:
        return self._shift if len(self.comparison.arms) == 2 else None

    def _means(self, parameters: Parameters, uptake: Uptake | None) -> list[Array]:
        model = self.model
        if not uptake:
            return [model.mean(arm, model.shares, parameters) for arm in self.arms]
        control = model.mean(model.in_arm(model.population, 0), model.shares, parameters)
        means = []
        for assigned in self.comparison.arms:
            # A control who gets the treatment is in their first period on it.
            held = {name: at for name, at in model.held.items() if assigned or name != TIME_ON_TREATMENT}
            chances = uptake.overall[assigned]
            # As changes from the control's mean, so that no effect stays exactly none.
            mean = control
            for got in (np.flatnonzero(chances[1:]) + 1).tolist():
                treated = model.mean(model.in_arm(model.population, got, held), model.shares, parameters)
                mean = mean + chances[got] * (treated - control)
            means.append(mean)
        return means

    def nonzero_means(self, parameters: Parameters, uptake: Uptake | None) -> list[Array]:
        if not self.model.is_ratio:
            return []
        pairs = zip(self.comparison.arms, self._means(parameters, uptake), strict=True)
        return [mean for arm, mean in pairs if self.comparison.weights[arm] != 1]

    @np.errstate(all="ignore")
    def value(self, parameters: Parameters, uptake: Uptake | None = None) -> Array:
        return self.comparison.of(self.model.estimand.contrast, self._means(parameters, uptake))
