import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import clusterssd as ssd
from trials import effect, exact_normal_engine, gaussian_trial, near, normal, paper_scenario, paper_trial

pytestmark = pytest.mark.usefixtures("light")
SAFE = paper_scenario(0.02)
UNSAFE = paper_scenario(0.06)
means = ssd.Scenario.from_means


def test_the_papers_design():
    trial = paper_trial(average="bootstrap_per_arm")
    design = ssd.find_clusters(trial, SAFE, null=UNSAFE, c0=100, c1=140, decimals=2, seed=2025)
    assert design.threshold == 0.97 and design.clusters == pytest.approx(114, abs=3)
    assert (
        design.interval[0] <= design.clusters <= design.interval[1]
        and design.participants == 5 * design.clusters
    )
    assert design.curve.anchors == (100, 140)


def binary(scale):
    priors = {"Intercept": normal(10), "treated": normal(10), "1|cluster": effect(3)}
    trial = paper_trial(priors=priors, layout=ssd.Parallel(10), hypothesis=ssd.Hypothesis(lower=0))
    return trial, means(control=0.1, treated=0.2, icc=0.1, icc_scale=scale)


def with_terms(formula, terms, **changes):
    return gaussian_trial(
        formula=formula, priors=gaussian_trial().priors | dict.fromkeys(terms, normal(100)), **changes
    )


def counts():
    trial = gaussian_trial(
        formula="y ~ treated + offset(log(years)) + (1 | cluster)",
        family="poisson",
        priors={"Intercept": normal(10), "treated": normal(10), "1|cluster": effect(2)},
        layout=ssd.Parallel(1, covariates={"years": 300}),
        hypothesis=ssd.Hypothesis(upper=0),
    )
    return trial, means(control=0.05, treated=0.035, cv=0.25)


def longitudinal():
    changes = {"layout": ssd.Longitudinal([0, 2, 5]), "estimand": ssd.Coefficient("treated:time")}
    trial = with_terms("y ~ treated * time + (1 | cluster)", ["time", "treated:time"], **changes)
    values = {"Intercept": 0, "treated": 0, "time": 0, "treated:time": 0.5}
    return trial, ssd.Scenario(values | {"1|cluster_sigma": 50**0.5, "sigma": 50**0.5})


def stepped_wedge():
    layout = ssd.MultiPeriod(np.triu(np.ones((4, 5)), 1), 10)
    trial = with_terms("y ~ treated + period + (1 | cluster)", ["period"], layout=layout)
    return trial, means(control=0, difference=0.15, icc=0.05, sd=1, others={"period": 0})


