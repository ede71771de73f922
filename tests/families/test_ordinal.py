"""Ordinal outcomes, against their shares, a known power, and the binary model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import clusterssd as ssd
from trials import WEDGE, datasets, multilevel, near, normal, prior, run

SHARES = [0.2, 0.5, 0.2, 0.1]
WORKS = ssd.Scenario.from_categories(control=SHARES, odds_ratio=2, icc=0.1)


def trial(terms="treated + (1 | cluster)", layout=ssd.Parallel(10), **changes):  # noqa: B008
    return multilevel(terms, layout, "cumulative", **{"estimand": ssd.Coefficient("treated")} | changes)


DATA = datasets(trial(), WORKS, 16, 1)


def test_the_known_power():
    values = {"threshold": [-1.386, 0.847, 2.197], "treated": -np.log(2), "1|cluster_sigma": 0.605}
    found = run(trial(hypothesis=ssd.Hypothesis(upper=0)), ssd.Scenario(values), 48, 1500)
    assert found.rate(0.975).value == near(0.8, 1500, 0.03)


def test_the_control_has_its_shares_and_the_truth_is_the_mean_category():
    layout = ssd.MultiPeriod(WEDGE, 1, covariates={"x": stats.norm()})
    model = trial("treated + x + (1 | cluster) + (1 | cluster:period)", layout, estimand=ssd.Marginal())
    scenario = replace(WORKS, icc=0.3, cac=0.5, others={"x": 1.0})
    data = datasets(model, scenario, 40, 500).query("period == 3")
    control = data.query("treated == 0")["y"]
    assert control.value_counts(normalize=True).sort_index().tolist() == [
        near(x, len(control)) for x in SHARES
    ]
    described = scenario.describe(model)["value"]
    difference = data.query("treated == 1")["y"].mean() - control.mean()
    assert described["estimand"] == pytest.approx(
        difference, abs=4 * np.sqrt(2 * control.var() / len(control))
    )
    assert described["control latent ICC"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    "estimand", [ssd.Coefficient("treated"), ssd.Marginal(), ssd.Marginal(average="model")], ids=str
)
def test_a_large_trial_finds_the_diluted_truth(estimand):
    scenario = replace(WORKS, conduct=ssd.Conduct(adherence=0.8, contamination=0.1))
    table = run(trial(estimand=estimand), scenario, 400, 40).table
    assert table["mean"].mean() == pytest.approx(
        table["truth"].iloc[0], abs=4 * table["sd"].mean() / np.sqrt(40)
    )


def test_two_categories_are_a_binary_outcome():
    two = trial(priors=trial().priors | {"threshold": prior("Normal", mu=[0], sigma=10)})
    binary = multilevel("treated + (1 | cluster)", ssd.Parallel(10), "bernoulli", estimand=two.estimand)
    ours = ssd.analyze(two, DATA.assign(y=1 + (DATA["y"] > 2)), seed=1)
    theirs = ssd.analyze(binary, DATA.assign(y=DATA["y"] > 2), seed=2)
    assert special.ndtri(ours.probability) == pytest.approx(
        special.ndtri(theirs.probability), abs=4 * 0.015 * 2**0.5
    )
    assert ours.parameters["mean"].iloc[0] == pytest.approx(-theirs.parameters["mean"].iloc[0], abs=0.03)


@pytest.mark.parametrize(
    "shares", [[0.002, 0.5, 0.496, 0.002], [0.5, 0.002, 0.002, 0.496], [0.6, 0.396, 0.002, 0.002]]
)
def test_empty_categories_fit(shares):
    assert run(trial(), replace(WORKS, control=shares), 8, 60).logits.failed == 0


def test_ordered_text_is_read_in_its_order():
    words = pd.Categorical.from_codes(DATA["y"] - 1, ["none", "mild", "bad", "awful"], ordered=True)
    assert (
        ssd.analyze(trial(), DATA.assign(y=words), seed=1).logit == ssd.analyze(trial(), DATA, seed=1).logit
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(WORKS, control=[0.2, 0.5, 0.2]), "must sum to 1"),
        (lambda: replace(WORKS, control=[20, 50, 30]), "percentages"),
        (lambda: replace(WORKS, control=[0.5, 0, 0.5]), "each above 0"),
        (lambda: run(trial(), replace(WORKS, control=[0.5, 0.5]), 9), "has 2 categories"),
        (
            lambda: run(
                trial(), ssd.Scenario({"threshold": [1, 0, 2], "treated": 0, "1|cluster_sigma": 1}), 9
            ),
            "increase",
        ),
        (lambda: ssd.analyze(trial(), DATA.assign(y=DATA["y"].map(" abcd".__getitem__))), "without an order"),
        (lambda: ssd.analyze(trial(), DATA.assign(y=DATA["y"] - 1)), "categories are 1 to 4"),
        (lambda: trial(priors=trial().priors | {"threshold": normal(5)}), "a mean for each cut point"),
        (lambda: trial(estimand=ssd.Marginal("ratio")), "mean category"),
        (
            lambda: replace(trial(), formula="y ~ 0 + treated + (1 | cluster)"),
            "takes the place of the intercept",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
