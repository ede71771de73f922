"""Generated data have what was asked for, by estimates that use no model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import clusterssd as ssd
from clusterssd.scenario.generate import Source
from trials import effect, exact_normal_engine, gaussian_trial, normal, paper_scenario, paper_trial


def trial(family, layout, formula="y ~ treated + (1 | cluster)", **changes):
    return gaussian_trial(
        formula=formula, family=family, layout=layout, priors={}, engine=exact_normal_engine, **changes
    )


def datasets(trial, scenario, clusters=3000, count=20):
    source = Source(trial.plan, scenario, clusters, 1, "")
    return [next(source.chunks(r, r + 1)).batch.people("cluster") for r in range(count)]


def assert_means(values, expected):
    """Each column's mean over independent data sets is within 4.5 standard errors."""
    values = np.array(values, dtype=float).reshape(len(values), -1)
    assert np.all(np.abs(values.mean(axis=0) - expected) <= 4.5 * stats.sem(values) + 1e-12)


def summary(data):
    """The arms' means, and in the control arm the covariance within a cluster and the variance."""
    control = data[data["treated"] == 0]["y"].to_numpy().reshape(-1, 4)
    covariance = np.cov(control.T)
    means = data.groupby("treated")["y"].mean()
    return means[0], means[1], covariance[np.triu_indices(4, 1)].mean(), covariance.diagonal().mean()


