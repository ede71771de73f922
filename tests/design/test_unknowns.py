"""Few clusters, the cluster size and the detectable effect, against the t test and least squares."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import clusterssd as ssd
from trials import (
    WEDGE,
    gaussian,
    gaussian_trial,
    multilevel,
    near,
    paper_scenario,
    paper_trial,
    shifted_engine,
    t_test_power,
)

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("light")]
OPTIONS = {"seed": 1, "progress": False}
QUICK = OPTIONS | {"threshold": 0.975, "reps": 1000}
means = ssd.Scenario.from_means


def bayesian_power(clusters, within=0.0098, between=0.02, effect=0.35):
    """Tuned to 0.025, with a flat prior on the cluster SD. At 8 clusters it is 0.01 above the t test's."""
    true = within + between
    possible = within + np.linspace(0, 1.5, 400) ** 2
    squares = true * stats.chi2(clusters - 2).ppf((np.arange(200) + 0.5) / 200)
    weights = np.exp(-squares[:, None] / (2 * possible)) * possible ** (1 - clusters / 2)
    estimates = np.linspace(0, 1.5, 150)
    tails = stats.norm.cdf(estimates / np.sqrt(4 * possible[:, None] / clusters))
    probabilities = weights @ tails / weights.sum(axis=1, keepdims=True)

    def rate(threshold, truth):
        needed = [np.interp(threshold, row, estimates) for row in probabilities]
        return stats.norm(truth, np.sqrt(4 * true / clusters)).sf(needed).mean()

    return rate(optimize.brentq(lambda threshold: rate(threshold, 0) - 0.025, 0.8, 0.999), effect)


def test_few_clusters_are_simulated_directly():
    trial = gaussian_trial(layout=ssd.Parallel(100))
    design = ssd.find_clusters(trial, gaussian(0.35, 0.02), null=gaussian(0, 0.02), **OPTIONS)
    assert design.clusters == 10 and design.power.value == pytest.approx(0.801, abs=0.03)
    powers = design._evaluation.sought.powers().set_index("value")["rate"].to_dict()
    assert powers == pytest.approx({count: bayesian_power(count) for count in powers}, abs=0.03)
    assert {8, 10} <= {*powers}
    null = ssd.simulate(trial, gaussian(0, 0.02), design.clusters, **OPTIONS)
    assert design.threshold == null.threshold(0.025) and "Direct simulation decided" in repr(design)
    assert design.curve.anchors == (design.clusters - 2, design.clusters)


@pytest.mark.parametrize(("clusters", "icc", "effect"), [(10, 0.1, 0.8), (40, 0.05, 0.3)])
def test_the_size_is_the_t_tests(clusters, icc, effect):
    null = gaussian(0, icc)
    design = ssd.find_cluster_size(
        gaussian_trial(), gaussian(effect, icc), clusters=clusters, null=null, **OPTIONS
    )
    assert t_test_power(clusters, design.cluster_size, icc, effect) == pytest.approx(0.8, abs=0.03)
    assert (design.clusters, design.effect, design.curve) == (clusters, pytest.approx(effect), None)
    assert design.interval[0] <= design.cluster_size <= design.interval[1]
    assert design.participants == clusters * design.cluster_size


def test_no_size_is_enough():
    with pytest.raises(ValueError, match=r"ceiling of about 0\.7[3-7].* are 12, .* about 0\.8[2-6]"):
        ssd.find_cluster_size(
            gaussian_trial(), gaussian(0.6, 0.1), clusters=10, null=gaussian(0, 0.1), **OPTIONS
        )


def test_a_size_on_the_flat_part_is_called_ill_determined():
    assert t_test_power(20, 60, 0.2, 0.62) < 0.82 and t_test_power(20, 1e9, 0.2, 0.62) > 0.83
    with pytest.warns(UserWarning, match="ill-determined"):
        design = ssd.find_cluster_size(
            gaussian_trial(), gaussian(0.62, 0.2), clusters=20, **QUICK | {"reps": 4000}
        )
    assert "ill-determined" in repr(design)


