"""Reports name the design and the claim, and speak in the trial's own words."""

import re
from dataclasses import replace

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import clusterssd as ssd
from clusterssd._common import Names
from clusterssd.report import Effect
from clusterssd.report.content import Heading, Paragraph, Picture, Table
from clusterssd.report.layout_words import design_name
from trials import WEDGE, datasets, gaussian, multilevel, normal

PLAIN = "treated + (1 | c)"
FOUR = ["neither", "a", "b", "both"]
MAIN_EFFECTS = {
    "A": {"a": 0.5, "both": 0.5, "neither": -0.5, "b": -0.5},
    "B": {"b": 0.5, "both": 0.5, "neither": -0.5, "a": -0.5},
}
LABELS = {
    "y": r"pain <b>&</b> $\cost{$",
    "z1": "age_in_years",
    "c": "surgery",
    "control": "usual care",
    "treated": "*yoga*",
}
TRIAL = multilevel("treated * z1 + (1 | c)", ssd.Parallel(6, covariates={"z1": stats.norm()}))
WORKS = ssd.Scenario(dict.fromkeys(TRIAL.plan.first.parameter_names, 0.5))


def given(trial, scenario, clusters=12, **options):
    return ssd.evaluate(
        trial, scenario, clusters=clusters, threshold=0.975, reps=20, seed=1, progress=False, **options
    )


@pytest.fixture(scope="module")
def design():
    return given(TRIAL, WORKS)


@pytest.fixture(scope="module", params=["design", "analysis"])
def reporter(request, design):
    if request.param == "design":
        return design
    data = datasets(TRIAL, WORKS, 12, 1)
    data.loc[3, "z1"] = np.nan
    with pytest.warns(UserWarning, match="left out"):
        return ssd.analyze(TRIAL, data, seed=1)


def prose(report):
    """All the text before the section for programmers."""
    texts = [report.headline]
    for block in report.blocks[: report.blocks.index(Heading("Computation"))]:
        texts.append(getattr(block, "text", None) or block.caption)
        texts += np.ravel(block.cells).tolist() if isinstance(block, Table) else []
    return "\n".join(texts)


def test_labels_take_the_place_of_names_everywhere_but_the_last_section(reporter, monkeypatch):
    drawn = []
    picture = Picture.of
    monkeypatch.setattr(
        Picture, "of", lambda caption, figure: drawn.extend(figure.findobj(Text)) or picture(caption, figure)
    )
    report = reporter.report(labels=LABELS)
    text = prose(report)
    assert all(label in text for label in LABELS.values())
    assert not re.findall(r"\b(?:y|z1|c|treated)\b", "\n".join([text, *(each.get_text() for each in drawn)]))
    assert "y ~ treated * z1 + (1 | c)" in " ".join(
        each.text for each in report.blocks if isinstance(each, Paragraph)
    )


def test_a_title_and_the_date_head_the_document(reporter, tmp_path):
    title, subtitle, *_ = docx.Document(
        reporter.report(title="The <WARD> trial").save(tmp_path / "a.docx")
    ).paragraphs
    assert (title.style.name, title.text) == ("Title", "The <WARD> trial")
    assert subtitle.style.name == "Subtitle" and re.fullmatch(r"[\w ]+ report, \d+ \w+ \d{4}", subtitle.text)


def test_sections_hold_text_tables_and_figures(reporter):
    ax = Figure().subplots()
    table = pd.DataFrame(
        {"site": ["x -1", None], "opened": pd.to_datetime(["2026-01-02", None]), "n": [3, -4]}
    )
    grouped = table.groupby("site")[["n"]].agg(["min", "max"])
    blocks = reporter.report(sections={"Ours": ["One -1.\n\nTwo.", table, grouped, ax, ax.figure]}).blocks
    one, two, plain, nested, *pictures, following = blocks[blocks.index(Heading("Ours")) + 1 :][:7]
    assert (one.written, two.written, following) == ("One -1.", "Two.", Heading("Computation"))
    assert plain.cells == [["site", "opened", "n"], ["x -1", "2026-01-02 00:00:00", "3"], ["", "", "−4"]]
    assert nested.cells == [["site", "n, min", "n, max"], ["x -1", "3", "3"]]
    assert [each.caption for each in pictures] == ["Ours", "Ours"]


