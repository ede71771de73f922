"""The protocol: what is fixed before any data are seen. Other folders read it as a `Plan` of `Model`s."""

from .checks import check_rows, check_terms, require_treatment, warn_if_confounded
from .conflict import conflicts, warn_of_conflicts
from .densities import KINDS
from .dilution import Uptake
from .estimand import Estimand
from .estimands import Coefficient, Hypothesis, Marginal
from .families import FACTORS, FAMILIES, LINKS, Density, forms, normal_nodes
from .formula import PIECE, THRESHOLD, UNMODELLED, Matrices, Parameters, Term, by_level, canonical, levels_of
from .levels import Levels, moments
from .looks import Looks, censored, followed, thinned
from .model import EngineFunction, Model
from .outcomes import Ordinal, Outcome, Pieces, TimeToEvent
from .plan import Plan
from .priors import Prior
from .ranges import ranges
from .trial import Draft, JointTrial, Trial
