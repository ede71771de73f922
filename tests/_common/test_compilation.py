"""Compiled code never outlives its source, and no two variants share a cache file."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import special

import clusterssd
import every_kernel
from clusterssd._common.compilation import _compiled_source

PACKAGE = Path(clusterssd.__file__).parent

SCRIPT = """
import numpy as np
from clusterssd.engines.means import cluster_means
from clusterssd.trial import LINKS, Matrices

print(LINKS["logit"].marginal(np.ones(1), np.zeros(1))[0])
one = np.ones((1, 1))
zero = np.zeros((1, 1), int)
for link, kind in [("log", float), ("identity", float), ("identity", np.float32)]:
    cluster_means(link, zero, np.ones((16, 1)), np.ones((1, 1, 16), kind), zero[0], one[0],
    Matrices(one, one, one[0], one[0]))
"""


def test_an_edit_to_a_function_that_a_kernel_calls_takes_effect(tmp_path):
    package = tmp_path / "clusterssd"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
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


def modules():
    return {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def decorated(tree, *names):
    """The functions within, each with its decorator of one of these names."""
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        for decorator in function.decorator_list:
            if ast.unparse(decorator).partition("(")[0] in names:
                yield function, decorator


def names_in(*trees):
    return {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}


def test_a_second_process_loads_every_kernel_and_writes_nothing():
    every_kernel.use()
    printed = subprocess.check_output([sys.executable, every_kernel.__file__], encoding="utf-8")
    found = json.loads(printed)
    assert found["compiled"] == [] and found["written"] == []
    kernels = {
        f"{path.name} {function.name}"
        for path, tree in modules().items()
        for function, _ in decorated(tree, "kernel")
    }
    assert set(found["loaded"]) == kernels, "`every_kernel.use` must reach each kernel"


def test_a_closure_names_all_that_it_is_made_from():
    closures = [
        ({argument.arg for argument in ast.walk(maker.args) if isinstance(argument, ast.arg)}, decorator)
        for tree in modules().values()
        for maker in ast.walk(tree)
        if isinstance(maker, ast.FunctionDef)
        for function, decorator in decorated(maker, "kernel")
        if function is not maker
    ]
    assert closures
    for arguments, decorator in closures:
        assert arguments <= names_in(*decorator.args)


def test_compiled_code_takes_nothing_from_a_module_that_the_cache_does_not_watch():
    source = _compiled_source()
    trees = modules()
    watched = [tree for path, tree in trees.items() if path.read_bytes() in source]
    defined = set()
    for statement in (statement for tree in watched for statement in tree.body):
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            defined.add(statement.name)
        elif isinstance(statement, ast.Assign):
            defined |= names_in(*statement.targets)
        elif isinstance(statement, ast.AnnAssign):
            defined |= names_in(statement.target)
    for path, tree in trees.items():
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
        imported = {alias.asname or alias.name for node in imports for alias in node.names}
        for function, _ in decorated(
            tree, "kernel", "njit", "inlined", "inlined_with_memory", "also_compiled"
        ):
            assert tree in watched and names_in(function) & imported <= defined, (path.name, function.name)
