"""Hard and ordinary models of each family, and the comparison of the importance engine with NUTS."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import clusterssd as ssd
from clusterssd.analysis.data import read
from clusterssd.engines.choice import choose
from clusterssd.engines.nuts import NutsEngine
from trials import WEDGE, effect, multilevel, normal, paper_scenario, paper_trial, prior

PRIORS = {
    **dict.fromkeys(["Intercept", "treated", "age", "site", "time", "treated:time"], normal(5)),
    **dict.fromkeys(["1|cluster", "age|cluster", "time|cluster"], effect(2)),
    "sigma": prior("HalfStudentT", nu=4, sigma=3),
    "alpha": prior("Gamma", alpha=2, beta=0.3),
}
COVARIATES = {"covariates": {"age": stats.norm()}, "cluster_covariates": {"site": ["a", "b"]}}
VALUES = {"Intercept": -0.5, "treated": 0.5, "age": 0.4, "site": -0.3, "1|cluster_sigma": 0.6}


def case(family, clusters, values=None, formula="y ~ treated + age + site + (1 | cluster)", **changes):
    values = {k: v for k, v in (VALUES | (values or {})).items() if v is not None}
    priors = {key.removesuffix("_sigma"): PRIORS[key.removesuffix("_sigma")] for key in values}
    arguments = {"layout": ssd.Parallel(5, **COVARIATES), "hypothesis": ssd.Hypothesis(lower=0.5)}
    trial = ssd.Trial(formula, family=family, priors=priors, **(arguments | changes))
    return trial, ssd.Scenario(values), clusters


NO_COVARIATES = {"age": None, "site": None}
CASES = {
    "bernoulli": case("bernoulli", 60),
    "bernoulli, SD near zero": case("bernoulli", 60, {"1|cluster_sigma": 0.01}),
    "bernoulli, 12 clusters, odds ratio": case("bernoulli", 12, estimand=ssd.Marginal("odds_ratio")),
    "bernoulli, random slope": case(
        "bernoulli", 50, {"age|cluster_sigma": 0.6}, "y ~ treated + age + site + (age | cluster)"
    ),
    "bernoulli, rare events": (paper_trial(), paper_scenario(0.03, 0.15), 100),
    "bernoulli, separation": case("bernoulli", 20, {"treated": -20}),
    "binomial, 12 clusters": case(
        "binomial",
        12,
        {"age": None},
        "p(y, n) ~ treated + site + (1 | cluster)",
        layout=ssd.Parallel(2, covariates={"n": [10, 30]}, cluster_covariates={"site": ["a", "b"]}),
    ),
    "gaussian, 12 clusters": case("gaussian", 12, {"sigma": 1}),
    "gaussian, SD near zero, weights by arm": case(
        "gaussian", 40, {"sigma": 1, "1|cluster_sigma": 0}, estimand=ssd.Marginal(average="bootstrap_per_arm")
    ),
    "gaussian, random slope": case(
        "gaussian",
        60,
        NO_COVARIATES | {"sigma": 1, "time": 0.2, "treated:time": 0.2, "time|cluster_sigma": 0.2},
        "y ~ treated * time + (time | cluster)",
        layout=ssd.Longitudinal([0, 1, 2, 4], dropout=0.3),
        estimand=ssd.Marginal(at={"time": 4}),
    ),
    "poisson, 12 clusters": case("poisson", 12),
    "poisson, rare events, model average": case(
        "poisson",
        60,
        NO_COVARIATES | {"Intercept": -4},
        "y ~ treated + offset(log(years)) + (1 | cluster)",
        layout=ssd.Parallel(4, covariates={"years": stats.uniform(0.5, 2)}),
        estimand=ssd.Marginal(average="model"),
    ),
    "negative binomial": case("negativebinomial", 40, {"alpha": 2, "Intercept": 0.5}),
    "negative binomial, 12 clusters, ratio": case(
        "negativebinomial", 12, {"alpha": 2, "Intercept": 1}, estimand=ssd.Marginal("ratio")
    ),
    "gamma": case("gamma", 40, {"alpha": 2, "Intercept": 7}),
    "gamma, 8 clusters, very skewed, ratio": case(
        "gamma", 8, {"alpha": 0.5, "Intercept": 7}, estimand=ssd.Marginal("ratio")
    ),
}
NESTED = "treated + period + (1 | cluster) + (1 | cluster:period)"


def wedge(family, clusters, size, terms=NESTED, cohort=False, estimand=ssd.Marginal(), **truth):  # noqa: B008
    usual = {
        "gaussian": {"control": 0, "difference": 0.3, "icc": 0.1, "sd": 1},
        "bernoulli": {"control": 0.3, "treated": 0.4, "icc": 0.1, "icc_scale": "outcome"},
        "poisson": {"control": 1, "ratio": 1.3, "cv": 0.5},
    }
    trial = multilevel(
        terms,
        ssd.MultiPeriod(WEDGE, size, cohort=cohort),
        family,
        estimand=estimand,
        hypothesis=ssd.Hypothesis(lower=0.5),
    )
    truth = usual[family] | {"others": {"period": 0.1}} | ({"cac": 0.7} if ":period" in terms else {}) | truth
    return trial, ssd.Scenario.from_means(**truth), clusters


CASES |= {
    "gaussian wedge, 8 clusters": wedge("gaussian", 8, [5, 20]),
    "gaussian wedge, CAC 1": wedge("gaussian", 16, 10, cac=1),
    "gaussian cohort, ratio": wedge(
        "gaussian", 8, 6, f"{NESTED} + (1 | cluster:person)", True, ssd.Marginal("ratio"), control=5, iac=0.5
    ),
    "gaussian cohort": wedge("gaussian", 8, [4, 8], f"{NESTED} + (1 | cluster:person)", True, iac=0.5),
    "bernoulli wedge, 8 clusters": wedge("bernoulli", 8, 20),
    "bernoulli wedge, CAC 1": wedge("bernoulli", 12, 10, cac=1),
    "bernoulli wedge, few events": wedge("bernoulli", 16, 10, control=0.04, treated=0.06, icc=0.05, cac=0.5),
    "bernoulli cohort, no period effect": wedge(
        "bernoulli", 8, 8, "treated + period + (1 | cluster) + (1 | cluster:person)", True, iac=0.3
    ),
    "poisson wedge, 8 clusters": wedge("poisson", 8, [2, 10]),
    "bernoulli wedge, effect varies by cluster": (
        multilevel(f"{NESTED} + (0 + treated | cluster)", ssd.MultiPeriod(WEDGE, 10), "bernoulli"),
        ssd.Scenario(
            {"Intercept": -0.5, "treated": 0.5, "period": 0.1}
            | {f"{term}_sigma": 0.5 for term in ("1|cluster", "1|cluster:period", "treated|cluster")}
        ),
        12,
    ),
}
COHORT = f"{NESTED} + (1 | cluster:person)"
FOUR_PERIODS = np.triu(np.ones((3, 4)), 1)


def cohort(family, clusters, size, intercept, sds, terms=COHORT):
    """A wedge of four periods. `sds` are those of the cluster, of its periods and of its people."""
    trial = multilevel(terms, ssd.MultiPeriod(FOUR_PERIODS, size, cohort=True), family)
    names = [name for name in trial.plan.first.parameter_names if "|" in name]
    values = {"Intercept": intercept, "treated": 0.4, "period": 0.1} | dict(zip(names, sds, strict=True))
    return trial, ssd.Scenario(values), clusters


CASES |= {
    "bernoulli, 8 clusters": case("bernoulli", 8, layout=ssd.Parallel(30, **COVARIATES)),
    "bernoulli, few events in small clusters": case(
        "bernoulli", 100, {"Intercept": -3.4, "1|cluster_sigma": 1.05}
    ),
    "bernoulli cohort, 24 clusters": cohort("bernoulli", 24, 15, -0.9, [0.4, 0.2, 0.9]),
    "bernoulli cohort, 8 clusters": cohort("bernoulli", 8, 8, -0.5, [0.5, 0.4, 1.8]),
    "bernoulli cohort, few events": cohort("bernoulli", 12, 15, -3.5, [0.5, 0.4, 1.0]),
    "bernoulli cohort, effect varies by person": cohort(
        "bernoulli",
        9,
        8,
        -0.5,
        [0.5, 1.0, 0.7],
        "treated + period + (1 | cluster) + (treated | cluster:person)",
    ),
    "poisson cohort": cohort("poisson", 9, 6, -0.5, [0.4, 0.3, 0.7]),
}
CASES |= {
    "probit, 12 clusters": case("bernoulli", 12, link="probit", layout=ssd.Parallel(10, **COVARIATES)),
    "cloglog, 20 clusters, ratio": case(
        "bernoulli", 20, {"Intercept": -1}, link="cloglog", estimand=ssd.Marginal("ratio")
    ),
}
SURVIVAL = ssd.Scenario.from_survival(control={6: 0.7, 12: 0.6}, hazard_ratio=0.7, frailty_sd=0.4)
ORDINAL = ssd.Scenario.from_categories(control=[0.2, 0.5, 0.2, 0.1], odds_ratio=2, icc=0.1)
AGE = {"covariates": {"age": stats.norm()}}


def hazard(terms, layout, estimand):
    options = {"pieces": [6, 12], "estimand": estimand, "hypothesis": ssd.Hypothesis(upper=0.5)}
    return multilevel(f"{terms} + piece + (1 | cluster)", layout, "hazard", **options)


CASES |= {
    "hazard, 10 clusters": (
        hazard("treated", ssd.Parallel(12, follow_up=12, accrual=6), ssd.Marginal("ratio")),
        SURVIVAL,
        10,
    ),
    "hazard, risks, a piece with no events": (
        hazard("treated + age", ssd.Parallel(6, follow_up=18, **AGE), ssd.Marginal(at={"time": 15})),
        replace(SURVIVAL, control={6: 0.7, 12: 0.7, 18: 0.6}, others={"age": 0.4}),
        24,
    ),
    "ordinal, an empty category": (
        multilevel(
            "treated + (1 | cluster)", ssd.Parallel(10), "cumulative", estimand=ssd.Coefficient("treated")
        ),
        replace(ORDINAL, control=[0.4, 0.0001, 0.3999, 0.2]),
        10,
    ),
    "ordinal wedge, mean category": (
        multilevel(f"{NESTED} + age", ssd.MultiPeriod(WEDGE, 4, **AGE), "cumulative"),
        replace(ORDINAL, cac=0.7, others={"period": 0.1, "age": 0.4}),
        12,
    ),
}
#: The tails at which the engines are compared, in normal scores.
SCORES = np.array([-2.6, -2, -1.5, -1, 1, 1.5, 2, 2.6])
STORED = Path(__file__).parent / "reference" / "nuts"


def file_of(name):
    return STORED / f"{re.sub('[^a-z0-9]+', '-', name.lower())}.csv"


def stored_data(name):
    return read(CASES[name][0], pd.read_csv(file_of(name)))[1].batch


def nuts_quantiles(name, draws):
    """The estimand's quantiles at `SCORES` and at the ends of a 95% interval, with their errors in z."""
    engine = NutsEngine(CASES[name][0].plan.first)
    (chains,), _, diagnostics = engine.sample(stored_data(name), np.random.default_rng(0), draws, 0.95)
    scores = np.append(SCORES, special.ndtri([0.025, 0.975]))
    quantiles = np.quantile(chains, special.ndtr(scores))
    # Batch means allow for the chains' autocorrelation.
    batches = (chains.reshape(40, -1, 1) < quantiles).mean(axis=1)
    errors = stats.sem(batches) / stats.norm.pdf(scores)
    return pd.DataFrame({"case": name, "z": scores, "quantile": quantiles, "se": errors, **diagnostics})


