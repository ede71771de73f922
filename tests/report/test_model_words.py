"""What a report says of a model is what Bambi would fit, and what its priors imply."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import clusterssd as ssd
from clusterssd._common import Names, words
from clusterssd.posterior import prior_draws, prior_shares
from clusterssd.report import model_words
from clusterssd.report.variable_words import variable_in_words
from clusterssd.scenario import Source
from trials import WEDGE, effect, gaussian, gaussian_trial, multilevel, normal, paper_trial, prior


def with_priors(trial, **priors):
    return trial(priors=trial().priors | priors).plan.first


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (100_030, "100,030"),
        (100_000.25, "100,000.25"),
        (0.1 + 0.2, "0.3"),
        (1000**0.5, "31.62"),
        (1e6 / 3, "333,333"),
        (0.00005, "0.00005"),
        (0.58415019, "0.5842"),
        (-0.0, "0"),
    ],
)
def test_a_number_keeps_the_digits_that_were_typed(value, text):
    assert words.number(value) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (stats.gamma(4, scale=3), "a gamma distribution with mean 12 and SD 6"),
        (stats.uniform(2, 3), "a uniform distribution between 2 and 5"),
        (stats.randint(2, 6), "the whole numbers from 2 to 5"),
        (stats.cauchy(1, 2), "a Cauchy distribution with median 1 and quartiles -1 and 3"),
        (stats.rv_discrete(values=([0, 4], [0.5, 0.5]))(), "a distribution with mean 2 and SD 2"),
        (dict.fromkeys("ABC", 1 / 3), "A, B or C, with equal chances"),
        (dict.fromkeys(range(20), 0.05), "one of 20 categories, with equal chances"),
        ({"f": 0.7, "m": 0.3}, "f (70%) or m (30%)"),
        ((1, 3) * 7, "14 values between 1 and 3, with mean 2 and SD 1"),
    ],
)
def test_a_distribution_in_plain_words(value, text):
    assert text in variable_in_words(value)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (normal(10, 100_030), "normal with mean 100,030 and SD 10"),
        (prior("Normal", sigma=2), "normal with mean 0 and SD 2"),
        (prior("Normal", mu=0, tau=4), "normal with mean 0 and precision 4"),
        (prior("Cauchy", alpha=1, beta=2), "Cauchy with location 1 and scale 2"),
        (prior("Gamma", alpha=1, beta=2), "gamma with shape 1 and rate 2"),
        (
            prior("NormalMixture", w=[0.8, 0.2], mu=[1, 0], sigma=[0.1, 2]),
            "a mixture of 80% normal with mean 1 and SD 0.1 plus 20% normal with mean 0 and SD 2",
        ),
    ],
)
def test_a_prior_in_plain_words(given, text):
    assert f"for the coefficient of treated, {text};" in model_words.model_text(
        with_priors(gaussian_trial, treated=given), Names()
    )


@pytest.mark.bambi
@pytest.mark.parametrize(
    ("terms", "parts"),
    [
        (
            "site",
            ["site has the levels a, b and c, in that order", "are Intercept, site[b], site[c] and treated."],
        ),
        (
            "C(site, Treatment('b'))",
            ["Intercept, C(site, Treatment('b'))[a], C(site, Treatment('b'))[c] and t"],
        ),
        ("C(site, Sum)", ["are Intercept, C(site, Sum)[a], C(site, Sum)[b] and treated."]),
        ("0 + site", ["are site[a], site[b], site[c] and treated."]),
        ("C(dose)", ["dose has the levels 1.0 and 5.0", "are Intercept, C(dose)[5.0] and treated."]),
        ("dose", ["are Intercept, dose and treated."]),
    ],
)
def test_each_category_has_its_reference(terms, parts):
    layout = ssd.Parallel(4, covariates={"site": ["b", "c", "a"], "dose": [1, 5]})
    text = model_words.computation_text(
        multilevel(f"{terms} + treated + (1 | c)", layout).plan.first, Names()
    )
    assert all(part in text for part in parts)


@pytest.mark.bambi
def test_a_reference_is_not_taken_for_a_sum_by_its_name():
    layout = ssd.Parallel(4, covariates={"season": ["Spring", "Summer"]})
    trial = multilevel("C(season, Treatment('Summer')) + treated + (1 | c)", layout)
    text = model_words.computation_text(trial.plan.first, Names())
    assert "are Intercept, C(season, Treatment('Summer'))[Spring] and treated." in text


def test_arms_and_periods_are_categories_in_the_layouts_order():
    arms = multilevel("arm + (1 | c)", ssd.Parallel(4, arms=["usual", "brief"]), treatment="arm")
    text = model_words.computation_text(arms.plan.first, Names())
    assert "levels usual and brief, in that order" in text and "are Intercept and arm[brief]." in text
    wedge = multilevel("treated + period + (1 | c)", ssd.MultiPeriod(WEDGE, 4))
    text = model_words.computation_text(wedge.plan.first, Names())
    assert "period has the levels 1, 2, 3, 4 and 5, in that order" in text and "treated, period[2]," in text


def test_a_differences_prior_is_its_coefficients():
    model = with_priors(gaussian_trial, treated=normal(0.5, 0.5), Intercept=prior("Flat"))
    assert model_words.implied_prior_text(model, Names()).endswith(
        "a median of about 0.5 and a 95% range from -0.48 to 1.48, and give H1 a probability of 0.84."
    )


def test_a_risk_differences_prior_against_brute_force():
    mixture = prior("NormalMixture", w=[0.7, 0.3], mu=[-2, 0], sigma=[0.3, 2])
    model = with_priors(paper_trial, Intercept=mixture, treated=normal(1, 0.3), **{"1|cluster": effect(1)})
    rng = np.random.default_rng(1)
    count = 40_000
    intercept = np.where(rng.random(count) < 0.7, rng.normal(-2, 0.3, count), rng.normal(0, 2, count))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    control = intercept[:, None] + np.abs(rng.normal(size=(count, 1))) * nodes
    gains = special.expit(control + rng.normal(0.3, 1, (count, 1))) - special.expit(control)
    assert stats.ks_2samp(prior_draws(model)[:, 0], gains @ weights / weights.sum()).pvalue > 0.001


def test_the_cut_points_prior_is_restricted_to_their_order_and_not_sorted():
    cuts = prior("Normal", mu=[1, 0, 0.5], sigma=[0.3, 3, 1])
    trial = multilevel(
        "treated + (1 | c)", ssd.Parallel(4), "cumulative", estimand=ssd.Coefficient("threshold[2]")
    )
    model = replace(trial, priors=trial.priors | {"threshold": cuts}).plan.first
    free = np.random.default_rng(1).normal([1, 0, 0.5], [0.3, 3, 1], (100_000, 3))
    accepted = free[(np.diff(free) > 0).all(axis=1), 1]
    assert stats.ks_2samp(prior_draws(model)[:, 0], accepted).pvalue > 0.001
    assert stats.ks_2samp(np.sort(free)[:, 1], accepted).pvalue < 1e-9


def test_a_vague_symmetric_prior_has_no_median_effect_and_no_absurd_ratios():
    counts = multilevel(
        "treated + (1 | c)",
        ssd.Parallel(4),
        "poisson",
        estimand=ssd.Marginal("ratio"),
        hypothesis=ssd.Hypothesis(lower=1),
    )
    text = model_words.implied_prior_text(counts.plan.first, Names())
    assert "a median of about 1 and a 95% range from under 0.001 to over 1,000" in text


def test_risks_that_round_to_one_keep_the_effects_sign():
    priors = paper_trial().priors | {"treated": normal(1, 1), "1|cluster": effect(1)}
    model = paper_trial(priors=priors, hypothesis=ssd.Hypothesis(lower=0)).plan.first
    text = model_words.implied_prior_text(model, Names())
    assert "a probability of 0.84." in text and text.endswith("risks near 0 or 1 narrow it.")


def test_an_improper_prior_implies_none():
    assert "improper" in model_words.implied_prior_text(
        with_priors(paper_trial, Intercept=prior("Flat")), Names()
    )


def test_a_priors_worth_against_the_variance_of_a_cluster_mean():
    far_apart = prior("NormalMixture", w=[0.5, 0.5], mu=[0, 50], sigma=[0.1, 0.2])
    plan = gaussian_trial(
        priors=gaussian_trial().priors | {"Intercept": far_apart, "treated": normal(0.5)}
    ).plan
    scenario = gaussian(0.3, 0.1)
    batch = next(Source(plan, scenario, 20, 1, "").chunks(0, 3)).batch
    shares = prior_shares(plan.first, batch, *scenario.against(plan).values.values())
    arm_mean = (0.1 + 0.9 / 10) / 10
    expected = {"Intercept": (100 + 25) / 2 * arm_mean, "treated": 4 * 2 * arm_mean}
    assert shares == pytest.approx(expected, rel=0.002)
