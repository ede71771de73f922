"""The final analysis: its draws, its exports and its report."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import clusterssd as ssd
from engine_cases import CASES, file_of, stored_quantiles
from trials import WEDGE, datasets, exact_normal_engine, gaussian, gaussian_trial, multilevel, normal

STORED = [
    "bernoulli, 12 clusters, odds ratio",
    "bernoulli, rare events",
    "gaussian, 12 clusters",
    "negative binomial, 12 clusters, ratio",
    "gamma, 8 clusters, very skewed, ratio",
    "hazard, 10 clusters",
    "ordinal, an empty category",
]


@pytest.mark.parametrize("name", STORED)
def test_intervals_and_draws_agree_with_nuts(name):
    fit = ssd.analyze(CASES[name][0], pd.read_csv(file_of(name)), seed=1)
    reference = stored_quantiles(name)
    inner = reference.sort_values("z")
    ends = np.interp(fit.interval(), inner["quantile"], inner["z"])
    assert ends == pytest.approx([-1.96, 1.96], abs=4 * np.hypot(reference["se"].iloc[-2:].max(), 0.015))
    shares = (fit.draws[:, None] < reference["quantile"].to_numpy()).mean(axis=0)
    # The draws are at least as good as half as many independent ones.
    expected = special.ndtr(reference["z"])
    errors = np.hypot(
        np.sqrt(expected * (1 - expected) / 2000), reference["se"] * stats.norm.pdf(reference["z"])
    )
    assert np.all(np.abs(shares - expected) < 4 * errors)
    report = fit.report(threshold=0.975)
    assert report.tables["estimates"].iloc[0, :3].tolist() == [fit.median, *fit.interval()]
    low, high = report.tables["clustering"].iloc[0, 1:]
    assert 0 <= low < high <= 1


ARMS = multilevel("treated + (1 | cluster)", ssd.Parallel(6, arms=["usual", "brief", "full"]))
DATA = datasets(ARMS, gaussian({"brief": 0, "full": 1}, 0.2), 18, 1).astype({"treated": str})


def test_the_report_counts_what_was_analysed():
    data = DATA.assign(y=DATA["y"].mask(DATA["cluster"] == 1))
    with pytest.warns(UserWarning, match="6 of 108 rows"):
        fits = ssd.analyze(ARMS, data, seed=1)
    report = fits["full"].report(threshold=0.975, units="wards")
    kept = data.dropna().groupby("treated")
    arms = report.tables["arms"].drop("all arms")
    assert arms["Wards"].to_dict() == kept["cluster"].nunique().to_dict()
    assert arms["Mean"].to_dict() == pytest.approx(kept["y"].mean().to_dict())
    assert report.tables["left out"].to_numpy().sum() == 6
    decisions = ["reached" if fit.probability >= 0.975 else "not reached" for fit in fits.values()]
    assert report.tables["estimates"]["Threshold"].tolist() == decisions == ["not reached", "reached"]
    assert pickle.loads(pickle.dumps(fits["full"])).median == fits["full"].median


def test_rows_left_out_are_counted_by_reason_and_arm():
    data = DATA.set_axis(DATA.index // 2)
    data.iloc[np.flatnonzero(data["treated"] == "full")[:2], data.columns.get_loc("y")] = np.nan
    data.iloc[np.flatnonzero(data["treated"] == "usual")[0], data.columns.get_loc("treated")] = None
    with pytest.warns(UserWarning, match="3 of 108 rows"):
        tables = ssd.analyze(ARMS, data, seed=1)["full"].report().tables
    assert list(tables["left out"]) == ["usual", "brief", "full", "arm unknown"]
    assert tables["left out"].to_numpy().tolist() == [[0, 0, 0, 1], [0, 0, 2, 0]]
    people = {"usual": 35, "brief": 36, "full": 34, "all arms": 105}
    assert list(tables["arms"]["People"].items()) == list(people.items())


def test_the_icc_is_that_of_the_analysis_of_variance():
    data = datasets(gaussian_trial(), gaussian(0, 0.2), 600, 1)
    groups = data.groupby("cluster")["y"]
    within = groups.var().mean()
    between = groups.mean().var() - within / 10
    median, low, high = ssd.analyze(gaussian_trial(), data, seed=1).report().tables["clustering"].loc["ICC"]
    assert median == pytest.approx(between / (between + within), abs=0.1 * (high - low))


def test_a_functions_fit_has_its_own_draws_and_no_model():
    trial = gaussian_trial(engine=exact_normal_engine, priors={})
    data = datasets(trial, gaussian(0, 0), 6, 1)
    fit = ssd.analyze(trial, data)
    assert fit.draws == pytest.approx(exact_normal_engine(data, None)) and "not known" in repr(fit.report())
    with pytest.raises(ValueError, match="no model to give Bambi"):
        fit.to_bambi()


@pytest.mark.bambi
def test_arviz_summarizes_and_plots_it():
    import arviz

    fit = ssd.analyze(ARMS, DATA, seed=1)["full"]
    summary = arviz.summary(fit.to_arviz())
    assert float(summary.loc["estimand", "mean"]) == pytest.approx(fit.mean, abs=0.1 * fit.sd)
    assert {"icc", "sigma", "treated[full]"} <= {*summary.index}
    arviz.plot_forest(fit.to_arviz(), var_names=["estimand", "icc"])


SURVIVAL = CASES["hazard, 10 clusters"][0]
ORDINAL = CASES["ordinal, an empty category"][0]


@pytest.mark.nuts
@pytest.mark.parametrize(
    ("trial", "data", "term"),
    [
        (ARMS, DATA, "treated[full]"),
        (SURVIVAL, "hazard, 10 clusters", "treated"),
        (ORDINAL, "ordinal, an empty category", "treated"),
    ],
    ids=["named arms", "hazard", "ordinal"],
)
def test_bambis_model_has_the_same_posterior(trial, data, term):
    data = pd.read_csv(file_of(data)) if isinstance(data, str) else data
    fit = ssd.analyze(trial, data, seed=1)
    fit = fit["full"] if isinstance(fit, dict) else fit
    options = {"draws": 1000, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with ssd.engines.quiet:
        draws = fit.to_bambi().fit(inference_method="nutpie", **options).posterior["treated"]
    draws = draws.to_numpy().reshape(2000, -1)[:, -1]
    mean, sd = fit.parameters.loc[term]
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(300))
    assert draws.std() == pytest.approx(sd, rel=4 / np.sqrt(300))


def test_data_that_cannot_tell_the_effect_give_a_warning():
    trial = multilevel("treated + period + (1 | cluster)", ssd.MultiPeriod(WEDGE, 3))
    data = datasets(trial, gaussian(0, 0.1, others={"period": 0}), 8, 1)
    with pytest.warns(UserWarning, match="cannot be told from time"):
        fit = ssd.analyze(trial, data.assign(treated=data["period"] > 1), seed=1)
    assert "rests on the priors" in repr(fit.report())
    with pytest.raises(ValueError, match="0 under control, 1 in a cluster's first period"):
        ssd.analyze(
            multilevel(
                "time_on_treatment + (1 | cluster)",
                trial.layout,
                estimand=ssd.Coefficient("time_on_treatment[1]"),
            ),
            data.drop(columns="time_on_treatment"),
        )


def test_data_far_from_the_priors_give_a_warning():
    trial = gaussian_trial(priors=gaussian_trial().priors | {"Intercept": normal(10)})
    data = datasets(trial, gaussian(0, 0.05), 12, 1)
    with pytest.warns(UserWarning, match="far in the tail of a prior: 'Intercept'"):
        ssd.analyze(trial, data.assign(y=data["y"] + 140), seed=1)


def test_any_labels_will_do_for_a_nested_group():
    trial = multilevel("treated + (1 | cluster) + (1 | cluster:subcluster)", ssd.Parallel(4, subclusters=2))
    data = datasets(trial, gaussian(0.3, 0.1, cac=0.5), 10, 1)
    lettered = data.assign(subcluster=data["subcluster"].map({1: "A", 2: "B"}))
    assert ssd.analyze(trial, lettered, seed=1).logit == ssd.analyze(trial, data, seed=1).logit


def test_a_binomial_row_of_no_one_is_left_out():
    trial = multilevel("treated + (1 | cluster)", ssd.Parallel(1, covariates={"n": 9}), "binomial")
    data = pd.DataFrame(
        {"cluster": range(6), "treated": [0, 1] * 3, "n": [9, 9, 0, 9, 9, 9], "y": [1, 4, 0, 5, 2, 3]}
    )
    with pytest.warns(UserWarning, match="index 2"):
        fit = ssd.analyze(replace(trial), data, seed=1)
    assert fit.logit == ssd.analyze(trial, data.drop(2), seed=1).logit