def fitted(engine, data, seeds):
    """An engine's result columns, by seed, for one data set with the effort of a simulation."""
    seeds = list(seeds)
    rows, people = (np.tile(np.arange(count), len(seeds)) for count in (len(data.copies), data.copies.sum()))
    numbers = np.arange(len(seeds)).repeat(len(data.copies))
    copies = replace(data.take(rows, people), datasets=len(seeds), dataset=numbers)
    results, status = engine.fit_many(copies, lambda at: np.random.default_rng(seeds[at]))
    assert set(status) == {"ok"}
    return results[:, 0]


def repeated_fits(trial, data, seeds):
    engine, _ = choose(replace(trial, engine="importance").plan.first, trial.plan.layout)
    return fitted(engine, data, seeds)


def stored_quantiles(name):
    return pd.read_csv(STORED.parent / "nuts-quantiles.csv").query("case == @name")


def errors_against_nuts(name, seeds):
    """Errors in z by score and seed, positive where a tail is too small, and NUTS's own standard errors."""
    trial = CASES[name][0]
    data = stored_data(name)
    reference = stored_quantiles(name)[: len(SCORES)]
    errors = []
    for number, (z, margin) in enumerate(zip(reference["z"], reference["quantile"], strict=True)):
        moved = replace(trial, hypothesis=ssd.Hypothesis(upper=margin))
        logits = repeated_fits(moved, data, range(number * seeds, (number + 1) * seeds))[:, 0]
        errors.append(np.sign(z) * (special.ndtri(special.expit(logits)) - z))
    return np.array(errors), reference["se"].to_numpy()
