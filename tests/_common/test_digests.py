"""A stored run's key follows all that a function may read. A seed follows nothing that it can change."""

import collections
import dataclasses
import datetime
import functools
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import clusterssd as ssd
from clusterssd._common.digests import digest
from trials import normal


def cell(source, **names):
    """Run `source` as a notebook would, and return its function `f` with a version."""
    namespace = {"__name__": "__main__", "np": np, "functools": functools, **names}
    exec(source, namespace)
    namespace["f"].version = 1
    return namespace["f"]


def key(function):
    return digest(function, strict=True)


@dataclasses.dataclass
class Settings:
    sd: float


SETTINGS = {
    "number": lambda x: x,
    "text": lambda x: f"model{x}.stan",
    "path": lambda x: Path(f"model{x}.stan"),
    "list": lambda x: [0, x],
    "dictionary": lambda x: {"sd": x},
    "order of a dictionary": lambda x: dict([("a", 0), ("b", 1)][:: 3 - 2 * x]),
    "kind of a key": lambda x: {0: 0, [None, 1, "1"][x]: 1},
    "default of a dictionary": lambda x: collections.defaultdict(lambda: x),
    "order of levels": lambda x: pd.Categorical(["a", "b"], ["a", "b"][:: 3 - 2 * x]),
    "order of a column's levels": lambda x: pd.Series(pd.Categorical(["a"], ["a", "b"][:: 3 - 2 * x])),
    "order of keywords": lambda x: functools.partial(dict, **dict([("a", 0), ("b", 1)][:: 3 - 2 * x])),
    "nested": lambda x: {"priors": [{"sd": x}]},
    "set": lambda x: {"a", x},
    "array": lambda x: np.array([0.5, x]),
    "shape": lambda x: np.zeros((x, 2 // x)),
    "frame": lambda x: pd.DataFrame({"size": [3, x]}),
    "frame of lists": lambda x: pd.DataFrame({"sizes": [[3], [3, x]]}),
    "labels": lambda x: pd.Series([1, 2], index=["a", f"b{x}"]),
    "dataclass": Settings,
    "namespace": lambda x: types.SimpleNamespace(sd=x),
    "distribution": lambda x: stats.norm(0, x),
    "distributions": lambda x: stats.norm([0, 1], x),
    "histogram": lambda x: stats.rv_histogram(([1, x], [0, 1, 2]))(),
    "bambi priors": lambda x: {"treated": normal(x)},
    "large integer": lambda x: 2**64 + x,
    "partial": lambda x: functools.partial(np.round, decimals=x),
    "date": lambda x: datetime.date(2024, 1, x),
    "queue": lambda x: collections.deque([x]),
    "spline": lambda x: interpolate.CubicSpline([0, 1, 2], [0, x, 0]),
    "generator": np.random.default_rng,
    "library function": lambda x: [None, np.mean, np.median][x],
}


@pytest.mark.parametrize("make", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize(
    "source",
    [
        "def f(): return setting",
        "def f(value=setting): return value",
        "def f(*, value=setting): return value",
        "f = (lambda value: lambda: value)(setting)",
        "f = functools.partial(lambda value: value, value=setting)",
        "def helper(): return [setting for _ in range(2)]\ndef f(): return helper()",
        "class F:\n def __call__(self): return self.value\nf = F(); f.value = setting",
        "class F:\n value = setting\n def __call__(self): return self.value\nf = F()",
        "class F:\n __slots__ = ['value']\ng = F(); g.value = setting\ndef f(): return g.value",
        "def f(): return f.value\nf.value = setting",
        "own = type(np)('own'); own.__file__ = 'own.py'; own.value = setting\ndef f(): return own.value",
    ],
    ids=[
        *("global", "default", "keyword", "closure", "partial", "helper"),
        *("attribute", "class attribute", "slot", "function's attribute", "module"),
    ],
)
def test_a_setting_counts_by_its_value(source, make):
    first, same, other = (key(cell(source, setting=make(x))) for x in (1, 1, 2))
    assert first == same != other


@pytest.mark.parametrize(
    ("template", "first", "second"),
    [
        ("def f(x): return x + {}", "1", "2"),
        ("def f(x): return x {} 1", "+", "-"),
        ("def f(rng): return rng.normal({}=2)", "loc", "scale"),
        ("def f(x): return np.{}(x)", "mean", "median"),
        ("def f(x): return x in {{'a', '{}'}}", "b", "c"),
        ("def f(x): return (lambda: x * {})()", "2", "3"),
        ("def helper(x): return x * {}\ndef f(x): return helper(x)", "2", "3"),
        ("@functools.cache\ndef helper(x): return x * {}\ndef f(x): return helper(x)", "2", "3"),
        ("import numba\n@numba.njit\ndef helper(x): return x * {}\ndef f(x): return helper(x)", "2", "3"),
        ("class F:\n def __call__(self): return {}\nf = F()", "2", "3"),
        ("class F:\n def g(self): return {}\n def __call__(self): return self.g()\nf = F()", "2", "3"),
        ("class Model:\n def __init__(self): self.x = {}\ndef f(): return Model().x", "2", "3"),
    ],
)
def test_edited_code_changes_the_key(template, first, second):
    before, again, after = (key(cell(template.format(part))) for part in (first, first, second))
    assert before == again != after


def test_comments_and_position_do_not_change_the_key():
    assert key(cell("def f(x):\n return x + 1")) == key(cell("\n\ndef f(x):\n # One more.\n return (x+1)"))


@pytest.mark.parametrize(
    ("start", "statement"),
    [
        ("[]", "log.append(1)"),
        ("[]", "log.extend([1])"),
        ("[0]", "log[0] += 1"),
        ("{}", "log[len(log)] = 1"),
        ("{}", "log.update(a=1)"),
        ("{'calls': 0}", "log['calls'] += 1"),
        ("{'fits': []}", "log['fits'].append(1)"),
        ("{}", "log.setdefault('fits', []).append(1)"),
        ("0", "global log; log += 1"),
    ],
)
def test_what_a_function_writes_changes_its_key_and_not_its_seed(start, statement):
    function = cell(f"log = {start}\ndef f():\n {statement}")
    stored = key(function)
    seed = digest(function)
    function()
    assert key(function) != stored and digest(function) == seed


@pytest.mark.parametrize("statement", ["cfg.setdefault('n', 1)", "cfg.update(n=1)", "cfg['n'] = 1"])
def test_settings_that_a_function_also_writes_to_still_count(statement):
    source = f"def f():\n {statement}; return cfg['sd']"
    assert key(cell(source, cfg={"sd": 1})) != key(cell(source, cfg={"sd": 5}))


@pytest.mark.parametrize("make", ["F()", "F().__call__", "functools.partial(F.__call__, F())"])
def test_an_object_that_counts_its_calls_keeps_its_seed(make):
    names = {"functools": functools}
    exec(f"class F:\n calls = 0\n def __call__(self): self.calls += 1\nf = {make}", names)
    before = digest(names["f"])
    names["f"]()
    assert digest(names["f"]) == before


def test_a_seed_tells_functions_apart_by_their_constant_arguments():
    assert digest(functools.partial(np.round, decimals=1)) != digest(functools.partial(np.round, decimals=2))
    assert digest(cell("def f(sd=1): pass")) != digest(cell("def f(sd=2): pass"))


def test_recursion_cycles_and_opaque_objects_have_a_steady_key():
    def make():
        cycle = {"lock": threading.Lock(), "rng": np.random.default_rng(1)}
        cycle["self"] = cycle
        return cell("def f(n): return f(n - 1) if n else cycle", cycle=cycle)

    assert key(make()) == key(make())


def test_a_partial_or_a_method_takes_its_owners_version():
    class Engine:
        version = 1

        def fit(self):
            pass

    engine = Engine()
    function = cell("def f(x): pass")
    before = key(engine.fit), key(functools.partial(function, 1))
    engine.version = function.version = 2
    assert key(engine.fit) != before[0] and key(functools.partial(function, 1)) != before[1]


def test_equal_numbers_are_equal_whatever_their_type():
    assert digest({"a": 1, "b": [2, 3]}) == digest({"b": np.arange(2, 4), "a": np.float32(1)})
    assert digest(0.1) != digest(np.nextafter(0.1, 1))


def test_the_key_is_the_same_in_another_process():
    source = "names = {'a', 'b', 'c', 'd'}\ndef f(x): return x in {'w', 'x', 'y', 'z'} or x in names"
    script = f"from {digest.__module__} import *\n{source}\nf.version = 1\n"
    script += "print(digest(f, strict=True), digest(f))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, encoding="utf-8")
    assert printed.split() == [key(cell(source)), digest(cell(source))]


def test_a_class_counts_by_its_tags_and_not_by_its_names():
    @dataclasses.dataclass
    class Renamed:
        least: float

        def digested(self):
            return "Hypothesis", {"lower": self.least, "upper": np.inf}

    assert digest(Renamed(0)) == digest(ssd.Hypothesis(lower=0)) != digest(Renamed(1))


@pytest.mark.parametrize("base", [object, ssd.Hypothesis])
def test_a_class_of_the_package_needs_tags_of_its_own(base):
    untagged = type("Untagged", (base,), {"__module__": "clusterssd.trial", "__init__": lambda self: None})
    with pytest.raises(TypeError, match="Untagged reaches a digest"):
        digest([untagged()])


def test_a_function_may_read_any_object_of_the_package():
    first, same, other = (
        key(cell("def f(): return rule", rule=ssd.Boundaries([x]))) for x in (0.9, 0.9, 0.8)
    )
    assert first == same != other
