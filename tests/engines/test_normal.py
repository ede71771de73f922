"""The closed form for a normal outcome, against the multivariate normal distribution of all the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import clusterssd as ssd
from clusterssd._common.lanes import in_blocks
from clusterssd.analysis.data import read
from clusterssd.engines.importance import normal
from clusterssd.engines.rows import merged
from references import gaussian_tail
from trials import gaussian_trial, multilevel

#: The effects, and for each column its values and its groups.
EFFECTS = {
    "(1 | c)": [("one", ["c"])],
    "(0 + x | c)": [("x", ["c"])],
    "(x | c)": [("one", ["c"]), ("x", ["c"])],
    "(1 | c:period) + (1 | c)": [("one", ["c", "period"]), ("one", ["c"])],
    "(x | c) + (1 | c:period) + (x | c:person)": [
        *[("one", ["c"]), ("x", ["c"]), ("one", ["c", "period"])],
        *[("one", ["c", "person"]), ("x", ["c", "person"])],
    ],
}


def summed(terms, data):
    plan, observed = read(
        multilevel(terms, lambda clusters, rng: data, estimand=ssd.Coefficient("Intercept")), data
    )
    rows = merged(plan.first, observed.batch)
    return rows, normal.summarize(rows)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("covariate_mean", [0, 1e4])
@pytest.mark.filterwarnings("ignore:The (truth|data) lies? far", "ignore:A person has one row a visit")
def test_likelihood_coefficients_and_drawn_effects_are_exact(effects, covariate_mean):
    rng = np.random.default_rng(1)
    people = 60
    data = pd.DataFrame({name: rng.integers(3, size=people) for name in ("period", "person", "x")})
    data = data.assign(
        c=np.repeat([0, 1, 2, 3], [1, 4, 15, 40]), one=1, age=covariate_mean + data["person"] % 2
    )
    data["y"] = 5000 + 3 * (data["age"] - covariate_mean) + data["x"] + rng.normal(size=people)
    rows, sums = summed(f"age + offset(x) + {effects}", data)
    fixed = data[["one", "age"]].to_numpy(float)
    outcomes = (data["y"] - data["x"]).to_numpy()
    same = [(data[by].to_numpy()[:, None] == data[by].to_numpy()).all(axis=2) for _, by in EFFECTS[effects]]
    parts = [
        np.outer(data[z], data[z]) * shared for (z, _), shared in zip(EFFECTS[effects], same, strict=True)
    ]

    for sds in ([0.7, 0.4, 0.2, 1.5, 0.3, 1.2], [1e-9, 2, 1, 1e-9, 1, 0.5], [30, 1e-9, 1e-9, 5, 1, 0.3]):
        sds = np.array([*sds[: len(parts)], sds[-1]])
        shared = sum(sd**2 * part for sd, part in zip(sds, parts, strict=False))
        covariance = shared + sds[-1] ** 2 * np.eye(people)
        coefficients = np.array([5000.3 - 3.2 * covariate_mean, 3.2])
        draws = 20_000
        residuals = outcomes - fixed @ coefficients
        constant = people * np.log(2 * np.pi) / 2

        drawn = rng.standard_normal((len(parts), rows.group_counts.max(), draws))
        blocks = in_blocks(np.tile(np.append(coefficients, sds)[:, None], draws))
        density = normal.integrate(sums, 0, blocks, drawn)
        assert density == pytest.approx(
            stats.multivariate_normal(cov=covariance).logpdf(residuals) + constant
        )
        # The sum of a row's effects, added over the data set, is normal given the outcomes.
        total = rows.sizes @ sum(
            z[:, None] * each[g]
            for z, each, g in zip(rows.matrices.random.T, drawn, rows.groups.T, strict=True)
        )
        gain = np.linalg.solve(covariance, shared.sum(axis=0))
        sd = np.sqrt(shared.sum() - gain @ shared.sum(axis=0))
        assert total.mean() == pytest.approx(gain @ residuals, abs=4.5 * sd / np.sqrt(draws) + 1e-9)
        assert total.std() == pytest.approx(sd, rel=4.5 / np.sqrt(2 * draws), abs=1e-9)

        means = coefficients + [2, 0]
        scales = np.array([3, 2e-4 if covariate_mean else 2])
        contrast = np.array([1, 0.5])
        priors = np.column_stack([means, scales**-2.0])
        found = np.append(*normal.given_sds(sums, np.array([0]), sds[None, :, None], priors, contrast[None]))
        whole = covariance + fixed * scales**2 @ fixed.T
        reach = fixed @ (scales**2 * contrast)
        evidence = (
            stats.multivariate_normal(fixed @ means, whole).logpdf(outcomes) + constant + np.log(scales).sum()
        )
        gain = np.linalg.solve(whole, reach)
        moments = [
            contrast @ means + gain @ (outcomes - fixed @ means),
            contrast**2 @ scales**2 - gain @ reach,
        ]
        assert found == pytest.approx([evidence, *moments], rel=1e-6)


def test_rounding_never_inflates_the_likelihood_of_a_vanishing_residual_sd():
    outcomes = np.random.default_rng(1).normal(size=20)
    sigmas = np.geomspace(1e-2, 1e-12, 208)
    _, sums = summed("(1 | c)", pd.DataFrame({"c": range(20), "y": outcomes}))
    found = normal.integrate(
        sums, 0, in_blocks(np.array([0 * sigmas, 0 * sigmas + 1, sigmas])), np.empty((0, 0, 0))
    )
    exact = stats.norm(0, np.hypot(1, sigmas)).logpdf(outcomes[:, None]).sum(axis=0) + 10 * np.log(2 * np.pi)
    assert (found - exact).max() < 1
    assert np.abs(found - exact)[sigmas > 1e-5].max() < 1e-3


def test_a_residual_sd_at_the_limit_of_precision_is_refused_and_not_cut_off():
    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(20), 5)
    outcomes = rng.normal(size=20)[cluster] + rng.normal(0, 2e-7, 100)
    data = pd.DataFrame({"cluster": cluster, "treated": cluster % 2, "y": outcomes})
    with pytest.raises(RuntimeError, match="residual SD is too small"):
        ssd.analyze(gaussian_trial(), data, seed=1)


@pytest.mark.parametrize("arms", [(0, 0), (0.1, 0.1), (70, 70), (0.3, 2)])
def test_an_outcome_with_no_variation_is_named_as_the_cause(arms):
    cluster = np.repeat(np.arange(12), 5)
    data = pd.DataFrame({"cluster": cluster, "treated": cluster % 2, "y": np.take(arms, cluster % 2)})
    with pytest.raises(RuntimeError, match="'y' is constant, or the formula's terms fit it exactly"):
        ssd.analyze(gaussian_trial(), data, seed=1)


@pytest.mark.parametrize(
    ("clusters", "size", "icc", "difference"),
    [
        (6, 2, 0.3, 2),
        (6, 2000, 0.05, 0.5),
        (8, [2, 40], 0, 0.6),
        (40, 20, 0.05, 0.3),
        (40, 20, 0.05, 0.6),
        (30, 1, 0.2, 1),
    ],
)
def test_a_simulations_probabilities_match_a_dense_grid(clusters, size, icc, difference):
    scenario = ssd.Scenario.from_means(control=0, difference=difference, icc=icc, sd=1)
    run = ssd.simulate(gaussian_trial(layout=ssd.Parallel(size)), scenario, clusters, reps=15, seed=1)
    priors = ([0, 0], [100, 100], stats.halfnorm(scale=5), stats.halfnorm(scale=10))
    sigmas = (
        np.linspace(0.95, 1.05, 60)
        if size == 2000
        else (np.arange(150) + 0.5) / (150 if size == 20 else 30) * (1.3 if size == 20 else 1)
    )
    # The grid is even in the cluster SD, so it must be both fine and long.
    sds = (np.arange(1500) + 0.5) / (1000 if size == 20 else 120)
    exact = [gaussian_tail(run.dataset(r), [0], priors, sds, sigmas)[0] for r in range(15)]
    # The smaller tail keeps its digits where the probability rounds to 1.
    found = special.expit(-run.table["logit"].to_numpy())
    z = np.abs(special.ndtri(exact))
    # Beyond any threshold in use, the engine has few points where the tail comes from.
    allowed = np.where(z < 4.5, 0.02, 0.03 * z)
    np.testing.assert_array_less(np.abs(special.ndtri(found) - special.ndtri(exact)), allowed)
