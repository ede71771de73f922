import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import clusterssd as ssd
from clusterssd.engines.grid import engine as grid
from clusterssd.engines.importance import ImportanceEngine
from clusterssd.layouts import Batch
from marks import slow
from references import POSTERIORS, binary_draws, reference_trial
from trials import effect, normal, paper_scenario, paper_trial, prior

AVERAGES = ["bootstrap", "bootstrap_per_arm", "model"]


@pytest.mark.parametrize("average", AVERAGES)
def test_reference_posteriors(average):
    trials = {setting: paper_trial(setting, average, engine="grid") for setting in ("main", "small")}
    expected = POSTERIORS[POSTERIORS["average"] == average]
    fits = [ssd.analyze(trials[row.setting], reference_trial(row.dataset)) for row in expected.itertuples()]
    errors = [fit.probability for fit in fits] - expected["probability"]
    assert len(fits) == 92 and {fit.engine for fit in fits} == {"grid"}
    assert abs(errors.mean()) <= 0.001
    assert np.sqrt((errors**2).mean()) <= 0.004
    assert errors.abs().max() <= 0.02
    assert (([fit.mean for fit in fits] - expected["mean"]) / expected["sd"]).abs().max() < 0.02
    assert [fit.sd for fit in fits] == pytest.approx(expected["sd"], rel=0.04)
    assert [fit.parameters["mean"].iloc[2] for fit in fits] == pytest.approx(expected["sigma_mean"], rel=0.03)


WIDE = (normal(3), normal(3), effect(1)), (stats.norm(0, 3), stats.norm(0, 3), stats.halfnorm())
SETTINGS = {
    "common events": (WIDE, 8, 40, [(-2.5, 1.5), (-2.5, 3), (0, 2.8)]),
    "clusters of 1": (WIDE, 1, 150, [(-4, 2), (-3.5, 4.5), (0, 4.5)]),
    "clusters of 250": (WIDE, 250, 16, [(-1.9, 0.8), (-1.6, 2.2), (0.1, 1.8)]),
    "5,000 clusters": (WIDE, 5, 5000, [(-0.78, -0.5), (0.03, 0.42), (0.22, 0.6)]),
    "tight priors off zero": (
        (
            (normal(0.05, -0.9), normal(0.1, 0.5), normal(prior("LogNormal", mu=-0.5, sigma=0.1))),
            (stats.norm(-0.9, 0.05), stats.norm(0.5, 0.1), stats.lognorm(0.1, scale=np.exp(-0.5))),
        ),
        8,
        40,
        [(-1.2, -0.6), (0, 1), (0.3, 1)],
    ),
    "Student and exponential priors": (
        (
            (
                prior("StudentT", nu=3, mu=0, sigma=1),
                prior("StudentT", nu=3, mu=-0.3, sigma=0.2),
                normal(prior("Exponential", lam=4)),
            ),
            (stats.t(3), stats.t(3, -0.3, 0.2), stats.expon(scale=0.25)),
        ),
        8,
        30,
        [(-2, 1), (-1.8, 2), (0, 2)],
    ),
}


@pytest.mark.filterwarnings("ignore:The (truth|data) lies? far")
@pytest.mark.parametrize("name", [slow(name) if "5,000" in name else name for name in SETTINGS])
def test_fast_engines_match_brute_force_far_from_the_paper(name):
    (priors, densities), size, clusters, ranges = SETTINGS[name]
    keyed = dict(zip(["Intercept", "treated", "1|cluster"], priors, strict=True))
    trial = paper_trial(priors=keyed, layout=ssd.Parallel(size))
    data = ssd.simulate(trial, paper_scenario(0.4, control=0.35), clusters, reps=1, seed=1).dataset(0)
    for average, draws in binary_draws(data, densities, ranges, np.random.default_rng(1)).items():
        for level in (0.03, 0.6, 0.975):
            changed = replace(
                trial,
                estimand=ssd.Marginal(average=average),
                hypothesis=ssd.Hypothesis(upper=np.quantile(draws, level)),
            )
            # Four standard errors of the draws, and each engine's own allowance on the scale of z.
            noise = 4 * np.sqrt(level * (1 - level) / len(draws)) / stats.norm.pdf(special.ndtri(level))
            for engine, allowance in (("grid", 0.015), ("importance", 0.06))[: 1 + (level > 0.9)]:
                fit = ssd.analyze(replace(changed, engine=engine), data, seed=1)
                assert fit.engine == engine
                assert special.ndtri(fit.probability) == pytest.approx(
                    special.ndtri(level), abs=noise + allowance
                )


def test_an_interval_is_the_difference_of_two_tails():
    data = reference_trial("main-icc0.15-s2-c100")

    def probability(**margins):
        return ssd.analyze(paper_trial(hypothesis=ssd.Hypothesis(**margins)), data).probability

    assert probability(lower=-0.01, upper=0.03) == pytest.approx(
        probability(upper=0.03) - probability(upper=-0.01), abs=1e-4
    )
    assert probability(lower=0.03) == pytest.approx(1 - probability(upper=0.03), abs=1e-9)


def test_a_margin_of_zero_is_the_sign_of_the_coefficient():
    trial = paper_trial(hypothesis=ssd.Hypothesis(lower=0))
    conditional = replace(trial, estimand=ssd.Coefficient("treated"))
    for name in ("main-icc0.25-s4-c100", "main-icc0.05-s3-c160", "main-no-events"):
        ours, theirs = (
            ssd.analyze(t, reference_trial(name), seed=1).probability for t in (trial, conditional)
        )
        assert special.ndtri(ours) == pytest.approx(special.ndtri(theirs), abs=0.06)


