"""The engines, which turn data sets into posterior probabilities, and `analyze`, which fits one."""

from .analysis import analyze
from .base import OK, Engine, normal_masses, result_columns
from .choice import REVISION, choose, restricted
