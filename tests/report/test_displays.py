"""Displays show every assumption, and a user's text stays text in them."""

import io
import re
import sys
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import clusterssd as ssd
from clusterssd.curve import interpolation
from clusterssd.simulation import progress
from trials import exact_normal_engine, gaussian_trial, paper_scenario, paper_trial

#: Markup in HTML, and mathematics that Matplotlib cannot parse.
NAME = r'<b>pain</b> & "cost" $\nothing{$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def design():
    layout = ssd.Parallel(2, cluster_covariates={"site": [NAME, "other"]})
    trial = gaussian_trial(engine=exact_normal_engine, layout=layout, looks=[0.5, 1])
    scenario = ssd.Scenario.joint({NAME: ssd.Scenario.from_means(control=0, difference=0.5, icc=0, sd=1)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        patch.setattr(interpolation, "RESAMPLES", 50)
        options = {"c0": 50, "c1": 80, "reps": 200, "seed": 1, "progress": False}
        bounds = ssd.Boundaries([{NAME: 0.995}, 0.975])
        yield ssd.find_clusters(ssd.JointTrial({NAME: trial}), scenario, threshold=bounds, **options)


def test_a_users_text_stays_text_in_html(design):
    html = design._repr_html_()
    page = Page(html)
    assert page.tags == {"table", "tr", "th", "td"}
    assert page.text.count(NAME) == repr(design).count(NAME) >= 4
    assert "mathjax_ignore" in html


def test_a_users_text_stays_text_in_a_described_scenario():
    trial = ssd.JointTrial({NAME: paper_trial()})
    page = Page(ssd.Scenario.joint({NAME: paper_scenario(0.02)}).describe(trial)._repr_html_())
    assert "b" not in page.tags and NAME in page.text


@pytest.mark.parametrize("plot", ["plot", "plot_stopping"])
def test_a_users_text_is_not_read_as_mathematics_in_a_plot(design, plot):
    ax = getattr(design, plot)(Figure().subplots())
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_xlabel() and ax.get_ylabel()
    assert not any("$" in text.get_text() and text.get_parse_math() for text in ax.figure.findobj(Text))


def test_a_design_shows_its_answer_and_how_to_repeat_it(design):
    for part in (
        f"{design.clusters} (95% Monte Carlo interval",
        "difference in means is 0.5",
        "seed 1",
    ):
        assert part in repr(design) and part in Page(design._repr_html_()).text


def test_a_trial_shows_every_assumption():
    shown = repr(paper_trial(looks=[0.5, 1], estimand=ssd.Marginal("ratio", average="model")))
    for part in (
        "event ~ treated + (1 | cluster) (bernoulli, logit link)",
        "Intercept ~ Normal(mu=0, sigma=100)",
        "1|cluster ~ Normal(mu=0, sigma=Uniform(lower=0, upper=25))",
        "marginal ratio below 0.04, model average",
        "randomization=coin",
        "cluster_size=[4, 5, 6]",
        "Looks: 0.5, 1",
    ):
        assert part in shown


def test_a_design_prior_is_shown_by_name():
    scenario = ssd.Scenario({"treated": stats.norm(0.5, scale=0.1), "period": [1, 2]})
    assert repr(scenario) == "Scenario(treated=norm(0.5, scale=0.1), period=[1, 2])"


def test_a_simulation_and_its_rate_show_failures():
    simulation = ssd.Simulation.from_probabilities([0.99] * 100 + [0.5] * 99 + [None], clusters=30)
    assert "30 clusters, 200 repetitions, 1 failed" in repr(simulation)
    assert "1 failed fits could make it 0.500 to 0.505" in repr(simulation.rate(0.9))


def test_nothing_in_a_file_is_evaluated(tmp_path):
    marker = tmp_path / "ran"
    labels = [f"__import__('os').mkdir({str(marker)!r})", "=1+1", "{2*3}", "I(4)"]
    rows = [f'"{label}",{index % 2},{index}' for index, label in enumerate(labels)]
    (tmp_path / "pilot.csv").write_text("\n".join(["cluster,treated,y", *rows]), "utf-8")
    data = ssd.read_data(tmp_path / "pilot.csv")
    fit = ssd.analyze(gaussian_trial(engine=exact_normal_engine), data)
    assert data["cluster"].tolist() == labels and fit.mean == pytest.approx(1) and not marker.exists()


def test_a_report_states_the_scenario_and_keeps_a_users_text(design, tmp_path):
    report = design.report(units=NAME)
    assert f"needs {design.clusters} {NAME} (95% Monte Carlo interval" in report.headline
    assert "the mean under control is 0; the difference in means is 0.5; the ICC is 0; the SD is 1" in repr(
        report
    )
    saved = report.save(tmp_path / "report.html").read_text(encoding="utf-8")
    for page in Page(saved), Page(report._repr_html_()):
        assert "b" not in page.tags and all(paragraph in page.text for paragraph in report.paragraphs)
    assert saved.count('src="data:image/png') == saved.count("src=") == 2


def test_a_report_leads_with_a_missed_target(design):
    missed = design.confirm().assign(simulated=0.5)
    assert re.search(
        r"power in a second simulation is 0.500 .*misses its target", design.report(missed).headline
    )


def test_a_search_shows_one_bar_that_names_its_steps(monkeypatch):
    bars = []
    steps = []

    class Bar(progress.tqdm):
        def __init__(self, **options):
            super().__init__(file=io.StringIO(), **options)
            bars.append(self)

        def set_description(self, text, refresh):
            steps.append(text)

    monkeypatch.setattr(progress, "tqdm", Bar)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    ssd.find_clusters(
        paper_trial(), paper_scenario(0.02), null=paper_scenario(0.06), c0=100, c1=130, reps=400, seed=1
    )
    assert len(bars) == 1 and steps[:2] == [
        "Step 1, the null at 100 clusters",
        "Step 2, the alternative at 100 clusters",
    ]
    assert steps[-1].endswith("the interval")
