"""Interim looks and several endpoints."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import clusterssd as ssd
from clusterssd.boundaries import Columns, Rates, Reader, Rule, from_z
from clusterssd.boundaries.tuning import Tuner
from clusterssd.curve import Lines
from trials import exact_normal_engine, gaussian_trial, joined, near, paper_scenario, paper_trial

pytestmark = pytest.mark.usefixtures("light")
THIRDS = (1 / 3, 2 / 3, 1)
SAFE = paper_scenario(0.02)
UNSAFE = paper_scenario(0.06)
#: Thresholds and inflation factors from the multivariate normal distribution.
KNOWN = {"pocock": ([0.98896] * 3, 1.166), "obrien-fleming": ([0.99974, 0.99294, 0.97746], 1.017)}


def brownian_logits(reps, drift=0, seed=1):
    steps = np.random.default_rng(seed).standard_normal((3, reps)) + drift / np.sqrt(3)
    return from_z(steps.cumsum(axis=0) / np.sqrt([[1], [2], [3]]))


@pytest.mark.parametrize("shape", KNOWN)
def test_boundaries_and_inflation_from_exact_probabilities(shape):
    thresholds, inflation = KNOWN[shape]
    reps = 1_000_000
    tuner = Tuner(Columns(THIRDS), 0.025, shape=shape)
    rule = tuner.rule([brownian_logits(reps)], [np.array([True])])
    # A quantile's standard error is √(0.025 × 0.975 / reps) / φ(1.96) = 0.0027 in z, times √3 at look 1.
    assert special.ndtri(tuner.threshold(rule).success) == pytest.approx(special.ndtri(thresholds), abs=0.02)
    drift = (special.ndtri(0.8) + special.ndtri(0.975)) * np.sqrt(inflation)
    assert rule.rate(brownian_logits(reps, drift, seed=2)) == pytest.approx(0.8, abs=0.0035)


def test_a_normal_trial_end_to_end(tmp_path):
    trial = gaussian_trial(layout=ssd.Parallel(1), priors={}, engine=exact_normal_engine, looks=THIRDS)
    effect, null = (ssd.Scenario.from_means(control=0, difference=d, icc=0, sd=1) for d in (0.5, 0))
    fixed = (2 * (special.ndtri(0.8) + special.ndtri(0.975)) / 0.5) ** 2
    for shape, (thresholds, inflation) in KNOWN.items():
        design = ssd.find_clusters(
            trial, effect, null=null, shape=shape, c0=120, c1=156, reps=3000, seed=1, store=tmp_path
        )
        assert special.ndtri(design.threshold.success[-1]) == pytest.approx(
            special.ndtri(thresholds[-1]), abs=4 * 0.049
        )
        # The count goes as the square of 2.8, whose error is 0.049 from the threshold and 0.026 from power.
        assert design.clusters == pytest.approx(fixed * inflation, rel=3 * 2 * np.hypot(0.049, 0.026) / 2.8)
    table = design.characteristics
    first = special.ndtr(0.25 * np.sqrt(design.clusters / 3) - special.ndtri(design.threshold.success[0]))
    assert table["value"]["success at look 1"] == near(first, 3000)
    assert table["value"].filter(like="at look").sum() == pytest.approx(1)
    assert table["value"]["success"] == design.power.value
    assert design.plot_stopping().get_xlabel() == "Look (share of the final count)"
    assert design.plot().get_ylabel() == "Power"


@pytest.mark.parametrize(
    ("spending", "spent"),
    [
        ("pocock", 0.025 * np.log(1 + (np.e - 1) * np.array(THIRDS))),
        ("obrien-fleming", 2 * stats.norm.sf(2.2414 / np.sqrt(THIRDS))),
        (lambda fraction, alpha: alpha * fraction**2, 0.025 * np.square(THIRDS)),
    ],
)
def test_spending_functions(spending, spent):
    logits = brownian_logits(100_000)
    rule = Tuner(Columns(THIRDS), 0.025, spending=spending).rule([logits], [np.array([True])])
    assert np.logical_or.accumulate(logits >= rule.success).mean(axis=1) == pytest.approx(spent, abs=1.1e-5)


@pytest.mark.parametrize("rule", ["all", "any"])
def test_the_walk_matches_a_loop(rule):
    boundaries = ssd.Boundaries([{"a": 0.9}, None, {"a": 0.6, "b": 0.7}], [{"a": 0.2, "b": 0.3}, 0.4, None])
    probabilities = np.random.default_rng(1).random((500, 3, 2))
    success, futility = (all, any) if rule == "all" else (any, all)
    expected = np.zeros((2, 3))
    for first, second, last in probabilities:
        if first[0] >= 0.9:
            expected[0, 0] += 1
        elif futility(first < [0.2, 0.3]):
            expected[1, 0] += 1
        elif futility(second < 0.4):
            expected[1, 1] += 1
        else:
            expected[int(not success(last >= [0.6, 0.7])), 2] += 1
    bounds = Rule.read(Columns(THIRDS, ("a", "b"), rule), boundaries)
    found = Rates.of(bounds, special.logit(probabilities).reshape(500, 6).T, 90).labelled()
    stops = [found[f"{kind} at look {look}"] for kind in ("success", "futility") for look in (1, 2, 3)]
    assert stops == pytest.approx(expected.ravel() / 500)
    assert found["expected clusters"] == pytest.approx(expected.sum(axis=0) @ [30, 60, 90] / 500)


@pytest.mark.parametrize("last", [None, {"b": 0.4}])
def test_a_gate_succeeds_by_passing_every_look(last):
    boundaries = ssd.Boundaries([{"a": 0.9}] * 2, [{"b": 0.3}, last])
    probabilities = np.random.default_rng(1).random((4, 500))
    gate = Rule.read(Columns((0.5, 1), ("a", "b")), boundaries).alone(1)
    passed = (probabilities[1] >= 0.3) & (probabilities[3] >= (0.4 if last else 0))
    assert gate.successes(special.logit(probabilities)) == passed.sum()


@pytest.mark.parametrize("reps", [1, 511, 512, 1300])
@pytest.mark.parametrize("futility", [None, [0.3]])
def test_one_look_counts_ties_and_certainties(reps, futility):
    probabilities = np.resize([1, 0.9, 0.3, 0, 0.5, 0.2, 0.95], (1, reps))
    rule = Rule.read(Columns(), ssd.Boundaries([0.9], futility))
    successes = (probabilities >= 0.9).sum()
    futile = (probabilities < 0.3).sum() * bool(futility)
    assert rule.reader.tally(special.logit(probabilities)).T.tolist() == [[*[successes] * 3, futile, reps]]


@pytest.mark.parametrize("looks", [(1,), THIRDS])
def test_rules_read_resampled_lines_as_they_read_the_logits(looks):
    """The middle look has no bound, so its row is joined only once the logits are asked for."""
    rng = np.random.default_rng(2)
    counts = np.array([4, 10, 13, 20, 31])
    final = [0.6, 0.7, 0.8, 0.5, 0.9]
    logits = list(rng.standard_normal((2, len(looks), 1300)))
    lines = Lines(joined(*logits), rng)
    rules = [Rule.read(Columns(looks), ssd.Boundaries([0.85, None, last][-len(looks) :])) for last in final]
    found = rules[0].claims(lines.tally(Reader(rules), counts), "any")
    reached = [lines.at(count) >= rule.success for count, rule in zip(counts, rules, strict=True)]
    assert found.tolist() == [each.any(axis=0).sum() for each in reached]


def test_predictive_futility_against_nested_simulation():
    """Draw parameters from the interim posterior, simulate the remaining clusters, and fit again."""
    trial = gaussian_trial(layout=ssd.Parallel(5))
    rng = np.random.default_rng(1)
    size = 5
    half = 60
    scenario = ssd.Scenario.from_means(control=0, difference=0.2, icc=0.2, sd=1)
    run = ssd.simulate(trial, scenario, half, reps=30, seed=1)
    arms = np.arange(half) % 2
    for r in run.table.index[run.table["probability"].between(0.7, 0.98)][:3]:
        interim = run.dataset(r).groupby("cluster").mean()
        seen = [interim["y"][interim["treated"] == arm].to_numpy() for arm in (0, 1)]
        # With equal sizes and flat priors, the cluster means follow a two-sample t model.
        variance = sum(part.var() * len(part) for part in seen) / rng.chisquare(half - 2, (4000, 1))
        centres = [
            part.mean() + np.sqrt(variance / len(part)) * rng.standard_normal((4000, 1)) for part in seen
        ]
        final = [
            np.hstack(
                [
                    np.tile(part, (4000, 1)),
                    centre + np.sqrt(variance) * rng.standard_normal((4000, (arms == 1).sum())),
                ]
            )
            for part, centre in zip(seen, centres, strict=True)
        ]
        nested = (stats.ttest_ind(final[1], final[0], axis=1, alternative="greater").pvalue <= 0.025).mean()
        bound = Rule.read(
            Columns((0.5, 1)), ssd.Boundaries([None, 0.975], [nested, None], predictive=True)
        ).futility[0, 0]
        ours = ssd.analyze(trial, run.dataset(r), seed=1).probability
        # Four standard errors of the nested estimate in z, and the fit's own.
        assert special.ndtri(special.expit(bound)) == pytest.approx(special.ndtri(ours), abs=0.1)
    assert len(run.dataset(0)) == size * half


def test_each_look_analyses_the_first_clusters():
    run = ssd.simulate(paper_trial(looks=(0.4, 1)), SAFE, 50, reps=3, seed=1)
    data = run.dataset(2)
    expected = [ssd.analyze(paper_trial(), data[data["cluster"] <= count]).logit for count in (20, 50)]
    assert run.table.loc[2, "logit"].tolist() == expected and run.table.loc[2, "look"].tolist() == [1, 2]


def test_one_look_and_one_endpoint_is_the_plain_trial():
    options = {"c0": 100, "reps": 1000, "seed": 1}
    plain = ssd.find_clusters(paper_trial(), SAFE, null=UNSAFE, **options)
    joint = ssd.JointTrial({"only": paper_trial(looks=(1,))})
    wrapped = ssd.find_clusters(
        joint, ssd.Scenario.joint({"only": SAFE}), null=ssd.Scenario.joint({"only": UNSAFE}), **options
    )
    assert (wrapped.clusters, wrapped.interval, wrapped.threshold) == (
        plain.clusters,
        plain.interval,
        plain.threshold,
    )
    pd.testing.assert_frame_equal(wrapped.curve.second.table, plain.curve.second.table, check_exact=True)


def two_endpoints(rule="all", **changes):
    first = paper_trial(layout=ssd.Parallel(5), **changes)
    return ssd.JointTrial(
        {"a": first, "b": replace(first, formula="other ~ treated + (1 | cluster)")}, rule=rule
    )


def both(a, b):
    return ssd.Scenario.joint({"a": a, "b": b})


def test_independent_endpoints_multiply():
    run = ssd.simulate(two_endpoints(), both(SAFE, paper_scenario(0.03)), 100, reps=4000, seed=1)
    joint = run.rate(0.97)
    a, b = (run.rate(0.97, endpoint=name).value for name in "ab")
    assert a > b + 0.1 and joint.value == pytest.approx(
        a * b, abs=4 * np.sqrt(a * (1 - a) * b * (1 - b) / 4000)
    )


def test_each_rule_is_tuned_on_its_own_null():
    options = {"c0": 120, "c1": 100, "reps": 3000, "seed": 1}

    def where_tuned(design):
        count = int(re.search(r"at the value (\d+) tuned", repr(design))[1])
        null = ssd.simulate(two_endpoints(), both(UNSAFE, UNSAFE), count, reps=3000, seed=1)
        return null.table.pivot(columns="endpoint", values="probability")

    every = ssd.find_clusters(
        two_endpoints(), both(SAFE, SAFE), null=both(UNSAFE, UNSAFE), power=0.7, **options
    )
    assert (where_tuned(every) >= pd.Series(every.threshold.success[0])).mean().tolist() == [0.025, 0.025]
    some = ssd.find_clusters(
        two_endpoints("any"), both(SAFE, SAFE), null=both(UNSAFE, UNSAFE), power=0.9, **options
    )
    best = where_tuned(some).max(axis=1)
    threshold = some.threshold.success[0]
    assert (best >= threshold).mean() <= 0.025 < (best >= best[best < threshold].max()).mean()
    for rule in ("all", "any"):
        with pytest.raises(ValueError, match="boundar"):
            ssd.find_clusters(two_endpoints(rule), both(SAFE, SAFE), null=both(UNSAFE, SAFE), **options)


def test_futility_is_not_binding_and_a_design_prior_works():
    uncertain = ssd.Scenario.from_means(
        control=0.02, difference=stats.uniform(-0.005, 0.01), icc=0.05, icc_scale="latent"
    )
    trial = paper_trial(looks=(0.5, 1))
    options = {"null": UNSAFE, "c0": 110, "c1": 140, "reps": 2000, "seed": 1}
    free, bound = (ssd.find_clusters(trial, uncertain, futility=f, **options) for f in (None, [0.7, None]))
    assert bound.threshold.success == free.threshold.success and bound.clusters > free.clusters
    check = bound.confirm().loc["power"]
    assert check["simulated"] == pytest.approx(check["lines"], abs=4 * np.sqrt(2 * 0.8 * 0.2 / 2000))
