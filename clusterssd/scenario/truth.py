"""A scenario compiled against a trial: its true estimands, and the outcomes that it draws."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch
from ..trial import UNMODELLED, Estimand, Levels, Parameters, Plan, conflicts, warn_of_conflicts
from .losses import chance_kept, check_losses
from .outcomes import check_receipt, draw_outcomes, receipt
from .ties import Ties

if TYPE_CHECKING:
    from .scenario import Scenario

#: Draws that stand for a design prior when it is checked or described.
PRIOR_DRAWS = 10_000


def estimand_name(estimand: Estimand) -> str:
    return f"estimand of {estimand.name}" if len(estimand.model.planned) > 1 else "estimand"


class Truth:
    """Outcomes come from the trial's own models, with parameters that the scenario gives."""

    def __init__(self, scenario: "Scenario", plan: Plan) -> None:
        self.scenario = scenario
        self.plan = plan.as_generated
        self.conduct = scenario.conduct
        check_losses(self.plan, self.conduct)
        if self.conduct.dilutes:
            check_receipt(self.plan)
        self.uptake = self.conduct.uptake(self.plan.first)
        #: Each endpoint's own scenario.
        self.parts = dict(zip(self.plan.models, scenario.by_endpoint(self.plan), strict=True))

    @cached_property
    def values(self) -> dict[str, Array]:
        """By endpoint, the draws of its parameters that go with the `estimands`, if it has any."""
        count = 1 if self.scenario.fixed else PRIOR_DRAWS
        rng = np.random.default_rng(0)
        return {name: part.draw(self.plan.models[name], count, rng) for name, part in self.parts.items()}

    @property
    def _typical(self) -> list[Parameters]:
        return [model.split(self.values[name]) for name, model in self.plan.models.items()]

    @cached_property
    def estimands(self) -> Array:
        """By intention to treat, and by draw, arm and endpoint. Only a design prior has several draws."""
        pairs = zip(self.plan.models.values(), self._typical, strict=True)
        found = np.stack([model.estimands_at(own, self.uptake) for model, own in pairs], axis=-1)
        if not np.isfinite(np.median(found, axis=0)).all():
            raise ValueError(
                f"{self.scenario!r} has no finite estimand. Are its parameters on the link's scale?"
            )
        return found

    @property
    def by_comparison(self) -> Array:
        """The `estimands` with a column for each of the plan's."""
        return self.estimands.reshape(len(self.estimands), -1)

    def of_endpoint(self, name: str) -> Array:
        return self.estimands[..., list(self.parts).index(name)]

    def analysed(self, clusters: int) -> dict[str, float]:
        """What is expected to be left of the plan's `totals` after the losses."""
        return self.plan.totals(clusters, partial(chance_kept, plan=self.plan, conduct=self.conduct))

    def described(self, endpoint: str) -> dict[str, Array]:
        """The draws of each quantity that `Scenario.describe` gives for an endpoint."""
        model = self.plan.models[endpoint]
        values = self.values[endpoint]
        parameters = model.split(values)
        names = [*model.parameter_names, *(f"{name}, not in the model" for name in UNMODELLED)]
        found = {
            name: x
            for name, x in zip(names, values.T, strict=False)
            if name in model.parameter_names or x.any()
        }
        for each in model.estimands:
            found[estimand_name(each)] = each.value(parameters, self.uptake)
            if self.uptake:
                got = each.name if len(model.planned) > 1 else "the treatment"
                found[f"effect of getting {got}"] = each.value(parameters)
        # A mean takes in every layer of the outcome.
        held = {name: value for name, value in model.held.items() if name not in model.outcome.derived}
        for place, name in enumerate(model.arm_names):
            levels = Levels(model, model.in_arm(model.population, place, held), parameters)
            found |= {f"{name} {key}": each for key, each in model.outcome.summary(levels).items()}
        return found

    @cached_property
    def ties(self) -> Ties:
        decays = [part.decays for part in self.parts.values()]
        return Ties(self.plan, self.scenario.correlation_among(list(self.parts)), decays)

    def check(self) -> None:
        """Refuse what cannot be drawn. A design prior's many draws are left until they are needed."""
        if self.ties.over_periods:
            self.ties.check_decays(self._typical)
        if self.scenario.fixed:
            self.estimands  # noqa: B018
        list(self._parameters(1, np.random.default_rng(0)))

    def _parameters(self, count: int, rng: Generator) -> Iterator[Parameters]:
        """Each endpoint's, drawn only when its turn comes."""
        for name, model in self.plan.models.items():
            yield model.split(
                self.values[name] if self.scenario.fixed else self.parts[name].draw(model, count, rng)
            )

    def _conformed(self, batch: Batch) -> Batch:
        for formula in (model.formula for model in self.plan.models.values() if model.formula.levels):
            frame = formula.conform(batch.frame)
            categories = {name: frame[name].array for name in formula.levels}
            batch = replace(batch, columns=batch.columns | categories)
        return batch

    def draw(self, batch: Batch, clusters: int, rng: Generator) -> tuple[Batch, Array]:
        """A layout's data sets of up to so many `clusters` with outcomes, and each one's `estimands`."""
        batch = self._conformed(batch)
        got = receipt(batch, self.plan, self.uptake, rng) if self.uptake else None
        intercepts = self.ties.intercepts(batch.datasets, clusters, rng)
        # A seed's numbers have each endpoint's parameters drawn just before its outcomes, where they can be.
        drawn: Iterable[Parameters] = self._parameters(batch.datasets, rng)
        periods: list[Array | None] = [None] * len(intercepts)
        if self.ties.over_periods:
            drawn = list(drawn)
            periods = self.ties.periods(batch, intercepts, drawn, rng)
        outcomes: dict[str, Array] = {}
        estimands = []
        for (name, model), parameters, own, by_period in zip(
            self.plan.models.items(), drawn, intercepts, periods, strict=True
        ):
            estimands.append(
                self.of_endpoint(name) if self.scenario.fixed else model.estimands_at(parameters, self.uptake)
            )
            values = draw_outcomes(batch, model, parameters, own, by_period, got, rng)
            outcomes |= model.outcome.recorded(self.parts[name].retimed(model, values))
        columns = {name: column for name, column in batch.columns.items() if name not in outcomes}
        return replace(batch, columns=columns, outcomes=outcomes), np.stack(estimands, axis=-1)


def unmodelled(truths: Iterable[Truth]) -> str:
    """What the truths hold and the analysis does not, in a sentence, or nothing."""
    found = []
    for truth in truths:
        for name, part in truth.parts.items():
            found += part.unmodelled(truth.plan.models[name])
    if not found:
        return ""
    return (
        f"The simulated data hold more than the analysis model: {', and '.join(dict.fromkeys(found))}. "
        "The rates are those of an analysis that ignores this."
    )


def warn_if_far_from_priors(plan: Plan, scenarios: Iterable["Scenario"]) -> None:
    if all(model.has_own_engine for model in plan.models.values()):
        return
    found = []
    for scenario in scenarios:
        for name, draws in scenario.against(plan).values.items():
            model = plan.models[name]
            # Under a design prior, the median stands for the truth.
            truth = np.median(draws, axis=0)
            found += [
                f"for {name}, {text}" if plan.joint else text for text in conflicts(model, truth, truth)
            ]
    warn_of_conflicts(
        found,
        "The truth lies",
        "pull every analysis away from the truth, and distort power and the type I error",
    )
