"""`Scenario`, and the kinds of it that its constructors return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, Tagged, arguments, distributions
from ..trial import JointTrial, Model, Plan, Trial
from .asked import Asked
from .conduct import Conduct
from .parameters import Effect, Value, Values, check_parameter, fill, is_fixed, overridden
from .truth import Truth

Generate = Callable[[pd.DataFrame, Generator], pd.DataFrame]
TrueValue = float | Mapping[str, "TrueValue"]
AS_PLANNED = Conduct()


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """The truth under which trials are simulated (Ψ).

    Parameters
    ----------
    parameters
        A value for each parameter, by Bambi's names: ``"Intercept"``, ``"treated"``,
        ``"1|household_sigma"``, ``"sigma"``. A categorical term takes a list, a dictionary or Series by
        level, or one value for all. A frozen ``scipy.stats`` distribution in place of a number makes a
        design prior.
    conduct
        A :class:`Conduct`, with the losses and the non-adherence. Every kind of scenario takes one, and
        ``dataclasses.replace(scenario, conduct=...)`` changes it.

    Examples
    --------
    >>> Scenario({"Intercept": -2, "treated": 0.5, "1|clinic_sigma": 0.4})
    Scenario(Intercept=-2, treated=0.5, 1|clinic_sigma=0.4)
    """

    parameters: Mapping[str, Values]
    conduct: Conduct = field(default=AS_PLANNED, kw_only=True)

    def __post_init__(self) -> None:
        if self.conduct is None:
            arguments.settle(self, conduct=AS_PLANNED)
        arguments.instance("conduct", self.conduct, Conduct)
        given = arguments.mapping("parameters", self.parameters)
        checked = {str(name): check_parameter(str(name), value) for name, value in given.items()}
        arguments.settle(self, parameters=checked)

    @staticmethod
    def from_means(
        *,
        control: Value,
        treated: Effect | None = None,
        difference: Effect | None = None,
        ratio: Effect | None = None,
        odds_ratio: Effect | None = None,
        icc: Value | None = None,
        icc_scale: str | None = None,
        cv: Value | None = None,
        sd: Value | None = None,
        cac: Value | None = None,
        iac: Value | None = None,
        decay: Value | None = None,
        others: Mapping[str, Values] | None = None,
        conduct: Conduct = AS_PLANNED,
    ) -> "Scenario":
        """A scenario from marginal means, for a model whose cluster effects are intercepts.

        Any number may be a frozen distribution. These are independent, so an uncertain ``control``
        goes with ``difference``, ``ratio`` or ``odds_ratio``, and not with ``treated``. To change
        one input, use ``dataclasses.replace(scenario, icc=0.1)``.

        Parameters
        ----------
        control
            The control arm's mean at time 0 and in the first period; with a log link, per unit of exposure.
        treated, difference, ratio, odds_ratio
            The effect. Give exactly one. With ``time_on_treatment`` it is the same at every time. With
            several arms, a dictionary gives it for each but the control.
        icc
            The intraclass correlation, within one period or subcluster. Give this or ``cv``; counts take
            ``cv``.
        icc_scale
            Required with a binary outcome's ``icc``: ``"latent"`` is σ²/(σ² + π²/3) for the logit link,
            and ``"outcome"`` the correlation of two 0/1 outcomes in a control cluster.
        cv
            The coefficient of variation of the control clusters' true means.
        sd
            A continuous outcome's SD under control, given the fixed effects: cluster and residual variation
            together.
        cac
            The cluster autocorrelation: the share of ``icc`` that holds between periods or subclusters.
        decay
            Instead of ``cac``: ``icc`` is multiplied by this once for each period of distance.
        iac
            In a cohort, the individual autocorrelation: the share of the remaining variance that belongs to
            a person. For a binary outcome all three are on ``icc_scale``. For counts they are on the
            outcome's scale, at one unit of exposure. The analysis model need not have their effects.
        others
            The remaining parameters, keyed as in :class:`Scenario`.
        conduct
            A :class:`Conduct`. The means above are then those of the people who get each arm.

        Examples
        --------
        >>> Scenario.from_means(control=0.1, ratio=2, icc=0.05, icc_scale="outcome")
        Scenario(control=0.1, ratio=2, icc=0.05, icc_scale=outcome)
        """
        from .means import FromMeans

        return FromMeans(
            {},
            control=control,
            treated=treated,
            difference=difference,
            ratio=ratio,
            odds_ratio=odds_ratio,
            icc=icc,
            icc_scale=icc_scale,
            cv=cv,
            sd=sd,
            cac=cac,
            iac=iac,
            decay=decay,
            others=others,
            conduct=conduct,
        )

    @staticmethod
    def from_survival(
        *,
        control: Mapping[float, float],
        hazard_ratio: Effect,
        frailty_sd: Value,
        cac: Value | None = None,
        others: Mapping[str, Values] | None = None,
        conduct: Conduct = AS_PLANNED,
    ) -> "Scenario":
        """A scenario for a time to an event, with proportional hazards within a cluster.

        Parameters
        ----------
        control
            Times, and the share that is free of the event by each, in a typical control cluster with any
            covariates at their means. The hazard is constant between them, and the last one goes on. They
            need not be those at which the model's hazard changes.
        hazard_ratio
            Within a cluster. With several arms, a dictionary gives it for each but the control.
        frailty_sd
            The SD of the clusters' log hazards.
        cac
            With subclusters, the share of that variance which they have in common.
        others, conduct
            As in :meth:`from_means`. Any number but those of ``control`` may be a frozen distribution.

        Examples
        --------
        >>> Scenario.from_survival(control={12: 0.5}, hazard_ratio=0.7, frailty_sd=0.3)
        Scenario(control={12: 0.5}, hazard_ratio=0.7, frailty_sd=0.3)
        """
        from .survival import FromSurvival

        return FromSurvival(
            {},
            control=control,
            hazard_ratio=hazard_ratio,
            frailty_sd=frailty_sd,
            cac=cac,
            others=others,
            conduct=conduct,
        )

    @staticmethod
    def from_categories(
        *,
        control: Sequence[float],
        odds_ratio: Effect,
        icc: Value,
        cac: Value | None = None,
        others: Mapping[str, Values] | None = None,
        conduct: Conduct = AS_PLANNED,
    ) -> "Scenario":
        """A scenario for an ordinal outcome, with proportional odds within a cluster.

        Parameters
        ----------
        control
            The control arm's share in each category, from low to high, over all clusters, in the first
            period.
        odds_ratio
            That of a higher category, within a cluster. With several arms, a dictionary gives it for each
            but the control.
        icc
            The intraclass correlation on the latent scale, σ²/(σ² + π²/3).
        cac, others, conduct
            As in :meth:`from_means`. In a cohort, ``others`` has the SD of the people's effects, whose
            variance joins the ICC's denominator. Any number but a share may be a frozen distribution.

        Examples
        --------
        >>> Scenario.from_categories(control=[0.2, 0.5, 0.3], odds_ratio=2, icc=0.1)
        Scenario(control=[0.2, 0.5, 0.3], odds_ratio=2, icc=0.1)
        """
        from .categories import FromCategories

        return FromCategories(
            {}, control=control, odds_ratio=odds_ratio, icc=icc, cac=cac, others=others, conduct=conduct
        )

    @staticmethod
    def from_draws(frame: pd.DataFrame, *, conduct: Conduct = AS_PLANNED) -> "Scenario":
        """A design prior that resamples whole rows, such as a pilot study's posterior draws.

        Parameters
        ----------
        frame
            A column for each parameter, keyed as in :class:`Scenario`, and a row for each draw.
        conduct
            A :class:`Conduct`.
        """
        arguments.instance("frame", frame, pd.DataFrame)
        if frame.empty or frame.columns.has_duplicates:
            raise ValueError("`frame` must have at least one row, and one column for each parameter.")
        for name, column in frame.items():
            if not pd.api.types.is_numeric_dtype(column):
                raise TypeError(f"Column {name!r} of `frame` must hold numbers, not {column.dtype}.")
            check_parameter(str(name), [column.to_numpy(float).min(), column.to_numpy(float).max()])
        return FromDraws({}, frame.rename(columns=str).astype(float).reset_index(drop=True), conduct=conduct)

    @staticmethod
    def from_function(generate: Generate, *, truth: TrueValue, conduct: Conduct = AS_PLANNED) -> "Scenario":
        """A scenario whose outcomes need not follow the analysis model.

        Parameters
        ----------
        generate
            ``generate(frame, rng)`` returns the layout's frame with the outcomes added. It may drop rows.
            Times to an event count from entry, and are then censored at the trial's end.
            Built-in layouts number their clusters from 1. With several arms the frame may hold more clusters
            than the trial: one for each arm that could take a place, of which each analysis sees its own.
        truth
            The true estimand; for a :class:`JointTrial`, a dictionary of them by endpoint. With several
            arms, a dictionary by arm can stand in place of a number.
        conduct
            A :class:`Conduct` with losses, which take rows of the frame that is returned. Non-adherence
            belongs in the function, since it changes ``truth``.
        """
        if not callable(generate):
            raise TypeError(f"`generate` must be a function (frame, rng) -> DataFrame, not {generate!r}.")
        checked = arguments.one_or_named(
            "truth", truth, partial(arguments.one_or_named, check=arguments.number)
        )
        return FromFunction({}, generate, checked, conduct=conduct)

    @staticmethod
    def joint(
        scenarios: Mapping[str, "Scenario"],
        *,
        correlation: float | Sequence[Sequence[float]] | pd.DataFrame = 0,
        conduct: Conduct = AS_PLANNED,
    ) -> "Scenario":
        """A scenario for a :class:`JointTrial`.

        Parameters
        ----------
        scenarios
            A scenario for each endpoint, by name.
        correlation
            The correlation of the endpoints' cluster intercepts: one number for every pair, or a matrix
            in the order of ``scenarios``. With a ``decay``, it is that of their effects in each period.
            All else is independent between endpoints, the effects that a ``cac`` or ``iac`` adds included.
        conduct
            A :class:`Conduct`. The endpoints share their people, so they share this: give it here, or the
            same one in each scenario.
        """
        scenarios = arguments.named("scenarios", scenarios, Scenario)
        for name, part in scenarios.items():
            if isinstance(part, FromFunction | Joint):
                raise TypeError(
                    f"`scenarios[{name!r}]` must give parameters. Use one `from_function` for all."
                )
        count = len(scenarios)
        if isinstance(correlation, pd.DataFrame):
            correlation = correlation.loc[list(scenarios), list(scenarios)].to_numpy()
        elif not arguments.is_list(correlation):
            correlation = np.where(np.eye(count), 1, arguments.number("correlation", correlation))
        rows = [arguments.number_list("correlation", row) for row in correlation]
        if {len(rows), *map(len, rows)} != {count}:
            raise ValueError(f"`correlation` must be one number or a {count} by {count} matrix, not {rows}.")
        matrix = np.array(rows)
        symmetric = np.allclose(matrix, matrix.T)
        if not (symmetric and np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] > -1e-12):
            raise ValueError(f"`correlation` is no correlation matrix for {count} endpoints:\n{matrix}")
        return Joint({}, scenarios, tuple(scenarios), matrix, conduct=conduct)

    @property
    def fixed(self) -> bool:
        return is_fixed(self.parameters)

    def draw(self, model: Model, count: int, rng: Generator) -> Array:
        """`count` draws, with columns as in the model's `parameter_names`."""
        return fill(model, self.parameters, partial(distributions.draw, count=count, rng=rng))

    def unmodelled(self, model: Model) -> list[str]:
        """What it holds and the model does not."""
        return []

    def retimed(self, model: Model, times: Array) -> Array:
        """The true times of events, from those that its parameters give in the model."""
        return times

    def by_endpoint(self, plan: Plan) -> list["Scenario"]:
        if len(plan.models) > 1:
            raise ValueError(
                "A `JointTrial` needs `Scenario.joint({name: scenario})` or `Scenario.from_function`."
            )
        return [self]

    def with_endpoints(self, plan: Plan, parts: list["Scenario"]) -> "Scenario":
        """The way back from `by_endpoint`."""
        return parts[0]

    def correlation_among(self, endpoints: list[str]) -> Array:
        return np.eye(len(endpoints))

    @property
    def decays(self) -> bool:
        """Whether a cluster's effect drifts over the periods."""
        return False

    def against(self, plan: Plan) -> Truth:
        return Truth(self, plan)

    def with_values(
        self, model: Model, inputs: Mapping[str, object], parameters: Mapping[str, float]
    ) -> "Scenario":
        """With other `inputs` of its constructor, and other `parameters`."""
        for name in inputs:
            raise ValueError(
                f"`{name}` is an input of `Scenario.from_means`, but this scenario gives parameters. Vary "
                "those, with `parameters={name: values}`."
            )
        return self._with_parameters(parameters)

    def _with_parameters(self, parameters: Mapping[str, float]) -> "Scenario":
        return replace(self, parameters=overridden(self.parameters, parameters))

    def describe(self, trial: Trial | JointTrial) -> pd.DataFrame:
        """What the scenario comes to in a trial: parameters, true estimand, and each arm's mean and ICC.

        The ICC is on the outcome's scale, as are the CAC, IAC and decay of a trial that has them. With a
        log link, they and the means are for one unit of exposure.
        With non-adherence the estimand is by intention to treat. The effect of getting the treatment is
        listed too, and the means and correlations are those of the people who get each arm.
        For a design prior ``value`` is the mean, and ``low`` and ``high`` hold the central 95%.
        """
        arguments.instance("trial", trial, Trial, JointTrial)
        truth = self.against(trial.plan)
        tables = {}
        for name in trial.plan.models:
            draws = pd.DataFrame(truth.described(name))
            spread = {} if self.fixed else {"low": draws.quantile(0.025), "high": draws.quantile(0.975)}
            tables[name] = pd.DataFrame({"value": draws.mean(), **spread})
        return pd.concat(tables) if isinstance(trial, JointTrial) else tables.popitem()[1]

    def _settings(self) -> Mapping[str, object]:
        return self.parameters

    def _tagged(self, tag: str, **own: object) -> Tagged:
        # A trial that is run as planned keeps the seeds and keys that it had before there was a `conduct`.
        conduct = {"conduct": self.conduct} if self.conduct.departures else {}
        return tag, {"parameters": self.parameters, **own, **conduct}

    def digested(self) -> Tagged:
        return self._tagged("Scenario")

    def __str__(self) -> str:
        settings = [*self._settings().items(), *self.conduct.departures.items()]
        return ", ".join(f"{name}={distributions.show(value)}" for name, value in settings)

    def __repr__(self) -> str:
        return f"Scenario({self})"