def test_three_headings_fill_the_places_for_reasons(design):
    def blanks(**sections):
        blocks = design.report(sections=sections).blocks
        assert not {Heading(name) for name in sections} & {
            each for each in blocks if isinstance(each, Heading)
        }
        return [each.text for each in blocks if isinstance(each, Paragraph) and each.kind == "blank"]

    assert len(blanks()) == 3
    assert blanks(Effect="Why.", Assumptions="Whence.") == blanks()[2:]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"labels": {"z2": "age"}}, ValueError, "'z2'. Did you mean 'z1'.*'control', 'treated', 'y'"),
        ({"labels": {"y": 3}}, TypeError, r"labels\['y'\]"),
        ({"labels": {"y": " "}}, ValueError, "is blank"),
        ({"labels": ["y"]}, TypeError, "`labels`"),
        ({"title": 3}, TypeError, "`title`"),
        ({"time_unit": 30}, TypeError, "`time_unit`"),
        ({"sections": {"A": 3.5}}, TypeError, "text, a data frame, a Matplotlib figure"),
        ({"sections": {"A": pd.DataFrame(np.zeros((5001, 2)))}}, ValueError, "limit of 10,000"),
    ],
)
def test_bad_words_are_named(reporter, options, error, message):
    with pytest.raises(error, match=message):
        reporter.report(**options)


@pytest.mark.parametrize(
    ("layout", "name", "changes"),
    [
        (ssd.Parallel(5), "a parallel cluster-randomized", {}),
        (ssd.Parallel(1), "a parallel individually randomized", {}),
        (ssd.Parallel(5, arms=FOUR), "a parallel cluster-randomized", {}),
        (ssd.Parallel(5, arms=FOUR), "a factorial cluster-randomized", {"comparisons": MAIN_EFFECTS}),
        (
            ssd.Parallel(5, arms=FOUR),
            "a parallel cluster-randomized",
            {"comparisons": {"A": MAIN_EFFECTS["A"]}},
        ),
        (ssd.Parallel(5, arms=FOUR, opens={"both": 0.5}), "a platform", {}),
        (ssd.Parallel(5, subclusters=2, randomization="within"), "a matched-pair", {}),
        (ssd.Parallel(6, randomization="within"), "a trial randomized within clusters", {}),
        (ssd.Longitudinal([0, 1]), "an individually randomized", {}),
        (ssd.MultiPeriod(WEDGE, 5), "a stepped wedge", {}),
        (ssd.MultiPeriod([[0, None, 1, 1], [0, 0, None, 1]], 5), "a stepped wedge", {}),
        (ssd.MultiPeriod([[0, 1], [1, 0]], 5), "a crossover", {}),
        (ssd.MultiPeriod([[0, 0], [0, 1]], 5), "a baseline-controlled parallel", {}),
        (ssd.MultiPeriod([[0, 0], [1, 1]], 5), "a multi-period", {}),
        (ssd.MultiPeriod([[0, 1], [1, 1]], 5), "a multi-period", {}),
    ],
)
def test_the_design_is_named(layout, name, changes):
    assert design_name(layout, multilevel(PLAIN, layout, **changes).plan.first, Names()).startswith(name)


def test_two_arms_cannot_share_a_label(reporter):
    with pytest.raises(ValueError, match="two arms the same words"):
        reporter.report(labels=dict.fromkeys(["control", "treated"], "care"))


def test_clusters_in_one_arm_alone_are_not_said_to_be_randomized():
    layout = ssd.Parallel(5)
    model = multilevel("treated + (0 + treated|c)", layout).plan.first
    assert design_name(layout, model, Names()) == "a partially nested trial"


@pytest.mark.parametrize(
    ("estimand", "margins", "claim"),
    [
        (ssd.Marginal(), {"lower": 0}, "superiority"),
        (ssd.Marginal(), {"upper": 0.5}, "non-inferiority"),
        (ssd.Marginal(), {"lower": 0.5}, "superiority by a margin"),
        (ssd.Marginal("ratio"), {"upper": 1}, "superiority"),
        (ssd.Marginal("ratio"), {"lower": 0.8}, "non-inferiority"),
        (ssd.Marginal("ratio"), {"lower": 0.8, "upper": 1.25}, "equivalence"),
        (ssd.Marginal(), {"lower": 0.1, "upper": 0.5}, ""),
        (ssd.Coefficient("z1"), {"lower": 0}, ""),
    ],
)
def test_the_claim_is_named(estimand, margins, claim):
    trial = replace(TRIAL, estimand=estimand, hypothesis=ssd.Hypothesis(**margins))
    assert Effect(trial.plan.first, Names()).claim == claim


