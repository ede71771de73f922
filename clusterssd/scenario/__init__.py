"""What is true while a trial is simulated, the paper's Ψ, and the data sets that follow from it."""

from .changes import INPUTS, changed, furthest, moved
from .conduct import Conduct
from .generate import Chunk, Source, with_expected_events
from .moving import effect_parameters
from .scenario import Scenario
from .stated import BY_ARM
from .truth import PRIOR_DRAWS, Truth, unmodelled, warn_if_far_from_priors