@pytest.mark.parametrize(
    ("family", "arguments", "expected"),
    [
        (
            "bernoulli",
            {"control": 0.1, "treated": 0.2, "icc": 0.1, "icc_scale": "outcome"},
            (0.1, 0.2, 0.009, 0.09),
        ),
        ("bernoulli", {"control": 0.2, "odds_ratio": 4, "cv": 0.5}, (0.2, 0.5, 0.01, 0.16)),
        ("gaussian", {"control": 5, "difference": -1, "icc": 0.2, "sd": 3}, (5, 4, 1.8, 9)),
        ("gaussian", {"control": 5, "ratio": 1.2, "cv": 0.3, "sd": 3}, (5, 6, 2.25, 9)),
        ("poisson", {"control": 2, "ratio": 0.7, "cv": 0.5}, (2, 1.4, 1, 3)),
        (
            "negativebinomial",
            {"control": 2, "ratio": 0.7, "cv": 0.5, "others": {"alpha": 2.5}},
            (2, 1.4, 1, 5),
        ),
    ],
)
def test_means_and_clustering(family, arguments, expected):
    scenario = ssd.Scenario.from_means(**arguments)
    own = trial(family, ssd.Parallel(4))
    assert_means([summary(data) for data in datasets(own, scenario)], expected)
    described = scenario.describe(own)["value"][["control mean", "treated mean", "control ICC"]]
    assert described.tolist() == pytest.approx([*expected[:2], expected[2] / expected[3]], rel=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_rows_and_other_links(link):
    own = trial(
        "binomial", ssd.Parallel(4, covariates={"n": 10}), "p(y, n) ~ treated + (1 | cluster)", link=link
    )
    scenario = ssd.Scenario.from_means(control=0.3, difference=0.1, icc=0.1, icc_scale="outcome")
    assert_means([summary(data) for data in datasets(own, scenario)], (3, 4, 2.1, 2.1 * 1.9))


def test_means_are_marginal_over_covariates_and_per_unit_of_exposure():
    layout = ssd.Parallel(
        4,
        covariates={"x": stats.norm(1, 1), "years": [1, 5]},
        cluster_covariates={"site": {"a": 0.7, "b": 0.3}},
    )
    own = trial("poisson", layout, "y ~ treated + x + site + offset(log(years)) + (1 | cluster)")
    scenario = ssd.Scenario.from_means(control=0.5, treated=0.3, cv=0.4, others={"x": 0.5, "site": 1})
    assert_means(
        [(d["y"] / d["years"]).groupby(d["treated"]).mean() for d in datasets(own, scenario)], (0.5, 0.3)
    )


@pytest.mark.parametrize(
    ("icc", "treated", "expected"), [(0.05, 0.06, (-3.9746, 1.1477)), (0.25, 0.05, (-4.4041, 0.9937))]
)
def test_the_papers_coefficients(icc, treated, expected):
    described = paper_scenario(treated, icc).describe(paper_trial())["value"]
    assert described[["Intercept", "treated"]].tolist() == pytest.approx(expected, abs=2e-4)
    assert described["1|cluster_sigma"] == pytest.approx(np.sqrt(icc / (1 - icc) * np.pi**2 / 3))


def test_the_true_estimand_with_a_random_slope():
    formula = "y ~ treated * time + (time | cluster)"
    own = trial(
        "bernoulli",
        ssd.Longitudinal([0, 1, 3]),
        formula,
        hypothesis=ssd.Hypothesis(lower=1),
        estimand=ssd.Marginal("ratio", at={"time": 3}),
    )
    values = {
        "Intercept": -1,
        "treated": 0,
        "time": 0.1,
        "time:treated": 0.3,
        "1|cluster_sigma": 1,
        "time|cluster_sigma": 0.5,
    }
    control, treated = (
        integrate.quad(lambda x, eta=eta: special.expit(eta + np.sqrt(3.25) * x) * stats.norm.pdf(x), -9, 9)[
            0
        ]
        for eta in (-0.7, 0.2)
    )
    assert ssd.Scenario(values).describe(own)["value"]["estimand"] == pytest.approx(
        treated / control, rel=1e-6
    )
    last_visits = [
        d[d["time"] == 3].groupby("treated")["y"].mean() for d in datasets(own, ssd.Scenario(values))
    ]
    assert_means(last_visits, (control, treated))


NORMAL = ssd.Scenario.from_means(control=0, difference=1, icc=0.1, sd=1)


def test_dropout_is_the_share_lost_by_the_last_visit():
    found = datasets(trial("gaussian", ssd.Longitudinal([0, 1, 2], dropout=0.36)), NORMAL)
    assert_means([data.groupby("time").size() / 3000 for data in found], (1, 0.8, 0.64))


def test_allocation_holds_at_every_look_and_sizes_follow_their_distribution():
    own = trial("gaussian", ssd.Parallel(stats.poisson(2), allocation=2 / 3), looks=(1 / 3, 2 / 3, 1))
    found = datasets(own, NORMAL, 90)
    arms = found[0].groupby("cluster")["treated"].first()
    assert [arms[:count].sum() for count in (30, 60, 90)] == [20, 40, 60]
    assert_means([len(data) / 90 for data in found], 2 / (1 - np.exp(-2)))


def test_a_layout_function_is_balanced_at_every_look():
    def controls_first(clusters, rng):
        return pd.DataFrame({"cluster": range(clusters), "treated": np.repeat([0, 1], clusters // 2)})

    data = datasets(trial("gaussian", controls_first, looks=(0.5, 1)), NORMAL, 20, 1)[0]
    assert data[data["cluster"] <= 10]["treated"].sum() == 5 and data["treated"].sum() == 10


def test_sequences_and_periods():
    own = trial(
        "gaussian", ssd.MultiPeriod([[0, 1, 1], [0, 0, 1]], 2), "y ~ treated + period + (1 | cluster)"
    )
    scenario = ssd.Scenario.from_means(control=1, difference=2, icc=0.1, sd=1, others={"period": [10, 20]})
    cells = [
        d.groupby([d["cluster"] % 2, "period"], observed=True)["y"].mean()
        for d in datasets(own, scenario, 400)
    ]
    assert_means(cells, (1, 11, 23, 1, 13, 23))


def test_joint_scenarios_correlate_the_cluster_effects():
    first = trial("gaussian", ssd.Parallel(2))
    joint = ssd.JointTrial({"a": first, "b": replace(first, formula="z ~ treated + (1 | cluster)")})
    half = ssd.Scenario.from_means(control=0, difference=0, icc=0.5, sd=1)
    scenario = ssd.Scenario.joint({"b": half, "a": half}, correlation=-0.6)
    assert_means([data["y"].corr(data["z"]) for data in datasets(joint, scenario)], -0.3)


def test_a_design_prior_sets_each_repetitions_truth():
    scenario = ssd.Scenario.from_means(
        control=stats.uniform(0.2, 0.2),
        difference=stats.norm(0.1, 0.03),
        icc=stats.beta(2, 30),
        icc_scale="outcome",
    )
    priors = {"Intercept": normal(5), "treated": normal(5), "1|cluster": effect(1)}
    table = ssd.simulate(
        paper_trial(priors=priors, layout=ssd.Parallel(10)), scenario, 300, reps=500, seed=1
    ).table
    assert stats.kstest(table["truth"], stats.norm(0.1, 0.03).cdf).pvalue > 1e-4
    assert stats.kstest((table["mean"] - table["truth"]) / table["sd"], "norm").pvalue > 1e-4


def test_counts_and_scenarios_have_independent_streams():
    def first_arms(scenario, clusters):
        return datasets(paper_trial(), scenario, clusters, 1)[0].groupby("cluster")["treated"].first()[:1000]

    base = first_arms(paper_scenario(0.02), 1000)
    assert base.equals(first_arms(paper_scenario(0.02), 1000))
    for other in (first_arms(paper_scenario(0.03), 1000), first_arms(paper_scenario(0.02), 1001)):
        assert abs(base.corr(other)) < 4 / np.sqrt(1000)


@pytest.mark.filterwarnings("ignore:The truth lies far")
def test_an_overflowing_rate_is_a_counted_failure():
    priors = {"Intercept": normal(5), "treated": normal(5), "1|cluster": effect(1)}
    own = gaussian_trial(family="poisson", priors=priors, estimand=ssd.Coefficient("treated"))
    with pytest.raises(RuntimeError, match="repetition 0.*overflowed"):
        ssd.simulate(
            own, ssd.Scenario({"Intercept": 50, "treated": 1, "1|cluster_sigma": 1}), 10, reps=5, seed=1
        )