def test_the_smallest_size_is_the_answer_if_it_is_enough():
    design = ssd.find_cluster_size(gaussian_trial(), gaussian(2, 0.1), clusters=40, **QUICK)
    assert design.cluster_size == 1 and "smallest possible size" in repr(design)


def test_power_without_an_effect_is_doubted():
    trial = gaussian_trial(layout=ssd.Parallel(1), priors={}, engine=shifted_engine(lambda rows: 5))
    with pytest.warns(UserWarning, match="smallest possible effect is enough. The priors alone"):
        ssd.find_effect(trial, gaussian(0.5, 0), clusters=40, **QUICK)


@pytest.mark.parametrize(("sign", "given"), [(1, 0.05), (-1, 4)])
def test_the_effect_is_the_t_tests(sign, given):
    hypothesis = ssd.Hypothesis(**{"lower" if sign > 0 else "upper": 0})
    trial = gaussian_trial(layout=ssd.Parallel(15), hypothesis=hypothesis)
    design = ssd.find_effect(
        trial, gaussian(sign * given, 0.17), clusters=20, null=gaussian(0, 0.17), **OPTIONS
    )
    assert t_test_power(20, 15, 0.17, sign * design.effect) == pytest.approx(0.8, abs=0.03)
    assert design.interval[0] < design.effect < design.interval[1] and design.cluster_size == 15


def sequential():
    return gaussian_trial(looks=(0.5, 1)), gaussian(0.4, 0.05)


def endpoints():
    trials = {"a": gaussian_trial(), "b": gaussian_trial(formula="z ~ treated + (1 | cluster)")}
    return ssd.JointTrial(trials), ssd.Scenario.joint({"a": gaussian(0.4, 0.05), "b": gaussian(0.5, 0.05)})


def counts():
    trial = multilevel(
        "treated + (1 | cluster)",
        ssd.Parallel(5),
        "poisson",
        hypothesis=ssd.Hypothesis(upper=1),
        estimand=ssd.Marginal("ratio"),
    )
    return trial, means(control=2, ratio=0.7, cv=0.2)


def visits():
    trial = multilevel(
        "treated * time + (1 | cluster)", ssd.Longitudinal([0, 1, 4]), estimand=ssd.Marginal(at={"time": 4})
    )
    values = {
        "Intercept": 0,
        "treated": 0,
        "time": 0,
        "treated:time": 0.2,
        "1|cluster_sigma": 0.3,
        "sigma": 1,
    }
    return trial, ssd.Scenario(values)


CASES = {
    "binary": lambda: (paper_trial(hypothesis=ssd.Hypothesis(lower=0)), paper_scenario(0.5, control=0.3)),
    "counts": counts,
    "unequal sizes": lambda: (gaussian_trial(layout=ssd.Parallel([5, 10, 30])), gaussian(0.4, 0.05)),
    "cohort wedge": lambda: (
        multilevel("treated + period + (1 | cluster)", ssd.MultiPeriod(WEDGE, 3, cohort=True)),
        gaussian(0.25, 0.05, others={"period": 0}),
    ),
    "multi-site": lambda: (
        gaussian_trial(layout=ssd.Parallel(4, randomization="within")),
        gaussian(0.3, 0.05),
    ),
    "visits": visits,
    "looks": sequential,
    "endpoints": endpoints,
    "design prior": lambda: (gaussian_trial(), gaussian(stats.norm(0.45, 0.1), 0.05)),
    "equivalence": lambda: (
        gaussian_trial(hypothesis=ssd.Hypothesis(lower=-0.5, upper=0.5)),
        gaussian(0.05, 0.05),
    ),
}


@pytest.mark.parametrize("find", [ssd.find_cluster_size, ssd.find_effect])
@pytest.mark.parametrize("case", CASES)
def test_a_fresh_simulation_has_the_power(case, find):
    reps = 400 if case == "counts" else 1000
    design = find(*CASES[case](), clusters=32, **QUICK | {"reps": reps})
    fresh = design.confirm().loc["power"]
    assert fresh["simulated"] == pytest.approx(design.power.value, abs=4 * np.sqrt(2 * 0.8 * 0.2 / reps))
    # A size is a whole number, so it may overshoot.
    assert design.power.value == near(0.8, reps / 2, 0 if find is ssd.find_effect else 0.1)
    assert design.characteristics["value"]["success"] == pytest.approx(design.power.value)


