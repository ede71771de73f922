"""Compiled code never outlives its source, and no two variants share a cache file."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import special

import clusterssd

SCRIPT = """
import numpy as np
from clusterssd.engines.means import cluster_means
from clusterssd.trial import LINKS, Matrices

print(LINKS["logit"].marginal(np.ones(1), np.zeros(1))[0])
one = np.ones((1, 1))
zero = np.zeros((1, 1), int)
for link, kind in [("log", float), ("identity", float), ("identity", np.float32)]:
    cluster_means(link, zero[0], zero, one[0], Matrices(one, one, one[0], one[0]), one,
    one[None].astype(kind))
"""


def test_an_edit_to_a_function_that_a_kernel_calls_takes_effect(tmp_path):
    package = tmp_path / "clusterssd"
    shutil.copytree(Path(clusterssd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def risk():
        return float(subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment))

    assert risk() == pytest.approx(special.expit(1))
    before = set(package.rglob("*.nb[ic]"))
    assert [len(list(package.rglob(f"*.average.*.{kind}"))) for kind in ("nbi", "1.nbc", "2.nbc")] == [
        3,
        3,
        0,
    ]
    source = package / "_common" / "vector_math.py"
    source.write_text(source.read_text("utf-8").replace("_exp(-x) + 1", "_exp(x) + 1"), "utf-8")
    assert risk() == pytest.approx(special.expit(-1))
    assert not before & set(package.rglob("*.nb[ic]"))
