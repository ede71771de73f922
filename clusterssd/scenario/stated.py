"""The kinds of scenario that are stated in a trial's own terms, and solved for the model's parameters.

Their fields are their constructors' arguments, so that `dataclasses.replace` can change them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from .._common import Array, arguments, distributions
from ..layouts import PERIOD, PERSON, TIME_ON_TREATMENT
from ..trial import UNMODELLED, Model, canonical, require_treatment
from .parameters import Draws, Effect, Value, Values, check_value, fill, is_fixed, overridden, places
from .scenario import Scenario

#: The inputs that may be given by arm.
BY_ARM = ("treated", "difference", "ratio", "odds_ratio", "hazard_ratio")
#: The numbers that the constructors of scenarios take, and their checks.
INPUTS: dict[str, Callable[..., float]] = {
    **dict.fromkeys(["control", "treated", "difference"], arguments.number),
    **dict.fromkeys(["ratio", "odds_ratio", "hazard_ratio"], partial(arguments.number, above=0)),
    "icc": partial(arguments.proportion, zero=True),
    **dict.fromkeys(["cv", "frailty_sd"], partial(arguments.number, least=0)),
    "sd": partial(arguments.number, above=0),
    "cac": partial(arguments.proportion, zero=True, one=True),
    "iac": partial(arguments.proportion, zero=True),
    "decay": partial(arguments.proportion, zero=True, one=True),
}
#: Giving one input of a group takes the place of the others.
RIVALS = (BY_ARM, ("icc", "cv"), ("cac", "decay"))


def _effect_term(model: Model) -> str:
    by_time = TIME_ON_TREATMENT in model.roles and TIME_ON_TREATMENT in model.formula.columns
    return TIME_ON_TREATMENT if by_time else model.treatment


def completed(
    model: Model,
    values: Array,
    shifts: Array,
    shared: Array,
    cac: Array | float,
    person: Array | float = 0,
    *,
    decays: bool = False,
) -> Array:
    """The `values` with each arm's shift and the SDs. Those that the model lacks follow as its `UNMODELLED`.

    `shared` is the SD of all that a cell's people share. `cac` divides its variance between cluster and cell
    or, if that `decays`, is the correlation of neighbouring cells.
    """
    sds = {model.intercept_sd(PERSON) or "person SD": person}
    if decays:
        # Cells that are correlated are no independent effects, even if the model has those.
        sds |= {"cell SD": shared, "cell correlation": cac}
    else:
        sds[str(model.intercept_sd())] = shared * np.sqrt(cac)
        sds[model.intercept_sd(model.cell) or "cell SD"] = shared * np.sqrt(1 - cac)
    names = [*model.parameter_names, *UNMODELLED]
    whole = np.hstack([values, np.zeros((len(values), len(UNMODELLED)))])
    whole[:, places(model)[canonical(_effect_term(model))]] = shifts.T
    for name, sd in sds.items():
        whole[:, names.index(name)] += sd
    return whole


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stated(Scenario, ABC):
    control: object
    cac: Value | None
    others: InitVar[Mapping[str, Values] | None] = None
    constructor: ClassVar[str]
    #: The numbers that it takes, in the order in which a seed draws them, and those that it must have.
    inputs: ClassVar[tuple[str, ...]]
    required: ClassVar[tuple[str, ...]]

    def __post_init__(self, others: Mapping[str, Values] | None) -> None:
        if others is not None:
            arguments.settle(self, parameters=arguments.mapping("others", others))
        super().__post_init__()
        self._check()
        self.given  # noqa: B018  (checks each input)

    @abstractmethod
    def _check(self) -> None:
        """Refuse arguments that no trial could take."""

    def _baseline_terms(self, model: Model) -> list[str]:
        """Those that the `control` fixes."""
        return ["Intercept"]

    @abstractmethod
    def _solve(self, model: Model, given: Draws, effects: Array, values: Array) -> Array:
        """All the parameters. `values` holds the `others`, and zero for those that are solved for.

        `effects` has a row for each arm, or one for all.
        """

    @cached_property
    def given(self) -> dict[str, Effect]:
        found = {}
        for name, rule in INPUTS.items():
            value = getattr(self, name, None)
            if name in self.inputs and (value is not None or name in self.required):
                check = partial(check_value, check=rule)
                found[name] = (
                    arguments.one_or_named(name, value, check) if name in BY_ARM else check(name, value)
                )
        return found

    @property
    def effect(self) -> str:
        """The name of the input that gives it."""
        return next(name for name in BY_ARM if name in self.given)

    def _by_arm(self, name: str, model: Model) -> list[Value]:
        """An input's value in each arm but the control, or its one value for all."""
        given = self.given[name]
        if not isinstance(given, Mapping):
            return [given]
        arms = model.treatments.require_names(f"`{name}` is given by arm, and not as one number")
        return arguments.in_order(name, given, "arm", arms[1:])

    @property
    def fixed(self) -> bool:
        return super().fixed and is_fixed(self.given)

    @property
    def decays(self) -> bool:
        return "decay" in self.given

    def draw(self, model: Model, count: int, rng: Generator) -> Array:
        terms = [*self._baseline_terms(model), _effect_term(model)]
        self._check_terms(model, terms)
        self._check_inputs(model)
        solved = [*terms, model.intercept_sd(), model.intercept_sd(model.cell)]
        if "iac" in self.given:
            solved.append(model.intercept_sd(PERSON))
        if "sd" in self.given:
            solved.append(model.family.extra)
        draw = partial(distributions.draw, count=count, rng=rng)
        values = fill(model, self.parameters, draw, filter(None, solved))
        # A seed draws the first arm's effect among the other inputs, and the later arms' after them.
        drawn = {name: draw(self._by_arm(name, model)[0]) for name in self.inputs if name in self.given}
        effects = np.array([drawn.pop(self.effect), *map(draw, self._by_arm(self.effect, model)[1:])])
        return self._solve(model, drawn, effects, values)

    def _check_terms(self, model: Model, terms: list[str]) -> None:
        """Refuse a model that a control, an effect and correlations do not determine."""
        called = f"`Scenario.{self.constructor}`"
        outcome = model.outcome
        if outcome.constructor != self.constructor:
            raise ValueError(
                f"{called} does not describe a {model.family_name} outcome. Use "
                f"`Scenario.{outcome.constructor}`."
            )
        require_treatment(model, called)
        columns = model.outline.term_columns
        intercepts = {model.intercept_sd(), model.intercept_sd(model.cell), model.intercept_sd(PERSON)}
        moved = [used for used in columns if used & model.treatment_columns]
        simple = (
            model.intercept_sd()
            and all(term.parameter in intercepts for term in model.formula.random)
            and {term.name for term in model.formula.fixed}.issuperset(terms)
            and len(moved) == 1
            and all(sum(name in used for used in columns) <= 1 for name in outcome.derived)
            and (model.link_name == "identity" or model.family.support[0] == 0)
        )
        if not simple:
            rule = (
                f"and `{outcome.derived[0]}` as a plain term"
                if outcome.derived
                else "and, for a Gaussian outcome, the identity link"
            )
            raise ValueError(
                f"{called} needs an intercept, a random intercept for the cluster, no random "
                f"slope, no treatment interaction {rule}. For this model give the parameters themselves: "
                f"Scenario({{{', '.join(f'{name!r}: ...' for name in model.parameter_names)}}})."
            )

    def _check_inputs(self, model: Model) -> None:
        """Refuse a correlation that the layout has no place for, and the lack of one that the model needs."""
        if "cac" in self.given and model.cell is None:
            raise ValueError(
                "`cac` needs periods or subclusters: `MultiPeriod`, or `Parallel(size, subclusters=...)`."
            )
        if self.decays and model.cell != PERIOD:
            raise ValueError("`decay` needs periods, as in `MultiPeriod`. Between subclusters, give `cac`.")
        if model.intercept_sd(model.cell) and not ("cac" in self.given or self.decays):
            raise ValueError(
                f"The model has an effect for each {model.cell}, so give `cac`: 1 if in truth there is none."
            )

    def with_values(
        self, model: Model, inputs: Mapping[str, object], parameters: Mapping[str, float]
    ) -> Scenario:
        arguments.known(inputs, self.inputs, f"`Scenario.{self.constructor}` takes no single number")
        if inputs.keys() & BY_ARM and len({*map(distributions.show, self._by_arm(self.effect, model))}) > 1:
            raise ValueError(
                f"The scenario's `{self.effect}` differs between the arms, so one number cannot take its "
                "place. Give `Design.compare` a scenario for each set of effects by arm."
            )
        rivals = {name for group in RIVALS if inputs.keys() & group for name in group}
        changes: dict = {**dict.fromkeys(self.given.keys() & rivals), **inputs}
        return replace(self, parameters=overridden(self.parameters, parameters), **changes)

    def unmodelled(self, model: Model) -> list[str]:
        found = []
        if self.decays:
            found.append("a correlation that decays over periods")
        if self.given.get("cac", 1) != 1 and not model.intercept_sd(model.cell):
            found.append(f"an effect for each {model.cell} of a cluster (a CAC below 1)")
        if self.given.get("iac", 0) != 0 and not model.intercept_sd(PERSON):
            found.append("an effect for each person (an IAC above 0)")
        return found

    def _settings(self) -> Mapping[str, object]:
        return {"control": self.control, **self.given, **self.parameters}
