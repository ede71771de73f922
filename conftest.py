"""What all the tests share. The package's examples go on from those of `Trial` and `find_clusters`."""

import doctest

import pytest

import clusterssd as ssd
from clusterssd.curve import interpolation
from clusterssd.engines.custom import FunctionEngine


@pytest.fixture(scope="session")
def example_names():
    names = {}
    for owner in (ssd.Trial, ssd.find_clusters):
        for example in doctest.DocTestParser().get_examples(owner.__doc__):
            if not example.want:
                exec(example.source, names)
    return names


@pytest.fixture(autouse=True)
def continued_examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(request.getfixturevalue("example_names"))


@pytest.fixture(autouse=True)
def one_core(request, monkeypatch):
    """The other core runs other tests. Those of the workers choose for themselves."""
    if request.path.parent.name not in ("simulation", "install"):
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture
def light(monkeypatch):
    """For tests of searches: a short bootstrap, and a closed form that fits a whole batch at once."""
    monkeypatch.setattr(interpolation, "RESAMPLES", 300)
    one_by_one = FunctionEngine.fit_many

    def fit_many(engine, batch, rng, *, intervals=False):
        closed_form = getattr(engine.model.engine, "closed_form", None)
        if closed_form is None or intervals:
            return one_by_one(engine, batch, rng, intervals=intervals)
        return closed_form(batch, engine.model.hypothesis), ["ok"] * batch.datasets

    monkeypatch.setattr(FunctionEngine, "fit_many", fit_many)
