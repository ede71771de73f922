"""Every notebook runs, at a small size.

A notebook has one cell tagged ``parameters``. Its metadata holds the values that make it quick, as in
``{"clusterssd": {"quick": {"reps": 400}}}``, and these are assigned in a new cell right after that one.
"""

import ast
import json
import os
import re
import shutil
import symtable
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from IPython.core.inputtransformer2 import TransformerManager
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook
from scipy import stats

import clusterssd as ssd
from clusterssd.curve import interpolation
from marks import slow_except
from template_cells import first_cell, other_designs
from trials import near, t_test_power

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted(path for path in ROOT.glob("notebooks/*/*.ipynb") if not path.parent.name.startswith("."))
TEMPLATES = [path for path in NOTEBOOKS if path.parent.name == "templates"]
#: With few repetitions, the bootstrap would take most of the time.
FEWER_RESAMPLES = "from clusterssd.curve import interpolation; interpolation.RESAMPLES = 1000"

pytestmark = pytest.mark.notebooks
#: These call Bambi's sampler.
SAMPLING = {"analysis-plan", "assurance", "engines", "example"}


def case(path):
    # The book runs them all. This one calls Bambi itself, so the second Python must run it too.
    marks = [] if path.stem == "assurance" else [pytest.mark.slow]
    if path.stem in SAMPLING:
        marks.append(pytest.mark.nuts)
    return pytest.param(path, marks=marks, id=f"{path.parent.name}/{path.stem}")


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]


def make_quick(notebook, changes):
    """Insert the notebook's quick overrides after its parameters."""
    cells = tagged(notebook, "parameters")
    assert len(cells) == 1, f"expected one code cell tagged `parameters`, found {len(cells)}"
    quick = notebook.metadata.get("clusterssd", {}).get("quick")
    assert isinstance(quick, dict), 'expected metadata such as {"clusterssd": {"quick": {"reps": 400}}}'

    quick = quick | changes
    source = TransformerManager().transform_cell(cells[0].source)
    symbols = symtable.symtable(source, "parameters", "exec").get_symbols()
    unknown = set(quick) - {symbol.get_name() for symbol in symbols if symbol.is_assigned()}
    assert not unknown, f"the `parameters` cell does not define {sorted(unknown)}"

    overrides = "\n".join(f"{name} = {value!r}" for name, value in quick.items())
    notebook.cells.insert(
        notebook.cells.index(cells[0]) + 1, new_code_cell(f"{FEWER_RESAMPLES}\n{overrides}")
    )
    return notebook


def run_quick(path, *, python=sys.executable, env=None, changes=None):
    """Run a notebook in its own folder, on the given interpreter whatever kernels the user has."""
    notebook = make_quick(nbformat.read(path, as_version=4), changes or {})
    with tempfile.TemporaryDirectory() as kernels:
        spec = Path(kernels, "python3", "kernel.json")
        spec.parent.mkdir()
        argv = [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        spec.write_text(json.dumps({"argv": argv, "display_name": "Python", "language": "python"}), "utf-8")
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[kernels]))
        client = NotebookClient(notebook, km=manager, timeout=900, startup_timeout=180)
        return client.execute(cwd=str(path.parent), env=dict(env or os.environ), cleanup_kc=True)


Z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def two_arms(variance, effect):
    """The count for a t test on the clusters' estimates, which each have this variance."""
    return 4 * Z**2 * variance / effect**2 + 2


def events_expected(ratio):
    """In a typical cluster of the survival template."""
    times = np.arange(0.005, 24, 0.01)
    hazards = ratio * np.where(times < 6, -np.log(0.68), np.log(0.68 / 0.5)) / 6
    followed = np.exp(-0.01 * np.cumsum(hazards)) * 0.9 ** (times / 12) * np.minimum(2 - times / 12, 1)
    return 20 * 0.01 * hazards @ followed


#: What each template should find, by design effects, Fisher information, least squares or the t test.
ANSWERS = {
    "counts": 38,
    "multilevel": two_arms(0.15 + 0.05 / 2 + 0.8 / 20, 0.3),
    "own-posterior": 32,
    "parallel": 83,
    "stepped-wedge": 47,
    "survival": two_arms(0.25**2 + (1 / events_expected(1) + 1 / events_expected(0.7)) / 2, np.log(0.7)),
}
#: Likewise for other designs.
OTHER_ANSWERS = {
    ("parallel", "A continuous outcome with a baseline score"): two_arms(
        2.5**2 * (0.08 + (1 - 0.08 - 0.45**2) / 10), 1
    ),
    ("parallel", "An ordinal outcome"): 48,
    ("parallel", "Interim looks"): 83 * 1.03,
    ("multilevel", "People randomized within sites"): Z**2 * (0.2**2 + 4 * 0.8 / 20) / 0.3**2 + 2,
    # Two independent main effects, each with a power of √0.8.
    ("several-arms", "A factorial trial, with an error rate for each comparison"): (
        4 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8**0.5)) ** 2 * 0.0975 / 0.3**2 + 4
    ),
}
#: Answers are rounded up to a multiple of this, where it is not 2.
STEPS = {"several-arms": 4, "stepped-wedge": 4}
#: lme4's estimates and standard errors for the example that is analysed, with 25 quadrature nodes.
LME4 = {"Intercept": (-1.967, 0.465), "treated": (2.028, 0.542), "baseline": (3.242, 0.588)}
#: The answers above rest on large-sample theory and on no prior, which is good to about this share.
APPROXIMATION = 0.03