def test_logits_keep_growing_where_probabilities_round_to_one():
    runs = [ssd.simulate(paper_trial(), paper_scenario(0.02), c, reps=20, seed=1) for c in (500, 1000, 5000)]
    medians = [run.table["logit"].median() for run in runs]
    assert 10 < medians[0] < 0.7 * medians[1] and 100 < medians[2] < 400


def test_a_fit_does_not_depend_on_its_neighbours_or_the_cache():
    run = ssd.simulate(paper_trial(), paper_scenario(0.04), 30, reps=300, seed=1)
    grid._cache.tables.clear()
    for r in (0, 17, 299):
        assert ssd.analyze(paper_trial(), run.dataset(r)).logit == run.table["logit"][r]


@pytest.mark.parametrize("ring", [2**9, 2**11, 2**12])
def test_a_ring_that_keeps_overwriting_its_rows_changes_nothing(ring, monkeypatch):
    def logits():
        return ssd.simulate(paper_trial(), paper_scenario(0.04), 100, reps=50, seed=1).table["logit"].tolist()

    expected = logits()
    small = grid.Cache()
    small.memory = grid.sums.new_memory(ring)
    monkeypatch.setattr(grid, "_cache", small)
    assert logits() == expected
    assert small.memory[1][0] > 10 * ring


@pytest.mark.slow
def test_freshly_compiled_kernels_give_the_numbers_of_cached_ones(tmp_path):
    script = (
        "from trials import *\n"
        "print(ssd.simulate(paper_trial(), paper_scenario(0.02), 30, reps=500, seed=1).table.logit.tolist())"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": Path(__file__).parents[1]}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script], **options) for _ in range(2))
    assert any(tmp_path.rglob("*.nbc")) and fresh.count(b",") == 499 and fresh == cached


@pytest.mark.filterwarnings("ignore:The (truth|data) lies? far")
def test_data_beyond_the_grid_go_to_the_importance_engine():
    priors = {"Intercept": normal(0.02, -4), "treated": normal(0.02), "1|cluster": effect(0.01)}
    trial = paper_trial(priors=priors, layout=ssd.Parallel(200), hypothesis=ssd.Hypothesis(upper=0.01))
    run = ssd.simulate(trial, paper_scenario(0.6, control=0.6, icc=0), 40, reps=2, seed=1)
    assert (run.table["status"] == "ok").all()
    assert ssd.analyze(trial, run.dataset(0), seed=1).engine == "importance"


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"link": "probit"}, "logit"),
        ({"estimand": ssd.Coefficient("treated")}, "marginal difference"),
        ({"layout": ssd.MultiPeriod([[0, 1], [1, 0]], 5)}, "arms of whole clusters"),
        (
            {
                "priors": {
                    "Intercept": normal(5),
                    "treated": prior("HalfNormal", sigma=1),
                    "1|cluster": effect(1),
                }
            },
            "prior",
        ),
    ],
)
def test_declines_what_it_cannot_honour(changes, reason):
    with pytest.raises(ValueError, match=reason):
        ssd.simulate(paper_trial(engine="grid", **changes), paper_scenario(0.02), 20, reps=2)


@pytest.mark.parametrize(("sizes", "engine"), [([10, 11, 12], "grid"), (range(20, 81), "importance")])
def test_auto_leaves_the_grid_when_clusters_share_few_cells(sizes, engine):
    trial = paper_trial(layout=ssd.Parallel(sizes))
    assert ssd.simulate(trial, paper_scenario(0.02), 20, reps=1, seed=1).engine == engine


@pytest.mark.parametrize(("size", "engine"), [(10, "grid"), (100, "importance")])
def test_auto_counts_the_sizes_that_dropout_leaves(size, engine):
    trial = paper_trial(layout=ssd.Parallel(size))
    planned = paper_scenario(0.02)
    assert ssd.simulate(trial, planned, 20, reps=2, seed=1).engine == "grid"
    as_run = replace(planned, conduct=ssd.Conduct(dropout=0.2))
    assert ssd.simulate(trial, as_run, 20, reps=2, seed=1).engine == engine


@pytest.mark.parametrize("bad", [[0], [3], [2, 3, 8]])
def test_an_error_in_a_batch_fails_only_the_data_sets_at_fault(bad):
    trial = paper_trial(engine="importance")
    run = ssd.simulate(trial, paper_scenario(0.3, control=0.3), 40, reps=9, seed=1)
    frames = [run.dataset(r).assign(number=r) for r in range(9)]
    batch = Batch.from_frames(frames, "cluster").with_outcomes(["event"])

    class Fragile(ImportanceEngine):
        def fit(self, batch, rngs, effort):
            if np.isin(batch.columns["number"], bad).any():
                raise ZeroDivisionError("a bad data set")
            return super().fit(batch, rngs, effort)

    expected, _ = ImportanceEngine(trial.plan.first).fit_many(batch, np.random.default_rng)
    expected[bad] = np.nan
    found, status = Fragile(trial.plan.first).fit_many(batch, np.random.default_rng)
    assert status == ["ZeroDivisionError: a bad data set" if r in bad else "ok" for r in range(9)]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
