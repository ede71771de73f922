"""A mistake gets a message that names it, before anything is simulated. What is no mistake works."""

import copy
import pickle
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clusterssd as ssd
from clusterssd._common import arguments, caller
from clusterssd.curve import interpolation
from clusterssd.simulation import blocks
from trials import (
    effect,
    exact_normal_engine,
    gaussian_trial,
    multilevel,
    normal,
    paper_scenario,
    paper_trial,
    prior,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BINARY = paper_trial()
GAUSSIAN = gaussian_trial()
SAFE = paper_scenario(0.02)
UNSAFE = paper_scenario(0.06)
PARAMETERS = {"Intercept": 0, "treated": 0.5, "1|cluster_sigma": 0.3, "sigma": 1}
WEDGE = ssd.MultiPeriod([[0, 1, 1], [0, 0, 1]], 5)
VISITS = ssd.Longitudinal(range(3))
HALVES = paper_trial(looks=[0.5, 1])
JOINT = {"fever": BINARY, "rash": paper_trial(formula="rash ~ treated + (1 | cluster)")}


class Simulated(Exception):
    """The call got as far as its first fit."""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr(interpolation, "RESAMPLES", 50)


@pytest.fixture
def no_fits(monkeypatch):
    def fit(*_):
        raise Simulated

    monkeypatch.setattr(blocks.Job, "_fit", fit)


def own(formula="y ~ treated + (1 | cluster)", **changes):
    """A trial with a quick engine that needs no priors."""
    return gaussian_trial(**{"formula": formula, "priors": {}, "engine": exact_normal_engine} | changes)


def shift(difference, **changes):
    return ssd.Scenario.from_means(**{"control": 0, "difference": difference, "icc": 0, "sd": 1} | changes)


def risks(**changes):
    return ssd.Scenario.from_means(**{"control": 0.1, "icc": 0.05, "icc_scale": "latent"} | changes)


def simulate(trial=BINARY, scenario=SAFE, clusters=20, **options):
    return ssd.simulate(trial, scenario, clusters, **{"reps": 4, "seed": 1, "progress": False} | options)


def find(trial=BINARY, alternative=SAFE, **options):
    return ssd.find_clusters(trial, alternative, **{"null": UNSAFE, "seed": 1, "progress": False} | options)


def with_prior(key, value):
    return gaussian_trial(priors=GAUSSIAN.priors | {key: value})


def with_parameters(changes, without=None):
    given = {key: value for key, value in (PARAMETERS | changes).items() if key != without}
    return simulate(GAUSSIAN, ssd.Scenario(given))


def elsewhere(clusters, reps=500, shift=0.28):
    scores = stats.norm.ppf((np.arange(reps) + 0.5) / reps)
    return ssd.Simulation.from_probabilities(
        stats.norm.cdf(scores + shift * clusters**0.5), clusters=clusters
    )


def rows(clusters, rng):
    cluster = np.arange(clusters).repeat(4)
    return pd.DataFrame({"cluster": cluster, "treated": cluster % 2})


def both(fever, rash):
    return ssd.Scenario.joint({"fever": fever, "rash": rash})


def cases(table):
    """Parametrize a test by a table of messages and the calls that must give them."""
    return pytest.mark.parametrize(("message", "call"), table, ids=[message[:40] for message, _ in table])


EQUIVALENCE = own(hypothesis=ssd.Hypothesis(lower=-0.5, upper=0.5))
RATIO = {"estimand": ssd.Marginal("ratio"), "hypothesis": ssd.Hypothesis(upper=2)}

SIDES = [
    (r"difference of 0.05, outside H1 \(below 0.04\).*sign", lambda: find(alternative=paper_scenario(0.07))),
    (r"0.04, on the boundary of H1 \(below 0.04\)", lambda: find(alternative=UNSAFE)),
    (r"of 0, on the boundary of H1 \(above 0\)", lambda: find(GAUSSIAN, shift(0), null=shift(0))),
    (r"of -1, outside H1 \(above 0\)", lambda: find(GAUSSIAN, shift(-1), null=None, threshold=0.9)),
    (r"0.6, outside H1 \(between -0.5 and 0.5\)", lambda: find(EQUIVALENCE, shift(0.6), null=shift(0.5))),
    (r"ratio of 3, outside H1 \(below 2\)", lambda: find(paper_trial(**RATIO), UNSAFE)),
    (r"`null` has a true.* 0.03, inside H1 \(below 0.04\)", lambda: find(null=paper_scenario(0.05))),
    (r"`null` has a true.* 0, inside H1", lambda: find(null=[UNSAFE, SAFE])),
    (r"`null`.*inside H1", lambda: find(null=SAFE, threshold=0.97)),
    (
        r"`null`.*design prior that reaches inside",
        lambda: find(null=paper_scenario(stats.uniform(0.04, 0.04))),
    ),
    (r"0.04, on the boundary of H1.*swapped", lambda: find(alternative=UNSAFE, null=SAFE)),
    (r"`power` is 0.8.*probability of 0\.[45]", lambda: find(GAUSSIAN, shift(stats.norm()), null=shift(0))),
    (r"0.04 for 'rash'", lambda: find(ssd.JointTrial(JOINT), both(SAFE, UNSAFE), null=both(UNSAFE, SAFE))),
    (r"; 'rash' has none", lambda: find(ssd.JointTrial(JOINT), both(SAFE, SAFE), null=both(UNSAFE, SAFE))),
    (
        r"all of them on their boundaries",
        lambda: find(ssd.JointTrial(JOINT, rule="any"), both(SAFE, SAFE), null=both(UNSAFE, SAFE)),
    ),
    (r"Give a `null`", lambda: find(null=None)),
]
RANGES = [
    ("`control`.* 2, .*percentage", lambda: simulate(scenario=risks(control=2, difference=0))),
    ("`treated`.* 6, .*percentage", lambda: simulate(scenario=risks(treated=6))),
    ("`difference`.* -0.1,", lambda: simulate(scenario=risks(difference=-0.2))),
    ("`ratio`.* 2,", lambda: simulate(scenario=risks(ratio=20))),
    ("`control`.* 0,", lambda: simulate(scenario=risks(control=0, treated=0.1))),
    ("`control` can put.*bounded", lambda: simulate(scenario=risks(control=stats.norm(0.1, 0.025), ratio=1))),
    ("`difference` can put", lambda: simulate(scenario=risks(difference=stats.norm(0, 0.025)))),
    ("`icc`.*design prior", lambda: risks(ratio=1, icc=stats.norm(0.05, 0.02))),
    ("`sigma`.*design prior", lambda: with_parameters({"sigma": stats.norm(1, 0.25)})),
    ("`power`.*For 80%, write 0.8", lambda: find(power=80)),
    ("`alpha`.*For 2.5%, write 0.025", lambda: find(alpha=2.5)),
    ("`alpha` must be below 0.5", lambda: find(alpha=0.975)),
    ("`threshold`.*write 0.975", lambda: find(threshold=97.5)),
    ("`threshold`", lambda: elsewhere(20).rate(1)),
    ("`allocation`.*write 0.5", lambda: ssd.Parallel(5, allocation=50)),
    ("`dropout`.*write 0.2", lambda: ssd.Longitudinal([0, 1], dropout=20)),
    ("`probabilities`.*entry 1 is 97", lambda: ssd.Simulation.from_probabilities([0, 97], clusters=9)),
    ("`icc`.*below 1, not 1", lambda: shift(1, icc=1)),
    ("`icc`.*not -0.1", lambda: shift(1, icc=-0.1)),
    ("`sd`.*not -1", lambda: shift(1, sd=-1)),
    ("`cv`.*not -1", lambda: shift(1, icc=None, cv=-1)),
    ("`ratio`.*not 0", lambda: risks(ratio=0)),
    ("`sigma`.*not -1", lambda: with_parameters({"sigma": -1})),
    (r"`1\|cluster_sigma`.*not -1", lambda: with_parameters({"1|cluster_sigma": -1})),
    (r"`1\|c_sigma`.*not -1", lambda: ssd.Scenario.from_draws(pd.DataFrame({"1|c_sigma": [1, -1]}))),
    ("`lower`.*below `upper`", lambda: ssd.Hypothesis(lower=1, upper=1)),
    ("`lower`.*swapped", lambda: ssd.Hypothesis(lower=1, upper=-1)),
    ("finite `lower` or `upper`", ssd.Hypothesis),
    ("`lower`.* is 0, .*ratio", lambda: paper_trial(**RATIO | {"hypothesis": ssd.Hypothesis(lower=0)})),
    ("`upper`.* is -0.2, .*ratio", lambda: paper_trial(**RATIO | {"hypothesis": ssd.Hypothesis(upper=-0.2)})),
    ("`upper`.* is 4, .*between -1 and 1", lambda: paper_trial(hypothesis=ssd.Hypothesis(upper=4))),
    ("`lower`.* is -1, ", lambda: paper_trial(hypothesis=ssd.Hypothesis(lower=-1))),
    ("`cv` is 2, more than", lambda: simulate(scenario=risks(control=0.5, ratio=1, icc=None, cv=2))),
    ("`cv` is 0.5, more than", lambda: simulate(GAUSSIAN, shift(1, control=10, icc=None, cv=0.5))),
    ("`cv` is relative to `control`", lambda: shift(1, icc=None, cv=0.5)),
    ("`icc` is 0.999, more than", lambda: simulate(scenario=risks(ratio=1, icc=0.999, icc_scale="outcome"))),
    ("`icc_scale` is required", lambda: simulate(scenario=risks(ratio=1, icc_scale=None))),
    ("`icc`.*count.*`cv`", lambda: simulate(own(family="poisson"), risks(ratio=1))),
    ("`sd` is required", lambda: simulate(GAUSSIAN, shift(1, sd=None))),
    ("exactly one of.*treated and ratio", lambda: risks(treated=0.1, ratio=1)),
    ("exactly one of `icc`, `cv`; got none", lambda: shift(1, icc=None)),
    ("`cluster_size`.*frozen", lambda: ssd.Parallel(stats.poisson)),
    ("`cluster_size`.*not valid", lambda: ssd.Parallel(stats.poisson(-1))),
    ("`cluster_size` is empty", lambda: ssd.Parallel([])),
    ("`times`.*increasing", lambda: ssd.Longitudinal([1, 0])),
    ("`sequences`.*equally long", lambda: ssd.MultiPeriod([[0, 1], [1]], 5)),
    ("`sequences`.*0 and 1", lambda: ssd.MultiPeriod([[1, 2], [2, 1]], 5)),
    ("add up to 100", lambda: ssd.Parallel(5, covariates={"sex": {"f": 50, "m": 50}})),
    ("`correlation`", lambda: ssd.Scenario.joint({"a": SAFE, "b": SAFE}, correlation=2)),
    ("`correlation`", lambda: ssd.Scenario.joint({"a": SAFE, "b": SAFE}, correlation=[[1, 0], [1]])),
    ("`seed`", lambda: simulate(seed=-1)),
    ("`seed`", lambda: simulate(seed=0.5)),
    ("`c0` and `c1` are both 40", lambda: find(c0=40, c1=40)),
    ("`reps` is 100.*at least 200", lambda: find(reps=100)),
    ("`reps` is 50.*at least 200", lambda: elsewhere(20, reps=50).threshold(0.025)),
    ("rounds up to 1.*`decimals`", lambda: elsewhere(20).threshold(0.025, decimals=2)),
    ("`scenario` must be of type Scenario", lambda: simulate(scenario=PARAMETERS)),
    ("`null` must be of type Scenario", lambda: find(null=0.04)),
]
NAMES = [
    ("'treatd'.*Did you mean 'treated'.*'Intercept'", lambda: with_prior("treatd", normal(1))),
    (r"Did you mean '1\|cluster'", lambda: with_prior("1|cluster_sigma", normal(1))),
    ("Wildcards", lambda: with_prior("common", normal(1))),
    ("two entries", lambda: with_prior("1 | cluster", effect(1))),
    ("lacks 'sigma'", lambda: gaussian_trial(priors=BINARY.priors)),
    ("Did you mean 'Normal'", lambda: with_prior("treated", prior("normal"))),
    ("no argument 'sd'.*'sigma'", lambda: with_prior("treated", prior("Normal", sd=1))),
    ("no argument 'scale'", lambda: with_prior("treated", prior("Normal", scale=1))),
    ("Did you mean 'alpha'", lambda: with_prior("treated", prior("SkewNormal", alfa=1))),
    ("lacks the argument 'nu'", lambda: with_prior("treated", prior("StudentT"))),
    ("PyMC refuses", lambda: with_prior("sigma", prior("Weibull"))),
    ("PyMC refuses", lambda: with_prior("treated", prior("Normal", sigma=1, tau=1))),
    ("continuous", lambda: with_prior("treated", prior("Bernoulli", p=0.5))),
    (r"sigma of priors\['treated'\].*not -1", lambda: with_prior("treated", normal(-1))),
    ("no distribution", lambda: with_prior("treated", prior("Uniform", lower=2, upper=1))),
    ("3 values for 1 columns", lambda: with_prior("treated", normal([1, 2], [0, 0, 0]))),
    ("2 values for 1 columns", lambda: with_prior("treated", normal([1, 2]))),
    ("must be a `bambi.Prior`", lambda: with_prior("treated", stats.norm())),
    ("negative values", lambda: with_prior("sigma", normal(1))),
    ("negative values", lambda: with_prior("1|cluster", normal(normal(1)))),
    ("normal with mean 0", lambda: with_prior("1|cluster", prior("HalfNormal", sigma=1))),
    ("normal with mean 0", lambda: with_prior("1|cluster", normal(prior("HalfNormal"), mu=1))),
    ("'intercept'.*Did you mean 'Intercept'", lambda: with_parameters({"intercept": 0}, "Intercept")),
    (r"Did you mean '1\|cluster_sigma'", lambda: with_parameters({"1|cluster": 1}, "1|cluster_sigma")),
    ("lacks 'sigma'.*Valid names: 'Intercept'", lambda: with_parameters({}, "sigma")),
    ("'treated' 2 values", lambda: with_parameters({"treated": [1, 2]})),
    (
        "'chain'",
        lambda: simulate(GAUSSIAN, ssd.Scenario.from_draws(pd.DataFrame([PARAMETERS | {"chain": 1}]))),
    ),
    (
        "lacks 'time' in `others`",
        lambda: simulate(own("y ~ treated + time + (1 | c)", layout=VISITS), shift(1)),
    ),
    ("follows from its other inputs", lambda: simulate(GAUSSIAN, shift(1, others={"Intercept": 1}))),
    (r"Scenario\(\{'Intercept'", lambda: simulate(own("y ~ treated + (time | c)", layout=VISITS), shift(1))),
    ("'arm'.*`treatment=`", lambda: own("y ~ arm + (1 | c)")),
    ("'clusters'.*Did you mean 'cluster'", lambda: own("y ~ treated + (1 | clusters)", layout=rows)),
    (r"no cluster term.*\(1 \| cluster\)", lambda: own("y ~ treated")),
    ("treatment term 'treated'.*'time'", lambda: own("y ~ time + (1 | c)", layout=VISITS)),
    ("one cluster column", lambda: own("y ~ treated + (1 | a) + (1 | b)")),
    ("no outcome", lambda: own("treated + (1 | c)")),
    ("could not be read", lambda: own("y ~ treated + (1 | c")),
    (r"calls scale\(\)", lambda: own("y ~ treated + scale(time) + (1 | c)", layout=VISITS)),
    (r"calls center\(\)", lambda: own("y ~ treated + I(center(time) ** 2) + (1 | c)", layout=VISITS)),
    ("not finite.*log", lambda: own("y ~ treated + log(time) + (1 | c)", layout=VISITS)),
    ("'bernoulli' with a 0/1 column", lambda: paper_trial(family="binomial")),
    ("`family`.*Did you mean 'gaussian'", lambda: own(family="Gaussian")),
    ("`link`.*'logit'", lambda: paper_trial(link="logistic")),
    ("`engine`.*Did you mean 'grid'", lambda: paper_trial(engine="gird")),
    ("'grid', which cannot fit.*binary", lambda: simulate(gaussian_trial(engine="grid"), shift(1))),
    ("`contrast`.*Did you mean 'odds_ratio'", lambda: ssd.Marginal("odds ratio")),
    ("'odds_ratio' for a gaussian", lambda: own(estimand=ssd.Marginal("odds_ratio"))),
    ("no coefficient.*Did you mean 'treated'", lambda: own(estimand=ssd.Coefficient("treat"))),
    ("interacts with 'time'.*at=", lambda: own("y ~ treated * time + (1 | c)", layout=VISITS)),
    ("`at` cannot fix 'time'", lambda: own(estimand=ssd.Marginal(at={"time": 1}))),
    (
        "no level 7",
        lambda: own("y ~ treated * period + (1 | c)", layout=WEDGE, estimand=ssd.Marginal(at={"period": 7})),
    ),
    (
        "both arms together",
        lambda: simulate(own(layout=lambda clusters, rng: rows(2 * clusters, rng)), shift(1)),
    ),
    ("must return a DataFrame", lambda: own(layout=lambda clusters, rng: None)),
    ("'treated' as 0 and 1", lambda: own(layout=lambda c, rng: rows(c, rng).eval("treated = treated + 1"))),
    ("no column 'y'", lambda: simulate(own(), ssd.Scenario.from_function(lambda frame, rng: frame, truth=1))),
    (
        "Did you mean 'rash'",
        lambda: simulate(ssd.JointTrial(JOINT), ssd.Scenario.joint({"fever": SAFE, "rush": SAFE})),
    ),
    ("needs `Scenario.joint", lambda: simulate(ssd.JointTrial(JOINT))),
    ("share their layout", lambda: ssd.JointTrial({"a": BINARY, "b": GAUSSIAN})),
    ("dataclasses.replace", lambda: paper_trial().priors.update(treated=normal(1))),
]
LOOKS = [
    ("`looks`.*increasing", lambda: paper_trial(looks=[0.6, 0.3, 1])),
    ("`looks`.*increasing", lambda: paper_trial(looks=[0.5, 0.5, 1])),
    ("end at 1, not 0.9", lambda: paper_trial(looks=[0.5, 0.9])),
    ("fractions.*not 100", lambda: paper_trial(looks=[50, 100])),
    ("`looks` must be above 0", lambda: paper_trial(looks=[0, 1])),
    ("`looks` must be a list", lambda: paper_trial(looks=3)),
    ("too few for every look", lambda: simulate(paper_trial(looks=[0.1, 1]), clusters=4)),
    ("`success` has 3 entries.*2 look", lambda: find(HALVES, threshold=ssd.Boundaries([0.99] * 3))),
    ("`success` has 2 entries.*1 look", lambda: elsewhere(20).rate(ssd.Boundaries([0.99] * 2))),
    ("`futility` has 1 entries", lambda: ssd.Boundaries([0.99, 0.98], futility=[0.5])),
    ("`futility` has 3 entries", lambda: find(HALVES, futility=[0.5, 0.5, None])),
    ("`futility`.*above `success`.*look 1", lambda: ssd.Boundaries([0.9, 0.9], futility=[0.95, None])),
    ("above `success`.*look 2", lambda: ssd.Boundaries([None, {"a": 0.9}], futility=[0.5, {"a": 0.95}])),
    ("no threshold at any look", lambda: ssd.Boundaries([None, None])),
    ("Did you mean 'event'", lambda: find(HALVES, threshold=ssd.Boundaries([{"evnt": 0.99}, 0.98]))),
    ("`shape` needs interim analyses", lambda: find(shape="pocock")),
    ("share their looks", lambda: ssd.JointTrial({"a": BINARY, "b": HALVES})),
]


@pytest.mark.bambi
@cases(SIDES + RANGES + NAMES + LOOKS)
def test_a_mistake_is_named_before_any_fit(no_fits, message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("call", [simulate, find, lambda: find(HALVES), lambda: with_parameters({})])
def test_without_the_mistake_those_calls_reach_a_fit(no_fits, call):
    with pytest.raises(Simulated):
        call()


NUMBERS = {
    "control": lambda x: shift(1, control=x),
    "difference": shift,
    "icc": lambda x: shift(1, icc=x),
    "sd": lambda x: shift(1, sd=x),
    "treated": lambda x: ssd.Scenario({"treated": x}),
    "truth": lambda x: ssd.Scenario.from_function(rows, truth=x),
    "upper": lambda x: ssd.Hypothesis(upper=x),
    "power": lambda x: find(power=x),
    "alpha": lambda x: find(alpha=x),
    "threshold": lambda x: find(threshold=x),
    "looks": lambda x: paper_trial(looks=[x, 1]),
    "times": lambda x: ssd.Longitudinal([0, x]),
}
COUNTS = {
    "clusters": lambda x: simulate(clusters=x),
    "reps": lambda x: simulate(reps=x),
    "c0": lambda x: find(c0=x),
    "c1": lambda x: find(c1=x),
    "decimals": lambda x: find(decimals=x),
    "cluster_size": lambda x: ssd.Parallel([5, x]),
}


@pytest.mark.parametrize("value", [np.nan, "0.5", True, 10**400], ids=["NaN", "text", "bool", "huge"])
@pytest.mark.parametrize("name", NUMBERS | COUNTS)
def test_what_is_no_number_is_refused_by_name(no_fits, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        (NUMBERS | COUNTS)[name](value)


@pytest.mark.parametrize("value", [0, -4, 20.5, np.inf])
@pytest.mark.parametrize("name", COUNTS)
def test_what_is_no_count_is_refused_by_name(no_fits, name, value):
    with pytest.raises(ValueError, match=f"`{name}`.*not {value}"):
        COUNTS[name](value)


@cases(
    [
        ("`clusters`", lambda: simulate(clusters=arguments.MAX_CLUSTERS + 1)),
        ("`c1`", lambda: find(c1=10**9)),
        ("`reps`", lambda: simulate(reps=arguments.MAX_REPS + 1)),
        ("`reps`", lambda: find(reps=10**12)),
        ("rows a trial", lambda: simulate(paper_trial(layout=ssd.Parallel(10**6)), clusters=11)),
        (
            "rows a trial",
            lambda: simulate(paper_trial(layout=ssd.Parallel(stats.poisson(10**5))), clusters=101),
        ),
        ("`cluster_size`", lambda: ssd.Parallel(10**9)),
        ("`cluster_size`", lambda: ssd.Parallel(range(1, 10**10))),
        ("`times`", lambda: ssd.Longitudinal(range(10**6))),
        ("`sequences`", lambda: ssd.MultiPeriod([range(10**6)], 5)),
        ("`probabilities`", lambda: ssd.Simulation.from_probabilities(range(10**10), clusters=9)),
        ("`clusters`", lambda: ssd.Curve(elsewhere(20), elsewhere(30)).at(range(1, 10**10), 0.9)),
    ]
)
def test_a_limit_is_enforced_before_allocating(no_fits, message, call, request):
    with pytest.raises(ValueError):
        call()  # This loads any compiled code, whose memory is not in question.
    tracemalloc.start()
    request.addfinalizer(tracemalloc.stop)
    with pytest.raises(ValueError, match=f"{message}.*above the limit"):
        call()
    assert tracemalloc.get_traced_memory()[1] < 5e6


def test_anchors_must_differ_in_their_count_and_in_nothing_else():
    first = simulate(own(), shift(0.5))
    for message, second in {
        "different counts": simulate(own(), shift(0.5), seed=2),
        "different trials": simulate(own(layout=ssd.Parallel(11)), shift(0.5), 30),
        "different scenarios": simulate(own(), shift(0.5, icc=0.1), 30),
    }.items():
        with pytest.raises(ValueError, match=message):
            ssd.Curve(first, second)


def test_anchors_may_come_in_either_order_and_with_unequal_repetitions():
    small = elsewhere(90, reps=400)
    large = elsewhere(120, reps=1000)
    table = ssd.Curve(small, large).at([90, 100, 120], 0.975)
    assert table.equals(ssd.Curve(large, small).at([90, 100, 120], 0.975))
    exact = stats.norm.cdf(0.28 * np.sqrt([90, 100, 120]) - 1.96)
    assert table["rate"].tolist() == pytest.approx(exact, abs=0.005)


@cases(
    [
        (
            "few.*find_clusters",
            lambda: ssd.Curve(elsewhere(12, shift=0.75), elsewhere(18, shift=0.75)).clusters_for(0.8, 0.975),
        ),
        ("far outside the anchors.*Confirm", lambda: ssd.Curve(elsewhere(90), elsewhere(120)).at(400, 0.975)),
        ("far outside.*Confirm", lambda: ssd.Curve(elsewhere(30), elsewhere(50)).clusters_for(0.8, 0.975)),
        (
            "confounded",
            lambda: own(
                "y ~ treated * period + (1 | c)", layout=WEDGE, estimand=ssd.Marginal(at={"period": 3})
            ),
        ),
        ("confounded", lambda: own(layout=lambda clusters, rng: rows(clusters, rng).assign(treated=1))),
    ]
)
def test_a_doubtful_result_comes_with_a_warning_at_the_users_line(message, call):
    with pytest.warns(UserWarning, match=message) as caught:
        assert call() is not None
    assert not caller.in_library(caught[0].filename)


@pytest.mark.parametrize("end", [-0.5, 0.5])
def test_equivalence_with_one_null_warns_of_the_other_end(no_fits, end):
    with pytest.warns(UserWarning, match=f"only one end.* at {-end} "), pytest.raises(Simulated):
        find(EQUIVALENCE, shift(0), null=shift(end))
    with pytest.raises(Simulated):
        find(EQUIVALENCE, shift(0), null=[shift(end), shift(-end)])


FAULTS = {
    "ZeroDivisionError": lambda: 1 / 0,
    "NaN": lambda: np.full(100, np.nan),
    "infinity": lambda: [*range(99), np.inf],
    "posterior draws": lambda: 0.97,
    "not all equal": lambda: np.ones(100),
    "function returned": lambda: None,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_failed_fit_is_counted_and_more_than_one_percent_is_an_error(cause):
    def failing(*repetitions):
        calls = iter(range(100))
        return own(
            engine=lambda _, rng: (
                FAULTS[cause]() if next(calls) in repetitions else np.arange(50, 100) + rng.random()
            )
        )

    found = simulate(failing(7), shift(1), 4, reps=100)
    assert cause in found.table["status"][7] and (found.table["status"].drop(7) == "ok").all()
    rate = found.rate(0.9)
    assert (rate.value, rate.failed, rate.bounds) == (1, 1, (0.99, 1))
    with pytest.raises(RuntimeError, match=f"more than 1%.*repetition 7: .*{cause}"):
        simulate(failing(7, 9), shift(1), 4, reps=100)


@pytest.mark.parametrize("make", [lambda: 0, lambda: np.uint8(3), lambda: np.random.default_rng(0)])
def test_a_seed_of_any_kind_fixes_the_result(make):
    first, again, other = (simulate(own(), shift(1), seed=seed) for seed in (make(), make(), 1))
    assert first.table.equals(again.table) and not first.table.equals(other.table)
    assert simulate(own(), shift(1), seed=first.seed).table.equals(first.table)


@pytest.mark.parametrize("kind", [tuple, np.array, pd.Series, lambda x: range(x[0], x[-1] + 1)])
@pytest.mark.parametrize("number", [np.int32, np.float32, np.array])
def test_numpy_numbers_and_any_list_mean_what_plain_ones_do(kind, number):
    def table(kind, number):
        layout = ssd.MultiPeriod([kind([0, 1]), [0, 0]], kind([2, 3, 4]), covariates={"age": kind([5, 6])})
        hypothesis = ssd.Hypothesis(lower=number(0))
        trial = own(
            "y ~ treated + period + age + (1 | c)", layout=layout, hypothesis=hypothesis, looks=kind([1])
        )
        scenario = shift(number(1), sd=number(2), others={"period": kind([1]), "age": number(1)})
        return simulate(trial, scenario, number(6), reps=number(3), seed=number(4)).table

    assert table(kind, number).equals(table(list, int))


@pytest.mark.parametrize("clone", [copy.deepcopy, replace, lambda x: replace(pickle.loads(pickle.dumps(x)))])
def test_a_copy_gives_the_same_numbers(clone):
    assert simulate(clone(BINARY), clone(SAFE)).table.equals(simulate().table)


def test_replace_checks_and_applies_the_change():
    wider = replace(BINARY, hypothesis=ssd.Hypothesis(upper=0.1), layout=replace(BINARY.layout))
    assert (simulate(wider).table["logit"] > simulate().table["logit"]).all()
    with pytest.raises(ValueError, match="`upper`"):
        replace(BINARY, hypothesis=ssd.Hypothesis(upper=4))


@pytest.mark.parametrize(
    ("term", "layout", "at"),
    [("C(time)", VISITS, {"time": 2}), ("period", ssd.MultiPeriod([[0] * 3, [1] * 3], 2), {"period": 3})],
)
@pytest.mark.bambi
def test_an_effect_at_one_level_of_a_category(term, layout, at):
    trial = own(f"y ~ treated * {term} + (1 | cluster)", layout=layout, estimand=ssd.Marginal(at=at))
    scenario = ssd.Scenario(PARAMETERS | {term: 1, f"{term}:treated": [10, 20]})
    assert scenario.describe(trial).loc["estimand", "value"] == pytest.approx(20.5)
    means = simulate(trial, scenario, 400).dataset(0).groupby([*at, "treated"])["y"].mean()
    assert means.iloc[-1] - means.iloc[-2] == pytest.approx(20.5, abs=0.5)


@pytest.mark.bambi
def test_a_layout_function_may_use_text_and_booleans():
    def layout(clusters, rng):
        frame = rows(clusters, rng)
        return frame.assign(
            cluster="site " + frame["cluster"].astype(str),
            treated=frame["treated"] == 1,
            sex=rng.choice(["m", "f"], len(frame)),
        )

    trial = own("y ~ treated + sex + (1 | cluster)", layout=layout)
    data = simulate(trial, shift(2, sd=0.01, others={"sex": 5}), 2000).dataset(1)
    assert data["cluster"].nunique() == 2000
    assert data.groupby(["sex", "treated"])["y"].mean().diff()[1:].tolist() == pytest.approx(
        [2, 3, 2], abs=0.01
    )


@pytest.mark.parametrize(
    "layout",
    [
        lambda clusters, rng: rows(clusters, rng).assign(beds=np.arange(12)[np.arange(clusters)].repeat(4)),
        lambda clusters, rng: rng.choice(50, clusters, replace=False),
        lambda clusters, rng: rows(12, rng),
    ],
)
def test_a_layout_function_for_a_fixed_list_is_pointed_to_a_roster(layout):
    with pytest.raises(ValueError, match="(any number of clusters, since|as many values).*Roster"):
        simulate(own(layout=layout), shift(1), 12)


def test_a_misspelt_covariate_is_warned_of_and_cannot_be_simulated():
    with pytest.warns(UserWarning, match="'tim'.*Did you mean 'time'"):
        trial = own("y ~ treated + tim + (1 | c)", layout=VISITS)
    with pytest.raises(ValueError, match="'tim'.*Did you mean 'time'"):
        simulate(trial, shift(1))


def test_draws_are_resampled_as_whole_rows():
    draws = pd.DataFrame(PARAMETERS | {"Intercept": [0, 100], "treated": [1, 2]})
    found = simulate(own(), ssd.Scenario.from_draws(draws), reps=12)
    pairs = {(round(found.dataset(r)["y"].mean(), -2), round(found.table["truth"][r])) for r in range(12)}
    assert pairs == {(0, 1), (100, 2)}


def test_a_model_that_needs_nuts_gives_a_notice_of_the_time(no_fits):
    trial = multilevel("treated + (1 | cluster)", ssd.Parallel(5), "bernoulli", link="identity")
    scenario = ssd.Scenario({"Intercept": 0.3, "treated": 0.1, "1|cluster_sigma": 0.02})
    with pytest.warns(UserWarning) as caught, pytest.raises(Simulated):
        simulate(trial, scenario, reps=10_000)
    assert re.search("'bambi' engine.*no identity link.*hours.*`store=`", str(caught[0].message))
