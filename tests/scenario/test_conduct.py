"""Losses and non-adherence, against the t test and the simulated data themselves."""

from dataclasses import replace

import numpy as np
import pytest

import clusterssd as ssd
from trials import WEDGE, datasets, gaussian, gaussian_trial, multilevel, near, run

TRIAL = gaussian_trial(layout=ssd.Parallel(20))


@pytest.mark.parametrize(
    ("conduct", "truth", "power"),
    [
        (ssd.Conduct(dropout=0.2), 0.3, 0.797),
        (ssd.Conduct(dropout=0.2, cluster_dropout=0.1), 0.3, 0.752),
        (ssd.Conduct(adherence=0.8, contamination=0.1), 0.21, 0.543),
    ],
    ids=repr,
)
def test_known_powers(conduct, truth, power):
    found = run(TRIAL, gaussian(0.3, 0.05, conduct=conduct), 40)
    assert found.table["truth"].iloc[0] == pytest.approx(truth)
    assert found.rate(0.975).value == near(power, 3000, 0.03)


def test_dilution_makes_a_non_inferiority_trials_error_worse():
    trial = replace(TRIAL, hypothesis=ssd.Hypothesis(lower=-0.3))
    harmful = gaussian(-0.3, 0.05, conduct=ssd.Conduct(adherence=0.8))
    # The effect by intention to treat is 0.06 inside the margin, which is 0.61 standard errors.
    assert run(trial, harmful, 40).rate(0.975).value == near(0.084, 3000)


def test_losses_by_arm_are_the_shares_given():
    conduct = ssd.Conduct(dropout={"treated": 0.3}, cluster_dropout={"control": 0.25})
    data = datasets(TRIAL, gaussian(0, 0.05, conduct=conduct), 40, 200)
    sizes = data.groupby(["treated", "dataset", "cluster"]).size()
    assert sizes[0].eq(20).all() and len(sizes[0]) / 4000 == near(0.75, 4000)
    assert len(sizes[1]) == 4000 and sizes[1].mean() / 20 == near(0.7, 80_000)


def test_a_member_of_a_cohort_who_leaves_does_not_return():
    trial = multilevel("treated + (1 | cluster)", ssd.MultiPeriod(WEDGE, 10, cohort=True))
    data = datasets(trial, gaussian(0, 0.05, conduct=ssd.Conduct(dropout=0.4)), 8, 100)
    visits = data.astype({"period": int}).groupby(["dataset", "cluster", "person"])["period"]
    assert visits.max().equals(visits.size().rename("period"))
    assert (visits.size() == 5).sum() / 8000 == near(0.6, 8000)


@pytest.mark.parametrize("family", ["bernoulli", "binomial"])
def test_the_true_estimand_is_that_of_the_arms_as_assigned(family):
    layout = ssd.Parallel(1, covariates={"n": 1 if family == "bernoulli" else 30})
    trial = multilevel("treated + (1 | cluster)", layout, family)
    conduct = ssd.Conduct(dropout=0.1, adherence=0.7, cluster_adherence=0.8, contamination=0.2)
    scenario = ssd.Scenario.from_means(control=0.1, treated=0.6, icc=0.1, icc_scale="latent", conduct=conduct)
    data = datasets(trial, scenario, 200, 500)
    risks = (data["y"] / data["n"]).groupby(data["treated"]).agg(["mean", "sem"])
    assert scenario.describe(trial)["value"]["estimand"] == pytest.approx(0.5 * (0.56 - 0.2))
    assert risks["mean"].diff()[1] == pytest.approx(0.18, abs=4 * np.hypot(*risks["sem"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssd.Conduct(dropout=15), "For 15%, write 0.15"),
        (lambda: ssd.Conduct(adherence=-0.1), "`adherence` must be at least 0"),
        (lambda: run(TRIAL, gaussian(0, 0, conduct=ssd.Conduct(dropout={"new": 0.1})), 8), "'new'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