#: Frequentist sample sizes for 80% power, from clusterPower's manual, Fisher information, Field Trials of
#: Health Interventions (Table 5.6), longpower's table after Diggle and others, and generalized least squares.
KNOWN = {
    "continuous": (
        lambda: (gaussian_trial(), means(control=0, difference=1, icc=0.1, sd=5**0.5)),
        0.975,
        32,
        2000,
    ),
    "binary, outcome ICC": (lambda: binary("outcome"), 0.975, 83, 4000),
    "binary, latent ICC": (lambda: binary("latent"), 0.975, 56, 4000),
    "counts": (counts, 0.975, 38, 1000),
    "longitudinal": (longitudinal, 0.95, 392, 3000),
    "stepped wedge": (stepped_wedge, 0.975, 75, 3000),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_sample_sizes(name):
    build, threshold, expected, reps = KNOWN[name]
    design = ssd.find_clusters(*build(), threshold=threshold, reps=reps, seed=2025)
    # The references are not rounded up to what the layout can allocate.
    count = design.curve.clusters_for(0.8, threshold).value
    step = 4 if name == "stepped wedge" else 2
    assert count == pytest.approx(expected, abs=max(4, 0.06 * expected))
    assert design.clusters % step == 0 and 0 <= design.clusters - count < step
    low, high = design.curve.anchors
    assert low <= high / 1.1 or low <= 0.9 * high


def exact_trial(**changes):
    """Independent rows with a known SD, so that z = difference × √clusters / 2 + noise."""
    return gaussian_trial(layout=ssd.Parallel(1), priors={}, engine=exact_normal_engine, **changes)


def shift(difference):
    return means(control=0, difference=difference, icc=0, sd=1)


def assert_near(design, exact):
    """A count goes as z squared. With 2,000 repetitions, tuning and power give z = 2.8 an error of 0.07."""
    assert design.clusters == pytest.approx(exact, abs=3 * exact * 2 * 0.07 / 2.8 + 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_normal_model_either_way(sign):
    trial = exact_trial(hypothesis=ssd.Hypothesis(**{"lower" if sign > 0 else "upper": -0.1 * sign}))
    design = ssd.find_clusters(trial, shift(0.4 * sign), null=shift(-0.1 * sign), reps=2000, seed=1)
    assert design.threshold == pytest.approx(0.975, abs=4 * np.sqrt(0.025 / 2000))
    assert_near(design, (2 * (special.ndtri(0.8) + special.ndtri(0.975)) / 0.5) ** 2)


def test_equivalence_is_tuned_to_the_worse_end():
    trial = exact_trial(hypothesis=ssd.Hypothesis(lower=-0.5, upper=0.5))
    nulls = [shift(-0.5), shift(0.5)]
    design = ssd.find_clusters(trial, shift(0), null=nulls, c0=160, c1=190, reps=2000, seed=1)
    assert design.threshold == pytest.approx(0.975, abs=4 * np.sqrt(0.025 / 2000))
    assert repr(design).count("Its type I error is") == 2
    assert_near(design, (2 * (special.ndtri(0.9) + special.ndtri(0.975)) / 0.5) ** 2)


def test_a_null_off_the_boundary_is_tuned_for_each_count():
    design = ssd.find_clusters(exact_trial(), shift(0.4), null=shift(-0.1), c0=100, c1=150, reps=2000, seed=1)
    assert_near(design, (2 * (special.ndtri(0.8) + special.ndtri(0.975)) / 0.5) ** 2)
    assert special.ndtri(design.threshold) == pytest.approx(1.96 - 0.05 * np.sqrt(design.clusters), abs=0.2)
    assert design.type_i_error <= 0.025 + 2 * np.sqrt(
        0.025 * 0.975 / 2000
    ) and "not on H1's boundary" in repr(design)


def test_assurance_and_its_limit():
    uncertain = shift(stats.norm(0.5, 0.25))
    design = ssd.find_clusters(exact_trial(), uncertain, threshold=0.975, power=0.7, reps=2000, seed=1)
    c = np.arange(2, 1000)
    assert_near(design, c[np.argmax((0.25 * np.sqrt(c) - 1.96) / np.sqrt(1 + c / 64) >= special.ndtri(0.7))])
    assert design.probability_of_h1.value == near(special.ndtr(2), 2000)
    with pytest.raises(ValueError, match="limit of assurance"):
        ssd.find_clusters(exact_trial(), uncertain, threshold=0.975, power=0.99)


def test_an_unrounded_threshold_widens_the_interval():
    options = {"c0": 100, "c1": 140, "reps": 3000, "seed": 1}
    tuned = ssd.find_clusters(paper_trial(), SAFE, null=UNSAFE, **options)
    fixed = ssd.find_clusters(paper_trial(), SAFE, null=UNSAFE, threshold=tuned.threshold, **options)
    assert fixed.clusters == pytest.approx(tuned.clusters, abs=4)
    assert np.ptp(tuned.interval) > 1.5 * np.ptp(fixed.interval)


def test_an_anchor_at_the_answer_is_used_again():
    # The exact answer is 126.
    with pytest.warns(UserWarning, match="`c0` is far from the answer"):
        design = ssd.find_clusters(exact_trial(), shift(0.5), null=shift(0), c0=60, c1=126, seed=1)
    assert design.curve.anchors == (60, 126)
    assert design.notes[0].endswith("so the search went on from 126 clusters.")


@pytest.mark.parametrize(("c0", "c1"), [(24, 30), (400, 500)])
def test_far_anchors_are_moved_and_the_threshold_tuned_again(c0, c1):
    with pytest.warns(UserWarning, match="moved"):
        design = ssd.find_clusters(paper_trial(), SAFE, null=UNSAFE, c0=c0, c1=c1, reps=2000, seed=1)
    low, high = design.curve.anchors
    assert low / 1.25 <= design.clusters <= high * 1.25 and "went on from" in design.notes[-1]
    assert_near(design, 108)


def test_a_drawn_seed_is_recorded():
    first = ssd.find_clusters(paper_trial(), SAFE, threshold=0.97, c0=100, c1=130, reps=1000)
    assert repr(
        ssd.find_clusters(paper_trial(), SAFE, threshold=0.97, c0=100, c1=130, reps=1000, seed=first.seed)
    ) == repr(first)


def test_the_smallest_trial_is_the_answer_if_it_is_enough():
    design = ssd.find_clusters(exact_trial(), shift(10), threshold=0.975, reps=200, seed=1)
    assert (design.clusters, design.interval, design.power) == (4, (4, 4), 1)
    assert "smallest possible count" in repr(design)


def test_a_target_beyond_the_limit_is_no_answer():
    with pytest.raises(ValueError, match="No count reaches"):
        ssd.find_clusters(exact_trial(), shift(0.001), threshold=0.975, reps=200, seed=1)


def test_a_misstated_truth_gives_no_count():
    def harmful(frame, rng):
        return frame.assign(y=rng.standard_normal(len(frame)) - 0.1 * frame["treated"])

    with pytest.raises(ValueError, match="falls|No count reaches"):
        ssd.find_clusters(
            exact_trial(), ssd.Scenario.from_function(harmful, truth=0.5), threshold=0.975, reps=200, seed=1
        )


def test_confirm_warns_when_the_analysis_model_is_wrong():
    def noisy(difference):
        def generate(frame, rng):
            return frame.assign(y=2 * rng.standard_normal(len(frame)) + difference * frame["treated"])

        return ssd.Scenario.from_function(generate, truth=difference)

    with pytest.warns(UserWarning, match="exceeds `alpha`"):
        design = ssd.find_clusters(exact_trial(), noisy(1), null=noisy(0), threshold=0.975, reps=500, seed=1)
    with pytest.warns(UserWarning, match="type I error.*exceeds"):
        error = design.confirm().loc["type I error"]
    assert error["simulated"] == near(special.ndtr(-0.98), 500)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        replace(design, clusters=design.clusters // 2).confirm()
    assert any(
        "power" in str(warning.message) and "falls short" in str(warning.message) for warning in caught
    )