def probit_se(rate, reps):
    return np.sqrt(rate * (1 - rate) / reps) / stats.norm.pdf(stats.norm.ppf(rate))


def check_count(found, expected, reps, step, elasticity=1):
    """The tolerance is the Monte Carlo error of a count that goes as Z squared, with a tuned threshold."""
    relative_se = 2 * np.hypot(probit_se(0.8, reps), probit_se(0.025, reps)) / Z
    tolerance = expected * elasticity * (3 * relative_se + APPROXIMATION)
    assert -tolerance <= found - expected <= tolerance + step


def check_template(name, notebook, reps):
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    (cell,) = tagged(notebook, "answer")
    printed = "".join(output.text for output in cell.outputs if output.get("name") == "stdout")
    if name == "analysis":
        means = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()[1:]}
        for term, (estimate, se) in LME4.items():
            assert abs(means[term] - estimate) < se / 2
        assert "the criterion for superiority is met" in outputs
        return
    assert "No target is missed" in outputs and "MISSES" not in outputs
    if tagged(notebook, "conventional"):
        assert "by simulation.</p>" in outputs, "the report lacks the conventional calculation"
    if name in ANSWERS:
        check_count(int(printed.split()[0]), ANSWERS[name], reps, STEPS.get(name, 2))


def full_reps(notebook):
    (cell,) = tagged(notebook, "parameters")
    found = re.search(r"^reps = ([\d_]+)", cell.source, re.MULTILINE)
    return found and int(found[1])


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_a_template_is_fit_for_a_protocol_and_stands_alone(path):
    notebook = nbformat.read(path, as_version=4)
    assert full_reps(notebook) == 10_000 or path.stem in ("analysis", "own-posterior")
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert not re.findall(r"\]\((?!https://).*?\)|\{\w+\}`", text), "a copy could not follow these links"


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_a_template_leaves_its_checks_to_the_tests(path):
    cells = [cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert not any(isinstance(node, ast.Assert) for cell in cells for node in ast.walk(ast.parse(cell)))


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_a_template_gives_its_report_the_words_of_its_first_cell(path):
    notebook = nbformat.read(path, as_version=4)
    (first,) = tagged(notebook, "parameters")
    words = re.findall(r"^(title|units|labels|time_unit) = ", first.source, re.MULTILINE)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    for call in calls:
        if ast.unparse(call.func) == "design.report":
            assert words
            assert {f"{word}={word}" for word in words} <= {*map(ast.unparse, call.keywords)}


def test_there_are_notebooks():
    assert NOTEBOOKS


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_committed_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    executed = [
        number
        for number, cell in enumerate(notebook.cells, 1)
        if cell.get("outputs") or cell.get("execution_count") is not None
    ]
    assert not executed, f"clear them with: jupyter nbconvert --clear-output {path.relative_to(ROOT)}"
    assert "widgets" not in notebook.metadata


@pytest.mark.parametrize("path", [case(path) for path in NOTEBOOKS])
def test_runs(path, tmp_path, monkeypatch):
    if "PYTEST_XDIST_WORKER" in os.environ:
        # The other cores are running other tests.
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    if path.parent.name != "templates":
        run_quick(path)
        return
    notebook = run_quick(Path(shutil.copy(path, tmp_path)))
    check_template(path.stem, notebook, notebook.metadata.clusterssd.quick.get("reps"))


#: `make test` runs these other designs, and `-m slow` the rest.
USUAL = {
    ("counts", "Village incidence with one interim look"),
    ("stepped-wedge", "A binary crossover, with very unequal sizes"),
    ("stepped-wedge", "A binary outcome"),
    ("stepped-wedge", "An ordinal outcome"),
    ("several-arms", "A factorial trial, with an error rate for each comparison"),
    ("survival", "A given count, with a longer accrual"),
    ("known-sites", "A time to an event"),
    ("parallel", "Assurance over an uncertain ICC"),
}
OTHER_DESIGNS = [(path.stem, design) for path in TEMPLATES for design in other_designs(path.stem)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a template here, which saves starting a kernel, with nothing changed but its first cell."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(interpolation, "RESAMPLES", 300)

    def run(template, design=None, **changes):
        names, cells = first_cell(template, design)
        assert set(changes) <= set(names)
        names |= changes
        with warnings.catch_warnings():
            # So few repetitions can leave the answer vague.
            warnings.filterwarnings(
                "ignore", "The interval for the .* is unbounded|The size is ill-determined"
            )
            for cell in cells:
                exec(cell.source, names)
        plt.close("all")
        return SimpleNamespace(**names)

    return run


@pytest.mark.parametrize("case", slow_except(OTHER_DESIGNS, *USUAL), ids=": ".join)
def test_the_lines_for_another_design_take_a_template_to_its_word_report(case, run):
    found = run(*case, reps=200, word_file="design.docx")
    design = found.design
    if isinstance(found.clusters, int):
        assert design.clusters == found.clusters
    with zipfile.ZipFile("design.docx") as document:
        text = "".join(ElementTree.fromstring(document.read("word/document.xml")).itertext())
    assert found.title in text
    assert f"{design.clusters} {found.units}" in text
    assert all(label.lower() in text.lower() for label in found.labels.values())
    if getattr(found, "sections", None):
        assert found.result in text
    else:
        assert "conventional" not in text
    analyses = len(design.threshold.success) if isinstance(design.threshold, ssd.Boundaries) else 1
    assert analyses == len(found.looks or [1])


@pytest.mark.slow
@pytest.mark.parametrize("case", OTHER_ANSWERS, ids=": ".join)
def test_another_design_gives_its_known_answer(case, run):
    found = run(*case, reps=2000, **({"iccs": []} if case[0] == "parallel" else {}))
    expected = OTHER_ANSWERS[case]
    if found.threshold is None:
        # Strict tuning aims below alpha, and the further the fewer the repetitions.
        level = stats.binom.ppf(0.05, found.reps, 0.025) / found.reps
        expected *= ((stats.norm.isf(level) + stats.norm.ppf(0.8)) / Z) ** 2
    check_count(found.design.clusters, expected, found.reps, STEPS.get(case[0], 2))


@pytest.mark.slow
def test_a_fixed_design_has_the_power_of_the_t_test(run):
    found = run("parallel", "A design that is already fixed", reps=2000)
    assert found.design.power.value == near(t_test_power(40, 18, 0.05, 0.3), found.reps, 0.03)


@pytest.mark.slow
def test_few_clusters_get_the_size_of_the_t_test_and_a_narrow_prior_fails_at_a_higher_icc(run):
    found = run("parallel", "The size of a few clusters")
    # A size must change by 1 + m ICC / (1 - ICC) percent to change its information by one.
    check_count(found.design.cluster_size, 21.6, found.reps, 1, elasticity=1 + 21.6 * 0.05 / 0.95)
    error = found.table["success"].xs("no effect, and an ICC of 0.2", level="scenario")
    assert error["narrow prior"] > found.alpha > error["planned"]


@pytest.mark.slow
def test_your_own_posterior_evaluates_a_given_count(run):
    found = run("own-posterior", clusters=24)
    assert found.design.power.value == near(t_test_power(24, 10, 0.1, 5**-0.5), found.reps)


@pytest.mark.bambi
def test_the_assurance_template_refuses_a_pilot_whose_clusters_are_in_both_arms(tmp_path):
    path = Path(shutil.copy(ROOT / "notebooks" / "templates" / "assurance.ipynb", tmp_path))
    with pytest.raises(CellExecutionError, match="are in both arms"):
        run_quick(path, changes={"cluster_columns": ["id"]})


def example(*, tagged=1, quick=None):
    return new_notebook(
        cells=[
            new_code_cell("reps, seed = 10_000, 1", metadata={"tags": ["parameters"]}) for _ in range(tagged)
        ]
        + [new_code_cell("reps, seed")],
        metadata={} if quick is None else {"clusterssd": {"quick": quick}},
    )


def test_overrides_take_effect(tmp_path):
    nbformat.write(example(quick={"reps": 400}), tmp_path / "example.ipynb")
    output = run_quick(tmp_path / "example.ipynb").cells[-1].outputs[0]
    assert ast.literal_eval(output.data["text/plain"]) == (400, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tagged": 0, "quick": {}}, "found 0"),
        ({"tagged": 2, "quick": {}}, "found 2"),
        ({}, "expected metadata"),
        ({"quick": {"repetitions": 400}}, "does not define"),
    ],
)
def test_a_broken_convention_is_refused(settings, message):
    with pytest.raises(AssertionError, match=message):
        make_quick(example(**settings), {})
