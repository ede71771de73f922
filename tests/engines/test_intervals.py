"""Credible intervals from every engine, against exact posteriors and independent integrals."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import special, stats

import clusterssd as ssd
from references import binary_draws, gaussian_tail
from trials import (
    effect,
    exact_normal_engine,
    gaussian,
    gaussian_trial,
    multilevel,
    normal,
    paper_scenario,
    paper_trial,
    prior,
)

ARMS = ssd.Parallel(8, arms=["usual", "low", "high"])
BINARY = {"Intercept": normal(3), "treated": normal(3), "1|cluster": effect(1)}


def scores(level):
    return special.ndtri([(1 - level) / 2, (1 + level) / 2])


def exact_scores(data, ends, mean=0, sd=100):
    priors = [0, mean], [100, sd], stats.halfnorm(scale=5), stats.halfnorm(scale=10)
    sds = np.geomspace(1e-3, 20, 400)
    # An even grid in the logarithm needs the Jacobian.
    jacobian = stats.rv_continuous()
    jacobian.logpdf = lambda x: priors[2].logpdf(x) + np.log(x)
    tails = gaussian_tail(data, ends, (*priors[:2], jacobian, priors[3]), sds, np.linspace(0.4, 1.8, 120))
    return special.ndtri(tails)


@pytest.mark.parametrize("clusters", [6, 40])
def test_gaussian_intervals_match_a_dense_grid(clusters):
    run = ssd.simulate(gaussian_trial(), gaussian(0.3, 0.1), clusters, reps=10, seed=1, intervals=True)
    ends = run.table[["low", "high"]].to_numpy()
    errors = np.array([exact_scores(run.dataset(r), ends[r]) - scores(0.95) for r in range(10)])
    assert np.abs(errors.mean(axis=0)).max() < 0.02 and errors.std() < 0.04
    fit = ssd.analyze(gaussian_trial(), run.dataset(0))
    for level in (0.01, 0.8, 0.99):
        assert exact_scores(run.dataset(0), fit.interval(level)) == pytest.approx(scores(level), abs=0.01)


@pytest.fixture(scope="module")
def draws():
    """Brute-force draws by risk, which the three averages share."""
    return {}


@pytest.mark.parametrize("average", ["bootstrap", "bootstrap_per_arm", "model"])
@pytest.mark.parametrize(
    ("risk", "ranges"), [(0.3, [(-4, 2), (-4, 4.5), (0, 4)]), (0.03, [(-11, 0), (-12, 8), (0, 4.5)])]
)
def test_binary_intervals_match_brute_force(risk, ranges, average, draws):
    trial = paper_trial(average=average, priors=BINARY, layout=ssd.Parallel(10))
    run = ssd.simulate(trial, paper_scenario(risk, control=risk), 16, reps=1, seed=2, intervals=True)
    if risk not in draws:
        densities = stats.norm(0, 3), stats.norm(0, 3), stats.halfnorm()
        draws[risk] = binary_draws(run.dataset(0), densities, ranges, np.random.default_rng(1))
    exact = draws[risk][average]
    assert ssd.analyze(trial, run.dataset(0)).interval() == pytest.approx(run.table.loc[0, ["low", "high"]])
    for engine, allowance in (("grid", 0.03), ("importance", 0.1)):
        fit = ssd.analyze(replace(trial, engine=engine), run.dataset(0), seed=1)
        assert fit.engine == engine
        for level in (0.5, 0.95):
            found = special.ndtri([np.mean(exact < end) for end in fit.interval(level)])
            noise = np.sqrt((1 - level**2) / 4 / len(exact)) / stats.norm.pdf(scores(level)[0])
            assert found == pytest.approx(scores(level), abs=4 * noise + allowance)


def test_a_functions_interval_is_that_of_its_draws():
    trial = gaussian_trial(engine=exact_normal_engine)
    table = ssd.simulate(trial, gaussian(0.3, 0), 10, reps=5, seed=1, intervals=True).table
    # The function's 400 draws are 0.04 apart in z where the interval ends.
    assert ((table["high"] - table["mean"]) / 0.2).tolist() == pytest.approx([1.96] * 5, abs=0.03)
    assert ((table["mean"] - table["low"]) / 0.2).tolist() == pytest.approx([1.96] * 5, abs=0.03)


@pytest.mark.nuts
def test_the_interval_from_nuts_matches_a_dense_grid():
    data = ssd.simulate(gaussian_trial(), gaussian(0.3, 0.1), 20, reps=1, seed=1).dataset(0)
    fit = ssd.analyze(gaussian_trial(engine="bambi"), data, seed=1)
    noise = np.sqrt(0.025 * 0.975 / fit.diagnostics["ess"]) / stats.norm.pdf(1.96)
    assert exact_scores(data, fit.interval()) == pytest.approx(scores(0.95), abs=4 * noise)


def mixed(family, **changes):
    """Three arms, two looks, and a prior with two parts."""
    trial = multilevel("treated + (1 | cluster)", ARMS, family, looks=(0.5, 1), **changes)
    mixture = prior("NormalMixture", w=[0.7, 0.3], mu=[0, 0], sigma=[0.2, 2])
    return replace(trial, priors=trial.priors | {"Intercept": mixture})


@pytest.mark.parametrize(
    ("family", "engine", "allowance"),
    [("gaussian", "auto", 0.05), ("bernoulli", "grid", 0.01), ("bernoulli", "importance", 0.4)],
)
def test_an_interval_ends_where_the_probability_says_and_changes_nothing_else(family, engine, allowance):
    trial = mixed(family, engine=engine)
    spread = {"sd": 1} if family == "gaussian" else {"icc_scale": "latent"}
    scenario = ssd.Scenario.from_means(control=0.3, treated={"low": 0.3, "high": 0.6}, icc=0.05, **spread)
    plain = ssd.simulate(trial, scenario, 24, reps=3, seed=1)
    run = ssd.simulate(trial, scenario, 24, reps=3, seed=1, intervals=True)
    assert_frame_equal(run.table.drop(columns=["low", "high"]), plain.table, check_exact=True)
    fewer = ssd.simulate(trial, scenario, 24, reps=2, seed=1, intervals=True)
    assert_frame_equal(fewer.table, run.table.loc[:1], check_exact=True)
    last = run.table.loc[2].query("look == 2 and stopped == ''")
    for row in last.itertuples():
        between = replace(trial, hypothesis=ssd.Hypothesis(lower=row.low))
        found = ssd.analyze(between, run.dataset(2), seed=1)[row.arm].probability
        assert special.ndtri(found) == pytest.approx(1.96, abs=allowance)
    assert len(last) == 2


def test_outcomes_in_the_millions_keep_their_interval():
    data = ssd.simulate(gaussian_trial(), gaussian(0.3, 0.1), 20, reps=1, seed=1).dataset(0)
    trial = gaussian_trial(priors=gaussian_trial().priors | {"treated": prior("Flat")})
    shifted = ssd.analyze(trial, data.assign(y=data["y"] + 1e7 * data["treated"]))
    assert np.subtract(shifted.interval(), 1e7) == pytest.approx(
        ssd.analyze(trial, data).interval(), abs=1e-3
    )
    assert pickle.loads(pickle.dumps(shifted)).interval() == shifted.interval()


def test_mistakes():
    run = ssd.simulate(gaussian_trial(), gaussian(0.3, 0.1), 20, reps=1, seed=1)
    with pytest.raises(ValueError, match="`level`.*such as 0.95, not 95"):
        ssd.analyze(gaussian_trial(), run.dataset(0)).interval(95)
    with pytest.raises(TypeError, match="`intervals`"):
        ssd.simulate(gaussian_trial(), gaussian(0.3, 0.1), 20, intervals=0.9)