@dataclass(frozen=True, eq=False, repr=False)
class FromDraws(Scenario):
    frame: pd.DataFrame

    @property
    def fixed(self) -> bool:
        return bool((self.frame.nunique() == 1).all())

    def draw(self, model: Model, count: int, rng: Generator) -> Array:
        rows = rng.integers(len(self.frame), size=count)
        return fill(model, dict(self.frame.iloc[rows]), partial(np.full, count))

    def _with_parameters(self, parameters: Mapping[str, float]) -> Scenario:
        frame = pd.DataFrame(overridden(dict(self.frame), parameters), self.frame.index)
        return Scenario.from_draws(frame, conduct=self.conduct)

    def _settings(self) -> Mapping[str, object]:
        return {"draws": len(self.frame), "of": list(self.frame.columns)}

    def digested(self) -> Tagged:
        return self._tagged("FromDraws", frame=self.frame)


@dataclass(frozen=True, eq=False, repr=False)
class FromFunction(Scenario):
    generate: Generate
    truth: TrueValue

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.conduct.dilutes:
            raise ValueError(
                "A scenario from a function takes only the losses of a `Conduct`, since non-adherence and "
                "contamination change `truth` in a way that only the function knows. Put them in the "
                "function, and give the `truth` by intention to treat."
            )

    def by_endpoint(self, plan: Plan) -> list[Scenario]:
        return [self] * len(plan.models)

    def against(self, plan: Plan) -> Truth:
        return Asked(self, plan)

    def with_values(
        self, model: Model, inputs: Mapping[str, object], parameters: Mapping[str, float]
    ) -> Scenario:
        raise ValueError(
            "A scenario from a function has no inputs to change. Vary the trial's size or its losses."
        )

    def _settings(self) -> Mapping[str, object]:
        return {"function": getattr(self.generate, "__name__", "unnamed"), "truth": self.truth}

    def digested(self) -> Tagged:
        return self._tagged("FromFunction", generate=self.generate, truth=self.truth)


