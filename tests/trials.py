"""Trials and scenarios that several test files share."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import bambi as bmb
import formulae
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clusterssd as ssd
from clusterssd.curve import Interpolation
from clusterssd.engines import normal_masses
from clusterssd.scenario import Source

prior = bmb.Prior


def normal(sigma, mu=0):
    return prior("Normal", mu=mu, sigma=sigma)


def effect(scale):
    """A cluster effect with a half-normal prior on its SD."""
    return normal(prior("HalfNormal", sigma=scale))


def paper_trial(setting="main", average="bootstrap", **changes):
    main = setting == "main"
    arguments = {
        "formula": "event ~ treated + (1 | cluster)",
        "family": "bernoulli",
        "priors": {
            "Intercept": normal(100 if main else 1000**0.5),
            "treated": normal(1000**0.5 if main else 10),
            "1|cluster": normal(prior("Uniform", lower=0, upper=25)),
        },
        "layout": ssd.Parallel([4, 5, 6] if main else [10, 11, 12], randomization="coin"),
        "hypothesis": ssd.Hypothesis(upper=0.04 if main else 0.06),
        "estimand": ssd.Marginal(average=average),
    }
    return ssd.Trial(**(arguments | changes))


def paper_scenario(treated, icc=0.05, control=0.02):
    return ssd.Scenario.from_means(control=control, treated=treated, icc=icc, icc_scale="latent")


def gaussian_trial(**changes):
    arguments = {
        "formula": "y ~ treated + (1 | cluster)",
        "family": "gaussian",
        "priors": {
            "Intercept": normal(100),
            "treated": normal(100),
            "1|cluster": effect(5),
            "sigma": prior("HalfNormal", sigma=10),
        },
        "layout": ssd.Parallel(10),
        "hypothesis": ssd.Hypothesis(lower=0),
    }
    return ssd.Trial(**(arguments | changes))


SCORES = stats.norm.ppf((np.arange(400) + 0.5) / 400)
SCORES /= SCORES.std(ddof=1)


def exact_normal_engine(data, rng):
    """The flat-prior posterior of a difference in `y`, for independent rows with a known SD of 1."""
    y = data["y"].to_numpy()
    treated = data["treated"].to_numpy() == 1
    se = np.sqrt(1 / treated.sum() + 1 / (~treated).sum())
    return y[treated].mean() - y[~treated].mean() + se * SCORES


def shifted_engine(shift):
    """As `exact_normal_engine`, with a z that is too high by a function of the number of rows."""

    def engine(data, rng):
        return exact_normal_engine(data, rng) + shift(len(data)) * 2 / np.sqrt(len(data))

    def closed_form(batch, hypothesis):
        arm = 2 * batch.dataset + batch.columns["treated"]
        totals, counts = (
            np.bincount(arm, x, 2 * batch.datasets).reshape(-1, 2) for x in (batch.totals["y"], batch.copies)
        )
        rows = counts.sum(axis=1)
        mean = np.diff(totals / counts)[:, 0] + shift(rows) * 2 / np.sqrt(rows)
        sd = np.sqrt((1 / counts).sum(axis=1))
        inside, outside = normal_masses(mean, sd, hypothesis.lower, hypothesis.upper)
        return np.column_stack([inside - outside, mean, sd])[:, None]

    engine.closed_form = closed_form
    return engine


exact_normal_engine.version = 1
exact_normal_engine.closed_form = shifted_engine(np.zeros_like).closed_form


WEDGE = np.triu(np.ones((4, 5)), 1)


def multilevel(terms, layout, family="gaussian", **changes):
    """A trial of `y ~ terms` with wide priors on whatever terms it has."""
    outcome = {"hazard": "censored(time, y)", "binomial": "p(y, n)"}.get(family, "y")
    arguments = {"formula": f"{outcome} ~ {terms}", "family": family, "layout": layout} | changes
    names = [term.name for term in formulae.model_description(f"y ~ {terms}").terms]
    priors = {name: effect(1) if "|" in name else normal(10) for name in names if "offset(" not in name}
    priors |= {"sigma": prior("HalfNormal", sigma=2)} if family == "gaussian" else {}
    priors |= {"alpha": prior("Gamma", alpha=2, beta=0.3)} if family in ("negativebinomial", "gamma") else {}
    if family == "cumulative":
        priors["threshold"] = prior("Normal", mu=[-2, 0, 2], sigma=5, transform="ordered")
        del priors["Intercept"]
    return gaussian_trial(**{"priors": priors} | arguments)


def run(trial, scenario, clusters, reps=3000, **options):
    return ssd.simulate(trial, scenario, clusters, reps=reps, seed=1, progress=False, **options)


def datasets(trial, scenario, clusters, count):
    """Data sets with no fits, in one frame with the column `dataset`."""
    source = Source(trial.plan, scenario, clusters, 1, "")
    frames = []
    for chunk in source.chunks(0, count):
        batch = source.seen(chunk, trial.plan.columns.analyses[-1])
        frames.append(
            trial.plan.first.dataset(batch).assign(dataset=chunk.start + batch.dataset.repeat(batch.copies))
        )
    return pd.concat(frames, ignore_index=True)


def frames(trial, scenario, clusters, reps=1):
    """The data that an engine is given: for each analysis in turn, those of each repetition."""
    seen = []

    def engine(data, rng):
        seen.append(data)
        draws = rng.normal(1, 0.1, 50)
        return dict.fromkeys(trial.plan.columns.arms, draws) if trial.plan.columns.allocation else draws

    with ThreadPoolExecutor(1) as executor:
        run(replace(trial, engine=engine), scenario, clusters, reps, executor=executor)
    return seen


def near(expected, reps, allowance=0.0):
    """A simulated rate: within 3.5 standard errors, or within the `allowance` of an approximate source."""
    return pytest.approx(expected, abs=max(allowance, 3.5 * np.sqrt(expected * (1 - expected) / reps)))


def gaussian(difference, icc, **others):
    return ssd.Scenario.from_means(control=0, difference=difference, icc=icc, sd=1, **others)


def t_test_power(clusters, size, icc, difference):
    """Of the t test on cluster means, at one-sided 0.025 and a total variance of 1."""
    se = np.sqrt(4 * (icc + (1 - icc) / size) / clusters)
    return stats.nct.sf(stats.t.ppf(0.975, clusters - 2), clusters - 2, difference / se)


def joined(low, high):
    """Two matrices of logits, as runs of a fixed scenario at 10 and 20 clusters."""
    runs = (
        SimpleNamespace(logits=each, columns=None, matrix=lambda _: np.zeros((1, 1))) for each in (low, high)
    )
    return Interpolation(dict(zip((10, 20), runs, strict=True)))
