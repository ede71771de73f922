"""Decision rules and their tuning. They read a matrix of logits, and never see a model."""

from .boundaries import Boundaries, Entry, Planned, Threshold, digits, entry_text
from .columns import MOST_ANALYSES, Analysis, Columns, History, Timing
from .comparisons import Comparison, read_comparisons
from .rates import KINDS, Rates
from .rules import Reader, Rule, from_z, to_z
from .tuning import Spending, Tuner
