"""A layout in words: the name of its design, its allocation and its shape."""

import math
from fractions import Fraction
from functools import singledispatch
from string import ascii_uppercase

import numpy as np

from .._common import Names
from .._common.words import listed, number, percent, singular
from ..layouts import SUBCLUSTER, BuiltInLayout, Layout, Longitudinal, MultiPeriod, Parallel
from ..layouts.groups import ByArm, Groups, Sequences, Within
from ..trial import Model, Plan
from .variable_words import size_in_words, variable_in_words


def _over_periods(schedule: np.ndarray) -> str:
    observed = [row[np.isfinite(row)] for row in schedule]
    steps = np.concatenate(list(map(np.diff, observed)))
    switches = {np.argmax(row > 0) for row in schedule if np.nanmin(row) < np.nanmax(row)}
    if (steps < 0).any():
        return "crossover"
    if len(switches) > 1:
        return "stepped wedge"
    is_baseline = switches and not any(row[0] for row in observed) and not all(map(np.any, observed))
    return "baseline-controlled parallel" if is_baseline else "multi-period"


def _is_factorial(model: Model) -> bool:
    """Whether two comparisons each split the arms in half, and do so independently."""
    weights = np.array([each.weights for each in model.planned])
    halves = np.sign(weights[np.ptp(np.abs(weights), axis=1) == 0])
    return bool((halves @ halves.T == 0).any())


def design_name(layout: Layout, model: Model, names: Names) -> str:
    """With its article."""
    if isinstance(layout, MultiPeriod):
        return f"a {_over_periods(layout.schedule)} cluster-randomized trial"
    if isinstance(layout, Longitudinal):
        return "an individually randomized trial with repeated measurements"
    if not isinstance(layout, Parallel):
        return "a trial with clustered data"
    if isinstance(layout.groups, Within):
        if not layout.subclusters:
            return f"a trial randomized within {names.units}"
        return f"a {'matched-pair' if layout.subclusters == 2 else 'stratified'} cluster-randomized trial"
    if not any(term.name.startswith("1|") for term in model.formula.random):
        return "a partially nested trial"
    shape = "factorial" if _is_factorial(model) else "platform" if layout.opens else "parallel"
    is_alone = layout.rows_per_cluster == 1 and not (model.exposures or model.family.has_trials)
    return f"a {shape} {'individually ' if names.are_people or is_alone else 'cluster-'}randomized trial"


def allocation(groups: Groups | None, clusters: int, names: Names) -> str:
    """How a count is shared."""
    match groups:
        case ByArm(allocation=arms):
            counts = zip(arms.counts(clusters), arms.arms, strict=True)
            text = listed(f"{round(count, 1):g} on {names(arm)}" for count, arm in counts)
            return f"{text}, on average" if arms.coin else text
        case Sequences(step=sequences):
            if clusters % sequences:
                return f"{listed(groups.counts(clusters))} on the {sequences} sequences, in that order"
            return f"{clusters // sequences} on each of {sequences} sequences"
        case Within(subclusters=subclusters, parts=parts, share=share):
            kind = "pair" if subclusters == 2 else "stratum"
            start = f"each is one {kind}, and has" if subclusters else "each has"
            # The clusters may themselves be people, so what is in them is called their members.
            end = f"{'subclusters' if subclusters else 'members'} on {names('treated')}"
            if isinstance(parts, int) and (treated := round(parts * share, 9)).is_integer():
                return f"{start} {treated:.0f} of its {parts} {end}"
            return f"{start} {percent(share)} of its {end}, rounded up or down at random"
    return "as the authors' function allocates them"


def _randomization(plan: Plan, layout: BuiltInLayout, names: Names) -> list[str]:
    sentences = []
    if isinstance(layout.groups, ByArm):
        arms = layout.groups.allocation
        multiples = np.divide(arms.weights, min(arms.weights))
        scale = math.lcm(*(Fraction(each).limit_denominator(9).denominator for each in multiples))
        ratio = ":".join(map(number, scale * multiples))
        how = "each independently of the others" if arms.coin else "which is kept to throughout recruitment"
        sentences.append(f"The {names.units} are allocated in the ratio {ratio}, {how}.")
        sentences += [
            f"The arm on {names(arm)} opens after {percent(start)} of the planned count."
            for arm, start in arms.late.items()
        ]
    if not (restriction := layout.restriction):
        return sentences
    if restriction.stratify:
        sentences.append(f"The randomization is stratified by {listed(map(names, restriction.stratify))}.")
    if restriction.balance:
        sentences.append(
            "The randomization is constrained: the allocation is drawn from the tenth of candidates in "
            f"which the {restriction.noun}s are most alike in {listed(map(names, restriction.balance))}, by "
            "the sum of squared, standardized differences between their means."
        )
    adjusted = set.intersection(*(model.outline.columns for model in plan.models.values()))
    if omitted := sorted({*restriction.stratify, *restriction.balance} - adjusted):
        sentences.append(
            f"The analysis does not adjust for {listed(map(names, omitted), 'or')}, so it is conservative "
            "if that predicts the outcome."
        )
    return sentences


