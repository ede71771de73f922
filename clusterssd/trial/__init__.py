"""The protocol: what is fixed before any data are seen. Other folders read it as a `Plan` of `Model`s."""

from .checks import check_outcomes, check_rows, require_treatment, warn_if_confounded
from .conflict import conflicts, warn_of_conflicts
from .densities import KINDS
from .dilution import diluted_truth, on_getting
from .estimands import COLLAPSIBLE, CONTRASTS, Coefficient, Hypothesis, Marginal
from .families import FAMILIES, LINKS, forms, normal_nodes
from .formula import Matrices, Term, canonical
from .looks import looks_in_words
from .model import UNMODELLED, EngineFunction, Model, Parameters, distinct_rows
from .plan import Plan
from .priors import Prior
from .ranges import ranges
from .trial import JointTrial, Trial
