"""`Trial` and `JointTrial`: a user's protocol, checked and compiled into a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._common import arguments, digest, warn
from .._common.words import percent
from ..boundaries import MOST_ANALYSES, Columns, Comparison, read_comparisons
from ..layouts import (
    CLUSTER_SIZE,
    ROLES,
    STAGE,
    TIME_ON_TREATMENT,
    Batch,
    BuiltInLayout,
    Calendar,
    FunctionLayout,
    Layout,
    LayoutFunction,
    MultiPeriod,
    Population,
    Roles,
    Unplanned,
)
from .checks import check_model
from .estimands import Coefficient, Hypothesis, Marginal
from .families import FAMILIES
from .formula import PIECE
from .looks import KINDS, Looks, periods_of
from .model import EngineFunction, Model
from .outcomes import MOST_PIECES, Ordinal, Outcome, Pieces, TimeToEvent, calendar_of
from .outline import Outline
from .plan import Plan
from .priors import count_thresholds


class _Fixed(dict[str, object]):
    """A dictionary that has been compiled into a model, so that changing it would have no effect."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A trial cannot be changed. Make another: `dataclasses.replace(trial, priors=...)`.")

    __setitem__ = __delitem__ = __ior__ = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        return dict, (dict(self),)


class Draft(NamedTuple):
    """What a trial's arguments say before its formula has any rows."""

    layout: Layout
    population: Population
    outcome: Outcome
    cluster: str
    look_shares: tuple[float, ...]
    #: Why the layout cannot give the formula its rows, if it cannot.
    lack: str


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """A trial's protocol: its model, layout and hypothesis.

    Parameters
    ----------
    formula
        A Bambi formula. Its grouping factor names the cluster column. Predictors are not centred.
    family
        ``"bernoulli"``, ``"binomial"``, ``"gaussian"``, ``"poisson"`` or ``"negativebinomial"``;
        ``"gamma"``, with a log link, for amounts above 0 such as costs; ``"cumulative"`` for categories
        1, 2, ... from low to high; or ``"hazard"`` for ``censored(time, status)``, where the status is 1
        for an event.
    priors
        A ``bambi.Prior`` for every term, and for the family's ``"sigma"`` or ``"alpha"``. It may be
        empty if ``engine`` is a function. An ordinal model has ``"threshold"`` in place of the intercept,
        with a mean for each cut point. A hazard's priors are on its log.
    layout
        A :class:`Parallel`, :class:`Longitudinal` or :class:`MultiPeriod`, or a function
        ``(clusters, rng) -> DataFrame`` with a row for each observation. A cluster that it leaves without
        rows counts as randomized and never observed. With ``None``, or with a layout that lacks one of the
        formula's covariates, the trial can be analysed but not simulated.
    hypothesis
        H1, as a :class:`Hypothesis`.
    estimand
        A :class:`Marginal` or a :class:`Coefficient` (δ).
    treatment
        The name of the treatment column. It is 0 or 1, or holds the names of the layout's ``arms``.
    link
        The link's name in Bambi, if it is not the family's default.
    engine
        ``"auto"``, ``"grid"``, ``"importance"``, ``"bambi"``, or a function ``(data, rng)`` that returns
        posterior draws of the estimand: with several arms, a dictionary of them by arm. ``"auto"`` takes the
        fastest that fits the model.
    looks
        When the data are analysed, as increasing fractions that end at 1, or as whole periods. With several
        arms, one that crosses a boundary stops, and the others go on.
    looks_by
        What ``looks`` count. ``"clusters"``, the default, is for clusters that join in turn: a look has that
        share of them, each complete. With the others, all the clusters start together. A look by
        ``"people"`` has that share of each cluster's people, and one by ``"time"`` that share of a count's
        exposure, or of a survival trial's length. One by ``"events"`` comes at that share of the events that
        the alternative is expected to give; the last is at the trial's planned end. By ``"periods"``,
        ``looks`` are whole periods or visits, such as ``(3, 5)``. Boundaries follow the information at each
        look, which is measured from the simulated posterior variances.
    reallocate
        Whether the clusters that a stopped arm would have had are shared among the open arms, the control
        included, by their weights. Otherwise they are not recruited.
    delay
        The clusters that are recruited between reaching a look and acting on it. They count in later
        analyses, but an arm that stops is not analysed again.
    comparisons
        For each comparison by name, weights on the layout's ``arms`` that sum to 0, in place of each arm
        against the control. A ratio's weights apply to the logs. The names stand where arms' names do. An
        arm recruits for as long as some comparison needs it.
    pieces
        For a hazard, the times at which it may change. ``formula`` then has the category ``piece``, which
        counts from 1. Without them it is constant.

    Examples
    --------
    >>> import bambi as bmb, clusterssd as ssd
    >>> wide = bmb.Prior("Normal", mu=0, sigma=10)
    >>> effect = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    >>> trial = ssd.Trial(
    ...     "event ~ treated + (1 | clinic)",
    ...     family="bernoulli",
    ...     priors={"Intercept": wide, "treated": wide, "1|clinic": effect},
    ...     layout=ssd.Parallel(10),
    ...     hypothesis=ssd.Hypothesis(lower=0),
    ... )
    >>> print(trial.estimand)
    marginal difference
    >>> works = ssd.Scenario.from_means(control=0.2, treated=0.4, icc=0.1, icc_scale="outcome")
    >>> useless = ssd.Scenario.from_means(control=0.2, treated=0.2, icc=0.1, icc_scale="outcome")
    """

    formula: str
    _: KW_ONLY
    family: str
    priors: Mapping[str, object]
    layout: BuiltInLayout | LayoutFunction | None
    hypothesis: Hypothesis
    estimand: Marginal | Coefficient = Marginal()
    treatment: str = "treated"
    link: str | None = None
    engine: str | EngineFunction = "auto"
    looks: Sequence[float] | None = None
    looks_by: str | None = None
    reallocate: bool = False
    delay: int = 0
    comparisons: Mapping[str, Mapping[str, float]] | None = None
    pieces: Sequence[float] | None = None

    def __post_init__(self) -> None:
        arguments.instance("hypothesis", self.hypothesis, Hypothesis)
        arguments.instance("estimand", self.estimand, Marginal, Coefficient)
        arguments.instance("treatment", self.treatment, str)
        if not callable(self.engine):
            arguments.choice("engine", self.engine, ("auto", "grid", "importance", "bambi"))
        is_function = callable(self.layout) and not isinstance(self.layout, type)
        if not (is_function or isinstance(self.layout, BuiltInLayout | None)):
            raise TypeError(
                f"`layout` must be a layout such as `Parallel(10)`, a function or None, not {self.layout!r}."
            )
        if self.looks_by is not None:
            arguments.choice("looks_by", self.looks_by, KINDS)
        arguments.instance("reallocate", self.reallocate, bool, np.bool_)
        delay = arguments.whole("delay", self.delay, least=0, most=arguments.MAX_CLUSTERS)
        priors = _Fixed(arguments.mapping("priors", self.priors or {}))
        arguments.settle(self, delay=delay, reallocate=bool(self.reallocate), priors=priors)
        # Reading the draft and the plan here refuses a bad trial as soon as it is made.
        if not self.draft.lack:
            self._check_stopping(self.plan.columns)
        elif self.layout is not None:
            warn(f"{self.draft.lack} As it is, the trial can be analysed but not simulated.")

    def _check_stopping(self, columns: Columns) -> None:
        if (self.delay or self.reallocate) and len(columns.analyses) == 1:
            name = "delay" if self.delay else "reallocate"
            raise ValueError(
                f"`{name}` needs interim analyses. Give the `Trial` some `looks`, or leave it out."
            )
        if self.reallocate and not columns.arms_stop_apart:
            raise ValueError(
                "`reallocate` needs an arm that goes on when another stops. Give a `Parallel` layout three "
                "or more `arms`."
            )
        if self.reallocate and getattr(self.layout, "restriction", None):
            raise ValueError(
                "`stratify` and `balance` fix the arms of all the clusters at the start, so `reallocate` "
                "cannot give a stopped arm's clusters to the others. Leave one of them out."
            )
        columns.walk  # noqa: B018  (refuses too many patterns of stopping)

    def _read_layout(self, outline: Outline, cluster: str) -> tuple[Layout, Population]:
        layout: Layout
        if self.layout is None:
            roles = Roles.by_name(outline.columns - {cluster})
            layout = Unplanned(roles, Calendar(0, np.inf) if outline.time else None)
        elif isinstance(self.layout, BuiltInLayout):
            layout = self.layout.showing_size() if CLUSTER_SIZE in outline.columns else self.layout
        else:
            return FunctionLayout.probe(self.layout, cluster)
        return layout, layout.population(cluster, self.treatment)

    def _read_outcome(self, outline: Outline, layout: Layout) -> Outcome:
        """The kind that the arguments ask for."""
        family = arguments.choice("family", self.family, FAMILIES)
        signs = {
            "`censored()`": outline.time,
            "`pieces`": self.pieces is not None,
            "`follow_up`": layout.calendar,
        }
        for sign, used in signs.items():
            if used and family != "hazard":
                raise ValueError(
                    f"{sign} is for a time to an event, so `family` must be 'hazard', not {family!r}."
                )
        links = FAMILIES[family].links
        link = links[0] if self.link is None else arguments.choice("link", self.link, links)
        shared = outline, family, link, self.estimand, self.treatment
        if family == "hazard":
            pieces = Pieces()
            if self.pieces is not None:
                pieces = Pieces(arguments.increasing("pieces", self.pieces, most=MOST_PIECES - 1, above=0))
            return TimeToEvent(*shared, pieces, calendar_of(outline, layout))
        if family == "cumulative":
            return Ordinal(*shared, count_thresholds(self.priors))
        return Outcome(*shared)

    def _lack(self, outline: Outline, cluster: str, population: Population) -> str:
        """A covariate may come with the data. The layout's own columns must be as the formula has them."""
        if self.layout is None:
            return Unplanned.refusal
        missing = outline.columns - {cluster, *population.frame}
        if not missing:
            return ""
        name = min(missing)
        if any(name in factor for factor in outline.factors):
            raise ValueError(
                f"`formula` nests {name!r} in {cluster!r}, but the layout has no such column. The "
                f"outermost factor is what is counted. If that is {name!r}, write (1 | "
                f"{name}), and make {cluster!r} a fixed term and one of the `cluster_covariates`. "
                f"If it is {cluster!r}, nest 'subcluster' in it, from `Parallel(size, "
                "subclusters=...)`; or 'period' or 'person', from `MultiPeriod(..., cohort=True)`."
            )
        hint = arguments.suggestion(name, population.frame)
        if isinstance(self.layout, BuiltInLayout):
            hint += " Add it to the layout's `covariates`, or name the treatment column with `treatment=`."
        lack = f"`formula` uses {name!r}, a column that the layout lacks. {hint}"
        if not {self.treatment, TIME_ON_TREATMENT} & outline.columns - missing:
            raise ValueError(lack)
        return lack

    @cached_property
    def draft(self) -> Draft:
        outline = Outline(self.formula)
        opens = getattr(self.layout, "opens", None)
        cluster = outline.cluster({self.treatment, PIECE, *(ROLES if opens else ROLES - {STAGE})})
        layout, population = self._read_layout(outline, cluster)
        outcome = self._read_outcome(outline, layout)
        population = outcome.with_derived(population)
        if cluster in population.frame or any(cluster in term for term in outline.term_columns):
            raise ValueError(f"{cluster!r} cannot be both the cluster column and a predictor in `formula`.")
        for name in {*outcome.columns} & {*outline.columns, self.treatment}:
            raise ValueError(f"{name!r} cannot be both the outcome and a predictor in `formula`.")
        lack = self._lack(outline, cluster, population)
        shares = self._read_looks(layout, population)
        return Draft(layout, population, outcome, cluster, shares, lack)

    def _bound(self, layout: Layout, population: Population) -> Plan:
        """With the levels of this population, and with looks that are only shares."""
        draft = self.draft
        stated: tuple[Comparison, ...] = ()
        if self.comparisons is not None:
            arms = layout.treatments.require_names("`comparisons` give weights to arms by name")
            stated = read_comparisons(self.comparisons, arms)
        model = Model(
            draft.outcome,
            layout,
            population,
            cluster=draft.cluster,
            priors=self.priors,
            hypothesis=self.hypothesis,
            engine=self.engine,
            stated=stated,
        )
        models = {draft.outcome.name: model}
        return Plan(layout, draft.look_shares, models, delay=self.delay, reallocate=self.reallocate)

    def plan_of(self, layout: Layout, rows: pd.DataFrame) -> Plan:
        """For the analysis of these rows. Its model is the simulations' own, if that has their levels."""
        if not self.draft.lack and self.plan.first.formula.has_levels_of(rows):
            return replace(self.plan, looks_by="clusters")
        outcome = self.draft.outcome
        batch = Batch.from_frames([rows.drop(columns=outcome.columns)], self.draft.cluster)
        return self._bound(layout, outcome.with_derived(Population.of(batch)))

    @cached_property
    def plan(self) -> Plan:
        draft = self.draft
        if draft.lack:
            raise ValueError(draft.lack)
        plan = self._bound(draft.layout, draft.population)
        check_model(plan.first, draft.population)
        draft.outcome.warn_of_unseen("the trial")
        if len(draft.look_shares) == 1:
            return plan
        if self.looks_by:
            plan = replace(plan, looks_by=self.looks_by)
            plan.looks.check()
        elif isinstance(draft.layout, MultiPeriod):
            warn(
                f"The first of these `looks` analyses {percent(draft.look_shares[0])} of the clusters with "
                "all their periods, as if the others had not begun. If the clusters run side by side, set "
                "`looks_by='periods'` and give whole periods. If they do follow one another, set "
                "`looks_by='clusters'`."
            )
        return plan

    def _read_looks(self, layout: Layout, population: Population) -> tuple[float, ...]:
        """The looks as shares of the whole trial."""
        if self.looks is None:
            return (1.0,)
        given = arguments.increasing("looks", self.looks, most=MOST_ANALYSES, above=0)
        periods = int(given[-1]) if self.layout is None else len(periods_of(layout.roles, population))
        looks = self.kind_of_look.read(given, periods)
        arguments.settle(self, looks=looks)
        return tuple(look / looks[-1] for look in looks)

    @property
    def kind_of_look(self) -> type[Looks]:
        return KINDS[self.looks_by or "clusters"]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "priors": self.priors if self.draft.lack else self.plan.first.priors}

    def __setstate__(self, state: dict[str, Mapping[str, object]]) -> None:
        vars(self).update(state, priors=_Fixed(state["priors"]))

    def __repr__(self) -> str:
        if self.draft.lack:
            return f"Model: {self.draft.outcome}\nH1: {self.estimand} {self.hypothesis}\n{self.draft.lack}"
        return str(self.plan)