@singledispatch
def _shape(layout: BuiltInLayout, rows: str, names: Names) -> list[str]:
    """`rows` is the word for the rows of its data."""
    raise NotImplementedError


@_shape.register
def _(layout: Parallel, rows: str, names: Names) -> list[str]:
    size = size_in_words(layout.cluster_size)
    sentences = [] if size == "1" else [f"For each of the {names.units}, the number of {rows} is {size}."]
    if layout.subclusters:
        sentences = [f"The number of {rows} in {names.each(SUBCLUSTER)} is {size}."]
        sentences.append(f"Each of the {names.units} has {layout.subclusters} of these.")
    if calendar := layout.calendar:
        entry = f"evenly over {names.duration(number(layout.accrual))}" if layout.accrual else "together"
        length = names.duration(number(calendar.length))
        sentences.append(f"People enter {entry}, and the trial ends {length} after it begins.")
    return sentences


@_shape.register
def _(layout: Longitudinal, rows: str, names: Names) -> list[str]:
    times = listed(map(number, layout.times))
    when = names.duration(times) if names.time_unit else f"times {times}"
    lost = f"; {percent(layout.dropout)} are lost by the last visit" if layout.dropout else ""
    return [f"Each person is measured at {when}{lost}."]


@_shape.register
def _(layout: MultiPeriod, rows: str, names: Names) -> list[str]:
    arms = layout.arms or ("control", "treated")
    letters = [
        ["–" if np.isnan(arm) else ascii_uppercase[int(arm)] for arm in row] for row in layout.schedule
    ]
    sequences = listed(map("".join, letters))
    key = [
        f"{letter} for a period on {names(arm)}" for letter, arm in zip(ascii_uppercase, arms, strict=False)
    ]
    if "–" in sequences:
        key.append("a dash for one that is not observed")
    count = f"the number of {rows} in a period"
    people = "Each period has new people."
    if layout.cohort:
        count = "the number of people in the cohort"
        people = "The cohort is closed: the same people are measured in every period."
    if layout.churn:
        people = f"The cohort is open: a random {percent(layout.churn)} are replaced after each period."
    return [
        f"With {listed(key)}, the sequences are {sequences}.",
        f"In each of the {names.units}, {count} is {size_in_words(layout.cluster_size)}.",
        people,
    ]


def sentences(plan: Plan, names: Names, rows: str) -> list[str]:
    """All but the `allocation`. `rows` is the word for the rows of its data."""
    layout = plan.layout
    if not isinstance(layout, BuiltInLayout):
        return []
    found = _randomization(plan, layout, names) + _shape(layout, rows, names)
    if layout.roster:
        found.append(f"The {names.units} come from a list of {len(layout.roster)}, and none is used twice.")
    row = "visit" if isinstance(layout, Longitudinal) else singular(rows)
    for level, given in ((row, layout.covariates), (f"of the {names.units}", layout.cluster_covariates)):
        for name, value in (given or {}).items():
            found.append(f"For each {level}, {names(name)} is {variable_in_words(value)}.")
    return found


def size_words(layout: Layout) -> tuple[str, str]:
    """What its `size` is called, and a phrase with a place for its value."""
    match layout:
        case Longitudinal():
            return "number of visits", "{} visits for each person"
        case MultiPeriod(cohort=True):
            return "cohort size", "{} people in each cluster's cohort"
        case MultiPeriod():
            return "cluster-period size", "{} new people in each period of a cluster"
        case Parallel(subclusters=count) if count:
            return "subcluster size", f"{{}} people in each of a cluster's {count} subclusters"
    return "cluster size", "a cluster size of {}"
