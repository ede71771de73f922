"""Times to an event, against closed forms and rpact's numbers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import clusterssd as ssd
from trials import datasets, multilevel, near, run

LAYOUT = ssd.Parallel(20, follow_up=12, accrual=12)
WORKS = ssd.Scenario.from_survival(control={12: 0.5}, hazard_ratio=0.7, frailty_sd=0.3)
HAZARD = np.log(2) / 12


def trial(terms="treated + (1 | cluster)", layout=LAYOUT, **changes):
    usual = {"estimand": ssd.Marginal("ratio"), "hypothesis": ssd.Hypothesis(upper=1)}
    return multilevel(terms, layout, "hazard", **usual | changes)


def in_pieces(*cuts, **changes):
    return trial("treated + piece + (1 | cluster)", pieces=cuts, **changes)


def test_the_known_power_with_a_frailty():
    scenario = replace(WORKS, control={1: np.exp(-0.5108)})
    found = run(trial(layout=ssd.Parallel(20, follow_up=1)), scenario, 58, 1500)
    assert found.rate(0.975).value == near(0.79, 1500, 0.03)


def test_rpacts_events_and_power_with_accrual_and_losses():
    scenario = replace(WORKS, frailty_sd=0, conduct=ssd.Conduct(dropout=0.1))
    # Clusters of two, with an SD that is known to be nearly 0, are 458 independent people.
    sized = trial(layout=ssd.Parallel(2, follow_up=12, accrual=12, randomization="within"))
    design = ssd.evaluate(sized, scenario, clusters=229, threshold=0.975, reps=500, seed=1, progress=False)
    assert datasets(sized, scenario, 229, 250)["y"].mean() == near(0.538, 458 * 250)
    assert design.power.value == near(0.8, 500)
    assert design.report().tables["design"]["value"]["Expected number of events by the end"][:3] in (
        "246",
        "247",
    )


@pytest.mark.parametrize(
    "model", [trial(), in_pieces(3, 9), in_pieces(5)], ids=["one", "the curve's", "other"]
)
def test_times_follow_the_curve_whatever_the_models_pieces(model):
    curve = {3: 0.6, 9: 0.6, 12: 0.4}
    data = datasets(model, replace(WORKS, control=curve, frailty_sd=0), 40, 100)
    for arm, ratio in enumerate([1, 0.7]):
        times = data.loc[data["treated"] == arm, "time"]
        for time, share in {1.5: 0.6**0.5, **curve, 11.999: 0.4}.items():
            assert (times > time - 1e-9).mean() == near(share**ratio, len(times))


def test_the_true_risks_average_over_the_frailty():
    model = in_pieces(5, estimand=ssd.Marginal(at={"time": 8}), hypothesis=ssd.Hypothesis(upper=0))
    scenario = replace(WORKS, control={3: 0.7, 12: 0.5}, frailty_sd=0.8)
    cumulative = -np.log(0.7) + 5 / 9 * np.log(0.7 / 0.5)

    def risk(ratio):
        return integrate.quad(
            lambda u: -np.expm1(-ratio * cumulative * np.exp(0.8 * u)) * stats.norm.pdf(u), -9, 9
        )[0]

    assert scenario.describe(model)["value"]["estimand"] == pytest.approx(risk(0.7) - risk(1), rel=1e-5)
    assert "changes within" in repr(run(model, scenario, 10, 1))


def test_a_look_by_events_has_them_and_is_dated():
    sequential = trial(looks=(0.5, 1), looks_by="events")
    scenario = replace(WORKS, frailty_sd=0)

    def events(date):
        def chance(hazard):
            return integrate.quad(lambda entry: -np.expm1(-hazard * (date - entry)), 0, min(date, 12))[0] / 12

        return 400 * (chance(HAZARD) + chance(0.7 * HAZARD))

    design = ssd.evaluate(sequential, scenario, clusters=40, threshold=0.98, reps=100, seed=1, progress=False)
    first, last = design.report().tables["looks"].to_dict("records")
    assert last["Expected events"] == pytest.approx(events(24), abs=2) and last["Expected date"] == 24
    assert first["Expected events"] == pytest.approx(events(24) / 2, abs=1)
    assert events(first["Expected date"]) == pytest.approx(first["Expected events"], abs=2)
    assert first["Information"] == pytest.approx(0.5, abs=0.1)


def test_the_null_waits_for_the_alternatives_events():
    sequential = trial(looks=(0.5, 1), looks_by="events")
    options = {"threshold": 0.98, "reps": 20, "seed": 1, "progress": False}
    design = ssd.evaluate(sequential, WORKS, clusters=20, null=replace(WORKS, hazard_ratio=1), **options)
    evaluation = design._evaluation
    alternative, null = (each.columns.timing for each in (evaluation.alternative, *evaluation.nulls))
    assert null.amounts["events"][0] == alternative.amounts["events"][0]
    assert null.lengths[0] < alternative.lengths[0]


DATA = datasets(in_pieces(6), WORKS, 12, 1)


def test_statuses_may_be_bambis_and_an_empty_piece_fits():
    quiet = DATA.assign(y=DATA["y"] * (DATA["time"] < 6))
    worded = quiet.assign(y=quiet["y"].map({1: "none", 0: "right"}))
    fits = [ssd.analyze(in_pieces(6), data, seed=1) for data in (quiet, worded)]
    assert fits[0].logit == fits[1].logit
    early = ssd.analyze(trial(), quiet.assign(time=quiet["time"].clip(upper=6)), seed=1)
    assert fits[0].median == pytest.approx(early.median, abs=0.1 * early.sd)


def test_the_unit_of_time_only_moves_the_intercept():
    months = ssd.analyze(trial(), DATA, seed=1)
    days = ssd.analyze(trial(layout=None), DATA.assign(time=30 * DATA["time"]), seed=1)
    shift = (months.parameters - days.parameters)["mean"]
    assert shift["Intercept"] == pytest.approx(np.log(30), abs=0.02) and abs(shift["treated"]) < 0.02


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(WORKS, control={6: 0.5, 12: 0.6}), "survival cannot rise"),
        (lambda: replace(WORKS, control={12: 50}), "For 50%, write 0.5"),
        (lambda: replace(WORKS, control={-1: 0.5}), "at least 0"),
        (lambda: ssd.analyze(trial(), DATA.assign(time=DATA["time"] - 1)), "cannot be negative"),
        (lambda: ssd.analyze(trial(), DATA.assign(y="left")), "must be a status.*has 'left'"),
        (lambda: ssd.analyze(trial(), DATA.assign(y=DATA["y"] + 1)), "must be a status.*has 1 and 2"),
        (lambda: trial(layout=ssd.Parallel(5)), "follow_up"),
        (lambda: trial(pieces=[6]), "go together"),
        (lambda: in_pieces(6, 3), "increasing"),
        (lambda: in_pieces(30), "ends at 24"),
        (lambda: trial(estimand=ssd.Marginal()), "by when"),
        (lambda: trial("treated * piece + (1 | cluster)", pieces=[6]), "no one hazard ratio"),
        (lambda: multilevel("treated + (1 | cluster)", LAYOUT), "must be 'hazard'"),
        (
            lambda: in_pieces(
                9, estimand=ssd.Marginal("ratio", at={"time": 12}), looks=(0.25, 1), looks_by="time"
            ),
            "Look 1",
        ),
        (lambda: run(trial(), ssd.Scenario.from_means(control=1, ratio=2, cv=0), 9), "from_survival"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_time_that_no_one_reaches_gives_a_warning():
    model = in_pieces(6, estimand=ssd.Marginal("ratio", at={"time": 12}))
    with pytest.warns(UserWarning, match="no one reaches piece 2"):
        ssd.analyze(model, DATA.assign(time=DATA["time"].clip(upper=5), y=DATA["y"] * (DATA["time"] < 5)))
