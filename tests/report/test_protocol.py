"""A protocol's text states the rule that was simulated, and says when a target is missed."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import clusterssd as ssd
from clusterssd._common import Names
from clusterssd.boundaries import Columns, Rule, digits
from clusterssd.report import protocol
from clusterssd.report.scenario_words import assumptions, in_words
from trials import exact_normal_engine, gaussian_trial, multilevel, normal, paper_scenario, paper_trial

EFFECT, NONE = (ssd.Scenario.from_means(control=0, difference=d, icc=0, sd=1) for d in (0.5, 0))


pytestmark = pytest.mark.usefixtures("light")


def find(size=2, **options):
    trial = gaussian_trial(engine=exact_normal_engine, layout=ssd.Parallel(size))
    options = {"c0": 56, "c1": 72, "reps": 600, "seed": 1, "progress": False} | options
    return ssd.find_clusters(trial, EFFECT, null=NONE, **options)


def test_it_states_the_design_and_its_confirmation():
    design = find(threshold=0.975)
    confirmation = design.confirm()
    half = design.clusters // 2
    text = " ".join(design.protocol(confirmation, units="wards"))
    assert f"{design.clusters} wards: {half} on treatment and {half} on control" in text
    assert "succeeds if the posterior probability of H1 is at least 0.975." in text
    assert f"The power is {design.power}," in text and "here or in a second simulation" in text
    assert f"expected sample size is {2 * design.clusters} people" in text
    assert f"The type I error is {design.type_i_error}, which" in text
    assert "seed 1." in text and "draft from 600" in text and "No target is missed" in text
    with pytest.raises(ValueError, match="this design's"):
        find(threshold=0.97).protocol(confirmation)


def test_it_says_when_a_target_is_missed():
    with pytest.warns(UserWarning, match="exceeds"):
        design = find(threshold=0.9, c0=30, c1=44)
    with pytest.warns(UserWarning, match="exceeds"):
        assert "MISSES A TARGET" in " ".join(design.protocol(design.confirm()))


@pytest.mark.parametrize(("rule", "success", "futility"), [("all", "and", "or"), ("any", "or", "and")])
def test_each_look_has_its_own_sentence(rule, success, futility):
    boundaries = ssd.Boundaries([None, {"a": 0.99}, 0.95], futility=[0.2, None, None])
    simulated = Rule.read(Columns((0.25, 0.5, 1), ("a", "b"), rule), boundaries)
    assert protocol.rule_text(simulated, ["10 wards", "20 wards", "40 wards"], Names("wards")).replace(
        "posterior probability of H1", "P"
    ) == (
        "After 10 wards, the trial stops for futility if the P is "
        f"below 0.2 for a {futility} 0.2 for b. "
        "After 20 wards, the trial stops for success if the P is at least 0.99 for a. "
        f"At the final analysis, the trial succeeds if the P is at least 0.95 for a {success} 0.95 for b."
    )


def test_it_names_every_prior_and_covariate():
    trial = paper_trial(
        average="model", layout=ssd.Parallel([4, 6], cluster_covariates={"x": stats.norm(1, 2)})
    )
    text = given(trial, paper_scenario(0.02))
    assert "for the intercept, normal with mean 0 and SD 100" in text and "mean 0 and SD 31.62" in text
    assert "uniform with lower limit 0 and upper limit 25" in text and "fitted normal" in text
    assert "from 4 and 6). For each of the wards, x is drawn from a normal distribution with mean 1" in text
    assert "The expected sample size is 40 people." in text


def given(trial, scenario):
    design = ssd.evaluate(trial, scenario, clusters=8, threshold=0.975, reps=4, seed=1, progress=False)
    return " ".join(design.report(units="wards").paragraphs + design.protocol(units="wards"))


def test_only_looks_by_clusters_leave_some_out():
    assert "has at most 8 wards" in given(gaussian_trial(looks=(0.5, 1)), EFFECT)
    text = given(gaussian_trial(looks=(0.5, 1), looks_by="people"), EFFECT)
    assert "has 8 wards" in text and "After 50% of the people in each of the wards" in text


def test_both_effects_are_stated_when_some_do_not_get_the_treatment():
    text = given(gaussian_trial(), replace(EFFECT, conduct=ssd.Conduct(dropout=0.25, adherence=0.8)))
    assert "is 80 people. The expected sample size after losses is 60 people" in text
    assert "if everyone got their own arm is 0.5" in text and "by intention to treat is 0.4" in text


@pytest.mark.parametrize(
    ("terms", "layout", "family", "inputs", "true", "false"),
    [
        (
            "",
            ssd.Longitudinal([0, 1, 2]),
            "gaussian",
            {"sd": 1},
            "people who are lost is 30%",
            " 0% are lost",
        ),
        (
            " + offset(log(years))",
            ssd.Parallel(1, covariates={"years": 50}),
            "poisson",
            {},
            "person-time that is lost is 30%",
            "people who",
        ),
    ],
)
def test_losses_are_of_what_a_row_holds(terms, layout, family, inputs, true, false):
    trial = multilevel(f"treated + (1 | c){terms}", layout, family)
    scenario = ssd.Scenario.from_means(control=1, ratio=2, cv=0.2, conduct=ssd.Conduct(dropout=0.3), **inputs)
    text = f"{trial} {in_words(assumptions(scenario.against(trial.plan), Names()))}"
    assert true in text and false not in text


def test_large_means_keep_the_digits_that_tell_them_apart():
    priors = gaussian_trial().priors | {"Intercept": normal(100, 100_000)}
    text = given(
        gaussian_trial(priors=priors), replace(EFFECT, control=100_000, difference=None, treated=100_030)
    )
    assert "control is 100,000" in text and "treatment is 100,030" in text


def found(search, trial, scenario):
    return search(trial, scenario, clusters=30, threshold=0.975, reps=200, seed=1, progress=False)


def test_a_found_effect_is_given_for_each_arm():
    trial = gaussian_trial(layout=ssd.Parallel(10, arms=["usual", "brief", "full"]))
    design = found(ssd.find_effect, trial, replace(EFFECT, difference={"brief": 0.1, "full": 0.4}))
    stated = re.search(r"of ([\d.]+) for brief and ([\d.]+) for full", design.report().headline)
    assert list(map(float, stated.groups())) == pytest.approx(list(design.effect.values()), rel=1e-3)


def test_a_moved_design_prior_is_stated_as_it_was_simulated():
    design = found(ssd.find_effect, gaussian_trial(), replace(EFFECT, difference=stats.norm(0.1, 0.02)))
    sd = float(re.search(r"SD ([\d.]+)", design.report().headline)[1])
    assert sd == pytest.approx(0.2 * design.effect, rel=0.05)


def test_an_equivalence_trial_tolerates_its_effect():
    trial = gaussian_trial(hypothesis=ssd.Hypothesis(lower=-0.6, upper=0.6))
    assert (
        "tolerates a difference in means of"
        in found(ssd.find_effect, trial, replace(EFFECT, difference=0.1)).report().headline
    )


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (ssd.Parallel(3, subclusters=4), "people in each of a cluster's 4 subclusters"),
        (ssd.Longitudinal([0, 1, 2]), "visits for each person"),
    ],
)
def test_a_found_size_is_in_the_layouts_own_words(layout, words):
    design = found(ssd.find_cluster_size, gaussian_trial(layout=layout), EFFECT)
    assert f"needs {design.cluster_size} {words}" in design.report().headline


@pytest.mark.parametrize(
    ("effect", "words"), [(0.5, "adjusted ICC is 0.1; the adjusted SD"), (0, "the ICC is")]
)
def test_an_sd_beside_a_covariate_is_called_adjusted(effect, words):
    trial = gaussian_trial(
        formula="y ~ treated + x + (1 | cluster)",
        priors=gaussian_trial().priors | {"x": normal(10)},
        layout=ssd.Parallel(5, covariates={"x": stats.norm()}),
    )
    scenario = ssd.Scenario.from_means(control=0, difference=1, icc=0.1, sd=1, others={"x": effect})
    assert words in in_words(assumptions(scenario.against(trial.plan), Names()))


def test_a_printed_threshold_is_never_below_the_simulated_one():
    for threshold in 1 - np.geomspace(1e-7, 0.4, 200):
        assert 0 <= float(digits(threshold)) - threshold + 1e-15 < 0.01 * (1 - threshold)
    assert [digits(x) for x in (0.97, 0.975, 0.979549)] == ["0.97", "0.975", "0.979549"]


def test_fine_rounding_keeps_the_thresholds_error_in_the_interval():
    unrounded = find()
    fine = find(decimals=6)
    fixed = find(threshold=fine.threshold)
    assert fine.interval == unrounded.interval and np.ptp(fine.interval) > np.ptp(fixed.interval)
