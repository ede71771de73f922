"""How often the importance engine fails, over ordinary trials and their extremes.

`python tests/benchmarks/sweep.py [FITS]` makes that many fits of each trial, or a fifth at 200 clusters.
Every count, cluster size, ICC and outcome meets every other. The estimands, and effects that vary by site,
take turns among them.
"""

import itertools
import sys
import time
from collections import Counter
from pathlib import Path

import loky
import numpy as np

import clusterssd as ssd
from clusterssd.engines.choice import choose
from clusterssd.scenario import Source

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from trials import effect, normal, prior

CLUSTERS = (6, 20, 200)
SIZES = (2, 20, 2000)
ICCS = (0, 0.1, 0.6)
#: The family, the intercept, and the variance that the ICC is relative to.
OUTCOMES = {
    "rare events": ("bernoulli", -4.5, np.pi**2 / 3),
    "common events": ("bernoulli", -0.5, np.pi**2 / 3),
    "rare counts": ("poisson", -4, 1),
    "overdispersed counts": ("negativebinomial", 1, 1),
    "continuous": ("gaussian", 0, 1),
}
ESTIMANDS = [
    ssd.Marginal(),
    ssd.Coefficient("treated"),
    ssd.Marginal("ratio"),
    ssd.Marginal(average="model"),
    ssd.Marginal("odds_ratio"),
    ssd.Marginal(average="bootstrap_per_arm"),
    ssd.Marginal(),
]
OWN = {
    "gaussian": ("sigma", prior("HalfNormal", sigma=5), 1),
    "negativebinomial": ("alpha", prior("Gamma", alpha=2, beta=0.5), 2),
}


def case(number, clusters, size, icc, outcome):
    family, intercept, variance = OUTCOMES[outcome]
    estimand = ESTIMANDS[number % len(ESTIMANDS)]
    varying = number % 4 == 0
    contrast = getattr(estimand, "contrast", "difference")
    if contrast == "odds_ratio" and family != "bernoulli":
        estimand = ssd.Marginal("ratio", average="model")
    if contrast != "difference" and family == "gaussian":
        intercept = 10
    priors = {"Intercept": normal(10), "treated": normal(10), "1|c": effect(2)}
    truth = {"Intercept": intercept, "treated": 0.5, "1|c_sigma": np.sqrt(variance * icc / (1 - icc))}
    if varying:
        priors["treated|c"] = effect(2)
        truth["treated|c_sigma"] = 0.5
    if family in OWN:
        name, priors[name], truth[name] = OWN[family]
    trial = ssd.Trial(
        f"y ~ treated + ({'treated' if varying else 1} | c)",
        family=family,
        priors=priors,
        layout=ssd.Parallel(size, randomization="within" if varying else "balanced"),
        hypothesis=ssd.Hypothesis(lower=0 if contrast == "difference" else 1),
        estimand=estimand,
        engine="importance",
    )
    label = f"{outcome}, {clusters} {'sites' if varying else 'clusters'} of {size}, ICC {icc}, {estimand}"
    return f"{label} ({getattr(estimand, 'average', 'conditional')})", trial, ssd.Scenario(truth)


def failures(number, settings, fits):
    label, trial, scenario = case(number, *settings)
    source = Source(trial.plan, scenario, settings[0], 2025, "")
    engine = choose(trial.plan.first, trial.plan.layout)[0]
    began = time.perf_counter()
    causes = Counter()
    for chunk in source.chunks(0, fits):
        causes.update(
            engine.fit_many(chunk.batch, lambda index, at=chunk.start: source.rng(1, at + index, 0))[1]
        )
    del causes["ok"]
    return label, causes, (time.perf_counter() - began) / fits


def main(fits=1000):
    cells = list(itertools.product(CLUSTERS, SIZES, ICCS, OUTCOMES))
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"})
    counts = [fits // 5 if cell[0] == 200 else fits for cell in cells]
    failed = []
    for label, causes, seconds in pool.map(failures, range(len(cells)), cells, counts):
        failed.append(causes.total())
        print(f"{causes.total():4} {seconds * 1000:7.1f} ms  {label}  {next(iter(causes), '')}", flush=True)
    print(f"{sum(failed)} of {sum(counts):,} fits failed; at most {max(failed)} in one trial.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