@pytest.mark.parametrize(
    ("family", "term", "name"),
    [
        ("cumulative", "treated", "common odds ratio"),
        ("bernoulli", "treated", "odds ratio"),
        ("gamma", "treated", "ratio of means"),
        ("gaussian", "treated", "difference in means"),
        ("gaussian", "treated:z1", "coefficient of the interaction of treated and z1"),
        ("bernoulli", "treated:z1", "odds ratio for the interaction of treated and z1"),
    ],
)
def test_a_coefficient_has_a_journals_name(family, term, name):
    terms = "treated * z1 + (1 | c)" if ":" in term else PLAIN
    model = multilevel(terms, TRIAL.layout, family, estimand=ssd.Coefficient(term)).plan.first
    assert Effect(model, Names()).name == name


def test_an_interaction_with_time_is_a_difference_in_change():
    trial = multilevel(
        "treated * time + (1 | c)", ssd.Longitudinal([0, 1]), estimand=ssd.Coefficient("treated:time")
    )
    assert Effect(trial.plan.first, Names(time_unit="years")).name == "difference in the mean change per year"


def test_a_ratio_of_allocation_is_in_whole_numbers():
    trial = multilevel(PLAIN, ssd.Parallel(4, allocation=0.6))
    assert (
        "treatment and 4 on control. The clusters are allocated in the ratio 3:2,"
        in given(trial, gaussian(1, 0.1), 10).protocol()[0]
    )


def test_a_comparison_says_what_its_further_rows_assume(design):
    doubtful = ssd.Scenario(WORKS.parameters | {"sigma": 2}, conduct=ssd.Conduct(dropout=0.2))
    sceptical = replace(TRIAL, priors=TRIAL.priors | {"treated": normal(0.25)})
    table = design.compare(scenarios={"doubtful": doubtful}, trials={"sceptical": sceptical})
    # A later table's scenario of the same name is not this one's.
    design.compare(scenarios={"doubtful": ssd.Scenario(WORKS.parameters | {"sigma": 3})})

    def said(rows):
        blocks = design.report(comparison=rows).blocks
        return [each.text for each in blocks if isinstance(each, Paragraph) and "“" in each.text]

    scenario, trial = said(table)
    assert scenario.endswith("except that the residual SD is 2, and the share of people who are lost is 20%.")
    assert "“sceptical”" in trial and "coefficient of treatment, normal with mean 0 and SD 0.25" in trial
    assert "The estimand is" not in trial
    assert said(table.loc[["planned"]]) == [scenario]


def test_a_log_odds_ratio_is_shown_as_an_odds_ratio_and_its_table_keeps_the_log():
    trial = multilevel(
        PLAIN,
        ssd.Parallel(10),
        "cumulative",
        estimand=ssd.Coefficient("treated"),
        hypothesis=ssd.Hypothesis(lower=np.log(0.8)),
    )
    scenario = ssd.Scenario.from_categories(control=[0.2, 0.5, 0.2, 0.1], odds_ratio=2, icc=0.1)
    fit = ssd.analyze(trial, datasets(trial, scenario, 20, 1), seed=1)
    report = fit.report()
    stated = re.search(
        r"common odds ratio .* is (\S+) \(95% credible interval (\S+) to (\S+)\).* above 0.8 is",
        report.headline,
    )
    assert list(map(float, stated.groups())) == pytest.approx(
        np.exp([fit.median, *fit.interval()]), abs=0.006
    )
    assert report.tables["estimates"]["Median"].item() == fit.median
    table = next(block for block in report.blocks if isinstance(block, Table))
    assert list(map(float, table.cells[1][1:4])) == pytest.approx(
        np.exp([fit.median, *fit.interval()]), abs=0.006
    )
    found = ssd.find_effect(trial, scenario, clusters=10, threshold=0.975, reps=100, seed=1, progress=False)
    stated = re.search(r"needs a common odds ratio of (\S+) \(", found.report().headline)
    assert float(stated[1]) == pytest.approx(np.exp(found.effect), rel=1e-3)


