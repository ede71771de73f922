"""The package works when installed as a user would install it, away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import docx
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from uv import find_uv_bin

from marks import slow
from test_notebooks import run_quick

ROOT = Path(__file__).resolve().parents[2]
LOCK = ROOT / "requirements.lock"
UV = find_uv_bin()
BOOK_TOOLS = {"jupyter-book", "myst-nb", "sphinx", "jupyterlab", "nbclient", "playwright", "pytest", "ruff"}

AFTER_THE_EXAMPLE = """
from dataclasses import replace

report.save("design.html")
report.save("design.docx")
simulated = ssd.simulate(trial, unsafe, 100, reps=10, seed=1, store="store")
simulated.dataset(0).to_csv("trial.csv", index=False)
data = ssd.read_data("trial.csv")
grid = ssd.analyze(trial, data, seed=1)
assert grid.engine == "grid"
for engine in ("importance", "bambi"):
    fit = ssd.analyze(replace(trial, engine=engine), data, seed=1)
    # A fit passes its own checks with 400 effective draws or more.
    assert fit.engine == engine and abs(fit.mean - grid.mean) < 4 * grid.sd / 400**0.5, (fit, grid)
fit = ssd.analyze(replace(trial, engine=lambda data, rng: rng.normal(0.04, 0.01, 2500)), data, seed=1)
assert fit.engine == "function" and abs(fit.probability - 0.5) < 4 * 0.5 / 2500**0.5, fit
"""


def run(*command, **options):
    result = subprocess.run(
        [str(part) for part in command],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=900,
        **options,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def readme_example():
    block = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)
    assert block, "the README has no Python example"
    return block[1]


@dataclass
class User:
    """Someone with a new virtual environment, an empty working folder and empty caches."""

    folder: Path

    def __post_init__(self):
        self.venv = self.folder / "venv"
        self.work = self.folder / "work"
        home = self.folder / "home"
        self.work.mkdir()
        home.mkdir()
        self.python = self.venv / "bin" / "python"
        inherited = ("PYTHON", "VIRTUAL_ENV", "JUPYTER", "NUMBA_CACHE", "XDG_", "MPL")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
        self.env["HOME"] = str(home)
        run(UV, "venv", "--python", sys.executable, self.venv)

    def install(self, requirement):
        locked = ["--constraints", LOCK, "--build-constraints", LOCK]
        run(UV, "pip", "install", "--python", self.python, *locked, requirement, cwd=self.work)

    def run(self, code, *, under=()):
        script = self.work / "script.py"
        script.write_text(code, "utf-8")
        return run(*under, self.python, script, cwd=self.work, env=self.env)

    @property
    def package(self):
        (package,) = self.venv.glob("lib/python*/site-packages/clusterssd")
        return package


@pytest.fixture
def user(tmp_path):
    user = User(tmp_path)
    yield user
    shutil.rmtree(user.venv)


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """A git repository of the files as they stand, so that uncommitted changes are tested too."""
    copy = tmp_path_factory.mktemp("repository")
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "--message", "Snapshot"]):
        run("git", *settings, *command, cwd=copy)
    return copy


@pytest.fixture(scope="session")
def wheel(repository, tmp_path_factory):
    """The URL of a wheel, built by way of the source distribution."""
    dist = tmp_path_factory.mktemp("dist")
    run(UV, "build", "--python", sys.executable, "--build-constraints", LOCK, "--out-dir", dist, repository)
    (wheel,) = dist.glob("*.whl")
    return wheel.as_uri()


@pytest.fixture(scope="session")
def git(repository):
    return f"git+{repository.as_uri()}"


def check_contents(user):
    assert (user.package / "py.typed").is_file()
    installed = json.loads(run(UV, "pip", "list", "--python", user.python, "--format", "json"))
    assert not BOOK_TOOLS & {canonicalize_name(package["name"]) for package in installed}


def check_the_example_runs_read_only(user):
    # Root obeys permission bits only once it has given up the capability to override them.
    under = (
        ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    )
    # Files may be hard links into uv's cache, so only the package's are locked, each as a copy of its own.
    files = [path for path in user.package.rglob("*") if path.is_file()]
    for path in files:
        content = path.read_bytes()
        path.unlink()
        path.write_bytes(content)
        path.chmod(0o444)
    folders = [Path(folder) for folder, _, _ in os.walk(user.venv)]
    try:
        for folder in folders:
            folder.chmod(0o555)
        with pytest.raises(AssertionError, match="PermissionError"):
            user.run(f"open({str(user.package / 'probe')!r}, 'w')", under=under)
        user.run(readme_example(), under=under)
    finally:
        for folder in folders:
            folder.chmod(0o755)


@pytest.mark.parametrize("source", ["wheel", slow("git")])
def test_an_install_runs_the_example_and_then_a_template(source, user, request):
    """One environment serves every check, since installing and compiling take most of the time."""
    url = request.getfixturevalue(source)
    user.install(f"clusterssd @ {url}")
    check_contents(user)
    check_the_example_runs_read_only(user)

    user.install(f"clusterssd[notebook] @ {url}")
    template = shutil.copy(ROOT / "notebooks" / "templates" / "parallel.ipynb", user.work)
    run_quick(Path(template), python=user.python, env=user.env, changes={"word_file": "template.docx"})
    assert docx.Document(user.work / "template.docx").paragraphs[1].text.startswith("Sample size report")


def test_pip_accepts_the_lock():
    """The lock is made and installed by uv, which overlooks some limits that pip keeps."""
    run(sys.executable, "-m", "pip", "install", "--dry-run", "--no-index", "--requirement", LOCK)
    run(sys.executable, "-m", "pip", "check")
    assert "://" not in LOCK.read_text("utf-8")


def test_the_lowest_versions_run_the_example_and_every_engine(user, wheel):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = [*project["dependencies"], *sum(project["optional-dependencies"].values(), [])]
    needs = [Requirement(text) for text in declared]
    bounded = {need.name for need in needs if any(limit.operator == ">=" for limit in need.specifier)}
    assert {need.name for need in needs} - bounded == {"clusterssd"}

    # Only what is asked for by name is "direct", so the wheel comes without its dependencies.
    install = [UV, "pip", "install", "--python", user.python]
    lowest = ["--resolution", "lowest-direct", "--only-binary", ":all:"]
    run(*install, *lowest, "--requirements", ROOT / "pyproject.toml", "--extra", "page", cwd=user.work)
    run(*install, "--no-deps", f"clusterssd @ {wheel}", cwd=user.work)
    user.run(readme_example() + AFTER_THE_EXAMPLE)
