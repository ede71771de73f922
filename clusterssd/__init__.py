"""How many clusters does a Bayesian trial need? Simulate at two counts, and draw the lines."""

from importlib import metadata as _metadata

from .analysis import analyze
from .boundaries import Boundaries
from .curve import Curve
from .design import Design
from .estimands import Coefficient, Hypothesis, Marginal
from .layouts import Longitudinal, MultiPeriod, Parallel
from .reading import read_data
from .runner import simulate
from .scenario import Scenario
from .search import find_clusters
from .simulation import Simulation
from .trial import JointTrial, Trial

__version__ = _metadata.version("clusterssd")

__all__ = [
    "Boundaries",
    "Coefficient",
    "Curve",
    "Design",
    "Hypothesis",
    "JointTrial",
    "Longitudinal",
    "Marginal",
    "MultiPeriod",
    "Parallel",
    "Scenario",
    "Simulation",
    "Trial",
    "analyze",
    "find_clusters",
    "read_data",
    "simulate",
]
