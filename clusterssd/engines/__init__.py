"""The engines, which turn data sets into posterior probabilities, and `analyze`, which fits one."""

from .analysis import analyze
from .base import OK, Engine, in_logs, normal_masses, result_columns, working_scale
from .choice import REVISION, choose, restricted
