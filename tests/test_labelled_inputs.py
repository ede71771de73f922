"""An input that has labels is read by them, and not by its order."""

import numpy as np
import pandas as pd
import pytest

import clusterssd as ssd
from trials import gaussian, gaussian_trial, multilevel


def test_weights_by_arm():
    layout = ssd.Parallel(4, arms=["usual", "low", "high"], allocation={"high": 1, "usual": 2, "low": 1})
    listed = ssd.randomize(gaussian_trial(layout=layout), seed=1, clusters=8)
    assert listed["arm"].value_counts().to_dict() == {"usual": 4, "low": 2, "high": 2}


def test_correlations_by_endpoint():
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("abc"), list("abc"))
    joint = ssd.Scenario.joint(dict.fromkeys("cab", gaussian(0, 0.1)), correlation=matrix)
    assert joint.correlation_among(list("abc")) == pytest.approx(matrix.to_numpy())


def test_truths_by_repetition():
    probabilities = pd.Series([0.2, 0.5, 0.9], list("abc"))
    run = ssd.Simulation.from_probabilities(probabilities, clusters=9, truth=10 * probabilities[::-1])
    assert run.table["truth"].tolist() == [2, 5, 9]


@pytest.mark.parametrize(("ordered", "coefficient"), [(True, "kind[rural]"), (False, "kind[urban]")])
def test_a_rosters_reference_level_is_the_first_of_an_order(ordered, coefficient):
    kind = pd.Categorical(np.resize(["rural", "urban"], 8), ["urban", "unused", "rural"], ordered)
    layout = ssd.Parallel(ssd.Roster(pd.DataFrame({"kind": kind, "people": 5}), size="people"))
    names = multilevel("treated + kind + (1 | c)", layout).plan.first.coefficient_names
    assert names == ["Intercept", "treated", coefficient]