def test_a_moved_effect_is_what_a_user_would_simulate():
    trial, scenario = CASES["binary"]()
    design = ssd.find_effect(trial, scenario, clusters=40, **QUICK | {"reps": 4000})
    own = ssd.simulate(trial, replace(scenario, treated=0.3 + design.effect), 40, reps=4000, seed=2).rate(
        0.975
    )
    assert own.value == near(0.8, 4000 / 2)


@pytest.mark.parametrize("sizes", [[5, 10, 30], stats.gamma(4, scale=5)])
def test_unequal_sizes_keep_their_cv(sizes):
    def drawn(layout):
        return layout.draw(1, [40_000], np.random.default_rng(1), "cluster", "treated").copies

    before = drawn(ssd.Parallel(sizes))
    after = drawn(ssd.Parallel(sizes).resized(37))
    assert after.mean() == pytest.approx(37, abs=4 * stats.sem(after))
    assert stats.variation(after) == pytest.approx(stats.variation(before), rel=0.03)


@pytest.mark.parametrize(
    ("find", "label"), [(ssd.find_cluster_size, "Cluster size"), (ssd.find_effect, "Difference in means")]
)
def test_the_answer_is_shown_stored_and_pickled(find, label, tmp_path):
    trial = gaussian_trial(layout=ssd.Parallel([8, 12]))
    options = {"clusters": 30, "store": tmp_path, "reps": 600}
    design = find(trial, gaussian(0.4, 0.05), null=gaussian(0, 0.05), **options, **OPTIONS)
    files = sorted(tmp_path.rglob("*"))
    assert find(trial, gaussian(0.4, 0.05), null=gaussian(0, 0.05), **options, **OPTIONS) == design
    assert files == sorted(tmp_path.rglob("*")) and repr(pickle.loads(pickle.dumps(design))) == repr(design)
    assert design.plot().get_xlabel() == label and re.search(r"(?m)^Clusters +30: ", repr(design))
    assert f"{label.split()[-1]} was found" in " ".join(design.protocol(design.confirm()))


def pairs(clusters, rng):
    return pd.DataFrame(
        {"cluster": np.arange(clusters).repeat(5), "treated": (np.arange(clusters) % 2).repeat(5)}
    )


def of_ten(frame, rng):
    return frame.assign(y=rng.standard_normal(10 * frame["cluster"].max()) + frame["treated"])


def first_five(frame, rng):
    frame = frame.groupby("cluster").head(5)
    return frame.assign(y=rng.standard_normal(len(frame)) + 0.2 * frame["treated"])


@pytest.mark.parametrize(
    ("find", "changes", "message"),
    [
        (ssd.find_cluster_size, {"trial": gaussian_trial(layout=pairs)}, "layout function cannot be resized"),
        (
            ssd.find_cluster_size,
            {"alternative": ssd.Scenario.from_function(of_ten, truth=1)},
            "cannot be resized",
        ),
        (
            ssd.find_cluster_size,
            {"alternative": ssd.Scenario.from_function(first_five, truth=0.2)},
            "as many rows",
        ),
        (ssd.find_effect, {"alternative": ssd.Scenario.from_function(of_ten, truth=1)}, "cannot be moved"),
        (ssd.find_effect, {"c0": -1}, "`c0` must be an effect between the margin"),
        (ssd.find_effect, {"pwer": 0.9}, "Did you mean 'power'"),
        (ssd.find_effect, {"clusters": 1}, "`clusters` must be a whole number"),
        (
            ssd.find_effect,
            {"trial": gaussian_trial(hypothesis=ssd.Hypothesis(lower=0.3, upper=0.6))},
            "No effect reaches",
        ),
    ],
)
def test_bad_questions(find, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        find(
            **{"trial": gaussian_trial(), "alternative": gaussian(0.4, 0.05), "clusters": 20}
            | QUICK
            | changes
        )
