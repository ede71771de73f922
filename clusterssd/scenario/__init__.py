"""What is true while a trial is simulated, the paper's Ψ, and the data sets that follow from it."""

from .changes import EFFECTS, INPUTS, Moved, attainable, changed, moved
from .conduct import Conduct, arm_names
from .conflict import warn_if_far_from_priors
from .description import clustering
from .generate import Chunk, Source, with_expected_events
from .scenario import FromFunction, Scenario, unmodelled
from .words import (
    assumptions,
    effect_in_words,
    estimand_in_words,
    in_words,
    mean_in_words,
    parameter_in_words,
    without_placeholders,
)
