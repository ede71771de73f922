"""The engines, which turn data sets into posterior probabilities."""

from .base import NO_DATA, OK, Draws, Engine, Fit, in_logs, normal_masses, result_columns, working_scale
from .choice import REVISION, choose, joint_draws
from .quantiles import even_sample
from .translation import bambi_model, quiet