@dataclass(frozen=True, eq=False, repr=False)
class JointTrial:
    """A trial with several endpoints, measured on the same people. Each endpoint is fitted alone.

    Parameters
    ----------
    trials
        A :class:`Trial` for each endpoint, by name. They share a layout, looks and cluster column.
    rule
        ``"all"``: the trial succeeds at a look if every endpoint with a success threshold there reaches
        it, and stops for futility if any falls below its bound. ``"any"``: one endpoint's success is
        enough, and futility needs every bounded endpoint to fall below. So it is for each arm.
    """

    trials: Mapping[str, Trial]
    _: KW_ONLY
    rule: str = "all"

    def __post_init__(self) -> None:
        arguments.choice("rule", self.rule, ("all", "any"))
        arguments.settle(self, trials=arguments.named("trials", self.trials, Trial))
        first, *others = self.trials
        for name in others:
            for part, value in _shared(self.trials[name]).items():
                if value != _shared(self.trials[first])[part]:
                    raise ValueError(
                        f"The endpoints must share their {part}, but {name!r} differs from the first."
                    )
        if self._has_plan:
            self.plan.looks.check()

    @property
    def _has_plan(self) -> bool:
        return not any(trial.draft.lack for trial in self.trials.values())

    @cached_property
    def plan(self) -> Plan:
        plans = [trial.plan for trial in self.trials.values()]
        models = {name: trial.plan.first for name, trial in self.trials.items()}
        # They differ only in their models, and in whether a formula needs the clusters' sizes as a column.
        fullest = max(plans, key=lambda plan: CLUSTER_SIZE in plan.first.layout_columns)
        return replace(fullest, models=models, rule=self.rule, joint=True)

    def __repr__(self) -> str:
        if not self._has_plan:
            return "\n".join(f"{name}\n{trial!r}" for name, trial in self.trials.items())
        return str(self.plan)


def _shared(trial: Trial) -> dict[str, object]:
    shares = trial.draft.look_shares
    return {
        "layout": trial.layout if callable(trial.layout) else digest(trial.layout),
        "looks": (shares, len(shares) > 1 and trial.kind_of_look),
        "delay and reallocation": (trial.delay, trial.reallocate),
        "cluster column": trial.draft.cluster,
        "treatment column": trial.treatment,
        "comparisons": (*(trial.comparisons or {}).items(),) if trial.draft.lack else trial.plan.first.stated,
    }
