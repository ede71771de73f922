"""Released names keep their places, parameters and defaults. `released.toml` lists them."""

import importlib
import inspect
import pkgutil
import tomllib
from pathlib import Path

import pytest

import clusterssd as ssd
from trials import paper_scenario, paper_trial

RELEASED = tomllib.loads(Path(__file__).with_name("released.toml").read_text(encoding="utf-8"))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    found = [each.replace(annotation=each.empty) for each in found if each.name != "self"]
    # A dataclass shows a default that it makes anew each time by a marker.
    return [each.replace(default={}) if repr(each.default) == "<factory>" else each for each in found]


def assert_accepts(function, released):
    """Every call that the `released` signature took means the same to `function`."""
    old = parameters(eval(f"lambda {released[1:-1]}: None", {"inf": float("inf"), "Marginal": ssd.Marginal}))
    new = parameters(function)
    positional = [each for each in old if each.kind not in (each.KEYWORD_ONLY, each.VAR_KEYWORD)]
    # An argument that was required may have gained a default.
    required = {each.name for each in old if each.default is each.empty}
    new = [each.replace(default=each.empty) if each.name in required else each for each in new]
    assert new[: len(positional)] == positional
    assert all(each in new for each in old)
    assert all(each.default is not each.empty for each in new if each not in old)


@pytest.mark.parametrize(("name", "released"), RELEASED["signatures"].items(), ids=RELEASED["signatures"])
def test_signatures(name, released):
    assert_accepts(pkgutil.resolve_name(name), released)


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda a, *, b=2: 0, lambda z, *, b=1: 0, lambda a, *, b=1, c: 0]
)
def test_a_break_would_be_seen(changed):
    assert_accepts(lambda a, *, b=1, c=None: 0, "(a, *, b=1)")
    with pytest.raises(AssertionError):
        assert_accepts(changed, "(a, *, b=1)")


@pytest.mark.parametrize(("name", "attributes"), RELEASED["attributes"].items(), ids=RELEASED["attributes"])
def test_attributes(name, attributes):
    owner = pkgutil.resolve_name(name)
    if owner is ssd.Curve:
        owner = ssd.Curve(*(ssd.simulate(paper_trial(), paper_scenario(0.02), c, reps=5) for c in (20, 30)))
    assert set(attributes) <= {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}


@pytest.mark.parametrize(("name", "module"), RELEASED["modules"].items())
def test_a_name_is_still_in_the_module_that_held_it(name, module):
    assert getattr(importlib.import_module(module), name) is getattr(ssd, name)
    assert getattr(getattr(ssd, module.split(".")[1]), name) is getattr(ssd, name)


def test_every_public_name_is_pinned():
    assert {f"clusterssd.{name}" for name in ssd.__all__} <= {
        *RELEASED["signatures"],
        *RELEASED["attributes"],
    }
