"""A real trial's reports decide as the simulations of its design do."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clusterssd as ssd
from clusterssd.posterior import Decision
from marks import slow, slow_except
from trials import SCORES, WEDGE, gaussian, multilevel

REPS = 30
PLAIN = "treated + (1 | cluster)"
OPTIONS = {"reps": REPS, "seed": 1, "progress": False}
BOUNDS = ssd.Boundaries([0.95, 0.9, 0.85], futility=[0.6, 0.75, None])
PREDICTIVE = ssd.Boundaries([0.95, 0.9, 0.85], futility=[0.4, 0.4, None], predictive=True)


def crude(outcome="y", arms=None):
    """It has no random numbers, so a simulation and an analysis get the very same probability."""

    def draws(data, arm, control):
        own, other = (data.loc[data["treated"] == each, outcome] for each in (arm, control))
        return (
            own.mean() - other.mean() + data[outcome].std() * np.sqrt(1 / len(own) + 1 / len(other)) * SCORES
        )

    def engine(data, rng):
        if arms is None:
            return draws(data, 1, 0)
        return {
            arm: draws(data, arm, arms[0]) if (data["treated"] == arm).any() else SCORES for arm in arms[1:]
        }

    return engine


def trial_of(layout, terms=PLAIN, family="gaussian", **changes):
    arguments = {"looks": [0.4, 0.7, 1], "engine": crude(arms=getattr(layout, "arms", None))}
    return multilevel(terms, layout, family, **arguments | changes)


def survival(by):
    layout = ssd.Parallel(8, accrual=8, follow_up=4)
    return trial_of(layout, family="hazard", looks_by=by, estimand=ssd.Coefficient("treated"))


ARMS = ["usual", "low", "high"]
EFFECT = gaussian(0.15, 0.05)
EFFECTS = gaussian({"low": 0.1, "high": 0.3}, 0.05)
HAZARDS = ssd.Scenario({"Intercept": -2, "treated": 0.25, "1|cluster_sigma": 0.1})
RATES = ssd.Scenario({"Intercept": -1, "treated": 0.1, "1|cluster_sigma": 0.05})
VILLAGES = ssd.Parallel(1, covariates={"years": 40})
CASES = {
    "clusters": (trial_of(ssd.Parallel(6)), EFFECT, BOUNDS),
    "clusters, predictive": (trial_of(ssd.Parallel(6)), EFFECT, PREDICTIVE),
    "people": (trial_of(ssd.Parallel(10), looks_by="people"), EFFECT, PREDICTIVE),
    "periods": (trial_of(ssd.MultiPeriod(WEDGE, 2), looks=[2, 3, 5], looks_by="periods"), EFFECT, PREDICTIVE),
    "exposure": (
        trial_of(VILLAGES, f"offset(log(years)) + {PLAIN}", "poisson", looks_by="time"),
        RATES,
        BOUNDS,
    ),
    "dates": (survival("time"), HAZARDS, BOUNDS),
    "events": (survival("events"), HAZARDS, PREDICTIVE),
    "arms": (trial_of(ssd.Parallel(6, arms=ARMS), reallocate=True), EFFECTS, BOUNDS),
    "a late arm": (trial_of(ssd.Parallel(6, arms=ARMS, opens={"high": 0.4})), EFFECTS, BOUNDS),
}


def decisions(trial, design):
    """How often each arm stops in each way at each look, if simulated trials are analysed as real ones."""
    source = design._evaluation.alternative._source
    columns = source.plan.columns
    by_history = {(each.look, each.history): each for each in columns.analyses}
    found = Counter()
    for chunk in source.chunks(0, REPS):
        for index in range(chunk.batch.datasets):
            history = [None] * len(columns.arms)
            for look in range(3):
                if None not in history:
                    break
                seen = source.seen(chunk, by_history[look, tuple(history)]).between(index, index + 1)
                fits = ssd.analyze(trial, source.plan.first.dataset(seen))
                while isinstance(fits, dict):
                    fits = next(iter(fits.values()))
                decision = Decision(fits._endpoints, design.threshold, look + 1)
                for place, arm in enumerate(columns.arms):
                    verdict = decision.verdict(place)
                    if history[place] is None and verdict not in ("continue", "not yet open"):
                        history[place] = look
                        kind = "futility" if verdict in ("stop for futility", "no success") else "success"
                        found[f"{arm and f'{arm}: '}{kind} at look {look + 1}"] += 1
    return found


def assert_decides_as_simulated(trial, scenario, bounds):
    design = ssd.evaluate(trial, scenario, clusters=12, threshold=bounds, **OPTIONS)
    rates = design.characteristics["value"].filter(like=" at look ")
    simulated = {label: round(REPS * rate) for label, rate in rates.items() if rate}
    assert len(simulated) >= 4
    assert decisions(trial, design) == simulated


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", slow_except(CASES, "clusters", "people", "events", "arms"))
def test_real_trials_stop_where_simulated_ones_do(case):
    assert_decides_as_simulated(*CASES[case])


def joint(rule, layout):
    trials = {name: trial_of(layout, formula=f"{name} ~ {PLAIN}", engine=crude(name)) for name in ("y", "z")}
    return ssd.JointTrial(trials, rule=rule)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rule", ["all", slow("any")])
def test_endpoints_stop_together_as_simulated(rule):
    bounds = ssd.Boundaries([{"y": 0.9}, 0.8, 0.7], futility=[0.5, {"z": 0.7}, None])
    assert_decides_as_simulated(
        joint(rule, ssd.Parallel(6)), ssd.Scenario.joint({"y": EFFECT, "z": EFFECT}), bounds
    )


def with_z(score):
    """Six clusters of six, for which `crude` gives about this z."""
    data = pd.DataFrame({"cluster": np.arange(36) // 6, "treated": np.arange(36) // 18})
    return data.assign(y=np.tile(np.linspace(-1, 1, 18), 2) + 0.21 * score * data["treated"])


@pytest.mark.parametrize(
    ("score", "look", "words"),
    [
        (2.5, 1, "At look 1 of 3, the decision is to stop for success."),
        (1.45, 1, "At look 1 of 3, the decision is to continue."),
        (1.45, 2, "At look 2 of 3, the decision is to stop for success."),
        (0.45, 2, "At look 2 of 3, the decision is to stop for futility."),
        (0.45, 3, "At look 3 of 3, the criterion for superiority is not met."),
    ],
)
def test_the_report_gives_the_decision_and_the_boundaries(score, look, words):
    fit = ssd.analyze(trial_of(None), with_z(score))
    report = fit.report(threshold=BOUNDS, look=look)
    assert words in report.headline
    table = report.tables["boundaries"]
    assert table["Success at or above"].tolist() == pytest.approx(BOUNDS.success)
    assert table["This analysis"].dropna().to_dict() == {look: pytest.approx(fit.probability)}


def test_a_designs_threshold_sets_the_data_against_the_plan():
    trial = CASES["clusters"][0]
    design = ssd.evaluate(trial, EFFECT, clusters=20, threshold=PREDICTIVE, **OPTIONS)
    assert design.threshold == PREDICTIVE and PREDICTIVE.planned is None
    report = ssd.analyze(trial, with_z(1)).report(threshold=design.threshold, look=1, units="wards")
    assert report.tables["progress"].T.to_dict("list") == {"Wards": [6, 8, 75], "People": [36, 48, 75]}
    assert "75% of the wards and 75% of the people planned" in repr(report)
    bound = stats.norm.cdf(stats.norm.ppf(0.4) * 0.6**0.5 + stats.norm.ppf(0.85) * 0.4**0.5)
    assert report.tables["boundaries"].loc[1, "Futility below"] == pytest.approx(bound)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["people", slow("periods"), "exposure", "dates", "events"])
def test_a_simulated_look_has_what_was_planned(case):
    trial, scenario, bounds = CASES[case]
    design = ssd.evaluate(trial, scenario, clusters=200, threshold=bounds, **OPTIONS | {"reps": 20})
    source = design._evaluation.alternative._source
    seen = source.seen(next(source.chunks(0, 1)), source.plan.columns.analyses[0]).between(0, 1)
    fit = ssd.analyze(trial, source.plan.first.dataset(seen))
    shares = fit.report(threshold=design.threshold, look=1).tables["progress"].iloc[:, -1]
    # Only the number who have entered by a date is random, with a standard error of 2%.
    assert len(shares) == 2 and shares.tolist() == pytest.approx(
        [100, 100], abs=8 if case == "dates" else None
    )


def test_each_endpoints_report_has_the_others_and_the_joint_decision():
    data = with_z(2.5).assign(z=with_z(0)["y"])
    for rule, words in {"all": "not met", "any": "is met"}.items():
        fits = ssd.analyze(trial := joint(rule, None), data)
        assert fits["z"].logit == ssd.analyze(trial.trials["z"], data).logit
        report = fits["z"].report(threshold=0.9)
        assert "By the endpoints together" in report.headline and report.headline.endswith(f"{words}.")
        assert report.tables["estimates"]["Threshold"].item() == "not reached"
        assert report.tables["endpoint y"]["Threshold"].item() == "reached"


def test_outcomes_that_are_still_awaited_do_not_count_as_progress():
    trial = CASES["clusters"][0]
    design = ssd.evaluate(trial, EFFECT, clusters=15, threshold=BOUNDS, **OPTIONS)
    data = with_z(1)
    data.loc[data.index[-12:], "y"] = np.nan
    with pytest.warns(UserWarning, match="left out"):
        report = ssd.analyze(trial, data).report(threshold=design.threshold, look=1)
    assert report.tables["progress"].loc["People"].tolist()[:2] == [24, 36]
    assert "planned for this look, before any losses" in repr(report)


def test_an_endpoint_that_a_look_does_not_test_is_named():
    trial = joint("all", None)
    fits = ssd.analyze(trial, with_z(2.5).assign(z=with_z(0)["y"]))
    report = fits["z"].report(threshold=ssd.Boundaries([{"y": 0.9}, 0.9, 0.9]), look=1)
    assert report.headline.endswith("stop for success. At this look, z has no boundary for success.")


def test_what_cannot_be_decided_is_refused():
    fit = ssd.analyze(trial_of(None, looks_by="people"), with_z(1))
    with pytest.raises(TypeError, match="Give its number as `look`"):
        fit.report(threshold=BOUNDS)
    with pytest.raises(ValueError, match="`look` is 4, but the trial has 3"):
        fit.report(threshold=BOUNDS, look=4)
    with pytest.raises(ValueError, match="only a design has measured"):
        fit.report(threshold=PREDICTIVE, look=1)
    with pytest.raises(ValueError, match="3 entries, but the trial has 1 look"):
        ssd.analyze(replace(trial_of(None), looks=None), with_z(1)).report(threshold=BOUNDS, look=1)
