"""Execute notebooks at full size, several at a time, unless the cache still holds their outputs."""

import argparse
import multiprocessing
import os
import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import loky
from nbclient import NotebookClient
from nbformat import NotebookNode

from notebook_cache import NotebookCache, code_cells, read

ROOT = Path(__file__).resolve().parents[1]
#: These start first, longest first, so that no core is left with a long one at the end.
LONGEST = (
    "extensions",
    "platform",
    "small-counts",
    "engines",
    "peers",
    "analysis-plan",
    "low-icc",
    "moderate-icc",
    "high-icc",
    "anchors",
    "borrowing",
    "other-unknowns",
    "one-trial",
    "stepped-wedge",
    "parallel",
    "averages",
    "co-primary",
    "per-person",
    "longitudinal",
    "assurance",
    "survival",
    "counts",
    "theory",
    "sliders",
)
#: Each notebook takes a gigabyte or two of memory.
MOST_AT_ONCE = 4
CELL_SECONDS = 3600
STARTUP_SECONDS = 300
#: Each process that imports PyTensor says so, and on Windows no flag stops it. NUTS here needs only Numba.
NO_COMPILER = re.compile(r"WARNING \(pytensor\.configdefaults\): g\+\+ not .*\n")


@dataclass(frozen=True)
class Job:
    path: Path
    notebook: NotebookNode
    key: str
    environment: dict[str, str]
    compiled: Path


@dataclass(frozen=True)
class Outcome:
    job: Job
    seconds: float
    fault: str


def notebooks(root: Path = ROOT) -> list[Path]:
    """Every page that has code to run."""
    pages = [page for page in root.glob("book/**/*.md") if "```{code-cell}" in page.read_text("utf-8")]
    return sorted([*root.glob("notebooks/[!.]*/*.ipynb"), *pages])


def _take_stderr(cell: NotebookNode) -> str:
    """Remove what a cell wrote to stderr from its outputs, and return it."""
    written = "".join(output.text for output in cell.outputs if output.get("name") == "stderr")
    cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return written


def _run(job: Job) -> Outcome:
    # With a folder for each worker, PyTensor never reports a wait for another's lock.
    compiled = job.compiled / multiprocessing.current_process().name
    flags = [os.environ.get("PYTENSOR_FLAGS"), f'base_compiledir="{compiled.as_posix()}"']
    environment = {**os.environ, **job.environment, "PYTENSOR_FLAGS": ",".join(filter(None, flags))}
    client = NotebookClient(
        job.notebook, timeout=CELL_SECONDS, startup_timeout=STARTUP_SECONDS, record_timing=False
    )
    began = time.monotonic()
    try:
        # Without encryption, each kernel starts by printing a warning.
        client.execute(cwd=str(job.path.parent), env=environment, transport_encryption="auto")
    except Exception as error:  # A cell's error, a time limit or a dead kernel.
        fault = f"{type(error).__name__}: {error}"
    else:
        # Sphinx would see only the outputs that it shows.
        fault = NO_COMPILER.sub("", "".join(_take_stderr(cell) for cell in code_cells(job.notebook)))
    return Outcome(job, time.monotonic() - began, fault)


def _shared_store(cache: NotebookCache) -> Path:
    """The chapters' store. A store would not notice an edit to the package, so each edit gets a new one."""
    store = cache.root / "_build" / "simulations" / cache.software
    for other in store.parent.glob("*"):
        if other != store:
            shutil.rmtree(other)
    return store


def _rank(path: Path) -> int:
    return LONGEST.index(path.stem) if path.stem in LONGEST else len(LONGEST)


def execute(paths: list[Path], cache: NotebookCache) -> list[Path]:
    """Bring the cache up to date, and print each notebook's time. Returns those that failed."""
    stale = sorted((path for path in paths if not cache.restore(path)), key=_rank)
    print(f"{len(stale)} of {len(paths)} notebooks need to run.", flush=True)
    if not stale:
        return []
    # Matplotlib may write to stderr as it builds its font cache, which would fail a notebook.
    import matplotlib.font_manager  # noqa: F401

    at_once = min(len(stale), loky.cpu_count(), MOST_AT_ONCE)
    cores = str(loky.cpu_count() // at_once)
    environment = dict.fromkeys(["LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], cores)
    environment |= {"TQDM_DISABLE": "1", "BOOK_STORE": str(_shared_store(cache))}
    jobs = []
    for path in stale:
        notebook = read(path)
        jobs.append(Job(path, notebook, cache.key(notebook), environment, cache.root / "_build/.pytensor"))

    failed = []
    with multiprocessing.get_context("spawn").Pool(at_once) as pool:
        for outcome in pool.imap_unordered(_run, jobs):
            job = outcome.job
            print(f"{outcome.seconds:6.0f} s  {job.path.relative_to(cache.root).as_posix()}", flush=True)
            if outcome.fault:
                print(f"It FAILED, or wrote to stderr:\n{outcome.fault}", flush=True)
                failed.append(job.path)
            else:
                cache.keep(job.path, job.notebook, job.key)
    return failed


def execute_or_exit(paths: list[Path], cache: NotebookCache) -> None:
    if failed := execute(paths, cache):
        raise SystemExit(f"These failed: {', '.join(path.name for path in failed)}. The others are cached.")


if __name__ == "__main__":
    by_name = {path.stem: path for path in notebooks()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=by_name, metavar="name", help="such as low-icc")
    execute_or_exit([by_name[name] for name in parser.parse_args().names], NotebookCache(ROOT))