def test_times_have_their_unit_and_stops_are_given_under_the_null_too():
    trial = multilevel(
        "treated + piece + (1 | c)",
        ssd.Parallel(10, follow_up=1, accrual=2),
        "hazard",
        pieces=[0.5],
        estimand=ssd.Marginal("ratio", at={"time": 1}),
        hypothesis=ssd.Hypothesis(upper=1),
        looks=(0.5, 1),
        looks_by="time",
    )
    scenario = ssd.Scenario.from_survival(control={1: 0.5}, hazard_ratio=0.5, frailty_sd=0.1)
    design = given(trial, scenario, null=replace(scenario, hazard_ratio=1))
    report = design.report(time_unit="years", labels={"y": "death"})
    text = prose(report)
    for words in (
        "risk ratio at 1 year for the time to death",
        "over 2 years",
        "After 1.5 years",
        "at 0.5 years",
    ):
        assert words in text
    assert not re.search(r"time (of )?\d|units of time", text)
    stops = report.tables["stops"].groupby("Scenario").sum()
    assert stops["Success"].tolist() == pytest.approx([design.power.value, design.type_i_error.value])
    assert stops.sum(axis=1).tolist() == pytest.approx([1, 1])


def test_a_balanced_column_that_the_model_omits_is_named():
    layout = ssd.Parallel(4, cluster_covariates={"region": ["n", "s"]}, stratify="region")
    omitted = given(multilevel(PLAIN, layout), gaussian(1, 0.1))
    adjusted = given(multilevel(f"region + {PLAIN}", layout), gaussian(1, 0.1, others={"region": 0}))
    assert "does not adjust for the area" in omitted.protocol(labels={"region": "the area"})[0]
    assert "does not adjust" not in adjusted.protocol()[0]


def test_a_trial_that_only_lacks_a_restriction_says_so():
    layout = ssd.Parallel(6, cluster_covariates={"region": ["north", "south"]}, stratify="region")
    trial = multilevel(PLAIN, layout)
    own = given(trial, gaussian(1, 0.1))
    table = own.compare(trials={"free": replace(trial, layout=replace(layout, stratify=None)), "same": trial})
    texts = [each.text for each in own.report(comparison=table).blocks if isinstance(each, Paragraph)]
    assert "The trial “free” departs from the plan. The randomization is not restricted." in texts
    assert "For the authors to give. How the trial “same” departs from the plan." in texts


def test_a_margin_of_one_on_a_log_ratio_is_doubted():
    options = {"estimand": ssd.Coefficient("treated"), "hypothesis": ssd.Hypothesis(upper=1)}
    with pytest.warns(UserWarning, match="a ratio of 2.72"):
        multilevel(PLAIN, ssd.Parallel(6), "cumulative", **options)
    multilevel(PLAIN, ssd.Parallel(6), **options)


def test_the_tables_of_priors_and_looks_keep_their_released_columns():
    own = given(multilevel(PLAIN, ssd.Parallel(6), looks=[0.5, 1]), gaussian(1, 0.1))
    tables = own.report().tables
    assert tables["priors"].loc["Intercept", "In Bambi"].startswith("Intercept: Normal(")
    assert tables["priors"].loc["Intercept", "Prior"].startswith("normal with mean")
    assert list(tables["looks"]) == ["After", "Information", "Success from", "Chance of success"]
    assert tables["looks"]["Chance of success"].sum() == pytest.approx(own.power.value)


def test_columns_cannot_share_a_label(design):
    with pytest.raises(ValueError, match="two columns the same words"):
        design.report(labels={"z1": "dose", "treated": "dose"})


def test_joined_comparisons_leave_their_description_to_the_authors():
    own = given(multilevel(PLAIN, ssd.Parallel(6)), gaussian(1, 0.1))
    tables = [own.compare(scenarios={"weak": gaussian(effect, 0.1)}) for effect in (0.3, 0.5)]
    table = pd.concat([tables[0], tables[1].iloc[-1:].rename({"weak": "middling"})])
    texts = [each.text for each in own.report(comparison=table).blocks if isinstance(each, Paragraph)]
    assert [text for text in texts if "scenario “" in text] == [
        f"For the authors to give. What the scenario “{name}” assumes." for name in ("weak", "middling")
    ]
