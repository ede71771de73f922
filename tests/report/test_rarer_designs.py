"""What a report says of the options that few trials use."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import clusterssd as ssd
from trials import WEDGE, datasets, gaussian, multilevel, normal

PLAIN = "treated + (1 | c)"
TRIAL = multilevel(PLAIN, ssd.Parallel(6))
OPTIONS = {"clusters": 24, "reps": 400, "seed": 1, "progress": False}


def test_the_authors_functions_are_named():
    def pairs(clusters, rng):
        cluster = np.arange(clusters).repeat(2)
        return pd.DataFrame({"c": cluster, "treated": cluster % 2})

    def outcomes(frame, rng):
        return frame.assign(y=frame["treated"] + rng.standard_normal(len(frame)))

    scenario = ssd.Scenario.from_function(outcomes, truth=1)
    design = ssd.evaluate(multilevel(PLAIN, pairs), scenario, threshold=0.975, **OPTIONS | {"reps": 20})
    text = " ".join(design.report().paragraphs)
    assert "24 clusters: as the authors' function allocates them" in text
    assert "the authors' function outcomes" in text and "48 people" in text


@pytest.mark.parametrize(
    ("tuning", "words"), [({"spending": "pocock"}, "Pocock error spending"), ({}, "O'Brien–Fleming shape")]
)
def test_a_tuned_rule_says_how_it_stops(tuning, words):
    trial = replace(TRIAL, looks=(0.5, 1), delay=4)
    options = OPTIONS | tuning | {"null": gaussian(0, 0.1), "futility": [0.3, None]}
    report = ssd.evaluate(trial, gaussian(0.5, 0.1), **options).report()
    text = " ".join(report.paragraphs)
    assert words in text and "Futility is not binding" in text and "Another 4 clusters are recruited" in text
    assert report.tables["looks"]["Futility below"].tolist() == ["0.3", ""]


def test_an_informative_prior_is_worth_the_clusters_that_match_its_precision():
    trial = replace(TRIAL, priors=TRIAL.priors | {"treated": normal(0.3)})
    design = ssd.evaluate(trial, gaussian(0.5, 0.1), threshold=0.975, **OPTIONS | {"reps": 20})
    # The difference of two arms' means has this variance times the clusters.
    variance = 4 * (0.1 + 0.9 / 6)
    assert design.report().tables["prior sizes"].iloc[:, 0].tolist() == pytest.approx(
        [variance / 0.3**2], 0.01
    )


def test_an_analysis_of_a_cohort_gives_its_people_and_all_three_correlations():
    terms = "treated + (1 | c) + (1 | c:period) + (1 | c:person)"
    trial = multilevel(terms, ssd.MultiPeriod(WEDGE, 20, cohort=True))
    data = datasets(trial, gaussian(0, 0.2, cac=0.7, iac=0.5), 40, 1)
    tables = ssd.analyze(trial, data, seed=1).report(level=0.999).tables
    assert tables["arms"].iloc[-1][["People", "Observations"]].tolist() == [800, 4000]
    _, low, high = tables["clustering"].to_numpy().T
    assert ((low < [0.2, 0.7, 0.5]) & (high > [0.2, 0.7, 0.5])).all()


def test_too_few_clusters_for_their_covariates_give_a_warning():
    names = [f"x{number}" for number in range(4)]
    layout = ssd.Parallel(6, cluster_covariates=dict.fromkeys(names, np.linspace(-1, 1, 50)))
    trial = multilevel(f"{' + '.join(names)} + {PLAIN}", layout)
    scenario = gaussian(0.5, 0.1, others=dict.fromkeys(names, 0))
    with pytest.warns(UserWarning, match="most trials of 4 clusters.*rests on the priors alone"):
        ssd.simulate(trial, scenario, 4, reps=2, seed=1, progress=False)


def test_a_predictive_rule_and_the_losses_are_told_apart_from_what_they_change():
    trial = replace(TRIAL, looks=(0.5, 1))
    scenario = gaussian(0.5, 0.1, conduct=ssd.Conduct(dropout=0.2))
    bounds = ssd.Boundaries([0.99, 0.975], futility=[0.2, 0.4], predictive=True)
    text = " ".join(ssd.evaluate(trial, scenario, threshold=bounds, **OPTIONS | {"reps": 20}).protocol())
    assert "stands for a predictive chance of success: 0.2." in text
    assert "(under the alternative, with recruitment counted before losses)" in text
    unused = replace(bounds, futility=[None, None])
    design = ssd.evaluate(trial, scenario, threshold=unused, **OPTIONS | {"reps": 20})
    assert "predictive" not in " ".join(design.protocol())


def test_an_endpoints_label_names_its_outcome_and_the_decision_is_marked_as_joint():
    both = ssd.JointTrial({"first": TRIAL, "second": replace(TRIAL, formula=f"z ~ {PLAIN}")})
    data = datasets(TRIAL, gaussian(1, 0.1), 12, 1).assign(z=lambda data: -data["y"])
    report = ssd.analyze(both, data, seed=1)["first"].report(threshold=0.9, labels={"first": "weight gain"})
    assert "for weight gain," in report.headline
    row = report.tables["estimates"].iloc[0]
    assert (row["Threshold"], row["Decision by all the endpoints"]) == ("reached", "no success")
