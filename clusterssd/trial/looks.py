"""A trial's looks: read from the user's numbers, checked against the layout and the model, and worded."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._common import Array, arguments, warn
from .._common.words import listed, number, percent
from ..boundaries import MOST_ANALYSES, Timing
from ..layouts import PERIOD, Longitudinal, MultiPeriod, Population
from .model import Model
from .survival_checks import unseen_piece

if TYPE_CHECKING:
    from .plan import Plan

#: What `looks_by` may be, and what its looks are shares of.
WHOLES = {
    "clusters": "the final count",
    "people": "each cluster's people",
    "periods": "the periods",
    "time": "the exposure or the trial's length",
    "events": "the expected events",
}
#: For each arm, at the first look.
FEWEST_PEOPLE = 2


def periods_of(population: Population) -> pd.Index:
    """The periods or visits in order, under their column's name. Empty if the layout has neither."""
    for name in (PERIOD, "time"):
        if name in population.frame:
            return pd.Index(population.frame[name].drop_duplicates().sort_values().tolist(), name=name)
    return pd.Index([])


def _period_noun(periods: pd.Index) -> str:
    return "period" if periods.name == PERIOD else "visit"


def read_looks(given: object, by: str, periods: pd.Index) -> tuple[float, ...]:
    """Fractions that end at 1, or whole periods that end at the last."""
    entries = arguments.items("looks", given, most=MOST_ANALYSES)
    looks = [arguments.number("looks", look, above=0) for look in entries]
    if np.any(np.diff(looks) <= 0):
        raise ValueError(f"`looks` must be in increasing order, not {looks}.")
    if by == "periods":
        return _whole_periods(looks, periods)
    if abs(looks[-1] - 1) > 1e-9:
        hint = " To count whole periods, set `looks_by='periods'`." if looks[-1] == len(periods) else ""
        raise ValueError(
            f"`looks` are fractions of {WHOLES[by]}, so they must end at 1, not {looks[-1]:g}.{hint}"
        )
    return (*looks[:-1], 1.0)


def _whole_periods(looks: list[float], periods: pd.Index) -> tuple[float, ...]:
    if periods.empty:
        raise ValueError(
            "`looks_by` is 'periods', but the layout has no periods or visits. Use a `MultiPeriod` or "
            "`Longitudinal` layout, or look by 'people' or 'clusters'."
        )
    noun = _period_noun(periods)
    if any(look % 1 for look in looks) or looks[-1] != len(periods):
        raise ValueError(
            f"With `looks_by='periods'`, `looks` count whole {noun}s from 1, and end at the last, which is "
            f"{noun} {len(periods)}; not {listed(f'{look:g}' for look in looks)}."
        )
    return tuple(map(int, looks))


def warn_of_whole_clusters(plan: "Plan") -> None:
    """For looks without `looks_by`."""
    if isinstance(plan.layout, MultiPeriod) and len(plan.looks) > 1:
        warn(
            f"The first of these `looks` analyses {percent(plan.looks[0])} of the clusters with all their "
            "periods, as if the others had not begun. If the clusters run side by side, set "
            "`looks_by='periods'` and give whole periods. If they do follow one another, set "
            "`looks_by='clusters'`."
        )


def check_looks(plan: "Plan") -> None:
    """Refuse looks at part of every cluster that the trial cannot make."""
    if not plan.timed:
        return
    arms = plan.layout.named_arms
    in_turn = {"delay": plan.delay, "reallocate": plan.reallocate, "opens": arms and any(arms.opens)}
    for name, used in in_turn.items():
        if used:
            raise ValueError(
                f"With `looks_by={plan.looks_by!r}` all the clusters start together, but `{name}` needs "
                "them to be recruited in turn. Leave it out, or look by 'clusters'."
            )
    if plan.looks_by == "periods":
        for model in plan.models.values():
            _check_early_periods(plan, model)
    elif plan.layout.calendar:
        _check_early_dates(plan, plan.layout.calendar.length)
    elif plan.looks_by == "events":
        raise ValueError(
            "`looks_by` is 'events', which needs their dates, so `family` must be 'hazard'. Look by "
            "'people', or for a count by 'time'."
        )
    elif plan.looks_by == "time":
        _check_time(plan)
    else:
        _check_people(plan)


def _check_early_dates(plan: "Plan", length: float) -> None:
    date = plan.looks[0] * length
    for model in plan.models.values() if plan.looks_by == "time" else ():
        if piece := unseen_piece(model, date):
            raise ValueError(
                f"Look 1 of `looks`, at time {date:g}, is too early: the {model.estimand} needs the hazard "
                f"in piece {piece}, which no one has reached, so a decision would rest on the priors. Look "
                "later."
            )


def _check_people(plan: "Plan") -> None:
    if plan.pooled_by:
        _require_pooled_column(plan, plan.pooled_by)
    elif isinstance(plan.layout, Longitudinal) or plan.layout.rows_per_cluster <= 1:
        raise ValueError(
            "`looks_by` is 'people', which takes a share of every cluster, but here a cluster is one person. "
            "Look by 'clusters' for a share of the people, or by 'periods' for their first visits."
        )


