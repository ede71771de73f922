"""An answer is checked where it stands, and is an ordinary Python value."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import clusterssd as ssd
from trials import (
    effect,
    exact_normal_engine,
    gaussian_trial,
    near,
    normal,
    paper_scenario,
    paper_trial,
    shifted_engine,
)

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("light")]
OPTIONS = {"reps": 2000, "seed": 1, "progress": False}
#: Two standard errors above alpha.
LIMIT = 0.025 + 2 * np.sqrt(0.025 * 0.975 / 2000)


RARE = paper_trial(
    priors={"Intercept": normal(10), "treated": normal(10), "1|cluster": effect(2)},
    layout=ssd.Parallel(5),
    hypothesis=ssd.Hypothesis(upper=0.01),
)
SAFE = ssd.Scenario.from_means(control=0.001, treated=0.001, icc=0.001, icc_scale="outcome")
UNSAFE = replace(SAFE, treated=0.011)


def test_with_rare_events_direct_simulation_decides():
    design = ssd.find_clusters(RARE, SAFE, null=UNSAFE, c0=78, **OPTIONS)
    # A trial without events succeeds, so under the null it must be rarer than alpha.
    assert (0.999 * 0.989) ** (2.5 * design.clusters) < 0.025
    assert design.type_i_error <= LIMIT and design.power.interval[1] >= 0.8
    assert design.interval[0] <= design.clusters <= design.interval[1]
    fresh = design.confirm()
    assert fresh.loc["type I error", "simulated"] < 0.025 + 4 * np.sqrt(2 * 0.025 / 2000)
    assert "few values" in repr(design) and "by direct simulation" in " ".join(design.protocol(fresh))
    assert (
        design.plot().get_ylabel() == "Power" and design.characteristics["value"]["success"] == design.power
    )


def test_a_curve_warns_of_logits_that_take_few_values():
    curve = ssd.Curve(*(ssd.simulate(RARE, SAFE, count, **OPTIONS) for count in (70, 90)))
    with pytest.warns(UserWarning, match="few values"):
        curve.at(80, 0.975)


def shift(difference):
    return ssd.Scenario.from_means(control=0, difference=difference, icc=0, sd=1)


def exact(engine=exact_normal_engine):
    return gaussian_trial(layout=ssd.Parallel(1), priors={}, engine=engine)


def test_a_threshold_that_fails_at_the_answer_is_tuned_there():
    drifting = shifted_engine(lambda clusters: (clusters - 100) / 100)
    design = ssd.find_clusters(exact(drifting), shift(0.4), null=shift(0), c0=100, c1=200, **OPTIONS)
    true_error = stats.norm.sf(special.ndtri(design.threshold) - (design.clusters - 100) / 100)
    assert design.type_i_error <= LIMIT and true_error < 0.025 + 4 * np.sqrt(0.025 / 2000)
    # The count goes as the square of z, whose error from tuning and from the power is 0.07 of 2.8.
    assert design.clusters == pytest.approx(196, rel=3 * 2 * 0.07 / 2.8) and "went on from" in repr(design)


def test_the_error_is_simulated_at_the_answer_and_a_fixed_threshold_warns():
    with pytest.warns(UserWarning, match="type I error is 0.0[45].*exceeds `alpha`"):
        design = ssd.find_clusters(
            exact(), shift(0.5), null=shift(0), threshold=0.95, c0=80, c1=120, **OPTIONS
        )
    assert design.type_i_error.value == near(0.05, 2000)


def test_results_pickle_format_and_compare():
    with ThreadPoolExecutor(1) as executor:
        safe = paper_scenario(0.02)
        unsafe = paper_scenario(0.06)
        design = ssd.find_clusters(paper_trial(), safe, null=unsafe, executor=executor, **OPTIONS)
        table = design.confirm()
    copy = pickle.loads(pickle.dumps(design))
    assert copy == design != replace(design, clusters=2) and hash(copy) == hash(design)
    assert repr(copy) == repr(design) and copy.confirm().equals(table)
    assert "center_predictors=False" in " ".join(copy.protocol(table))

    power = design.power
    assert (f"{power:.0%}", round(power, 1), f"{power}") == (f"{power.value:.0%}", 0.8, repr(power))
    assert 0.9 > power >= 0.75 and 1 - power == 1 - power.value and power == power.value
    count = design.curve.clusters_for(0.8, design.threshold)
    assert len(range(count)) == count and f"{count:d}" == str(count.value)
    run = ssd.simulate(paper_trial(), safe, count, reps=5, seed=1)
    assert run.clusters == count and pickle.loads(pickle.dumps(run)) == run
    fit = ssd.analyze(paper_trial(), run.dataset(0))
    assert pickle.loads(pickle.dumps(fit)) == fit
