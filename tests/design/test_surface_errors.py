"""The type I error at a surface's points, and under `strict`, against the z test's."""

import numpy as np
import pytest
from scipy import stats

import clusterssd as ssd
from trials import exact_normal_engine, gaussian, gaussian_trial, near

pytestmark = pytest.mark.usefixtures("light")
REPS = 4000
TRIAL = gaussian_trial(priors={}, engine=exact_normal_engine)
OPTIONS = {"reps": REPS, "seed": 1, "progress": False}


def means(treated):
    return ssd.Scenario.from_means(control=0, treated=treated, sd=1, icc=0)


@pytest.fixture
def design():
    return ssd.evaluate(TRIAL, means(0.4), null=means(0), clusters=60, threshold=0.975, **OPTIONS)


def test_a_null_stays_on_its_margin_when_the_control_moves(design):
    """Left where it was, its difference would be 0.2, and its rate of success 0.69."""
    errors = design.explore(control=[-0.2, 0]).table["type_i_error"]
    assert errors.tolist() == [near(0.025, REPS / 2)] * 2


def test_other_effects_leave_the_error_as_it_was(design):
    assert set(design.explore(treated=[0.3, 0.5]).table["type_i_error"]) == {design.type_i_error.value}


def test_a_null_that_cannot_take_an_input_leaves_the_error_out():
    null = ssd.Scenario(dict.fromkeys(TRIAL.plan.first.parameter_names, 0.5) | {"treated": 0})
    design = ssd.evaluate(TRIAL, means(0.4), null=null, clusters=60, threshold=0.975, **OPTIONS)
    with pytest.warns(UserWarning, match="no type I error, since a null cannot take"):
        assert "type_i_error" not in design.explore(icc=[0.05, 0.2]).table


def test_a_strict_search_leaves_room_for_monte_carlo_error():
    options = OPTIONS | {"null": gaussian(0, 0.1)}
    usual, strict = (ssd.find_clusters(TRIAL, gaussian(0.3, 0.1), strict=s, **options) for s in (False, True))
    assert strict.threshold > usual.threshold and strict.clusters >= usual.clusters
    # With 95% confidence, the tuned error is 1.64 of its standard errors below alpha.
    expected = 0.025 - stats.norm.ppf(0.95) * np.sqrt(0.025 * 0.975 / REPS)
    assert strict.type_i_error.value == near(expected, REPS / 2)