@dataclass(frozen=True, eq=False, repr=False)
class Joint(Scenario):
    scenarios: Mapping[str, Scenario]
    #: The endpoints in the order of `correlation`.
    order: tuple[str, ...]
    correlation: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        conducts = [part.conduct for part in self.scenarios.values()]
        if not any(conduct.departures for conduct in conducts):
            return
        shared = self.conduct if self.conduct.departures else conducts[0]
        if any(conduct != shared for conduct in conducts):
            raise ValueError(
                "The endpoints are measured on the same people, so their scenarios cannot differ in "
                "`conduct`. Give it once, to `Scenario.joint`."
            )
        # It is kept in one place, so that `dataclasses.replace` changes it for all.
        parts = {name: replace(part, conduct=AS_PLANNED) for name, part in self.scenarios.items()}
        arguments.settle(self, conduct=shared, scenarios=parts)

    @property
    def fixed(self) -> bool:
        return all(part.fixed for part in self.scenarios.values())

    def by_endpoint(self, plan: Plan) -> list[Scenario]:
        parts = arguments.in_order("scenarios", self.scenarios, "endpoint", plan.models)
        return [replace(part, conduct=self.conduct) for part in parts]

    def with_endpoints(self, plan: Plan, parts: list[Scenario]) -> Scenario:
        return replace(self, scenarios=dict(zip(plan.models, parts, strict=True)))

    def correlation_among(self, endpoints: list[str]) -> Array:
        order = [self.order.index(name) for name in endpoints]
        return self.correlation[np.ix_(order, order)]

    def _settings(self) -> Mapping[str, object]:
        pairs = self.correlation[np.triu_indices(len(self.order), 1)].tolist()
        return {**{name: f"({part})" for name, part in self.scenarios.items()}, "correlation": pairs}

    def digested(self) -> Tagged:
        return self._tagged("Joint", scenarios=self.scenarios, order=self.order, correlation=self.correlation)
