"""A first run says that it is compiling, and works wherever the compiled code can or cannot be kept."""

import re
import sys

import numba
import numpy as np
import pytest
from numba.core import caching

import clusterssd as ssd
from clusterssd._common import kernel
from clusterssd.simulation import progress
from clusterssd.simulation.progress import COMPILING
from trials import exact_normal_engine, gaussian, gaussian_trial


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def new_kernel():
    """The same kernel each time, as a new process would have it."""

    @kernel()
    def double(x):
        return 2 * x

    return double


def simulate(compiled, **options):
    def engine(data, rng):
        return compiled(1.0) * exact_normal_engine(data, rng)

    return ssd.simulate(gaussian_trial(engine=engine), gaussian(0.3, 0), 10, reps=2, seed=1, **options)


def test_a_log_gets_plain_lines_from_a_long_run_and_none_from_a_short_one(capsys, monkeypatch):
    simulate(new_kernel())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "LINE_INTERVAL", 0)
    simulate(new_kernel())
    shown = capsys.readouterr().err
    assert "\r" not in shown and COMPILING not in shown
    assert re.search(r"10 clusters: 2 of 2 trials in \d\d:\d\d, and about 00:00 left of this step\n$", shown)


def test_only_a_run_that_compiles_says_so(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    simulate(new_kernel())
    shown = capsys.readouterr().err
    assert COMPILING in shown and "10 clusters" in shown.split(COMPILING)[-1]
    assert not shown.rstrip("\r").split("\r")[-1].strip(), "the bar is wiped at the end"
    simulate(new_kernel())
    assert COMPILING not in capsys.readouterr().err


def test_without_progress_nothing_is_shown(capsys):
    compiled = new_kernel()
    simulate(compiled, progress=False)
    assert compiled.stats.cache_misses and tuple(capsys.readouterr()) == ("", "")


@pytest.mark.parametrize(
    ("owner", "method"), [(caching._CacheLocator, "ensure_cache_path"), (caching.IndexDataCacheFile, "save")]
)
def test_a_kernel_runs_where_nothing_can_be_written(owner, method, monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError("Read-only file system")

    monkeypatch.setattr(owner, method, refuse)
    assert new_kernel()(np.float64(2)) == 4
    assert not list(tmp_path.rglob("*.nb[ic]"))


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cache_file_that_was_cut_short_is_replaced(kind, share, tmp_path):
    new_kernel()(2.0)
    (path,) = tmp_path.rglob(f"*.{kind}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert new_kernel()(2.0) == 4
    later = new_kernel()
    assert later(2.0) == 4 and later.stats.cache_hits