def _check_time(plan: "Plan") -> None:
    if plan.follows_people or plan.periods.name == PERIOD:
        raise ValueError(
            f"`looks_by` is 'time', but this layout's time runs in {_period_noun(plan.periods)}s. Use "
            "`looks_by='periods'`."
        )
    for model in plan.models.values():
        if model.family.support != (0, np.inf) or not model.exposures:
            raise ValueError(
                f"`looks_by` is 'time', which takes a share of the exposure, but {model.outcome!r} is no "
                "count with a term such as `offset(log(person_time))`. Look by 'people' or 'clusters'."
            )
    _require_pooled_column(plan, "the exposure")


def _require_pooled_column(plan: "Plan", amount: str) -> None:
    if not plan.pooled_column:
        raise ValueError(
            f"With `looks_by={plan.looks_by!r}`, a look takes a share of {amount} in each row. That needs it "
            "to be a column of the layout, which every endpoint shares and which has no other part in "
            "`formula`: write `p(events, size)` or `offset(log(person_time))`."
        )


def _is_within(periods: pd.Index, count: int, population: Population) -> Array:
    """Which rows are in the first `count` periods."""
    return periods.get_indexer(pd.Index(population.frame[periods.name])) < count


def _check_early_periods(plan: "Plan", model: Model) -> None:
    population = plan.population()
    noun = _period_noun(plan.periods)
    for look, count in enumerate(plan.periods_at_looks[:-1]):
        early = model.among(population.where(_is_within(plan.periods, count, population)))
        where = f"Look {look + 1} of `looks`, after {noun} {count},"
        for own, final in zip(early.comparisons, model.comparisons, strict=True):
            if own.confounded and not final.confounded:
                raise ValueError(
                    f"{where} is too early: the data so far cannot estimate the {model.estimand} for "
                    f"{model.outcome!r}, so a decision would rest on the priors. Look after a later {noun}."
                )
        unseen = early.unseen_coefficients
        for name, prior in zip(model.coefficient_names, model.parameter_priors, strict=False):
            if name in unseen and prior.name in ("Flat", "HalfFlat"):
                raise ValueError(
                    f"{where} has no data on {name!r}, whose prior is flat, so it has no posterior. Give "
                    "that term a proper prior."
                )


def check_first_look(plan: "Plan", name: str, clusters: int) -> None:
    """Refuse a count at which a look by people would often find an arm without anyone."""
    timing = plan.columns.timing
    if plan.looks_by != "people" or timing is None or "people" not in timing.amounts:
        return
    people = clusters * timing.amounts["people"][0]
    if people < FEWEST_PEOPLE * len(plan.first.labels):
        raise ValueError(
            f"`{name}` is {clusters}, at which look 1 of `looks` has about {people:.2g} people in all, too "
            "few to estimate the effect. Look later, or raise it."
        )


def timing_of(plan: "Plan") -> Timing:
    """What a cluster has given by each look, on average."""
    # Sequences may differ in their rows, and at this count each has its due share.
    clusters = 2 * plan.layout.step if isinstance(plan.layout, MultiPeriod) else 2
    whole = plan.totals(clusters)
    lengths: tuple[float, ...] = ()
    if plan.looks_by == "periods":
        lengths = tuple(plan.periods_at_looks)
        totals = [plan.totals(clusters, partial(_is_within, plan.periods, n)) for n in plan.periods_at_looks]
    elif plan.layout.calendar:
        # These depend on the scenario, so a simulation measures them.
        lengths = plan.looks if plan.looks_by != "people" else ()
        totals = [whole | {"events": 0.0}] * len(plan.looks)
    elif plan.looks_by == "time":
        lengths = plan.looks
        totals = [whole | {"person-time": share * whole["person-time"]} for share in plan.looks]
    else:
        totals = [{noun: share * total for noun, total in whole.items()} for share in plan.looks]
    amounts = {noun: tuple(each[noun] / clusters for each in totals) for noun in totals[0]}
    ratios = tuple(name for name, model in plan.models.items() if model.is_ratio)
    return Timing(plan.looks_by, amounts, lengths, ratios)


def looks_in_words(plan: "Plan", clusters: int, units: str = "clusters") -> list[str]:
    """What each look has, to follow "after"."""
    if plan.looks_by == "periods":
        return [f"{_period_noun(plan.periods)} {count}" for count in plan.periods_at_looks]
    if plan.looks_by == "clusters":
        complete = " with all their periods" if isinstance(plan.layout, MultiPeriod) else ""
        return [f"{count} {units}{complete}" for count in plan.clusters_at_looks(clusters)]
    if plan.layout.calendar and plan.looks_by != "people":
        length = plan.layout.calendar.length
        words = [f"time {number(share * length)}" for share in plan.looks]
        for look, share in enumerate(plan.looks[:-1] if plan.looks_by == "events" else ()):
            known = clusters and plan.event_chance
            words[look] = (
                f"{plan.events_at_looks(clusters)[look]} events"
                if known
                else f"{percent(share)} of the expected events"
            )
        return words
    whole = "people" if plan.looks_by == "people" else "person-time"
    return [
        f"{'all' if share == 1 else f'{percent(share)} of'} the {whole} in each of the {units}"
        for share in plan.looks
    ]
