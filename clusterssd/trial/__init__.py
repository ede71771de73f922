"""The protocol: what is fixed before any data are seen. Other folders read it as a `Plan` of `Model`s."""

from .checks import check_outcomes, check_rows, check_times, require_treatment, warn_if_confounded
from .conflict import conflicts, warn_of_conflicts
from .densities import KINDS
from .dilution import diluted_truth, on_getting
from .estimands import Coefficient, Hypothesis, Marginal
from .families import FAMILIES, LINKS, forms, normal_nodes
from .formula import THRESHOLD, Matrices, Term, canonical
from .looks import looks_in_words
from .model import UNMODELLED, EngineFunction, Model, Parameters, distinct_rows
from .plan import Plan
from .priors import Prior
from .ranges import ranges
from .splitting import EXPOSURE, cut_counts, poisson_frame, split
from .survival import PIECE, TIME, Pieces
from .survival_checks import warn_of_unseen_time
from .trial import JointTrial, Trial
