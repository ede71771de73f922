"""Several arms, against Dunnett's test and a plain simulation of normal cluster means."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import clusterssd as ssd
from marks import slow_except
from trials import gaussian_trial, multilevel, near, normal, prior, shifted_engine

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("light")]
OPTIONS = {"seed": 1, "progress": False}
ARMS = ["usual", "low", "high"]


def trial_with(layout=None, **changes):
    return multilevel(
        "arm + (1 | cluster)", layout or ssd.Parallel(10, arms=ARMS), treatment="arm", **changes
    )


def effects(treated, **changes):
    return ssd.Scenario.from_means(**{"control": 0, "treated": treated, "sd": 1, "icc": 0.1} | changes)


def test_dunnetts_case():
    """From the R package multiarm."""
    trial = trial_with(priors=trial_with().priors | {"sigma": prior("HalfNormal", sigma=10)})
    null, both = (effects(value, sd=5.5**0.5, icc=1 / 11) for value in (0, 0.5))
    error = ssd.simulate(trial, null, 294, reps=6000, **OPTIONS).rate(0.9865)
    assert error.value == near(0.025, 6000)
    run = ssd.simulate(trial, both, 294, reps=4000, **OPTIONS)
    for arm, power in {"low": 0.901, "high": 0.901, None: 0.968, "all": 0.834}.items():
        assert run.rate(0.9865, arm=arm).value == near(power, 4000)
    assert run.table["arm"].tolist()[:4] == ["low", "high"] * 2 and "stopped" not in run.table


@pytest.mark.parametrize("claim", ["any", "all", "low"])
def test_a_search_is_for_its_claim_and_the_familywise_error(claim):
    truth = effects({"high": 0.45, "low": 0.35})
    design = ssd.find_clusters(trial_with(), truth, null=effects(0), claim=claim, reps=2000, **OPTIONS)
    pair = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]])
    bound = stats.norm.ppf(design.threshold)
    shifts = np.array([0.35, 0.45]) / np.sqrt(6 * 0.19 / design.clusters)
    assert 1 - pair.cdf([bound, bound]) == pytest.approx(0.025, abs=4 * np.sqrt(0.025 / 2000))
    exact = {
        "any": 1 - pair.cdf(bound - shifts),
        "all": pair.cdf(shifts - bound),
        "low": stats.norm.cdf(shifts[0] - bound),
    }
    # A posterior that does not know the variance is a little wider.
    assert design.power.value == pytest.approx(exact[claim] - 0.015, abs=4 * np.sqrt(0.16 / 2000) + 0.015)
    assert design.curve.at(design.clusters, design.threshold)["rate"][0] == near(design.power.value, 1000)
    assert design.clusters % 3 == 0 and design.effect == pytest.approx({"low": 0.35, "high": 0.45})
    assert "for any arm, " in repr(design) and "familywise" in " ".join(design.protocol(design.confirm()))
    assert pickle.loads(pickle.dumps(design)) == design


SCORES = stats.norm.ppf((np.arange(100) + 0.5) / 100)


def known_variance(data, rng):
    arm = data["arm"].cat.codes.to_numpy()
    y = data["y"].to_numpy()
    counts = np.bincount(arm, minlength=3)
    means = np.bincount(arm, y, 3) / np.maximum(counts, 1)
    sds = np.sqrt(1 / np.maximum(counts, 1) + 1 / counts[0])
    return {ARMS[k]: means[k] - means[0] + sds[k] * SCORES / SCORES.std(ddof=1) for k in (1, 2)}


def one_trial(rng, count, truth, looks, success, futility, weights, opens, delay, reallocate):
    """Recruit one cluster at a time by a coin. Returns how and when each arm ended, and the clusters used."""
    outcomes = [[], [], []]
    ended = {}
    closes = {}
    used = 0
    planned = {round(look * count): number for number, look in enumerate(looks)}
    for place in range(1, count + 1):
        started = np.array([place > round(start * count) for start in opens])
        recruiting = started & [used < closes.get(arm, np.inf) for arm in range(3)]
        if all(used >= closes.get(arm, np.inf) for arm in (1, 2)):
            break
        shares = np.cumsum(weights * (recruiting if reallocate else started))
        arm = np.searchsorted(shares, rng.random() * shares[-1], side="right")
        if recruiting[arm]:
            outcomes[arm].append(truth[arm] + rng.standard_normal())
            used += 1
        for arm in (1, 2) if place in planned else ():
            if started[arm] and arm not in ended:
                own = outcomes[arm]
                control = outcomes[0]
                look = planned[place]
                z = (np.mean(own) - np.mean(control)) / np.sqrt(1 / len(own) + 1 / len(control))
                if z >= success[look] or z < futility[look]:
                    ended[arm] = ("success" if z >= success[look] else "futility", look + 1)
                    closes[arm] = used + delay
    return ended, used


RULES = {
    "arms stop": {},
    "reallocation": {"reallocate": True, "weights": [2, 1, 1]},
    "a delay": {"delay": 30},
    "a platform": {"reallocate": True, "delay": 20, "opens": [0, 0, 0.4]},
}


@pytest.mark.parametrize("randomization", ["balanced", "coin"])
@pytest.mark.parametrize("name", slow_except(RULES, "a platform"))
def test_each_rule_against_a_plain_simulation(name, randomization):
    rule = {"weights": [1, 1, 1], "opens": [0, 0, 0], "delay": 0, "reallocate": False} | RULES[name]
    looks = (0.4, 0.7, 1)
    count = 180
    reps = 800
    rng = np.random.default_rng(1)
    success = stats.norm.ppf([0.99, 0.98, 0.97])
    futility = stats.norm.ppf([0.6, 0.7, 0.97])
    plain = [one_trial(rng, count, [0, 0.2, 0.4], looks, success, futility, **rule) for _ in range(reps)]
    layout = ssd.Parallel(
        1,
        arms=ARMS,
        allocation=rule["weights"],
        opens={"high": rule["opens"][2]},
        randomization=randomization,
    )
    trial = gaussian_trial(
        formula="y ~ arm + (1 | cluster)",
        treatment="arm",
        layout=layout,
        looks=looks,
        priors={},
        engine=known_variance,
        delay=rule["delay"],
        reallocate=rule["reallocate"],
    )
    truth = effects({"low": 0.2, "high": 0.4}, icc=0)
    run = ssd.simulate(trial, truth, count, reps=reps, **OPTIONS)
    curve = ssd.Curve(run, ssd.simulate(trial, truth, count + 30, reps=20, **OPTIONS))
    found = curve.characteristics(count, ssd.Boundaries([0.99, 0.98, 0.97], [0.6, 0.7, None])).set_index(
        "quantity"
    )["value"]

    def agrees(quantity, values):
        error = np.sqrt(2 * max(np.var(values), 1 / reps) / reps)
        assert found[quantity] == pytest.approx(np.mean(values), abs=4 * error), quantity

    won = np.array([[ended[arm][0] == "success" for arm in (1, 2)] for ended, _ in plain])
    agrees("any arm", won.any(axis=1))
    agrees("all arms", won.all(axis=1))
    agrees("expected clusters", [used for _, used in plain])
    for arm in (1, 2):
        for end in [(kind, look) for kind in ("success", "futility") for look in (1, 2, 3)]:
            agrees(f"{ARMS[arm]}: {end[0]} at look {end[1]}", [ended[arm] == end for ended, _ in plain])


def test_each_pattern_sees_its_own_clusters_and_the_same_past():
    seen = []

    def recording(data, rng):
        seen.append(data)
        return known_variance(data, rng)

    layout = ssd.Parallel(1, arms=ARMS)
    trial = trial_with(layout, looks=(0.5, 1), delay=6, reallocate=True, engine=recording)
    run = ssd.simulate(trial, effects(0, icc=0), 60, reps=1, **OPTIONS)
    counts = [data["arm"].value_counts(sort=False).tolist() for data in seen]
    assert counts == [[10, 10, 10], [20, 20, 20], [24, 12, 24], [24, 24, 12]]
    assert all(data[:30].equals(seen[0]) for data in seen) and run.dataset(0).equals(seen[1])
    assert run.table["stopped"].tolist() == [""] * 4 + ["low at look 1", "high at look 1"]


def test_a_delay_adds_to_the_expected_clusters_of_two_arms():
    truth = effects(0.4)
    threshold = ssd.Boundaries([0.99, 0.975])
    plain, delayed = (
        ssd.find_clusters(
            gaussian_trial(looks=(0.5, 1), delay=delay), truth, threshold=threshold, reps=500, **OPTIONS
        )
        for delay in (0, 5)
    )
    values = plain.characteristics["value"]
    expected = values["expected clusters"] + 5 * values["success at look 1"]
    assert delayed.characteristics["value"]["expected clusters"] == pytest.approx(expected)


def test_a_platform_with_two_endpoints_is_sized_stored_and_drawn(tmp_path):
    layout = ssd.Parallel(10, arms=ARMS, opens={"high": 0.5})
    options = {"treatment": "arm", "looks": (0.5, 1), "reallocate": True, "delay": 4}
    first = multilevel("arm + stage + (1 | cluster)", layout, **options)
    trial = ssd.JointTrial({"y": first, "z": replace(first, formula=first.formula.replace("y ~", "z ~"))})
    truth, null = (
        ssd.Scenario.joint(dict.fromkeys("yz", effects(value, others={"stage": 0.5}))) for value in (0.5, 0)
    )
    search = {"null": null, "claim": "high", "futility": [0.5, None], "reps": 500, "store": tmp_path}
    design = ssd.find_clusters(trial, truth, **search, **OPTIONS)
    fresh = design.confirm().loc["power"]
    assert fresh["simulated"] == near(0.8, 500 / 3) and design.power.value == near(0.8, 500 / 3)
    assert design.characteristics["value"]["high: success at look 1"] == 0
    assert len(design.plot_stopping().patches) == 8 and design.effect["low", "z"] == pytest.approx(0.5)
    loaded = ssd.Simulation.load(design.curve.first.path)
    assert loaded == design.curve.first and loaded.rate(0.9, arm="low") == design.curve.first.rate(
        0.9, arm="low"
    )


def test_an_arm_that_has_not_opened_does_not_fail_a_sampled_fit():
    layout = ssd.Parallel(5, arms=ARMS, opens={"high": 0.5})
    options = {"treatment": "arm", "looks": (0.5, 1), "estimand": ssd.Marginal("ratio")}
    trial = multilevel(
        "arm + stage + (1 | cluster)", layout, "poisson", hypothesis=ssd.Hypothesis(lower=1), **options
    )
    truth = ssd.Scenario.from_means(control=2, ratio={"low": 1, "high": 1.5}, cv=0.2, others={"stage": 0.3})
    table = ssd.simulate(trial, truth, 60, reps=40, **OPTIONS).table
    errors = np.log(table["mean"] / table["truth"]).groupby([table["look"], table["arm"], table["stopped"]])
    assert (table["status"] == "ok").all() and (errors.mean().abs() < 4 * errors.sem() + 0.02).all()


def test_the_other_unknowns_and_a_surface():
    truth = effects({"low": 0, "high": 0.5})
    options = {"threshold": 0.98, "claim": "high", "reps": 2000} | OPTIONS
    effect = ssd.find_effect(trial_with(), truth, clusters=90, **options)
    assert effect.effect["low"] == 0
    assert effect.effect["high"] == pytest.approx(2.92 * np.sqrt(6 * 0.19 / 90), rel=0.05)
    size = ssd.find_cluster_size(trial_with(), truth, clusters=42, **options)
    checked = size.explore(clusters=[36, 48], icc=[0.08, 0.12]).confirm(2)
    assert np.allclose(checked["power"], checked["simulated"], atol=3.5 * np.sqrt(2 * 0.25 / 2000))


def test_the_effect_that_is_sought_is_not_that_of_an_arm_on_its_margin():
    trial = trial_with(hypothesis=ssd.Hypothesis(lower=-0.05))
    truth = ssd.Scenario.from_means(control=0.3, difference={"low": -0.05, "high": 0.1}, icc=0.05, sd=1)
    design = ssd.find_effect(trial, truth, clusters=60, threshold=0.98, reps=400, **OPTIONS)
    assert design.effect["low"] == pytest.approx(-0.05)
    assert design.interval[0] < design.effect["high"] < design.interval[1]


def test_many_patterns_are_announced_before_the_run():
    trial = trial_with(ssd.Parallel(2, arms=[*ARMS, "top"]), looks=(0.4, 0.7, 1))
    with pytest.raises(UserWarning, match="27 for each trial.*takes about"):
        ssd.simulate(trial, effects(0), 40)


ROBUST = prior("NormalMixture", w=[0.8, 0.2], mu=[0, 0], sigma=[0.05, 2])


def borrowing():
    return gaussian_trial(priors=gaussian_trial().priors | {"Intercept": ROBUST, "treated": normal(10)})


def test_borrowing_is_tuned_to_the_worst_control_mean():
    nulls = [effects(control, control=control) for control in (0, 0.15, 1)]
    design = ssd.find_clusters(borrowing(), effects(0.3), null=nulls, reps=1000, **OPTIONS)
    errors = design.compare()["type_i_error"].dropna().tolist()
    assert design.type_i_error == errors[1] == near(0.025, 500) and errors[0] < errors[1] / 2
    assert all(f"Its type I error is {error:.4f}" in repr(design) for error in errors)
    with pytest.raises(UserWarning, match="depends on the true control mean"):
        ssd.find_clusters(borrowing(), effects(0.3), null=nulls[0])


def test_a_search_that_borrows_notices_lines_that_fail():
    # Far less sure between the anchors than at them.
    dipping = shifted_engine(lambda clusters: -np.exp(-(((clusters - 125) / 15) ** 2)))
    trial = replace(borrowing(), layout=ssd.Parallel(1), engine=dipping)
    design = ssd.find_clusters(
        trial, effects(0.5, icc=0), threshold=0.975, c0=90, c1=160, reps=400, **OPTIONS
    )
    assert "the power was only" in design.notes[0] and design.clusters > 134


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: effects({"low": 0.1}).describe(trial_with()), "lacks the arm 'high'"),
        (lambda: effects(dict.fromkeys(ARMS, 0.1)).describe(trial_with()), "unknown arm 'usual'"),
        (lambda: effects({"low": 0.1}).describe(gaussian_trial()), "layout has no `arms`"),
        (
            lambda: ssd.find_clusters(trial_with(), effects(1), threshold=0.9, claim="hihg"),
            "`claim`.*Did you mean 'high'",
        ),
        (
            lambda: ssd.find_clusters(
                trial_with(), effects({"low": 0, "high": 1}), threshold=0.9, claim="all"
            ),
            "in arm 'low'",
        ),
        (
            lambda: ssd.find_clusters(trial_with(), effects(1), null=effects({"low": 0, "high": 1})),
            "all arms on H1's",
        ),
        (lambda: ssd.Parallel(5, arms=ARMS, opens={"high": 1}), "too late to get a cluster"),
        (
            lambda: ssd.simulate(
                trial_with(ssd.Parallel(5, arms=ARMS, opens={"high": 0.98})), effects(0), 20
            ),
            "'high' opens too late",
        ),
        (lambda: ssd.Parallel(5, arms=ARMS, opens={"usual": 0.2}), "open from the start"),
        (lambda: ssd.Parallel(5, arms=ARMS, opens={"new": 0.2}), "unknown arm 'new'"),
        (lambda: ssd.Parallel(5, opens={"new": 0.2}), "needs `arms`"),
        (lambda: ssd.Parallel(5, arms=ARMS, allocation=[1, 2]), "a weight to each"),
        (lambda: ssd.Parallel(5, arms=ARMS, allocation=0.3), "a weight to each"),
        (lambda: ssd.Parallel(5, arms=["a", "A"]), "different names"),
        (lambda: ssd.Parallel(5, arms=ARMS, randomization="within"), "whole clusters"),
        (lambda: trial_with(delay=5), "`delay` needs interim"),
        (lambda: gaussian_trial(looks=(0.5, 1), reallocate=True), "three or more `arms`"),
        (lambda: trial_with(looks=np.arange(1, 21) / 20), "over 256 analyses"),
        (lambda: trial_with(estimand=ssd.Coefficient("arm[low]")), "without its level"),
        (
            lambda: gaussian_trial(
                priors=borrowing().priors
                | {"Intercept": prior("NormalMixture", w=[0.8, 0.3], mu=[0, 0], sigma=[1, 2])}
            ),
            "sum to 1.1",
        ),
        (
            lambda: gaussian_trial(
                priors=borrowing().priors | {"Intercept": prior("NormalMixture", w=[0.8, 0.2], mu=[0, 0, 0])}
            ),
            "for each part",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
