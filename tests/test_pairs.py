"""Each way to run a trial, with each layout and family: it works, or is refused with the reason."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import clusterssd as ssd
from trials import WEDGE, datasets, multilevel

SITES = ssd.Roster(pd.DataFrame({"beds": [4, 6, 9, 5] * 4, "area": ["n"] * 8 + ["s"] * 8}), size="beds")
BINARY = {"control": 0.3, "treated": 0.6, "icc": 0.05, "icc_scale": "latent"}
GAUSSIAN = ssd.Scenario.from_means(control=0, difference=0.8, icc=0.05, sd=1)
ORDINAL = ssd.Scenario.from_categories(control=[0.2, 0.5, 0.2, 0.1], odds_ratio=4, icc=0.05)
SURVIVAL = ssd.Scenario.from_survival(control={1: 0.5}, hazard_ratio=2.2, frailty_sd=0.2)
HAZARD = {"estimand": ssd.Marginal("ratio"), "hypothesis": ssd.Hypothesis(lower=1), "pieces": [0.5]}
#: The family, further terms, the layout, the scenario and the trial's options.
BASES = {
    "gaussian": ("gaussian", "", ssd.Parallel([4, 8]), GAUSSIAN, {}),
    "binary": ("bernoulli", "", ssd.Parallel(8), ssd.Scenario.from_means(**BINARY), {}),
    "binomial": (
        "binomial",
        "",
        ssd.Parallel(1, covariates={"n": 12}),
        ssd.Scenario.from_means(**BINARY),
        {},
    ),
    "counts": (
        "poisson",
        " + offset(log(years))",
        ssd.Parallel(1, covariates={"years": 20}),
        ssd.Scenario.from_means(control=0.5, ratio=2, cv=0.2),
        {},
    ),
    "ordinal": ("cumulative", "", ssd.Parallel(8), ORDINAL, {}),
    "survival": ("hazard", " + piece", ssd.Parallel(8, follow_up=1, accrual=1), SURVIVAL, HAZARD),
    "wedge": ("gaussian", "", ssd.MultiPeriod(WEDGE, 4), GAUSSIAN, {}),
    "ordinal wedge": ("cumulative", "", ssd.MultiPeriod(WEDGE, 4), ORDINAL, {}),
    "cohort": ("gaussian", "", ssd.MultiPeriod(WEDGE, 4, cohort=True, churn=0.3), GAUSSIAN, {}),
    "visits": ("gaussian", "", ssd.Longitudinal([0, 1, 2, 3, 4]), GAUSSIAN, {}),
}
THREE = ["old", "low", "high"]
POOLED = {"pooled": {"low": 0.5, "high": 0.5, "old": -1}, "high": {"high": 1, "old": -1}}
POOLED |= {"dose": {"high": 1, "low": -1}}
#: Changes to the layout, to the trial and to the scenario.
FEATURES = {
    "conduct": ({}, {}, {"conduct": ssd.Conduct(0.1, 0.1, 0.9, 0.9, 0.05)}),
    "roster": ({"cluster_size": SITES, "stratify": "area", "balance": "beds"}, {}, {}),
    "by people": ({}, {"looks": (0.5, 1), "looks_by": "people"}, {"conduct": ssd.Conduct(0.1)}),
    "by periods": ({}, {"looks": (3, 5), "looks_by": "periods"}, {}),
    "by time": ({}, {"looks": (0.6, 1), "looks_by": "time"}, {}),
    "by events": ({}, {"looks": (0.5, 1), "looks_by": "events"}, {}),
    "comparisons": ({"arms": THREE}, {"comparisons": POOLED}, {}),
    "arms that stop": ({"arms": THREE}, {"looks": (0.5, 1), "looks_by": "people"}, {}),
    "per person": ({}, {"estimand": ssd.Marginal(per="person")}, {}),
}
OVER_PERIODS = ("wedge", "ordinal wedge", "cohort", "visits")
REFUSED = {
    **{(base, "by events"): "must be 'hazard'" for base in BASES if base != "survival"},
    **{(base, "by periods"): "no periods or visits" for base in BASES if base not in OVER_PERIODS},
    **{(base, "by time"): "is no count" for base in ("gaussian", "binary", "binomial", "ordinal")},
    **{(base, "by time"): "runs in" for base in OVER_PERIODS},
    **{(base, feature): "'arms'" for base in OVER_PERIODS for feature in ("comparisons", "arms that stop")},
    ("visits", "by people"): "a cluster is one person",
    ("visits", "roster"): "'cluster_size'",
    ("survival", "per person"): "by when the risks",
}
OPTIONS = {"threshold": 0.975, "reps": 16, "seed": 1, "progress": False}


pytestmark = pytest.mark.usefixtures("light")


def build(base, feature):
    family, terms, layout, scenario, options = BASES[base]
    in_layout, in_trial, in_scenario = FEATURES[feature]
    trial = multilevel(
        f"treated{terms} + (1 | cluster)", replace(layout, **in_layout), family, **options | in_trial
    )
    return trial, replace(scenario, **in_scenario)


def counted(data, trial, noun):
    """In each data set."""
    if noun == "units":
        return data.groupby("dataset")["years"].sum()
    if noun == "people" and trial.plan.layout.follows_people:
        return (
            data.drop_duplicates([name for name in ("dataset", "cluster", "person") if name in data])
            .groupby("dataset")
            .size()
        )
    return data.groupby("dataset")["n"].sum() if "n" in data else data.groupby("dataset").size()


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("base", BASES)
def test_a_pair_works_or_says_why_not(base, feature):
    if reason := REFUSED.get((base, feature)):
        with pytest.raises((ValueError, TypeError), match=reason):
            build(base, feature)
        return
    trial, scenario = build(base, feature)
    design = ssd.evaluate(trial, scenario, clusters=16, **OPTIONS)
    assert design.power.failed == 0 and design.power > 0
    assert design.compare()["coverage"].min() > 0.5

    # The numbers in the protocol are those of the data sets that were simulated.
    text = design.protocol()[0]
    stated = text.split("After the losses," if scenario.conduct.loses else "expected to recruit")[-1]
    amounts = re.findall(r"([\d,.]+) (people|measurements|units)", stated)
    assert amounts
    if not trial.layout.named_arms or not trial.looks:
        data = datasets(trial, scenario, 16, 100)
        for total, noun in amounts:
            each = counted(data, trial, noun)
            assert float(total.replace(",", "")) == pytest.approx(each.mean(), abs=0.5 + 4 * each.sem())


@pytest.mark.parametrize(
    ("base", "feature", "search"),
    [
        ("gaussian", "by people", "find_cluster_size"),
        ("gaussian", "comparisons", "find_effect"),
        ("gaussian", "roster", "find_effect"),
        ("wedge", "by periods", "find_clusters"),
        ("counts", "by time", "find_clusters"),
        ("ordinal", "conduct", "find_effect"),
        ("ordinal", "per person", "find_cluster_size"),
        ("survival", "by events", "find_clusters"),
        ("survival", "conduct", "find_effect"),
        ("survival", "by time", "find_cluster_size"),
    ],
)
@pytest.mark.filterwarnings("ignore:The size is ill-determined", "ignore:The interval .* is unbounded")
def test_searches_surfaces_and_reports_take_them(base, feature, search):
    trial, scenario = build(base, feature)
    count = {} if search == "find_clusters" else {"clusters": 16}
    design = getattr(ssd, search)(trial, scenario, **count, **OPTIONS | {"reps": 100})
    assert design.power.interval[1] >= 0.8
    table = design.explore(dropout=[0, 0.8]).table
    assert np.diff(table["power"]) < 0
    report = design.report()
    assert str(design.clusters) in report.headline and "`" not in " ".join(report.paragraphs)
    assert ("looks" in report.tables) == bool(trial.looks)
