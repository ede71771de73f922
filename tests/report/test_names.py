"""Figures and tables say whose numbers they show, in the user's own words."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import clusterssd as ssd
from trials import datasets, gaussian, gaussian_trial, normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OPTIONS = {"threshold": 0.975, "reps": 40, "seed": 1, "progress": False}
WORKS = gaussian(0.4, 0.05)
LONG = "a structured programme of supervised exercise, with dietary advice and monthly visits at home"
#: Matplotlib's usual font lacks the letter の, and another that comes with it has it.
NAMES = ["$0", "$10 + 5% bonus", "_hidden の", LONG]


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each figure that a report draws."""
    found = []
    save = Figure.savefig

    def noted(figure, *given, **options):
        found.append(figure.axes[0])
        save(figure, *given, **options)

    monkeypatch.setattr(Figure, "savefig", noted)
    return found


def assert_shows(ax, names):
    """Each name is whole, inside the figure, and not read as mathematics."""
    figure = ax.figure
    figure.draw_without_rendering()
    visible = [text for text in figure.findobj(Text) if text.get_visible()]
    for name in names:
        texts = [t for t in visible if "".join(name.split()) in "".join(t.get_text().split())]
        assert texts, name
        for text in texts:
            assert not text.get_parse_math()
            assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners()), name


def test_the_figures_of_an_analysis_keep_the_arms_names(drawn):
    trial = gaussian_trial(layout=ssd.Parallel(5, arms=NAMES))
    fits = ssd.analyze(trial, datasets(trial, WORKS, 12, 1), seed=1)
    fits[NAMES[1]].report()
    assert_shows(drawn[0], NAMES[:2])
    assert_shows(drawn[1], NAMES)
    assert_shows(fits[LONG].plot(Figure(layout="constrained").subplots()), ["$0", LONG])


def test_the_figures_of_a_design_keep_the_arms_names():
    trial = gaussian_trial(layout=ssd.Parallel(5, arms=NAMES), looks=(0.5, 1))
    design = ssd.evaluate(trial, WORKS, clusters=16, **OPTIONS | {"reps": 4})
    assert_shows(design.plot_stopping(Figure(layout="constrained").subplots()), NAMES[1:])


def test_some_rows_of_a_comparison_name_their_trial(drawn):
    trial = gaussian_trial()
    sceptical = replace(trial, priors=trial.priors | {"treated": normal(0.1)})
    design = ssd.evaluate(trial, WORKS, clusters=20, **OPTIONS)
    table = design.compare(trials={"_sceptic": sceptical}, scenarios=dict.fromkeys(NAMES, WORKS))
    tables = design.report(comparison=table.loc[["_sceptic"]]).tables
    for name in "comparison", "estimates":
        assert set(tables[name].index.get_level_values("Trial")) == {"_sceptic"}
    assert_shows(drawn[-1], ["_sceptic", *NAMES])


@pytest.mark.parametrize(("claim", "words"), [("any", "any arm"), ("all", "all arms"), ("low", "low")])
def test_a_comparison_draws_the_claim(claim, words, drawn):
    trial = gaussian_trial(layout=ssd.Parallel(10, arms=["usual", "high", "low"]))
    design = ssd.evaluate(trial, WORKS, clusters=24, claim=claim, **OPTIONS)
    table = design.compare()
    design.report(comparison=table)
    assert table["success"].droplevel(["trial", "scenario"])[["any", "all", "low"]].is_unique
    assert drawn[-1].containers[0][0].get_xdata().tolist() == [design.power.value]
    assert [text.get_text() for text in drawn[-1].get_yticklabels()] == [f"alternative, {words}"]


@pytest.mark.parametrize(
    ("layout", "counted", "recruited"),
    [
        (ssd.Parallel(20), "12 people and 240 observations", "240 observations"),
        (ssd.Longitudinal(range(20)), "12 people and 240 observations", "12 people and 240 measurements"),
    ],
)
def test_the_clusters_may_be_people(layout, counted, recruited):
    trial = gaussian_trial(layout=layout)
    report = ssd.analyze(trial, datasets(trial, WORKS, 12, 1), seed=1).report(units="people")
    assert f"includes {counted}." in report.paragraphs[0]
    assert report.tables["arms"].loc["all arms", ["People", "Observations"]].tolist() == [12, 240]
    design = ssd.evaluate(trial, WORKS, clusters=12, **OPTIONS | {"reps": 4})
    assert f"sample size is {recruited}." in design.protocol(units="people")[0]


def test_people_who_are_treated_in_part_hold_no_people():
    trial = gaussian_trial(layout=ssd.Parallel(6, randomization="within"))
    design = ssd.evaluate(trial, WORKS, clusters=12, **OPTIONS | {"reps": 4})
    assert "has 12 people: each has 3 of its 6 members on treatment." in design.protocol(units="people")[0]


def test_the_word_for_the_clusters_takes_nothing_elses_place(drawn):
    trial = gaussian_trial(layout=ssd.Parallel(5, arms=["usual", "clusters", "nurses"]), looks=(0.5, 1))
    data = datasets(replace(trial, looks=None), WORKS, 12, 1)
    report = ssd.analyze(trial, data, seed=1)["nurses"].report(units="mean")
    totals = report.tables["arms"].loc["all arms"]
    assert "includes 12 mean and 60 people" in report.paragraphs[0]
    assert totals["Number of mean"] == 12 and totals["Mean"] == pytest.approx(data["y"].mean())
    design = ssd.evaluate(trial, WORKS, clusters=12, **OPTIONS | {"reps": 4})
    rows = design.report(units="power for any arm").tables["design"]["value"]
    assert rows["Number of power for any arm"].startswith("12: ")
    assert rows["Power for any arm"].startswith(str(design.power))
